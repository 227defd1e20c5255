"""New observations under a posterior mean: their distances, and their whitened values."""

from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Labels, some
from kronmanifold._matrices.covariances.low_rank import KroneckerPlusLowRank
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import mode_products, row_squares
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.gaps.routes import gaps_by_block
from kronmanifold._types import Array
from kronmanifold._warnings import InSampleWarning, RankWarning, warn

from .fitted import Fitted

# A cell leaves the subspace if it is off by this share of its size, or of its mean's rounding.
_OFF_SUBSPACE = 1e-3
_MEAN_ROUNDING = 1e-6
# The caller is told of a fitted observation if the fit has absorbed this share of it.
_ABSORBED = 0.2


class Scores(NamedTuple):
    """For each observation, measures of its observed cells."""

    white: Array  # with the missing cells at their conditional means
    logdets: Array
    cells: Array

    @property
    def distances(self) -> Array:
        return row_squares(self.white)


def residuals_of(values: Array, mean: Array, labels: Labels) -> Array:
    """NaN marks a cell that is missing or has no mean."""
    infinite = np.argwhere(np.isinf(values))
    if len(infinite):
        observation, *cell = infinite[0]
        raise ValueError(
            f"Y is infinite in observation {observation}, {labels.describe_cell(cell)}. "
            "Correct it, or set it to NaN to mark it missing."
        )
    with np.errstate(invalid="ignore"):
        return np.subtract(values, mean, dtype=float, order="C")


def projected(metadata: Metadata, covariance: Operator, residuals: Array, mean: Array) -> Array:
    """The residuals, with each complete array projected onto the subspace."""
    subspace = metadata.subspace
    if subspace.is_full:
        return residuals
    complete = ~np.isnan(residuals).any(axis=tuple(range(1, residuals.ndim)))
    kept = subspace.select(residuals[complete])
    magnitudes = [None if one is None else abs(one) for one in subspace.embeddings]
    sizes = mode_products(np.abs(kept) + np.sqrt(covariance.diagonal()), magnitudes)
    means = np.broadcast_to(mean, residuals.shape)[complete]
    slack = _OFF_SUBSPACE * sizes + _MEAN_ROUNDING * np.abs(means)
    if (np.abs(residuals[complete] - subspace.embed(kept)) > slack).any():
        warn(
            "Y leaves the subspace that the fit's data span. The result is that of its "
            "projection onto that subspace, as under the covariance's pseudo-inverse.",
            RankWarning,
        )
    residuals = residuals.copy()
    residuals[complete] = subspace.embed(subspace.project(residuals[complete]))
    return residuals


def score(
    metadata: Metadata, covariance: Operator, values: Array, mean: Array, for_density: bool = False
) -> Scores:
    """The log-determinants are right only `for_density`, since they can cost the most."""
    residuals = residuals_of(values, mean, metadata.labels)
    coordinates = metadata.subspace.select(projected(metadata, covariance, residuals, mean))
    logdets = np.full(len(values), covariance.logdet())
    cells = np.full(len(values), covariance.order)
    for rows, gaps in gaps_by_block(coordinates, covariance):
        gaps.fill(coordinates[rows])
        cells[rows] -= gaps.counts
        if for_density:
            logdets[rows] -= gaps.logdets()
    logdets += metadata.subspace.log_volume() * cells / covariance.order
    return Scores(covariance.whiten(coordinates), logdets, cells)


def whitened(fitted: Fitted, values: Array, rows: Array) -> Array:
    """The whitened residuals. Those that the exact family absorbed have their left-out length.

    With more cells than observations, only the fitted residuals lie in the span of the low-rank
    part L. Leaving out one of them, r, takes `r rᵀ / rᵀL⁺r` from L, whatever its weight. The mean
    moves too, which divides r by one less its leverage.
    """
    covariance = fitted.distribution.covariance
    white = score(fitted.metadata, covariance, values, fitted.mean.at(rows)).white
    is_wide = fitted.metadata.freedom < covariance.order
    if not (is_wide and isinstance(covariance, KroneckerPlusLowRank)):
        return white
    absorbed = covariance.leverages(covariance.colour(white))
    is_fitted = absorbed > 0
    if not is_fitted.any():
        return white

    own = white[is_fitted].reshape(-1, covariance.order)
    distances = row_squares(own)
    stretches = 1 + distances / (np.square(own @ covariance.directions.T) @ (1 / covariance.excess))
    cells = np.full(len(own), covariance.order)
    weights = fitted.distribution.tails.weights(stretches * distances, cells)
    leverages = np.broadcast_to(fitted.mean.leverages(rows), len(white))[is_fitted]
    lengthening = np.sqrt(stretches) / (1 - np.minimum(weights, 1) * leverages)
    white[is_fitted] *= along(lengthening, 0, white.ndim)
    if (absorbed > _ABSORBED).any():
        warn(
            f"Observations {some(list(np.flatnonzero(is_fitted)))} of Y are among the fitted ones, "
            "which the exact family absorbs when cells outnumber them. Each is therefore measured "
            "against the mean and the scatter of the others.",
            InSampleWarning,
        )
    return white
