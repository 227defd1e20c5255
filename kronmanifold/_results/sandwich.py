"""The sandwich: errors of the coefficients where missing values tie the cells together.

Let `x_i` be a row of the design and `r_i` the flattened residuals, both times the root of the
observation's weight. Let `P_i` be the precision of its observed cells, padded with zeros.
Generalised least squares solves `Σ x_i ⊗ P_i r_i = 0`, so observation i moves a contrast c of the
coefficients, in a combination L of the cells, by

    ψ_i = (c ⊗ L)ᵀ A⁻¹ (x_i ⊗ P_i r_i) / (1 − h_i),    A = Σ x_i x_iᵀ ⊗ P_i.

As in HC3, `h_i` is a leverage. The covariance is `Σ ψ_i ψ_iᵀ`. It measures the spread from the
residuals, so it does not rely on the model's covariance being right. A single cell is the
combination that weighs no other.

With clusters, the `ψ_i` are summed over each. The row `x_i / (1 − h_i)` is then inflated as in
`leave_out`, for a regression that weighs each observation by its share of the combination.

In the shapes, n counts the observations of a block, q the columns of the design, k the contrasts, r
the combinations, p the cells at the kept levels, and g all the cells, with pooled ones as one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from kronmanifold._data.blocks import take_levels
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_products, row_squares
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.least_squares import EFFORT, KroneckerDesign, NormalEquations
from kronmanifold._model.mean import LONE
from kronmanifold._model.metadata import Subspace
from kronmanifold._model.missing import missing_by_block
from kronmanifold._types import Array

from .combinations import by_cell, pooled_covariance, reciprocals, row_shares, white_weights
from .fitted_data import FittedData
from .hc3 import Regressions, cell_leverages, seen_cells
from .leave_out import Inflation, cell_products, cluster_total

# A contrast is undetermined if more than this share of its squared length lies in what is open.
MOST_UNDETERMINED_SHARE = 1e-9
_REDUCTION = 1e-9
# Solutions with this many entries in all are kept for the next contrast.
_KEPT_ENTRIES = 2**23


def _own_leverages(fit: Regressions, block: Array, rows: slice) -> tuple[Array, Array]:
    """Which cells a block has, and its leverages among each cell's own observations: `(n, g)`."""
    seen = seen_cells(fit.mean, block).reshape(len(block), -1)
    return seen, cell_leverages(fit.inverses, fit.design[rows]).reshape(seen.shape) * seen


def _seen_shares(fit: Regressions, shares: csr_array, block: Array, _: slice) -> list[Array]:
    """The share of each combination that each observation has, of shape `(n, r)`."""
    return [seen_cells(fit.mean, block).reshape(len(block), -1).astype(float) @ shares.T]


def _is_lone(leverages: Array, shares: csr_array) -> Array:
    """Whether each observation is lone in any cell of each combination, of shape `(n, r)`."""
    return (1 - leverages <= LONE).astype(float) @ shares.T > 0


