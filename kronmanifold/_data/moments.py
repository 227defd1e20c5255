"""The first pass over the data: each cell's count, mean and sum of squares."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._types import Array

from .blocks import BLOCK_CELLS, Blocks


class Moments(NamedTuple):
    empty: list[int]  # the observations with no cell observed
    counts: Any  # for each cell; a plain number while no cell is missing
    mean: Array
    squares: Array  # around the mean
    infinite_cell: int = -1  # flat index of one that holds an infinity
    sample: Any = None  # some of the observations


def _of_complete(rows: Array) -> Moments:
    count, cells = rows.shape
    mean, squares, ones = np.empty(cells), np.empty(cells), np.ones(count)
    width = max(256, BLOCK_CELLS // count)
    for start in range(0, cells, width):
        panel = slice(start, start + width)
        # Deviations from an observed value cannot cancel badly, and are exactly 0 in a flat cell.
        deviations = np.subtract(rows[:, panel], rows[0, panel], dtype=float)
        sums = ones @ deviations
        mean[panel] = rows[0, panel] + sums / count
        squares[panel] = np.einsum("ij,ij->j", deviations, deviations) - sums**2 / count
    return Moments([], count, mean, squares)


def _of_incomplete(rows: Array, offset: int) -> Moments:
    seen = ~np.isnan(rows)
    counts, empty = seen.sum(axis=0), offset + np.flatnonzero(~seen.any(axis=1))
    first = np.where(counts, rows[seen.argmax(axis=0), np.arange(rows.shape[1])], 0).astype(float)
    deviations = np.subtract(rows, first, dtype=float)
    deviations[~seen] = 0
    sums = deviations.sum(axis=0)
    shift = sums / np.maximum(counts, 1)
    squares = np.einsum("ij,ij->j", deviations, deviations) - sums * shift
    infinite = int(max(np.flatnonzero(np.isinf(rows).any(axis=0))[:1], default=-1))
    return Moments(empty.tolist(), counts, first + shift, squares, infinite)


def _of_block(keep: int, block: Array, positions: slice) -> Moments:
    rows = block.reshape(len(block), -1)
    with np.errstate(all="ignore"):
        moments = _of_complete(rows)
        if not math.isfinite(moments.mean.sum()):
            moments = _of_incomplete(rows, positions.start)
    return moments._replace(sample=block[:keep].copy())


def _merge(keep: int, first: Moments, second: Moments) -> Moments:
    counts = first.counts + second.counts
    share = second.counts / np.maximum(counts, 1)
    with np.errstate(all="ignore"):
        gap = second.mean - first.mean
        return Moments(
            first.empty + second.empty,
            counts,
            first.mean + gap * share,
            first.squares + second.squares + gap * (gap * (first.counts * share)),
            max(first.infinite_cell, second.infinite_cell),
            np.concatenate([first.sample, second.sample[: keep - len(first.sample)]]),
        )


def cell_moments(blocks: Blocks) -> Moments:
    """The moments, with each array in the shape of an observation."""
    cells = min(max(BLOCK_CELLS, 32 * math.prod(blocks.dims)), 2**24)
    count = min(max(15, 2**15 // math.prod(blocks.dims)), 200)
    keep = 0 if blocks.is_local else count  # A cluster would need another pass to fetch them.
    moments: Moments = blocks.total(partial(_of_block, keep), partial(_merge, keep), cells)
    sample = moments.sample if keep else blocks.array[:: max(1, blocks.count // count)]
    return moments._replace(
        # R's NA is a signalling NaN, which NumPy warns of, and mishandles in `fmax`.
        sample=np.where(np.isnan(sample), np.nan, sample)
        if np.ndim(moments.counts) and sample.size < 2**22
        else sample,
        counts=np.reshape(moments.counts, blocks.dims)
        if np.ndim(moments.counts)
        else moments.counts,
        mean=moments.mean.reshape(blocks.dims),
        squares=moments.squares.reshape(blocks.dims),
    )
