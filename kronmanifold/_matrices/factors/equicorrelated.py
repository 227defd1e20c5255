"""A factor whose levels all have one correlation."""

import math
from typing import Self

import numpy as np

from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array

from .base import Factor, SavedFactor


class Equicorrelated(SavedFactor):
    """`diag(s) C diag(s)`, where C has the eigenvalue `common` along 1 and `rest` across it.

    Args:
        variances: `s²`.
        log_ratio: The log of `common / rest`.
    """

    name = "equicorrelated"

    def __init__(self, variances: Array, log_ratio: float) -> None:
        self.variances = variances
        self._spreads = np.sqrt(variances)
        self._log_ratio = log_ratio
        self.size = self.rank = len(variances)
        # The eigenvalues of a correlation matrix add up to its size.
        self.rest = self.size / (self.size - 1 + math.exp(log_ratio))
        self.common = self.rest * math.exp(log_ratio)

    def _power(self, array: Array, axis: int, power: float) -> Array:
        """Multiply each fibre along `axis` by a power of C."""
        mean = array.mean(axis=axis, keepdims=True)
        return (array - mean) * self.rest**power + mean * self.common**power

    def colour(self, array: Array, axis: int, transpose: bool = False) -> Array:
        spreads = along(self._spreads, axis, array.ndim)
        if transpose:
            return self._power(array * spreads, axis, 0.5)
        return self._power(array, axis, 0.5) * spreads

    def whiten(self, array: Array, axis: int, transpose: bool = False) -> Array:
        spreads = along(self._spreads, axis, array.ndim)
        if transpose:
            return self._power(array, axis, -0.5) / spreads
        return self._power(array / spreads, axis, -0.5)

    @property
    def pivots(self) -> Array:
        return self._spreads * math.sqrt(self.rest * math.exp(self._log_ratio / self.size))

    def _times(self, scale: float) -> Factor:
        return Equicorrelated(self.variances * scale, self._log_ratio)

    def _entries(self, rows: Array, columns: Array, power: int) -> Array:
        """Entries of the matrix for `power` 1, or of its inverse for −1."""
        shared = (self.common**power - self.rest**power) / self.size
        middle = (rows == columns) * self.rest**power + shared
        return middle * (self._spreads[rows] * self._spreads[columns]) ** power

    def entries(self, rows: Array, columns: Array) -> Array:
        return self._entries(rows, columns, 1)

    def precision_entries(self, rows: Array, columns: Array) -> Array:
        return self._entries(rows, columns, -1)

    def to_array(self) -> Array:
        return np.column_stack([self.variances, np.full(self.size, self._log_ratio)])

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array[:, 0].min() <= 0:
            raise ValueError("a variance is not positive")
        return cls(array[:, 0], float(array[0, 1]))
