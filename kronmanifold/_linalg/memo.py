"""Caches: of results by the value of arrays, and of properties."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Generic, TypeVar

from kronmanifold._types import Array

Value = TypeVar("Value")


def _key(arrays: Sequence[Array]) -> object:
    return [(array.shape, array.dtype, array.tobytes()) for array in arrays]


class Memo(Generic[Value]):
    """The last few results, keyed by content, so that a change in place is a new key."""

    def __init__(self, size: int = 4) -> None:
        self._size = size
        self._entries: list[tuple[object, Value]] = []

    def known(self, *arrays: Array) -> Value | None:
        """The result that is kept for these arrays, if there is one."""
        key = _key(arrays)
        return next((value for known, value in self._entries if known == key), None)

    def get(self, compute: Callable[[], Value], *arrays: Array) -> Value:
        """The result that is kept for these arrays, or else that of `compute`, which is kept."""
        key = _key(arrays)
        # The list is replaced and never changed, so threads may share it. The newest is first.
        entries = self._entries
        for index, (known, value) in enumerate(entries):
            if known == key:
                if index:
                    self._entries = [entries[index], *entries[:index], *entries[index + 1 :]]
                return value
        value = compute()
        self._entries = [(key, value), *entries[: self._size - 1]]
        return value


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property:
        """A cached property without the lock that all instances share in Python 3.11."""

        def __init__(self, function: Callable[[object], object]) -> None:
            self._function = function
            self._name = function.__name__
            self.__doc__ = function.__doc__

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = self._function(instance)
            instance.__dict__[self._name] = value
            return value
