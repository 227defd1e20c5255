"""From a file's arrays to one labelled array."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import xarray as xr

from kronmanifold._checks import check_real_dtype
from kronmanifold._data.labels import level_texts
from kronmanifold._data.netcdf import as_read
from kronmanifold._data.request import IncompleteRequestError, Request, value_mode_name

from .array_covariates import (
    Vector,
    along_another_dimension,
    vector_of_array,
    vector_of_series,
    with_covariate,
)
from .choice import Contents, covariate_lengths, lookup
from .containers.hdf5 import StoredArray
from .dimensions import (
    declared_names,
    dimensions_of,
    mode_names,
    sample_dimension,
    suggested_request,
)


def _loaded(item: Any) -> xr.DataArray:
    if isinstance(item, StoredArray):
        return item.load()
    if isinstance(item, xr.DataArray):
        return as_read(item.load())
    return xr.DataArray(item)


def _check_alike(contents: Contents, names: list[str]) -> None:
    items = [contents[name] for name in names]
    sizes = {frozenset(zip(dimensions_of(item), item.shape, strict=True)) for item in items}
    if len(set(names)) < len(names) or len(sizes) > 1:
        raise ValueError(
            f"To make one more mode, the arrays {names} must be distinct and of one shape."
        )


def _joined(contents: Contents, names: list[str]) -> xr.DataArray:
    """One array as it is, or several along a new last dimension."""
    chosen = [_loaded(contents[name]) for name in names]
    if len(names) == 1:
        return chosen[0].rename(names[0])
    mode = value_mode_name(chosen[0].dims)
    joined = xr.concat(chosen, pd.Index(names, name=mode), join="exact")
    return joined.transpose(..., mode).rename(None)


def _vector(name: str, contents: Contents) -> Vector:
    item = contents[lookup(name, contents, "variable")]
    if isinstance(item, pd.DataFrame):
        raise ValueError(f"The covariate {name!r} is a table, and needs to be a vector.")
    if isinstance(item, pd.Series):
        return vector_of_series(item)
    return vector_of_array(name, _loaded(item), declared_names(item))


def _with_covariates(
    array: xr.DataArray, axis_names: list[Any], contents: Contents, names: Sequence[Any]
) -> xr.DataArray:
    sample = array.dims[0]
    for name in names:
        if name in array.dims[1:]:
            raise along_another_dimension(name, name, sample)
        if name not in array.coords:
            array = with_covariate(array, axis_names, name, _vector(name, contents))
            continue
        vector = vector_of_array(name, array[name], list(array[name].dims))
        if vector.dimension != sample:
            raise along_another_dimension(name, vector.dimension, sample)
    return array


def _describe_dimensions(item: Any) -> list[str]:
    descriptions = []
    for axis, dim in enumerate(dimensions_of(item)):
        description = f"axis {axis}, {item.shape[axis]:,} levels"
        if dim in getattr(item, "coords", ()):
            labels = level_texts(item[dim].values[:3])
            description += ": " + ", ".join(repr(label[:30]) for label in labels)
        descriptions.append(f"{dim} ({description})")
    return descriptions


def label_array(
    contents: Contents, names: list[str], request: Request, default_sample: int | None
) -> xr.DataArray:
    """The named arrays as one, with its observations first and its modes ordered or named."""
    _check_alike(contents, names)
    first = contents[names[0]]
    wanted_sample = default_sample if request.sample is None else request.sample
    if wanted_sample is None:
        raise IncompleteRequestError(
            "An array needs the dimension that counts its observations, as the sample.",
            _describe_dimensions(first),
            suggested_request(first, request, covariate_lengths(contents, request)),
        )
    dims = dimensions_of(first)
    sample = sample_dimension(dims, wanted_sample)
    modes = mode_names(dims, sample, request.modes)

    array = _joined(contents, names).transpose(sample, *modes, ...)
    check_real_dtype(array.dtype, "The array")
    declared = dict(zip(dims, declared_names(first), strict=True))
    axis_names = [declared.get(dim) for dim in array.dims]
    array = array.rename({dim: name for dim, name in modes.items() if dim != name})
    if array.ndim == 2 and request.sample is not None:
        # Two dimensions could be one observation of two modes, so the array says which it is.
        array = array.assign_attrs(sample=sample)
    return _with_covariates(array, axis_names, contents, request.covariates)
