"""From observations at the fitted levels to their values and deviations at the wanted ones.

The value is the mean there, plus `⊗H` times the completed residuals. Its variance has three parts:
what all the fitted cells would leave unexplained, what the gaps add, and the error of the mean.
The error of the covariance widens the first two.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kronmanifold._data.labels import Mode
from kronmanifold._data.new_levels import Wanted, wanted_levels
from kronmanifold._inference.posterior.covariance_error import (
    inflation_by_the_covariance,
    inflation_by_the_tails,
)
from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.scoring import projected, residuals_of
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array

from .conditioning import conditional_means, conditioned
from .kriging import kriged_means
from .weights import ModeWeights, Weights


def wanted_by_mode(fitted: Fitted, at: Mapping[Mode, Any] | None) -> dict[int, Wanted]:
    """A caller's `at=`, checked against the fit."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError("at must be a dict from modes to their levels, as in {0: [10, 11]}.")
    metadata = fitted.metadata
    wanted = {}
    for key, given in at.items():
        mode = metadata.labels.index(key)
        if mode in wanted:
            raise ValueError("at names a mode twice, by its index and by its name.")
        structure = metadata.structures[mode]
        structure.check_extends(metadata.labels.describe(mode))
        kept = metadata.subspace.kept[mode]
        wanted[mode] = wanted_levels(
            metadata.labels, mode, kept, given, structure.takes_coordinates
        )
    return wanted


def _weights(fitted: Fitted, wanted: Mapping[int, Wanted]) -> Weights:
    by_mode = {}
    for mode, levels in wanted.items():
        estimate = fitted.distribution.parameters_of(mode)
        assert estimate is not None
        by_mode[mode] = ModeWeights.of(estimate.structure, estimate.values, levels)
    subspace = fitted.metadata.subspace
    return Weights(subspace.ranks, by_mode, subspace.embeddings)


def _pooled_errors(fitted: Fitted, rows: Array, shape: tuple[int, ...]) -> Array:
    """The standard error of each observation's mean in each cell, of shape `(n, *dims)`."""
    assert fitted.mean.errors is not None
    covariance = fitted.mean.errors.covariance
    covariance = np.broadcast_to(covariance, (*shape[1:], *covariance.shape[-2:]))
    variances = np.einsum("...jk,ij,ik->i...", covariance, rows, rows)
    return np.broadcast_to(np.sqrt(np.maximum(variances, 0)), shape)


def _averaging(fitted: Fitted, mode: int) -> Array | None:
    """A mode's embedding for standard errors, which a relation's signs must not add or cancel."""
    subspace = fitted.metadata.subspace
    embedding = subspace.embeddings[mode]
    if embedding is None:
        return None
    deviations = np.sqrt(fitted.centre.factors[mode].variances)
    totals = np.abs(embedding) @ deviations[subspace.kept[mode]]
    scales = np.divide(deviations, totals, out=np.zeros(len(totals)), where=totals > 0)
    return np.abs(embedding) * scales[:, None]


def _of_pooled_mean(fitted: Fitted, residuals: Array, rows: Array, weights: Weights) -> Array:
    """The square of a pooled mean's standard error, less the part that the residuals carry back."""
    subspace = fitted.metadata.subspace
    errors = _pooled_errors(fitted, rows, residuals.shape)
    errors = np.where(np.isnan(fitted.mean.at(rows)), np.nan, errors)
    shifts = subspace.select(np.where(np.isnan(residuals), np.nan, errors))
    averaging = [_averaging(fitted, mode) for mode in range(len(subspace.dims))]
    of_errors = Weights(subspace.ranks, weights.predicted, averaging)
    carried = conditional_means(fitted.distribution, shifts, of_errors)
    return np.square(kriged_means(fitted, errors, weights).values - carried)


def _measured(fitted: Fitted, values: Array, weights: Weights) -> Array:
    """The observed value of each wanted cell, or NaN."""
    for mode, own in weights.predicted.items():
        values = values.take(fitted.metadata.subspace.kept[mode][own.fitted], mode + 1)
    return np.where(weights.is_new(), np.nan, values)


def predicted(
    fitted: Fitted, values: Array, rows: Array, wanted: Mapping[int, Wanted]
) -> tuple[Array, Array]:
    """The values and standard deviations at the wanted levels, for `values` of shape `(n, *dims)`.

    `rows` is the design's basis at the observations, or one row for all.
    """
    metadata = fitted.metadata
    distribution = fitted.distribution
    weights = _weights(fitted, wanted)
    means = fitted.mean.at(rows)
    residuals = residuals_of(values, means, metadata.labels)
    residuals = projected(metadata, distribution.covariance, residuals, means)
    given = conditioned(distribution, metadata.subspace, residuals, weights)

    if fitted.mean.pooled:
        of_fitted_mean = _of_pooled_mean(fitted, residuals, rows, weights)
    else:
        # The errors of the cells' own means have the covariance of the data, times the leverage.
        leverages = fitted.mean.leverages(rows) / metadata.observed_share
        of_fitted_mean = given.of_mean * along(leverages, 0, values.ndim)

    # A new level is regressed along the predicted modes only, and a missing cell along all.
    is_seen = ~np.isnan(residuals)
    axes = tuple(range(1, values.ndim))
    along_predicted = inflation_by_the_covariance(fitted, is_seen, given.distances, wanted)
    along_all = inflation_by_the_covariance(fitted, is_seen, given.distances)
    is_estimated = ~is_seen | is_seen.all(axes, keepdims=True)
    unexplained = weights.unexplained([factor.variances for factor in fitted.centre.factors])
    variances = given.variances + unexplained * along_predicted.mean(axes, keepdims=True)
    variances += given.of_mean * (along_all.mean(axes, keepdims=True, where=is_estimated) - 1)
    by_tails = inflation_by_the_tails(fitted, is_seen, given.distances)
    np.multiply(variances, by_tails, out=variances, where=variances > 0)

    kriged = kriged_means(fitted, means, weights)
    prediction = kriged.values + given.means
    deviations = np.sqrt(variances + of_fitted_mean + kriged.variances)
    deviations = np.where(np.isnan(prediction), np.nan, deviations)
    measured = _measured(fitted, values, weights)
    is_measured = ~np.isnan(measured)
    return np.where(is_measured, measured, prediction), np.where(is_measured, 0, deviations)
