"""MATLAB files, with their structs and cells. A char matrix or a cell of strings is a vector."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kronmanifold._checks import optional_module

SUFFIXES = (".mat",)
_DEEPEST = 32  # References may form a loop.

Found = Iterator[tuple[str, Any]]


def _is_string(item: object) -> bool:
    """Whether a cell's element is one row of text, or is empty."""
    if not isinstance(item, np.ndarray):
        return False
    return item.size == 0 or (item.dtype.kind == "U" and item.size == 1)


def _strings(elements: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """A cell of strings as one array, with None for an empty one."""
    texts = []
    for element in elements:
        text = element.item() if element.size else ""
        texts.append(text or None)
    return np.array(texts, object).reshape(shape, order="F")


def _place(name: str, index: int, count: int) -> str:
    """The path of an element of a cell or a struct array. MATLAB counts from 1."""
    return name if count == 1 else f"{name}.{index + 1}"


def _walk(name: str, item: Any) -> Found:
    """Each array in an item, by its path, however deep in cells and structs it lies."""
    if not isinstance(item, np.ndarray) or type(item).__name__ == "MatlabOpaque":
        return
    if item.dtype.kind == "U":
        yield name, np.strings.rstrip(item)  # The rows of a char matrix are padded.
        return
    if not item.dtype.hasobject:
        yield name, item
        return
    elements = list(item.ravel(order="F"))
    if all(map(_is_string, elements)):
        yield name, _strings(elements, item.shape)
        return
    for index, element in enumerate(elements):
        place = _place(name, index, len(elements))
        for field in item.dtype.names or ():
            yield from _walk(f"{place}.{field}", element[field])
        yield from _walk(place, element)


def _hdf5_values(dataset: Any) -> np.ndarray:
    """Version 7.3 reverses the axes, writes text as UTF-16, and an empty array as its shape."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    values = np.transpose(dataset[()])
    if dataset.attrs.get("MATLAB_class") not in (b"char", "char"):
        return values
    rows = values.astype("<u2").reshape(len(values), -1)
    return np.array([row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows])


def _from_hdf5(item: Any, depth: int = 0) -> Any:
    """An item of a version 7.3 file in the form that SciPy gives those of older ones."""
    is_opaque = "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs
    if depth > _DEEPEST or is_opaque:
        return None
    if not hasattr(item, "shape"):
        fields = [key for key in item if not key.startswith("#")]
        struct = np.empty(1, [(field, object) for field in fields])
        for field in fields:
            struct[field][0] = _from_hdf5(item[field], depth + 1)
        return struct
    values = _hdf5_values(item)
    if not values.dtype.hasobject:
        return values
    cell = np.empty(values.shape, object)
    for index, reference in np.ndenumerate(values):
        cell[index] = _from_hdf5(item.file[reference], depth + 1)
    return cell


def _variables(path: Path) -> dict[str, Any]:
    import scipy.io

    try:
        return scipy.io.loadmat(path)
    except NotImplementedError:  # Version 7.3 is HDF5.
        with optional_module("h5py", "data").File(path) as file:
            return {name: _from_hdf5(file[name]) for name in file if not name.startswith("#")}


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    found: dict[str, Any] = {}
    for name, variable in _variables(path).items():
        if not name.startswith("__"):
            found.update(_walk(name, variable))
    yield found
