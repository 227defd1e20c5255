"""Checks of arguments, with errors that name the cause and the remedy."""

import importlib
import math
import numbers
import sys
from collections.abc import Collection
from types import ModuleType
from typing import Any

import numpy as np

from ._types import Array, Dims

MAX_DENSE_BYTES = 2 * 10**9
_FLOAT64_BYTES = 8
# The asymmetry that is taken for rounding, on the scale of a correlation.
_ASYMMETRY = 1e-6


def check_real_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex. Only real numbers are supported: give the real and "
            "imaginary parts as two levels of one more mode."
        )
    if dtype.kind not in "fiub":
        raise TypeError(f"{name} must be numeric, not of dtype {dtype}. Convert it to float.")


def is_instance(value: object, module: str, *names: str) -> bool:
    """A test for an optional package's classes, which have no instance unless that is imported."""
    if module not in sys.modules:
        return False
    return isinstance(value, tuple([getattr(sys.modules[module], name, ()) for name in names]))


def is_dask_array(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


def numeric_array(value: Any, name: str) -> Array:
    """`value` in memory, with NaN for masked entries.

    All data comes in through here. The result is a view where possible, and keeps its real dtype
    unless that is wider than the float64 in which all is computed.
    """
    array = value if type(value) is np.ndarray else _unwrapped(value, name)
    check_real_dtype(array.dtype, name)
    if isinstance(array, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(array), np.nan, array.data)
    if array.dtype.itemsize > _FLOAT64_BYTES:
        return np.asarray(array, float)
    return array if isinstance(array, np.memmap) else np.asarray(array)


def _unwrapped(value: Any, name: str) -> Array:
    """One NumPy array of a labelled, lazy or masked array, or of a list of them."""
    if is_instance(value, "autograd.tracer", "Box"):
        raise TypeError(
            "autograd cannot differentiate through kronmanifold's own methods, which call LAPACK. "
            "Write this part of the cost in autograd.numpy, or give the problem its gradient."
        )
    if is_instance(value, "xarray", "DataArray"):
        value = value.data
    if is_dask_array(value):
        value = value.compute()
    if isinstance(value, list | tuple) and any(map(_may_have_mask, value)):
        value = [numeric_array(item, name) for item in value]
    try:
        return np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its parts must all have one shape.") from error


def _may_have_mask(value: object) -> bool:
    return np.ma.isMaskedArray(value) or is_dask_array(value)


def finite_array(value: object, name: str) -> Array:
    array = np.asarray(numeric_array(value, name), dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has NaN or infinite entries; all must be finite.")
    return array


def is_symmetric(matrix: Array) -> Array:
    """Whether a square matrix, or each of a stack, is symmetric up to rounding."""
    spread = np.sqrt(np.abs(matrix.diagonal(0, -2, -1)))
    allowed = _ASYMMETRY * spread[..., None, :] * spread[..., :, None]
    return (np.abs(matrix - matrix.swapaxes(-1, -2)) <= allowed).all(axis=(-2, -1))


def symmetric_matrix(value: object, name: str) -> Array:
    """A copy of `value`, made exactly symmetric if it is so up to rounding."""
    matrix = finite_array(value, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}.")
    if not is_symmetric(matrix):
        raise ValueError(f"{name} is not symmetric.")
    return (matrix + matrix.T) / 2


def whole_number(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def positive_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}.")
    return float(value)


def probability(value: object, name: str) -> float:
    number = positive_number(value, name)
    if number >= 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95, not {value}.")
    return number


def mode_sizes(dims: Any) -> Dims:
    """The argument `dims` as a tuple of two or more positive whole numbers."""
    sizes = tuple(dims) if np.iterable(dims) else dims
    if not isinstance(sizes, tuple) or len(sizes) < 2:
        raise ValueError(f"dims must list the sizes of two or more modes, not {sizes!r}.")
    return tuple(whole_number(size, "each size in dims") for size in sizes)


def listed(value: Any, name: str) -> list[Any]:
    """Several items, or a single one, as a list."""
    is_single = isinstance(value, str) or not np.iterable(value)
    items = [value] if is_single else list(value)
    if not items:
        raise ValueError(f"{name} is empty; give at least one.")
    return items


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_dense_size(order: int, alternative: str, count: int = 1) -> None:
    """Refuse `count` dense matrices of this order before they are allocated."""
    needed = _FLOAT64_BYTES * count * order**2
    if needed > MAX_DENSE_BYTES:
        shape = (order, order) if count == 1 else (count, order, order)
        raise ValueError(
            f"A dense result of shape {shape} needs {needed / 1e9:,.1f} GB, past the limit "
            f"of {MAX_DENSE_BYTES / 1e9:.0f} GB. Instead, {alternative}."
        )


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a module, or say which of this package's extras installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.partition('.')[0]}, from the '{extra}' extra. Install it with: "
            f'pip install "kronmanifold[{extra}]"'
        ) from error
