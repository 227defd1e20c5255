"""The conditional means and variances of the missing cells of new observations."""

import math

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.gaps.base import MOST_EXACT, Effort
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._types import Array

from .scoring import gaps_by_block


def impute(subspace: Subspace, covariance: Operator, residuals: Array) -> tuple[Array, Array]:
    """The completed residuals at the kept levels, and the variances of all cells."""
    coordinates, variances = subspace.select(residuals).copy(), np.zeros(residuals.shape)
    for rows, gaps in gaps_by_block(coordinates, covariance):
        block = gaps.fill(coordinates[rows])
        if subspace.is_full:
            variances[rows] = gaps.variances()
            continue
        if gaps.counts.max() > MOST_EXACT:
            raise ValueError(
                f"On a fit that lacks rank, impute takes at most {MOST_EXACT:,} gaps in an "
                "observation. Drop the redundant levels, and refit."
            )
        for batch in CellByCell(gaps.missing, covariance, Effort()).batches:
            for sharing, cells, own in zip(batch.rows, batch.cells, batch.covariance, strict=True):
                for row in sharing:
                    given = residuals[rows][row], block[row]
                    variances[rows][row].flat = _use_relations(subspace, *given, cells, own)
    return coordinates, variances


def _use_relations(
    subspace: Subspace, residuals: Array, coordinates: Array, cells: Array, block: Array
) -> Array:
    """Condition one array's missing kept cells, in place, on its observed dropped cells.

    Returns:
        The variance that is left in every cell, flattened.
    """
    index = np.arange(residuals.size).reshape(subspace.dims)
    dropped = np.setdiff1d(index, subspace.select(index))
    levels = np.unravel_index(dropped, subspace.dims), np.unravel_index(cells, subspace.ranks)
    effects = math.prod(
        row[:, None] == column if embedding is None else embedding[np.ix_(row, column)]
        for embedding, row, column in zip(subspace.embeddings, *levels, strict=True)
    ) * np.ones((1, 1))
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
