"""The statistic of a structure with a banded inverse: the bands of `U` next to its diagonal.

The bands of a symmetric d×d matrix M, up to the order q, are a d×(q + 1) array that holds
`M[i, i − lag]` at `[i, lag]`. It holds zero where the lag reaches past the first level.
"""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .statistic import Statistic


def unit(factor: Factor) -> float:
    """The geometric mean of a factor's eigenvalues."""
    return math.exp(factor.logdet / factor.size)


class LagPairs(NamedTuple):
    """The entry of the matrix that each place in its bands stands for.

    Attributes:
        later: Its row, i, of shape `(d, 1)`.
        earlier: Its column, `i − lag`, of shape `(d, q + 1)`. It is 0 where that is negative.
        exists: Where `i − lag` is a level, of shape `(d, q + 1)`.
    """

    later: Array
    earlier: Array
    exists: Array


def lag_pairs(size: int, order: int) -> LagPairs:
    """Each level, paired with itself and with the `order` levels before it."""
    later = np.arange(size)[:, None]
    earlier = later - np.arange(order + 1)
    return LagPairs(later, np.maximum(earlier, 0), earlier >= 0)


def bands_of(factor: Factor, order: int) -> Array:
    """The bands of a factor's matrix."""
    pairs = lag_pairs(factor.size, order)
    return factor.entries(pairs.later, pairs.earlier) * pairs.exists


def windows(bands: Array) -> Array:
    """For each level, the block of the matrix on it and the levels before it, latest first.

    The result has shape `(d, q + 1, q + 1)`, and holds `M[i − a, i − b]` at `[i, a, b]`. In the
    bands, that entry is at the level `i − min(a, b)` and the lag `|a − b|`.
    """
    size, width = bands.shape
    order = width - 1
    lags = np.arange(width)
    back = np.minimum.outer(lags, lags)
    apart = np.abs(lags[:, None] - lags)
    # Rows of zeros stand for the levels before the first.
    padded = np.concatenate([np.zeros((order, width)), bands])
    padded_levels = order + np.arange(size)[:, None, None]
    return padded[padded_levels - back, apart]


class Bands(Statistic):
    """The bands of `U`, divided by the factor's `unit`."""

    def __init__(self, order: int) -> None:
        self.order = order

    def of_white(self, white: Array, axis: int, factor: Factor) -> Array:
        size = factor.size
        fibres = factor.colour(white, axis).reshape(math.prod(white.shape[:axis]), size, -1)
        bands = np.zeros((size, self.order + 1))
        for lag in range(self.order + 1):
            bands[lag:, lag] = np.einsum("aib,aib->i", fibres[:, lag:], fibres[:, : size - lag])
        return bands / unit(factor)

    def of_factor(self, other: Factor, factor: Factor) -> Array:
        return bands_of(other, self.order) / unit(factor)

    def collect(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        width = self.order + 1
        lags = rows - columns
        is_in_band = np.broadcast_to((lags >= 0) & (lags < width), values.shape)
        places = np.broadcast_to(rows * width + lags, values.shape)
        total = np.bincount(places[is_in_band], values[is_in_band], factor.size * width)
        return total.reshape(-1, width) / unit(factor)

    def trace(self, statistic: Array, factor: Factor) -> float:
        """`Σ (B⁻¹)_ij U_ij`, in which each band but the diagonal counts twice."""
        pairs = lag_pairs(factor.size, self.order)
        products = factor.precision_entries(pairs.later, pairs.earlier) * statistic
        return float(2 * products.sum() - products[:, 0].sum()) * unit(factor)

    def rebased(self, statistic: Array, old: Factor, new: Factor) -> Array:
        return statistic * (unit(old) / unit(new))
