"""The covariance of each cell's coefficients where gaps tie the cells together.

Let `x_i` be a row of the design and `r_i` the flattened residuals, both times the root of the
observation's weight. Let `P_i` be the precision of its observed cells, padded with zeros.
Generalised least squares solves `Σ x_i ⊗ P_i r_i = 0`, so observation i moves the coefficients by

    u_i = A⁻¹ (x_i ⊗ P_i r_i),    A = Σ x_i x_iᵀ ⊗ P_i.

A cell's covariance is `Σ u_i u_iᵀ / (1 − h_i)²`, over its own q entries of each `u_i`. As in HC3,
`h_i` is a leverage. The sum measures the spread from the residuals, so it does not rely on the
model's covariance being right.

No `P_i` is formed. With P the precision of a complete observation, `V_i` the conditional covariance
of the missing cells, and `z_i` the residuals with each gap at its conditional mean,

    P_i = P − P V_i P,    P_i r_i = P z_i.

So there are two passes over the data. The first sums the `V_i` for A, and the second sums the
`u_i u_iᵀ`. An observation costs what it does in a round of EM, and one product with a fixed matrix.

The shapes use these sizes:

    n  the observations in a block
    q  the columns of the design
    p  the cells at the kept levels
    f  the free coefficients of one column: p, with pooled cells counted as one
    g  the cells at all levels, with pooled cells counted as one

The covariance of each cell's coefficients, from that cell's own observations: HC3.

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

Satterthwaite's degrees of freedom, for any contrast of each cell's coefficients.

A standard error is itself an estimate, and a poor one if few observations carry the contrast, as
in a small group. Its square is matched to a scaled χ², whose degrees of freedom go to the t test.

The equations of generalised least squares with gaps, solved without forming their matrix.

With `x_i` a row of the design times the root of the observation's weight, P the precision of a
complete observation and `V_i` the conditional covariance of its gaps, that matrix is

    A = Σ x_i x_iᵀ ⊗ P_i,    P_i = P − P V_i P.

It depends on which cells are missing, but on no value. Complete data would have `XᵀX ⊗ P`, whose
inverse is at hand, so conjugate gradients only have to make up for the gaps.

An unknown has the shape `(q, *free)`, where `free` is the kept levels, with 1 along a pooled mode.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kronmanifold._data.blocks import BLOCK_CELLS, take_levels
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.krylov import conjugate_gradients
from kronmanifold._linalg.modes import mode_products
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Family
from kronmanifold._model.mean import LONE, Mean, cell_grams, pseudo_inverse
from kronmanifold._model.missing import Gaps, Plan
from kronmanifold._model.missing_base import Effort
from kronmanifold._model.missing_cells import CellByCell
from kronmanifold._types import Array, Dims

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


# The most entries of conditional covariances that are held at once.
_MOST_ENTRIES = 2**22
# The scores are zero along an undetermined coefficient, so any small pivot serves there. A
# smaller one would magnify their rounding.
RIDGE = 1e-10


class _Basis(NamedTuple):
    """Coordinates for one coefficient's array, in which a complete observation has information I.

    If T takes the coordinates to the p kept cells, that means `Tᵀ P T = I`.

    Attributes:
        scores: `S = Tᵀ P`, of shape `(f, p)`, which takes filled residuals to the coordinates.
        to_cells: Of shape `(g, f)`, which is T for the g cells that are reported.
    """

    scores: Array
    to_cells: Array


class _Influence(NamedTuple):
    """How an observation moves the coefficients.

    Attributes:
        matrix: Of shape `(q p, g q)`, which takes the row `x_i ⊗ z_i` to the row `u_i`.
        inverse_grams: Of shape `(g, q, q)`, each cell's block of `A⁻¹` over its variance.
        complete_inverse: `(XᵀWX)⁻¹`, of shape `(q, q)`, which is what those are with no gaps.
    """

    matrix: Array
    inverse_grams: Array
    complete_inverse: Array


def _basis(data: Dataset, covariance: Operator) -> _Basis:
    """T is a root of the covariance of an observation's averages, repeated along pooled modes.

    With no pooling, T is a root of the covariance itself, and S is the matrix W that whitens.
    Otherwise `S = (W T)ᵀ W`.
    """
    pooled = data.mean.pooled
    order = covariance.order
    cells = np.eye(order).reshape(order, *covariance.dims)
    scores = covariance.whiten(cells).reshape(order, order).T

    of_averages = covariance.of_averages(pooled) if pooled else covariance
    free = of_averages.order
    root_columns = of_averages.colour(np.eye(free).reshape(free, *of_averages.ranks))
    if pooled:
        repeated = np.broadcast_to(root_columns, (free, *covariance.dims)).reshape(free, order)
        scores = (repeated @ scores.T) @ scores

    embeddings = [
        None if mode in pooled else embedding
        for mode, embedding in enumerate(data.metadata.subspace.embeddings)
    ]
    to_cells = mode_products(root_columns, embeddings).reshape(free, -1).T
    return _Basis(scores=scores, to_cells=to_cells)


def _runs(missing: Array) -> Iterator[slice]:
    """Runs of observations whose conditional covariances fit in memory together."""
    count = len(missing)
    gap_counts = missing.reshape(count, -1).sum(axis=1)
    most_gaps = max(int(gap_counts.max()), 1)
    step = max(_MOST_ENTRIES // most_gaps**2, 1)
    for start in range(0, count, step):
        yield slice(start, start + step)


def _block_unseen(fit: MeanFit, covariance: Operator, block: Array, rows: slice) -> Array:
    """One block's `Σ vec(V_i) vec(x_i x_iᵀ)ᵀ`, of shape `(p², q²)`."""
    design = fit.design(rows)
    missing = np.isnan(block)
    order = covariance.order
    columns = design.shape[1]
    total = np.zeros((order**2, columns**2))
    for run in _runs(missing):
        for batch in CellByCell(missing[run], covariance, Effort()).batches:
            # Observations with the same pattern of gaps share their V.
            patterns = zip(batch.rows, batch.cells, batch.covariance, strict=True)
            for members, cells, conditional in patterns:
                own_design = design[run][members]
                pairs_of_cells = (cells[:, None] * order + cells).ravel()
                total[pairs_of_cells] += np.outer(conditional, own_design.T @ own_design)
    return total


