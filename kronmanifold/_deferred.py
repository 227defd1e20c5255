"""A result that is worked out when it is first needed."""

from collections.abc import Callable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """The value of `compute()`. Once that is known, whatever `compute` holds is let go.

    A pickle holds only the value, so it never holds the observations behind it.
    """

    _value: Value

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute: Callable[[], Value] | None = compute

    @classmethod
    def known(cls, value: Value) -> "Deferred[Value]":
        deferred = cls(lambda: value)
        deferred.get()
        return deferred

    def get(self) -> Value:
        compute = self._compute  # Another thread may clear it meanwhile.
        if compute is not None:
            self._value = compute()
            self._compute = None
        return self._value

    def __getstate__(self) -> dict[str, object]:
        self.get()
        return vars(self)
