"""Whether `diagnose` holds its level, and `select` finds the true model."""

import numpy as np

from ..calibration import diagnoses as calibration
from .timing import heading, row


def diagnoses():
    heading(
        "p-values of at most 0.05, with 19 draws",
        "data",
        "datasets",
        "covariance",
        "tails",
        "independence",
    )
    repeats = 400
    for case in calibration.DIAGNOSED:
        row(
            case,
            repeats,
            *(f"{share:.1%}" for share in np.ravel(calibration.rejections(case, repeats, 19))),
        )


def selections():
    heading(
        "`select` among 4 structures and 2 tails",
        "datasets",
        "the truth is within one standard error",
    )
    row(90, f"{calibration.selections(90):.0%}")
