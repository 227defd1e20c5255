"""What a fit says of new observations: densities, distances, imputations and draws."""

import numpy as np

from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._types import Array

from .covariance_error import (
    inflation_by_the_covariance,
    inflation_by_the_mean,
    inflation_by_the_tails,
)
from .fitted import Fitted
from .imputation import impute
from .scoring import residuals_of, score

# Each function takes `rows`: the design's basis at the new observations, or one row for all.


def _widening(fitted: Fitted, rows: Array) -> Array:
    """The predictive covariance over the fitted one: an estimated mean adds its own error."""
    return 1 + fitted.mean.leverages(rows) / fitted.metadata.observed_share


def log_density(fitted: Fitted, values: Array, rows: Array, is_predictive: bool = True) -> Array:
    """That of each observation's observed cells. A predictive one allows for the mean's error."""
    distribution = fitted.distribution
    widening = _widening(fitted, rows) if is_predictive else 1
    scores = score(
        fitted.metadata, distribution.covariance, values, fitted.mean.at(rows), for_density=True
    )
    distances = scores.distances / widening
    logdets = scores.logdets + scores.cells * np.log(widening)
    # Heavy tails dwarf the uncertainty of Σ, which shapes the prediction under normal ones.
    if distribution.tails.has_weights:
        return distribution.tails.log_density(distances, logdets, scores.cells)
    return distribution.log_predictive(distances, logdets, scores.cells)


def draws(fitted: Fitted, count: int, rows: Array, rng: np.random.Generator) -> Array:
    """New observations, from the distribution whose density `log_density` gives."""
    distribution = fitted.distribution
    if distribution.tails.has_weights:
        covariance = distribution.covariance
        residuals = covariance.colour(rng.standard_normal((count, *covariance.ranks)))
    else:
        residuals = distribution.draw_residuals(count, rng)
    multipliers = _widening(fitted, rows) * distribution.tails.draw_multipliers(count, rng)
    residuals = residuals * along(np.sqrt(multipliers), 0, residuals.ndim)
    return fitted.metadata.subspace.embed(residuals) + fitted.mean.at(rows)


def imputed(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The completed observations, and the standard deviation of each cell."""
    subspace = fitted.metadata.subspace
    mean = fitted.mean.at(rows)
    residuals = residuals_of(values, mean, fitted.metadata.labels)
    completed, variances = impute(subspace, fitted.distribution.covariance, residuals)
    is_seen = ~np.isnan(residuals)
    distances = row_squares(fitted.distribution.covariance.whiten(completed))
    variances *= inflation_by_the_mean(fitted, rows)
    variances *= inflation_by_the_covariance(fitted, is_seen, distances)
    by_tails = inflation_by_the_tails(fitted, is_seen, distances)
    np.multiply(variances, by_tails, out=variances, where=variances > 0)

    missing = np.isnan(values)
    filled = np.where(missing, subspace.embed(completed) + mean, values)
    deviations = np.where(np.isnan(filled), np.nan, np.sqrt(variances))
    return filled, np.where(missing, deviations, 0.0)
