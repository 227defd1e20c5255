"""Files that hold whole arrays: NumPy, R, MATLAB and NetCDF. No reader here unpickles."""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._checks import check_real_dtype, numeric_array, optional_module
from .._data.labels import level_texts
from .._data.netcdf import without_invalid
from .request import IncompleteRequestError, Request, find, value_mode_name

Variables = dict[str, Any]
_MAP_ABOVE_BYTES = 10**9


def _npy(path: Path) -> Variables:
    if path.stat().st_size > _MAP_ABOVE_BYTES:
        return {path.stem: np.lib.format.open_memmap(path, mode="r")}
    with open(path, "rb") as file:
        return {path.stem: np.lib.format.read_array(file, allow_pickle=False)}


def _npz(path: Path) -> Variables:
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return dict(archive)


def _r(path: Path) -> Variables:
    rdata = optional_module("rdata", "data")
    # It warns of each R class that it has no twin for, in objects that may not even be wanted.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        if path.suffix.lower() == ".rds":
            content = rdata.read_rds(path)
            return content if isinstance(content, dict) else {path.stem: content}
        return rdata.read_rda(path)


def _mat(path: Path) -> Variables:
    import scipy.io

    try:
        return scipy.io.loadmat(path)
    except NotImplementedError:  # Version 7.3 is HDF5, with the axes reversed.
        with optional_module("h5py", "data").File(path) as file:
            return {name: item[()].T for name, item in file.items() if hasattr(item, "shape")}


def _netcdf(path: Path) -> Variables:
    with open(path, "rb") as file:
        if file.read(4) == b"\x89HDF":
            optional_module("h5netcdf", "data")
    with xr.open_dataset(path, decode_timedelta=False) as dataset:
        return {
            str(name): without_invalid(variable)
            for name, variable in dataset.load().data_vars.items()
        }


READERS: dict[str, Callable[[Path], Variables]] = {
    ".npy": _npy,
    ".npz": _npz,
    ".rdata": _r,
    ".rda": _r,
    ".rds": _r,
    ".mat": _mat,
    ".nc": _netcdf,
    ".nc4": _netcdf,
    ".cdf": _netcdf,
}


def only_table(variables: Variables) -> pd.DataFrame | None:
    """The data frame of an R file that holds one and no array."""
    tables = [item for item in variables.values() if isinstance(item, pd.DataFrame)]
    return tables[0] if len(tables) == 1 and not _candidates(variables) else None


def _candidates(variables: Variables) -> dict[str, xr.DataArray]:
    return {
        str(name): item if isinstance(item, xr.DataArray) else xr.DataArray(_unmasked(item))
        for name, item in variables.items()
        if isinstance(item, np.ndarray | xr.DataArray)
        and item.ndim >= 2
        and item.dtype.kind in "fiubc"
    }


def _unmasked(array: Any) -> Any:
    return numeric_array(array, "The array") if np.ma.isMaskedArray(array) else array


def _chosen(variables: Variables, request: Request) -> xr.DataArray:
    arrays = _candidates(variables)
    if not arrays:
        raise ValueError(
            "It holds no numeric array with two or more dimensions, nor a single table."
        )
    multiway = [name for name, array in arrays.items() if array.ndim > 2] or list(arrays)
    if not request.values and len(multiway) > 1:
        contents = [f"{name} {dict(array.sizes)}" for name, array in arrays.items()]
        sample = arrays[multiway[0]].dims[0] if request.sample is None else request.sample
        guess = Request(sample, request.modes, multiway[:1])
        raise IncompleteRequestError(
            "The file has several arrays; name the one to read as the value.", contents, guess
        )
    names = [list(arrays)[find(name, list(arrays), "array")] for name in request.values] or multiway
    if len(names) == 1:
        return arrays[names[0]].rename(names[0])
    chosen = [arrays[name] for name in names]
    if len(set(names)) < len(names) or any(dict(a.sizes) != dict(chosen[0].sizes) for a in chosen):
        raise ValueError(
            f"To make one more mode, the arrays {names} must be distinct and of one shape."
        )
    mode = value_mode_name(chosen[0].dims)
    return (
        xr.concat(chosen, pd.Index(names, name=mode), join="exact")
        .transpose(..., mode)
        .rename(None)
    )


def _is_unnamed(dim: Any) -> bool:
    return re.fullmatch(r"dim_\d+", str(dim)) is not None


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


def label_array(variables: Variables, request: Request, default_sample: int | None) -> xr.DataArray:
    """The requested array, with its observations first and its modes ordered or named."""
    array = _chosen(variables, request)
    check_real_dtype(array.dtype, "The array")
    dims = list(array.dims[:-1] if len(request.values) > 1 else array.dims)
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
    if all(map(_is_unnamed, dims)) and not set(modes) & set(dims):
        array = array.rename(dict(zip(dims, modes, strict=True)))
    else:
        modes = [dims[find(mode, dims, "dimension")] for mode in modes]
    return array.transpose(sample, *modes, ...)