class Influence(NamedTuple):
    """The map from a block of observations to their `ψ_i`. It travels to workers.

    Attributes:
        fit: The mean, by generalised least squares.
        covariance: The covariance under which it was fitted, on the kept levels.
        subspace: The kept levels.
        shares: Each cell's share of a combination, by its weight times its standard deviation.
        pulls: `(I ⊗ P) A⁻¹ (c ⊗ L)`, of shape `(r, k, q, p)`.
        inverse_grams: Each combination's block of `A⁻¹` over its variance, of shape `(r, q, q)`.
        complete_inverse: `(XᵀWX)⁻¹`, which is what those blocks are if nothing is missing.
        inflation: The inflation of the clusters in each combination, if there are any.
    """

    fit: Regressions
    covariance: Operator
    subspace: Subspace
    shares: csr_array
    pulls: Array
    inverse_grams: Array
    complete_inverse: Array
    inflation: Inflation | None

    def parts(self, block: Array, rows: slice) -> Array:
        """The `ψ_i`, of shape `(n, r, k)`, and zero for a lone observation."""
        residuals = self.subspace.select(self.fit.residuals(block, rows))
        for own, unobserved in missing_by_block(residuals, self.covariance, EFFORT):
            unobserved.fill(residuals[own])
        residuals = residuals.reshape(len(block), -1)
        inflated = self._inflated(block, rows)
        combinations, contrasts, columns, _ = self.pulls.shape
        moves = np.zeros((len(block), combinations, contrasts))
        for column in range(columns):
            pulled = np.tensordot(residuals, self.pulls[:, :, column], (1, 2))
            moves += pulled * inflated[:, :, column, None]
        return moves

    def _inflated(self, block: Array, rows: slice) -> Array:
        """The rows `J x`, which are `x / (1 − h)` for single observations, of shape `(n, r, q)`.

        For the share of a combination that an observation has, h is the part of its variance that
        the fit absorbs, but no more than among the cells' own observations. For the rest, h is the
        leverage in the whole design.
        """
        if self.inflation is not None:
            return self.inflation.inflated(self.fit.design, rows)
        design = self.fit.design[rows]
        seen, leverages = _own_leverages(self.fit, block, rows)
        seen_shares = seen.astype(float) @ self.shares.T
        absorbed = seen_shares * cell_leverages(self.inverse_grams, design)
        of_seen = np.minimum(absorbed, leverages @ self.shares.T)
        of_unseen = (1 - seen_shares) * cell_leverages(self.complete_inverse, design)[:, None]
        spare = 1 - of_seen - of_unseen
        has_residual = (spare > LONE) & ~_is_lone(leverages, self.shares)
        return design[:, None] * (has_residual / np.maximum(spare, LONE))[:, :, None]


def _block_assumed(
    fit: Regressions,
    of_cells: Operator,
    weights: csr_array,
    solved: Array,
    block: Array,
    rows: slice,
) -> Array:
    """A block's part of `Sandwich.assumed`, given each cell's scaled `G⁻¹c` in `solved`."""
    seen, leverages = _own_leverages(fit, block, rows)
    is_lone = _is_lone(leverages, abs(weights))
    total = np.zeros((weights.shape[0], weights.shape[0]))
    for row in np.flatnonzero(is_lone.any(axis=1)):
        touched = np.flatnonzero(is_lone[row])
        scales = solved @ fit.design[rows][row] * seen[row]
        white = white_weights(by_cell(weights[touched], scales), of_cells)
        total[np.ix_(touched, touched)] += white @ white.T
    return total


