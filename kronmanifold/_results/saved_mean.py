"""The fitted mean and its uncertainty, in a saved posterior."""

import math
from dataclasses import fields

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._data.design import Coding
from kronmanifold._data.formula import Formula
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.operators import KroneckerPlusLowRank, Operator, Unstructured
from kronmanifold._model.exact import load_base, save_base
from kronmanifold._model.mean import Columns
from kronmanifold._model.metadata import Metadata
from kronmanifold._types import Array, Dims

from .fitted_data import Record
from .fitted_mean import STATED, FittedMean
from .satterthwaite import Satterthwaite
from .shared_mean import SharedErrors, SharedMean
from .standard_errors import CellErrors

# The record is an archive of its own within the posterior's: its arrays have this prefix.
_PREFIX = "record_"
# Every saved array is finite, so this stands for infinite degrees of freedom.
_MOST_DF = 1e12
# A file has no say in whether its formula is trusted.
_FORMULA_KEYS = [field.name for field in fields(Formula) if field.name != "is_from_file"]


def _save_covariance(part: Archive, covariance: Operator) -> None:
    """Save one root or, as the exact family does, a base and any part of low rank."""
    if isinstance(covariance, Unstructured):
        part.arrays["root"] = covariance.factor.root
        return
    if isinstance(covariance, KroneckerPlusLowRank):
        part.arrays["directions"] = covariance.directions
        part.arrays["excess"] = covariance.excess
        covariance = covariance.base
    save_base(part, covariance)


def _load_covariance(part: Archive, ranks: Dims) -> Operator:
    if "root" in part.arrays:
        root = part.array("root", [math.prod(ranks)] * 2)
        return Unstructured(Cholesky.from_array(root), ranks)
    base = load_base(part, ranks)
    if "excess" not in part.arrays:
        return base
    excess = part.array("excess", [None])
    require((excess > -1).all(), "the record's excess is below -1")
    directions = part.array("directions", [len(excess), base.order])
    return KroneckerPlusLowRank(base, directions, excess)


def _save_record(saved: Archive, record: Record) -> None:
    arrays = {
        "mean": record.mean,
        "squares": record.squares,
        "marks": record.marks,
        "design": record.design,
        "seen": record.seen,
        "clusters": record.clusters,
        "constant": np.flatnonzero(record.constant),
    }
    part = Archive({"equation_slope": record.equation_slope}, arrays)
    if record.covariance is not None:
        _save_covariance(part, record.covariance)
    saved.header["record"] = part.header
    saved.arrays |= {_PREFIX + name: array for name, array in part.arrays.items()}


def _load_seen(saved: Archive, count: int, shape: Dims) -> Array:
    seen = saved.array("seen", [count, math.ceil(math.prod(shape) / 8)])  # Each cell has one bit.
    require(seen.dtype == np.uint8, f"seen has dtype {seen.dtype}")
    return seen


def _load_clusters(saved: Archive, count: int) -> Array | None:
    """Each observation's cluster, as numbers from 0 with none left out."""
    if _PREFIX + "clusters" not in saved.arrays:
        return None
    clusters = saved.array(_PREFIX + "clusters", [count])
    numbers = np.unique(clusters)
    is_valid = clusters.dtype.kind == "i" and np.array_equal(numbers, np.arange(len(numbers)))
    require(is_valid, "the record's clusters are invalid")
    return clusters


def _load_record(saved: Archive, metadata: Metadata, column_count: int) -> Record | None:
    if "record" not in saved.header:
        return None
    arrays = {
        name.removeprefix(_PREFIX): array
        for name, array in saved.arrays.items()
        if name.startswith(_PREFIX)
    }
    part = Archive(saved.header["record"], arrays)
    dims = metadata.labels.dims
    count = int(metadata.count)
    has_missing = metadata.cell_counts is not None
    has_design = bool(saved.header["design"])
    clusters = _load_clusters(saved, count)
    has_roles = has_design or clusters is not None
    is_ordered = has_missing or has_roles or saved.header["tail_df"] is not None
    constant = np.zeros(dims, bool)
    constant.flat[part.array("constant", [None])] = True
    [equation_slope] = part.numbers("equation_slope", 1, least=-math.inf)
    return Record(
        count=count,
        mean=part.array("mean", dims),
        squares=part.array("squares", dims),
        marks=part.array("marks", [count if is_ordered else None]),
        design=part.array("design", [count, column_count]) if has_design else None,
        constant=constant,
        equation_slope=equation_slope,
        clusters=clusters,
        seen=_load_seen(part, count, dims) if has_missing else None,
        covariance=_load_covariance(part, metadata.subspace.ranks) if has_missing else None,
    )


