"""From a file that holds arrays to the one labelled array, or the table, that a request means.

Each format gives its contents by dotted path. The request chooses among them, names the sample and
the modes, and may add other variables of the file as covariates.
"""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kronmanifold._checks import check_real_dtype

from . import array_formats
from .array_formats import Contents, loaded
from .columns import Table, as_plain, covariate_coordinate
from .labels import level_texts, some
from .r_files import r_contents
from .request import IncompleteRequestError, Request, find, folded, unused_name
from .table_files import frame_table

_NUMPY = (".npy", ".npz")
_R = (".rdata", ".rda", ".rds")
_NETCDF = (".nc", ".nc4", ".cdf", ".zarr")
_HDF5 = (".h5", ".hdf5", ".hdf", ".he5")
SUFFIXES = (*_NUMPY, *_R, ".mat", *_NETCDF, *_HDF5)

_MOST_LISTED = 40
_MOST_COLUMNS = 12


def read_array(path: Path, request: Request) -> xr.DataArray | Table:
    """The requested array with its observations first, or the requested data frame of an R file."""
    with ExitStack() as stack:
        contents = _contents(path, request, stack)
        names = _choose(contents, request)
        first = contents[names[0]]
        if _is_table(first):
            return frame_table(first, request)
        if len(request.samples) > 1:
            raise ValueError(
                "An array has one sample dimension. Read it with one, join the others to it with "
                "xarray's `stack`, and name the independent units in cluster=."
            )
        if request.sample is None and path.suffix.lower() not in _NUMPY:
            raise IncompleteRequestError(
                "An array needs the dimension that counts its observations, as the sample.",
                [_describe_dimension(first, dim) for dim in first.dims],
                _suggested_request(first, contents, request),
            )
        roles = _roles(first.dims, request.sample or 0, request.modes)
        array = _joined(contents, names).transpose(*roles, ...)
        check_real_dtype(array.dtype, "The array")
        array = array.rename({dim: name for dim, name in roles.items() if dim != name})
        for name in request.covariates:
            array = _with_covariate(array, name, contents)
        return array


def _contents(path: Path, request: Request, stack: ExitStack) -> Contents:
    suffix = path.suffix.lower()
    if suffix in _NUMPY:
        return array_formats.numpy_contents(path)
    if suffix in _R:
        return r_contents(path, request.covariates)
    if suffix in _NETCDF:
        return array_formats.netcdf_contents(path, stack)
    if suffix in _HDF5:
        return array_formats.hdf5_contents(path, stack)
    return array_formats.matlab_contents(path)


# The choice of an array or a table


def _is_table(item: Any) -> bool:
    return isinstance(item, pd.DataFrame)


def _may_be_data(item: Any) -> bool:
    """Whether an item is a table or a numeric array. MATLAB's vectors have two axes too."""
    if _is_table(item):
        return len(item.columns) > 0
    if item.ndim < 2 or item.dtype.kind not in "fiubc":
        return False
    return min(item.shape) > 1 if item.ndim == 2 else item.size > 1


def _choose(contents: Contents, request: Request) -> list[str]:
    """The path of one table, or those of one or more arrays.

    If the request names no values, an array of three or more dimensions is preferred to all else.
    If it does, they are the columns of a table that has them, or else the names of arrays.
    """
    usable = {path: item for path, item in contents.items() if _may_be_data(item)}
    if not usable:
        raise ValueError("It holds no table, nor any numeric array with two or more dimensions.")
    if request.name is not None:
        usable = _named(request.name, usable, contents)
    arrays = {path: item for path, item in usable.items() if not _is_table(item)}
    headers = {path: set(map(folded, item)) for path, item in usable.items() if _is_table(item)}
    fitting = [path for path in headers if request.folded_columns <= headers[path]]
    if not request.values:
        fitting_arrays = [path for path, array in arrays.items() if _array_fits(array, request)]
        multiway = [path for path in fitting_arrays if arrays[path].ndim > 2]
        fitting = multiway or (fitting + fitting_arrays)
    elif arrays and not fitting and (request.name is None or len(arrays) > 1):
        return [_lookup(value, arrays, "array") for value in request.values]
    candidates = fitting or list(usable)
    if len(candidates) == 1:
        return candidates

    listed = [_describe(path, item) for path, item in usable.items()]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = [f"and {len(listed) - _MOST_LISTED:,} more"]
    guess = request._replace(name=candidates[0])
    if candidates[0] in arrays:
        guess = _suggested_request(arrays[candidates[0]], contents, guess._replace(values=[]))
    need = "The file has several arrays or tables; choose one by its name."
    raise IncompleteRequestError(need, listed, guess)


