"""R's files. Lists and S4 slots are searched; functions and environments are passed over."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._checks import optional_module

from .r_vectors import (
    Node,
    attribute,
    entries_of,
    inherits,
    is_vector,
    kind_of,
    texts_of,
    value_labels_of,
    values_of,
)
from .value_labels import VALUE_LABELS, as_factor

SUFFIXES = (".rdata", ".rda", ".rds")


def _shape(node: Node) -> tuple[int, ...]:
    """Empty for a plain vector."""
    dim = attribute(node, "dim")
    return () if dim is None else tuple(int(size) for size in dim.value)


def _labels(node: Node, axis: int) -> list[str]:
    """The labels along an axis, if it has any."""
    dimnames = attribute(node, "dimnames")
    if not _shape(node) and kind_of(node) != "VEC":
        names = attribute(node, "names")
    else:
        names = dimnames.value[axis] if dimnames else None
    return ["NA" if text is None else text for text in texts_of(names)]


def _dimension_names(node: Node) -> list[str]:
    given = texts_of(attribute(attribute(node, "dimnames"), "names"))
    dims: list[str] = []
    for axis in range(len(_shape(node)) or 1):
        name = given[axis] if given and given[axis] else f"dim_{axis}"
        dims.append(f"{name}_{axis}" if name in dims else name)
    return dims


def _array(node: Node) -> xr.DataArray:
    values = np.asarray(values_of(node)).reshape(_shape(node), order="F")
    dims = _dimension_names(node)
    labels = {dim: _labels(node, axis) for axis, dim in enumerate(dims)}
    coords = {dim: texts for dim, texts in labels.items() if texts}
    return xr.DataArray(values, coords, dims)


def _vector(node: Node) -> pd.Series:
    """A vector can only be a covariate, so its value labels apply at once."""
    vector = pd.Series(values_of(node))
    value_labels = value_labels_of(node)
    if value_labels:
        vector = as_factor(vector, value_labels)
    labels = _labels(node, 0)
    if labels:
        vector = vector.set_axis(labels)
    return vector.rename_axis(_dimension_names(node)[0])


def _children(node: Node) -> list[tuple[str, Node]]:
    """The slots of an object, or the entries of a list. Those without a name count from 1."""
    if kind_of(node) == "S4":
        return list(entries_of(node.attributes).items())
    if kind_of(node) != "VEC":
        return list(entries_of(node).items())
    names = texts_of(attribute(node, "names")) or [""] * len(node.value)
    return [(name or str(index + 1), node.value[index]) for index, name in enumerate(names)]


def _columns(name: str, node: Node) -> list[pd.Series]:
    """One column, even from `scale` or `tapply`, or one for each column of a wider matrix."""
    shape = _shape(node)
    values = values_of(node)
    width = math.prod(shape[1:])
    if width == 1:
        return [pd.Series(values, name=name)]
    labels = _labels(node, 1) if len(shape) == 2 else []
    height = shape[0]
    columns = []
    for index, label in enumerate(labels or range(1, width + 1)):
        entries = values[index * height : (index + 1) * height]
        columns.append(pd.Series(entries, name=f"{name}.{label}"))
    return columns


def _table(node: Node) -> pd.DataFrame | None:
    """A data frame's vectors as columns, with rows that count from 1; None if it has none."""
    vectors = [(name, child) for name, child in _children(node) if is_vector(child)]
    columns = []
    for name, child in vectors:
        columns.extend(_columns(name, child))
    if not columns:
        return None
    frame = pd.concat(columns, axis=1)
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    labelled = {name: value_labels_of(child) for name, child in vectors if name in frame.columns}
    if any(labelled.values()):
        frame.attrs[VALUE_LABELS] = {name: labels for name, labels in labelled.items() if labels}
    return frame


def _walk(path: str, node: Node) -> Iterator[tuple[str, Any]]:
    if is_vector(node):
        yield path, _array(node) if len(_shape(node)) > 1 else _vector(node)
    elif inherits(node, "data.frame"):
        table = _table(node)
        if table is not None:
            yield path, table
    else:
        for name, child in _children(node):
            yield from _walk(f"{path}.{name}" if path else name, child)


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    optional_module("rdata", "data")
    from .r_parser import parse

    root = parse(path.read_bytes())
    yield {name or path.stem: item for name, item in _walk("", root)}
