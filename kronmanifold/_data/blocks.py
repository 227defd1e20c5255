"""Observations read a block at a time, in memory or on disk, and each cell's moments over them."""

import copy
import math
import operator
import os
import zlib
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from kronmanifold._checks import numeric_array
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array

# Small enough to stay in cache, and large enough that threads seldom wait for the interpreter.
BLOCK_CELLS = 2**18
_CHECKED_OBSERVATIONS = 8
# Merging moments costs as much as reading several observations, so their block holds this many,
_BLOCK_OBSERVATIONS = 32
# unless that is more than this many cells.
_MOST_BLOCK_CELLS = 2**24
# That block is summed in panels of at least this many cells of each observation.
_LEAST_PANEL_CELLS = 256
# The sample aims at this many cells, with a number of observations between the two bounds.
_SAMPLE_CELLS = 2**15
_LEAST_SAMPLE_COUNT = 15
_MOST_SAMPLE_COUNT = 200
# A sample of this many cells is too large to copy.
_LARGE_SAMPLE_CELLS = 2**22

# Takes a block, and the positions of its observations among all of them.
OnBlock = Callable[[Array, slice], Any]
# Takes the results of two runs of observations, the earlier first, and gives that of both.
Combine = Callable[[Any, Any], Any]
# A NumPy or Dask array, or an HDF5 dataset. They share no class, and two are optional.
Stored = Any


def add(first: Any, second: Any) -> Any:
    """The sum of two arrays, or of two equally nested lists of them."""
    if isinstance(first, list):
        return [add(a, b) for a, b in zip(first, second, strict=True)]
    return first + second


def _listed(function: OnBlock, block: Array, rows: slice) -> list[Any]:
    """A block's result in a list, so that adding those of all blocks keeps each one."""
    return [function(block, rows)]


def take_levels(arrays: Array, levels: Sequence[Array]) -> Array:
    """Keep these levels of the trailing axes."""
    for axis, kept in enumerate(levels, arrays.ndim - len(levels)):
        if len(kept) < arrays.shape[axis]:
            arrays = arrays.take(kept, axis)
    return arrays


def _levels_of(levels: Sequence[Array], block: Array, _: slice) -> Array:
    return take_levels(block, levels)


def _after(steps: Sequence[OnBlock], function: OnBlock, block: Array, rows: slice) -> Any:
    """`function` of the block as each of the `steps` has changed it in turn."""
    for step in steps:
        block = step(block, rows)
    return function(block, rows)


def serial_total(
    array: Array, function: OnBlock, combine: Combine, step: int, offset: int, starts: Sequence[int]
) -> Any:
    """The total over the blocks of `step` observations that begin at `starts` in `array`.

    The array's first observation has the position `offset` among all of them.
    """

    def on_block(start: int) -> Any:
        stop = min(start + step, array.shape[0])
        return function(array[start:stop], slice(offset + start, offset + stop))

    total = on_block(starts[0])
    for start in starts[1:]:  # `reduce` would hold the last two parts while it makes the next.
        total = combine(total, on_block(start))
    return total


class _Rows:
    """Some observations of an array on disk, which are read only when they are asked for."""

    def __init__(self, array: Stored, rows: Array) -> None:
        self._array = array
        self._rows = rows
        self.shape = (len(rows), *array.shape[1:])
        self.dtype = array.dtype

    def __getitem__(self, rows: slice | Array) -> Array:
        return self._array[self._rows[rows]]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


class Hdf5Array:
    """An h5py dataset that can still be read after the caller has closed its file."""

    def __init__(self, dataset: Stored) -> None:
        self._dataset = dataset
        self._path = os.path.abspath(dataset.file.filename)
        self._name = dataset.name
        self.shape = dataset.shape
        self.dtype = dataset.dtype

    def __getitem__(self, key: Any) -> Array:
        if self._dataset:  # h5py's objects are false once they are closed.
            return self._dataset[key]
        import h5py

        with h5py.File(self._path, "r") as file:
            return file[self._name][key]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


