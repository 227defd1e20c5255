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
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, take_levels
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import mode_products
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._model.means.base import LONE
from kronmanifold._types import Array

from .cell_errors import MeanFit, cell_leverages, seen_cells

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
