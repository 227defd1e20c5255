"""Whether the intervals of structures' parameters cover."""

from ..calibration import parameters as calibration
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
