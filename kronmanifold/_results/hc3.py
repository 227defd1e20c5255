"""HC3: the covariance of each cell's coefficients, from that cell's own observations.

Each cell is a regression of its own, on the n observations and the q columns of the design. Let
`x_i` be a row of the design and `r_i` the cell's residual, both times the root of the observation's
weight. With sums over the observations that have the cell, its coefficients have the covariance

    G⁻¹ (Σ v_i x_i x_iᵀ) G⁻¹,    G = Σ x_i x_iᵀ,

where `v_i` estimates the variance of observation i. HC3 takes `v_i = r_i² / (1 − h_i)²`, for the
leverage `h_i = x_iᵀ G⁻¹ x_i`. The divisor makes up for the fit's pull towards the observation.

A *lone* observation has leverage 1, as the only member of a group does. Its residual says nothing,
so its `v_i` is the cell's residual variance, `Σ r_i² / Σ (1 − h_i)` over the other observations.

With clusters, `x_i r_i / (1 − h_i)` becomes a cluster's sum of inflated rows times residuals, as
`leave_out` explains. Nothing is then assumed of a lone cluster.

Cells that a pooled mean joins count as one, which is seen if any of them is. In the shapes below,
`cells` is `dims` with 1 along each pooled mode.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.mean import LONE, Mean, cell_grams
from kronmanifold._types import Array

from .fitted_data import cell_counts
from .leave_out import Inflation, cell_products, cluster_total

# Residual degrees of freedom are a whole number but for rounding, so this tells one from none.
_HALF_A_DEGREE = 0.5


def seen_cells(mean: Mean, block: Array) -> Array:
    """Whether each observation has each cell, of shape `(n, *cells)`."""
    return ~np.asarray(np.isnan(block).all(mean.pooled_axes, keepdims=True))


def is_plain_average(mean: Mean, weights: Array) -> bool:
    """Whether least squares on a cell's own observations is just their average."""
    return mean.design is None and not mean.pooled and bool((weights == 1).all())


def _block_grams(mean: Mean, design: Array, block: Array, rows: slice) -> Array:
    return cell_grams(design[rows], seen_cells(mean, block))


def own_grams(data: Dataset, weights: Array) -> Array:
    """Each cell's G, of shape `(*cells, q, q)`. Complete data share one, of shape `(q, q)`."""
    if not data.has_missing:
        return data.mean.gram(weights)
    if is_plain_average(data.mean, weights):
        return cell_counts(data.metadata)[..., None, None].astype(float)
    return data.source.total(partial(_block_grams, data.mean, data.mean.weighted_rows(weights)))


def cell_leverages(inverses: Array, design: Array) -> Array:
    """`x_iᵀ M x_i`, of shape `(n, ...)`, for matrices M of shape `(..., q, q)`."""
    total = np.zeros((len(design), *inverses.shape[:-2]))
    # A column at a time, since each matrix's product with the design is as large as the design.
    for index, column in enumerate(design.T):
        total += np.tensordot(design * column[:, None], inverses[..., index, :], (1, -1))
    return total


class Regressions(NamedTuple):
    """The fitted mean, as a pass over the data needs it. It travels to workers without the data.

    Attributes:
        mean: The model of the mean.
        coefficients: The fit's coefficients at all levels, of shape `(q, *dims)`.
        weights: Each observation's weight. They are all 1 under normal tails.
        design: The rows `x_i`, of shape `(n, q)`.
        inverses: Each cell's `G⁻¹`: the pseudo-inverses of `own_grams`.
        pooling: With complete data, the covariance whose weighted averages join the pooled cells.
    """

    mean: Mean
    coefficients: Array
    weights: Array
    design: Array
    inverses: Array
    pooling: Operator | None

    @property
    def is_weighted(self) -> bool:
        return not (self.weights == 1).all()

    def residuals(self, block: Array, rows: slice) -> Array:
        """The `r_i` of every cell, of shape `(n, *dims)`, with NaN for a missing value."""
        residuals = self.mean.residuals(self.coefficients, block, rows)
        residuals *= along(np.sqrt(self.weights[rows]), 0, block.ndim)
        return residuals

    def pooled_residuals(self, block: Array, rows: slice) -> Array:
        """The `r_i` in the shape `(n, *cells)`. With missing values, the averages are plain."""
        residuals = self.residuals(block, rows)
        axes = self.mean.pooled_axes
        if not axes:
            return residuals
        if self.pooling is not None:
            return self.pooling.averages(residuals, self.mean.pooled)
        counts = (~np.isnan(residuals)).sum(axes, keepdims=True)
        return np.nansum(residuals, axes, keepdims=True) / np.where(counts > 0, counts, np.nan)


