"""The first pass over the data: each cell's count, mean and sum of squares."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._types import Array

from .blocks import BLOCK_CELLS, Blocks

# A block is summed in panels of at least this many cells of each observation.
_LEAST_PANEL_CELLS = 256
# Merging costs as much as reading several observations, so a block holds this many,
_BLOCK_OBSERVATIONS = 32
# unless that is more than this many cells.
_MOST_BLOCK_CELLS = 2**24
# The sample aims at this many cells, with a number of observations between the two bounds.
_SAMPLE_CELLS = 2**15
_LEAST_SAMPLE_COUNT = 15
_MOST_SAMPLE_COUNT = 200
# A sample of this many cells is too large to copy.
_LARGE_SAMPLE_CELLS = 2**22


class Moments(NamedTuple):
    """What the observed values of each cell add up to.

    The arrays are flat during the pass, and have the shape `dims` after it.

    Attributes:
        empty: The positions of the observations in which no cell is observed.
        counts: The number of values in each cell: an array, or one int if no cell is missing.
        mean: Each cell's mean.
        squares: Each cell's sum of squares around its mean.
        infinite_cell: The flat index of a cell that holds an infinity, or −1 if none does.
        sample: Some of the observations, or None if there are none to look at.
    """

    empty: list[int]
    counts: Any
    mean: Array
    squares: Array
    infinite_cell: int = -1
    sample: Any = None


def _of_complete(rows: Array) -> Moments:
    """The moments of n rows with no gap, of shape `(n, cells)`.

    With d the deviations from the first row, the mean is `rows[0] + Σd / n` and the squares are
    `Σd² − (Σd)² / n`.
    """
    count, cells = rows.shape
    mean = np.empty(cells)
    squares = np.empty(cells)
    ones = np.ones(count)
    width = max(_LEAST_PANEL_CELLS, BLOCK_CELLS // count)
    for start in range(0, cells, width):
        panel = slice(start, start + width)
        # Deviations from an observed value cannot cancel badly, and are exactly 0 in a flat cell.
        deviations = np.subtract(rows[:, panel], rows[0, panel], dtype=float)
        sums = ones @ deviations
        mean[panel] = rows[0, panel] + sums / count
        squares[panel] = np.einsum("ij,ij->j", deviations, deviations) - sums**2 / count
    return Moments(empty=[], counts=count, mean=mean, squares=squares)


def _of_incomplete(rows: Array, offset: int) -> Moments:
    """As `_of_complete`, with the deviations from each cell's first observed value.

    The first row has the position `offset` among all the observations.
    """
    seen = ~np.isnan(rows)
    counts = seen.sum(axis=0)
    empty = offset + np.flatnonzero(~seen.any(axis=1))
    first_seen = rows[seen.argmax(axis=0), np.arange(rows.shape[1])]
    first = np.where(counts, first_seen, 0).astype(float)
    deviations = np.subtract(rows, first, dtype=float)
    deviations[~seen] = 0
    sums = deviations.sum(axis=0)
    shift = sums / np.maximum(counts, 1)
    squares = np.einsum("ij,ij->j", deviations, deviations) - sums * shift
    infinite_cells = np.flatnonzero(np.isinf(rows).any(axis=0))
    infinite_cell = int(infinite_cells[0]) if len(infinite_cells) else -1
    return Moments(empty.tolist(), counts, first + shift, squares, infinite_cell)


def _of_block(keep: int, block: Array, positions: slice) -> Moments:
    """The moments of one block, with its first `keep` observations as the sample."""
    rows = block.reshape(len(block), -1)
    with np.errstate(all="ignore"):
        moments = _of_complete(rows)
        if not math.isfinite(moments.mean.sum()):  # A gap or an infinity shows in the mean.
            moments = _of_incomplete(rows, positions.start)
    return moments._replace(sample=block[:keep].copy())


def _merge(keep: int, first: Moments, second: Moments) -> Moments:
    """The moments of two runs of observations together, with a sample of at most `keep`.

    With counts n₁ and n₂, means that differ by δ and `w = n₂ / (n₁ + n₂)`, the first mean moves by
    `w δ`, and the squares gain `n₁ w δ²`.
    """
    counts = first.counts + second.counts
    share = second.counts / np.maximum(counts, 1)
    room = keep - len(first.sample)
    with np.errstate(all="ignore"):
        difference = second.mean - first.mean
        between = difference * (difference * (first.counts * share))
        return Moments(
            empty=first.empty + second.empty,
            counts=counts,
            mean=first.mean + difference * share,
            squares=first.squares + second.squares + between,
            infinite_cell=max(first.infinite_cell, second.infinite_cell),
            sample=np.concatenate([first.sample, second.sample[:room]]),
        )


def cell_moments(blocks: Blocks) -> Moments:
    """The moments, with each array in the shape of an observation."""
    cells = math.prod(blocks.dims)
    block_cells = min(max(BLOCK_CELLS, _BLOCK_OBSERVATIONS * cells), _MOST_BLOCK_CELLS)
    sample_count = min(max(_LEAST_SAMPLE_COUNT, _SAMPLE_CELLS // cells), _MOST_SAMPLE_COUNT)
    # The pass keeps the sample only for a cluster, which would need another pass to fetch it.
    keep = 0 if blocks.is_local else sample_count
    moments: Moments = blocks.total(partial(_of_block, keep), partial(_merge, keep), block_cells)

    if blocks.is_local:
        stride = max(1, blocks.count // sample_count)
        sample = blocks.array[::stride]
    else:
        sample = moments.sample
    has_gaps = np.ndim(moments.counts) > 0
    if has_gaps and sample.size < _LARGE_SAMPLE_CELLS:
        # R's NA is a signalling NaN, which NumPy warns of, and mishandles in `fmax`.
        sample = np.where(np.isnan(sample), np.nan, sample)
    return moments._replace(
        counts=np.reshape(moments.counts, blocks.dims) if has_gaps else moments.counts,
        mean=moments.mean.reshape(blocks.dims),
        squares=moments.squares.reshape(blocks.dims),
        sample=sample,
    )
