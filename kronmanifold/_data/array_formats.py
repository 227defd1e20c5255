"""The arrays in files of NumPy, MATLAB, NetCDF, Zarr and HDF5. No reader unpickles.

A reader gives every array that it finds, by dotted path. Those of NetCDF, Zarr and HDF5 stay on
disk until `loaded` reads one, and the stack that the reader is given closes their file.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from kronmanifold._checks import optional_module
from kronmanifold._types import Array
from kronmanifold._warnings import ReadWarning, foreign_warnings, warn

from .columns import as_plain
from .labels import VALID_RANGE, default_fill

# A `DataArray` for each path. R's vectors are `Series`, and its tables are `DataFrame`s.
Contents = dict[str, Any]

_MAP_ABOVE_BYTES = 10**9
_DEEPEST = 32  # MATLAB's references may form a loop.
_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
# The key in an undecoded array's `encoding` of what its unwritten cells hold, or of None.
_UNWRITTEN = "unwritten"


def dimension_names(given: Sequence[str | None]) -> list[str]:
    """Distinct names for axes, some of which may have none or the same."""
    dims: list[str] = []
    for axis, name in enumerate(given):
        dim = name or f"dim_{axis}"
        dims.append(f"{dim}_{axis}" if dim in dims else dim)
    return dims


# NumPy


def numpy_contents(path: Path) -> Contents:
    """The array of an `.npy` file, or those members of an `.npz` file that need no pickle."""
    with open(path, "rb") as file:
        if path.suffix.lower() == ".npy":
            if path.stat().st_size > _MAP_ABOVE_BYTES:
                return {path.stem: xr.DataArray(np.lib.format.open_memmap(path, mode="r"))}
            return {path.stem: xr.DataArray(np.lib.format.read_array(file, allow_pickle=False))}
        members = {}
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            for name in archive:
                try:
                    members[name] = xr.DataArray(archive[name])
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
        return members


# MATLAB


def matlab_contents(path: Path) -> Contents:
    """The arrays of a MATLAB file. A char matrix or a cell of strings is an array of texts."""
    try:
        with foreign_warnings("error", np.exceptions.ComplexWarning):
            arrays = _loadmat(path, mat_dtype=True)
    except np.exceptions.ComplexWarning:
        # With `mat_dtype`, SciPy drops imaginary parts, so complex arrays are loaded without it.
        with foreign_warnings("ignore", np.exceptions.ComplexWarning):
            arrays = _loadmat(path, mat_dtype=True)
        stored = _loadmat(path, mat_dtype=False)
        arrays |= {name: array for name, array in stored.items() if np.iscomplexobj(array)}
    return {name: xr.DataArray(array) for name, array in arrays.items()}


def _loadmat(path: Path, mat_dtype: bool) -> dict[str, Array]:
    """Each array by its path, in MATLAB's own type or else in the smaller one that stores it."""
    import scipy.io

    try:
        variables = scipy.io.loadmat(path, mat_dtype=mat_dtype)
    except NotImplementedError:  # Version 7.3 is HDF5.
        with optional_module("h5py", "data").File(path) as file:
            names = [name for name in file if not name.startswith("#")]
            variables = {name: _from_version_73(file[name]) for name in names}
    arrays: dict[str, Array] = {}
    for name, variable in variables.items():
        if not name.startswith("__"):
            arrays.update(_matlab_arrays(name, variable))
    return arrays


def _is_string(item: object) -> bool:
    """Whether a cell's element is one row of text, or is empty."""
    if not isinstance(item, np.ndarray):
        return False
    return item.size == 0 or (item.dtype.kind == "U" and item.size == 1)


def _matlab_arrays(name: str, item: Any) -> Iterator[tuple[str, Array]]:
    """Each array in an item, by its path, however deep in cells and structs it lies."""
    if not isinstance(item, np.ndarray) or type(item).__name__ == "MatlabOpaque":
        return
    if item.dtype.kind == "U":
        yield name, np.strings.rstrip(item)  # The rows of a char matrix are padded.
        return
    if not item.dtype.hasobject:
        yield name, item
        return
    elements = list(item.ravel(order="F"))
    if all(map(_is_string, elements)):
        texts = [(element.item() if element.size else "") or None for element in elements]
        yield name, np.array(texts, object).reshape(item.shape, order="F")
        return
    for index, element in enumerate(elements, 1):  # MATLAB counts from 1.
        place = name if len(elements) == 1 else f"{name}.{index}"
        for field in item.dtype.names or ():
            yield from _matlab_arrays(f"{place}.{field}", element[field])
        yield from _matlab_arrays(place, element)


