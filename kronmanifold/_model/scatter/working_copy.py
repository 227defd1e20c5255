"""A whitened copy of observations in memory, which follows the factors from call to call.

When one factor changes at a time, as in a sweep, a Gram matrix then costs one mode product where
starting from the data would cost D − 1. Each product adds its rounding to the copy, so it suits
a run of moderate steps, not the wild trial points of a line search.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from kronmanifold._data.blocks import add
from kronmanifold._matrices.factors.base import Factor, Factors
from kronmanifold._matrices.linalg import kernel
from kronmanifold._matrices.linalg.threads import map_stripes
from kronmanifold._matrices.structures.statistic import GRAM, Gram
from kronmanifold._types import Array

from . import arranged
from .base import Modes, Scatter, StatisticTypes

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
                add, (arranged.of_white(b, factors, self.statistic_types, modes) for b in blocks)
            )

        if len(self._starts) == 1:
            totals = arranged.of_white(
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
