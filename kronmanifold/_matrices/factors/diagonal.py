"""A diagonal factor."""

from typing import Self

import numpy as np

from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._types import Array

from .base import Factor, SavedFactor


class Diagonal(SavedFactor):
    """The matrix `diag(variances)`, of independent levels."""

    name = "diagonal"

    def __init__(self, variances: Array) -> None:
        self.variances = variances
        self._spreads = np.sqrt(variances)
        self.size = self.rank = len(variances)

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return array * along(self._spreads, axis, array.ndim)

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        return array / along(self._spreads, axis, array.ndim)

    @property
    def pivots(self) -> Array:
        return self._spreads

    @cached_property
    def root(self) -> Array:
        return self._identity(self.size) * self._spreads

    @cached_property
    def whitener(self) -> Array:
        return self._identity(self.size) / self._spreads

    def _times(self, scale: float) -> Factor:
        return Diagonal(self.variances * scale)

    def entries(self, rows: Array, columns: Array) -> Array:
        return (rows == columns) * self.variances[rows]

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        return (rows == columns) / self.variances[rows]

    def to_array(self) -> Array:
        return self.variances[:, None]

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array.min() <= 0:
            raise ValueError("a variance is not positive")
        return cls(array[:, 0])
