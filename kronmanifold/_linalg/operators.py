"""Covariances of arrays as operators: Kronecker, unstructured, and Kronecker plus low rank."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Self

import numpy as np

from kronmanifold._types import Array, Dims

from .dense import along
from .factors import Cholesky, Factor, Factors, OnSubspace, scale_first
from .modes import outer

# An array lies in the span of the directions if less than this share of its square is outside.
_OUTSIDE_SHARE = 1e-6
# It stands in for the square of an array of zeros, as a divisor.
_TINY = 1e-300


class Operator(ABC):
    """A p×p covariance `Σ = R Rᵀ` of arrays in C order, where R has full column rank.

    Methods take stacks of n arrays, and leave them unchanged.

    Attributes:
        dims: The shape of one array. Its product is p.
        ranks: The shape of one array of white noise. Its product is the rank of Σ.
        has_cheap_entries: Whether `entries` looks them up. Otherwise each row costs a product.
    """

    dims: Dims
    ranks: Dims
    has_cheap_entries = True

    @property
    def order(self) -> int:
        """p, the number of cells of one array."""
        return math.prod(self.dims)

    @abstractmethod
    def logdet(self) -> float:
        """The sum of the logs of the non-zero eigenvalues."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The variances, of shape `dims`."""

    @abstractmethod
    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        """Blocks of the matrix.

        Args:
            rows: For each mode, the levels of the rows' cells, of shape `(..., r)`.
            columns: For each mode, the levels of the columns' cells, of shape `(..., c)`.

        Returns:
            The covariances between those cells, of shape `(..., r, c)`.
        """

    @abstractmethod
    def dense(self) -> Array:
        """Σ itself, as a new array of shape `(p, p)`. The caller checks that it is affordable."""

    @abstractmethod
    def multiply(self, arrays: Array) -> Array:
        """`Σ x` for each array x of a stack. Both stacks have shape `(n, *dims)`."""

    @abstractmethod
    def whiten(self, arrays: Array) -> Array:
        """`R⁺ x` for each array x, from shape `(n, *dims)` to `(n, *ranks)`. It undoes `colour`."""

    @abstractmethod
    def colour(self, noise: Array, transpose: bool = False) -> Array:
        """`R z` for each array z of noise, from shape `(n, *ranks)` to `(n, *dims)`.

        With `transpose` it is `Rᵀ z`, from `(n, *dims)` to `(n, *ranks)`.
        """

    def to_levels(self, white: Array) -> Array:
        """Rotate white noise of shape `(n, *ranks)` so that each entry is close to its own cell."""
        raise NotImplementedError(f"{type(self).__name__} has no such rotation.")

    @abstractmethod
    def inverse(self) -> Self:
        """`Σ⁻¹`, with the same `dims` and `ranks`; of a singular matrix, the pseudo-inverse."""

    @abstractmethod
    def scaled(self, scale: float) -> Self:
        """`scale · Σ`, with the same `dims` and `ranks`, for a positive `scale`."""

    @abstractmethod
    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        """`E Σ Eᵀ`, where E is the Kronecker product of the embeddings. It keeps its `ranks`.

        Args:
            embeddings: For each mode k, a matrix of shape `(new size, dims[k])` with full column
                rank, or None for the identity.
        """

    def averages(self, arrays: Array, modes: Sequence[int]) -> Array:
        """The best averages of each array along some modes, which are left with one level each.

        Where E repeats a value along those modes, they are `(Eᵀ Σ⁻¹ E)⁻¹ Eᵀ Σ⁻¹ x`, as generalised
        least squares gives them. Σ must have full rank.
        """
        axes = tuple(mode + 1 for mode in modes)
        sums = self.inverse().multiply(arrays).sum(axis=axes, keepdims=True)
        return self.of_averages(modes).multiply(sums)

    def of_averages(self, modes: Sequence[int]) -> "Operator":
        """The covariance of the `averages` of one array, which is `(Eᵀ Σ⁻¹ E)⁻¹`."""
        dims = tuple(1 if mode in modes else size for mode, size in enumerate(self.dims))
        count = math.prod(dims)
        indicators = np.eye(count).reshape(count, *dims)
        repeated = np.broadcast_to(indicators, (count, *self.dims)).copy()
        white = self.whiten(repeated).reshape(count, -1)
        return Unstructured(Cholesky.of(white @ white.T).inverse(), dims)


