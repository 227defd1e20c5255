"""Finding the kinds of an interface, so that a suite can tell when its table lacks one."""

import inspect


def concrete_kinds(interface):
    """The package's classes that implement an interface, but for those private to a module."""
    kinds = set()
    for kind in interface.__subclasses__():
        is_shared = kind.__module__.startswith("kronmanifold.") and not kind.__name__.startswith(
            "_"
        )
        if is_shared and not inspect.isabstract(kind):
            kinds.add(kind)
        kinds |= concrete_kinds(kind)
    return kinds