def _save_errors(saved: Archive, errors: CellErrors) -> None:
    saved.header["mean_method"] = errors.method
    saved.arrays["mean_covariance"] = errors.covariance
    if isinstance(errors.df, Satterthwaite):
        saved.arrays["weighted_design"] = errors.df.design
        saved.arrays["seen"] = errors.df.seen
        saved.header["df_share"] = errors.df.share
    else:
        saved.arrays["mean_df"] = np.minimum(errors.df, _MOST_DF)


def _save_shared(saved: Archive, mean: SharedMean) -> None:
    errors = mean.errors
    saved.header["formula"] = {key: getattr(mean.formula, key) for key in _FORMULA_KEYS}
    saved.header["of_modes"] = list(mean.of_modes)
    saved.header["mean_method"] = errors.method
    saved.header["model_df"] = errors.model_df
    saved.arrays |= {f"variable_{index}": one for index, one in enumerate(mean.of_modes.values())}
    saved.arrays["coefficients"] = mean.coefficients
    saved.arrays["average"] = mean.average
    saved.arrays["leverage_root"] = mean.leverage_root
    for name in "root", "sandwich", "gains", "lone", "slopes":
        saved.arrays[f"mean_{name}"] = getattr(errors, name)


def _load_shared(saved: Archive, dims: Dims) -> SharedMean:
    """A formula's mean. The formula is not even parsed until new data need it."""
    header = saved.header
    formula = Formula(**{key: header["formula"][key] for key in _FORMULA_KEYS}, is_from_file=True)
    require(isinstance(formula.text, str), "the formula is not text")
    of_modes = {}
    for index, name in enumerate(header["of_modes"]):
        of_modes[name] = variable = saved.arrays[f"variable_{index}"]
        has_shape = np.broadcast_shapes(variable.shape, (1, *dims)) == (1, *dims)
        require(has_shape and variable.dtype.kind in "fU", f"variable_{index} is invalid")
    size = len(formula.names)
    errors = SharedErrors(
        root=saved.array("mean_root", [size, size]),
        sandwich=saved.array("mean_sandwich", [size, size]),
        gains=saved.array("mean_gains", [None, size, size]),
        lone=saved.array("mean_lone", [size, size]),
        slopes=saved.array("mean_slopes", [None, size, size]),
        model_df=saved.numbers("model_df", 1)[0],
        method=str(header["mean_method"]),
    )
    return SharedMean(
        formula=formula,
        of_modes=of_modes,
        average=saved.array("average", [*dims, size], may_miss=True),
        leverage_root=saved.array("leverage_root", [size, size]),
        deferred_coefficients=Deferred.known(saved.array("coefficients", [size])),
        deferred_errors=Deferred.known(errors),
    )


def save_mean(saved: Archive, mean: FittedMean | SharedMean) -> None:
    """Add the mean to an archive. With no design, its values stand for its one coefficient."""
    if isinstance(mean, SharedMean):
        _save_shared(saved, mean)
        return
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
        _save_record(saved, mean.record)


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
    shape = tuple(1 if mode in saved.header["pooled"] else size for mode, size in enumerate(dims))
    seen = None if metadata.cell_counts is None else _load_seen(saved, len(design), shape)
    [share] = saved.numbers("df_share", 1)
    return Satterthwaite(design, shape, seen, share, _load_clusters(saved, len(design)))


def _load_errors(saved: Archive, metadata: Metadata, inverse_gram: Array) -> CellErrors | None:
    """The mean's uncertainty, or None if an estimated mean was saved without it."""
    is_stated = not inverse_gram.any()
    if is_stated:
        return STATED
    if "mean_covariance" not in saved.arrays:
        return None
    covariance_shape = metadata.labels.dims + inverse_gram.shape
    return CellErrors(
        covariance=_broadcastable(saved, "mean_covariance", covariance_shape),
        df=_load_df(saved, metadata, len(inverse_gram)),
        method=str(saved.header["mean_method"]),
    )


def load_mean(saved: Archive, metadata: Metadata) -> FittedMean | SharedMean:
    """The mean that `save_mean` added, with the shape of each array checked."""
    dims = metadata.labels.dims
    if "formula" in saved.header:
        return _load_shared(saved, dims)
    has_missing = metadata.cell_counts is not None
    values = saved.array("mean", dims, may_miss=has_missing)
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
        deferred_record=Deferred.known(_load_record(saved, metadata, column_count)),
        undetermined=undetermined,
        pooled=tuple(saved.header["pooled"]),
    )
