"""The statistic of a structure with a banded inverse: the bands of `U` next to its diagonal."""

import math

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._types import Array

from .statistic import Statistic


def unit(factor: Factor) -> float:
    """The geometric mean of a factor's eigenvalues."""
    return math.exp(factor.logdet / factor.size)


def lag_pairs(size: int, order: int) -> tuple[Array, Array, Array]:
    """Each level, the levels up to `order` before it, and which of those exist."""
    levels = np.arange(size)[:, None]
    earlier = levels - np.arange(order + 1)
    return levels, np.maximum(earlier, 0), earlier >= 0


def windows(bands: Array) -> Array:
    """For each level, the block of the matrix on it and the levels before it, latest first."""
    lags = np.arange(bands.shape[1])
    later, apart = np.minimum.outer(lags, lags), np.abs(lags[:, None] - lags)
    padded = np.concatenate([np.zeros((len(lags) - 1, len(lags))), bands])
    return padded[np.arange(len(lags) - 1, len(padded))[:, None, None] - later, apart]


class Bands(Statistic):
    """`U[i, i − lag]` at `[i, lag]`, over the factor's `unit`."""

    def __init__(self, order: int) -> None:
        self.order = order

    def of_white(self, white: Array, axis: int, factor: Factor) -> Array:
        shape = math.prod(white.shape[:axis]), factor.size, -1
        fibres, bands = (
            factor.colour(white, axis).reshape(shape),
            np.zeros((factor.size, self.order + 1)),
        )
        for lag in range(self.order + 1):
            bands[lag:, lag] = np.einsum(
                "aib,aib->i", fibres[:, lag:], fibres[:, : factor.size - lag]
            )
        return bands / unit(factor)

    def of_factor(self, other: Factor, factor: Factor) -> Array:
        levels, earlier, exists = lag_pairs(factor.size, self.order)
        return other.entries(levels, earlier) * exists / unit(factor)

    def collect(self, rows: Array, columns: Array, values: Array, factor: Factor) -> Array:
        lags, width = rows - columns, self.order + 1
        inside = np.broadcast_to((lags >= 0) & (lags < width), values.shape)
        places = np.broadcast_to(rows * width + lags, values.shape)[inside]
        total = np.bincount(places, values[inside], factor.size * width)
        return total.reshape(-1, width) / unit(factor)

    def trace(self, statistic: Array, factor: Factor) -> float:
        products = factor.precision_entries(*lag_pairs(factor.size, self.order)[:2]) * statistic
        return float(2 * products.sum() - products[:, 0].sum()) * unit(factor)

    def rebased(self, statistic: Array, old: Factor, new: Factor) -> Array:
        return statistic * (unit(old) / unit(new))
