"""The fibres of data with missing cells: what is observed together, and the complete ones."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._matrices.linalg.modes import mode_gram
from kronmanifold._model.means.base import Mean, cell_grams, solve_cells
from kronmanifold._types import Array


class Fibres(NamedTuple):
    """What the fibres of one mode show.

    Only complete fibres can show a linear relation among levels, and only if they are centred by
    their own mean: each cell's mean comes from other observations.
    """

    pair_counts: Array  # fibres in which both of two levels are observed
    gram: Array | None  # of the complete fibres' live levels; None if they are too few to judge
    offset: Array  # their coefficients, less the cells' own; zero where there are none


def _count(
    mean: Mean, spread: Array, live: Mapping[int, Array], residuals: Array, rows: slice
) -> list[Any]:
    design, seen, totals = mean.rows(rows), ~np.isnan(residuals), []
    scaled = np.where(seen, residuals, 0) / spread
    for mode, levels in live.items():
        complete = np.asarray(seen.take(levels, mode + 1).all(axis=mode + 1, keepdims=True))
        fibres, pairs = scaled * complete, mode_gram(seen.astype(float), mode + 1)
        moments = [cell_grams(design, complete), np.tensordot(design, fibres, (0, 0))]
        totals.append([pairs, mode_gram(fibres, mode + 1), complete.sum(axis=0), *moments])
    return totals


def _offset(mean: Mean, mode: int, spread: Array, grams: Array, sums: Array) -> Array:
    """The complete fibres' own coefficients, which are shared along the other pooled modes.

    `sums` are over each cell's `spread`, and the result is in the data's units.
    """
    if not mean.share:
        return np.zeros_like(sums)
    shared = tuple(other for other in mean.pooled if other != mode)
    if not shared:
        return solve_cells(grams, sums) * spread
    shared_grams = (grams / spread[..., None, None] ** 2).sum(shared, keepdims=True)
    shared_sums = (sums / spread).sum(tuple(other + 1 for other in shared), keepdims=True)
    return np.broadcast_to(solve_cells(shared_grams, shared_sums), sums.shape)


def survey(
    residuals: Blocks, mean: Mean, spread: Array, live: Mapping[int, Array]
) -> dict[int, Fibres]:
    """One pass over the residuals, each over its cell's `spread`, for the modes in `live`."""
    if not live:
        return {}
    modes = {}
    totals = residuals.total(partial(_count, mean, spread, live))
    for mode, (pairs, gram, counts, grams, sums) in zip(live, totals, strict=True):
        offset = _offset(mean, mode, spread, grams, sums)
        explained = mode_gram(offset / spread, mode + 1, sums)
        centred = (gram - explained)[np.ix_(live[mode], live[mode])]
        shared = tuple(other for other in mean.pooled if other != mode)
        spent = len(sums) if mean.share else 0
        spare = np.maximum(counts.sum(shared) - spent, 0).sum()
        is_enough = spare >= 2 * len(centred)
        modes[mode] = Fibres(pairs, centred if is_enough else None, offset)
    return modes
