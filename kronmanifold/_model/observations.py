"""The scatter of complete observations. A contraction costs `n p Σd`.

A whitened copy of observations in memory, which follows the factors from call to call.

When one factor changes at a time, as in a sweep, a Gram matrix then costs one mode product where
starting from the data would cost D − 1. Each product adds its rounding to the copy, so it suits
a run of moderate steps, not the wild trial points of a line search.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from kronmanifold._data.blocks import BLOCK_CELLS, Blocks, add
from kronmanifold._linalg import kernel
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array
from kronmanifold._variational.scatter import (
    Cycle,
    Modes,
    Reading,
    Rotation,
    Scatter,
    StatisticTypes,
    Sums,
    block_couplings,
    block_statistics,
    white_statistics,
)
from kronmanifold._variational.statistic import GRAM, Gram

# Whitening a Gram matrix after the sum loses the digits of its variance inflation.
_MAX_INFLATION_AFTER = 30


class WorkingCopy(Scatter):
    """The scatter of `observations` around `mean`, summed over blocks of `step` of them."""

    is_incremental = True

    def __init__(
        self,
        observations: Array,
        mean: Array,
        statistic_types: StatisticTypes,
        step: int,
        dtype: DTypeLike = float,
    ) -> None:
        self.statistic_types = statistic_types
        self._observations = observations
        self._mean = mean
        self._step = step
        self._starts = range(0, len(observations), step)
        self._buffer = np.empty(observations.size)
        self._reset(dtype)

    def _reset(self, dtype: DTypeLike) -> None:
        numbers = self._buffer.view(dtype)[: self._buffer.size]
        self._memory = numbers.reshape(self._observations.shape)
        self._blocks: dict[int, Array] = {}  # by their first observation
        self._spares: dict[tuple[int, int], Array] = {}  # scratch, by stripe and size
        self._held: list[Factor | None] = [None] * len(
            self.statistic_types
        )  # what has whitened each mode

    def for_sweeps(self) -> Self:
        """Start again from the observations, in float64 and in the same memory."""
        self._reset(np.float64)
        return self

    def start_from(self, block: Array) -> Self:
        """Take all the observations as one block, which is already arranged."""
        self._step = len(self._observations)
        self._starts = range(1)
        self._blocks[0] = block.copy()
        return self

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        """Move the copy along each mode whose factor has changed, and sum over its blocks."""
        modes = range(len(factors)) if modes is None else modes
        moves: list[kernel.Move | None] = [None] * len(factors)
        is_deferred = False
        for mode, (factor, held) in enumerate(zip(factors, self._held, strict=True)):
            if factor is held:
                continue
            # A lone Gram matrix can be whitened after the sum, which saves a product.
            is_alone = list(modes) == [mode] and isinstance(self.statistic_types[mode], Gram)
            if is_alone and (held or factor.inflation < _MAX_INFLATION_AFTER):
                is_deferred = True
            else:
                moves[mode] = factor.move(held)
                self._held[mode] = factor

        def on_stripe(starts: Sequence[int]) -> list[Array]:
            blocks = (self._moved(start, moves, starts[0]) for start in starts)
            return reduce(
                add, (white_statistics(b, factors, self.statistic_types, modes) for b in blocks)
            )

        if len(self._starts) == 1:
            totals = white_statistics(
                self._moved(0, moves, 0), factors, self.statistic_types, modes
            )
        else:
            totals = reduce(add, map_stripes(on_stripe, self._starts))
        if not is_deferred:
            return totals
        [mode] = modes
        [gram] = totals
        held = self._held[mode]
        if held:
            return [GRAM.rebased(gram, held, factors[mode])]
        return [GRAM.of_matrix(gram, factors[mode])]

    def _moved(self, start: int, moves: Sequence[kernel.Move | None], stripe: int) -> Array:
        """The block that begins at observation `start`, after these moves."""
        block = self._blocks.get(start)
        if block is None:
            rows = slice(start, start + self._step)
            block = kernel.arrange(self._observations[rows], self._mean, self._memory[rows])
        spare = self._spares.get((stripe, block.size))
        spare = np.empty_like(block) if spare is None else spare
        block, spare = kernel.transform(block, moves, spare)
        self._blocks[start] = block
        self._spares[stripe, block.size] = spare
        return block


_MAX_COPIED_CELLS = 2**28
_MAX_DENSE_ORDER = 2048
_TYPICAL_PASSES = 6
# Memory traffic costs more than small products do. These are its flops for each number and mode.
_DENSE_TRAFFIC = 20
_PASS_TRAFFIC = 100
# Float32 serves while whitening scales by less than this, and leaves a smaller relative error.
_MAX_SINGLE_REACH = 1e12
_MAX_SINGLE_NOISE = 1e-4
_SINGLE_ROUNDING = 1e-7

# Takes an arranged block of residuals, and gives an array for each mode.
_OnResiduals = Callable[[Array], list[Array]]


def _on_residuals(function: _OnResiduals, mean: Array, block: Array, _: slice) -> list[Array]:
    return function(kernel.arrange(block, mean))


def _read(reading: Reading, mean: Array, block: Array, _: slice) -> Sums:
    return reading.of_arrays(np.subtract(block, mean, dtype=float))


def _dense_scatter(mean: Array, factors: Factors, block: Array, _: slice) -> Array:
    residuals = np.subtract(block, mean, dtype=float)
    rows = Kronecker(factors).whiten(residuals).reshape(len(block), -1)
    return rows.T @ rows


class ObservationScatter(Scatter):
    """The sum of the outer products of the observations, less their `mean`."""

    def __init__(self, blocks: Blocks, mean: Array, statistic_types: StatisticTypes) -> None:
        self.statistic_types = statistic_types
        self._blocks = blocks
        self._mean = mean
        size = blocks.count * mean.size
        self._can_copy = blocks.in_memory and size <= _MAX_COPIED_CELLS
        # A block must also outweigh the factors that it is multiplied by and summed into.
        dense = [
            d for d, kind in zip(mean.shape, statistic_types, strict=True) if isinstance(kind, Gram)
        ]
        self._is_dense = len(dense) == len(statistic_types)
        self._block_cells = max(BLOCK_CELLS, 2 * max(dense, default=0) ** 2)
        self._is_small = blocks.in_memory and size <= BLOCK_CELLS

    @cached_property
    def _arranged(self) -> Array:
        """All the residuals as one block, which only small data have."""
        return kernel.arrange(self._blocks.load(), self._mean)

    def _total(self, function: _OnResiduals) -> list[Array]:
        if self._is_small:
            return function(self._arranged.copy())
        on_block = partial(_on_residuals, function, self._mean)
        return self._blocks.total(on_block, cells=self._block_cells)

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        modes = range(len(factors)) if modes is None else modes
        return self._total(partial(block_statistics, factors, self.statistic_types, modes))

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        return self._total(partial(block_couplings, factors, directions))

    def read(self, reading: Reading) -> Sums:
        return self._blocks.total(partial(_read, reading, self._mean), cells=self._block_cells)

    def dense(self, factors: Factors) -> Array:
        """The whitened p×p matrix; with no factors it is left as it is."""
        on_block = partial(_dense_scatter, self._mean, factors)
        return self._blocks.total(on_block, cells=max(BLOCK_CELLS, self._mean.size**2))

    def dense_is_cheaper(self) -> bool:
        """Whether forming the p×p matrix beats a fit's passes, counted in flops."""
        count = self._blocks.count
        cells = self._mean.size
        order = self._mean.ndim
        dense = cells**2 * (count + _TYPICAL_PASSES * _DENSE_TRAFFIC * order)
        one_pass = count * cells * (3 * sum(self._mean.shape) + _PASS_TRAFFIC * order)
        is_allowed = self._blocks.is_local and self._is_dense
        is_small = cells <= min(count, _MAX_DENSE_ORDER)
        return is_allowed and is_small and dense < _TYPICAL_PASSES * one_pass

    def cycle(self, factors: Factors) -> Cycle | None:
        if not self._is_small:
            return None
        rotation = Rotation(self._arranged.swapaxes(-1, -2))
        for factor in factors:
            rotation.advance(factor.whitener)
        return rotation

    def _copy(self, dtype: DTypeLike) -> Scatter:
        step = self._blocks.step(self._block_cells)
        copy = WorkingCopy(self._blocks.load(), self._mean, self.statistic_types, step, dtype)
        return copy.start_from(self._arranged) if self._is_small else copy

    def for_sweeps(self) -> Scatter:
        return self._copy(np.float64) if self._can_copy else self

    def single_precision(self, factors: Factors) -> tuple[Scatter, float] | None:
        """A working copy in float32, where arithmetic is what takes the time."""
        if self._is_small or not (self._can_copy and self._is_dense):
            return None
        reach = [max(np.abs(f.root).max(), np.abs(f.whitener).max()) for f in factors]
        noise = _SINGLE_ROUNDING * math.sqrt(math.prod(factor.inflation for factor in factors))
        if math.prod(reach) < _MAX_SINGLE_REACH and noise < _MAX_SINGLE_NOISE:
            return self._copy(np.float32), noise
        return None
