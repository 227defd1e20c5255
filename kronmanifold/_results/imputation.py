"""The conditional normal distribution of an array's missing cells, given its observed ones.

For the precision P, the missing cells m have the mean `−P_mm⁻¹ P_mo r_o` and the covariance
`V = P_mm⁻¹`. A linear function `A r` of the whole array then has the mean `A r̂`, for the completed
array r̂, and the covariance `A V Aᵀ`. Imputation, denoising and kriging differ only in their A.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from kronmanifold._linalg.dense import cholesky, lower_inverse
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.conditional import MOST_EXACT, Distinct, Effort
from kronmanifold._model.metadata import Subspace
from kronmanifold._model.missing import MissingCells, missing_by_block
from kronmanifold._types import Array, Dims

# `A V Aᵀ` is exact for this many missing cells, if their number times that of all the cells is
# affordable too. Otherwise it is the mean square of so many draws.
_MOST_EXACT_MISSING = 2000
_MOST_EXACT_ENTRIES = 2**30
_DRAWS = 400
_DRAW_ACCURACY = 1e-3
_BATCH_CELLS = 2**20
# An observed cell tells nothing new if its uncertainty is below this share of its value.
_ROUNDING = 1e-6
# Relations whose correlation matrix has an eigenvalue below this are repeats of one another.
_REDUNDANT = 1e-10


def filled(covariance: Operator, arrays: Array) -> Array:
    """A copy of a stack of arrays, with each NaN at its conditional mean."""
    arrays = np.array(arrays, order="C")
    for rows, unobserved in missing_by_block(
        arrays, covariance, Effort(exact_limit=_MOST_EXACT_MISSING)
    ):
        unobserved.fill(arrays[rows])
    return arrays


def impute(subspace: Subspace, covariance: Operator, residuals: Array) -> tuple[Array, Array]:
    """The completed residuals at the kept levels, and the conditional variances of all cells."""
    kept = subspace.select(residuals)
    if not _has_relations(subspace):
        completed = kept.copy()
        variances = np.zeros(kept.shape)
        for rows, unobserved in missing_by_block(completed, covariance):
            unobserved.fill(completed[rows])
            variances[rows] = unobserved.variances()
        return completed, subspace.embed(variances)

    completed = filled(covariance, kept)
    variances = np.zeros(residuals.shape)
    for [row], cells, roots in _given_relations(subspace, covariance, residuals, completed):
        unknown = np.flatnonzero(np.isnan(residuals[row]))
        errors = roots @ _embedding_block(subspace, unknown, cells).T
        variances[row].flat[unknown] = np.square(errors).sum(axis=0)
    return completed, variances


def propagate(
    covariance: Operator,
    residuals: Array,
    linear: Callable[[Array], Array],
    shape: Dims,
    subspace: Subspace | None = None,
) -> tuple[Array, Array]:
    """The completed residuals at the kept levels, and the diagonal of `A V Aᵀ` for each.

    Args:
        covariance: The covariance of the kept cells.
        residuals: A stack of arrays at all levels, with NaN for a missing value.
        linear: A, which takes a stack of arrays at the kept levels to a stack of results.
        shape: The shape of one result. Its last axes are the modes.
        subspace: What the fit's data span, if that may not be all.
    """
    kept = subspace.select(residuals) if subspace else residuals
    completed = filled(covariance, kept)
    most_cells = max(covariance.order, math.prod(shape[-len(covariance.dims) :]))
    if subspace and _has_relations(subspace):
        errors = _given_relations(subspace, covariance, residuals, completed)
    else:
        limit = min(_MOST_EXACT_MISSING, max(_DRAWS, _MOST_EXACT_ENTRIES // most_cells))
        errors = _error_roots(covariance, np.isnan(kept), limit)

    variances = np.zeros((len(residuals), *shape))
    step = max(1, _BATCH_CELLS // most_cells)
    for rows, cells, roots in errors:
        for batch in np.split(roots, range(step, len(roots), step)):
            arrays = np.zeros((len(batch), covariance.order))
            arrays[:, cells] = batch
            variances[rows] += np.square(linear(arrays.reshape(-1, *covariance.dims))).sum(axis=0)
    return completed, variances


def _error_roots(
    covariance: Operator, missing: Array, limit: int
) -> Iterator[tuple[list[int], Array, Array]]:
    """For each pattern of missing cells: its arrays, its flat indices, and an R with `RᵀR = V`.

    Past `limit` missing cells, the rows of R are draws. Their seed is fixed, so answers repeat.
    """
    if not missing.any():
        return
    precision = covariance.inverse()
    for rows in Distinct.of(missing.reshape(len(missing), -1)).members():
        pattern = missing[rows[0]]
        cells = np.flatnonzero(pattern)
        if len(cells) > limit:
            yield from ((rows, cells, draw) for draw in _scaled_draws(covariance, pattern))
        elif len(cells):
            levels = [along_mode[None] for along_mode in pattern.nonzero()]
            [block] = precision.entries(levels, levels)
            yield rows, cells, lower_inverse(cholesky(block))


def _scaled_draws(covariance: Operator, pattern: Array) -> Iterator[Array]:
    """Single rows of errors at the missing cells, whose outer products sum to about V."""
    effort = Effort(accuracy=_DRAW_ACCURACY, exact_limit=_MOST_EXACT_MISSING)
    unobserved = MissingCells(pattern[None], covariance, effort)
    rng = np.random.default_rng(0)
    for _ in range(_DRAWS):
        noise = covariance.colour(rng.standard_normal((1, *covariance.ranks)))
        yield unobserved.draw(np.zeros(noise.shape), noise)[:, pattern] / math.sqrt(_DRAWS)


def _has_relations(subspace: Subspace) -> bool:
    return any(map(subspace.has_relation, range(len(subspace.dims))))


def _given_relations(
    subspace: Subspace, covariance: Operator, residuals: Array, completed: Array
) -> Iterator[tuple[list[int], Array, Array]]:
    """`_error_roots` for each array, given its dropped cells too. It corrects `completed` in place.

    The dropped cells are E times the kept ones, with no noise. So the gain is `V Eᵀ (E V Eᵀ)⁺`, as
    in a Kalman filter.
    """
    missing = np.isnan(subspace.select(residuals))
    if (missing.sum(axis=tuple(range(1, missing.ndim))) > MOST_EXACT).any():
        raise ValueError(
            f"On a fit that lacks rank, an observation may have at most {MOST_EXACT:,} missing "
            "cells. Drop the redundant levels, and refit."
        )
    index = np.arange(math.prod(subspace.dims)).reshape(subspace.dims)
    dropped = np.setdiff1d(index, subspace.select(index))
    for rows, cells, roots in _error_roots(covariance, missing, MOST_EXACT):
        dropped_roots = roots @ _embedding_block(subspace, dropped, cells).T
        spreads = np.linalg.norm(dropped_roots, axis=0)
        for row in rows:
            values = residuals[row].ravel()[dropped]
            innovations = values - subspace.embed(completed[row]).ravel()[dropped]
            is_usable = spreads > _ROUNDING * np.abs(values)  # It is False at a NaN.
            seen = dropped_roots[:, is_usable] / spreads[is_usable]
            gain = roots.T @ seen @ np.linalg.pinv(seen.T @ seen, _REDUNDANT, hermitian=True)
            completed[row].flat[cells] += gain @ (innovations[is_usable] / spreads[is_usable])
            yield [row], cells, roots - seen @ gain.T


def _embedding_block(subspace: Subspace, cells: Array, kept_cells: Array) -> Array:
    """How each of some cells moves with each of some kept cells. Both are flat indices."""
    row_levels = np.unravel_index(cells, subspace.dims)
    column_levels = np.unravel_index(kept_cells, subspace.ranks)
    block = np.ones((len(cells), len(kept_cells)))
    for matrix, rows, columns in zip(subspace.embeddings, row_levels, column_levels, strict=True):
        block *= rows[:, None] == columns if matrix is None else matrix[np.ix_(rows, columns)]
    return block
