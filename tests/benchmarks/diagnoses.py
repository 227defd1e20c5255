"""Whether `diagnose` holds its level, and `select` finds the true model."""

from tests.calibration import diagnoses as calibration

from .timing import heading, row


def diagnoses():
    columns = [*calibration.TESTS, "relations"]
    heading("Rejections with 19 draws", "data", "datasets", *columns)
    for case in calibration.DIAGNOSED:
        # Fits with gaps take several times as long.
        repeats = 150 if "gaps" in case or "missing" in case else 400
        shares = calibration.rejections(case, repeats, 19)
        row(case, repeats, *(f"{shares[column]:.1%}" for column in columns))


def selections():
    heading(
        "`select` among 4 structures and 2 tails",
        "datasets",
        "the truth is within one standard error",
    )
    row(90, f"{calibration.selections(90):.0%}")
