"""Whether the tests of effects hold their level."""

from tests.calibration import effects as calibration

from .timing import heading, row

REPEATS = 200
# Pooling leaves a dataset few distinct tests, or only one.
POOLED_REPEATS = 1000


def _shares(name, p_values):
    row(name, f"{(p_values < 0.05).mean():.1%}", f"{(p_values < 0.001).mean():.2%}")


def effects():
    heading("Cells with a small p-value for an absent effect", "data", "p < 0.05", "p < 0.001")
    for name, null in (calibration.NULLS | calibration.SMALL_NULLS).items():
        repeats = POOLED_REPEATS if null.pooled and not null.missing else REPEATS
        _shares(name, calibration.p_values(null, repeats))
    _shares("the mean of one series", calibration.p_values_of_a_series(POOLED_REPEATS))