class HC3(NamedTuple):
    """Two covariances that add, each of which broadcasts to `(*dims, q, q)`.

    Attributes:
        measured: The part of the observations that have a residual.
        assumed: The part of the lone ones, which are given the cell's residual variance.
        has_residuals: Whether each cell has more observations than its coefficients need.
        residual_variances: Each cell's `Σ r² / Σ (1 − h)`.
        has_lone_cluster: Whether some contrast in some cell rests on a single cluster.
    """

    measured: Array
    assumed: Array
    has_residuals: Array
    residual_variances: Array
    has_lone_cluster: bool = False


def _block_sums(fit: Regressions, block: Array, rows: slice) -> list[Array]:
    """A block's `Σ x xᵀ r² / (1 − h)²`, its lone observations' `Σ x xᵀ`, `Σ r²` and `Σ (1 − h)`."""
    design = fit.design[rows]
    residuals = fit.pooled_residuals(block, rows)
    spare = 1 - cell_leverages(fit.inverses, design)
    if spare.ndim == 1:  # With complete data, all cells share their leverages.
        spare = along(spare, 0, block.ndim)

    is_seen = ~np.isnan(residuals)
    has_residual = is_seen & (spare > LONE)
    squares = np.where(has_residual, residuals, 0) ** 2
    middle = cell_grams(design, squares / np.maximum(spare, LONE) ** 2)
    lone_grams = cell_grams(design, is_seen & ~has_residual)
    return [middle, lone_grams, squares.sum(axis=0), (spare * has_residual).sum(axis=0)]


def _flat_seen(mean: Mean, block: Array, _: slice) -> list[Array]:
    return [seen_cells(mean, block).reshape(len(block), -1)]


def _scores(fit: Regressions, inflation: Inflation, block: Array, rows: slice) -> Array:
    """Each `J x r`, of shape `(n, g, q)` for the g cells, and zero for a missing value."""
    residuals = np.nan_to_num(fit.pooled_residuals(block, rows))
    return inflation.inflated(fit.design, rows) * residuals.reshape(len(block), -1, 1)


def _of_clusters(data: Dataset, fit: Regressions, clusters: Array) -> HC3:
    """`hc3` from the scores themselves, whose products for single observations are `v x xᵀ`."""
    seen = np.ones((len(clusters), 1))
    if data.has_missing:
        [seen] = data.source.gather(partial(_flat_seen, fit.mean))
    inflation = Inflation.of(fit.design, seen, clusters)
    middle = cluster_total(data.source, clusters, partial(_scores, fit, inflation), cell_products)
    cells = np.shape(data.constant.all(fit.mean.pooled, keepdims=True))
    measured = fit.inverses @ middle.reshape(*cells, *middle.shape[1:]) @ fit.inverses
    return HC3(
        measured=measured,
        assumed=np.zeros((1, 1)),
        has_residuals=np.ones(cells, bool),  # A cell with none has only lone clusters.
        residual_variances=np.zeros(cells),
        has_lone_cluster=bool(inflation.lone.any()),
    )


def hc3(data: Dataset, fit: Regressions) -> HC3:
    """Each cell's `G⁻¹ (Σ v x xᵀ) G⁻¹`, with the lone observations' part kept apart."""
    if not (fit.is_weighted or fit.mean.pooled):
        # The formula is for each cell's own least squares, which are then at hand.
        fit = fit._replace(coefficients=data.coefficients)
    if data.clusters is not None:
        return _of_clusters(data, fit, data.clusters)
    if is_plain_average(fit.mean, fit.weights):
        # The average of m values has `G = m` and `h = 1 / m`, so it needs no pass over the data.
        residual_df = cell_counts(data.metadata) - 1.0
        variances = data.moments.squares / np.maximum(residual_df, 1) ** 2
        assumed = np.zeros((1, 1))
        return HC3(variances[..., None, None], assumed, residual_df > 0, variances * residual_df)
    middle, lone_grams, squares, residual_df = data.source.total(partial(_block_sums, fit))
    residual_variances = squares / np.maximum(residual_df, 1)
    return HC3(
        measured=fit.inverses @ middle @ fit.inverses,
        assumed=fit.inverses @ lone_grams @ fit.inverses * residual_variances[..., None, None],
        has_residuals=residual_df > _HALF_A_DEGREE,
        residual_variances=residual_variances,
    )
