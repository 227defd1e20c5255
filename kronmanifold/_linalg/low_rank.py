"""A Kronecker product plus a matrix of low rank."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from .._types import Array
from .covariance import Covariance
from .kronecker import KroneckerMatrix
from .modes import mode_products


class KroneckerPlusLowRank(Covariance):
    """The matrix `R (I + Uᵀ diag(excess) U) Rᵀ`, where `R Rᵀ` is a Kronecker product.

    It has every operation of `KroneckerMatrix` but `factors`.

    Args:
        base: The Kronecker product.
        directions: The orthonormal rows of `U`, in the coordinates that whiten `base`.
        excess: The variance along each direction beyond the base's, above -1.
    """

    def __init__(self, base: KroneckerMatrix, directions: Array, excess: Array) -> None:
        self._base, self._directions, self._excess = base, directions, excess
        self.dims, self._ranks = base.dims, base._ranks

    @cached_property
    def _loadings(self) -> Array:
        """The rows of `U Rᵀ`."""
        coloured = self._base._colour(self._directions.reshape(-1, *self._ranks))
        return coloured.reshape(len(coloured), self.shape[0])

    def _stretch(self, noise: Array, power: float) -> Array:
        """Apply a power of the middle matrix."""
        rows = noise.reshape(len(noise), self._directions.shape[1])
        gains = np.expm1(power * np.log1p(self._excess))
        return (rows + (rows @ self._directions.T * gains) @ self._directions).reshape(noise.shape)

    def leverages(self, arrays: Array) -> Array:
        """The share of each array's variance under the base that the low-rank part absorbs.

        It is 0 for an array that leaves the span of the directions.
        """
        rows = self._base._whiten(arrays).reshape(len(arrays), self._directions.shape[1])
        along, total = np.square(rows @ self._directions.T), np.square(rows).sum(axis=1)
        is_inside = along.sum(axis=1) > (1 - 1e-6) * total
        is_inside &= len(self._excess) < rows.shape[1]
        return is_inside * (along @ (self._excess / (1 + self._excess))) / np.maximum(total, 1e-300)

    def logdet(self) -> float:
        return self._base.logdet() + float(np.log1p(self._excess).sum())

    def diagonal(self) -> Array:
        return self._base.diagonal() + self._excess @ self._loadings**2

    def inverse(self) -> Self:
        return type(self)(self._base.inverse(), self._directions, 1 / (1 + self._excess) - 1)

    def _scaled(self, scale: float) -> Self:
        return type(self)(self._base._scaled(scale), self._directions, self._excess)

    def _embedded(self, embeddings: Sequence[Array]) -> Self:
        return type(self)(self._base._embedded(embeddings), self._directions, self._excess)

    def _dense(self) -> Array:
        return self._base._dense() + (self._loadings.T * self._excess) @ self._loadings

    def _multiply(self, arrays: Array) -> Array:
        noise = mode_products(arrays, [root.root.T for root in self._base._roots])
        return self._base._colour(self._stretch(noise, 1))

    def _whiten(self, arrays: Array) -> Array:
        return self._stretch(self._base._whiten(arrays), -0.5)

    def _colour(self, noise: Array) -> Array:
        return self._base._colour(self._stretch(noise, 0.5))

    def _entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        left, right = (
            self._loadings.T[np.ravel_multi_index(tuple(levels), self.dims)]
            for levels in (rows, columns)
        )
        return self._base._entries(rows, columns) + (left * self._excess) @ right.swapaxes(-1, -2)
