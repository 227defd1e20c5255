"""MATLAB files, with their structs and cells."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import optional_module

SUFFIXES = (".mat",)


def _walk(name: str, item: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(item, np.ndarray) or type(item).__name__ == "MatlabOpaque":
        return
    if not item.dtype.hasobject:
        yield name, item
        return
    for number, element in enumerate(item.ravel(order="F"), 1):
        place = name if item.size == 1 else f"{name}.{number}"
        for field in item.dtype.names or ():
            yield from _walk(f"{place}.{field}", element[field])
        yield from _walk(place, element)


def _walk_hdf5(name: str, item: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Version 7.3 is HDF5, with the axes reversed, text as integers and cells as references."""
    if depth > 32 or item.attrs.get("MATLAB_class") in (b"char", "char"):
        return
    if not hasattr(item, "shape"):
        for key in item:
            if not key.startswith("#") and "MATLAB_sparse" not in item.attrs:
                yield from _walk_hdf5(f"{name}.{key}".lstrip("."), item[key], depth + 1)
    elif item.dtype.hasobject:
        for number, reference in enumerate(item[()].ravel(), 1):
            place = name if item.size == 1 else f"{name}.{number}"
            yield from _walk_hdf5(place, item.file[reference], depth + 1)
    else:
        yield name, item[()].T


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    import scipy.io

    try:
        found = dict(pair for top in scipy.io.loadmat(path).items() for pair in _walk(*top))
    except NotImplementedError:
        with optional_module("h5py", "data").File(path) as file:
            found = dict(_walk_hdf5("", file))
    yield {name: item for name, item in found.items() if not name.startswith("__")}
