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


class Marker(NamedTuple):
    """It gives observations their marks. Both arrays are flat, with an entry for each cell."""

    mean: Array
    weights: Array

    def __call__(self, block: Array) -> Array:
        """`Σ w (y − mean)` over each observation's observed cells, of shape `(n,)`."""
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN.
            deviations = block.reshape(len(block), len(self.mean)) - self.mean
        deviations[np.isnan(deviations)] = 0
        return deviations @ self.weights


class CellMoments(NamedTuple):
    """Each cell's mean and its root-mean-square deviation from that, both of shape `dims`."""

    mean: Array
    spread: Array

    @classmethod
    def of(cls, moments: Moments) -> "CellMoments":
        variances = np.maximum(moments.squares, 0) / np.maximum(moments.counts, 1)
        return cls(moments.mean, np.sqrt(variances))

    @property
    def _scales(self) -> Array:
        return self.spread + _OFFSET_SHARE * np.abs(self.mean)

    def differences(self, other: "CellMoments") -> Array:
        """A mask of the cells in which another dataset differs."""
        distances = np.maximum(np.abs(other.mean - self.mean), np.abs(other.spread - self.spread))
        return ~(distances <= TOLERANCE * self._scales)

    def marker(self) -> Marker:
        """Cell k of p has the weight `cos(k) / (√p · scale)`, so no two cells weigh the same."""
        scales = self._scales.ravel()
        pattern = np.cos(np.arange(len(scales))) / math.sqrt(len(scales))
        return Marker(self.mean.ravel(), pattern / np.where(scales > 0, scales, np.inf))


def are_among(marks: Array, others: Array) -> bool:
    """Whether each of the marks is one of the others, wherever it stands."""
    ascending = np.sort(others)
    below = np.searchsorted(ascending, marks - TOLERANCE)
    up_to = np.searchsorted(ascending, marks + TOLERANCE, side="right")
    return bool((up_to > below).all())
