"""Linear relations among the cells, which no separable covariance of full rank allows."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._types import Array

# A combination counts as constant below this share of the standard deviation that it should have.
# That leaves room for data that were rounded.
_MOST_SPREAD = 0.03
_FALSE_ALARMS = 1e-6
# A cell takes part in a relation if its term is at least this share of the largest.
_LEAST_PART = 0.05


class Relations(NamedTuple):
    """What the search for linear relations found.

    Attributes:
        found: How many independent relations there are, at least.
        is_sum: Whether one is that the sum of all cells is constant.
        cells: The cells of the tightest one, with the largest term first; a row of levels each.
        complete: The number of complete observations, on which the search is made.
        needed: How many of those it takes to search all combinations.
        has_checked_sum: Whether there were enough to check the sum of all cells.
    """

    found: int
    is_sum: bool
    cells: Array
    complete: int
    needed: int
    has_checked_sum: bool


class _Sample(NamedTuple):
    """Complete observations of the cells that vary, less a regression of their own."""

    residuals: Array  # of shape (complete observations, cells)
    cells: Array  # flat indices among the kept cells
    spent: int

    @property
    def df(self) -> int:
        return len(self.residuals) - self.spent


def _complete_sample(data: Dataset, weights: Array) -> _Sample:
    """The mean is fitted anew, since one from incomplete observations need not obey a relation."""
    count = data.mean.count
    values = data.blocks.load().reshape(count, -1)
    is_missing = np.isnan(values)
    cells = np.flatnonzero(~is_missing.all(axis=0))
    rows = np.flatnonzero(~is_missing[:, cells].any(axis=1))
    design = np.column_stack([np.ones(count), data.mean.rows(slice(0, count))])
    if len(rows) == 0:
        return _Sample(np.empty((0, len(cells))), cells, int(np.linalg.matrix_rank(design)))

    roots = np.sqrt(weights[rows])[:, None]
    complete = values[np.ix_(rows, cells)].astype(float)
    shifted = (complete - complete[0]) * roots
    basis = scipy.linalg.orth(design[rows] * roots, 1e-10)
    residuals = shifted - basis @ (basis.T @ shifted)
    if len(rows) > basis.shape[1]:
        rounding = 100 * EPS * np.linalg.norm(complete * roots, axis=0)
        varies = np.linalg.norm(residuals, axis=0) > rounding
        return _Sample(residuals[:, varies], cells[varies], basis.shape[1])
    return _Sample(residuals, cells, basis.shape[1])


def _least_singular_value(df: int, columns: int) -> float:
    """A floor that white noise of shape `(df, columns)` all but never goes below.

    Its least singular value is under `ε (√df − √(columns − 1))` with a probability of the order
    of `ε^(df − columns + 1)`.
    """
    share = min(_MOST_SPREAD, _FALSE_ALARMS ** (1 / (df - columns + 1)))
    return share * (math.sqrt(df) - math.sqrt(columns - 1))


def _constant_combinations(sample: _Sample, covariance: Operator, candidates: Array) -> Array:
    """The combinations of some candidates that hardly vary, tightest first.

    With the residuals X, the candidates C and `RᵀR = CΣCᵀ`, the model makes `XCᵀR⁻¹` white noise.
    A relation is a right singular vector of it whose singular value is far too small for that.

    Args:
        sample: The observations.
        covariance: The model's Σ.
        candidates: C, with a row of coefficients for each, and a column for each cell of X.

    Returns:
        A row of coefficients for each relation.
    """
    padded = np.zeros((len(candidates), covariance.order))
    padded[:, sample.cells] = candidates
    coloured = covariance.colour(padded.reshape(-1, *covariance.dims), transpose=True)
    root = np.linalg.qr(coloured.reshape(len(candidates), -1).T, mode="r")
    whiteners = scipy.linalg.solve_triangular(root, candidates, trans="T")
    _, spreads, directions = np.linalg.svd(sample.residuals @ whiteners.T, full_matrices=False)
    is_small = spreads < _least_singular_value(sample.df, len(candidates))
    combinations = directions[is_small] @ whiteners

    # Cells that merely vary far less than the model says are no relation: their terms must cancel.
    terms = combinations * np.linalg.norm(sample.residuals, axis=0)
    cancels = spreads[is_small] < _MOST_SPREAD * np.linalg.norm(terms, axis=1)
    return combinations[cancels][::-1]


def _sum_of_cells(data: Dataset) -> Array:
    """The coefficients on the kept cells that give the sum of all cells."""
    subspace = data.metadata.subspace
    by_mode = [
        np.ones(rank) if embedding is None else embedding.sum(axis=0)
        for rank, embedding in zip(subspace.ranks, subspace.embeddings, strict=True)
    ]
    if any(np.abs(coefficients).max() < _MOST_SPREAD for coefficients in by_mode):
        # A mode's own relation, as after an average reference, has fixed the sum already.
        return np.zeros(math.prod(subspace.ranks))
    return outer(by_mode).ravel()


def _cells_in(relation: Array, sample: _Sample, data: Dataset) -> Array:
    terms = np.abs(relation) * np.linalg.norm(sample.residuals, axis=0)
    order = np.argsort(-terms)
    involved = sample.cells[order[terms[order] >= _LEAST_PART * terms.max()]]
    subspace = data.metadata.subspace
    indices = np.unravel_index(involved, subspace.ranks)
    return np.column_stack([kept[i] for kept, i in zip(subspace.kept, indices, strict=True)])


def linear_relations(data: Dataset, covariance: Operator, weights: Array) -> Relations:
    """Search all combinations if there are more complete observations than cells, or else the sum.

    Relations within one mode are in the dataset's subspace, so they are not found again.
    """
    sample = _complete_sample(data, weights)
    size = len(sample.cells)
    total = _sum_of_cells(data)[sample.cells]
    sums = np.empty((0, size))
    if sample.df > 0 and total.any():
        sums = _constant_combinations(sample, covariance, total[None])
    relations = sums
    if sample.df >= size > 0:
        searched = _constant_combinations(sample, covariance, np.eye(size))
        relations = max(sums, searched, key=len)
    cells = _cells_in(relations[0], sample, data) if len(relations) else np.empty((0, 0), int)
    return Relations(
        found=len(relations),
        is_sum=len(sums) > 0,
        cells=cells,
        complete=len(sample.residuals),
        needed=size + sample.spent,
        has_checked_sum=sample.df > 0,
    )
