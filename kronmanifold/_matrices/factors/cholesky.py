"""A factor held as its lower Cholesky root."""

from functools import partial
from typing import Self

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS, cholesky, lower_inverse, spreads
from kronmanifold._matrices.linalg.kernel import Move, lower_triangular
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._types import Array

from .base import Factor, SavedFactor
from .subspace import OnSubspace

# The rounding of a correlation matrix's eigenvalues, over the largest, for each level.
_ROUNDING = 8 * EPS


class Cholesky(OnSubspace, SavedFactor):
    """A positive-definite matrix, from its lower triangular root with a positive diagonal."""

    name = "cholesky"

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """Factorise a matrix, or raise `LinAlgError` if it is not positive definite."""
        return cls(cholesky(matrix))

    @cached_property
    def whitener(self) -> Array:
        return lower_inverse(self.root)

    @property
    def pivots(self) -> Array:
        return self.root.diagonal()

    def move(self, held: Factor | None = None) -> Move:
        if held is None:
            return partial(lower_triangular, self.whitener)
        if isinstance(held, Cholesky):
            return partial(lower_triangular, self.whitener.dot(held.root))
        return super().move(held)

    def to_array(self) -> Array:
        return self.root

    @classmethod
    def from_array(cls, array: Array) -> Self:
        if array.shape != array.T.shape or array.diagonal().min() <= 0 or np.triu(array, 1).any():
            raise ValueError("a root is invalid")
        return cls(array)


def semidefinite(matrix: Array, name: str) -> OnSubspace:
    """A factor of the matrix's rank, which is judged after scaling its levels."""
    rounding = _ROUNDING * len(matrix)
    try:
        factor = Cholesky.of(matrix)
        if factor.inflation * len(matrix) * rounding < 1:
            return factor
    except np.linalg.LinAlgError:
        pass
    spread = spreads(matrix)
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    smallest, largest = values[0], values[-1]
    if largest <= 0 or smallest < -rounding * largest or matrix.diagonal().min() < 0:
        raise ValueError(f"{name} is not positive definite, nor semi-definite and non-zero.")
    kept = values > rounding * largest
    root = np.sqrt(matrix.diagonal())[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return OnSubspace(root)
