"""Pickles that name a class by its public path, which outlasts any move of its module."""

import pkgutil
from typing import SupportsIndex


def blank(path: str) -> object:
    """An empty instance of a public class. Pickles call this as `kronmanifold._blank`."""
    return object.__new__(pkgutil.resolve_name(path))


blank.__module__ = "kronmanifold"
blank.__qualname__ = "_blank"


def reduced(instance: object, module: str, protocol: SupportsIndex) -> str | tuple[object, ...]:
    """The value of `__reduce_ex__` for an instance of a class that `module` may export."""
    kind = type(instance)
    if getattr(pkgutil.resolve_name(module), kind.__name__, None) is not kind:
        return object.__reduce_ex__(instance, protocol)  # It is a caller's own subclass.
    return blank, (f"{module}:{kind.__name__}",), instance.__getstate__()
