"""Which of a file's arrays and tables a request means."""

import math
import re
from contextlib import suppress
from typing import Any

import pandas as pd

from kronmanifold._data.request import IncompleteRequestError, Request, find, folded

from .dimensions import dimensions_of, suggested_request
from .tables import of_dataframe, pivot

Contents = dict[str, Any]
_MOST_LISTED = 40
_MOST_COLUMNS = 12


def _is_table(item: Any) -> bool:
    return isinstance(item, pd.DataFrame)


def _is_array(item: Any) -> bool:
    """MATLAB gives scalars and vectors two dimensions, which does not make them data."""
    if _is_table(item) or item.ndim < 2 or item.dtype.kind not in "fiubc":
        return False
    return min(item.shape) > 1 if item.ndim == 2 else math.prod(item.shape) > 1


def _describe(name: str, item: Any) -> str:
    if _is_table(item):
        columns = ", ".join(map(str, item.columns[:_MOST_COLUMNS]))
        return f"{name} (a table of {len(item):,} rows: {columns})"
    shape = dict(item.sizes) if hasattr(item, "sizes") else item.shape
    return f"{name} {shape}"


def _dotted(name: str) -> str:
    """A path such as `runs{2}.data` or `fit$Y`, with dots for any language's separators."""
    opened = re.sub(r"[)}\]]", "", str(name))
    return re.sub(r"[/$@({\[]+", ".", opened).strip(".")


def lookup(name: str, contents: Contents, kind: str) -> str:
    """The path that a name means: all of it, in any letter case, or else its end."""
    dotted = _dotted(name)
    for wanted in str(name), dotted:
        if wanted in contents:
            return wanted
    matches = [path for path in contents if folded(path) == folded(dotted)]
    if not matches:
        ending = folded(f".{dotted}")
        matches = [path for path in contents if folded(path).endswith(ending)]
    if len(matches) > 1:
        raise ValueError(f"{name!r} could be any of {', '.join(matches)}. Give the whole path.")
    if matches:
        return matches[0]
    paths = list(contents)
    return paths[find(name, paths, kind)]


def _named(name: str, usable: Contents, contents: Contents) -> Contents:
    """What has exactly that name, or else all that is inside a list or group of that name."""
    if name in usable:
        return {name: usable[name]}
    if name in contents:
        raise ValueError(
            f"{name!r} is neither a table nor a numeric array with two or more dimensions. "
            f"Those are: {', '.join(list(usable)[:_MOST_LISTED])}."
        )
    inside = {path: item for path, item in usable.items() if path.startswith(f"{name}.")}
    if inside:
        return inside
    path = lookup(name, usable, "array or table")
    return {path: usable[path]}


def _table_fits(table: pd.DataFrame, request: Request) -> bool:
    present = {folded(name) for name in (*table.columns, *table.index.names)}
    return request.folded_columns <= present


def _array_fits(array: Any, request: Request) -> bool:
    if request.modes and len(request.modes) != array.ndim - 1:
        return False
    names = [*dimensions_of(array), *range(-array.ndim, array.ndim)]
    return request.sample is None or folded(request.sample) in map(folded, names)


def covariate_lengths(contents: Contents, request: Request) -> list[int]:
    """Those of the covariates that the file has."""
    lengths = []
    for name in request.covariates:
        with suppress(ValueError):
            covariate = contents[lookup(name, contents, "variable")]
            lengths.append(math.prod(covariate.shape))
    return lengths


def _suggestion(path: str, contents: Contents, request: Request) -> Request | None:
    """A whole request for one array or table, if one can be guessed."""
    item = contents[path]
    if not _is_table(item):
        request = request._replace(name=path, values=[])
        return suggested_request(item, request, covariate_lengths(contents, request))
    request = request._replace(name=path)
    if not _table_fits(item, request):
        request = request._replace(sample=None, modes=[], values=[])
    if request.is_complete:
        return request
    try:
        pivot(of_dataframe(item, None), request)
    except IncompleteRequestError as error:
        return error.guess
    except ValueError:
        return None
    return request


def _ask_for_name(
    usable: Contents, fitting: list[str], contents: Contents, request: Request
) -> IncompleteRequestError:
    listed = [_describe(path, item) for path, item in usable.items()]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and {len(listed) - _MOST_LISTED:,} more"]
    guesses = (_suggestion(path, contents, request) for path in fitting or usable)
    return IncompleteRequestError(
        "The file has several arrays or tables; choose one by its name.",
        listed,
        next(filter(None, guesses), None),
    )


def choose(contents: Contents, request: Request) -> list[str]:
    """The path of one table, or those of one or more arrays.

    If the request names no values, an array of three or more dimensions is preferred to all else.
    If it does, they are the columns of a table that has them, or else the names of arrays.
    """
    usable = {path: item for path, item in contents.items() if _is_table(item) or _is_array(item)}
    if not usable:
        raise ValueError("It holds no table, nor any numeric array with two or more dimensions.")
    if request.name is not None:
        usable = _named(request.name, usable, contents)
    arrays = {path: item for path, item in usable.items() if not _is_table(item)}
    tables = {path: item for path, item in usable.items() if _is_table(item)}
    fitting = [path for path, table in tables.items() if _table_fits(table, request)]
    if not request.values:
        fitting_arrays = [path for path, item in arrays.items() if _array_fits(item, request)]
        multiway = [path for path in fitting_arrays if arrays[path].ndim > 2]
        fitting = multiway or (fitting + fitting_arrays)
    elif arrays and not fitting and (request.name is None or len(arrays) > 1):
        return [lookup(value, arrays, "array") for value in request.values]
    candidates = fitting or list(usable)
    if len(candidates) > 1:
        raise _ask_for_name(usable, fitting, contents, request)
    return candidates
