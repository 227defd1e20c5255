"""A census of data with missing cells: what is observed together, and the complete fibres."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._linalg.modes import mode_gram
from .._scatter.blocks import Blocks
from .._types import Array


class ModeCensus(NamedTuple):
    """What the fibres of one mode show.

    Only complete fibres can show a linear relation among levels, and only if they are centred by
    their own mean: each cell's mean comes from other observations.
    """

    pair_counts: Array  # fibres in which both of two levels are observed
    gram: Array | None  # of the complete fibres' live levels; None if they are too few to judge
    offset: Array  # their mean, less the cells' means; zero where there are none


def _count(mean: Array, spread: Array, live: list[Array], block: Array) -> list[Any]:
    seen = ~np.isnan(block)
    with np.errstate(invalid="ignore"):
        scaled = np.where(seen, (block - mean) / spread, 0)
    totals = []
    for axis, levels in enumerate(live, 1):
        complete = seen.take(levels, axis).all(axis=axis, keepdims=True)
        fibres = scaled * complete
        pairs = mode_gram(seen.astype(float), axis)
        totals.append([pairs, mode_gram(fibres, axis), fibres.sum(axis=0), complete.sum(axis=0)])
    return totals


def census(
    blocks: Blocks, mean: Array, spread: Array, live: list[Array], recentre: bool
) -> list[ModeCensus]:
    """One pass over the observations, scaled cell by cell as `(y − mean) / spread`."""
    totals = blocks.total(partial(_count, mean, spread, live))
    modes = []
    for axis, (pairs, gram, sums, counts) in enumerate(totals):
        offset = sums / np.maximum(counts, 1) * recentre
        gram = (gram - mode_gram(offset, axis, sums))[np.ix_(live[axis], live[axis])]
        enough = np.maximum(counts - recentre, 0).sum() >= 2 * len(gram)
        modes.append(ModeCensus(pairs, gram if enough else None, offset * spread))
    return modes
