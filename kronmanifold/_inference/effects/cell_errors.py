"""The covariance of each cell's coefficients, from that cell's own observations: HC3.

Cells that a pooled mean joins count as one, which is seen if any of them is.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import LONE, Mean, cell_grams
from kronmanifold._types import Array


class MeanFit(NamedTuple):
    """What a pass over the data needs to know of the fitted mean.

    Attributes:
        mean: Its model.
        coefficients: Of shape `(q, *dims)`, at all levels.
        weights: Each observation's.
        own_inverses: The pseudo-inverses of `own_grams`.
    """

    mean: Mean
    coefficients: Array
    weights: Array
    own_inverses: Array

    def design(self, rows: slice) -> Array:
        """The rows `√w x`, in which weighted least squares is ordinary."""
        return self.mean.rows(rows) * np.sqrt(self.weights[rows, None])


class CellErrors(NamedTuple):
    """Two covariances that add, each of which broadcasts to `(*dims, q, q)`.

    Attributes:
        measured: The part of the observations that have a residual.
        assumed: That of the lone ones, which are given the cell's residual variance.
        has_residuals: Whether a cell has more observations than it needs for its coefficients.
    """

    measured: Array
    assumed: Array
    has_residuals: Array


def seen_cells(mean: Mean, block: Array) -> Array:
    """Whether each observation has each cell, with one level along a pooled mode."""
    axes = tuple(mode + 1 for mode in mean.pooled)
    return ~np.asarray(np.isnan(block).all(axes, keepdims=True))


def _grams(mean: Mean, weights: Array, block: Array, rows: slice) -> Array:
    return cell_grams(mean.rows(rows) * np.sqrt(weights[rows, None]), seen_cells(mean, block))


def is_plain_average(mean: Mean, weights: Array) -> bool:
    """Whether least squares on a cell's own observations is just their average."""
    return mean.design is None and not mean.pooled and bool((weights == 1).all())


def own_grams(data: Dataset, weights: Array) -> Array:
    """`XᵀWX` of the observations in which each cell is seen: one matrix for complete data."""
    counts = data.metadata.cell_counts
    if counts is None:
        return data.mean.gram(weights)
    if is_plain_average(data.mean, weights):
        return counts[..., None, None].astype(float)
    return data.source.total(partial(_grams, data.mean, weights))


def cell_leverages(inverses: Array, design: Array) -> Array:
    """`x_iᵀ M x_i`, of shape `(n, ...)`, for matrices M of shape `(..., q, q)`."""
    return np.einsum("...iq,iq->i...", design @ inverses, design)


def _residuals(fit: MeanFit, factors: Factors | None, block: Array, rows: slice) -> Array:
    """`√w r`. Pooled cells are joined under the `factors` or, with none, by their plain average."""
    residuals = fit.mean.residuals(fit.coefficients, block, rows)
    axes = tuple(mode + 1 for mode in fit.mean.pooled)
    if axes and factors is not None:
        residuals = fit.mean.project(residuals, factors).mean(axes, keepdims=True)
    elif axes:
        counts = (~np.isnan(residuals)).sum(axes, keepdims=True)
        residuals = np.nansum(residuals, axes, keepdims=True) / np.where(counts, counts, np.nan)
    return residuals * along(np.sqrt(fit.weights[rows]), 0, block.ndim)


def _sums(fit: MeanFit, factors: Factors | None, block: Array, rows: slice) -> list[Array]:
    """For each cell: `Σ x xᵀ r²/(1 − h)²`, `Σ x xᵀ` of lone observations, `Σ r²` and `Σ 1 − h`."""
    design = fit.design(rows)
    residuals = _residuals(fit, factors, block, rows)
    rest = 1 - cell_leverages(fit.own_inverses, design)
    if rest.ndim == 1:
        rest = along(rest, 0, block.ndim)
    is_seen = ~np.isnan(residuals)
    has_residual = is_seen & (rest > LONE)
    squares = np.where(has_residual, residuals, 0) ** 2
    return [
        cell_grams(design, squares / np.maximum(rest, LONE) ** 2),
        cell_grams(design, is_seen & ~has_residual),
        squares.sum(axis=0),
        (rest * has_residual).sum(axis=0),
    ]


def cell_errors(data: Dataset, fit: MeanFit, factors: Factors) -> CellErrors:
    """`G⁻¹ (Σ x xᵀ r² / (1 − h)²) G⁻¹`, where G and h are of the cell's own observations."""
    if is_plain_average(fit.mean, fit.weights):
        counts = data.metadata.cell_counts
        df = np.asarray(data.metadata.count if counts is None else counts) - 1.0
        variances = data.moments.squares / np.maximum(df, 1) ** 2
        return CellErrors(variances[..., None, None], np.zeros((1, 1)), np.asarray(df > 0))
    on_block = partial(_sums, fit, None if data.has_gaps else factors)
    middle, lone_grams, squares, df = data.source.total(on_block)
    variances = squares / np.maximum(df, 1)
    inverses = fit.own_inverses
    return CellErrors(
        measured=inverses @ middle @ inverses,
        assumed=inverses @ lone_grams @ inverses * variances[..., None, None],
        has_residuals=df > 0.5,
    )