def _is_mapped(array: object) -> bool:
    """Whether an array is mapped from a file, or is a view of one that is."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


class Blocks:
    """An array of shape `(count, *dims)` that is only ever read in passes.

    The array is in memory, mapped from a file or in an HDF5 dataset, and threads share a pass.

    Attributes:
        array: The observations as they are stored, before `mapped` or `restricted`.
        count: The number of observations.
        dims: The shape of one observation as it is read.
        in_memory: Whether a pass costs arithmetic alone, with no disk or network.
        is_local: Whether results of any size may be gathered from a pass.
    """

    is_local = True

    def __init__(self, array: Stored) -> None:
        self.in_memory = isinstance(array, np.ndarray) and not _is_mapped(array)
        if isinstance(array, np.ndarray):
            array = np.ascontiguousarray(array) if self.in_memory else np.asarray(array)
        self.array = array
        self.count: int = array.shape[0]
        self.dims: tuple[int, ...] = tuple(array.shape[1:])
        self._steps: Sequence[OnBlock] = ()

    def _total(self, function: OnBlock, combine: Combine, step: int) -> Any:
        """Combine `function(block, rows)` over the stored observations, `step` at a time."""
        if step == self.count:
            return function(self.array[:], slice(0, step))
        total_of_stripe = partial(serial_total, self.array, function, combine, step, 0)
        return reduce(combine, map_stripes(total_of_stripe, range(0, self.count, step)))

    def total(self, function: OnBlock, combine: Combine = add, cells: int = BLOCK_CELLS) -> Any:
        """One pass: combine `function(block)` over blocks of about `cells` cells."""
        if self._steps:
            function = partial(_after, self._steps, function)
        return self._total(function, combine, self.step(cells))

    def gather(self, function: OnBlock, cells: int = BLOCK_CELLS) -> list[Array]:
        """One pass: join the arrays that `function` gives, each with a row for each observation."""
        parts = self.total(partial(_listed, function), operator.add, cells)
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def step(self, cells: int) -> int:
        """The observations in a block of about `cells` cells, if the blocks are to be equal."""
        blocks = math.ceil(math.prod(self.array.shape) / cells)
        if blocks > 1:
            blocks += blocks % 2  # An even number is shared more equally among threads.
        return math.ceil(self.count / blocks)

    def mapped(self, function: OnBlock) -> Self:
        """The observations as `function` changes them, each time that they are read."""
        view = copy.copy(self)
        view._steps = (*self._steps, function)  # noqa: SLF001  (A copy of this object.)
        return view

    def restricted(self, levels: Sequence[Array]) -> Self:
        """The same observations at these levels."""
        dims = tuple(map(len, levels))
        if dims == self.dims:
            return self
        view = self.mapped(partial(_levels_of, levels))
        view.dims = dims
        return view

    def subset(self, rows: Array) -> "Blocks":
        """Some of the stored observations, by their increasing positions."""
        return Blocks(self.array[rows] if self.in_memory else _Rows(self.array, rows))

    def copied(self) -> "Blocks":
        """A copy in memory, which the threads share the making of."""
        array = np.empty_like(self.array)

        def copy_block(block: Array, rows: slice) -> int:
            array[rows] = block
            return len(block)

        self.total(copy_block)
        return Blocks(array)

    def checksum(self) -> int:
        """A number that changes if the observations in a file are reordered; 0 for any others."""
        if self.in_memory or not self.is_local:
            return 0
        rows = range(0, self.count, math.ceil(self.count / _CHECKED_OBSERVATIONS))
        return hash(tuple(zlib.crc32(self.array[row : row + 1].tobytes()) for row in rows))

    def load(self) -> Array:
        """All the observations at once, not to be changed."""
        array = numeric_array(self.array, "data")
        for step in self._steps:
            array = step(array, slice(0, self.count))
        return array


class Moments(NamedTuple):
    """The count, mean and sum of squares of each cell's observed values.

    Attributes:
        empty: The positions of the observations in which no cell is observed.
        counts: The number of values in each cell: an array, or one int if no cell is missing.
        mean: Each cell's mean, which is not finite if any of its values is infinite.
        squares: Each cell's sum of squares around its mean.
        sample: Some of the observations, or None if there are none to look at.
    """

    empty: list[int]
    counts: Any
    mean: Array
    squares: Array
    sample: Any = None


@np.errstate(all="ignore")
def _block_moments(keep: int, block: Array, positions: slice) -> Moments:
    """The moments of one block, with its first `keep` observations as the sample.

    With d the deviations from a cell's first observed value, the mean is that value plus `Σd / n`
    and the squares are `Σd² − (Σd)² / n`. They cannot cancel badly, and are 0 in a flat cell.
    """
    count, *dims = block.shape
    rows = block.reshape(count, -1)
    origin = rows[0]
    sums, squares = np.empty((2, len(origin)))
    ones = np.ones(count)
    width = max(_LEAST_PANEL_CELLS, BLOCK_CELLS // count)
    for start in range(0, len(origin), width):
        panel = slice(start, start + width)
        deviations = np.subtract(rows[:, panel], origin[panel], dtype=float)
        sums[panel] = ones @ deviations
        squares[panel] = np.einsum("ij,ij->j", deviations, deviations)

    empty = []
    counts: Any = count
    divisors: Any = count
    if not math.isfinite(sums.sum()):  # A missing value shows in the sums.
        seen = ~np.isnan(rows)
        empty = (positions.start + np.flatnonzero(~seen.any(axis=1))).tolist()
        counts = seen.sum(axis=0).reshape(dims)
        divisors = np.maximum(counts, 1).ravel()
        origin = np.where(counts.ravel(), rows[seen.argmax(axis=0), np.arange(len(origin))], 0)
        deviations = np.subtract(rows, origin, dtype=float)
        deviations[~seen] = 0
        sums = deviations.sum(axis=0)
        squares = np.einsum("ij,ij->j", deviations, deviations)
    mean = origin + sums / divisors
    squares = squares - sums**2 / divisors
    return Moments(empty, counts, mean.reshape(dims), squares.reshape(dims), block[:keep].copy())


@np.errstate(all="ignore")
def _merged(keep: int, first: Moments, second: Moments) -> Moments:
    """The moments of two runs of observations together, with a sample of at most `keep`.

    With counts n₁ and n₂, means that differ by δ and `w = n₂ / (n₁ + n₂)`, the first mean moves by
    `w δ`, and the squares gain `n₁ w δ²`.
    """
    counts = first.counts + second.counts
    share = second.counts / np.maximum(counts, 1)
    difference = second.mean - first.mean
    between = difference * (difference * (first.counts * share))
    return Moments(
        empty=first.empty + second.empty,
        counts=counts,
        mean=first.mean + difference * share,
        squares=first.squares + second.squares + between,
        sample=np.concatenate([first.sample, second.sample[: keep - len(first.sample)]]),
    )


def cell_moments(blocks: Blocks) -> Moments:
    """Each cell's moments, from one pass."""
    cells = math.prod(blocks.dims)
    block_cells = min(max(BLOCK_CELLS, _BLOCK_OBSERVATIONS * cells), _MOST_BLOCK_CELLS)
    sample_count = min(max(_LEAST_SAMPLE_COUNT, _SAMPLE_CELLS // cells), _MOST_SAMPLE_COUNT)
    # The pass keeps the sample only for a cluster, which would need another pass to fetch it.
    keep = 0 if blocks.is_local else sample_count
    on_block = partial(_block_moments, keep)
    empty, counts, mean, squares, sample = blocks.total(
        on_block, partial(_merged, keep), block_cells
    )
    if blocks.is_local:
        sample = blocks.array[:: max(1, blocks.count // sample_count)]
    if isinstance(counts, np.ndarray) and sample.size < _LARGE_SAMPLE_CELLS:
        # R's NA is a signalling NaN, which NumPy warns of, and mishandles in `fmax`.
        sample = np.where(np.isnan(sample), np.nan, sample)
    return Moments(empty, counts, mean, squares, sample)
