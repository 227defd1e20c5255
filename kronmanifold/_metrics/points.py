"""Points and tangent vectors as lists of arrays, and the checks that keep them on a manifold."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from kronmanifold._checks import numeric_array
from kronmanifold._linalg.covariance import KroneckerMatrix
from kronmanifold._types import Array, Dims, Point

from .part import Part

_REMEDY = "`KroneckerSPD.normalize(factors)` makes a point of positive-definite factors."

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
        """A tangent vector that holds copies of the arrays."""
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


def as_arrays(entries: Iterable[object]) -> list[Array]:
    """The entries of a point or a vector, as arrays of numbers."""
    return [
        entry if type(entry) is np.ndarray else numeric_array(entry, "An entry")
        for entry in entries
    ]


def shaped(point: object, shapes: Sequence[Dims]) -> list[Array]:
    """The point as a list of arrays, which must have these shapes."""
    if isinstance(point, KroneckerMatrix) and point.operator.ranks != point.dims:
        raise ValueError(
            "The KroneckerMatrix is singular, and a point must be positive definite. Fit it again "
            "without the levels that the others determine."
        )
    if not np.iterable(point):
        raise ValueError(
            "A point must be a list of arrays or a KroneckerMatrix, such as the `covariance` of a "
            f"separable fit without noise, not {type(point).__name__}."
        )
    arrays = as_arrays(point)
    given = [array.shape for array in arrays]
    if given != shapes and all(shape == (len(given),) for shape in given):
        raise ValueError(
            f"A point must be a list of arrays of shapes {shapes}, not one matrix of order "
            f"{len(given)}. Where several points are wanted, put a single one in a list. For the "
            "factors of a dense covariance, use `km.nearest_kronecker`."
        )
    if given != shapes:
        raise ValueError(
            f"A point must be a list of arrays of shapes {shapes}, not {given}. {_REMEDY}"
        )
    return arrays


def checked(point: object, parts: Sequence[Part]) -> list[Array]:
    """The point as a list of arrays, each of which must be on its part."""
    arrays = shaped(point, [part.shape for part in parts])
    for index, (part, array) in enumerate(zip(parts, arrays, strict=True)):
        try:
            part.check(array)
        except ValueError as reason:
            message = f"Entry {index} of the point is off the manifold: {reason} {_REMEDY}"
            raise ValueError(message) from None
    return arrays


def safe_step(parts: Sequence[Part], point: Point, vector: Point) -> list[Array] | None:
    """Each part's retraction, or None if float64 cannot hold that as a point of the manifold."""
    entries = zip(parts, checked(point, parts), map(np.asarray, vector), strict=True)
    try:
        with np.errstate(all="ignore"):
            moved = [part.retraction(entry, step) for part, entry, step in entries]
            is_safe = all(part.is_safe(entry) for part, entry in zip(parts, moved, strict=True))
            return moved if is_safe else None
    except (np.linalg.LinAlgError, OverflowError):
        return None
