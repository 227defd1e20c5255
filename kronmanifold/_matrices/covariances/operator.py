"""A covariance of arrays, known by what it does to them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from kronmanifold._types import Array, Dims


class Operator(ABC):
    """A p×p matrix. Methods take stacks of shape `(n, *dims)`; white noise has `(n, *ranks)`."""

    dims: Dims
    ranks: Dims

    @property
    def order(self) -> int:
        return math.prod(self.dims)

    @abstractmethod
    def logdet(self) -> float: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """The variances, in the shape of one array."""

    @abstractmethod
    def entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        """Blocks of the matrix, from each mode's levels of their rows and columns."""

    @abstractmethod
    def dense(self) -> Array: ...

    @abstractmethod
    def multiply(self, arrays: Array) -> Array: ...

    @abstractmethod
    def whiten(self, arrays: Array) -> Array: ...

    @abstractmethod
    def colour(self, noise: Array) -> Array: ...

    @abstractmethod
    def inverse(self) -> Self: ...

    @abstractmethod
    def scaled(self, scale: float) -> Self: ...

    @abstractmethod
    def embedded(self, embeddings: Sequence[Array | None]) -> Self:
        """The covariance after a matrix of full column rank, if any, is applied along each mode."""
