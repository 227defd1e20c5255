"""A factor held as its lower Cholesky root."""

from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import lapack

from kronmanifold._matrices.linalg.dense import EPS, cholesky, spreads
from kronmanifold._matrices.linalg.kernel import Move, lower_triangular
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._types import Array

from .base import Factor, SavedFactor
from .subspace import OnSubspace


class Cholesky(OnSubspace, SavedFactor):
    name = "cholesky"

    @classmethod
    def of(cls, matrix: Array) -> Self:
        return cls(cholesky(matrix))

    @cached_property
    def whitener(self) -> Array:
        return lapack.dtrtri(self.root.T)[0].T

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
    rounding = 8 * len(matrix) * EPS
    try:
        factor = Cholesky.of(matrix)
        if factor.inflation * len(matrix) * rounding < 1:
            return factor
    except np.linalg.LinAlgError:
        pass
    spread = spreads(matrix)
    values, vectors = np.linalg.eigh(matrix / spread / spread[:, None])
    if values[-1] <= 0 or values[0] < -rounding * values[-1] or matrix.diagonal().min() < 0:
        raise ValueError(f"{name} is not positive definite, nor semi-definite and non-zero.")
    kept = values > rounding * values[-1]
    root = np.sqrt(matrix.diagonal())[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    return OnSubspace(root)
