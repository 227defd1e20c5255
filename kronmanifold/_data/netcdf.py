"""The gaps of a NetCDF variable that xarray leaves as numbers."""

import operator
from functools import reduce
from typing import Any

import numpy as np

from kronmanifold._warnings import ReadWarning, warn

# What the NetCDF library stores in a cell that was never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}
_VALID_RANGE = ("valid_range", "valid_min", "valid_max")
RANGE_ATTRIBUTES = (*_VALID_RANGE, "actual_range")


def _is_from_a_file(array: Any) -> bool:
    """Most arithmetic drops an array's `encoding`, though arithmetic in place keeps it."""
    return "dtype" in array.encoding and array.dtype.kind in "fiu"


def _as_stored(array: Any) -> Any:
    """The values as the file holds them: `(value − add_offset) / scale_factor`."""
    scale = array.encoding.get("scale_factor", 1)
    offset = array.encoding.get("add_offset", 0)
    is_packed = (scale, offset) != (1, 0)
    packed = (array.astype(float) - offset) / scale if is_packed else array
    return packed.round() if np.dtype(array.encoding["dtype"]).kind in "iu" else packed


def _never_written(array: Any) -> list[Any]:
    """The mask of the cells that hold the default fill value, if that applies."""
    stored = np.dtype(array.encoding["dtype"])
    default_fill = _DEFAULT_FILLS.get(stored.str[1:])
    if default_fill is None or array.encoding.get("_FillValue") is not None:
        return []
    return [_as_stored(array) == stored.type(default_fill)]


def _out_of_range(array: Any) -> list[Any]:
    """A mask for each limit of the valid range, of the cells that are beyond it."""
    stored = np.dtype(array.encoding["dtype"])
    attrs = array.attrs
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    masks = []
    for limit, is_beyond in zip(np.ravel(limits), (np.less, np.greater), strict=False):
        if not isinstance(limit, int | float | np.number):
            continue
        # The convention states the range in packed units, but a real range on integers is not.
        if stored.kind in "iu" and not isinstance(limit, int | np.integer):
            masks.append(is_beyond(array, limit))
            continue
        if array.encoding.get("_Unsigned") == "true":
            limit = np.array(limit).astype(f"u{stored.itemsize}")
        masks.append(is_beyond(_as_stored(array), limit))
    return masks


def _count_beyond(array: Any, never_written: list[Any]) -> int:
    """How many written values are outside the valid range."""
    beyond = _out_of_range(array)
    if not beyond:
        return 0
    cells = reduce(operator.or_, beyond)
    for unwritten in never_written:
        cells = cells & ~unwritten
    return int(cells.sum())


def _masked(array: Any, masks: list[Any]) -> Any:
    for cells in masks:
        if array.chunks or cells.any():
            array = array.where(~cells)
    return array


def as_read(array: Any, *, has_default_fill: bool = True) -> Any:
    """A `DataArray` that was just read, with NaN for each cell that its file marks as invalid.

    The range is dropped once it has been applied, since it need not hold for what the array
    becomes. Only the NetCDF library has default fill values: in other files 65535 is a number.
    """
    if not _is_from_a_file(array):
        return array
    never_written = _never_written(array) if has_default_fill else []
    count = _count_beyond(array, never_written)
    if count:
        warn(
            f"{count:,} of the {array.size:,} values of {array.name!r} are outside the valid range "
            "that the file states, and are read as gaps. To keep them, open it with xarray.",
            ReadWarning,
        )
    valid = _masked(array, never_written + _out_of_range(array)).copy(deep=False)
    valid.attrs = {key: value for key, value in array.attrs.items() if key not in _VALID_RANGE}
    return valid


def as_given(array: Any) -> Any:
    """A caller's `DataArray`, with NaN for the default fill value, which is never data.

    The caller may have changed its values since xarray opened it, so its range is not applied.
    """
    if not _is_from_a_file(array):
        return array
    never_written = _never_written(array)
    count = _count_beyond(array, never_written)
    if count:
        warn(
            f"The array's attributes state a valid range, and {count:,} of its values are outside "
            "it. They are used as they are. If they stand for missing cells, open the file with "
            "km.read. If the range no longer applies, remove it with drop_attrs().",
            ReadWarning,
        )
    return _masked(array, never_written)