def _inverse_information(
    data: Dataset, fit: MeanFit, covariance: Operator, scores: Array, design_whitener: Array
) -> Array:
    """`A⁻¹` in the coordinates of the basis, of shape `(q, f, q, f)`. This is the first pass.

    The `design_whitener` R has `R XᵀWX Rᵀ = I`. For the rows `R x_i`, complete data would have the
    information I, and the gaps hide a share of it:

        I − Σ (R x_i) (R x_i)ᵀ ⊗ S V_i Sᵀ.

    That matrix is well scaled. It is inverted, and then taken back to the rows `x_i`.
    """
    free, order = scores.shape
    columns = len(fit.coefficients)
    size = columns * free

    # A block is to be no smaller than the sum that it returns.
    block_cells = max(BLOCK_CELLS, (order * columns) ** 2)
    unseen = data.blocks.total(partial(_block_unseen, fit, covariance), cells=block_cells)
    unseen = unseen.reshape(order, order, columns, columns)
    unseen = design_whitener @ unseen @ design_whitener.T
    # The indices a and b are cells, j and k are columns, and f and e are coordinates.
    hidden = np.einsum("fa,abjk,eb->jfke", scores, unseen, scores, optimize=True)
    information = (1 + RIDGE) * np.eye(size) - hidden.reshape(size, size)

    inverse = np.linalg.inv(information).reshape(columns, free, columns, free)
    # Here j and k are whitened columns, and a and b are those of the design.
    return np.einsum("ja,jfke,kb->afbe", design_whitener, inverse, design_whitener, optimize=True)


