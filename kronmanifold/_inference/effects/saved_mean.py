"""The fitted mean and its uncertainty, in a saved posterior."""

import math

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._data.design import Coding
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.options import Columns
from kronmanifold._types import Array, Dims

from .fitted_mean import STATED, FittedMean, MeanErrors
from .satterthwaite import Satterthwaite, pooled_shape


def _save_errors(saved: Archive, errors: MeanErrors) -> None:
    saved.header["mean_method"] = errors.method
    saved.arrays["mean_covariance"] = errors.covariance
    if isinstance(errors.df, Satterthwaite):
        saved.arrays |= {"weighted_design": errors.df.design, "seen": errors.df.seen}
        saved.header["df_share"] = errors.df.share
    else:
        # Every saved array is finite.
        saved.arrays["mean_df"] = np.minimum(errors.df, 1e12)


def save_mean(saved: Archive, mean: FittedMean) -> None:
    coding = mean.columns.coding
    saved.header |= {"design": coding._asdict() if coding else None, "pooled": mean.pooled}
    saved.arrays |= {"mean": mean.at(mean.average[None])[0], "inverse_gram": mean.inverse_gram}
    if coding:
        saved.arrays |= {"coefficients": mean.coefficients, "undetermined": mean.undetermined}
        saved.arrays |= {"transform": mean.columns.transform, "average": mean.average}
    if mean.errors is not None:
        _save_errors(saved, mean.errors)


def _broadcastable(saved: Archive, name: str, shape: Dims) -> Array:
    array = saved.array(name, [None] * saved.arrays[name].ndim)
    require(np.broadcast_shapes(array.shape, shape) == shape, f"{name} has shape {array.shape}")
    return array


def _load_df(saved: Archive, metadata: Metadata, columns: int) -> Array | Satterthwaite:
    dims = metadata.labels.dims
    if "weighted_design" not in saved.arrays:
        return _broadcastable(saved, "mean_df", dims)
    design = saved.array("weighted_design", [int(metadata.count), columns])
    shape = pooled_shape(dims, saved.header["pooled"])
    [share] = saved.numbers("df_share", 1)
    if metadata.cell_counts is None:
        return Satterthwaite(design, shape, None, share)
    seen = saved.array("seen", [len(design), math.ceil(math.prod(shape) / 8)])
    require(seen.dtype == np.uint8, f"seen has dtype {seen.dtype}")
    return Satterthwaite(design, shape, seen, share)


def _load_errors(saved: Archive, metadata: Metadata, inverse_gram: Array) -> MeanErrors | None:
    if not inverse_gram.any():
        return STATED
    if "mean_covariance" not in saved.arrays:
        return None
    return MeanErrors(
        _broadcastable(saved, "mean_covariance", metadata.labels.dims + inverse_gram.shape),
        _load_df(saved, metadata, len(inverse_gram)),
        str(saved.header["mean_method"]),
    )


def load_mean(saved: Archive, metadata: Metadata) -> FittedMean:
    dims = metadata.labels.dims
    values = saved.array("mean", dims, gaps=metadata.cell_counts is not None)
    undetermined = None
    if saved.header["design"]:
        coding = Coding(**saved.header["design"])
        count = len(coding.names)
        columns = Columns(coding, saved.array("transform", [count, count]))
        average = saved.array("average", [count])
        coefficients = saved.array("coefficients", [count, *dims])
        if "undetermined" in saved.arrays:
            undetermined = saved.array("undetermined", [*dims, count, count])
    else:
        columns = Columns()
        average = np.ones(1)
        coefficients = np.nan_to_num(values)[None]
        if np.isnan(values).any():
            undetermined = np.isnan(values)[..., None, None].astype(float)
    inverse_gram = saved.array("inverse_gram", [len(average)] * 2)
    errors = _load_errors(saved, metadata, inverse_gram)
    pooled = tuple(saved.header["pooled"])
    return FittedMean(columns, coefficients, average, inverse_gram, errors, undetermined, pooled)
