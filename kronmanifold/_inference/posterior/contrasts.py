"""A contrast of the coefficients as an `Estimate`: in each cell, or combined across cells."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kronmanifold._data.labels import Labels
from kronmanifold._inference.effects.across.base import JointErrors, by_cell
from kronmanifold._inference.effects.across.by_model import ByModel
from kronmanifold._inference.effects.across.combinations import (
    Cells,
    Combinations,
    sparse_kron,
    stated_combinations,
)
from kronmanifold._inference.effects.across.complete import Complete
from kronmanifold._inference.effects.across.independence import FreeWeights
from kronmanifold._inference.effects.across.same_data import SameData, same_data
from kronmanifold._inference.effects.across.with_gaps import WithGaps
from kronmanifold._inference.effects.cell_errors import MeanFit, own_grams
from kronmanifold._inference.effects.fitted_mean import ROUNDING, STATED, FittedMean
from kronmanifold._inference.effects.pooling import weighting_cost
from kronmanifold._inference.effects.satterthwaite import pooled_shape
from kronmanifold._inference.effects.standard_errors import needs_the_model
from kronmanifold._inference.estimate import Estimate
from kronmanifold._inference.joint_test import (
    NO_ERRORS,
    JointTest,
    NoJointTest,
    hotelling,
    too_many,
)
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._types import Array, Data
from kronmanifold._warnings import UnidentifiedWarning, warn

from .fitted import Fitted

# The covariance of more combinations than this is not formed.
_MOST_JOINT = 1000
# A sum of weights that is below this share of their sizes is rounding.
_CANCELLED = 1e-12


class _Uncertainty(NamedTuple):
    """That of r combinations. The arrays have the shape `(r,)`."""

    standard_errors: Array
    df: Array
    method: str
    joint: JointTest | NoJointTest


def _values(fitted: Fitted, row: Array, weights: sparse.csr_array) -> Array:
    """The combinations themselves. One that weighs an undetermined cell is NaN."""
    [in_cells] = fitted.mean.at(row[None])
    values = weights @ in_cells.ravel()
    is_spoilt = np.isnan(values) & (np.diff(weights.indptr) > 1)
    if is_spoilt.any():
        cells = weights[np.flatnonzero(is_spoilt)[:1]].indices
        first = np.unravel_index(cells[np.isnan(in_cells.flat[cells])][0], in_cells.shape)
        warn(
            f"{is_spoilt.sum():,} of the {len(values):,} combinations are NaN, as they weigh a "
            "cell whose observations do not determine this contrast, such as "
            f"{fitted.metadata.labels.describe_cell(list(map(int, first)))}. Give such cells the "
            "weight 0.",
            UnidentifiedWarning,
        )
    return values


def _joined(weights: sparse.csr_array, labels: Labels, pooled: tuple[int, ...]) -> sparse.csr_array:
    """The weights summed over the cells that share a mean, from the shape `(r, p)` to `(r, g)`."""
    matrices = [
        np.ones((size, 1)) if mode in pooled else sparse.eye_array(size)
        for mode, size in enumerate(labels.dims)
    ]
    joining = sparse_kron(matrices)
    sums = weights @ joining
    # Weights such as 0.1, 0.2 and −0.3 cancel, although their sum in floating point is not zero.
    return sums.multiply(abs(sums) > _CANCELLED * (abs(weights) @ joining))


def _joint_errors(fitted: Fitted, same: SameData, row: Array) -> JointErrors:
    """The method that suits the data. It is that of each cell, but with no limit on size."""
    data = same.dataset
    errors = fitted.mean.errors
    assert errors is not None
    modelled = fitted.distribution.modelled()
    # Where the fibres are too few to pool, no cell has an error, so no combination has either.
    if needs_the_model(data) or math.isinf(weighting_cost(data).inflation):
        return ByModel(data, errors, modelled, row)
    grams = own_grams(data, same.weights)
    fit = MeanFit(data.mean, fitted.mean.coefficients, same.weights, pseudo_inverse(grams))
    gaps = same.record.gaps
    if gaps is None:
        return Complete(same, fit, errors, modelled, row)
    if gaps.coefficients is not None:
        fit = fit._replace(coefficients=gaps.coefficients)
    return WithGaps(same, fit, grams, row)


def _roundings(mean: FittedMean, row: Array, weights: sparse.csr_array) -> Array:
    """The variance of each combination that is no more than rounding, as in a single cell."""
    assert mean.errors is not None
    traces = np.einsum("...jj", mean.errors.covariance)
    largest_errors = np.sqrt(np.maximum(traces, 0) * (row @ row))
    by_level = np.broadcast_to(largest_errors, mean.coefficients.shape[1:])
    return ROUNDING * np.square(abs(weights) @ by_level.max(axis=mean.pooled).ravel())


def _why_untestable(count: int) -> NoJointTest | None:
    """What rules out a joint test of so many combinations, before any work is done."""
    if count > _MOST_JOINT:
        return too_many(count, f"one test, which takes at most {_MOST_JOINT:,}")
    return None


def _uncertainty(
    fitted: Fitted, same: SameData, row: Array, on_cells: sparse.csr_array, values: Array
) -> _Uncertainty:
    """That of the combinations with these `values`, and these weights of shape `(r, p)`."""
    mean = fitted.mean
    metadata = fitted.metadata
    errors = _joint_errors(fitted, same, row)
    varies = ~np.asarray(same.record.constant.all(mean.pooled)).ravel()
    weights = by_cell(_joined(on_cells, metadata.labels, mean.pooled), varies)
    deviations = np.sqrt(errors.cell_variances) * varies
    shape = pooled_shape(metadata.labels.dims, mean.pooled)
    free = FreeWeights.of(weights, deviations.reshape(shape), metadata.subspace)

    count = len(values)
    standard_errors = np.full(count, np.nan)
    df = np.full(count, np.nan)
    candidates = np.flatnonzero(~np.isnan(values) & free.can_vary)
    if not len(candidates):
        return _Uncertainty(standard_errors, df, errors.method, NO_ERRORS)
    weights = weights[candidates]
    joint: JointTest | NoJointTest | None = _why_untestable(len(candidates))
    covariance = None if joint else errors.covariance(weights)
    variances = errors.variances(weights) if covariance is None else covariance.diagonal()

    has_error = variances > _roundings(mean, row, weights)
    if not has_error.any():
        return _Uncertainty(standard_errors, df, errors.method, NO_ERRORS)
    tested = candidates[has_error]
    weights = weights[np.flatnonzero(has_error)]
    standard_errors[tested] = np.sqrt(variances[has_error])
    df[tested] = errors.df(weights)
    if covariance is not None:
        basis = free.independent(tested)
        joint = hotelling(
            values=basis @ values[tested],
            covariance=basis @ covariance[np.ix_(has_error, has_error)] @ basis.T,
            df=errors.joint_df(weights, len(basis)),
            left_out=count - len(tested),
        )
    assert joint is not None
    return _Uncertainty(standard_errors, df, errors.method, joint)


def _estimate(combinations: Combinations, values: Array, uncertainty: _Uncertainty) -> Estimate:
    return Estimate(
        centre=values.reshape(combinations.shape),
        spread=uncertainty.standard_errors.reshape(combinations.shape),
        df=uncertainty.df.reshape(combinations.shape),
        label=combinations.label,
        method=uncertainty.method,
        joint=uncertainty.joint,
        axis_names=combinations.names,
    )


def _of_stated_mean(fitted: Fitted, row: Array, combinations: Combinations) -> Estimate:
    values = _values(fitted, row, combinations.weights)
    df = np.full(len(values), STATED.df)
    return _estimate(
        combinations, values, _Uncertainty(np.zeros(len(values)), df, STATED.method, NO_ERRORS)
    )


def _check_can_combine(mean: FittedMean, data: Data) -> None:
    if data is None:
        raise ValueError(
            "cells= needs data=, the observations that were fitted, since a posterior holds no "
            "covariance between the cells' estimates."
        )
    if mean.record is None:
        raise ValueError(
            "This posterior comes from a file of an earlier release, which kept too little of its "
            "data for cells= or data=. Fit the data again, or leave out both."
        )


def contrast(fitted: Fitted, row: Array, cells: Cells | None, data: Data) -> Estimate:
    """`Posterior.contrast`, for weights `row` on the basis of the design."""
    mean = fitted.mean
    labels = fitted.metadata.labels
    if cells is None and data is None:
        return mean.estimate(row, labels)
    combinations = stated_combinations({} if cells is None else cells, labels)
    if mean.is_stated:
        return _of_stated_mean(fitted, row, combinations)
    _check_can_combine(mean, data)
    with serial_blas():
        same = same_data(data, fitted.metadata, mean, fitted.weights)
        untestable = _why_untestable(math.prod(labels.dims))
        if cells is None and untestable:  # Each cell's own error is known already.
            return mean.estimate(row, labels, untestable)
        values = _values(fitted, row, combinations.weights)
        uncertainty = _uncertainty(fitted, same, row, combinations.weights, values)
    return _estimate(combinations, values, uncertainty)
