"""The conditional means and variances of the missing cells of new observations."""

import math
from collections.abc import Iterator

import numpy as np

from kronmanifold._linalg.operators import Operator
from kronmanifold._model.metadata import Subspace
from kronmanifold._model.missing import Gaps, gaps_by_block
from kronmanifold._model.missing_base import MOST_EXACT, Distinct, Effort
from kronmanifold._model.missing_cells import CellByCell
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


# The gaps' part of a variance is exact up to this many gaps in an array, if their number times
# that of the cells is affordable too. Otherwise it is the mean square of so many draws.
_MOST_EXACT_GAPS = 2000
_MOST_EXACT_CELLS = 2**30
_DRAWS = 400
_FILLING = Effort(exact_limit=_MOST_EXACT_GAPS)
_DRAWING = Effort(accuracy=1e-3, exact_limit=_MOST_EXACT_GAPS)
_BATCH_CELLS = 2**20


def filled(covariance: Operator, arrays: Array) -> Array:
    """A copy of a stack of arrays, with each NaN at its conditional mean."""
    arrays = np.array(arrays, order="C")
    for rows, gaps in gaps_by_block(arrays, covariance, _FILLING):
        gaps.fill(arrays[rows])
    return arrays


def _drawn_roots(covariance: Operator, missing: Array) -> Iterator[Array]:
    """Arrays whose outer products sum to about V. Their seed is fixed, so that answers repeat."""
    gaps = Gaps(missing[None], covariance, _DRAWING)
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS):
        noise = covariance.colour(rng.standard_normal((1, *covariance.ranks)))
        yield gaps.draw(np.zeros(noise.shape), noise) * _DRAWS**-0.5


def gap_roots(
    covariance: Operator, missing: Array, cells: int
) -> Iterator[tuple[list[int], Array]]:
    """Stacks of arrays, each with the rows of `missing` that have its pattern of gaps.

    The outer products of all the arrays of a pattern sum to its conditional covariance V.

    Args:
        covariance: That of the arrays.
        missing: Their gaps, of shape `(n, *ranks)`.
        cells: The most cells that the caller will turn one array into.
    """
    distinct = Distinct.of(missing.reshape(len(missing), math.prod(missing.shape[1:])))
    most_exact = min(_MOST_EXACT_GAPS, max(_DRAWS, _MOST_EXACT_CELLS // cells))
    step = max(1, _BATCH_CELLS // cells)
    for rows in distinct.members():
        pattern = missing[rows[0]]
        if pattern.sum() <= most_exact:
            stacks = CellByCell(pattern[None], covariance, Effort()).roots(np.ones(1))
        else:
            stacks = _drawn_roots(covariance, pattern)
        for stack in stacks:
            for start in range(0, len(stack), step):
                yield rows, stack[start : start + step]


def _has_relations(subspace: Subspace) -> bool:
    return any(map(subspace.has_relation, range(len(subspace.dims))))


def completion(subspace: Subspace, covariance: Operator, residuals: Array) -> Array:
    """The kept cells of arrays of shape `(n, *dims)`, given their observed cells at all levels."""
    if not _has_relations(subspace):
        return filled(covariance, subspace.select(residuals))
    completed, _ = impute(subspace, covariance, residuals)
    return completed


def completion_roots(
    subspace: Subspace, covariance: Operator, residuals: Array, cells: int
) -> Iterator[tuple[list[int], Array]]:
    """As `gap_roots`, for the error of `completion`."""
    coordinates = subspace.select(residuals)
    if not _has_relations(subspace):
        yield from gap_roots(covariance, np.isnan(coordinates), cells)
        return
    step = max(1, _BATCH_CELLS // cells)
    for row, missing, left in given_all_levels(subspace, covariance, residuals, coordinates.copy()):
        # The relations make it singular, and the cells may be in very different units.
        scales = np.sqrt(covariance.diagonal().ravel()[missing])
        values, vectors = np.linalg.eigh(left / np.outer(scales, scales))
        roots = (vectors * np.sqrt(np.maximum(values, 0))).T * scales
        for start in range(0, len(roots), step):
            batch = roots[start : start + step]
            stack = np.zeros((len(batch), covariance.order))
            stack[:, missing] = batch
            yield [row], stack.reshape(-1, *covariance.dims)
