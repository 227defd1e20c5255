"""The search for linear relations among cells, which no separable covariance can express.

Take the complete observations' residuals X, some candidate combinations C, and `RᵀR = CΣCᵀ`. The
model makes `XCᵀR⁻¹` white noise. A relation is a right singular vector of that matrix whose
singular value is far too small for white noise. Relations within one mode are in the dataset's
subspace, so they are not found again.
"""

import math

import numpy as np
import scipy.linalg

from kronmanifold._data.labels import some
from kronmanifold._linalg.dense import EPS
from kronmanifold._linalg.modes import outer
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.mean import Shared
from kronmanifold._types import Array

from .misfit import described_cell

# A combination counts as constant below this share of the standard deviation that it should have.
# That leaves room for data that were rounded.
_MOST_SPREAD = 0.03
_FALSE_RELATIONS = 1e-6
# A cell takes part in a relation if its term is at least this share of the largest.
_LEAST_PART = 0.05


def _complete_residuals(data: Dataset, weights: Array) -> tuple[Array, Array, int]:
    """The complete observations' residuals, their cells' flat indices, and the rank of the design.

    The mean is fitted anew, since one from incomplete observations need not obey a relation. Cells
    that do not vary are left out.
    """
    count = data.mean.count
    everyone = slice(0, count)
    values = data.blocks.load()
    design = np.ones((count, 1))
    if isinstance(data.mean, Shared):  # No cell has coefficients of its own to fit anew.
        values = data.mean.residuals(data.coefficients, values, everyone)
    else:
        design = np.column_stack([design, data.mean.rows(everyone)])
    values = values.reshape(count, -1)
    is_missing = np.isnan(values)
    cells = np.flatnonzero(~is_missing.all(axis=0))
    rows = np.flatnonzero(~is_missing[:, cells].any(axis=1))
    if len(rows) == 0:
        return np.empty((0, len(cells))), cells, int(np.linalg.matrix_rank(design))

    roots = np.sqrt(weights[rows])[:, None]
    complete = values[np.ix_(rows, cells)].astype(float)
    shifted = (complete - complete[0]) * roots
    basis = scipy.linalg.orth(design[rows] * roots, 1e-10)
    residuals = shifted - basis @ (basis.T @ shifted)
    rank = basis.shape[1]
    rounding = 100 * EPS * np.linalg.norm(complete * roots, axis=0)
    may_vary = (np.linalg.norm(residuals, axis=0) > rounding) | (len(rows) <= rank)
    return residuals[:, may_vary], cells[may_vary], rank


def _least_singular_value(df: int, columns: int) -> float:
    """A floor that white noise of shape `(df, columns)` all but never goes below.

    Its least singular value is under `ε (√df − √(columns − 1))` with a probability of the order
    of `ε^(df − columns + 1)`.
    """
    share = min(_MOST_SPREAD, _FALSE_RELATIONS ** (1 / (df - columns + 1)))
    return share * (math.sqrt(df) - math.sqrt(columns - 1))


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


def _cells_in_words(data: Dataset, terms: Array, cells: Array) -> list[str]:
    """The cells that take part in a relation, with the largest of the `terms` first."""
    order = np.argsort(-terms)
    involved = cells[order[terms[order] >= _LEAST_PART * terms.max()]]
    return [described_cell(data, cell) for cell in involved]


def linear_relations(data: Dataset, covariance: Operator, weights: Array) -> tuple[int, str]:
    """The number of independent relations that are found, and the verdict in words.

    With more complete observations than cells, all combinations are searched; or else their sum.
    If none is found, the words say what could not be searched, if anything.
    """
    residuals, cells, rank = _complete_residuals(data, weights)
    df = len(residuals) - rank
    norms = np.linalg.norm(residuals, axis=0)

    def constant_among(candidates: Array) -> Array:
        """The combinations of the candidates that hardly vary, tightest first, as rows."""
        padded = np.zeros((len(candidates), covariance.order))
        padded[:, cells] = candidates
        coloured = covariance.colour(padded.reshape(-1, *covariance.dims), transpose=True)
        root = np.linalg.qr(coloured.reshape(len(candidates), -1).T, mode="r")
        whiteners = scipy.linalg.solve_triangular(root, candidates, trans="T")
        _, spreads, directions = np.linalg.svd(residuals @ whiteners.T, full_matrices=False)
        is_small = spreads < _least_singular_value(df, len(candidates))
        combinations = directions[is_small] @ whiteners
        # Cells that merely vary far less than the model says are no relation: terms must cancel.
        cancels = spreads[is_small] < _MOST_SPREAD * np.linalg.norm(combinations * norms, axis=1)
        return combinations[cancels][::-1]

    total = _sum_of_cells(data)[cells]
    relations = constant_among(total[None]) if df > 0 and total.any() else np.empty(0)
    is_sum = len(relations) > 0
    if df >= len(cells) > 0:
        relations = max(relations, constant_among(np.eye(len(cells))), key=len)

    found = len(relations)
    is_partial = df < len(cells)
    limit = f"takes {len(cells) + rank:,} complete observations, and there are {len(residuals):,}."
    if not found:
        sought = "any but a constant sum of all cells" if df > 0 else "one"
        return 0, f"To find {sought} {limit}" if is_partial else ""

    involved = _cells_in_words(data, np.abs(relations[0]) * norms, cells)
    example = "the sum of all cells" if is_sum else f"a combination of {some(involved, 3)}"
    if found == 1:
        finding = f"a LINEAR RELATION: {example}"
        remedy = f"Set one cell of it, such as {involved[0]}, to NaN in every observation."
    else:
        finding = f"{found:,} LINEAR RELATIONS. In one, {example}"
        remedy = "Drop the redundant levels, or set one cell of each to NaN in every observation."
    verdict = (
        f"the cells obey {finding} is constant, or nearly. The model gives that a variance which "
        f"the data lack. {remedy}"
    )
    return found, f"{verdict} To look for any other {limit}" if is_partial else verdict
