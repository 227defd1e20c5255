"""What a fit says of new observations: densities, distances, imputations and draws."""

import math

import numpy as np

from kronmanifold._matrices.distributions.densities import t_logpdf
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array

from .fitted import Fitted
from .imputation import impute
from .scoring import residuals_of, score

# Each function takes `rows`: the design's basis at the new observations, or one row for all.


def _widening(fitted: Fitted, rows: Array) -> Array:
    """The predictive covariance over the fitted one: an estimated mean adds its own error."""
    return 1 + fitted.mean.leverages(rows) / fitted.metadata.observed_share


def log_density(fitted: Fitted, values: Array, rows: Array, is_predictive: bool = True) -> Array:
    law, scale = fitted.law, _widening(fitted, rows) if is_predictive else 1
    scores = score(fitted.metadata, law.mean, values, fitted.mean.at(rows), for_density=True)
    measures = scores.distances / scale, scores.logdets + scores.cells * np.log(scale), scores.cells
    return (
        law.log_predictive(*measures)
        if math.isinf(law.tail_df)
        else t_logpdf(*measures, law.tail_df)
    )


def draws(fitted: Fitted, count: int, rows: Array, rng: np.random.Generator) -> Array:
    law, variances = fitted.law, _widening(fitted, rows)
    if math.isinf(law.tail_df):
        residuals = law.draw_residuals(count, rng)
    else:
        residuals = law.mean.colour(rng.standard_normal((count, *law.mean.ranks)))
        variances = variances * law.tail_df / rng.chisquare(law.tail_df, count)
    residuals = residuals * along(np.sqrt(variances), 0, residuals.ndim)
    return fitted.metadata.subspace.embed(residuals) + fitted.mean.at(rows)


def imputed(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The completed observations, and the standard deviation of each cell."""
    law, metadata, mean = fitted.law, fitted.metadata, fitted.mean.at(rows)
    residuals, missing = residuals_of(values, mean, metadata.labels), np.isnan(values)
    completed, variances = impute(metadata.subspace, law.mean, residuals)
    counts = metadata.count if metadata.cell_counts is None else np.maximum(metadata.cell_counts, 1)
    variances *= 1 + along(fitted.mean.leverages(rows), 0, values.ndim) * metadata.count / counts
    if math.isfinite(law.tail_df):
        axes = tuple(range(1, values.ndim))
        cells = (~np.isnan(metadata.subspace.select(residuals))).sum(axes, keepdims=True)
        distances, spare = (
            np.square(law.mean.whiten(completed)).sum(axes, keepdims=True),
            law.tail_df + cells - 2,
        )
        variances = np.where(
            spare > 0, variances * (law.tail_df + distances) / np.maximum(spare, 1e-9), np.inf
        )
    filled = np.where(missing, metadata.subspace.embed(completed) + mean, values)
    return filled, np.where(missing, np.where(np.isnan(filled), np.nan, np.sqrt(variances)), 0.0)
