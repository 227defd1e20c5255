"""R's arrays, vectors and data frames, as their classes mean them.

Lists and S4 slots are searched; functions and environments are passed over. rdata's own conversion
fails on a column made by `scale` and on dimnames that are partly NULL, so its tree is read here.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._checks import optional_module
from kronmanifold._types import Array

from .array_formats import Contents, dimension_names
from .request import folded
from .table_files import as_factor

Node = Any  # one of rdata's `RObject`s, or None

_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")
_CLOCK_FIELDS = ("sec", "min", "hour", "mday", "mon", "year", "isdst")
_LATIN_1 = 4
_SECONDS_IN_A_DAY = 86_400
_INTEGER64_NA = -(2**63)


def _kind_of(node: Node) -> str:
    return "NILVALUE" if node is None else node.info.type.name


def _text(node: Node) -> str | None:
    node = node.referenced_object or node
    if _kind_of(node) == "SYM":
        return _text(node.value)
    if node.value is None:
        return None
    try:
        return node.value.decode("cp1252" if node.info.gp & _LATIN_1 else "utf-8")
    except UnicodeDecodeError:
        return node.value.decode("latin-1")


def _texts_of(node: Node) -> list[Any]:
    """The entries of a character vector, with None for NA. Anything else has none."""
    if _kind_of(node) != "STR":
        return []
    distinct = {id(item): item for item in node.value}
    decoded = {key: _text(item) for key, item in distinct.items()}
    return [decoded[id(item)] for item in node.value]


def _entries_of(pairlist: Node) -> dict[str, Node]:
    """The entries of a workspace, or an object's attributes and slots, by name."""
    entries = {}
    while _kind_of(pairlist) == "LIST":
        name = str(pairlist.tag and _text(pairlist.tag))
        entry, rest = pairlist.value
        entries[name] = entry
        pairlist = rest
    return entries


def _attribute(node: Node, name: str) -> Node:
    return None if node is None else _entries_of(node.attributes).get(name)


def _inherits(node: Node, name: str) -> bool:
    return name in _texts_of(_attribute(node, "class"))


def _is_vector(node: Node) -> bool:
    """Whether a node is atomic, or a POSIXlt, which is stored as a list of its fields."""
    return _kind_of(node) in _ATOMIC or (_kind_of(node) == "VEC" and _inherits(node, "POSIXlt"))


def _plain(node: Node) -> Array:
    """The stored numbers or texts, with NaN or None for NA."""
    if _kind_of(node) == "STR":
        return np.array(_texts_of(node), object)
    values = node.value
    if _inherits(node, "integer64"):
        values = np.ma.masked_equal(values.view(np.int64), _INTEGER64_NA)
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    values = np.ma.getdata(values)
    if values.dtype.kind == "f":
        values[np.isnan(values)] = np.nan  # R's NA is a NaN on which arithmetic warns.
    return values


def _factor(node: Node) -> pd.Categorical:
    """A factor. R counts its levels from 1, and lets NA be one of them."""
    names = _texts_of(_attribute(node, "levels"))
    levels = pd.Index(names).dropna().unique()
    code_of = np.concatenate([[-1], levels.get_indexer(names)])
    codes = code_of[np.ma.filled(node.value, 0)]
    return pd.Categorical.from_codes(codes, levels, ordered=_inherits(node, "ordered"))


def _times(seconds: Array) -> pd.DatetimeIndex:
    """The times that are so many seconds after 1970 began."""
    with np.errstate(invalid="ignore"):
        return pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))


def _zone(node: Node) -> str | None:
    """The time zone, unless it is UTC or whichever the computer had."""
    names = _texts_of(_attribute(node, "tzone"))
    return names[0] if names and names[0] not in ("", "UTC", "GMT") else None


def _posixlt(node: Node) -> pd.DatetimeIndex:
    """The times whose fields a clock would show, with years from 1900 and months from 0."""
    children = dict(_children(node))
    sec, minute, hour, day, month, year, is_summer = np.broadcast_arrays(
        *(_plain(children[name]).astype(float) for name in _CLOCK_FIELDS)
    )
    months = 12 * (year - 70) + month
    first_of_month = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]")
    days = np.where(np.isnan(months), np.nan, first_of_month.astype(float)) + day - 1
    times = _times(_SECONDS_IN_A_DAY * days + 3600 * hour + 60 * minute + sec)
    return times.tz_localize(_zone(node), ambiguous=is_summer > 0, nonexistent="shift_forward")


