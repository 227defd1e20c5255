"""What every structured covariance matrix can do."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._checks import check_dense_size, numeric_array, positive_number
from .._types import Array, Dims


class Covariance(ABC):
    """A p×p covariance of arrays of shape `dims`, which is never formed unless asked for.

    The private methods take and give stacks of arrays, of shape `(n, *dims)`; white noise has
    shape `(n, *ranks)`.
    """

    __array_ufunc__ = None
    dtype = np.dtype(float)
    dims: Dims
    _ranks: Dims

    @property
    def shape(self) -> tuple[int, int]:
        """The shape `(p, p)` of the dense matrix."""
        return (math.prod(self.dims),) * 2

    @abstractmethod
    def logdet(self) -> float:
        """The log-determinant; of a singular matrix, that on the subspace it spans."""

    @abstractmethod
    def diagonal(self) -> Array:
        """The p variances."""

    @abstractmethod
    def inverse(self) -> Self:
        """The inverse, with the same structure; of a singular matrix, the pseudo-inverse."""

    @abstractmethod
    def _scaled(self, scale: float) -> Self: ...

    @abstractmethod
    def _embedded(self, embeddings: Sequence[Array]) -> Self:
        """The covariance after one matrix of full column rank is applied along each mode."""

    @abstractmethod
    def _dense(self) -> Array: ...

    @abstractmethod
    def _multiply(self, arrays: Array) -> Array: ...

    @abstractmethod
    def _whiten(self, arrays: Array) -> Array: ...

    @abstractmethod
    def _colour(self, noise: Array) -> Array: ...

    @abstractmethod
    def _entries(self, rows: Sequence[Array], columns: Sequence[Array]) -> Array:
        """Blocks of the matrix, from each mode's levels of their rows and columns."""

    def trace(self) -> float:
        """The sum of the variances."""
        return float(self.diagonal().sum())

    def to_dense(self) -> Array:
        """The p×p array. Refused past 2 GB."""
        check_dense_size(self.shape[0], "use `@`, `solve`, `diagonal()` or the factors")
        return self._dense()

    def solve(self, right: Any) -> Array:
        """The inverse times a vector of length p, or times a matrix with p rows."""
        return self._on_columns(self.inverse()._multiply, right)

    def matvec(self, right: Any) -> Array:
        """`self @ right`, under the name that SciPy's `aslinearoperator` looks for."""
        return self._on_columns(self._multiply, right)

    __matmul__ = rmatvec = matvec

    def __rmatmul__(self, left: Any) -> Array:
        return self.matvec(np.transpose(left)).T

    def __add__(self, other: Any) -> Array:
        """Sums have no structure, so they are dense."""
        return self.to_dense() + np.asarray(other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Array:
        return self.to_dense() - np.asarray(other)

    def __rsub__(self, other: Any) -> Array:
        return -(self - other)

    def __mul__(self, scale: float) -> Self:
        return self._scaled(positive_number(scale, "A multiplier of a covariance"))

    __rmul__ = __mul__

    def __truediv__(self, scale: float) -> Self:
        return self._scaled(1 / positive_number(scale, "A divisor of a covariance"))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_dense(), dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dims={self.dims})"

    def _on_columns(self, function: Callable[[Array], Array], right: Any) -> Array:
        right = numeric_array(right, "The operand")
        if right.ndim not in (1, 2) or len(right) != self.shape[0]:
            raise ValueError(
                f"The operand must be a vector or matrix with {self.shape[0]} rows, not of shape "
                f"{right.shape}. Flatten an array of shape {self.dims} with `ravel()`."
            )
        return function(right.T.reshape(-1, *self.dims)).reshape(right.T.shape).T
