"""Observations read a block at a time, and totals over the blocks."""

import copy
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, Self

import numpy as np

from .._checks import numeric_array
from .._linalg.scratch import release_large
from .._linalg.threads import map_stripes
from .._types import Array

# Small enough to stay in cache, and large enough that threads seldom wait for the interpreter.
BLOCK_CELLS = 2**18

OnBlock = Callable[[Array], Any]
Combine = Callable[[Any, Any], Any]


def add(first: Any, second: Any) -> Any:
    """The sum of two arrays, or of two equally nested lists of them."""
    if isinstance(first, list):
        return [add(a, b) for a, b in zip(first, second, strict=True)]
    return first + second


def _listed(function: OnBlock, block: Array) -> list[Any]:
    return [function(block)]


def take_levels(arrays: Array, levels: Sequence[Array]) -> Array:
    """Keep these levels of the trailing axes."""
    for axis, kept in enumerate(levels, arrays.ndim - len(levels)):
        if len(kept) < arrays.shape[axis]:
            arrays = arrays.take(kept, axis)
    return arrays


def _on_levels(function: OnBlock, levels: Sequence[Array], block: Array) -> Any:
    return function(take_levels(block, levels))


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
        self._levels: Sequence[Array] | None = None

    @abstractmethod
    def _total(self, function: OnBlock, combine: Combine, step: int) -> Any: ...

    def total(self, function: OnBlock, combine: Combine = add, cells: int = BLOCK_CELLS) -> Any:
        """One pass: combine `function(block)` over blocks of about `cells` cells."""
        if self._levels is not None:
            function = partial(_on_levels, function, self._levels)
        return self._total(function, combine, self.step(cells))

    def gather(self, function: OnBlock) -> list[Array]:
        """One pass: join the arrays that `function` gives, each with a row for each observation."""
        parts = self.total(partial(_listed, function), operator.add)
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def step(self, cells: int) -> int:
        """The observations in a block of about `cells` cells, if the blocks are to be equal."""
        blocks = math.ceil(math.prod(self.array.shape) / cells)
        return math.ceil(self.count / (blocks if blocks == 1 else blocks + blocks % 2))

    def restricted(self, levels: Sequence[Array]) -> Self:
        """The same observations at these levels of the original array."""
        view = copy.copy(self)
        view.dims = tuple(map(len, levels))
        view._levels = None if view.dims == self.array.shape[1:] else levels
        return view

    def load(self) -> Array:
        """All the observations at once, not to be changed."""
        return take_levels(numeric_array(self.array, "data"), self._levels or [])


def serial_total(
    array: Array, function: OnBlock, combine: Combine, step: int, starts: Sequence[int]
) -> Any:
    try:
        return reduce(combine, (function(array[start : start + step]) for start in starts))
    finally:
        release_large()


class ArrayBlocks(Blocks):
    """An array in memory, mapped from a file or in an HDF5 dataset, read by threads."""

    is_local = True

    def __init__(self, array: Any) -> None:
        self.in_memory = isinstance(array, np.ndarray) and not _is_mapped(array)
        if isinstance(array, np.ndarray):
            array = np.ascontiguousarray(array) if self.in_memory else np.asarray(array)
        super().__init__(array)

    def _total(self, function: OnBlock, combine: Combine, step: int) -> Any:
        stripe = partial(serial_total, self.array, function, combine, step)
        return reduce(combine, map_stripes(stripe, range(0, self.count, step)))


def _is_mapped(array: Any) -> bool:
    return isinstance(array, np.memmap) or (
        isinstance(array, np.ndarray) and _is_mapped(array.base)
    )
