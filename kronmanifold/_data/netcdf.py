"""What NetCDF stores in a cell that was never written, which xarray leaves as a number."""

from typing import Any

import numpy as np

# The default fill value of each type. Bytes have none.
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
# The types whose default fill value no instrument gives. A saturated one gives 65535 or -32767.
_NEVER_DATA = ("f4", "f8", "i4", "i8")
VALID_RANGE = ("valid_range", "valid_min", "valid_max")
RANGE_ATTRIBUTES = (*VALID_RANGE, "actual_range")


def default_fill(dtype: np.dtype) -> float | None:
    return _DEFAULT_FILLS.get(dtype.str[1:])


def as_given(array: Any) -> Any:
    """A caller's `DataArray`, with NaN for each value that can only be a default fill value."""
    stored = array.encoding.get("dtype")  # xarray records it for an array that it opened.
    if stored is None or array.dtype.kind not in "fi":
        return array
    code = np.dtype(stored).str[1:]
    if code not in _NEVER_DATA:
        return array
    fill = _DEFAULT_FILLS[code]
    if code.startswith("f"):
        # Unpacking scales the fill value, and rounds it in single precision.
        scaled = fill * float(array.encoding.get("scale_factor", 1))
        is_unwritten = abs(array / scaled - 1) < 1e-6
    else:
        is_unwritten = array == fill
    return array.where(~is_unwritten) if array.chunks or is_unwritten.any() else array
