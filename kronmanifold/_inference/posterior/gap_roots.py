"""The gaps of new arrays: their conditional means, and roots of their conditional covariances."""

import math
from collections.abc import Iterator

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._model.gaps.patterns import Distinct
from kronmanifold._model.gaps.routes import Gaps, gaps_by_block
from kronmanifold._types import Array

from .imputation import given_all_levels, impute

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
