"""A Kronecker product plus a matrix of low rank."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from kronmanifold._types import Array

from .operator import Operator

# An array lies in the span of the directions if less than this share of its square is outside.
_OUTSIDE_SHARE = 1e-6
# It stands in for the square of an array of zeros, as a divisor.
_TINY = 1e-300


class KroneckerPlusLowRank(Operator):
    """The matrix `R (I + Uᵀ diag(excess) U) Rᵀ`, where `R Rᵀ` is a structured covariance.

    Args:
        base: That covariance: a Kronecker product, or one with noise.
        directions: The orthonormal rows of `U`, in the coordinates that whiten `base`.
        excess: The variance along each direction beyond the base's, above -1.
    """

    def __init__(self, base: Operator, directions: Array, excess: Array) -> None:
        self.base = base
        self.directions = directions
        self.excess = excess
        self.dims = base.dims
        self.ranks = base.ranks
        self.has_cheap_entries = base.has_cheap_entries

    @cached_property
    def _loadings(self) -> Array:
        """The rows of `U Rᵀ`."""
        coloured = self.base.colour(self.directions.reshape(-1, *self.ranks))
        return coloured.reshape(len(coloured), self.order)

    def _stretch(self, noise: Array, power: float) -> Array:
        """Apply a power of the middle matrix, which is `I + Uᵀ diag((1 + excess)^power − 1) U`."""
        rows = noise.reshape(len(noise), self.directions.shape[1])
        gains = np.expm1(power * np.log1p(self.excess))
        along = rows @ self.directions.T
        stretched = rows + (along * gains) @ self.directions
        return stretched.reshape(noise.shape)

    def leverages(self, arrays: Array) -> Array:
        """The share of each array's variance under the base that the low-rank part absorbs.

        It is 0 for an array that leaves the span of the directions.
        """
        rank = self.directions.shape[1]
        rows = self.base.whiten(arrays).reshape(len(arrays), rank)
        squares_along = np.square(rows @ self.directions.T)
        squares = np.square(rows).sum(axis=1)
        is_inside = squares_along.sum(axis=1) > (1 - _OUTSIDE_SHARE) * squares
        is_inside &= len(self.excess) < rank  # A span that holds everything tells nothing.
        absorbed = squares_along @ (self.excess / (1 + self.excess))
        return is_inside * absorbed / np.maximum(squares, _TINY)

    def logdet(self) -> float:
        return self.base.logdet() + float(np.log1p(self.excess).sum())

    def diagonal(self) -> Array:
        return self.base.diagonal() + (self.excess @ self._loadings**2).reshape(self.dims)

    def inverse(self) -> Self:
        return type(self)(self.base.inverse(), self.directions, 1 / (1 + self.excess) - 1)

    def scaled(self, scale: float) -> Self:
        return type(self)(self.base.scaled(scale), self.directions, self.excess)

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        return type(self)(self.base.embedded(embeddings), self.directions, self.excess)

    def dense(self) -> Array:
        return self.base.dense() + (self._loadings.T * self.excess) @ self._loadings

    def multiply(self, arrays: Array) -> Array:
        noise = self.base.colour(arrays, transpose=True)
        return self.base.colour(self._stretch(noise, 1))

    def whiten(self, arrays: Array) -> Array:
        return self._stretch(self.base.whiten(arrays), -0.5)

    def colour(self, noise: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._stretch(self.base.colour(noise, transpose=True), 0.5)
        return self.base.colour(self._stretch(noise, 0.5))

    def to_levels(self, white: Array) -> Array:
        return self.base.to_levels(white)

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        left = self._loadings.T[np.ravel_multi_index(tuple(rows), self.dims)]
        right = self._loadings.T[np.ravel_multi_index(tuple(columns), self.dims)]
        return self.base.entries(rows, columns) + (left * self.excess) @ right.swapaxes(-1, -2)
