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
        self.rows, self._bands = rows, bands
        self.size = self.rank = len(rows)
        self.order = rows.shape[1] - 1

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        white, before = array * along(self.rows[:, 0], axis, array.ndim), (slice(None),) * axis
        for lag in range(1, self.order + 1):
            early, late = (*before, slice(None, -lag)), (*before, slice(lag, None))
            source, target = (late, early) if transpose else (early, late)
            white[target] += array[source] * along(self.rows[lag:, lag], axis, array.ndim)
        return white

    def _columns(self) -> Array:
        """The whitener as LAPACK stores a band."""
        return np.asfortranarray([np.roll(row, -lag) for lag, row in enumerate(self.rows.T)])

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        fibres = np.array(np.moveaxis(array, axis, -1), float, order="C")
        if fibres.size:
            right, trans = fibres.reshape(-1, self.size).T, "T" if transpose else "N"
            solved = lapack.dtbtrs(self._columns(), right, "L", trans, overwrite_b=True)[0]
            fibres = solved.T.reshape(fibres.shape)
        return np.ascontiguousarray(np.moveaxis(fibres, -1, axis))

    @property
    def pivots(self) -> Array:
        return 1 / self.rows[:, 0]

    def _times(self, scale: float) -> Factor:
        return Banded(
            self.rows / math.sqrt(scale), None if self._bands is None else self._bands * scale
        )

    def _own_bands(self) -> Array:
        if self._bands is None:
            slopes, bands = -self.rows[:, 1:] / self.rows[:, :1], np.empty(self.rows.shape)
            recent = np.zeros((self.order + 1,) * 2)  # The covariance of the last few levels.
            for band, slope, innovation in zip(bands, slopes, self.pivots**2, strict=True):
                recent[1:, 1:] = recent[:-1, :-1]
                band[1:] = slope.dot(recent[1:, 1:])
                band[0] = slope.dot(band[1:]) + innovation
                recent[0] = recent[:, 0] = band
            self._bands = bands
        return self._bands

    def entries(self, rows: Array, columns: Array) -> Array:
        lags, bands = np.abs(rows - columns), self._own_bands()
        if (most := int(lags.max(initial=0))) > self.order:
            check_dense_size(math.isqrt(self.size * most), "ask for fewer lags")
            bands = np.pad(bands, [(0, 0), (0, most - self.order)])
            for lag in range(self.order + 1, most + 1):
                for back in range(1, self.order + 1):
                    slope = self.rows[lag:, back] / self.rows[lag:, 0]
                    bands[lag:, lag] -= slope * bands[lag - back : -back, lag - back]
        return bands[np.maximum(rows, columns), lags]

    @cached_property
    def _precision_bands(self) -> Array:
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
        """One draw stands for the variances, which would take a slow recursion."""
        return (
            float(
                self.colour(np.cos(np.arange(self.size) ** 2.0), 0) ** 2
                @ self._precision_bands[:, 0]
            )
            * 2
            / self.size
        )

    def to_array(self) -> Array:
        return self.rows

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array[:, 0].min() <= 0 or array.shape[1] > len(array) or np.triu(array, 1).any():
            raise ValueError("a banded whitener is invalid")
        return cls(array)
