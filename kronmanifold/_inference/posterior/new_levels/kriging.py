"""The mean at new levels, from the fitted means, and the variance of its error."""

from typing import NamedTuple

import numpy as np

from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.gap_roots import filled, gap_roots
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._types import Array

from .conditioning import left_by_gaps
from .weights import Weights


class Kriged(NamedTuple):
    """Means at the wanted cells, and their variances. Both are NaN if too few means are known."""

    values: Array
    variances: Array


def _krige(covariance: Kronecker, means: Array, weights: Weights) -> Kriged:
    """Ordinary kriging of each array of a stack, whose modes are all predicted.

    An array's d known means m are taken for a constant μ plus a field with `s²` times the
    covariance. With P its precision at those cells, `μ = 1ᵀPm / 1ᵀP1` and
    `s² = (m − μ)ᵀ P (m − μ) / (d − 1)`. With `l = 1 − H1` and the unexplained variance c, the mean
    is `Hm + lμ`, and its variance is `s² (c + l² / 1ᵀP1)`.
    """

    def each(values: Array) -> Array:
        return along(values, 0, means.ndim)

    axes = tuple(range(1, means.ndim))
    is_unknown = np.isnan(means)
    counts = (~is_unknown).sum(axis=axes)
    with np.errstate(invalid="ignore", divide="ignore"):
        offsets = each(np.nansum(means, axis=axes) / counts)  # Centred means keep their digits.
        centred = filled(covariance, means - offsets)
        ones = filled(covariance, np.where(is_unknown, np.nan, 1.0))
        white = covariance.whiten(centred)
        white_ones = covariance.whiten(ones)
        information = each(row_squares(white_ones))
        constant = (white * white_ones).sum(axis=axes, keepdims=True) / information
        squares = row_squares(white - constant * white_ones)
        scale = each(np.where(counts > 1, squares / (counts - 1), np.nan))

        shortfall = 1 - weights.apply(ones)
        unexplained = weights.unexplained([factor.variances for factor in covariance.factors])
        roots = gap_roots(covariance, is_unknown, weights.most_cells)
        of_unknown = left_by_gaps(roots, weights.apply, shortfall.shape)
        relative = unexplained + of_unknown + shortfall**2 / information
    values = offsets + weights.apply(centred) + shortfall * constant
    variances = np.where(relative == 0, 0, scale * relative)
    return Kriged(np.where(np.isnan(variances), np.nan, values), variances)


def _at_kept_levels(fitted: Fitted, arrays: Array, weights: Weights) -> Array:
    """Along each predicted mode, only its kept levels, or just one if the mean is pooled there."""
    for mode in weights.predicted:
        kept = fitted.metadata.subspace.kept[mode]
        arrays = arrays.take(kept[:1] if mode in fitted.mean.pooled else kept, mode + 1)
    return arrays


def kriged_means(fitted: Fitted, means: Array, weights: Weights) -> Kriged:
    """From `means` at all levels, of shape `(n, *dims)`. A pooled mode keeps only one level."""
    means = _at_kept_levels(fitted, means, weights)
    modes = sorted(set(weights.predicted) - set(fitted.mean.pooled))
    if not modes:
        return Kriged(means, np.zeros(means.shape))
    covariance = Kronecker([fitted.distribution.centre.factors[mode] for mode in modes])
    own = Weights(covariance.dims, dict(enumerate(weights.predicted[mode] for mode in modes)))
    axes = [mode + 1 for mode in modes]
    last_axes = list(range(-len(modes), 0))
    fields = np.moveaxis(means, axes, last_axes)
    kriged = _krige(covariance, fields.reshape(-1, *covariance.dims), own)
    shape = fields.shape[: -len(modes)] + own.dims
    return Kriged(*(np.moveaxis(part.reshape(shape), last_axes, axes) for part in kriged))