def _lookup(name: str, contents: Contents, kind: str) -> str:
    """The path that a name means: all of it, in any letter case, or else its end."""
    # Any language's separators will do, as in `runs{2}.data` or `fit$Y`.
    unclosed = re.sub(r"[)}\]]", "", str(name))
    dotted = re.sub(r"[/$@({\[]+", ".", unclosed).strip(".")
    for wanted in str(name), dotted:
        if wanted in contents:
            return wanted
    paths = list(contents)
    matches = [path for path in paths if folded(path) == folded(dotted)]
    if not matches:
        matches = [path for path in paths if folded(path).endswith(folded(f".{dotted}"))]
    if len(matches) > 1:
        raise ValueError(f"{name!r} could be any of {', '.join(matches)}. Give the whole path.")
    return matches[0] if matches else paths[find(name, paths, kind)]


def _named(name: str, usable: Contents, contents: Contents) -> Contents:
    """The item of exactly that name, or else all those inside a list or group of that name."""
    if name in usable:
        return {name: usable[name]}
    if name in contents:
        raise ValueError(
            f"{name!r} is neither a table nor a numeric array with two or more dimensions. "
            f"Those are: {some(list(usable), _MOST_LISTED)}."
        )
    inside = {path: item for path, item in usable.items() if path.startswith(f"{name}.")}
    if inside:
        return inside
    path = _lookup(name, usable, "array or table")
    return {path: usable[path]}


def _array_fits(array: xr.DataArray, request: Request) -> bool:
    if request.modes and len(request.modes) != array.ndim - 1:
        return False
    names = [*array.dims, *range(-array.ndim, array.ndim)]
    return request.sample is None or folded(request.sample) in map(folded, names)


# Dimensions


def _joined(contents: Contents, names: list[str]) -> xr.DataArray:
    """One array as it is, or several along a new last dimension."""
    sizes = {frozenset(contents[name].sizes.items()) for name in names}
    if len(set(names)) < len(names) or len(sizes) > 1:
        raise ValueError(
            f"To make one more mode, the arrays {names} must be distinct and of one shape."
        )
    arrays = [loaded(name, contents[name]) for name in names]
    if len(arrays) == 1:
        return arrays[0].rename(names[0])
    mode = unused_name("variable", arrays[0].dims)
    joined = xr.concat(arrays, pd.Index(names, name=mode), join="exact")
    return joined.transpose(..., mode).rename(None)


def _is_unnamed(dim: Any) -> bool:
    return re.fullmatch(r"(phony_)?dim_\d+", str(dim)) is not None


def _roles(dims: Sequence[Any], sample: Any, modes: Sequence[Any]) -> dict[Any, Any]:
    """The sample dimension and then each mode's, with the name that each is to have.

    `sample` is a name or an axis number. Names in `modes` that the array does not have go to its
    unnamed dimensions, in order.
    """
    if sample in dims or not re.fullmatch(r"-?\d+", str(sample)):
        sample = dims[find(sample, dims, "dimension")]
    elif -len(dims) <= int(sample) < len(dims):
        sample = dims[int(sample)]
    else:
        raise ValueError(f"The sample axis must be from 0 to {len(dims) - 1}, not {sample}.")

    others = [dim for dim in dims if dim != sample]
    modes = list(modes) or others
    are_distinct = len({sample, *modes}) == 1 + len(modes)
    if len(modes) != len(others) or not are_distinct:
        raise ValueError(
            f"The modes must be {len(others)} distinct names, one for each of {others}, "
            f"not {modes}."
        )
    known = {folded(dim) for dim in others}
    new = [mode for mode in modes if folded(mode) not in known]
    unnamed = [dim for dim in others if _is_unnamed(dim) and dim not in modes]
    renamed = dict(zip(unnamed, new, strict=True)) if len(new) == len(unnamed) else {}
    names = [renamed.get(dim, dim) for dim in others]
    order = [find(mode, names, "dimension") for mode in modes]
    return {sample: sample} | {others[axis]: names[axis] for axis in order}


# Covariates


def _labels(array: xr.DataArray, dim: Any) -> list[str] | None:
    return level_texts(array[dim].values) if dim in array.coords else None


def _as_vector(name: str, item: Any) -> pd.Series:
    """A vector, or a matrix of one row or column, indexed by its dimension and any labels."""
    if isinstance(item, pd.Series):
        return item
    if _is_table(item) or not item.ndim or item.size != max(item.shape):
        raise ValueError(
            f"The covariate {name!r} has shape {item.shape}, and needs to be a vector with one "
            "value for each observation."
        )
    dim = item.dims[np.argmax(item.shape)]
    values = as_plain(loaded(name, item).values.ravel())
    return pd.Series(values, _labels(item, dim)).rename_axis(index=[dim])