def _influence(data: Dataset, fit: MeanFit, covariance: Operator) -> _Influence:
    """Chain the three maps from `x ⊗ z` to u: into the basis, through `A⁻¹`, and to the cells."""
    basis = _basis(data, covariance)
    free, order = basis.scores.shape
    columns = len(fit.coefficients)
    gram_root = np.linalg.cholesky(fit.mean.gram(fit.weights))
    design_whitener = np.linalg.inv(gram_root)
    inverse = _inverse_information(data, fit, covariance, basis.scores, design_whitener)

    # The indices a and b are columns, f and e are coordinates, and g is a cell.
    on_cells = np.einsum("afbe,ge->afgb", inverse, basis.to_cells, optimize=True)
    matrix = basis.scores.T @ on_cells.reshape(columns, free, -1)

    cell_blocks = np.einsum("gf,afgb->gab", basis.to_cells, on_cells)
    variances = np.square(basis.to_cells).sum(axis=1)
    divisors = np.where(variances > 0, variances, 1)
    return _Influence(
        matrix=matrix.reshape(columns * order, -1),
        inverse_grams=cell_blocks / divisors[:, None, None],
        complete_inverse=design_whitener.T @ design_whitener,
    )


def _inflations(fit: MeanFit, influence: _Influence, design: Array, seen: Array) -> Array:
    """`1 / (1 − h)` for each observation and cell, or 0 for a lone observation.

    Where a cell is seen, h is the share of its variance that the fit absorbs. That lies between
    the leverage in the whole design, which serves where it is not seen, and that among the cell's
    own observations. `cell_errors` accounts for the lone observations.

    The `design` has shape `(n, q)`. The mask `seen` and the result have shape `(n, g)`.
    """
    whole = cell_leverages(influence.complete_inverse, design)[:, None]
    own = cell_leverages(fit.own_inverses, design).reshape(seen.shape)
    absorbed = np.minimum(cell_leverages(influence.inverse_grams, design), own)

    has_residual = 1 - np.where(seen, own, whole) > LONE
    leverages = np.where(seen, absorbed, whole)
    return has_residual / np.maximum(1 - leverages, LONE)


def _filled_residuals(
    fit: MeanFit, covariance: Operator, kept: list[Array], block: Array, rows: slice
) -> Array:
    """The `z_i` of a block, at the `kept` levels of each mode, of shape `(n, p)`."""
    residuals = fit.mean.residuals(fit.coefficients, block, rows)
    residuals = take_levels(residuals, kept)
    residuals *= along(np.sqrt(fit.weights[rows]), 0, block.ndim)
    missing = np.isnan(residuals)
    for run in _runs(missing):
        Gaps(missing[run], covariance).fill(residuals[run])
    return residuals.reshape(len(block), -1)


def _block_squares(
    fit: MeanFit,
    covariance: Operator,
    kept: list[Array],
    influence: _Influence,
    block: Array,
    rows: slice,
) -> Array:
    """One block's `Σ u_i u_iᵀ / (1 − h_i)²` for each cell, of shape `(g, q, q)`."""
    design = fit.design(rows)
    count, columns = design.shape
    filled = _filled_residuals(fit, covariance, kept, block, rows)
    products = design[:, :, None] * filled[:, None, :]  # x ⊗ z, of shape (n, q, p)
    moves = products.reshape(count, -1) @ influence.matrix
    moves = moves.reshape(count, -1, columns)  # u, of shape (n, g, q)

    seen = seen_cells(fit.mean, block).reshape(count, -1)
    moves *= _inflations(fit, influence, design, seen)[:, :, None]
    by_cell = moves.swapaxes(0, 1)
    return by_cell.swapaxes(1, 2) @ by_cell


def sandwich(data: Dataset, fit: MeanFit, covariance: Operator) -> Array:
    """Each cell's `Σ u_i u_iᵀ / (1 − h_i)²`, in the shape of `fit.own_inverses`.

    It leaves out the lone observations, so it takes the place of `CellErrors.measured`.

    Args:
        data: Observations with gaps.
        fit: Their mean, by generalised least squares.
        covariance: The one under which it was fitted, on the kept levels.
    """
    influence = _influence(data, fit, covariance)
    kept = list(data.metadata.subspace.kept)
    on_block = partial(_block_squares, fit, covariance, kept, influence)
    return data.source.total(on_block).reshape(fit.own_inverses.shape)


