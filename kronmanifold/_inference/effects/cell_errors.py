"""The covariance of each cell's coefficients, from that cell's own observations: HC3.

Each cell is a regression of its own, on the n observations and the q columns of the design. Let
`x_i` be a row of the design and `r_i` the cell's residual, both times the root of the observation's
weight. With sums over the observations that have the cell, its coefficients have the covariance

    G⁻¹ (Σ v_i x_i x_iᵀ) G⁻¹,    G = Σ x_i x_iᵀ,

where `v_i` estimates the variance of observation i. HC3 takes `v_i = r_i² / (1 − h_i)²`, for the
leverage `h_i = x_iᵀ G⁻¹ x_i`. The divisor makes up for the fit's pull towards the observation.

A *lone* observation has leverage 1, as the only member of a group does. Its residual says nothing,
so its `v_i` is the cell's residual variance, `Σ r_i² / Σ (1 − h_i)` over the other observations.

Cells that a pooled mean joins count as one, which is seen if any of them is. In the shapes below,
`cells` is `dims` with 1 along each pooled mode.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import LONE, Mean, cell_grams, pseudo_inverse
from kronmanifold._types import Array

# Residual degrees of freedom are a whole number but for rounding, so this tells one from none.
_HALF_A_DEGREE = 0.5


class MeanFit(NamedTuple):
    """What a pass over the data needs to know of the fitted mean.

    Attributes:
        mean: Its model.
        coefficients: Of shape `(q, *dims)`, at all levels.
        weights: Each observation's, of shape `(n,)`. They are all 1 under normal tails.
        own_inverses: Each cell's `G⁻¹`: the pseudo-inverses of `own_grams`, in the same shape.
    """

    mean: Mean
    coefficients: Array
    weights: Array
    own_inverses: Array

    @property
    def is_weighted(self) -> bool:
        return not (self.weights == 1).all()

    def design(self, rows: slice) -> Array:
        """The rows `√w x`, in which weighted least squares is ordinary."""
        return self.mean.rows(rows) * np.sqrt(self.weights[rows, None])

    def influences(self, contrast: Array) -> Array:
        """`cᵀ(XᵀWX)⁻¹x` for each row x of the design, of shape `(n,)`."""
        solved = pseudo_inverse(self.mean.gram(self.weights)) @ contrast
        return self.mean.rows(slice(0, self.mean.count)) @ solved


class CellErrors(NamedTuple):
    """Two covariances that add, each of which broadcasts to `(*dims, q, q)`.

    Attributes:
        measured: The part of the observations that have a residual.
        assumed: That of the lone ones, which are given the cell's residual variance.
        has_residuals: Whether a cell has more observations than it needs for its coefficients.
            It broadcasts to `dims`.
        residual_variances: Each cell's `Σ r² / Σ (1 − h)`, which broadcasts to `dims`.
    """

    measured: Array
    assumed: Array
    has_residuals: Array
    residual_variances: Array


def _pooled_axes(mean: Mean) -> tuple[int, ...]:
    """The axes of the pooled modes in a block, whose first axis is the observations'."""
    return tuple(mode + 1 for mode in mean.pooled)


def seen_cells(mean: Mean, block: Array) -> Array:
    """Whether each observation has each cell, of shape `(n, *cells)`."""
    is_missing = np.isnan(block).all(_pooled_axes(mean), keepdims=True)
    return ~np.asarray(is_missing)


def _block_grams(mean: Mean, weights: Array, block: Array, rows: slice) -> Array:
    """One block's part of each cell's G, of shape `(*cells, q, q)`."""
    design = mean.rows(rows) * np.sqrt(weights[rows, None])
    return cell_grams(design, seen_cells(mean, block))


def is_plain_average(mean: Mean, weights: Array) -> bool:
    """Whether least squares on a cell's own observations is just their average."""
    return mean.design is None and not mean.pooled and bool((weights == 1).all())


def own_grams(data: Dataset, weights: Array) -> Array:
    """Each cell's G, which is `XᵀWX` of the observations in which the cell is seen.

    The shape is `(*cells, q, q)`. With complete data all cells share one G, of shape `(q, q)`.
    """
    counts = data.metadata.cell_counts
    if counts is None:
        return data.mean.gram(weights)
    if is_plain_average(data.mean, weights):
        return counts[..., None, None].astype(float)
    return data.source.total(partial(_block_grams, data.mean, weights))


