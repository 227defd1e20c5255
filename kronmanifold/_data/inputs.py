"""The checks that turn what a user passes as data into blocks, labels and moments."""

from typing import Any

import numpy as np

from kronmanifold._checks import check_real_dtype, is_dask_array, is_instance, numeric_array

from .blocks import ArrayBlocks, Blocks
from .dask import DaskBlocks
from .epochs import from_epochs
from .labels import Labels, is_data_array
from .moments import Moments, cell_moments
from .size import check_mode_count


def as_blocks(data: Any, sample: str | None) -> tuple[Blocks, Labels]:
    data, labels = from_epochs(data), None
    is_table = type(data).__name__ == "DataFrame" or is_instance(data, "xarray", "Dataset")
    if is_table or isinstance(data, str):
        raise TypeError(
            f"data is a {type(data).__name__}, not an array. `km.read` makes one of a file or a "
            "table; of an xarray Dataset, pass one variable."
        )
    # Two dimensions are observations of one mode only if the caller, or `read`, says so.
    least = 3 - (is_data_array(data) and (sample is not None or "sample" in data.attrs))
    if is_data_array(data) and data.ndim:
        stated = data.attrs.get("sample")
        sample = stated if sample is None and stated in data.dims else sample
        data, labels = Labels.split(data, sample)
    elif sample is not None:
        raise ValueError(
            "sample= names a dimension of an xarray.DataArray. In a plain array the observations "
            "come first: use np.moveaxis."
        )
    if is_dask_array(data) or is_instance(data, "h5py", "Dataset"):
        check_real_dtype(data.dtype, "data")
    else:
        data = numeric_array(data, "data")
    if 0 in data.shape:
        raise ValueError(f"data is empty: its shape is {data.shape}.")
    if data.ndim < least:
        raise ValueError(
            f"data has shape {data.shape}, and needs (observations, d_0, d_1, …). For one matrix "
            "observation pass Y[None]; for observations of one mode pass Y[:, :, None], or name a "
            "DataArray's sample dimension; for flattened ones pass Y.reshape(n, d_0, d_1, …)."
        )
    check_mode_count(data.ndim - 1)
    blocks = DaskBlocks(data) if is_dask_array(data) else ArrayBlocks(data)
    return blocks, labels or Labels(blocks.dims)


def checked_moments(blocks: Blocks, labels: Labels) -> Moments:
    moments = cell_moments(blocks)
    if moments.infinite_cell >= 0:
        cell = tuple(map(int, np.unravel_index(moments.infinite_cell, blocks.dims)))
        observation = np.isinf(np.asarray(blocks.array[:, *cell])).argmax()
        raise ValueError(
            f"data is infinite in observation {observation}, {labels.describe_cell(cell)}. "
            "Correct it, or set it to NaN to mark it missing."
        )
    if len(moments.empty) == blocks.count:
        raise ValueError("Every cell of data is missing (NaN or masked).")
    return moments
