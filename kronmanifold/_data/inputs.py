"""The checks that turn what a user passes as data into blocks, labels and moments."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from kronmanifold._checks import check_real_dtype, is_dask_array, is_instance, numeric_array
from kronmanifold._types import Data

from .blocks import ArrayBlocks, Blocks, Hdf5Array, Moments, cell_moments
from .dask import DaskBlocks
from .epochs import from_epochs
from .labels import Labels, is_data_array

# Some steps give each mode two axes, and NumPy allows 64.
MAX_MODES = 31
# A fit holds this many matrices of each full factor's size: roots, Gram matrices and their history.
_COPIES = 40
_FLOAT_BYTES = 8
# The memory that is assumed where the system does not tell, as on Windows.
_ASSUMED_BYTES = 2.0**36


@cache
def memory_bytes() -> float:
    """The machine's memory, or this process's limit if that is lower."""
    limits = [_ASSUMED_BYTES]
    with suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(ValueError, OSError):
        container_limit = Path("/sys/fs/cgroup/memory.max").read_text()  # A number, or "max".
        limits.append(int(container_limit))
    with suppress(ImportError):
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)  # Negative if there is none.
        limits.append(soft_limit)
    return min(limit for limit in limits if limit > 0)


def check_mode_count(count: int) -> None:
    """Refuse more modes than NumPy has axes for."""
    if count > MAX_MODES:
        raise ValueError(
            f"data has {count} modes, and NumPy's limit on axes allows {MAX_MODES}. Drop the modes "
            "of size 1, or merge some with reshape."
        )


def check_factor_size(labels: Labels, mode: int) -> None:
    """Refuse a mode whose full factor could not be fitted in memory."""
    needed = _FLOAT_BYTES * _COPIES * labels.dims[mode] ** 2
    if needed > memory_bytes():
        raise ValueError(
            f"A full factor for {labels.describe(mode)}, with its {labels.dims[mode]:,} levels, "
            f"would need about {needed / 1e9:,.0f} GB to fit, and there are "
            f"{memory_bytes() / 1e9:,.0f} GB. Use fewer levels, or fit with a structure that "
            f"needs no matrix, such as structure={{{mode}: 'ar1'}}."
        )


def _check_not_table_or_path(data: object) -> None:
    is_table = type(data).__name__ == "DataFrame" or is_instance(data, "xarray", "Dataset")
    if is_table or isinstance(data, str):
        raise TypeError(
            f"data is a {type(data).__name__}, not an array. `km.read` makes one of a file or a "
            "table; of an xarray Dataset, pass one variable."
        )


def _least_axes(data: Data, sample: str | None) -> int:
    """Two axes are observations of one mode only if the caller, or `read`, says so."""
    names_its_sample = is_data_array(data) and (sample is not None or "sample" in data.attrs)
    return 2 if names_its_sample else 3


def as_blocks(data: Data, sample: str | None) -> tuple[Blocks, Labels]:
    """The data as blocks of shape `(count, *dims)`, and their labels.

    `sample` names the dimension of a `DataArray` that holds the observations. By default it is the
    one that `read` recorded, or else the first.
    """
    data = from_epochs(data)
    _check_not_table_or_path(data)
    least_axes = _least_axes(data, sample)
    labels = None
    if is_data_array(data) and data.ndim:
        recorded = data.attrs.get("sample")
        if sample is None and recorded in data.dims:
            sample = recorded
        data, labels = Labels.split(data, sample)
    elif sample is not None:
        raise ValueError(
            "sample= names a dimension of an xarray.DataArray. In a plain array the observations "
            "come first: use np.moveaxis."
        )
    if is_instance(data, "h5py", "Dataset"):
        data = Hdf5Array(data)
    if is_dask_array(data) or isinstance(data, Hdf5Array):
        check_real_dtype(data.dtype, "data")
    else:
        data = numeric_array(data, "data")
    if 0 in data.shape:
        raise ValueError(f"data is empty: its shape is {data.shape}.")
    if len(data.shape) < least_axes:
        raise ValueError(
            f"data has shape {data.shape}, and needs (observations, d_0, d_1, …). For one series "
            "pass Y[None, :, None]; for one matrix observation pass Y[None]; for observations "
            "of one mode pass Y[:, :, None], or name a DataArray's sample dimension; for flattened "
            "ones pass Y.reshape(n, d_0, d_1, …)."
        )
    check_mode_count(len(data.shape) - 1)
    blocks = DaskBlocks(data) if is_dask_array(data) else ArrayBlocks(data)
    return blocks, labels or Labels(blocks.dims)


def checked_moments(blocks: Blocks, labels: Labels) -> Moments:
    """Each cell's moments, for data that have no infinity and are not all missing."""
    moments = cell_moments(blocks)
    if moments.infinite_cell >= 0:
        cell = tuple(map(int, np.unravel_index(moments.infinite_cell, blocks.dims)))
        cell_values = np.asarray(blocks.array[:, *cell])
        observation = np.isinf(cell_values).argmax()
        raise ValueError(
            f"data is infinite in observation {observation}, {labels.describe_cell(cell)}. "
            "Correct it, or set it to NaN to mark it missing."
        )
    if len(moments.empty) == blocks.count:
        raise ValueError("Every cell of data is missing (NaN or masked).")
    return moments
