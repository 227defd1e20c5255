"""Which of a file's arrays and tables a request means."""

import math
import re
from typing import Any

import pandas as pd

from .request import IncompleteRequestError, Request, find, folded

Contents = dict[str, Any]


def _is_table(item: Any) -> bool:
    return isinstance(item, pd.DataFrame)


def _is_array(item: Any) -> bool:
    """MATLAB gives scalars and vectors two dimensions, which does not make them data."""
    if _is_table(item) or item.dtype.kind not in "fiubc" or item.ndim < 2:
        return False
    return min(item.shape) > 1 if item.ndim == 2 else math.prod(item.shape) > 1


def _describe(name: str, item: Any) -> str:
    if _is_table(item):
        return f"{name} (a table of {len(item):,} rows: {', '.join(map(str, item.columns[:12]))})"
    return f"{name} {dict(item.sizes) if hasattr(item, 'sizes') else item.shape}"


def lookup(name: str, contents: Contents, kind: str) -> str:
    """The path that a name means: all of it, with any language's separators, or its end."""
    dotted = re.sub(r"[/$@({\[]+", ".", re.sub(r"[)}\]]", "", str(name))).strip(".")
    for wanted in str(name), dotted:
        if wanted in contents:
            return wanted
    ends = [path for path in contents if folded(f".{path}").endswith(folded(f".{dotted}"))]
    if len(ends) > 1:
        raise ValueError(f"{name!r} could be any of {', '.join(ends)}. Give the whole path.")
    return ends[0] if ends else list(contents)[find(name, list(contents), kind)]


def _fits(item: Any, request: Request) -> bool:
    if _is_table(item):
        wanted = [name for name in (*request.keys, *request.values) if name is not None]
        return {*map(folded, wanted)} <= {*map(folded, [*item.columns, *item.index.names])}
    dims = [folded(dim) for dim in getattr(item, "dims", [f"dim_{k}" for k in range(item.ndim)])]
    sample = str(0 if request.sample is None else request.sample)
    axes = map(str, range(-item.ndim, item.ndim))
    return folded(sample) in (*dims, *axes) and len(request.modes) in (0, item.ndim - 1)


def choose(contents: Contents, request: Request) -> list[str]:
    """The path of one table, or those of one or more arrays."""
    usable = {path: item for path, item in contents.items() if _is_table(item) or _is_array(item)}
    if not usable:
        raise ValueError("It holds no table, nor any numeric array with two or more dimensions.")
    if (name := request.name) is not None:
        inside = {path: usable[path] for path in usable if path.startswith(f"{name}.")}
        usable = inside or {(path := lookup(name, usable, "array or table")): usable[path]}
    tables = [path for path, item in usable.items() if _is_table(item)]
    arrays = {path: item for path, item in usable.items() if path not in tables}
    fitting = [path for path in tables if _fits(usable[path], request)]
    if request.values and arrays and not fitting:
        if name is None or len(arrays) > 1:
            return [lookup(value, arrays, "array") for value in request.values]
    elif not request.values:
        found = [path for path, item in arrays.items() if _fits(item, request)]
        multiway = [path for path in found if arrays[path].ndim > 2]
        fitting = multiway or (fitting + found)
    if len(fitting or usable) == 1:
        return fitting or list(usable)
    listed = [_describe(path, item) for path, item in usable.items()]
    if len(listed) > 40:
        listed[40:] = [f"and {len(listed) - 40:,} more"]
    first = (fitting or list(usable))[0]
    sample = getattr(arrays.get(first), "dims", [None])[0]
    guess = request._replace(sample=sample if request.sample is None else request.sample)
    raise IncompleteRequestError(
        "The file has several arrays or tables; choose one by its name.",
        listed,
        guess._replace(name=first),
    )
