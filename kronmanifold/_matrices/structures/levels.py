"""The levels of a mode, as a structure sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._checks import finite_array
from kronmanifold._types import Array

# Among this many levels, uneven steps may come of rounding the times of a regular sampling.
_LEAST_TO_SHOW_ROUNDING = 16
_MOST_DECIMALS = 8
# Evenly spaced positions may be off by this share of a step, and by their rounding.
_STEP_SLACK = 0.01
# Rounding is allowed for only if a step is more than this many units of the last decimal place.
_LEAST_UNITS_IN_STEP = 3


def _rounding_unit(positions: Array) -> float:
    """The last decimal place that the positions use, or 0 if they use too many."""
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(positions, positions.round(decimals), rtol=1e-7, atol=0):
            return 10.0**-decimals
    return 0.0


def _is_even(positions: Array) -> bool:
    """Whether the positions rise, or fall, in equal steps."""
    step = abs(positions[-1] - positions[0]) / (len(positions) - 1)
    slack = _STEP_SLACK * step
    if len(positions) >= _LEAST_TO_SHOW_ROUNDING:
        unit = _rounding_unit(positions)
        if _LEAST_UNITS_IN_STEP * unit < step:
            slack += unit
    even = np.linspace(positions[0], positions[-1], len(positions))
    return bool(step > 0 and np.abs(positions - even).max() <= slack)


class LevelLabels:
    """What a structure can ask of a mode's labels. These answers are for a mode with none."""

    def counts(self) -> Sequence[Array]:
        """All the levels' positions, in each count in which they may be evenly spaced."""
        return ()

    def positions(self) -> Array | None:
        """All the levels' positions, in days for dates. Plain names have none."""
        return None

    def matched(self, coordinates: object) -> Array:
        """A caller's coordinates as numbers, in the order of the levels."""
        return finite_array(coordinates, "coordinates")

    def warn_of_order(self) -> None:
        """Warn if the labels suggest that the levels are not in their true order."""


class Levels(NamedTuple):
    """The levels of one mode that are fitted.

    Attributes:
        mode: The mode, in words for a message.
        kept: Their indices among all of its levels.
        total: The number of all its levels.
        labels: What the labels of all its levels say.
        is_longitude: Whether their positions are degrees around a circle.
    """

    mode: str
    kept: Array
    total: int
    labels: LevelLabels = LevelLabels()
    is_longitude: bool = False

    def check_size(self, least: int, structure: object) -> int:
        """The number of levels, which must be at least the `least` that `structure` needs."""
        if len(self.kept) < least:
            raise ValueError(
                f"{structure} needs at least {least} levels that vary, and {self.mode} has "
                f"{len(self.kept)}."
            )
        return len(self.kept)

    def check_even(self, structure: object) -> None:
        """Refuse levels that are not evenly spaced, and name the likeliest cause."""
        counts = self.labels.counts() or [np.arange(self.total, dtype=float)]
        if any(_is_even(positions[self.kept]) for positions in counts):
            return
        cause = ""
        remedy = "Use 'matern', which takes their positions, or 'antedependent'."
        if any(_is_even(positions) for positions in counts):
            cause = " once its flat levels are left out"
        elif self.is_longitude:
            cause = " in their order; if they cross the date line, roll them so that they run on"
        elif any(_is_even(np.sort(positions)) for positions in counts):
            cause = " in the order of their numbers or dates"
            remedy = "Put them in that order, or use 'matern', which takes their positions."
        else:
            remedy += " To count each as one step, as across holidays, label them 0, 1, 2 and on."
        raise ValueError(
            f"{structure} takes the levels as evenly spaced, and those of {self.mode} are "
            f"not{cause}. {remedy}"
        )
