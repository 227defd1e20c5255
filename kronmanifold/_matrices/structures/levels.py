"""The levels of a mode, as a structure sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._checks import finite_array
from kronmanifold._types import Array

from .steps import plain_steps


class Coordinates(NamedTuple):
    """A caller's k coordinates for each of some levels.

    Attributes:
        values: Of shape `(levels, k)` or `(levels,)`. Dates and durations are in days.
        names: Those of the k coordinates, if they have any.
        has_times: Whether any was given as dates or durations.
    """

    values: Array
    names: list[str] | None = None
    has_times: bool = False


class LevelLabels:
    """What a structure can ask of a mode's labels. These answers are for a mode with none."""

    def counts(self, structure: object, names_are_steps: bool) -> Sequence[Array]:
        """All the levels' positions, in days for dates, and then in other counts such as months.

        A spacing that is not known is refused, unless the labels are plain `names_are_steps`.
        """
        return ()

    def matched(self, coordinates: object) -> Coordinates:
        """A caller's coordinates as numbers, in the order of the levels."""
        return Coordinates(finite_array(coordinates, "coordinates"))

    def check_order(self, structure: object) -> None:
        """Refuse levels that are not known to be in their true order."""


class Levels(NamedTuple):
    """The levels of one mode that are fitted.

    Attributes:
        mode: The mode, in words for a message.
        kept: Their indices among all of its levels.
        total: The number of all its levels.
        labels: What the labels of all its levels say.
        is_longitude: Whether their positions are degrees around a circle.
        unseen: The indices of those that gaps leave with nothing to show of their covariance.
    """

    mode: str
    kept: Array
    total: int
    labels: LevelLabels = LevelLabels()
    is_longitude: bool = False
    unseen: Array = np.arange(0)

    @property
    def is_seen(self) -> Array:
        """For each kept level, whether the data show anything of it."""
        return ~np.isin(self.kept, self.unseen)

    def check_size(self, least: int, structure: object) -> int:
        """The number of levels, of which `structure` needs at least `least` to be seen."""
        seen = int(self.is_seen.sum())
        if seen < least:
            raise ValueError(
                f"{structure} needs at least {least} levels that vary, and {self.mode} has {seen}."
            )
        return len(self.kept)

    def counts(self, structure: object, names_are_steps: bool = False) -> Sequence[Array]:
        """The positions of all the levels, as `LevelLabels.counts` gives them, or else from 0."""
        unlabelled = [np.arange(self.total, dtype=float)]
        return self.labels.counts(structure, names_are_steps) or unlabelled

    def steps(self, structure: object) -> Array:
        """The whole step of each kept level from the first, in the count that skips the fewest.

        If no step is plain, the error names the likeliest cause.
        """
        self.labels.check_order(structure)
        counts = self.counts(structure, names_are_steps=True)
        candidates = [plain_steps(positions[self.kept]) for positions in counts]
        found = [steps for steps in candidates if steps is not None]
        if found:
            return min(found, key=np.max)
        cause = ""
        remedy = (
            "If the labels are not their true positions, state those in `km.read`'s `levels=`. "
            "If they are, use 'matern' or 'antedependent'."
        )
        if any(plain_steps(positions) is not None for positions in counts):
            cause = " once its flat levels are left out"
        elif self.is_longitude:
            cause = " in their order; if they cross the date line, roll them so that they run on"
        else:
            remedy += " If many labels are absent from an even sequence, add them with `reindex`."
        raise ValueError(
            f"{structure} takes the levels as evenly spaced, and those of {self.mode} are "
            f"not{cause}. {remedy}"
        )
