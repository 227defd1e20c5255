"""The gaps of a NetCDF variable that xarray leaves as numbers."""

from typing import Any

import numpy as np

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
RANGE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max", "actual_range")


def without_invalid(array: Any) -> Any:
    """A `DataArray` with NaN for the default fill value, and for values outside the valid range.

    Only an array straight from a file is changed. Arithmetic drops its `encoding` but may keep its
    attributes, whose range then no longer applies.
    """
    encoding, attrs = array.encoding, array.attrs
    if "dtype" not in encoding or array.dtype.kind not in "fiu":
        return array
    stored = np.dtype(encoding["dtype"])
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    packed = array if (scale, offset) == (1, 0) else (array.astype(float) - offset) / scale
    packed = packed.round() if stored.kind in "iu" else packed
    invalid = []
    if encoding.get("_FillValue") is None and stored.str[1:] in _DEFAULT_FILLS:
        invalid.append(packed == stored.type(_DEFAULT_FILLS[stored.str[1:]]))
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for limit, is_beyond in zip(np.ravel(limits), (np.less, np.greater), strict=False):
        if isinstance(limit, int | float | np.number):
            # The convention states the range in packed units, but a real range on integers is not.
            is_unpacked = stored.kind in "iu" and not isinstance(limit, int | np.integer)
            if encoding.get("_Unsigned") == "true" and not is_unpacked:
                limit = np.array(limit).astype(f"u{stored.itemsize}")
            invalid.append(is_beyond(array if is_unpacked else packed, limit))
    for cells in invalid:
        if array.chunks or cells.any():
            array = array.where(~cells)
    return array
