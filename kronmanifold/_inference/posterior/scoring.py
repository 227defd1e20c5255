"""New observations under a posterior mean: their distances, and their whitened values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Labels, some
from kronmanifold._matrices.covariances.low_rank import KroneckerPlusLowRank
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.modes import mode_products, row_squares
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.routes import Gaps, Plan
from kronmanifold._types import Array
from kronmanifold._warnings import InSampleWarning, RankWarning, warn

_EXACT = Effort()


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
    if len(infinite := np.argwhere(np.isinf(values))):
        observation, *cell = infinite[0]
        raise ValueError(
            f"Y is infinite in observation {observation}, {labels.describe_cell(cell)}. "
            "Correct it, or set it to NaN to mark it missing."
        )
    with np.errstate(invalid="ignore"):
        return np.subtract(values, mean, dtype=float, order="C")


def gaps_by_block(
    residuals: Array, covariance: Operator, effort: Effort = _EXACT
) -> Iterator[tuple[slice, Gaps]]:
    missing = np.isnan(residuals)
    if missing.any():
        plan = Plan.of(missing[:: max(1, len(missing) // 50)], covariance, effort)
        for start in range(0, len(missing), step := max(1, plan.block_cells // covariance.order)):
            block = missing[rows := slice(start, start + step)]
            yield (
                rows,
                Gaps(block, covariance, effort._replace(seeds=start + np.arange(len(block)))),
            )


def _coordinates(metadata: Metadata, covariance: Operator, residuals: Array, mean: Array) -> Array:
    """Complete arrays are projected onto the subspace; the others lose their dropped levels."""
    subspace = metadata.subspace
    if subspace.is_full:
        return residuals
    coordinates = subspace.select(residuals)
    complete = ~np.isnan(residuals).any(axis=tuple(range(1, residuals.ndim)))
    kept, sizes = coordinates[complete], [e if e is None else abs(e) for e in subspace.embeddings]
    reach = mode_products(np.abs(kept) + np.sqrt(covariance.diagonal()), sizes)
    slack = 1e-3 * reach + 1e-6 * np.abs(np.broadcast_to(mean, residuals.shape)[complete])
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
        absorbed = np.flatnonzero(covariance.leverages(residuals) > 0.2)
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
    coordinates = _coordinates(metadata, covariance, residuals, mean)
    logdets, cells = (
        np.full(len(values), covariance.logdet()),
        np.full(len(values), covariance.order),
    )
    for rows, gaps in gaps_by_block(coordinates, covariance):
        gaps.fill(coordinates[rows])
        logdets[rows] -= gaps.logdets() if for_density else 0
        cells[rows] -= gaps.counts
    if not for_density:
        _warn_if_fitted(metadata, covariance, coordinates)
    logdets += metadata.subspace.log_volume() * cells / covariance.order
    return Scores(covariance.whiten(coordinates), logdets, cells)
