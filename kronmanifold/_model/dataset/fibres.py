"""The fibres of data with missing cells: what is observed together, and the complete ones."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._matrices.linalg.modes import mode_gram
from kronmanifold._model.means.base import Mean, cell_grams, solve_cells
from kronmanifold._types import Array

# Complete fibres are judged if this many for each live level are left once they are centred.
_FIBRES_PER_LEVEL = 2


class Fibres(NamedTuple):
    """What the fibres of one mode show.

    Only complete fibres can show a linear relation among levels, and only if they are centred by
    their own mean: each cell's mean comes from other observations.

    Attributes:
        pair_counts: For each two levels, the number of fibres in which both are observed.
        gram: The Gram matrix of the complete fibres, centred by their own mean, at the live
            levels. None if those fibres are too few to judge.
        offset: The coefficients of the complete fibres' mean less those of the cells' own, of
            shape `(q, *dims)`. Zero where no fibre is complete.
    """

    pair_counts: Array
    gram: Array | None
    offset: Array


class _Totals(NamedTuple):
    """Sums over the observations for one mode, which has d levels.

    X is the design, with q columns, and z is a residual over its cell's spread. All sums but the
    first are over the complete fibres. `places` is `dims` with 1 for this mode.
    """

    pair_counts: Array  # as in `Fibres`, (d, d)
    gram: Array  # Σ z zᵀ, (d, d)
    counts: Array  # of complete fibres, `places`
    design_grams: Array  # XᵀX, (*places, q, q)
    design_products: Array  # Xᵀz, (q, *dims)


def _block_totals(
    mean: Mean, spread: Array, live: Mapping[int, Array], residuals: Array, rows: slice
) -> list[list[Array]]:
    """One block's `_Totals` for each mode in `live`, as the lists that `Blocks.total` can add."""
    design = mean.rows(rows)
    seen = ~np.isnan(residuals)
    scaled = np.where(seen, residuals, 0) / spread
    by_mode = []
    for mode, levels in live.items():
        axis = mode + 1
        is_complete = np.asarray(seen.take(levels, axis).all(axis=axis, keepdims=True))
        fibres = scaled * is_complete
        totals = _Totals(
            pair_counts=mode_gram(seen.astype(float), axis),
            gram=mode_gram(fibres, axis),
            counts=is_complete.sum(axis=0),
            design_grams=cell_grams(design, is_complete),
            design_products=np.tensordot(design, fibres, (0, 0)),
        )
        by_mode.append(list(totals))
    return by_mode


def _offset(mean: Mean, shared: tuple[int, ...], spread: Array, totals: _Totals) -> Array:
    """The least-squares coefficients of the complete fibres, of shape `(q, *dims)`.

    They are in the data's units: `s (XᵀX)⁻¹ Xᵀz` for a cell of spread s. Cells that share them,
    along the modes `shared`, have `(Σ XᵀX / s²)⁻¹ Σ Xᵀz / s`.
    """
    grams = totals.design_grams
    products = totals.design_products
    if not mean.is_estimated:
        return np.zeros_like(products)
    if not shared:
        return solve_cells(grams, products) * spread
    shared_axes = tuple(mode + 1 for mode in shared)
    shared_grams = (grams / spread[..., None, None] ** 2).sum(shared, keepdims=True)
    shared_products = (products / spread).sum(shared_axes, keepdims=True)
    return np.broadcast_to(solve_cells(shared_grams, shared_products), products.shape)


def _fibres_of(mean: Mean, mode: int, levels: Array, spread: Array, totals: _Totals) -> Fibres:
    """What one mode's totals show. With B the offset over the spread, `gram` is `zᵀz − BᵀXᵀz`."""
    shared = tuple(other for other in mean.pooled if other != mode)
    offset = _offset(mean, shared, spread, totals)
    explained = mode_gram(offset / spread, mode + 1, totals.design_products)
    centred = (totals.gram - explained)[np.ix_(levels, levels)]

    # Each fitted mean spends one complete fibre for each column of the design.
    spent = len(totals.design_products) if mean.is_estimated else 0
    spare = np.maximum(totals.counts.sum(shared) - spent, 0).sum()
    is_enough = spare >= _FIBRES_PER_LEVEL * len(centred)
    return Fibres(totals.pair_counts, centred if is_enough else None, offset)


def survey(
    residuals: Blocks, mean: Mean, spread: Array, live: Mapping[int, Array]
) -> dict[int, Fibres]:
    """What the fibres of some modes show, from one pass.

    Args:
        residuals: The data less their fitted mean, with NaN in the gaps.
        mean: The model of the mean.
        spread: What each cell is divided by, of shape `dims`.
        live: For each mode to survey, the levels that a complete fibre must have.
    """
    if not live:
        return {}
    by_mode = residuals.total(partial(_block_totals, mean, spread, live))
    fibres = {}
    for mode, totals in zip(live, by_mode, strict=True):
        fibres[mode] = _fibres_of(mean, mode, live[mode], spread, _Totals(*totals))
    return fibres
