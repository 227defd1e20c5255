"""The values of a parsed R vector, as its class means them."""

from typing import Any

import numpy as np
import pandas as pd

from kronmanifold._types import Array

Node = Any  # one of rdata's `RObject`s, or None

_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")
_LATIN_1 = 4
_SECONDS_IN_A_DAY = 86_400
_INTEGER64_NA = -(2**63)


def kind_of(node: Node) -> str:
    return "NILVALUE" if node is None else node.info.type.name


def _text(node: Node) -> str | None:
    node = node.referenced_object or node
    if kind_of(node) == "SYM":
        return _text(node.value)
    if node.value is None:
        return None
    try:
        return node.value.decode("cp1252" if node.info.gp & _LATIN_1 else "utf-8")
    except UnicodeDecodeError:
        return node.value.decode("latin-1")


def texts_of(node: Node) -> list[Any]:
    """The entries of a character vector, with None for NA. Anything else has none."""
    if kind_of(node) != "STR":
        return []
    distinct = {id(item): item for item in node.value}
    decoded = {key: _text(item) for key, item in distinct.items()}
    return [decoded[id(item)] for item in node.value]


def entries_of(pairlist: Node) -> dict[str, Node]:
    """The entries of a workspace, or an object's attributes and slots, by name."""
    entries = {}
    while kind_of(pairlist) == "LIST":
        name = str(pairlist.tag and _text(pairlist.tag))
        entry, rest = pairlist.value
        entries[name] = entry
        pairlist = rest
    return entries


def attribute(node: Node, name: str) -> Node:
    return None if node is None else entries_of(node.attributes).get(name)


def inherits(node: Node, name: str) -> bool:
    return name in texts_of(attribute(node, "class"))


def is_vector(node: Node) -> bool:
    """A POSIXlt is stored as a list of its fields, but stands for a vector of times."""
    return kind_of(node) in _ATOMIC or (kind_of(node) == "VEC" and inherits(node, "POSIXlt"))


def _plain(node: Node) -> Array:
    """The stored numbers or texts, with NaN or None for NA."""
    if kind_of(node) == "STR":
        return np.array(texts_of(node), object)
    values = node.value
    if inherits(node, "integer64"):
        values = np.ma.masked_equal(values.view(np.int64), _INTEGER64_NA)
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    values = np.ma.getdata(values)
    if values.dtype.kind == "f":
        values[np.isnan(values)] = np.nan  # R's NA is a NaN on which arithmetic warns.
    return values


def _factor(node: Node) -> pd.Categorical:
    """R counts levels from 1, and lets NA be one of them."""
    names = texts_of(attribute(node, "levels"))
    levels = pd.Index(names).dropna().unique()
    code_of = np.concatenate([[-1], levels.get_indexer(names)])
    codes = code_of[np.ma.filled(node.value, 0)]
    return pd.Categorical.from_codes(codes, levels, ordered=inherits(node, "ordered"))


def _times(seconds: Array) -> pd.DatetimeIndex:
    """From seconds since 1970."""
    with np.errstate(invalid="ignore"):
        return pd.DatetimeIndex(np.round(seconds * 1e6).astype("datetime64[us]"))


def _zone(node: Node) -> str | None:
    """The time zone, unless it is UTC or whichever the computer had."""
    names = texts_of(attribute(node, "tzone"))
    return names[0] if names and names[0] not in ("", "UTC", "GMT") else None


def _posixct(node: Node) -> pd.DatetimeIndex:
    times = _times(_plain(node))
    zone = _zone(node)
    return times.tz_localize("UTC").tz_convert(zone) if zone else times


def _posixlt(node: Node) -> pd.DatetimeIndex:
    """Its fields are a clock's reading, with years from 1900 and months from 0."""
    fields = dict(zip(texts_of(attribute(node, "names")), node.value, strict=True))

    def field(name: str) -> Array:
        return _plain(fields[name]).astype(float)

    months = 12 * (field("year") - 70) + field("mon")
    first_of_month = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]")
    days = np.where(np.isnan(months), np.nan, first_of_month.astype(float)) + field("mday") - 1
    seconds = 3600 * field("hour") + 60 * field("min") + field("sec")
    times = _times(_SECONDS_IN_A_DAY * days + seconds)
    zone = _zone(node)
    if not zone:
        return times
    is_summer_time = np.broadcast_to(field("isdst") > 0, times.shape)
    return times.tz_localize(zone, ambiguous=is_summer_time, nonexistent="shift_forward")


def _without_missing_codes(node: Node) -> Array:
    """haven keeps the codes that SPSS declares missing, and lists them in two attributes."""
    values = _plain(node)
    is_missing = np.zeros(len(values), bool)
    codes = attribute(node, "na_values")
    if is_vector(codes):
        is_missing |= pd.Index(values).isin(_plain(codes))
    limits = attribute(node, "na_range")
    if is_vector(limits):
        lowest, highest = _plain(limits)
        is_missing |= pd.Series(values).between(lowest, highest).to_numpy()
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def values_of(node: Node) -> Array | pd.Categorical | pd.DatetimeIndex:
    """A vector's entries, flat whatever its `dim`."""
    if inherits(node, "factor"):
        return _factor(node)
    if inherits(node, "POSIXlt"):
        return _posixlt(node)
    if inherits(node, "POSIXct"):
        return _posixct(node)
    if inherits(node, "Date"):
        return _times(_plain(node) * float(_SECONDS_IN_A_DAY))
    return _without_missing_codes(node)


def value_labels_of(node: Node) -> dict[Any, str]:
    """The label of each code that has one, in a vector that haven imported."""
    codes = attribute(node, "labels")
    if not is_vector(codes):
        return {}
    return dict(zip(_plain(codes).tolist(), texts_of(attribute(codes, "names")), strict=False))