class Sandwich:
    """The solves with A for one fit. Combinations are sparse weights of shape `(r, g)`.

    Args:
        data: Observations with missing values.
        fit: Their mean, by generalised least squares.
        grams: The `own_grams`, whose inverses the `fit` holds.

    Attributes:
        of_cells: The covariance of the g cells, under which the mean was fitted.
    """

    def __init__(self, data: FittedData, fit: Regressions, grams: Array) -> None:
        assert data.record.covariance is not None
        self._source = data.dataset.source
        self._clusters = data.dataset.clusters
        self._subspace = subspace = data.dataset.metadata.subspace
        self._fit = fit
        self._design = KroneckerDesign(fit.design, data.record.covariance, fit.mean.pooled)
        self._equations = NormalEquations(self._design, partial(data.record.missing, subspace))
        self._solutions: dict[bytes, tuple[Array, Array]] = {}
        self.of_cells = pooled_covariance(data.record.covariance, fit.mean.pooled, subspace)
        self._deviations = np.sqrt(self.of_cells.diagonal())
        # Each kept cell's projection `G⁺G` on what its observations determine, as (q, q, *free).
        determined = np.moveaxis(fit.inverses @ grams, (-2, -1), (0, 1))
        self._determined = take_levels(determined, subspace.kept)

    def _on_kept_levels(self, weights: csr_array) -> Array:
        """The combinations as weights on the cells that were fitted: `(r, *free)`."""
        arrays = weights.toarray().reshape(-1, *self.of_cells.dims)
        embeddings = self._subspace.embeddings
        return mode_products(arrays, [None if one is None else one.T for one in embeddings])

    def _solved(self, on_kept: Array) -> tuple[Array, Array]:
        """`A⁻¹ (e_j ⊗ L)` for each column j, and each combination's q×q block of `A⁻¹`."""
        key = on_kept.tobytes()
        if key in self._solutions:
            return self._solutions[key]
        count = len(on_kept)
        columns = len(self._determined)
        determined_parts = on_kept[:, None, None] * self._determined
        right = self._design.white_weights(determined_parts.reshape(count * columns, -1))
        solutions = self._equations.solve(right, _REDUCTION).reshape(count, columns, -1)
        blocks = right.reshape(solutions.shape) @ solutions.swapaxes(1, 2)
        kept_entries = sum(kept.size for kept, _ in self._solutions.values())
        if kept_entries + solutions.size <= _KEPT_ENTRIES:
            self._solutions[key] = solutions, blocks
        return solutions, blocks

    def influence(self, weights: csr_array, contrasts: Array) -> Influence:
        """The influence on k contrasts, of shape `(k, q)`, in each combination."""
        design = self._design
        solutions, blocks = self._solved(self._on_kept_levels(weights))
        white = (contrasts @ solutions).reshape(-1, design.size)
        pulls = design.times_precision(design.coefficients(white))
        variances = row_squares(white_weights(weights, self.of_cells))
        shares = row_shares(by_cell(weights, self._deviations.ravel()))
        inflation = None
        if self._clusters is not None:
            [seen] = self._source.gather(partial(_seen_shares, self._fit, shares))
            inflation = Inflation.of(self._fit.design, seen, self._clusters)
        return Influence(
            fit=self._fit,
            covariance=design.covariance,
            subspace=self._subspace,
            shares=shares,
            pulls=pulls.reshape(len(blocks), len(contrasts), *pulls.shape[1:]),
            inverse_grams=blocks * reciprocals(variances)[:, None, None],
            complete_inverse=np.linalg.inv(design.rows.T @ design.rows),
            inflation=inflation,
        )

    def of_each_cell(self) -> Array:
        """The q×q covariance of each cell's coefficients, which replaces `HC3.measured`."""
        cells = eye_array(self.of_cells.order, format="csr")
        influence = self.influence(cells, np.eye(len(self._determined)))
        squares = cluster_total(self._source, self._clusters, influence.parts, cell_products)
        return squares.reshape(self._fit.inverses.shape)

    def assumed(self, weights: csr_array, contrast: Array, residual_variances: Array) -> Array:
        """The covariance that lone observations add, from the model's correlations among cells.

        The residuals of an observation that is lone in any cell of a combination miss part of its
        error. So all of that error is assumed, from each cell's residual variance.
        """
        scales = np.sqrt(np.maximum(residual_variances, 0)) * reciprocals(self._deviations)
        solved = (self._fit.inverses @ contrast * scales[..., None]).reshape(-1, len(contrast))
        on_block = partial(_block_assumed, self._fit, self.of_cells, weights, solved)
        return self._source.total(on_block)

    def is_determined(self, weights: csr_array, contrast: Array) -> Array:
        """Whether each combination avoids the kept cells whose own observations leave c open.

        A redundant level can rest on such a cell, although its own observations determine c.
        """
        on_kept = self._on_kept_levels(weights)
        left_open = along(contrast, 0, on_kept.ndim) - np.tensordot(contrast, self._determined, 1)
        open_shares = np.square(left_open).sum(axis=0) / (contrast @ contrast or 1)
        terms = on_kept * self._subspace.select(self._deviations)
        sizes = np.square(terms).reshape(len(terms), -1)
        return sizes @ open_shares.ravel() <= MOST_UNDETERMINED_SHARE * sizes.sum(axis=1)
