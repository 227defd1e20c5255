"""Tangent vectors."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from kronmanifold._types import Array

Operand = float | Sequence[Array]


class TangentVector(list[Array]):
    """A list of arrays whose operators are arithmetic, where a list's would concatenate.

    `+`, `-`, `*`, `/` and `**` work entry by entry, with a number or with another list of arrays
    of the same shapes. Only sums of vectors and their multiples are sure to be tangent: pass any
    other result through the manifold's `projection`.

    Example:
        >>> vector = km.TangentVector([np.array([[3.0]]), np.array([[-2.0]])])
        >>> vector * vector + 1
        [array([[10.]]), array([[5.]])]
    """

    __array_ufunc__ = None

    def _with_each(self, operation: Callable[[Array, Any], Array], other: object) -> Self:
        """Pair the arrays with those of another vector, or else each with the same number."""
        if not isinstance(other, list | tuple):
            return type(self)(operation(part, other) for part in self)
        if len(other) != len(self):
            raise ValueError(
                f"A tangent vector of {len(self)} arrays goes with a number or with {len(self)} "
                f"arrays, not with {len(other)}."
            )
        return type(self)(map(operation, self, other))

    def copy(self) -> Self:
        return type(self)(part.copy() for part in self)

    def __add__(self, other: float | Iterable[Array]) -> Self:  # type: ignore[override]
        return self._with_each(operator.add, _listed(other))

    def __sub__(self, other: float | Iterable[Array]) -> Self:
        return self._with_each(operator.sub, _listed(other))

    def __rsub__(self, other: float | Iterable[Array]) -> Self:
        return -self + other

    def __mul__(self, other: Operand) -> Self:  # type: ignore[override]
        return self._with_each(operator.mul, other)

    def __truediv__(self, other: Operand) -> Self:
        return self._with_each(operator.truediv, other)

    def __rtruediv__(self, other: Operand) -> Self:
        return self._with_each(lambda part, numerator: numerator / part, other)

    def __pow__(self, other: Operand) -> Self:
        return self._with_each(operator.pow, other)

    def __neg__(self) -> Self:
        return type(self)(-part for part in self)

    __radd__ = __iadd__ = __add__
    __rmul__ = __imul__ = __mul__  # type: ignore[assignment]


def _listed(term: Any) -> object:
    """A term of a sum may be any iterable of arrays, such as a stack of them."""
    return list(term) if np.iterable(term) else term
