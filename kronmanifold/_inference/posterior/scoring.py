"""New observations under a posterior mean: their distances, and their whitened values."""

from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Labels, some
from kronmanifold._matrices.covariances.low_rank import KroneckerPlusLowRank
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.modes import mode_products, row_squares
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.gaps.routes import gaps_by_block
from kronmanifold._types import Array
from kronmanifold._warnings import InSampleWarning, RankWarning, warn

# A cell leaves the subspace if it is off by this share of its size, or of its mean's rounding.
_OFF_SUBSPACE = 1e-3
_MEAN_ROUNDING = 1e-6
# An observation is among the fitted ones if the fit has absorbed this share of it.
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


def kept_coordinates(
    metadata: Metadata, covariance: Operator, residuals: Array, mean: Array
) -> Array:
    """Complete arrays are projected onto the subspace; the others lose their dropped levels."""
    subspace = metadata.subspace
    if subspace.is_full:
        return residuals
    coordinates = subspace.select(residuals)
    complete = ~np.isnan(residuals).any(axis=tuple(range(1, residuals.ndim)))
    kept = coordinates[complete]
    magnitudes = [None if one is None else abs(one) for one in subspace.embeddings]
    sizes = mode_products(np.abs(kept) + np.sqrt(covariance.diagonal()), magnitudes)
    means = np.broadcast_to(mean, residuals.shape)[complete]
    slack = _OFF_SUBSPACE * sizes + _MEAN_ROUNDING * np.abs(means)
    if (np.abs(residuals[complete] - subspace.embed(kept)) > slack).any():
        warn(
            "Y leaves the subspace that the fit's data span. Only its projection onto that "
            "subspace is used.",
            RankWarning,
        )
    coordinates[complete] = subspace.project(residuals[complete])
    return coordinates


def _warn_if_fitted(metadata: Metadata, covariance: Operator, residuals: Array) -> None:
    """With more cells than observations, only the fitted ones lie in the span of the data."""
    if isinstance(covariance, KroneckerPlusLowRank) and metadata.freedom < covariance.order:
        absorbed = np.flatnonzero(covariance.leverages(residuals) > _ABSORBED)
        if len(absorbed):
            warn(
                f"Observations {some(list(absorbed))} of Y are among the fitted ones. With more "
                "cells than observations, the exact family absorbs them: their distances and "
                "whitened values collapse, and hide any outlier. Use held-out data, or "
                "km.diagnose.",
                InSampleWarning,
            )


def score(
    metadata: Metadata, covariance: Operator, values: Array, mean: Array, for_density: bool = False
) -> Scores:
    """The log-determinants are right only `for_density`, since they can cost the most."""
    residuals = residuals_of(values, mean, metadata.labels)
    coordinates = kept_coordinates(metadata, covariance, residuals, mean)
    logdets = np.full(len(values), covariance.logdet())
    cells = np.full(len(values), covariance.order)
    for rows, gaps in gaps_by_block(coordinates, covariance):
        gaps.fill(coordinates[rows])
        cells[rows] -= gaps.counts
        if for_density:
            logdets[rows] -= gaps.logdets()
    if not for_density:
        _warn_if_fitted(metadata, covariance, coordinates)
    logdets += metadata.subspace.log_volume() * cells / covariance.order
    return Scores(covariance.whiten(coordinates), logdets, cells)
