"""The scatter of complete observations. A contraction costs `n p Σd`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, Blocks
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg import kernel
from kronmanifold._matrices.structures.statistic import Gram
from kronmanifold._types import Array

from . import arranged
from .base import Kinds, Modes, Scatter
from .working_copy import WorkingCopy

_MAX_COPIED_CELLS = 2**28
_MAX_DENSE_ORDER = 2048
_TYPICAL_PASSES = 6


def _on_residuals(function: Callable[[Array], Any], mean: Array, block: Array, _: slice) -> Any:
    return function(kernel.arrange(block, mean))


def _dense_scatter(mean: Array, factors: Factors, block: Array, _: slice) -> Array:
    residuals = np.subtract(block, mean, dtype=float)
    rows = Kronecker(factors).whiten(residuals).reshape(len(block), -1)
    return rows.T @ rows


class ObservationScatter(Scatter):
    """The sum of the outer products of the observations, less their `mean`."""

    def __init__(self, blocks: Blocks, mean: Array, kinds: Kinds) -> None:
        self._blocks, self._mean, self.kinds = blocks, mean, kinds
        size = blocks.count * mean.size
        self._can_copy = blocks.in_memory and size <= _MAX_COPIED_CELLS
        # A block must also outweigh the factors that it is multiplied by and summed into.
        dense = [d for d, kind in zip(mean.shape, kinds, strict=True) if isinstance(kind, Gram)]
        self._is_dense = len(dense) == len(kinds)
        self._block_cells = max(BLOCK_CELLS, 2 * max(dense, default=0) ** 2)
        is_small = blocks.in_memory and size <= BLOCK_CELLS
        self._arranged = kernel.arrange(blocks.load(), mean, np.empty(size)) if is_small else None

    def _total(self, function: Callable[[Array], Any]) -> Any:
        if self._arranged is not None:
            return function(self._arranged.copy())
        on_block = partial(_on_residuals, function, self._mean)
        return self._blocks.total(on_block, cells=self._block_cells)

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        modes = range(len(factors)) if modes is None else modes
        return self._total(partial(arranged.statistics, factors, self.kinds, modes))

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        return self._total(partial(arranged.couplings, factors, directions))

    def dense(self, factors: Factors) -> Array:
        """The whitened p×p matrix; with no factors it is left as it is."""
        on_block = partial(_dense_scatter, self._mean, factors)
        return self._blocks.total(on_block, cells=max(BLOCK_CELLS, self._mean.size**2))

    def dense_is_cheaper(self) -> bool:
        """Whether forming the p×p matrix beats a fit's passes, counted in flops.

        The constants stand for memory traffic, which costs more than small products do.
        """
        count, cells, order = self._blocks.count, self._mean.size, self._mean.ndim
        dense = cells**2 * (count + _TYPICAL_PASSES * 20 * order)
        passes = _TYPICAL_PASSES * count * cells * (3 * sum(self._mean.shape) + 100 * order)
        is_allowed = self._blocks.is_local and self._is_dense
        return is_allowed and cells <= min(count, _MAX_DENSE_ORDER) and dense < passes

    def _copy(self, dtype: Any) -> Scatter:
        step = self._blocks.step(self._block_cells)
        copy = WorkingCopy(self._blocks.load(), self._mean, self.kinds, step, dtype)
        return copy if self._arranged is None else copy.start_from(self._arranged)

    def for_sweeps(self) -> Scatter:
        return self._copy(np.float64) if self._can_copy else self

    def single_precision(self, factors: Factors) -> tuple[Scatter, float] | None:
        """A working copy in float32, where arithmetic is what takes the time."""
        if self._arranged is not None or not (self._can_copy and self._is_dense):
            return None
        reach = [max(np.abs(f.root).max(), np.abs(f.whitener).max()) for f in factors]
        noise = 1e-7 * math.sqrt(math.prod(factor.inflation for factor in factors))
        return (self._copy(np.float32), noise) if math.prod(reach) < 1e12 and noise < 1e-4 else None
