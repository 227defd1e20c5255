"""Tangent vectors."""

from collections.abc import Iterable
from typing import Self

from kronmanifold._types import Array


class TangentVector(list[Array]):
    """A list of arrays whose operators are arithmetic, where a list's would concatenate."""

    __array_ufunc__ = None

    def __add__(self, other: Iterable[Array]) -> Self:  # type: ignore[override]
        return type(self)(a + b for a, b in zip(self, other, strict=True))

    def __radd__(self, other: Iterable[Array] | int) -> Self:
        """`sum` starts from 0."""
        if isinstance(other, int):
            return self.copy() if other == 0 else NotImplemented
        return self + other

    def copy(self) -> Self:
        return type(self)(part.copy() for part in self)

    def __sub__(self, other: Iterable[Array]) -> Self:
        return type(self)(a - b for a, b in zip(self, other, strict=True))

    def __rsub__(self, other: Iterable[Array]) -> Self:
        return -self + other

    def __mul__(self, scale: float) -> Self:  # type: ignore[override]
        return type(self)(scale * part for part in self)

    def __truediv__(self, scale: float) -> Self:
        return type(self)(part / scale for part in self)

    def __neg__(self) -> Self:
        return type(self)(-part for part in self)

    __iadd__ = __add__
    __rmul__ = __imul__ = __mul__  # type: ignore[assignment]
