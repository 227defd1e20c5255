"""Whether the tests of effects hold their level."""

from ..calibration import effects as calibration
from .timing import heading, row


def effects():
    heading("Cells with p < 0.05 for an absent effect, over 150 datasets", "data", "share")
    for name in calibration.NULLS:
        row(name, f"{calibration.false_discoveries(name, 150):.1%}")