def _without_missing_codes(node: Node) -> Array:
    """The values, with NaN for the codes that SPSS declares missing, as haven lists them."""
    values = _plain(node)
    is_missing = np.zeros(len(values), bool)
    codes = _attribute(node, "na_values")
    if _is_vector(codes):
        is_missing |= pd.Index(values).isin(_plain(codes))
    limits = _attribute(node, "na_range")
    if _is_vector(limits):
        lowest, highest = _plain(limits)
        is_missing |= pd.Series(values).between(lowest, highest).to_numpy()
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _values_of(node: Node) -> Array | pd.Categorical | pd.DatetimeIndex:
    """A vector's entries, flat whatever its `dim`."""
    if _inherits(node, "factor"):
        return _factor(node)
    if _inherits(node, "POSIXlt"):
        return _posixlt(node)
    if _inherits(node, "POSIXct"):
        return _times(_plain(node)).tz_localize("UTC").tz_convert(_zone(node))
    if _inherits(node, "Date"):
        return _times(_plain(node) * float(_SECONDS_IN_A_DAY))
    return _without_missing_codes(node)


def _value_labels_of(node: Node) -> dict[Any, str]:
    """The label of each code that has one, in a vector that haven imported."""
    codes = _attribute(node, "labels")
    if not _is_vector(codes):
        return {}
    return dict(zip(_plain(codes).tolist(), _texts_of(_attribute(codes, "names")), strict=False))


def _shape(node: Node) -> tuple[int, ...]:
    """The `dim` attribute, which is empty for a plain vector."""
    dim = _attribute(node, "dim")
    return () if dim is None else tuple(int(size) for size in dim.value)


def _labels(node: Node, axis: int) -> list[str]:
    """The labels along an axis, if it has any."""
    dimnames = _attribute(node, "dimnames")
    if not _shape(node) and _kind_of(node) != "VEC":
        names = _attribute(node, "names")
    else:
        names = dimnames.value[axis] if dimnames else None
    return ["NA" if text is None else text for text in _texts_of(names)]


def _dimension_names(node: Node) -> list[str]:
    given = _texts_of(_attribute(_attribute(node, "dimnames"), "names"))
    return dimension_names(given or [None] * max(len(_shape(node)), 1))


def _array(node: Node) -> xr.DataArray:
    values = np.asarray(_values_of(node)).reshape(_shape(node), order="F")
    dims = _dimension_names(node)
    labels = {dim: _labels(node, axis) for axis, dim in enumerate(dims)}
    coords = {dim: texts for dim, texts in labels.items() if texts}
    return xr.DataArray(values, coords, dims)


def _vector(node: Node) -> pd.Series:
    """A vector under its names. It can only be a covariate, so its value labels apply."""
    vector = as_factor(pd.Series(_values_of(node)), _value_labels_of(node))
    labels = _labels(node, 0)
    if labels:
        vector = vector.set_axis(labels)
    return vector.rename_axis(_dimension_names(node)[0])


def _children(node: Node) -> list[tuple[str, Node]]:
    """The slots of an object, or the entries of a list. Those without a name count from 1."""
    if _kind_of(node) == "S4":
        return list(_entries_of(node.attributes).items())
    if _kind_of(node) != "VEC":
        return list(_entries_of(node).items())
    names = _texts_of(_attribute(node, "names")) or [""] * len(node.value)
    return [(name or str(index + 1), node.value[index]) for index, name in enumerate(names)]


def _columns(name: str, node: Node) -> list[pd.Series]:
    """One column, even from `scale` or `tapply`, or one for each column of a wider matrix."""
    shape = _shape(node)
    values = _values_of(node)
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


def _table(node: Node, covariates: Collection[str]) -> pd.DataFrame:
    """A data frame's vectors as columns, with rows that count from 1.

    Value labels apply to the covariates, whose names are folded. Other columns keep their codes.
    """
    columns: list[pd.Series] = []
    for name, child in _children(node):
        if _is_vector(child):
            labels = _value_labels_of(child) if folded(name) in covariates else {}
            columns.extend(as_factor(column, labels) for column in _columns(name, child))
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    return frame


def _walk(path: str, node: Node, covariates: Collection[str]) -> Iterator[tuple[str, Any]]:
    if _is_vector(node):
        yield path, _array(node) if len(_shape(node)) > 1 else _vector(node)
    elif _inherits(node, "data.frame"):
        yield path, _table(node, covariates)
    else:
        for name, child in _children(node):
            yield from _walk(f"{path}.{name}" if path else name, child, covariates)


def r_contents(path: Path, covariates: Sequence[Any]) -> Contents:
    """Each array, vector and data frame of an R file."""
    optional_module("rdata", "data")
    from .r_parser import parse

    found = _walk("", parse(path.read_bytes()), {folded(name) for name in covariates})
    return {name or path.stem: item for name, item in found}
