"""Errors with gaps: the sandwich of `effects/sandwich.py`, for a few combinations of cells.

That file inverts A. Here one combination L needs only `u = A⁻¹ (c ⊗ L)`, since observation i's part
in it is

    ψ_i = uᵀ (x_i ⊗ P z_i) / (1 − h_i).

The leverage `h_i` needs the covariance of all q of the combination's coefficients, so there is a
solve for each column of the design. For a single cell, every rule below is that file's.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._data.blocks import take_levels
from kronmanifold._inference.effects.cell_errors import (
    MeanFit,
    cell_leverages,
    own_least_squares,
)
from kronmanifold._inference.effects.fitted_mean import MOST_UNDETERMINED_SHARE
from kronmanifold._inference.effects.normal_equations import EFFORT, NormalEquations
from kronmanifold._inference.effects.pooling import weighting_cost
from kronmanifold._inference.effects.satterthwaite import Satterthwaite, welch_share
from kronmanifold._inference.effects.standard_errors import packed_seen
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import mode_products, row_squares
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.gaps.routes import gaps_by_block
from kronmanifold._model.means.base import LONE
from kronmanifold._types import Array

from .base import JointErrors, batches, by_cell, of_cells, reciprocals, row_shares, white_weights
from .own_observations import OwnParts, OwnRegressions
from .same_data import SameData
from .solves import Solves

_LONE_NOTE = (
    ", with the cells' residual variances and the model's correlations for an observation of "
    "leverage 1"
)


class _Cells(NamedTuple):
    """What a pass needs to know of the cells, whatever the combinations are.

    Attributes:
        fit: The mean, by generalised least squares.
        covariance: The one under which it was fitted, on the kept levels.
        subspace: The kept levels.
        of_cells: The same covariance, of the g cells.
        deviations: The roots of its diagonal, of shape `(g,)`.
        complete_inverse: `(XᵀWX)⁻¹`.
        own: Each cell's own regression, under the fit's weights.
    """

    fit: MeanFit
    covariance: Operator
    subspace: Subspace
    of_cells: Operator
    deviations: Array
    complete_inverse: Array
    own: OwnRegressions

    def filled_residuals(self, block: Array, rows: slice) -> Array:
        """The `z_i` of a block, of shape `(n, p)`."""
        residuals = self.fit.mean.residuals(self.fit.coefficients, block, rows)
        residuals = self.subspace.select(residuals)
        residuals *= along(np.sqrt(self.fit.weights[rows]), 0, block.ndim)
        for run, gaps in gaps_by_block(residuals, self.covariance, EFFORT):
            gaps.fill(residuals[run])
        return residuals.reshape(len(block), -1)


class _Solved(NamedTuple):
    """r combinations, and their solves with A.

    Attributes:
        weights: L, of shape `(r, g)`.
        shares: Each cell's share of a combination, by its weight times its standard deviation.
        pulls: `P u` over the slope of the estimating equation, of shape `(r, q, p)`.
        inverse_grams: Of shape `(r, q, q)`, each one's block of `A⁻¹` over its variance.
    """

    weights: csr_array
    shares: csr_array
    pulls: Array
    inverse_grams: Array


def _inflations(cells: _Cells, solved: _Solved, design: Array, own: OwnParts) -> Array:
    """`1 / (1 − h)`, of shape `(n, r)`.

    For the share of a combination that an observation has, h is the part of its variance that the
    fit absorbs, but no more than among the cells' own observations. For the rest, h is the
    leverage in the whole design.
    """
    seen_shares = own.seen.astype(float) @ solved.shares.T
    absorbed = seen_shares * cell_leverages(solved.inverse_grams, design)
    of_seen = np.minimum(absorbed, own.leverages @ solved.shares.T)
    of_unseen = (1 - seen_shares) * cell_leverages(cells.complete_inverse, design)[:, None]
    spare = 1 - of_seen - of_unseen
    return (spare > LONE) / np.maximum(spare, LONE)


def _assumed(cells: _Cells, weights: csr_array, own: OwnParts, is_lone: Array) -> Array:
    """The covariance that lone observations add, from the model's correlations among their cells.

    The mask `is_lone`, of shape `(n, r)`, marks an observation that is lone in any cell of a
    combination. Its residuals then miss part of its error, so all of that is assumed.
    """
    total = np.zeros((weights.shape[0], weights.shape[0]))
    for row in np.flatnonzero(is_lone.any(axis=1)):
        touched = np.flatnonzero(is_lone[row])
        scales = own.assumed[row] * reciprocals(cells.deviations)
        white = white_weights(by_cell(weights[touched], scales), cells.of_cells)
        total[np.ix_(touched, touched)] += white @ white.T
    return total


def _parts(
    cells: _Cells, solved: _Solved, own: OwnParts, block: Array, rows: slice
) -> tuple[Array, Array]:
    """A block's `ψ_i`, of shape `(n, r)`, and the mask of the lone ones, which are set to zero."""
    design = cells.fit.design(rows)
    by_column = np.tensordot(cells.filled_residuals(block, rows), solved.pulls, (1, 2))
    parts = np.einsum("irq,iq->ir", by_column, design) * _inflations(cells, solved, design, own)
    is_lone = own.is_lone.astype(float) @ abs(solved.weights).T > 0
    parts[is_lone] = 0
    return parts, is_lone


