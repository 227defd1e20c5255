"""The scatter of complete observations, known by its contractions, each of which costs `n p Σd`.

Data in memory are swept one mode at a time, on a `WorkingCopy`. For any others, one pass gives the
contractions of all the modes, and each block returns only `Σd²` numbers. The p×p matrix is formed
only for many small observations, where its `n p²` operations cost less than the passes would.
"""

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
        if self._values <= BLOCK_CELLS:
            return WorkingCopy([self._only_block.copy], self.statistic_types)
        observations = self._blocks.load()
        step = self._blocks.step(self._block_cells)
        pieces = [observations[start : start + step] for start in range(0, len(observations), step)]
        makers = [partial(kernel.arrange, piece, self._mean) for piece in pieces]
        return WorkingCopy(makers, self.statistic_types)


class WorkingCopy(Scatter):
    """A whitened copy of observations in memory, which follows the factors from call to call.

    When one factor changes at a time, as in a sweep, a Gram matrix then costs one mode product
    where starting from the data would cost D − 1. Each product adds its rounding to the copy, so
    it suits a run of moderate steps, not the distant trial points of a line search.

    Args:
        makers: For each block, a function that gives its residuals in the kernel's layout. The
            thread that first needs a block makes it.
        statistic_types: The statistic to take of each mode.
    """

    is_incremental = True

    def __init__(
        self, makers: Sequence[Callable[[], Array]], statistic_types: StatisticTypes
    ) -> None:
        self.statistic_types = statistic_types
        self._makers = makers
        self._whitened_by: list[Factor | None] = [None] * len(statistic_types)
        self._grams: dict[int, tuple[Factors, Array]] = {}  # each mode's last, and its factors
        self._blocks: dict[int, Array] = {}
        self._spares: dict[tuple[int, int], Array] = {}  # by stripe and size

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        modes = range(len(factors)) if modes is None else modes
        mode, *others = modes
        held = self._whitened_by[mode]
        if others or held is None or self.statistic_types[mode] is not GRAM:
            return self._after_moving(factors, modes)
        # A lone Gram matrix can change its basis after the sum, so only the other modes count.
        wanted = [*factors[:mode], held, *factors[mode + 1 :]]
        basis, gram = self._grams.get(mode, ([], None))
        if gram is None or [*basis[:mode], held, *basis[mode + 1 :]] != wanted:
            [gram] = self._after_moving(wanted, modes)
            basis = wanted
            self._grams[mode] = basis, gram
        if basis[mode] is factors[mode]:
            return [gram]
        return [GRAM.rebased(gram, basis[mode], factors[mode])]

    def _after_moving(self, factors: Factors, modes: Sequence[int]) -> list[Array]:
        """Move the copy along each mode whose factor has changed, and sum over its blocks."""
        moves = [
            None if factor is held else factor.move(held)
            for factor, held in zip(factors, self._whitened_by, strict=True)
        ]
        self._whitened_by = list(factors)

        def on_block(index: int, stripe: int) -> list[Array]:
            block = self._blocks[index] if index in self._blocks else self._makers[index]()
            key = stripe, block.size
            block, self._spares[key] = kernel.transform(block, moves, self._spares.get(key))
            self._blocks[index] = block
            return white_statistics(block, factors, self.statistic_types, modes)

        def on_stripe(indices: Sequence[int]) -> list[Array]:
            return reduce(add, (on_block(index, stripe=indices[0]) for index in indices))

        if len(self._makers) == 1:
            return on_block(0, stripe=0)
        return reduce(add, map_stripes(on_stripe, range(len(self._makers))))
