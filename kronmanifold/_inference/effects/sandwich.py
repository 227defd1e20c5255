"""The covariance of each cell's coefficients where gaps tie the cells together.

With `P_i` the precision of an observation's observed cells, padded with zeros, its influence on
the coefficients is `A⁻¹ (x_i ⊗ P_i r_i)`, for `A = Σ x_i x_iᵀ ⊗ P_i`. No `P_i` is formed. With
`V_i` the conditional covariance of the missing cells, and `f_i` the residuals with gaps filled,

    P_i = P − P V_i P,    P_i r_i = P f_i.

So an observation costs what it does in a round of EM, and one product with a fixed matrix. Rows of
the design and residuals are taken times the root of their weight.
"""

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, take_levels
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.cell_by_cell import CellByCell
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._model.means.base import LONE
from kronmanifold._types import Array

from .cell_errors import MeanFit, cell_leverages, seen_cells

_MOST_ENTRIES = 2**22
# The scores are zero along an undetermined coefficient, so any small pivot serves there. A
# smaller one would magnify their rounding.
_RIDGE = 1e-10


class _Basis(NamedTuple):
    """Coordinates for one coefficient's array, in which a complete observation has information I.

    Attributes:
        scores: Of shape `(f, p)`, from the filled residuals of the p kept cells to the coordinates.
        to_cells: Of shape `(g, f)`, from those to all g cells, with pooled ones as one.
    """

    scores: Array
    to_cells: Array


class _Influence(NamedTuple):
    """How an observation moves the coefficients.

    Attributes:
        matrix: Of shape `(q p, g q)`, from `x ⊗ f` to the coefficients of each cell.
        inverse_grams: Of shape `(g, q, q)`, each cell's block of `A⁻¹` over its variance.
        complete_inverse: `(XᵀWX)⁻¹`.
    """

    matrix: Array
    inverse_grams: Array
    complete_inverse: Array


def _basis(data: Dataset, covariance: Kronecker) -> _Basis:
    """Mode by mode: an unpooled one has the coordinates `L⁻¹`, for its factor `L Lᵀ`."""
    scores = []
    to_cells = []
    for mode, factor in enumerate(covariance.factors):
        identity = np.eye(factor.size)
        whitener = factor.whiten(identity, 0)
        if mode in data.mean.pooled:
            constant = whitener.sum(axis=1)
            length = np.linalg.norm(constant)
            scores.append(constant[None] @ whitener / length)
            to_cells.append(np.array([[1 / length]]))
        else:
            root = factor.colour(np.eye(factor.size), 0)
            embedding = data.metadata.subspace.embeddings[mode]
            scores.append(whitener)
            to_cells.append(root if embedding is None else embedding @ root)
    return _Basis(reduce(np.kron, scores), reduce(np.kron, to_cells))


