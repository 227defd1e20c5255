"""A factor whose whitener is banded: each level is regressed on the few before it."""

import math
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from kronmanifold._checks import check_dense_size
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array

from .base import Factor, SavedFactor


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
