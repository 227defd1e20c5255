"""New levels of a mode, and what a structure says of their covariance with the fitted ones."""

from collections.abc import Sequence
from typing import NamedTuple

from scipy import sparse

from kronmanifold._types import Array

from .levels import Coordinates


class Count(NamedTuple):
    """The positions of the fitted levels and of the new ones, in one unit such as days."""

    fitted: Array
    new: Array


class NewLevels(NamedTuple):
    """Levels that were not fitted, as a structure sees them.

    Attributes:
        mode: The mode, in words for a message.
        size: Their number, m.
        counts: What their labels say of their positions, as `LevelLabels.counts` gives it.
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
