"""The levels of a mode, as a structure sees them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kronmanifold._checks import finite_array
from kronmanifold._types import Array


class Coordinates(NamedTuple):
    """A caller's k coordinates for each of some levels.

    Attributes:
        values: Of shape `(levels, k)` or `(levels,)`. Dates and durations are in days.
        names: The names of the k coordinates, if they have any.
        has_times: Whether any was given as dates or durations.
    """

    values: Array
    names: list[str] | None = None
    has_times: bool = False


class LevelLabels:
    """A structure's questions to a mode's labels, with the answers for a mode that has none."""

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


class ModeLevels(NamedTuple):
    """The levels of one mode that are fitted.

    Attributes:
        mode: The mode, in words for a message.
        kept: Their indices among all of its levels.
        total: The number of all its levels.
        labels: The labels of all its levels.
        is_longitude: Whether their positions are degrees around a circle.
        unseen: The indices of those with too few observed cells to show any covariance.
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


class Count(NamedTuple):
    """The positions of the fitted levels and of the new ones, in one unit such as days."""

    fitted: Array
    new: Array


class NewLevels(NamedTuple):
    """Levels that were not fitted, as a structure sees them.

    Attributes:
        mode: The mode, in words for a message.
        size: Their number, m.
        counts: The positions that their labels give, as in `LevelLabels.counts`.
        coordinates: Their coordinates, for a structure that `takes_coordinates`.
    """

    mode: str
    size: int
    counts: Sequence[Count] = ()
    coordinates: Coordinates | None = None


class Extension(NamedTuple):
    """The regression of m new levels on the d fitted ones, whose variance they share.

    Let B be the correlations of the fitted levels o and the new ones n.

    Attributes:
        weights: `H = B_no B_oo⁻¹`, of shape `(m, d)`, or `(1, d)` if all its rows are alike.
        unexplained: The diagonal of `B_nn − H B_on`, which broadcasts to `(m,)`.
    """

    weights: Array | sparse.csr_array
    unexplained: Array
