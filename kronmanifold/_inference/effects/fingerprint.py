"""What a posterior keeps of its data, by which to know them again.

It is each cell's mean and spread, and a *mark* for each observation: one fixed combination of its
standardised cells. The moments show a changed value. The marks show that values have moved between
observations, which changes the covariances and the design's effects, but no cell's moments.
"""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._data.moments import Moments
from kronmanifold._types import Array

# Two datasets are the same if they differ by less than this share of each cell's scale.
TOLERANCE = 1e-8
# A cell's scale includes this share of its mean, so that the tolerance is well above rounding.
_OFFSET_SHARE = 1e-5
_SAMPLED_CELLS = 1000


class Marker(NamedTuple):
    """It gives observations their marks, from every `stride`-th cell in C order."""

    stride: int
    mean: Array
    weights: Array

    def __call__(self, block: Array) -> Array:
        """`Σ w (y − mean)` over each observation's observed cells, of shape `(n,)`."""
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
            deviations = block.reshape(len(block), -1)[:, :: self.stride] - self.mean
        deviations[np.isnan(deviations)] = 0
        return deviations @ self.weights


def _spreads(squares: Array, count: float) -> Array:
    return np.sqrt(np.maximum(squares, 0) / count)


class CellMoments(NamedTuple):
    """Each cell's mean and its sum of squares around that, and the number of observations."""

    mean: Array
    squares: Array
    observations: float

    def differences(self, other: Moments, tolerance: float = TOLERANCE) -> Array:
        """A mask of the cells in which another dataset differs."""
        spreads = _spreads(self.squares, self.observations)
        of_spreads = np.abs(_spreads(other.squares, self.observations) - spreads)
        distances = np.maximum(np.abs(other.mean - self.mean), of_spreads)
        return ~(distances <= tolerance * (spreads + _OFFSET_SHARE * np.abs(self.mean)))

    def marker(self, is_sampled: bool) -> Marker:
        """Cell k of m has the weight `cos(k) / (√m · scale)`, so no two cells weigh the same.

        Those are all the cells or, if the marks are only a sample, no more than a fixed number.
        """
        stride = math.ceil(self.mean.size / _SAMPLED_CELLS) if is_sampled else 1
        mean = self.mean.ravel()[::stride]
        scales = _spreads(
            self.squares.ravel()[::stride], self.observations
        ) + _OFFSET_SHARE * np.abs(mean)
        pattern = np.cos(np.arange(len(mean))) / math.sqrt(len(mean))
        return Marker(stride, mean, pattern / np.where(scales > 0, scales, np.inf))


def are_among(marks: Array, others: Array, tolerance: float = TOLERANCE) -> bool:
    """Whether each of the marks is one of the others, wherever it stands."""
    ascending = np.sort(others)
    below = np.searchsorted(ascending, marks - tolerance)
    up_to = np.searchsorted(ascending, marks + tolerance, side="right")
    return bool((up_to > below).all())