def _matched(name: str, vector: pd.Series, levels: list[str] | None) -> pd.Series:
    """The vector in the order of a dimension's levels, by label if both have labels."""
    labels = vector.index
    if levels is None or isinstance(labels, pd.RangeIndex) or list(labels) == levels:
        return vector
    if not labels.is_unique:
        if not labels.isin(levels).any():
            return vector  # R leaves such names on `doses[group]`. They identify nothing.
        repeated = labels[labels.duplicated()][0]
        raise ValueError(
            f"The covariate {name!r} has the label {repeated!r} more than once, so it must list "
            "its values in the array's order."
        )
    lacking = [repr(label) for label in levels if label not in labels]
    if lacking:
        raise ValueError(
            f"The covariate {name!r} is matched to the array by its labels, and lacks "
            f"{some(lacking)}. Correct its labels, or remove them to match it by position."
        )
    return vector.loc[levels]


def _with_covariate(array: xr.DataArray, name: str, contents: Contents) -> xr.DataArray:
    """The array, whose observations come first, with a variable of the file as a coordinate."""
    if name in array.coords or name in array.dims[1:]:
        return array
    item = contents[_lookup(name, contents, "variable")]
    is_array = isinstance(item, xr.DataArray) and item.ndim > 1
    if is_array and set(item.dims) <= set(array.dims) and not any(map(_is_unnamed, item.dims)):
        _, item = xr.align(array, loaded(name, item), join="exact", copy=False)
        return array.assign_coords({name: item.variable})
    vector = _as_vector(name, item)
    along = vector.index.name
    if _is_unnamed(along) or (along not in array.dims and _is_unnamed(array.dims[0])):
        # The names do not place the vector, but its labels may.
        alike = (dim for dim in array.dims if set(vector.index) == set(_labels(array, dim) or ()))
        along = next(alike, array.dims[0])
    if along not in array.dims:
        raise ValueError(
            f"The covariate {name!r} lies along {along!r}, which is not among the array's "
            f"dimensions, {array.dims}. Leave it out."
        )
    vector = _matched(name, vector, _labels(array, along))
    size = array.sizes[along]
    if len(vector) != size:
        entries = "observations" if along == array.dims[0] else f"levels of {along!r}"
        raise ValueError(
            f"The covariate {name!r} has shape {vector.shape}, and needs one value for each of "
            f"the {size} {entries}."
        )
    return array.assign_coords({name: covariate_coordinate({along: size}, vector)})


# The answer to a request that says too little


def _describe(name: str, item: Any) -> str:
    if _is_table(item):
        columns = some([str(column) for column in item.columns], _MOST_COLUMNS)
        return f"{name} (a table of {len(item):,} rows: {columns})"
    shape = item.shape if all(map(_is_unnamed, item.dims)) else dict(item.sizes)
    return f"{name} {shape}"


def _describe_dimension(array: xr.DataArray, dim: Any) -> str:
    description = f"axis {array.dims.index(dim)}, {array.sizes[dim]:,} levels"
    labels = _labels(array, dim)
    if labels:
        description += ": " + ", ".join(repr(label[:30]) for label in labels[:3])
    return f"{dim} ({description})"


def _suggested_request(array: xr.DataArray, contents: Contents, request: Request) -> Request:
    """A request that reads the array, and keeps as much of the given one as can hold."""
    lengths = []
    for name in request.covariates:
        with suppress(ValueError):
            lengths.append(contents[_lookup(name, contents, "variable")].size)
    # R and MATLAB, whose arrays are in Fortran order, stack matrices along a last axis.
    is_on_disk = bool(array.encoding)
    has_sample_last = array.ndim > 2 and not is_on_disk and array.values.flags.f_contiguous
    dims = array.dims[::-1] if has_sample_last else array.dims
    # A dimension as long as a covariate comes first, and one of a single level last.
    sizes = array.sizes
    samples = sorted(dims, key=lambda dim: (sizes[dim] not in lengths, sizes[dim] == 1))

    guesses = [request._replace(sample=sample) for sample in samples]
    if request.sample is not None:
        guesses = [request, request._replace(modes=[]), *guesses]
    for guess in guesses:
        with suppress(ValueError):
            _roles(array.dims, guess.sample, guess.modes)
            return guess
    return request._replace(sample=samples[0], modes=[])
