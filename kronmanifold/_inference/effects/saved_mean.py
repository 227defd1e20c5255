"""The fitted mean and its uncertainty, in a saved posterior."""

import math

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._data.design import Coding
from kronmanifold._deferred import Deferred
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.options import Columns
from kronmanifold._types import Array, Dims

from .fitted_mean import STATED, FittedMean, MeanErrors
from .satterthwaite import Satterthwaite, pooled_shape
from .saved_record import load_record, save_record

# Every saved array is finite, so this stands for infinite degrees of freedom.
_MOST_DF = 1e12


def _save_errors(saved: Archive, errors: MeanErrors) -> None:
    saved.header["mean_method"] = errors.method
    saved.arrays["mean_covariance"] = errors.covariance
    if isinstance(errors.df, Satterthwaite):
        saved.arrays["weighted_design"] = errors.df.design
        saved.arrays["seen"] = errors.df.seen
        saved.header["df_share"] = errors.df.share
    else:
        saved.arrays["mean_df"] = np.minimum(errors.df, _MOST_DF)


def save_mean(saved: Archive, mean: FittedMean) -> None:
    """Add the mean to an archive. With no design, its values stand for its one coefficient."""
    coding = mean.columns.coding
    saved.header["design"] = coding._asdict() if coding else None
    saved.header["pooled"] = mean.pooled
    [at_average] = mean.at(mean.average[None])
    saved.arrays["mean"] = at_average
    saved.arrays["inverse_gram"] = mean.inverse_gram
    if coding:
        saved.arrays["coefficients"] = mean.coefficients
        saved.arrays["undetermined"] = mean.undetermined
        saved.arrays["transform"] = mean.columns.transform
        saved.arrays["average"] = mean.average
    if mean.errors is not None:
        _save_errors(saved, mean.errors)
    if mean.record is not None:
        save_record(saved, mean.record)


def _broadcastable(saved: Archive, name: str, shape: Dims) -> Array:
    """A saved array, which must broadcast to this shape."""
    any_sizes = [None] * saved.arrays[name].ndim
    array = saved.array(name, any_sizes)
    require(np.broadcast_shapes(array.shape, shape) == shape, f"{name} has shape {array.shape}")
    return array


def _load_df(saved: Archive, metadata: Metadata, column_count: int) -> Array | Satterthwaite:
    """The degrees of freedom themselves, or what gives them if they depend on the contrast."""
    dims = metadata.labels.dims
    if "weighted_design" not in saved.arrays:
        return _broadcastable(saved, "mean_df", dims)
    design = saved.array("weighted_design", [int(metadata.count), column_count])
    shape = pooled_shape(dims, saved.header["pooled"])
    [share] = saved.numbers("df_share", 1)
    if metadata.cell_counts is None:
        return Satterthwaite(design, shape, seen=None, share=share)
    byte_count = math.ceil(math.prod(shape) / 8)  # Each cell has one bit.
    seen = saved.array("seen", [len(design), byte_count])
    require(seen.dtype == np.uint8, f"seen has dtype {seen.dtype}")
    return Satterthwaite(design, shape, seen=seen, share=share)


def _load_errors(saved: Archive, metadata: Metadata, inverse_gram: Array) -> MeanErrors | None:
    """The mean's uncertainty, or None if an estimated mean was saved without it."""
    is_stated = not inverse_gram.any()
    if is_stated:
        return STATED
    if "mean_covariance" not in saved.arrays:
        return None
    covariance_shape = metadata.labels.dims + inverse_gram.shape
    return MeanErrors(
        covariance=_broadcastable(saved, "mean_covariance", covariance_shape),
        df=_load_df(saved, metadata, len(inverse_gram)),
        method=str(saved.header["mean_method"]),
    )


def load_mean(saved: Archive, metadata: Metadata) -> FittedMean:
    """The mean that `save_mean` added, with the shape of each array checked."""
    dims = metadata.labels.dims
    has_gaps = metadata.cell_counts is not None
    values = saved.array("mean", dims, gaps=has_gaps)
    undetermined = None
    if saved.header["design"]:
        coding = Coding.from_header(saved.header["design"])
        column_count = len(coding.names)
        transform = saved.array("transform", [column_count, column_count])
        columns = Columns(coding, transform)
        average = saved.array("average", [column_count])
        coefficients = saved.array("coefficients", [column_count, *dims])
        if "undetermined" in saved.arrays:
            undetermined = saved.array("undetermined", [*dims, column_count, column_count])
    else:
        # The values are the intercepts, with NaN in a cell that was never seen.
        column_count = 1
        columns = Columns()
        average = np.ones(1)
        coefficients = np.nan_to_num(values)[None]
        is_unseen = np.isnan(values)
        if is_unseen.any():
            undetermined = is_unseen[..., None, None].astype(float)
    inverse_gram = saved.array("inverse_gram", [column_count, column_count])
    return FittedMean(
        columns=columns,
        average=average,
        inverse_gram=inverse_gram,
        deferred_coefficients=Deferred.known(coefficients),
        deferred_errors=Deferred.known(_load_errors(saved, metadata, inverse_gram)),
        deferred_record=Deferred.known(load_record(saved, metadata, column_count)),
        undetermined=undetermined,
        pooled=tuple(saved.header["pooled"]),
    )