# Each cell gets a copy of the design. This many entries of those are held at once.
_CHUNK_ENTRIES = 2**20
# `np.packbits` puts the first of each eight cells in the highest bit of a byte.
_CELLS_IN_BYTE = 8
_HIGHEST_BIT = 0b1000_0000


def pooled_shape(dims: Dims, pooled: Sequence[int]) -> Dims:
    """The shape of the cells, if those that share a mean count as one."""
    return tuple(1 if mode in pooled else size for mode, size in enumerate(dims))


class VarianceForm(NamedTuple):
    """A contrast's HC3 variance in each of g cells, and its moments under unit noise.

    Attributes:
        weights: The `d_i` that multiply the squared residuals, of shape `(g, n)`.
        expected: Each observation's part of the mean, `d_i (1 − h_i)`, of the same shape.
        half_variance: Of shape `(g,)`.
    """

    weights: Array
    expected: Array
    half_variance: Array


def variance_form(design: Array, seen: Array, contrast: Array) -> VarianceForm:
    """A contrast's HC3 variance as a quadratic form in the residuals, in each of g cells.

    That variance is `Σ d_i r_i²`, for the residuals `r = (I − H) y` and the hat matrix H, whose
    diagonal holds the leverages `h_i`. The contrast is `bᵀy` with `b = X (XᵀX)⁻¹ c`, and

        d_i = b_i² / (1 − h_i)² + (Σ_lone b_j²) / Σ (1 − h_j).

    The second term is there because lone observations borrow the cell's residual variance. Their
    own `d_i` is zero. If y is independent normal noise of variance 1, the estimate has

        mean = Σ d_i (1 − h_i),
        variance / 2 = Σ d_i² (1 − 2 h_i) + tr K²,    K = Xᵀ diag(d) X (XᵀX)⁻¹.

    Args:
        design: X, of shape `(n, q)`.
        seen: Which of its rows each cell has, of shape `(g, n)`.
        contrast: c, of shape `(q,)`.
    """
    own_designs = design * seen[:, :, None]  # (g, n, q), with a row of zeros at a gap
    solved = own_designs @ pseudo_inverse(design.T @ own_designs)  # X (XᵀX)⁻¹
    leverages = np.einsum("giq,iq->gi", solved, design)
    spare = 1 - leverages
    has_residual = seen & (spare > LONE)
    is_lone = seen & ~has_residual

    squares = np.square(solved @ contrast)  # b², of shape (g, n)
    lone_squares = np.sum(squares, axis=1, where=is_lone, keepdims=True)
    residual_df = np.sum(spare, axis=1, where=has_residual, keepdims=True)
    borrowed = lone_squares / np.maximum(residual_df, 1)
    weights = squares / np.maximum(spare, LONE) ** 2 + borrowed
    weights = np.where(has_residual, weights, 0)  # d, of shape (g, n)

    products = design.T @ (solved * weights[:, :, None])  # K, of shape (g, q, q)
    half_variance = (weights**2 * (1 - 2 * leverages)).sum(axis=1)
    half_variance += np.einsum("gjk,gkj->g", products, products)
    return VarianceForm(weights, weights * spare, half_variance)


def _unit(contrast: Array) -> Array:
    """η does not depend on the contrast's scale, whose fourth power could overflow."""
    return contrast / (np.abs(contrast).max() or 1)


def _matched_df(parts: Array, half_variance: Array) -> Array:
    """The η of the scaled χ² whose mean is the sum of each row of parts, or 1 with no residual."""
    mean = parts.sum(axis=1)
    return np.divide(mean**2, half_variance, out=np.ones(len(mean)), where=half_variance > 0)


def contrast_df(design: Array, seen: Array, contrast: Array) -> Array:
    """The degrees of freedom of the `variance_form` in each of g cells, of shape `(g,)`."""
    form = variance_form(design, seen, _unit(contrast))
    return _matched_df(form.expected, form.half_variance)


