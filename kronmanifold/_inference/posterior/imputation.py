"""The conditional means and variances of the missing cells of new observations."""

import math
from collections.abc import Iterator

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.gaps.base import MOST_EXACT, Effort
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._model.gaps.routes import gaps_by_block
from kronmanifold._types import Array

# An observed cell tells nothing new if its uncertainty is below this share of its value.
_ROUNDING = 1e-6
# Relations whose correlation matrix has an eigenvalue below this are repeats of one another.
_REDUNDANT = 1e-10


def impute(subspace: Subspace, covariance: Operator, residuals: Array) -> tuple[Array, Array]:
    """The completed residuals at the kept levels, and the variances of all cells."""
    coordinates = subspace.select(residuals).copy()
    variances = np.zeros(residuals.shape)
    if subspace.is_full:
        for rows, gaps in gaps_by_block(coordinates, covariance):
            gaps.fill(coordinates[rows])
            variances[rows] = gaps.variances()
        return coordinates, variances

    kept, dropped = _kept_and_dropped(subspace)
    for row, cells, left in given_all_levels(subspace, covariance, residuals, coordinates):
        effects = _embedding_block(subspace, dropped, cells)
        variances[row].flat[kept[cells]] = left.diagonal()
        variances[row].flat[dropped] = np.einsum("ij,ij->i", effects @ left, effects)
    return coordinates, np.maximum(variances, 0)


def given_all_levels(
    subspace: Subspace, covariance: Operator, residuals: Array, coordinates: Array
) -> Iterator[tuple[int, Array, Array]]:
    """Condition each array's missing kept cells on all its observed cells, dropped ones included.

    Args:
        subspace: What the fit's data span.
        covariance: That of the kept cells.
        residuals: Of shape `(n, *dims)`, with NaN for a missing value.
        coordinates: A copy of their kept cells, which is completed in place.

    Yields:
        An array's row, the flat indices of its missing kept cells, and their covariance.
    """
    _, dropped = _kept_and_dropped(subspace)
    for rows, gaps in gaps_by_block(coordinates, covariance):
        gaps.fill(coordinates[rows])
        if gaps.counts.max() > MOST_EXACT:
            raise ValueError(
                f"On a fit that lacks rank, an observation may have at most {MOST_EXACT:,} missing "
                "cells. Drop the redundant levels, and refit."
            )
        for batch in CellByCell(gaps.missing, covariance, Effort()).batches:
            for sharing, cells, own in zip(batch.rows, batch.cells, batch.covariance, strict=True):
                for row in rows.start + sharing:
                    left = _use_relations(
                        subspace, dropped, residuals[row], coordinates[row], cells, own
                    )
                    yield row, cells, left


def _kept_and_dropped(subspace: Subspace) -> tuple[Array, Array]:
    """The flat indices of the cells whose levels are all kept, and of the other cells."""
    index = np.arange(math.prod(subspace.dims)).reshape(subspace.dims)
    kept = subspace.select(index).ravel()
    return kept, np.setdiff1d(index, kept)


def _embedding_block(subspace: Subspace, cells: Array, kept_cells: Array) -> Array:
    """How each of some cells moves with each of some kept cells. Both are flat indices."""
    row_levels = np.unravel_index(cells, subspace.dims)
    column_levels = np.unravel_index(kept_cells, subspace.ranks)
    blocks = [
        rows[:, None] == columns if embedding is None else embedding[np.ix_(rows, columns)]
        for embedding, rows, columns in zip(
            subspace.embeddings, row_levels, column_levels, strict=True
        )
    ]
    return math.prod(blocks, start=np.ones((1, 1)))


def _use_relations(
    subspace: Subspace,
    dropped: Array,
    residuals: Array,
    coordinates: Array,
    cells: Array,
    covariance: Array,
) -> Array:
    """Condition one array's missing kept cells on its observed dropped cells.

    The dropped cells are E times the kept ones, with no noise. So with V the covariance, the gain
    is `V Eᵀ (E V Eᵀ)⁺`, as in a Kalman filter.

    Args:
        subspace: What the fit's data span.
        dropped: The flat indices of the cells that have a dropped level.
        residuals: The array at all levels, with NaN in its gaps.
        coordinates: Its kept cells, completed. They are corrected in place.
        cells: The m missing ones among those, as flat indices.
        covariance: Their conditional covariance, of shape `(m, m)`.

    Returns:
        The covariance that is left.
    """
    effects = _embedding_block(subspace, dropped, cells)
    surprise = (residuals - subspace.embed(coordinates)).ravel()[dropped]
    spread = np.sqrt(np.einsum("ij,ij->i", effects @ covariance, effects))
    is_usable = ~np.isnan(surprise) & (spread > _ROUNDING * np.abs(residuals.ravel()[dropped]))
    if is_usable.any():
        seen = effects[is_usable] / spread[is_usable, None]
        inverse = np.linalg.pinv(seen @ covariance @ seen.T, _REDUNDANT, hermitian=True)
        gain = covariance @ seen.T @ inverse
        coordinates.reshape(-1)[cells] += gain @ (surprise[is_usable] / spread[is_usable])
        covariance = covariance - gain @ seen @ covariance
    return covariance
