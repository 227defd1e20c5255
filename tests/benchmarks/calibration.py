"""Whether intervals cover, and p-values hold their level."""

import numpy as np

from .. import calibration
from .statistics import real_arrays
from .timing import heading, row


def parameters():
    heading(
        "Coverage of 95% intervals, over 600 datasets",
        "structure",
        "parameter",
        "complete",
        "20% missing",
    )
    for name in "ar1", "exchangeable", "matern":
        whole, gappy = (calibration.parameter_coverage(name, share, 600) for share in (0, 0.2))
        for key in whole:
            row(name, key, f"{whole[key]:.1%}", f"{gappy[key]:.1%}")


def effects():
    heading("Cells with p < 0.05 for an absent effect, over 150 datasets", "data", "share")
    for name in calibration.NULLS:
        row(name, f"{calibration.false_discoveries(name, 150):.1%}")


def jackknife():
    heading("Coverage of 95% intervals, over 150 datasets", "data", "jackknife", "mean-field")
    for name, Y in real_arrays():
        if name in ("serology", "log gapminder"):
            row(
                f"60 draws from {name}",
                *(f"{share:.1%}" for share in calibration.resampled_coverage(Y, 150)),
            )
    covered, width = calibration.separable_coverage(150)
    row(
        "separable and normal",
        f"{covered:.1%}, at {width:.2f} times the width",
        f"{calibration.coverage('Wishart', 0, 150):.1%}",
    )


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