def _block_sums(cells: _Cells, solved: _Solved, block: Array, rows: slice) -> list[Array]:
    """One block's `Σ ψ_i ψ_iᵀ`, and the part of its lone observations, each of shape `(r, r)`."""
    own = cells.own.parts(block, rows)
    parts, is_lone = _parts(cells, solved, own, block, rows)
    return [parts.T @ parts, _assumed(cells, solved.weights, own, is_lone)]


def _white_squares(
    cells: _Cells, solved: _Solved, whitener: Array, block: Array, rows: slice
) -> list[Array]:
    """The squared length of each of a block's `ψ_i`, once whitened."""
    parts, _ = _parts(cells, solved, cells.own.parts(block, rows), block, rows)
    return [row_squares(parts @ whitener.T)]


class WithGaps(JointErrors):
    """`Σ ψ_i ψ_iᵀ`, by conjugate gradients on A and then one pass over the data."""

    def __init__(
        self, same: SameData, fit: MeanFit, grams: Array, contrast: Array, solves: Solves
    ) -> None:
        """`grams` are the `own_grams`, whose inverses the `fit` holds."""
        data = same.dataset
        gaps = same.record.gaps
        assert gaps is not None
        subspace = data.metadata.subspace
        design = fit.design(slice(0, data.mean.count))
        cost = weighting_cost(data)
        self.phrase = f"a {'weighted ' if fit.is_weighted else ''}sandwich across cells"
        self._solves = solves
        self._source = data.source
        self._contrast = contrast
        self._slope = same.record.equation_slope
        self._inflation = cost.inflation

        cell_covariance = of_cells(gaps.covariance, data)
        self.cell_variances = cell_covariance.diagonal().ravel()
        self._cells = _Cells(
            fit=fit,
            covariance=gaps.covariance,
            subspace=subspace,
            of_cells=cell_covariance,
            deviations=np.sqrt(self.cell_variances),
            complete_inverse=np.linalg.inv(design.T @ design),
            own=OwnRegressions.of(data, own_least_squares(data, fit), contrast, self._slope),
        )

        # Each kept cell's projection `G⁺G` on what its observations determine, as (q, q, *free).
        determined = np.moveaxis(fit.own_inverses @ grams, (-2, -1), (0, 1))
        self._determined = take_levels(determined, subspace.kept)
        self._equations = NormalEquations(
            design, partial(gaps.missing, subspace), gaps.covariance, data.mean.pooled
        )
        [seen] = data.source.gather(partial(packed_seen, data.mean))
        self._satterthwaite = Satterthwaite(design, cell_covariance.dims, seen, cost.df_share)

    def _on_kept_levels(self, weights: csr_array) -> Array:
        """The same combinations, as weights on the cells that were fitted: `(r, *free)`."""
        arrays = weights.toarray().reshape(-1, *self._cells.of_cells.dims)
        embeddings = self._cells.subspace.embeddings
        return mode_products(arrays, [None if one is None else one.T for one in embeddings])

    def _is_determined(self, on_kept: Array) -> Array:
        """A redundant level can rest on a kept cell whose own observations leave c open."""
        contrast = self._contrast
        left_open = along(contrast, 0, on_kept.ndim) - np.tensordot(contrast, self._determined, 1)
        open_shares = np.square(left_open).sum(axis=0) / (contrast @ contrast or 1)
        variances = self.cell_variances.reshape(self._cells.of_cells.dims)
        sizes = np.square(on_kept) * self._cells.subspace.select(variances)
        cell_axes = tuple(range(1, sizes.ndim))
        open_sizes = (sizes * open_shares).sum(axis=cell_axes)
        return open_sizes <= MOST_UNDETERMINED_SHARE * sizes.sum(axis=cell_axes)

    def _solved(self, weights: csr_array, on_kept: Array) -> _Solved:
        count = len(on_kept)
        columns = len(self._contrast)
        # Right side j of a combination is `e_j ⊗ L`, less what the observations leave open.
        right = on_kept[:, None, None] * self._determined
        solutions = self._solves.of(self._equations, on_kept, right)

        by_column = (count, columns, -1)
        blocks = right.reshape(by_column) @ solutions.reshape(by_column).swapaxes(1, 2)
        variances = row_squares(white_weights(weights, self._cells.of_cells))
        unknowns = np.tensordot(self._contrast, solutions, (0, 1))
        return _Solved(
            weights=weights,
            shares=row_shares(by_cell(weights, self._cells.deviations)),
            pulls=self._equations.pulls(unknowns) / self._slope,
            inverse_grams=blocks * reciprocals(variances)[:, None, None],
        )

    def method(self, weights: csr_array) -> str:
        has_lone = self._cells.own.has_lone[weights.indices].any()
        return self.phrase + _LONE_NOTE if has_lone else self.phrase

    def covariance(self, weights: csr_array) -> Array:
        cells = self._cells
        on_kept = self._on_kept_levels(weights)
        solved = self._solved(weights, on_kept)
        measured, assumed = self._source.total(partial(_block_sums, cells, solved))

        lacks_residuals = abs(weights) @ ~cells.own.has_residuals > 0
        has_error = self._is_determined(on_kept) & ~lacks_residuals
        return (measured + assumed) * self._inflation * np.outer(has_error, has_error)

    def _variance_shares(self, weights: csr_array) -> csr_array:
        shares = row_shares(by_cell(weights, self._cells.deviations))
        return row_shares(shares.power(2))

    def df(self, weights: csr_array) -> Array:
        of_batch = partial(self._satterthwaite.of_combinations, self._contrast)
        return np.concatenate(list(map(of_batch, batches(self._variance_shares(weights)))))

    def joint_df(self, weights: csr_array, rank: int) -> float:
        return self._satterthwaite.of_all(self._contrast, self._variance_shares(weights), rank)

    def observed_df_share(self, weights: csr_array, whitener: Array) -> float:
        solved = self._solved(weights, self._on_kept_levels(weights))
        [observed] = self._source.gather(partial(_white_squares, self._cells, solved, whitener))
        shares = self._variance_shares(weights)
        expected = self._satterthwaite.expected_parts(self._contrast, shares)
        return welch_share(observed, expected, self._cells.fit.influences(self._contrast))