def _runs(missing: Array) -> Iterator[slice]:
    """Runs of observations whose conditional covariances fit in memory together."""
    most = int(missing.reshape(len(missing), -1).sum(axis=1).max())
    step = max(_MOST_ENTRIES // max(most, 1) ** 2, 1)
    return (slice(start, start + step) for start in range(0, len(missing), step))


def _unseen(fit: MeanFit, covariance: Kronecker, block: Array, rows: slice) -> Array:
    """`Σ V_i ⊗ x_i x_iᵀ`, of shape `(p², q²)`."""
    design = fit.design(rows)
    missing = np.isnan(block)
    order = covariance.order
    total = np.zeros((order**2, design.shape[1] ** 2))
    for run in _runs(missing):
        for batch in CellByCell(missing[run], covariance, Effort()).batches:
            sharing = design[run][batch.rows]
            for own, cells, conditional in zip(sharing, batch.cells, batch.covariance, strict=True):
                places = (cells[:, None] * order + cells).ravel()
                total[places] += np.outer(conditional, own.T @ own)
    return total


def _influence(data: Dataset, fit: MeanFit, covariance: Kronecker) -> _Influence:
    """In the basis, and with an orthonormal design, `A` is I less the share that gaps hide."""
    scores, to_cells = _basis(data, covariance)
    free, order = scores.shape
    columns = len(fit.coefficients)
    orthonormal = np.linalg.inv(np.linalg.cholesky(fit.mean.gram(fit.weights)))

    on_block = partial(_unseen, fit, covariance)
    unseen = data.blocks.total(on_block, cells=max(BLOCK_CELLS, (order * columns) ** 2))
    unseen = orthonormal @ unseen.reshape(order, order, columns, columns) @ orthonormal.T
    hidden = np.einsum("fa,abjk,eb->jfke", scores, unseen, scores, optimize=True)
    size = columns * free
    information = (1 + _RIDGE) * np.eye(size) - hidden.reshape(size, size)

    inverse = np.linalg.inv(information).reshape(columns, free, columns, free)
    inverse = np.einsum("ja,jfke,kb->afbe", orthonormal, inverse, orthonormal, optimize=True)
    on_cells = np.einsum("afbe,ge->afgb", inverse, to_cells, optimize=True)
    blocks = np.einsum("gf,afgb->gab", to_cells, on_cells)
    variances = np.square(to_cells).sum(axis=1)
    matrix = scores.T @ on_cells.reshape(columns, free, -1)
    return _Influence(
        matrix=matrix.reshape(columns * order, -1),
        inverse_grams=blocks / np.where(variances > 0, variances, 1)[:, None, None],
        complete_inverse=orthonormal.T @ orthonormal,
    )


def _inflations(fit: MeanFit, influence: _Influence, design: Array, seen: Array) -> Array:
    """`1 / (1 − h)` for each observation and cell, or 0 for a lone observation.

    Where a cell is seen, h is the share of its variance that the fit absorbs. That lies between
    the leverage in the whole design, which serves where it is not seen, and that among the cell's
    own observations.
    """
    whole = cell_leverages(influence.complete_inverse, design)[:, None]
    own = cell_leverages(fit.own_inverses, design).reshape(seen.shape)
    absorbed = np.minimum(cell_leverages(influence.inverse_grams, design), own)
    has_residual = 1 - np.where(seen, own, whole) > LONE
    return has_residual / np.maximum(1 - np.where(seen, absorbed, whole), LONE)


def _squares(
    fit: MeanFit,
    covariance: Kronecker,
    kept: list[Array],
    influence: _Influence,
    block: Array,
    rows: slice,
) -> Array:
    """For each cell, the sum of the outer products of the influences, of shape `(g, q, q)`."""
    design = fit.design(rows)
    residuals = take_levels(fit.mean.residuals(fit.coefficients, block, rows), kept)
    residuals *= along(np.sqrt(fit.weights[rows]), 0, block.ndim)
    missing = np.isnan(residuals)
    for run in _runs(missing):
        Gaps(missing[run], covariance).fill(residuals[run])

    count, columns = design.shape
    products = design[:, :, None] * residuals.reshape(count, 1, -1)
    moves = (products.reshape(count, -1) @ influence.matrix).reshape(count, -1, columns)
    seen = seen_cells(fit.mean, block).reshape(count, -1)
    moves *= _inflations(fit, influence, design, seen)[:, :, None]
    return moves.transpose(1, 2, 0) @ moves.transpose(1, 0, 2)


def sandwich(data: Dataset, fit: MeanFit, covariance: Kronecker) -> Array:
    """The part of the observations that have a residual, shaped as `fit.own_inverses`.

    Args:
        data: Observations with gaps.
        fit: Their mean, by generalised least squares.
        covariance: The one under which it was fitted, on the kept levels.
    """
    influence = _influence(data, fit, covariance)
    on_block = partial(_squares, fit, covariance, list(data.metadata.subspace.kept), influence)
    return data.source.total(on_block).reshape(fit.own_inverses.shape)
