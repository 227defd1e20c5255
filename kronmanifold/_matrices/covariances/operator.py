"""A covariance of arrays, known by what it does to them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._types import Array, Dims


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
        from .unstructured import Unstructured  # It is a subclass of this one.

        dims = tuple(1 if mode in modes else size for mode, size in enumerate(self.dims))
        count = math.prod(dims)
        indicators = np.eye(count).reshape(count, *dims)
        repeated = np.broadcast_to(indicators, (count, *self.dims)).copy()
        white = self.whiten(repeated).reshape(count, -1)
        return Unstructured(Cholesky.of(white @ white.T).inverse(), dims)
