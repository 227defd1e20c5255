"""The checks that turn what a user passes as data into blocks, labels and moments."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from kronmanifold._checks import check_real_dtype, is_dask_array, is_instance, numeric_array
from kronmanifold._types import Data

from .blocks import Blocks, Hdf5Array, Moments, cell_moments
from .dask import DaskBlocks
from .epochs import from_epochs
from .labels import Labels, is_data_array

# Some steps give each mode two axes, and NumPy allows 64.
_MAX_MODES = 31
# A fit holds this many matrices of each full factor's size: roots, Gram matrices and their history.
_COPIES = 40
_FLOAT_BYTES = 8
# The memory that is assumed where the system does not tell, as on Windows.
_ASSUMED_BYTES = 2.0**36


@cache
def _memory_bytes() -> float:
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


def check_factor_size(labels: Labels, mode: int) -> None:
    """Refuse a mode whose full factor could not be fitted in memory."""
    needed = _FLOAT_BYTES * _COPIES * labels.dims[mode] ** 2
    if needed > _memory_bytes():
        raise ValueError(
            f"A full factor for {labels.describe(mode)}, with its {labels.dims[mode]:,} levels, "
            f"would need about {needed / 1e9:,.0f} GB to fit, and there are "
            f"{_memory_bytes() / 1e9:,.0f} GB. Use fewer levels, or fit with a structure that "
            f"needs no matrix, such as structure={{{mode}: 'ar1'}}."
        )


def as_blocks(data: Data, sample: str | None) -> tuple[Blocks, Labels]:
    """The data as blocks of shape `(count, *dims)`, and their labels.

    `sample` names the dimension of a `DataArray` that holds the observations. By default it is the
    one that `read` recorded, or else the first.
    """
    is_table = type(data).__name__ == "DataFrame" or is_instance(data, "xarray", "Dataset")
    if is_table or isinstance(data, str):
        raise TypeError(
            f"data is a {type(data).__name__}, not an array. `km.read` makes one of a file or a "
            "table; of an xarray Dataset, pass one variable."
        )
    data = from_epochs(data)
    labels = None
    least_axes = 3
    if is_data_array(data) and data.ndim:
        if sample is not None or "sample" in data.attrs:
            least_axes = 2  # Someone has said that these are observations of one mode.
        if sample is None and data.attrs.get("sample") in data.dims:
            sample = data.attrs["sample"]
        data, labels = Labels.split(data, sample)
    elif sample is not None:
        raise ValueError(
            "sample= names a dimension of an xarray.DataArray. In a plain array the observations "
            "come first: use np.moveaxis."
        )

    is_dask = is_dask_array(data)
    if is_dask or is_instance(data, "h5py", "Dataset"):
        check_real_dtype(data.dtype, "data")
        data = data if is_dask else Hdf5Array(data)
    else:
        data = numeric_array(data, "data")
    shape = data.shape
    if 0 in shape:
        raise ValueError(f"data is empty: its shape is {shape}.")
    if len(shape) < least_axes:
        raise ValueError(
            f"data has shape {shape}, and needs (observations, d_0, d_1, …). For one series "
            "pass Y[None, :, None]; for one matrix observation pass Y[None]; for observations "
            "of one mode pass Y[:, :, None], or name a DataArray's sample dimension; for flattened "
            "ones pass Y.reshape(n, d_0, d_1, …)."
        )
    if len(shape) - 1 > _MAX_MODES:
        raise ValueError(
            f"data has {len(shape) - 1} modes, and NumPy's limit on axes allows {_MAX_MODES}. Drop "
            "the modes of size 1, or merge some with reshape."
        )
    blocks = DaskBlocks(data) if is_dask else Blocks(data)
    return blocks, labels or Labels(blocks.dims)


def checked_moments(blocks: Blocks, labels: Labels) -> Moments:
    """Each cell's moments, for data that have no infinity and are not all missing."""
    moments = cell_moments(blocks)
    if len(moments.empty) == blocks.count:
        raise ValueError("Every cell of data is missing (NaN or masked).")
    is_finite = np.isfinite(moments.mean)
    if not is_finite.all():
        cell = np.argwhere(~is_finite)[0].tolist()
        is_infinite = np.isinf(np.asarray(blocks.array[:, *cell]))
        if is_infinite.any():  # Otherwise the sum has overflowed, which has an error of its own.
            raise ValueError(
                f"data is infinite in observation {is_infinite.argmax()}, "
                f"{labels.describe_cell(cell)}. Correct it, or set it to NaN to mark it missing."
            )
    return moments
