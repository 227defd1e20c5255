"""From observations at the fitted levels to their values and deviations at the wanted ones.

The value is the mean there, plus `⊗H` times the completed residuals. Its variance has three parts:
what all the fitted cells would leave unexplained, what the gaps add, and the error of the mean.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kronmanifold._data.labels import Mode
from kronmanifold._data.new_levels import Wanted, wanted_levels
from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.scoring import kept_coordinates, residuals_of
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array

from .conditioning import Conditioned, conditioned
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
    residuals = kept_coordinates(metadata, distribution.covariance, residuals, means)
    is_missing = np.isnan(residuals)
    count = len(values)

    if fitted.mean.pooled:
        # Were the mean off by its standard error, the residuals would carry back part of that.
        errors = np.where(np.isnan(means), np.nan, _pooled_errors(fitted, rows, values.shape))
        shifts = np.where(is_missing, np.nan, metadata.subspace.select(errors))
        both = conditioned(distribution, np.concatenate([residuals, shifts]), weights)
        given = Conditioned(*(part[:count] for part in both))
        carried = both.means[count:]
        of_fitted_mean = np.square(kriged_means(fitted, errors, weights).values - carried)
    else:
        # The errors of the cells' own means have the covariance of the data, times the leverage.
        given = conditioned(distribution, residuals, weights)
        leverages = fitted.mean.leverages(rows) / metadata.observed_share
        of_fitted_mean = given.of_mean * along(leverages, 0, values.ndim)

    unexplained = weights.unexplained([factor.variances for factor in fitted.centre.factors])
    variances = unexplained + given.variances
    if distribution.tails.has_weights:
        cells = (~is_missing).sum(axis=tuple(range(1, values.ndim)))
        inflation = distribution.tails.gap_inflations(given.distances, cells)
        with np.errstate(invalid="ignore"):
            variances = np.where(variances > 0, variances * along(inflation, 0, values.ndim), 0)

    kriged = kriged_means(fitted, means, weights)
    prediction = kriged.values + given.means
    deviations = np.sqrt(variances + of_fitted_mean + kriged.variances)
    return prediction, np.where(np.isnan(prediction), np.nan, deviations)
