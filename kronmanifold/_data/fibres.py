"""The fibres of data with missing cells: what is observed together, and the complete ones."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.modes import mode_gram
from .._means.base import Mean, cell_grams, solve_cells
from .._scatter.blocks import Blocks
from .._types import Array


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


def survey(
    residuals: Blocks, mean: Mean, spread: Array, live: Mapping[int, Array]
) -> dict[int, Fibres]:
    """One pass over the residuals, each over its cell's `spread`, for the modes in `live`."""
    totals, modes = residuals.total(partial(_count, mean, spread, live)) if live else [], {}
    for (mode, levels), (pairs, gram, counts, grams, sums) in zip(
        live.items(), totals, strict=True
    ):
        offset = solve_cells(grams, sums) * bool(mean.spent)
        gram = (gram - mode_gram(offset, mode + 1, sums))[np.ix_(levels, levels)]
        enough = np.maximum(counts - mean.spent, 0).sum() >= 2 * len(gram)
        modes[mode] = Fibres(pairs, gram if enough else None, offset * spread)
    return modes
