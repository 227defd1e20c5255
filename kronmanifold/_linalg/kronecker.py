"""A Kronecker product of covariance matrices."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from .._checks import symmetric_matrix
from .._types import Array
from .covariance import Covariance
from .modes import kronecker_entries, mode_products, outer
from .roots import Frame, Root, scale_first, semidefinite_root


class KroneckerMatrix(Covariance):
    """The matrix `factors[0] ⊗ … ⊗ factors[-1]`, held as its factors.

    It is the covariance of `array.ravel()` for an array of shape `dims`. It supports `@`, `*`
    and `/` by a positive number, and SciPy's `aslinearoperator`.

    Args:
        factors: Symmetric matrices, positive definite or semi-definite. They are copied.

    Attributes:
        dims: The order of each factor.

    Example:
        >>> matrix = km.KroneckerMatrix([2 * np.eye(2), np.eye(3)])
        >>> matrix.shape, matrix.trace()
        ((6, 6), 12.0)
        >>> matrix.solve(np.ones(6))
        array([0.5, 0.5, 0.5, 0.5, 0.5, 0.5])
    """

    def __init__(self, factors: Iterable[Any]) -> None:
        roots = []
        for mode, factor in enumerate(factors):
            matrix = symmetric_matrix(factor, f"Factor {mode}")
            roots.append(semidefinite_root(matrix, f"Factor {mode}"))
            roots[-1].matrix = matrix
        if not roots:
            raise ValueError("factors is empty; give one matrix for each mode.")
        self._hold(roots)

    @classmethod
    def _from_roots(cls, roots: Frame) -> Self:
        matrix = cls.__new__(cls)
        matrix._hold(roots)
        return matrix

    def _hold(self, roots: Frame) -> None:
        self._roots = list(roots)
        self.dims = tuple(root.root.shape[0] for root in roots)
        self._ranks = tuple(root.root.shape[1] for root in roots)

    @property
    def factors(self) -> list[Array]:
        """Copies of the factors."""
        return [matrix.copy() for matrix in self._matrices]

    @property
    def _matrices(self) -> list[Array]:
        return [root.matrix for root in self._roots]

    def logdet(self) -> float:
        rank = math.prod(self._ranks)
        return sum(rank / root.root.shape[1] * root.logdet for root in self._roots)

    def trace(self) -> float:
        return math.prod(float(matrix.trace()) for matrix in self._matrices)

    def diagonal(self) -> Array:
        return outer([matrix.diagonal() for matrix in self._matrices]).flatten()

    def inverse(self) -> Self:
        return self._from_roots(self._inverse_roots)

    @cached_property
    def _inverse_roots(self) -> list[Root]:
        return [root.inverse() for root in self._roots]

    def _scaled(self, scale: float) -> Self:
        return self._from_roots(scale_first(self._roots, scale))

    def _embedded(self, embeddings: Sequence[Array]) -> Self:
        return self._from_roots(
            [
                root if len(embedding) == len(root.root) else Root(embedding @ root.root)
                for embedding, root in zip(embeddings, self._roots, strict=True)
            ]
        )

    def _dense(self) -> Array:
        return reduce(np.kron, self.factors)

    def _multiply(self, arrays: Array) -> Array:
        return mode_products(arrays, self._matrices)

    def _whiten(self, arrays: Array) -> Array:
        return mode_products(arrays, [root.whitener for root in self._roots])

    def _colour(self, noise: Array) -> Array:
        return mode_products(noise, [root.root for root in self._roots])

    def _entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        return kronecker_entries(self._matrices, rows, columns)
