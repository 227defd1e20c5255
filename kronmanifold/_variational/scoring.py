"""New observations under a posterior mean: distances, whitening and imputation."""

from typing import NamedTuple

import numpy as np

from .._data.labels import some
from .._data.layout import Layout
from .._linalg.conditional import fill_in
from .._linalg.covariance import Covariance
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.low_rank import KroneckerPlusLowRank
from .._linalg.modes import kronecker_entries, mode_products
from .._linalg.roots import spreads
from .._types import Array
from .._warnings import InSampleWarning, RankWarning, warn


class Scores(NamedTuple):
    """For each observation, measures of its observed cells."""

    white: Array  # with the missing cells at their conditional means
    logdets: Array
    cells: Array

    @property
    def distances(self) -> Array:
        return np.square(self.white).sum(axis=tuple(range(1, self.white.ndim)))


def _residuals(layout: Layout, values: Array) -> Array:
    """NaN marks a cell that is missing or has no mean."""
    if len(infinite := np.argwhere(np.isinf(values))):
        observation, *cell = infinite[0]
        raise ValueError(
            f"Y is infinite in observation {observation}, {layout.labels.describe_cell(cell)}. "
            "Correct it, or set it to NaN to mark it missing."
        )
    with np.errstate(invalid="ignore"):
        return np.subtract(values, layout.mean, dtype=float, order="C")


def _coordinates(layout: Layout, covariance: Covariance, residuals: Array) -> Array:
    """Complete arrays are projected onto the subspace; the others lose their dropped levels."""
    subspace = layout.subspace
    if subspace.is_full:
        return residuals
    coordinates = subspace.select(residuals)
    complete = ~np.isnan(residuals).any(axis=tuple(range(1, residuals.ndim)))
    kept, spread = coordinates[complete], np.sqrt(covariance.diagonal()).reshape(subspace.ranks)
    reach = mode_products(np.abs(kept) + spread, [np.abs(e) for e in subspace.embeddings])
    if (
        np.abs(residuals[complete] - subspace.embed(kept))
        > 1e-3 * reach + 1e-6 * np.abs(layout.mean)
    ).any():
        warn(
            "Y leaves the subspace that the fit's data span. Only its projection onto that "
            "subspace is used.",
            RankWarning,
        )
    coordinates[complete] = subspace.project(residuals[complete])
    return coordinates


def _warn_if_fitted(layout: Layout, covariance: Covariance, residuals: Array) -> None:
    """With more cells than observations, only the fitted ones lie in the span of the data."""
    if isinstance(covariance, KroneckerPlusLowRank) and layout.n < covariance.shape[0]:
        absorbed = np.flatnonzero(covariance.leverages(residuals) > 0.2)
        if len(absorbed):
            warn(
                f"Observations {some(list(absorbed))} of Y are among the fitted ones. With more "
                "cells than observations, the exact family absorbs them: their distances and "
                "whitened values collapse, and hide any outlier. Score held-out data instead.",
                InSampleWarning,
            )


def score(
    layout: Layout, covariance: Covariance, values: Array, warn_if_fitted: bool = True
) -> Scores:
    coordinates = _coordinates(layout, covariance, _residuals(layout, values))
    order = covariance.shape[0]
    logdets, cells = np.full(len(values), covariance.logdet()), np.full(len(values), order)
    for patterns in fill_in(coordinates, covariance):
        logdets[patterns.rows] -= patterns.logdet[:, None]
        cells[patterns.rows] -= patterns.cells.shape[1]
    if warn_if_fitted:
        _warn_if_fitted(layout, covariance, coordinates)
    logdets += layout.subspace.log_volume() * cells / order
    return Scores(covariance._whiten(coordinates), logdets, cells)


def to_levels(white: Array, centre: KroneckerMatrix) -> Array:
    """Rotate white noise so that each cell is as close as can be to the one it came from."""
    rotations = []
    for root in centre._roots:
        left, _, right = np.linalg.svd(
            root.root / spreads(root.matrix)[:, None], full_matrices=False
        )
        rotations.append(left @ right)
    return mode_products(white, rotations)


def impute(layout: Layout, covariance: Covariance, values: Array) -> tuple[Array, Array]:
    """The conditional means and standard deviations of all cells."""
    subspace, residuals = layout.subspace, _residuals(layout, values)
    coordinates = subspace.select(residuals).copy()
    variances: Array = np.zeros((len(values), layout.mean.size))
    for patterns in fill_in(coordinates, covariance):
        if subspace.is_full:
            where = patterns.rows[:, :, None], patterns.cells[:, None, :]
            variances[where] = np.einsum("gii->gi", patterns.covariance)[:, None]
            continue
        for rows, cells, block in zip(
            patterns.rows, patterns.cells, patterns.covariance, strict=True
        ):
            for row in rows:
                variances[row] = _use_relations(
                    layout, residuals[row], coordinates[row], cells, block
                )
    variances = variances.reshape(values.shape)
    if layout.mean_is_estimated:
        counts = layout.count if layout.cell_counts is None else np.maximum(layout.cell_counts, 1)
        variances *= 1 + 1 / counts
    missing = np.isnan(values)
    filled = np.where(missing, subspace.embed(coordinates) + layout.mean, values)
    return filled, np.where(missing, np.where(np.isnan(filled), np.nan, np.sqrt(variances)), 0.0)


def _use_relations(
    layout: Layout, residuals: Array, coordinates: Array, cells: Array, block: Array
) -> Array:
    """Condition one array's missing kept cells, in place, on its observed dropped cells.

    Returns:
        The variance that is left in every cell, flattened.
    """
    subspace = layout.subspace
    index = np.arange(residuals.size).reshape(subspace.dims)
    dropped = np.setdiff1d(index, subspace.select(index))
    effects = kronecker_entries(
        subspace.embeddings,
        np.unravel_index(dropped, subspace.dims),
        np.unravel_index(cells, subspace.ranks),
    )
    surprise = (residuals - subspace.embed(coordinates)).ravel()[dropped]
    spread = np.sqrt(np.einsum("ij,ij->i", effects @ block, effects))
    usable = ~np.isnan(surprise) & (spread > 1e-6 * np.abs(residuals.ravel()[dropped]))
    if usable.any():
        seen = effects[usable] / spread[usable, None]
        gain = block @ seen.T @ np.linalg.pinv(seen @ block @ seen.T, 1e-10, hermitian=True)
        coordinates.reshape(-1)[cells] += gain @ (surprise[usable] / spread[usable])
        block = block - gain @ seen @ block
    variances = np.zeros(residuals.size)
    variances[subspace.select(index).ravel()[cells]] = block.diagonal()
    variances[dropped] = np.einsum("ij,ij->i", effects @ block, effects)
    return np.maximum(variances, 0)