def cell_leverages(inverses: Array, design: Array) -> Array:
    """`x_iᵀ M x_i`, of shape `(n, ...)`, for matrices M of shape `(..., q, q)`."""
    total = np.zeros((len(design), *inverses.shape[:-2]))
    # A column at a time, since each matrix's product with the design is as large as the design.
    for index, column in enumerate(design.T):
        total += np.tensordot(design * column[:, None], inverses[..., index, :], (1, -1))
    return total


def weighted_residuals(
    fit: MeanFit, covariance: Operator | None, block: Array, rows: slice
) -> Array:
    """The residuals times the roots of the weights, of shape `(n, *cells)` and NaN at a gap.

    Pooled cells are joined by the weighted average that the `covariance` implies. With none, they
    are joined by the plain average of those that are seen.
    """
    residuals = fit.mean.residuals(fit.coefficients, block, rows)
    axes = _pooled_axes(fit.mean)
    if axes and covariance is not None:
        residuals = covariance.averages(residuals, fit.mean.pooled)
    elif axes:
        counts = (~np.isnan(residuals)).sum(axes, keepdims=True)
        totals = np.nansum(residuals, axes, keepdims=True)
        residuals = totals / np.where(counts > 0, counts, np.nan)
    root_weights = along(np.sqrt(fit.weights[rows]), 0, block.ndim)
    return residuals * root_weights


def _block_sums(
    fit: MeanFit, covariance: Operator | None, block: Array, rows: slice
) -> list[Array]:
    """One block's part of four sums for each cell, in a list so that blocks can be added.

    Returns:
        `Σ x xᵀ r² / (1 − h)²` and the lone observations' `Σ x xᵀ`, of shape `(*cells, q, q)`; then
        `Σ r²` and `Σ (1 − h)`, of shape `cells`. Only the second counts lone observations.
    """
    design = fit.design(rows)
    residuals = weighted_residuals(fit, covariance, block, rows)
    spare = 1 - cell_leverages(fit.own_inverses, design)
    if spare.ndim == 1:  # With complete data, all cells share their leverages.
        spare = along(spare, 0, block.ndim)

    is_seen = ~np.isnan(residuals)
    has_residual = is_seen & (spare > LONE)
    is_lone = is_seen & ~has_residual
    squares = np.where(has_residual, residuals, 0) ** 2

    measured_middle = cell_grams(design, squares / np.maximum(spare, LONE) ** 2)
    lone_grams = cell_grams(design, is_lone)
    residual_df = (spare * has_residual).sum(axis=0)
    return [measured_middle, lone_grams, squares.sum(axis=0), residual_df]


def _errors_of_averages(data: Dataset) -> CellErrors:
    """HC3 for the plain average of m values, which needs no pass over the data.

    There `G = m` and `h = 1 / m`, so the variance is `Σ r² / (m − 1)²`.
    """
    metadata = data.metadata
    counts = metadata.count if metadata.cell_counts is None else metadata.cell_counts
    residual_df = np.asarray(counts) - 1.0
    variances = data.moments.squares / np.maximum(residual_df, 1) ** 2
    return CellErrors(
        measured=variances[..., None, None],
        assumed=np.zeros((1, 1)),
        has_residuals=np.asarray(residual_df > 0),
        residual_variances=variances * residual_df,
    )


def own_least_squares(data: Dataset, fit: MeanFit) -> MeanFit:
    """The fit whose residuals HC3 takes, which is a formula for each cell's own least squares.

    Those are at hand unless weights or pooling have changed them.
    """
    if fit.is_weighted or fit.mean.pooled:
        return fit
    return fit._replace(coefficients=data.coefficients)


def cell_errors(data: Dataset, fit: MeanFit, covariance: Operator | None) -> CellErrors:
    """Each cell's `G⁻¹ (Σ v x xᵀ) G⁻¹`, with the lone observations' part kept apart.

    Args:
        data: The observations.
        fit: The mean from which the residuals are taken.
        covariance: At all levels. It serves only to join the pooled cells of complete data.
    """
    if is_plain_average(fit.mean, fit.weights):
        return _errors_of_averages(data)
    on_block = partial(_block_sums, fit, None if data.has_gaps else covariance)
    measured_middle, lone_grams, squares, residual_df = data.source.total(on_block)
    residual_variances = squares / np.maximum(residual_df, 1)
    inverses = fit.own_inverses
    return CellErrors(
        measured=inverses @ measured_middle @ inverses,
        assumed=inverses @ lone_grams @ inverses * residual_variances[..., None, None],
        has_residuals=residual_df > _HALF_A_DEGREE,
        residual_variances=residual_variances,
    )