def _version_73_values(dataset: Any) -> np.ndarray:
    """A dataset's array. Its axes are reversed, text is UTF-16, and an empty one is its shape."""
    if dataset.attrs.get("MATLAB_empty"):
        return np.empty(0)
    values = np.transpose(dataset[()])
    if dataset.attrs.get("MATLAB_class") not in (b"char", "char"):
        return values
    rows = values.astype("<u2").reshape(len(values), -1)
    return np.array([row.tobytes().decode("utf-16-le", "replace").rstrip() for row in rows])


def _from_version_73(item: Any, depth: int = 0) -> Any:
    """An item of a version 7.3 file in the form that SciPy gives those of older ones."""
    is_opaque = "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs
    if depth > _DEEPEST or is_opaque:
        return None
    if not hasattr(item, "shape"):
        fields = [key for key in item if not key.startswith("#")]
        struct = np.empty(1, [(field, object) for field in fields])
        for field in fields:
            struct[field][0] = _from_version_73(item[field], depth + 1)
        return struct
    values = _version_73_values(item)
    if not values.dtype.hasobject:
        return values
    cell = np.empty(values.shape, object)
    for index, reference in np.ndenumerate(values):
        cell[index] = _from_version_73(item.file[reference], depth + 1)
    return cell


# NetCDF and Zarr


def netcdf_contents(path: Path, stack: ExitStack) -> Contents:
    """Each variable of each group of a NetCDF file or a Zarr store."""
    # Fill values and valid ranges apply to the stored numbers, so `loaded` unpacks them later.
    options: Any = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
    is_zarr = path.suffix.lower() == ".zarr"
    if is_zarr:
        optional_module("zarr", "data")
        groups = xr.open_groups(path, engine="zarr", consolidated=False, **options)
    elif _is_classic_netcdf(path):
        groups = {"/": xr.open_dataset(path, **options)}
    else:
        optional_module("h5netcdf", "data")
        groups = xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **options)

    found = {}
    visible: dict[str, dict[Hashable, xr.Variable]] = {}
    for group, dataset in sorted(groups.items()):
        stack.callback(dataset.close)
        own = {name: _decoded_coordinate(item.variable) for name, item in dataset.coords.items()}
        # A group sees the coordinates of the groups above it.
        parent = group.rpartition("/")[0] or "/"
        visible[group] = visible.get(parent, {}) | own
        inherited = {
            dim: coordinate
            for dim, coordinate in visible[group].items()
            if coordinate.sizes == {dim: dataset.sizes.get(dim)}
        }
        for name, array in dataset.assign_coords(inherited | own).data_vars.items():
            has_default = not is_zarr and "_FillValue" not in array.attrs
            array.encoding[_UNWRITTEN] = default_fill(array.dtype) if has_default else None
            found[f"{group}/{name}".strip("/").replace("/", ".")] = array
    return found


