"""Whether the intervals of structures' parameters cover."""

from tests.calibration.parameters import CASES, Setting, parameter_coverage

from .timing import heading, row

FOR_EVERY_STRUCTURE = {
    "complete": Setting(family="joint"),
    "20% missing": Setting(family="joint", missing=0.2),
    "n = 8": Setting(count=8),
    "correlated": Setting(other_size=12, other_correlation=0.95, other_structure="ar1"),
}
FOR_TWO_STRUCTURES = {
    "mean-field": Setting(),
    "mean-field, 20% missing": Setting(missing=0.2),
    "joint, n = 6": Setting(family="joint", count=6),
    "joint, jackknife": Setting(family="joint", intervals="jackknife"),
    "joint, t tails": Setting(family="joint", tails=5),
    "joint, t tails, n = 8": Setting(family="joint", tails=5, count=8),
    "joint, 20 full levels": Setting(family="joint", other_size=20),
    "mean-field, 20 full levels": Setting(other_size=20),
    "joint, 30 full levels, n = 8": Setting(family="joint", other_size=30, count=8),
    "mean-field, 30 full levels, n = 8": Setting(other_size=30, count=8),
}


def _coverage(name, setting):
    is_slow = setting.missing or setting.intervals == "jackknife"
    return parameter_coverage(CASES[name], setting, 150 if is_slow else 400)


def _by_structure():
    heading("Coverage of 95% intervals", "structure", "parameter", *FOR_EVERY_STRUCTURE)
    for name, case in CASES.items():
        columns = [_coverage(name, setting) for setting in FOR_EVERY_STRUCTURE.values()]
        for parameter in case.truth:
            row(name, f"`{parameter}`", *(f"{column[parameter]:.0%}" for column in columns))


def _by_setting():
    names = "AR(1)", "antedependent"
    titles = [f"`{parameter}`" for name in names for parameter in CASES[name].truth]
    heading("Coverage for AR(1) and antedependence", "fit and data", *titles)
    for title, setting in FOR_TWO_STRUCTURES.items():
        shares = [share for name in names for share in _coverage(name, setting).values()]
        row(title, *(f"{share:.0%}" for share in shares))


def parameters():
    _by_structure()
    _by_setting()
