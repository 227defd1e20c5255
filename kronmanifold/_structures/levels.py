"""The levels of a mode, as a structure sees them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array


def _is_even(positions: Array) -> bool:
    step = abs(positions[-1] - positions[0]) / (len(positions) - 1)
    slack = 0.01 * step
    if len(positions) >= 16:  # Many samples' times may have been rounded.
        units = [10.0**-k for k in range(9) if np.allclose(positions, positions.round(k), 1e-7, 0)]
        slack += units[0] if units and 3 * units[0] < step else 0
    even = np.linspace(positions[0], positions[-1], len(positions))
    return bool(step > 0 and np.abs(positions - even).max() <= slack)


class Levels(NamedTuple):
    """The levels of one mode that are fitted.

    Attributes:
        mode: The mode, in words for a message.
        kept: Their indices among all of its levels.
        total: The number of all its levels.
        positions: Gives the readings of all its labels as numbers: none for plain names, and for
            dates the days first, and then their numbers in the calendar.
        is_longitude: Whether those numbers are degrees around a circle.
    """

    mode: str
    kept: Array
    total: int
    positions: Callable[[], Sequence[Array]] = tuple
    is_longitude: bool = False

    def check_size(self, least: int, structure: object) -> int:
        if len(self.kept) < least:
            raise ValueError(
                f"{structure} needs at least {least} levels that vary, and {self.mode} has "
                f"{len(self.kept)}."
            )
        return len(self.kept)

    def check_even(self, structure: object) -> None:
        readings = self.positions() or [np.arange(self.total, dtype=float)]
        if self.is_longitude:
            readings = [*readings, np.unwrap(readings[0], period=360)]
        if not any(_is_even(positions[self.kept]) for positions in readings):
            cause = " once its flat levels are left out" if any(map(_is_even, readings)) else ""
            if self.is_longitude:
                cause += (
                    " in their order; if they cross the date line, roll them so that they run on"
                )
            raise ValueError(
                f"{structure} takes the levels as evenly spaced, and those of {self.mode} are "
                f"not{cause}. Use 'matern', which takes their positions, or 'antedependent'."
            )