def welch_share(observed: Array, expected: Array, influences: Array) -> float:
    """The share of a covariance's degrees of freedom that unequal variances leave, at most 1.

    A sum of independent parts, of sizes s, has about `(Σ s)² / Σ s²` degrees of freedom. One
    observation says little of its own variance, so that is fitted as a linear function of its
    influence on the contrast. Two groups then have a variance each, as in Welch's test and in
    Krishnamoorthy and Yu's for several outcomes.

    Args:
        observed: Each observation's part in the trace of the whitened covariance, of shape `(n,)`.
        expected: What equal variances would make of those parts, up to a multiple.
        influences: Each observation's `cᵀ(XᵀX)⁻¹x`.
    """
    basis = np.column_stack([np.ones(len(influences)), _unit(influences)])
    coefficients = pseudo_inverse(basis.T * expected @ basis) @ (basis.T @ observed)
    fitted = expected * np.maximum(basis @ coefficients, 0)
    if not fitted.any():
        return 1.0
    unequal, equal = (parts.sum() ** 2 / np.square(parts).sum() for parts in (fitted, expected))
    return min(float(unequal / equal), 1.0)


@dataclass(frozen=True)
class Satterthwaite:
    """What the degrees of freedom depend on: the design and the gaps, but no observed value.

    Attributes:
        design: Of shape `(n, q)`, with each row times the root of its observation's weight.
        shape: That of the cells, with 1 along a pooled mode.
        seen: With gaps, a bit for each cell of each observation, as `np.packbits` packs rows.
        share: The part of the degrees of freedom that the weights of a pooled mean leave.
    """

    design: Array
    shape: Dims
    seen: Array | None = None
    share: float = 1.0

    def of(self, contrast: Array) -> Array:
        """Each cell's degrees of freedom for a contrast of shape `(q,)`, and at least 1.

        The result has the shape `shape`. With complete data it is one number, for all cells.
        """
        if self.seen is None:
            everywhere = np.ones((1, len(self.design)), bool)
            df = contrast_df(self.design, everywhere, contrast).reshape(())
        else:
            chunks = self._chunks(np.arange(math.prod(self.shape)))
            parts = [contrast_df(self.design, seen, contrast) for _, seen in chunks]
            df = np.concatenate(parts).reshape(self.shape)
        return np.maximum(df * self.share, 1)

    def _moments(self, contrast: Array, shares: csr_array) -> tuple[Array, Array]:
        """The moments of the estimated variance of r combinations of cells.

        They are each observation's part in the mean, of shape `(r, n)`, and half the variance.

        If the cells were independent, the observations' parts in a combination would have the
        covariance `Ω = Σ λ Ω_cell`, where λ is a cell's share. The moments are `tr Ω` and `‖Ω‖²`.
        The diagonal of Ω is summed exactly. The norm of the rest is bounded by the sum of the
        cells' own, which is exact if they have the same gaps, and otherwise errs towards fewer
        degrees of freedom. So no n×n matrix is formed.
        """
        by_cell = shares.tocsc()
        diagonals = np.zeros((shares.shape[0], len(self.design)))
        off_diagonal_norms = np.zeros(shares.shape[0])
        for cells, seen in self._chunks(np.unique(shares.indices)):
            form = variance_form(self.design, seen, _unit(contrast))
            rest = form.half_variance - np.square(form.expected).sum(axis=1)
            own_shares = by_cell[:, cells]
            diagonals += own_shares @ form.expected
            off_diagonal_norms += own_shares @ np.sqrt(np.maximum(rest, 0))
        return diagonals, np.square(diagonals).sum(axis=1) + off_diagonal_norms**2

    def of_combinations(self, contrast: Array, shares: csr_array) -> Array:
        """The degrees of freedom of r combinations of cells with gaps, of shape `(r,)`.

        Args:
            contrast: Of shape `(q,)`.
            shares: Of shape `(r, g)`, each cell's squared weight times its variance, scaled to sum
                to 1 in each combination.
        """
        return np.maximum(_matched_df(*self._moments(contrast, shares)) * self.share, 1)

    def of_all(self, contrast: Array, shares: csr_array, rank: int) -> float:
        """The η of a Wishart matrix that varies as much as the combinations' covariance does.

        The variances of the entries of a standardised Wishart matrix of order k sum to
        `k (k + 1) / η`. Here they sum to `k² / η_trace + k · mean(1 / η_a)`, where `η_a` is one
        combination's, and `η_trace` is that of the sum of their standardised variances.

        Args:
            contrast: Of shape `(q,)`.
            shares: As for `of_combinations`.
            rank: k, the number of independent combinations among them.
        """
        parts, half_variances = self._moments(contrast, shares)
        of_each = _matched_df(parts, half_variances)
        means = parts.sum(axis=1)
        standardised = np.divide(1, means, out=np.zeros(len(means)), where=means > 0)
        trace_shares = csr_array((standardised @ shares)[None])
        [of_trace] = _matched_df(*self._moments(contrast, trace_shares))
        df = (rank + 1) / (rank / of_trace + np.mean(1 / of_each))
        return max(float(df) * self.share, 1)

    def expected_parts(self, contrast: Array, shares: csr_array) -> Array:
        """Each observation's expected part in the sum of the standardised variances, `(n,)`."""
        parts, _ = self._moments(contrast, shares)
        means = parts.sum(axis=1)
        return (parts[means > 0] / means[means > 0, None]).sum(axis=0)

    def _chunks(self, wanted: Array) -> Iterator[tuple[Array, Array]]:
        """A few of the wanted cells at a time, and which observations have each, as `(g, n)`."""
        assert self.seen is not None
        step = max(_CHUNK_ENTRIES // self.design.size, 1)
        for start in range(0, len(wanted), step):
            cells = wanted[start : start + step]
            byte_indices, bit_indices = np.divmod(cells, _CELLS_IN_BYTE)
            bit_masks = (_HIGHEST_BIT >> bit_indices).astype(np.uint8)
            own_bits = self.seen[:, byte_indices] & bit_masks
            yield cells, np.ascontiguousarray(own_bits.T) > 0


class WeightingCost(NamedTuple):
    """The factors on the variance of a pooled mean, and on its degrees of freedom."""

    inflation: float
    df_share: float


def _free_fibres(data: Dataset, mode: int) -> float:
    """The fibres along a pooled mode that the coefficients leave, less the share of the gaps."""
    ranks = data.metadata.subspace.ranks
    means = math.prod(rank for other, rank in enumerate(ranks) if other not in data.mean.pooled)
    fibres = data.metadata.fibres(mode) - len(data.coefficients) * means
    return fibres * data.metadata.observed_share


def weighting_cost(data: Dataset) -> WeightingCost:
    """That of the weights `F⁻¹1` with which the levels of a mode are pooled.

    They regress the levels' average on r of their differences, over ν free fibres. That shrinks
    the residual variance by `(ν − r)/ν`, and as many degrees of freedom are lost. It also raises
    the true variance of the mean by `(ν − 1)/(ν − r − 1)`, which is infinite if ν ≤ r + 1. A full
    mode of d levels has r = d − 1. A structured mode has few parameters, and counts as r = 0.
    """
    inflation = 1.0
    df_share = 1.0
    for mode in data.mean.pooled:
        regressors = data.metadata.structures[mode].regressors
        if not regressors:
            continue
        fibres = _free_fibres(data, mode)
        if fibres <= regressors + 1:
            return WeightingCost(math.inf, 0.0)
        left = (fibres - regressors) / fibres
        inflation *= (fibres - 1) / (fibres - regressors - 1) / left
        df_share *= left
    return WeightingCost(inflation, df_share)


def _log_variances(is_pooled: bool, factor: Factor) -> Array:
    """A mode's part in the log variance of the mean: `−log 1ᵀF⁻¹1` if it is pooled."""
    if is_pooled:
        return -np.log(factor.solve(np.ones(factor.size), 0).sum(keepdims=True))
    return np.log(factor.variances)


def model_df(data: Dataset, distribution: Family) -> float:
    """Satterthwaite's `2 / Var(log v)`, for the model's variance v of a pooled mean.

    Each mode adds the variance of its own part of `log v`, averaged over its levels. Each part
    includes that of the overall scale, which must count only once.
    """
    metadata = data.metadata
    cells = math.prod(metadata.subspace.ranks)
    free_count = metadata.freedom - len(data.coefficients) * data.mean.share
    values = max(free_count * cells * metadata.observed_share, 1)
    of_scale = 2 / values
    total = of_scale
    for mode, rank in enumerate(metadata.subspace.ranks):
        is_pooled = mode in data.mean.pooled
        parameters = distribution.parameters_of(mode)
        if parameters is not None:
            errors = parameters.standard_error(partial(_log_variances, is_pooled))
            of_mode = float(np.square(errors).mean())
        elif is_pooled:
            of_mode = 2 / max(_free_fibres(data, mode) - rank + 1, 1)
        else:
            of_mode = 2 * rank / values
        total += max(of_mode - of_scale, 0)
    return max(2 / total, 1)


# A few solves do not repay the factorisation of more gaps than this in one observation.
EFFORT = Effort(exact_limit=2000)
# The most entries of conditional covariances that are kept from step to step.
_KEPT_ENTRIES = 2**25
# Right sides are solved together, up to the first number of them and the second of their entries.
_MOST_TOGETHER = 64
_TOGETHER_ENTRIES = 2**22
_SAMPLED_OBSERVATIONS = 50
_MOST_STEPS = 2000
# A solve that leaves this share of its right side changes a standard error visibly.
_HARMFUL_RESIDUAL = 1e-3
# Least squares serve random draws, which need no more digits than this.
_DRAW_REDUCTION = 1e-6


class NormalEquations:
    """Products and solves with A.

    Args:
        design: The rows `x_i`, of shape `(n, q)`.
        missing: It gives the mask of the gaps of a run of observations, at the kept levels.
        covariance: That of one observation, at the kept levels.
        pooled: The modes along which the mean is constant.
    """

    def __init__(
        self,
        design: Array,
        missing: Callable[[slice], Array],
        covariance: Operator,
        pooled: tuple[int, ...],
    ) -> None:
        self._design = design
        self._missing = missing
        self._covariance = covariance
        self._precision = covariance.inverse()
        self._of_free = covariance.of_averages(pooled) if pooled else covariance
        self._pooled_axes = tuple(mode + 2 for mode in pooled)
        self._gram = design.T @ design
        self._inverse_gram = np.linalg.inv(self._gram)

        stride = max(1, len(design) // _SAMPLED_OBSERVATIONS)
        plan = Plan.of(missing(slice(None, None, stride)), covariance, EFFORT)
        self._run_length = max(1, plan.block_cells // covariance.order)
        self._kept: dict[int, Gaps] = {}
        self._kept_entries = 0

    def _runs(self) -> Iterator[tuple[slice, Gaps]]:
        """The rows and the conditioned gaps of each run of observations."""
        for start in range(0, len(self._design), self._run_length):
            rows = slice(start, min(start + self._run_length, len(self._design)))
            yield rows, self._kept.get(start) or self._conditioned(rows)

    def _conditioned(self, rows: slice) -> Gaps:
        gaps = Gaps(self._missing(rows), self._covariance, EFFORT)
        # A mask takes a byte where a number takes eight.
        entries = gaps.missing.size // 8 + sum(route.entries for _, route in gaps.parts)
        if self._kept_entries + entries <= _KEPT_ENTRIES:
            self._kept[rows.start] = gaps
            self._kept_entries += entries
        return gaps

    def _repeated(self, unknowns: Array) -> Array:
        """From the shape `(k, q, *free)` to `(k, q, p)`."""
        leading = unknowns.shape[:2]
        return np.broadcast_to(unknowns, (*leading, *self._covariance.dims)).reshape(*leading, -1)

    def _times_precision(self, arrays: Array) -> Array:
        stack = arrays.reshape(-1, *self._covariance.dims)
        return self._precision.multiply(stack).reshape(arrays.shape)

    def pulls(self, unknowns: Array) -> Array:
        """`P u`, from the shape `(k, q, *free)` to `(k, q, p)`."""
        return self._times_precision(self._repeated(unknowns))

    def _scores(self, sums: Array) -> Array:
        """The right sides `Σ x ⊗ P_i r`, from sums `Σ x ⊗ z` of filled residuals, `(k, q, p)`."""
        pulls = self._times_precision(sums).reshape(*sums.shape[:2], *self._covariance.dims)
        return pulls.sum(axis=self._pooled_axes, keepdims=True)

    def _product(self, flat: Array) -> Array:
        """`A u` for each row u."""
        unknowns = flat.reshape(len(flat), len(self._gram), *self._of_free.dims)
        arrays = self._repeated(unknowns)
        sums = (1 + RIDGE) * self._gram @ arrays
        for rows, gaps in self._runs():
            for members, route in gaps.parts:
                sums -= route.hidden(self._design[rows][members], arrays)
        return self._scores(sums).reshape(flat.shape)

    def _as_if_complete(self, flat: Array) -> Array:
        """The solution for each row, if no cell were missing."""
        coloured = self._of_free.multiply(flat.reshape(-1, *self._of_free.dims))
        by_column = coloured.reshape(len(flat), len(self._gram), -1)
        return (self._inverse_gram @ by_column).reshape(flat.shape)

    def _lengths(self, flat: Array) -> Array:
        """The length of each right side, in the standard errors of complete data, as a column."""
        squares = np.einsum("ij,ij->i", flat, self._as_if_complete(flat))
        return np.sqrt(np.maximum(squares, 0))[:, None]

    def _solve_together(self, right: Array, reduction: float) -> Array:
        # An iterative route fills gaps to a share of a standard deviation, so scale matters to it.
        lengths = self._lengths(right)
        typical = np.sqrt(len(self._design) * self._covariance.order)
        scales = np.where(lengths > 0, lengths / typical, 1)
        scaled = right / scales
        solution = conjugate_gradients(
            self._product, scaled, reduction, _MOST_STEPS, precondition=self._as_if_complete
        )
        left = float(self._lengths(scaled - self._product(solution)).max() / typical)
        if not left <= _HARMFUL_RESIDUAL:
            raise ValueError(
                f"Conjugate gradients left {left:.1e} of the equations for the mean unsolved, so "
                "its uncertainty is not known. Drop the levels that are seldom observed."
            )
        return solution * scales

    def solve(self, right: Array, reduction: float) -> Array:
        """`A⁻¹ b` for each b of a stack of shape `(k, q, *free)`.

        No b may have a part along a coefficient that the observations leave open.

        Args:
            right: The stack.
            reduction: The share of each b that may be left unsolved.
        """
        flat = right.reshape(len(right), -1)
        affordable = _TOGETHER_ENTRIES // (len(self._gram) * self._covariance.order)
        step = min(max(affordable, 1), _MOST_TOGETHER)
        parts = [
            self._solve_together(flat[start : start + step], reduction)
            for start in range(0, len(flat), step)
        ]
        return np.concatenate(parts).reshape(right.shape)

    def least_squares(self, residuals: Callable[[slice], Array]) -> Array:
        """`A⁻¹ Σ x_i ⊗ P_i r_i`, of shape `(q, *free)`.

        Args:
            residuals: It gives the `r_i` of a run of observations, each times the root of its
                weight. What they hold in the gaps is ignored.
        """
        sums = np.zeros((len(self._gram), self._covariance.order))
        for rows, gaps in self._runs():
            filled = gaps.fill(residuals(rows).copy())
            sums += self._design[rows].T @ filled.reshape(len(filled), -1)
        [solution] = self.solve(self._scores(sums[None]), _DRAW_REDUCTION)
        return solution
