"""From a file's arrays to one labelled array."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import check_real_dtype
from .._data.labels import level_texts
from .._data.netcdf import as_read
from .choice import Contents, lookup
from .request import IncompleteRequestError, Request, find, folded, value_mode_name


def _loaded(item: Any) -> xr.DataArray:
    if isinstance(item, xr.DataArray):
        return as_read(item.load())
    return xr.DataArray(item if isinstance(item, np.ndarray) else item[()])


def _joined(contents: Contents, names: list[str]) -> xr.DataArray:
    chosen = [_loaded(contents[name]) for name in names]
    if len(names) == 1:
        return chosen[0].rename(names[0])
    if len(set(names)) < len(names) or any(dict(a.sizes) != dict(chosen[0].sizes) for a in chosen):
        raise ValueError(
            f"To make one more mode, the arrays {names} must be distinct and of one shape."
        )
    mode = value_mode_name(chosen[0].dims)
    joined = xr.concat(chosen, pd.Index(names, name=mode), join="exact")
    return joined.transpose(..., mode).rename(None)


def _with_covariates(array: xr.DataArray, contents: Contents, names: Sequence[Any]) -> xr.DataArray:
    for name in (name for name in names if name not in array.coords):
        values = _loaded(contents[lookup(name, contents, "variable")]).values.squeeze()
        if values.shape != array.shape[:1]:
            raise ValueError(
                f"The covariate {name!r} has shape {values.shape}, and needs one value for each of "
                f"the {len(array)} observations."
            )
        values = values.astype(str) if values.dtype.kind == "S" else values
        array = array.assign_coords({name: (array.dims[0], values)})
    return array


def _is_unnamed(dim: Any) -> bool:
    return re.fullmatch(r"(phony_)?dim_\d+", str(dim)) is not None


def _ask_for_sample(
    array: xr.DataArray, request: Request, dims: list[Any]
) -> IncompleteRequestError:
    contents = []
    for axis, dim in enumerate(dims):
        labels = level_texts(array[dim].values[:3]) if dim in array.coords else []
        shown = f": {', '.join(repr(label[:30]) for label in labels)}" * bool(labels)
        contents.append(f"{dim} (axis {axis}, {array.sizes[dim]:,} levels{shown})")
    # R and MATLAB users put the observations last.
    guess = request._replace(sample=dims[-1] if array.values.flags.f_contiguous else dims[0])
    return IncompleteRequestError(
        "An array needs the dimension that counts its observations, as the sample.", contents, guess
    )


def label_array(
    contents: Contents, names: list[str], request: Request, default_sample: int | None
) -> xr.DataArray:
    """The named arrays as one, with its observations first and its modes ordered or named."""
    array = _joined(contents, names)
    check_real_dtype(array.dtype, "The array")
    dims = list(array.dims[:-1] if len(names) > 1 else array.dims)
    sample = default_sample if request.sample is None else request.sample
    if sample is None:
        raise _ask_for_sample(array, request, dims)
    if sample not in dims and re.fullmatch(r"-?\d+", str(sample)):
        if not -len(dims) <= int(sample) < len(dims):
            raise ValueError(f"The sample axis must be from 0 to {len(dims) - 1}, not {sample}.")
        sample = dims.pop(int(sample))
    else:
        sample = dims.pop(find(sample, dims, "dimension"))
    modes = request.modes or dims
    if len(modes) != len(dims) or len({sample, *modes}) <= len(modes):
        raise ValueError(
            f"The modes must be {len(dims)} distinct names, one for each of {dims}, not {modes}."
        )
    new = [mode for mode in modes if folded(mode) not in map(folded, dims)]
    unnamed = [dim for dim in dims if _is_unnamed(dim) and dim not in modes]
    if len(new) == len(unnamed):
        array = array.rename(names_given := dict(zip(unnamed, new, strict=True)))
        dims = [names_given.get(dim, dim) for dim in dims]
    modes = [dims[find(mode, dims, "dimension")] for mode in modes]
    return _with_covariates(array.transpose(sample, *modes, ...), contents, request.covariates)
