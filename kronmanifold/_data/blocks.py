"""Observations read a block at a time, and totals over the blocks."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from kronmanifold._checks import numeric_array
from kronmanifold._matrices.linalg.threads import map_stripes
from kronmanifold._types import Array

# Small enough to stay in cache, and large enough that threads seldom wait for the interpreter.
BLOCK_CELLS = 2**18

# Takes a block, and the positions of its observations among all of them.
OnBlock = Callable[[Array, slice], Any]
Combine = Callable[[Any, Any], Any]


def add(first: Any, second: Any) -> Any:
    """The sum of two arrays, or of two equally nested lists of them."""
    if isinstance(first, list):
        return [add(a, b) for a, b in zip(first, second, strict=True)]
    return first + second


def _listed(function: OnBlock, block: Array, rows: slice) -> list[Any]:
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
    for step in steps:
        block = step(block, rows)
    return function(block, rows)


class Blocks(ABC):
    """An array of shape `(count, *dims)` that is only ever read in passes.

    Attributes:
        in_memory: Whether a pass costs arithmetic alone, with no disk or network.
        is_local: Whether results of any size may be gathered from a pass.
    """

    in_memory = False
    is_local = False

    def __init__(self, array: Any) -> None:
        self.array = array
        self.count: int = array.shape[0]
        self.dims: tuple[int, ...] = tuple(array.shape[1:])
        self._steps: Sequence[OnBlock] = ()

    @abstractmethod
    def _total(self, function: OnBlock, combine: Combine, step: int) -> Any: ...

    def total(self, function: OnBlock, combine: Combine = add, cells: int = BLOCK_CELLS) -> Any:
        """One pass: combine `function(block)` over blocks of about `cells` cells."""
        return self._total(partial(_after, self._steps, function), combine, self.step(cells))

    def gather(self, function: OnBlock, cells: int = BLOCK_CELLS) -> list[Array]:
        """One pass: join the arrays that `function` gives, each with a row for each observation."""
        parts = self.total(partial(_listed, function), operator.add, cells)
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def step(self, cells: int) -> int:
        """The observations in a block of about `cells` cells, if the blocks are to be equal."""
        blocks = math.ceil(math.prod(self.array.shape) / cells)
        return math.ceil(self.count / (blocks if blocks == 1 else blocks + blocks % 2))

    def mapped(self, function: OnBlock) -> Self:
        """The observations as `function` changes them, each time that they are read."""
        view = copy.copy(self)
        view._steps = (*self._steps, function)  # noqa: SLF001  (A copy of this object.)
        return view

    def restricted(self, levels: Sequence[Array]) -> Self:
        """The same observations at these levels."""
        if (dims := tuple(map(len, levels))) == self.dims:
            return self
        view = self.mapped(partial(_levels_of, levels))
        view.dims = dims
        return view

    @abstractmethod
    def subset(self, rows: Array) -> "Blocks":
        """Some of the stored observations, by their increasing positions."""

    def load(self) -> Array:
        """All the observations at once, not to be changed."""
        array = numeric_array(self.array, "data")
        return _after(self._steps, lambda block, _: block, array, slice(0, self.count))


def serial_total(
    array: Array, function: OnBlock, combine: Combine, step: int, offset: int, starts: Sequence[int]
) -> Any:
    """The total over blocks of an array whose first observation has the position `offset`."""
    spans = [(start, min(start + step, array.shape[0])) for start in starts]
    parts = (function(array[a:b], slice(offset + a, offset + b)) for a, b in spans)
    total = next(parts)
    for _ in spans[1:]:  # `reduce` would hold the last two parts while it makes the next.
        total = combine(total, next(parts))
    return total


class _Rows:
    """Some observations of an array on disk, which are read only when they are asked for."""

    def __init__(self, array: Any, rows: Array) -> None:
        self._array, self._rows = array, rows
        self.shape, self.dtype = (len(rows), *array.shape[1:]), array.dtype

    def __getitem__(self, rows: slice | Array) -> Array:
        return self._array[self._rows[rows]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)


class ArrayBlocks(Blocks):
    """An array in memory, mapped from a file or in an HDF5 dataset, read by threads."""

    is_local = True

    def __init__(self, array: Any) -> None:
        self.in_memory = isinstance(array, np.ndarray) and not _is_mapped(array)
        if isinstance(array, np.ndarray):
            array = np.ascontiguousarray(array) if self.in_memory else np.asarray(array)
        super().__init__(array)

    def _total(self, function: OnBlock, combine: Combine, step: int) -> Any:
        stripe = partial(serial_total, self.array, function, combine, step, 0)
        return reduce(combine, map_stripes(stripe, range(0, self.count, step)))

    def subset(self, rows: Array) -> Blocks:
        return ArrayBlocks(self.array[rows] if self.in_memory else _Rows(self.array, rows))


def _is_mapped(array: Any) -> bool:
    return isinstance(array, np.memmap) or (
        isinstance(array, np.ndarray) and _is_mapped(array.base)
    )