def _is_classic_netcdf(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(3) == b"CDF"


def _decode_cf(stored: xr.Variable, decode_times: bool = False) -> xr.Variable:
    with foreign_warnings("ignore"):
        alone = xr.Dataset({"stored values": stored.to_base_variable()})
        decoded = xr.decode_cf(alone, decode_times=decode_times, decode_timedelta=False)
        return decoded["stored values"].variable.load()


def _decoded_coordinate(stored: xr.Variable) -> xr.Variable:
    """A coordinate's labels. Times that no calendar can decode, such as months, stay numbers."""
    with suppress(ValueError, OverflowError, ImportError):
        return _decode_cf(stored, decode_times=True)
    return _decode_cf(stored)


# HDF5


class _OnDisk(xr.backends.BackendArray):
    """An HDF5 dataset in the form that xarray reads lazily."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.shape = dataset.shape
        self.dtype = dataset.dtype

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(
            key, self.shape, support, self.dataset.__getitem__
        )


def hdf5_contents(path: Path, stack: ExitStack) -> Contents:
    """Each dataset of an HDF5 file.

    h5py opens it, since xarray's engines ignore the labels of axes, and h5netcdf refuses a dataset
    that has scales on only some of them.
    """
    h5py = optional_module("h5py", "data")
    file = stack.enter_context(h5py.File(path))
    if "_NCProperties" in file.attrs:
        return netcdf_contents(path, stack)
    found = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape:
            found[name.replace("/", ".")] = _hdf5_array(item)

    file.visititems(visit)
    return found


def _hdf5_array(dataset: Any) -> xr.DataArray:
    """A dataset whose axes are named by their labels or scales, and labelled by those scales."""
    scales = [axis[0] if len(axis) else None for axis in dataset.dims]
    if dataset.is_scale and dataset.ndim == 1:
        scales = [dataset]
    names = []
    for axis, scale in zip(dataset.dims, scales, strict=True):
        scale_name = None if scale is None else Path(scale.name).name
        names.append(axis.label or scale_name)
    dims = dimension_names(names)

    coords = {}
    for dim, size, scale in zip(dims, dataset.shape, scales, strict=True):
        if scale is not None and scale.shape == (size,):
            stored = xr.Variable(dim, as_plain(scale[()]), _hdf5_attributes(scale))
            coords[dim] = _decoded_coordinate(stored)
    values = indexing.LazilyIndexedArray(_OnDisk(dataset))
    array = xr.DataArray(xr.Variable(dims, values), coords, attrs=_hdf5_attributes(dataset))
    # HDF5's own fill value is 0 unless the writer chose one.
    has_own_fill = dataset.dtype.kind in "fiu" and array.attrs.keys().isdisjoint(_FILLS)
    array.encoding[_UNWRITTEN] = (dataset.fillvalue or None) if has_own_fill else None
    return array


def _hdf5_attributes(dataset: Any) -> dict[str, Any]:
    """The attributes that say what the stored numbers mean."""
    meaningful = (*_FILLS, *_PACKING, *VALID_RANGE, "units", "calendar")
    attrs = {}
    for name in meaningful:
        if name in dataset.attrs:
            entries = as_plain(np.ravel(dataset.attrs[name]))
            attrs[name] = entries[0] if entries.size == 1 else entries
    return attrs


# Missing values and packing


def loaded(name: str, array: xr.DataArray) -> xr.DataArray:
    """An array in memory, unpacked, with NaN for each value that its file marks as missing.

    xarray applies `_FillValue`, `missing_value` and the packing. It knows neither unwritten cells
    nor valid ranges. A range is dropped once applied, as it need not hold for what follows.
    """
    if _UNWRITTEN not in array.encoding or array.dtype.kind not in "fiu":
        return array.load()
    stored = xr.Variable(array.dims, array.values, _numeric_attributes(array))
    limits = {key: stored.attrs.pop(key) for key in VALID_RANGE if key in stored.attrs}
    decoded = _decode_cf(stored)
    values = decoded.values

    fill = array.encoding[_UNWRITTEN]
    is_unwritten = np.zeros(array.shape, bool) if fill is None else stored.values == fill
    is_invalid = _is_out_of_range(stored, values, limits) & ~np.isnan(values) & ~is_unwritten
    unwritten = f"{fill}, which marks a cell that was never written, and are read as missing."
    invalid = (
        "outside the valid range that the file states, and are read as missing. To keep them, open "
        "it with xarray."
    )
    for mask, fault in (is_unwritten, unwritten), (is_invalid, invalid):
        if mask.any():
            share = f"{mask.sum():,} of the {array.size:,} values"
            warn(f"{share} of {name!r} are {fault}", ReadWarning)
            values = np.where(mask, np.nan, values)
    return xr.DataArray(values, array.coords, array.dims, attrs=decoded.attrs)


def _numeric_attributes(array: xr.DataArray) -> dict[str, Any]:
    """An array's attributes, with those that decode it in the types that xarray needs."""
    attrs = dict(array.attrs)
    for name in attrs.keys() & {*_FILLS, *_PACKING, *VALID_RANGE}:
        numbers = np.asarray(attrs[name])
        # Some programs write numbers as text. xarray unpacks into the type of the packing, and
        # single precision would lose small steps beside a large offset.
        if numbers.dtype.kind not in "fiu" or name in _PACKING:
            numbers = numbers.astype(float)
        if array.dtype.kind == "f" and name not in _PACKING:
            numbers = numbers.astype(array.dtype)  # -999.9 differs between single and double.
        attrs[name] = numbers[()]
    return attrs


def _is_out_of_range(stored: xr.Variable, unpacked: Array, limits: dict[str, Any]) -> Array:
    """A mask of the values that are beyond the valid range that the `limits` state."""
    lowest, highest = limits.get("valid_range", (limits.get("valid_min"), limits.get("valid_max")))
    is_outside = np.zeros(stored.shape, bool)
    for limit, is_beyond in (lowest, np.less), (highest, np.greater):
        if limit is None:
            continue
        # The convention states the range in stored units, but a real range on integers is not.
        if stored.dtype.kind in "iu" and limit.dtype.kind == "f":
            is_outside |= is_beyond(unpacked, limit)
        elif stored.attrs.get("_Unsigned") == "true":
            unsigned = f"u{stored.dtype.itemsize}"
            is_outside |= is_beyond(stored.values.astype(unsigned), limit.astype(unsigned))
        else:
            is_outside |= is_beyond(stored.values, limit)
    return is_outside
