"""The scatter of complete observations, which is never formed. A contraction costs `n p Σd`."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, Blocks, add
from kronmanifold._linalg import kernel
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.threads import map_stripes
from kronmanifold._types import Array
from kronmanifold._variational.scatter import (
    Modes,
    Scatter,
    StatisticTypes,
    SufficientStatistics,
    Sums,
    block_couplings,
    block_statistics,
    white_statistics,
)
from kronmanifold._variational.statistic import GRAM

_MAX_COPIED_CELLS = 2**28
_MAX_DENSE_ORDER = 2048
_TYPICAL_PASSES = 6
# Memory traffic costs more than small products do. These are its flops for each number and mode.
_DENSE_TRAFFIC = 20
_PASS_TRAFFIC = 100

# Takes a block of residuals in the kernel's layout, and gives an array for each mode.
_OnResiduals = Callable[[Array], list[Array]]


def _on_residuals(function: _OnResiduals, mean: Array, block: Array, _: slice) -> list[Array]:
    return function(kernel.arrange(block, mean))


def _read(statistics: SufficientStatistics, mean: Array, block: Array, _: slice) -> Sums:
    return statistics.of_arrays(np.subtract(block, mean, dtype=float))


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
        pairs = zip(mean.shape, statistic_types, strict=True)
        self._gram_sizes = [size for size, statistic in pairs if statistic is GRAM]
        # A block must also outweigh the factors that it is multiplied by and summed into.
        self._block_cells = max(BLOCK_CELLS, 2 * max(self._gram_sizes, default=0) ** 2)
        self._values = blocks.count * mean.size

    @cached_property
    def _only_block(self) -> Array:
        return kernel.arrange(self._blocks.load(), self._mean)

    def _total(self, function: _OnResiduals) -> list[Array]:
        if self._blocks.in_memory and self._values <= BLOCK_CELLS:
            return function(self._only_block.copy())
        on_block = partial(_on_residuals, function, self._mean)
        return self._blocks.total(on_block, cells=self._block_cells)

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        modes = range(len(factors)) if modes is None else modes
        return self._total(partial(block_statistics, factors, self.statistic_types, modes))

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        return self._total(partial(block_couplings, factors, directions))

    def read(self, statistics: SufficientStatistics) -> Sums:
        return self._blocks.total(partial(_read, statistics, self._mean), cells=self._block_cells)

    def dense(self, factors: Factors) -> Array:
        """The whitened p×p matrix; with no factors it is left as it is."""
        on_block = partial(_dense_scatter, self._mean, factors)
        return self._blocks.total(on_block, cells=max(BLOCK_CELLS, self._mean.size**2))

    def dense_is_cheaper(self) -> bool:
        """Whether forming the p×p matrix beats a fit's passes, counted in flops."""
        count = self._blocks.count
        cells = self._mean.size
        modes = self._mean.ndim
        dense = cells**2 * (count + _TYPICAL_PASSES * _DENSE_TRAFFIC * modes)
        one_pass = count * cells * (3 * sum(self._mean.shape) + _PASS_TRAFFIC * modes)
        is_allowed = self._blocks.is_local and len(self._gram_sizes) == modes
        is_small = cells <= min(count, _MAX_DENSE_ORDER)
        return is_allowed and is_small and dense < _TYPICAL_PASSES * one_pass

    def for_sweeps(self) -> Scatter:
        if not self._blocks.in_memory or self._values > _MAX_COPIED_CELLS:
            return self
        step = self._blocks.step(self._block_cells)
        return WorkingCopy(self._blocks.load(), self._mean, self.statistic_types, step)


class WorkingCopy(Scatter):
    """A whitened copy of observations in memory, which follows the factors from call to call.

    When one factor changes at a time, as in a sweep, a Gram matrix then costs one mode product
    where starting from the data would cost D − 1. Each product adds its rounding to the copy, so
    it suits a run of moderate steps, not the wild trial points of a line search.

    Args:
        observations: An array of shape `(n, *dims)`.
        mean: Their mean.
        statistic_types: The statistic to take of each mode.
        step: The observations in a block.
    """

    is_incremental = True

    def __init__(
        self, observations: Array, mean: Array, statistic_types: StatisticTypes, step: int
    ) -> None:
        self.statistic_types = statistic_types
        self._observations = observations
        self._mean = mean
        self._step = step
        self._starts = range(0, len(observations), step)
        self._memory = np.empty(observations.shape)
        self._whitened_by: list[Factor | None] = [None] * mean.ndim
        self._blocks: dict[int, Array] = {}  # by their first observation
        self._spares: dict[tuple[int, int], Array] = {}  # by stripe and size

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        modes = range(len(factors)) if modes is None else modes
        mode, *others = modes
        held = self._whitened_by[mode]
        is_lone_gram = not others and self.statistic_types[mode] is GRAM
        if not is_lone_gram or held is None or held is factors[mode]:
            return self._after_moving(factors, modes)
        # A lone Gram matrix can change its basis after the sum, which saves a product.
        [gram] = self._after_moving([*factors[:mode], held, *factors[mode + 1 :]], modes)
        return [GRAM.rebased(gram, held, factors[mode])]

    def _after_moving(self, factors: Factors, modes: Sequence[int]) -> list[Array]:
        """Move the copy along each mode whose factor has changed, and sum over its blocks."""
        moves = [
            None if factor is held else factor.move(held)
            for factor, held in zip(factors, self._whitened_by, strict=True)
        ]
        self._whitened_by = list(factors)

        def on_stripe(starts: Sequence[int]) -> list[Array]:
            total = None
            for start in starts:
                white = self._moved(start, moves, stripe=starts[0])
                own = white_statistics(white, factors, self.statistic_types, modes)
                total = own if total is None else add(total, own)
            return total or []

        return reduce(add, map_stripes(on_stripe, self._starts))

    def _moved(self, start: int, moves: Sequence[kernel.Move | None], stripe: int) -> Array:
        """The block that begins at observation `start`, after these moves."""
        block = self._blocks.get(start)
        if block is None:
            rows = slice(start, start + self._step)
            block = kernel.arrange(self._observations[rows], self._mean, self._memory[rows])
        key = stripe, block.size
        block, self._spares[key] = kernel.transform(block, moves, self._spares.get(key))
        self._blocks[start] = block
        return block
