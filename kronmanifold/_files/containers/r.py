"""R's files. Lists and S4 slots are searched; functions and environments are passed over."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._checks import optional_module

SUFFIXES = (".rdata", ".rda", ".rds")
_VECTORS = ("LGL", "INT", "REAL", "CPLX", "STR")
_LATIN_1 = 4


def _kind(node: Any) -> str:
    return "NILVALUE" if node is None else node.info.type.name


def _text(node: Any) -> str | None:
    node = node.referenced_object or node
    if _kind(node) == "SYM":
        return _text(node.value)
    if node.value is None:
        return None
    try:
        return node.value.decode("cp1252" if node.info.gp & _LATIN_1 else "utf-8")
    except UnicodeDecodeError:
        return node.value.decode("latin-1")


def _pairs(node: Any) -> dict[str, Any]:
    """The entries of a pairlist: a workspace, or an object's attributes and slots."""
    entries = {}
    while _kind(node) == "LIST":
        entries[str(node.tag and _text(node.tag))], node = node.value
    return entries


def _texts(node: Any) -> list[Any]:
    if _kind(node) != "STR":
        return []
    decoded = {key: _text(item) for key, item in {id(item): item for item in node.value}.items()}
    return [decoded[id(item)] for item in node.value]


def _vector(node: Any) -> Any:
    if _kind(node) == "STR":
        return np.array(_texts(node), object)
    attributes, values = _pairs(node.attributes), node.value
    classes = _texts(attributes.get("class"))
    if "factor" in classes:
        levels = pd.Categorical(names := _texts(attributes["levels"]), pd.Index(names).dropna())
        codes = np.append(levels.codes, -1)[np.ma.filled(values, 0) - 1]
        return pd.Categorical.from_codes(codes, levels.categories, "ordered" in classes)
    if "integer64" in classes:
        values = np.ma.masked_equal(values.view(np.int64), -(2**63))
    if np.ma.isMaskedArray(values):
        values = np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data
    if "Date" in classes or "POSIXct" in classes:
        with np.errstate(invalid="ignore"):
            micros = np.round(values * (1e6 if "POSIXct" in classes else 864e8))
        times = pd.DatetimeIndex(micros.astype("datetime64[us]"))
        zone = "".join(_texts(attributes.get("tzone"))[:1])
        return times if zone in ("", "UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)
    return values


def _array(node: Any, attributes: dict[str, Any]) -> xr.DataArray:
    values = np.asarray(_vector(node)).reshape(tuple(attributes["dim"].value), order="F")
    dimnames = attributes.get("dimnames")
    given = _texts(_pairs(dimnames.attributes).get("names")) if dimnames else []
    dims: list[str] = []
    for axis in range(values.ndim):
        name = (given and given[axis]) or f"dim_{axis}"
        dims.append(f"{name}_{axis}" if name in dims else name)
    labels = zip(dims, dimnames.value if dimnames else (), strict=False)
    coords = {
        dim: ["NA" if text is None else text for text in _texts(levels)]
        for dim, levels in labels
        if _texts(levels)
    }
    return xr.DataArray(values, coords, dims)


def _walk(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    kind, attributes = _kind(node), _pairs(node.attributes)
    children: list[tuple[Any, Any]] = []
    if kind in _VECTORS and "dim" in attributes:
        yield name, _array(node, attributes)
    elif kind in _VECTORS:
        yield name, np.asarray(_vector(node))
    elif kind in ("S4", "LIST"):
        children = list((attributes if kind == "S4" else _pairs(node)).items())
    elif kind == "VEC":
        keys = _texts(attributes.get("names")) or [""] * len(node.value)
        children = [(key or i + 1, node.value[i]) for i, key in enumerate(keys)]
        if "data.frame" in _texts(attributes.get("class")):
            columns = [
                pd.Series(_vector(child), name=key)
                for key, child in children
                if _kind(child) in _VECTORS and "dim" not in _pairs(child.attributes)
            ]
            if columns:
                frame = pd.concat(columns, axis=1)
                yield name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
            return
    for key, child in children:
        yield from _walk(f"{name}.{key}" if name else str(key), child)


@contextmanager
def contents(path: Path) -> Iterator[dict[str, Any]]:
    optional_module("rdata", "data")
    from .r_parser import parse

    yield {name or path.stem: item for name, item in _walk("", parse(path.read_bytes()))}
