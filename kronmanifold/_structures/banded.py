"""Matrices with a banded inverse, in which each level is regressed on the few before it.

`Banded` is such a factor, and `Bands` is its sufficient statistic.

The bands of a symmetric d×d matrix M, up to the order q, are a d×(q + 1) array that holds
`M[i, i − lag]` at `[i, lag]`. It holds zero where the lag reaches past the first level.
"""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import lapack

from kronmanifold._checks import check_dense_size
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Factor, SavedFactor
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Statistic


class Banded(SavedFactor):
    """The matrix `(WᵀW)⁻¹`, where `W[i, i − lag] = rows[i, lag]`.

    Args:
        rows: Of shape `(d, q + 1)`, and zero where the lag is past the first level.
        bands: The matrix itself in the same layout, if that is known.
    """

    name = "banded"

    def __init__(self, rows: Array, bands: Array | None = None) -> None:
        self.rows = rows
        self._bands = bands
        self.size = self.rank = len(rows)
        self.order = rows.shape[1] - 1

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        white = array * along(self.rows[:, 0], axis, array.ndim)
        earlier_axes = (slice(None),) * axis
        for lag in range(1, self.order + 1):
            early = (*earlier_axes, slice(None, -lag))
            late = (*earlier_axes, slice(lag, None))
            weights = along(self.rows[lag:, lag], axis, array.ndim)
            if transpose:
                white[early] += array[late] * weights
            else:
                white[late] += array[early] * weights
        return white

    def _columns(self) -> Array:
        """The whitener as LAPACK stores a band."""
        return np.asfortranarray([np.roll(row, -lag) for lag, row in enumerate(self.rows.T)])

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        fibres = np.array(np.moveaxis(array, axis, -1), float, order="C")
        if fibres.size:
            right = fibres.reshape(-1, self.size).T
            operation = "T" if transpose else "N"
            solved, _ = lapack.dtbtrs(self._columns(), right, "L", operation, overwrite_b=True)
            fibres = solved.T.reshape(fibres.shape)
        return np.ascontiguousarray(np.moveaxis(fibres, -1, axis))

    @property
    def pivots(self) -> Array:
        return 1 / self.rows[:, 0]

    def _times(self, scale: float) -> Factor:
        bands = None if self._bands is None else self._bands * scale
        return Banded(self.rows / math.sqrt(scale), bands)

    def _own_bands(self) -> Array:
        """`B[i, i − lag]` at `[i, lag]`, for lags up to the order.

        Level i is its slopes times the q levels before it, plus an innovation. So its covariances
        follow from theirs, one level at a time.
        """
        if self._bands is not None:
            return self._bands
        slopes = -self.rows[:, 1:] / self.rows[:, :1]
        bands = np.empty(self.rows.shape)
        recent = np.zeros((self.order + 1, self.order + 1))  # Among the last levels, newest first.
        for band, slope, innovation in zip(bands, slopes, self.pivots**2, strict=True):
            recent[1:, 1:] = recent[:-1, :-1]
            band[1:] = slope.dot(recent[1:, 1:])
            band[0] = slope.dot(band[1:]) + innovation
            recent[0] = band
            recent[:, 0] = band
        self._bands = bands
        return bands

    def _extended(self, bands: Array, longest: int) -> Array:
        """The bands up to a lag past the order, since `W B` is zero below its diagonal."""
        check_dense_size(math.isqrt(self.size * longest), "ask for fewer lags")
        bands = np.pad(bands, [(0, 0), (0, longest - self.order)])
        for lag in range(self.order + 1, longest + 1):
            for back in range(1, self.order + 1):
                weight = self.rows[lag:, back] / self.rows[lag:, 0]
                bands[lag:, lag] -= weight * bands[lag - back : -back, lag - back]
        return bands

    def entries(self, rows: Array, columns: Array) -> Array:
        lags = np.abs(rows - columns)
        longest = int(lags.max(initial=0))
        bands = self._own_bands()
        if longest > self.order:
            bands = self._extended(bands, longest)
        return bands[np.maximum(rows, columns), lags]

    @cached_property
    def _precision_bands(self) -> Array:
        """`(WᵀW)[i, i − lag]` at `[i, lag]`. A last column of zeros stands for all longer lags."""
        bands = np.zeros((self.size, self.order + 2))
        for back in range(self.order + 1):
            own = self.rows[back:, back:]
            bands[: self.size - back, : own.shape[1]] += own[:, :1] * own
        return bands

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        lags = np.minimum(np.abs(rows - columns), self.order + 1)
        return self._precision_bands[np.maximum(rows, columns), lags]

    @cached_property
    def inflation(self) -> float:
        """An estimate: the squares of one draw stand for the variances, which are slow to find."""
        # This needs no generator, and is close to white noise of variance ½.
        noise = np.cos(np.arange(self.size) ** 2.0)
        squares = self.colour(noise, 0) ** 2
        precisions = self._precision_bands[:, 0]
        return 2 * float(squares @ precisions) / self.size

    def to_array(self) -> Array:
        return self.rows

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array[:, 0].min() <= 0 or array.shape[1] > len(array) or np.triu(array, 1).any():
            raise ValueError("a banded whitener is invalid")
        return cls(array)


def unit(factor: Factor) -> float:
    """The geometric mean of a factor's eigenvalues."""
    return math.exp(factor.logdet / factor.size)


class LagPairs(NamedTuple):
    """The entry of the matrix that each place in its bands stands for.

    Attributes:
        later: The row, i, of shape `(d, 1)`.
        earlier: The column, `i − lag`, of shape `(d, q + 1)`, or 0 where that is negative.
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
