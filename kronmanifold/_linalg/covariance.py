"""Structured covariances as users see them: matrices that multiply vectors."""

from collections.abc import Iterable, Iterator
from typing import Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from kronmanifold._checks import check_dense_size, numeric_array, positive_number, symmetric_matrix
from kronmanifold._types import Array, Dims

from .factors import semidefinite, unit_determinants
from .operators import Kronecker, Operator


class Covariance:
    """A p×p covariance of arrays of shape `dims`, which is never formed unless asked for.

    It supports `@`, `*` and `/` by a positive number, and SciPy's `aslinearoperator`. `np.asarray`,
    `+` and `-` give dense arrays.
    """

    __array_ufunc__ = None
    dtype = np.dtype(float)
    operator: Operator

    @property
    def dims(self) -> Dims:
        """The shape of one array."""
        return self.operator.dims

    @property
    def shape(self) -> tuple[int, int]:
        """The shape `(p, p)` of the dense matrix."""
        order = self.operator.order
        return order, order

    def logdet(self) -> float:
        """The log-determinant.

        Returns:
            The sum of the logs of the non-zero eigenvalues.
        """
        return self.operator.logdet()

    def diagonal(self) -> Array:
        """The variances.

        Returns:
            An array of shape `(p,)`.
        """
        return self.operator.diagonal().flatten()

    def trace(self) -> float:
        """The total variance.

        Returns:
            The sum of `diagonal()`.
        """
        return float(self.operator.diagonal().sum())

    def _holding(self, operator: Operator) -> Self:
        """Another matrix of this kind. A fit's inverse or multiple is no fit, so it is plain."""
        return cast(Self, public(operator))

    def inverse(self) -> Self:
        """The precision.

        Returns:
            The inverse, with the same structure; of a singular matrix, the pseudo-inverse.
        """
        return self._holding(self.operator.inverse())

    def to_dense(self) -> Array:
        """The matrix itself.

        Returns:
            An array of shape `(p, p)`.

        Raises:
            ValueError: If that would take more than 2 GB.
        """
        check_dense_size(self.shape[0], "use `@`, `solve`, `diagonal()` or the factors")
        return self.operator.dense()

    def solve(self, right: ArrayLike) -> Array:
        """Multiply by the inverse.

        Args:
            right: A vector of length p, or a matrix with p rows.

        Returns:
            The solution, in the shape of `right`.
        """
        return self.inverse().matvec(right)

    def matvec(self, right: ArrayLike) -> Array:
        """`self @ right`, under the name that SciPy's `aslinearoperator` looks for.

        Args:
            right: A vector of length p, or a matrix with p rows.

        Returns:
            The product, in the shape of `right`.
        """
        right = numeric_array(right, "The operand")
        if right.ndim not in (1, 2) or len(right) != self.shape[0]:
            raise ValueError(
                f"The operand must be a vector or matrix with {self.shape[0]} rows, not of shape "
                f"{right.shape}. Flatten an array of shape {self.dims} with `ravel()`."
            )
        arrays = right.T.reshape(-1, *self.dims)  # One for each column.
        products = self.operator.multiply(arrays)
        return products.reshape(right.T.shape).T

    __matmul__ = rmatvec = matvec

    def __rmatmul__(self, left: ArrayLike) -> Array:
        return self.matvec(np.transpose(left)).T

    def __add__(self, other: ArrayLike) -> Array:
        return self.to_dense() + np.asarray(other)

    __radd__ = __add__

    def __sub__(self, other: ArrayLike) -> Array:
        return self.to_dense() - np.asarray(other)

    def __rsub__(self, other: ArrayLike) -> Array:
        return -(self - other)

    def __mul__(self, scale: float) -> Self:
        scale = positive_number(scale, "A multiplier of a covariance")
        return self._holding(self.operator.scaled(scale))

    __rmul__ = __mul__

    def __truediv__(self, scale: float) -> Self:
        return self * (1 / positive_number(scale, "A divisor of a covariance"))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.to_dense(), dtype=dtype)

    def __repr__(self) -> str:
        return f"{type(self.operator).__name__}(dims={self.dims})"


class KroneckerMatrix(Covariance):
    """The matrix `factors[0] ⊗ … ⊗ factors[-1]`, held as its factors.

    It is the covariance of `array.ravel()` for an array of shape `dims`. It supports `@`, `*`
    and `/` by a positive number, and SciPy's `aslinearoperator`. It serves as an optimizer's start:
    iterating gives its point on `KroneckerSPD`, with all of the scale in the first factor.

    Args:
        factors: Symmetric matrices, positive definite or semi-definite. They are copied.

    Example:
        >>> matrix = km.KroneckerMatrix([2 * np.eye(2), np.eye(3)])
        >>> matrix.shape, matrix.trace()
        ((6, 6), 12.0)
        >>> matrix.solve(np.ones(6))
        array([0.5, 0.5, 0.5, 0.5, 0.5, 0.5])

    References:
        Van Loan (2000). The ubiquitous Kronecker product. J. Comput. Appl. Math. 123, 85-100.
    """

    operator: Kronecker

    def __init__(self, factors: Iterable[ArrayLike]) -> None:
        held = []
        for mode, given in enumerate(factors):
            matrix = symmetric_matrix(given, f"Factor {mode}")
            factor = semidefinite(matrix, f"Factor {mode}")
            factor.matrix = matrix  # The caller gets these very numbers back, not `L Lᵀ`.
            held.append(factor)
        if not held:
            raise ValueError("factors is empty; give one matrix for each mode.")
        self.operator = Kronecker(held)

    @property
    def factors(self) -> list[Array]:
        """Dense copies of the factors. One that would take more than 2 GB is refused."""
        return [factor.matrix.copy() for factor in self.operator.factors]

    def __iter__(self) -> Iterator[Array]:
        return (factor.matrix.copy() for factor in unit_determinants(self.operator.factors))

    def __repr__(self) -> str:
        return f"KroneckerMatrix(dims={self.dims})"


Public = TypeVar("Public", bound=Covariance)


def wrap(operator: Operator, kind: type[Public]) -> Public:
    """A public covariance around an operator, without the constructor's checks and copies."""
    covariance = kind.__new__(kind)
    covariance.operator = operator
    return covariance


def public(operator: Operator) -> Covariance:
    """The operator as users see it: a `KroneckerMatrix` where it is one."""
    return wrap(operator, KroneckerMatrix if isinstance(operator, Kronecker) else Covariance)