class Kronecker(Operator):
    """The matrix `factors[0] ⊗ … ⊗ factors[-1]`. Each factor acts along its own mode."""

    def __init__(self, factors: Factors) -> None:
        self.factors = list(factors)
        self.dims = tuple([factor.size for factor in factors])
        self.ranks = tuple([factor.rank for factor in factors])

    def _by_axis(self, arrays: Array) -> Iterator[tuple[int, Factor]]:
        """Each factor with its axis. The modes are the trailing axes of `arrays`."""
        return enumerate(self.factors, arrays.ndim - len(self.factors))

    def logdet(self) -> float:
        """`Σ_k (r / r_k) log|B_k|`, where factor k has rank `r_k` and their product has rank r."""
        rank = math.prod(self.ranks)
        return sum(rank / factor.rank * factor.logdet for factor in self.factors)

    def diagonal(self) -> Array:
        return outer([factor.variances for factor in self.factors])

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        blocks = (
            factor.entries(row[..., :, None], column[..., None, :])
            for factor, row, column in zip(self.factors, rows, columns, strict=True)
        )
        # Each factor gives a new array, so the product can be taken in place.
        return reduce(np.ndarray.__imul__, blocks)

    def dense(self) -> Array:
        return reduce(np.kron, [factor.matrix.copy() for factor in self.factors])

    def multiply(self, arrays: Array) -> Array:
        for axis, factor in self._by_axis(arrays):
            arrays = factor.multiply(arrays, axis)
        return arrays

    def whiten(self, arrays: Array) -> Array:
        for axis, factor in self._by_axis(arrays):
            arrays = factor.whiten(arrays, axis)
        return arrays

    def colour(self, noise: Array, transpose: bool = False) -> Array:
        for axis, factor in self._by_axis(noise):
            noise = factor.colour(noise, axis, transpose)
        return noise

    def to_levels(self, white: Array) -> Array:
        for axis, factor in self._by_axis(white):
            white = factor.to_levels(white, axis)
        return white

    def inverse(self) -> Self:
        return type(self)([factor.inverse() for factor in self.factors])

    def scaled(self, scale: float) -> Self:
        return type(self)(scale_first(self.factors, scale))

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        factors = [
            factor if embedding is None else OnSubspace(embedding @ factor.root)
            for embedding, factor in zip(embeddings, self.factors, strict=True)
        ]
        return type(self)(factors)

    def averages(self, arrays: Array, modes: Sequence[int]) -> Array:
        """Each mode is averaged alone, with the weights `F⁻¹1 / 1ᵀF⁻¹1` of its factor F."""
        for mode in modes:
            factor = self.factors[mode]
            weights = factor.solve(np.ones(factor.size), 0)
            weights = along(weights / weights.sum(), mode + 1, arrays.ndim)
            arrays = (arrays * weights).sum(axis=mode + 1, keepdims=True)
        return arrays

    def of_averages(self, modes: Sequence[int]) -> "Kronecker":
        """The number `1 / 1ᵀF⁻¹1` takes the place of each of those modes' factors."""
        factors = list(self.factors)
        for mode in modes:
            white_ones = factors[mode].whiten(np.ones((factors[mode].size, 1)), 0)
            factors[mode] = OnSubspace(np.array([[1 / np.linalg.norm(white_ones)]]))
        return Kronecker(factors)


class Unstructured(Operator):
    """One factor, whose levels are the cells of a flattened array."""

    def __init__(self, factor: Factor, dims: Dims, ranks: Dims | None = None) -> None:
        self.factor = factor
        self.dims = dims
        self.ranks = ranks or dims

    def logdet(self) -> float:
        return self.factor.logdet

    def diagonal(self) -> Array:
        return self.factor.variances.reshape(self.dims).copy()

    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        row_cells = np.ravel_multi_index(tuple(rows), self.dims)
        column_cells = np.ravel_multi_index(tuple(columns), self.dims)
        return self.factor.entries(row_cells[..., :, None], column_cells[..., None, :])

    def dense(self) -> Array:
        return self.factor.matrix.copy()

    def multiply(self, arrays: Array) -> Array:
        rows = arrays.reshape(-1, self.order)
        return self.factor.multiply(rows, 1).reshape(arrays.shape)

    def whiten(self, arrays: Array) -> Array:
        rows = arrays.reshape(-1, self.order)
        return self.factor.whiten(rows, 1).reshape(-1, *self.ranks)

    def colour(self, noise: Array, transpose: bool = False) -> Array:
        if transpose:
            rows = noise.reshape(-1, self.order)
            return self.factor.colour(rows, 1, transpose=True).reshape(-1, *self.ranks)
        rows = noise.reshape(-1, math.prod(self.ranks))
        return self.factor.colour(rows, 1).reshape(-1, *self.dims)

    def inverse(self) -> Self:
        return type(self)(self.factor.inverse(), self.dims, self.ranks)

    def scaled(self, scale: float) -> Self:
        return type(self)(self.factor.scaled(scale), self.dims, self.ranks)

    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        matrices = [
            np.eye(size) if embedding is None else embedding
            for size, embedding in zip(self.dims, embeddings, strict=True)
        ]
        root = reduce(np.kron, matrices) @ self.factor.root
        dims = tuple(len(matrix) for matrix in matrices)
        return type(self)(OnSubspace(root), dims, self.ranks)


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
