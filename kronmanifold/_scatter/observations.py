"""The scatter of complete observations. A contraction costs `n p Σd`."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._linalg import kernel
from .._linalg.modes import mode_products, outer
from .._linalg.roots import Diagonal, Frame, symmetrize
from .._types import Array
from .base import Scatter
from .blocks import CACHE_CELLS, Blocks

# Up to here, threads and blocks cost more than they save.
_SMALL_CELLS = 2**17
_MAX_DENSE_ORDER = 2048
_TYPICAL_PASSES = 8
# Whitening a Gram matrix after the sum loses the digits of its variance inflation.
_MAX_INFLATION_AFTER = 1e4


def _on_residuals(function: Callable[[Array], Any], mean: Array, dtype: Any, block: Array) -> Any:
    return function(kernel.arrange(block, mean, dtype))


def _dense_scatter(mean: Array, whiteners: Sequence[Array], block: Array) -> Array:
    rows = mode_products(block - mean, whiteners).reshape(len(block), -1)
    return rows.T @ rows


class ObservationScatter(Scatter):
    """The sum of the outer products of the observations, less their `mean`."""

    def __init__(self, blocks: Blocks, mean: Array) -> None:
        self.dims = blocks.dims
        self.splits_cheaply = blocks.in_memory and len(self.dims) == 2
        self._blocks, self._mean = blocks, mean
        self._dtype: Any = np.float64
        self._residuals = None
        if blocks.in_memory and blocks.count * mean.size <= _SMALL_CELLS:
            self._residuals = kernel.arrange(blocks.load(), mean).copy()

    def _total(self, function: Callable[[Array], Any]) -> Any:
        if self._residuals is not None:
            return function(self._residuals)
        # A block must also outweigh the factors that it is multiplied by and summed into.
        cells = max(CACHE_CELLS * 8 // self._dtype().itemsize, 2 * max(self.dims) ** 2)
        on_block = partial(_on_residuals, function, self._mean, self._dtype)
        return self._blocks.total(on_block, cells=cells)

    def _grams(self, frame: Frame, modes: Sequence[int], skipped: int | None = None) -> list[Array]:
        whiteners = [
            None if mode == skipped else root.whitener.astype(self._dtype, copy=False)
            for mode, root in enumerate(frame)
        ]
        return self._total(partial(kernel.grams, whiteners=whiteners, modes=modes))

    def grams(self, frame: Frame) -> list[Array]:
        if all(isinstance(root, Diagonal) for root in frame):
            scales = outer([root.whitener.diagonal() for root in frame])
            return self._total(partial(kernel.scaled_grams, scales=scales))
        return self._grams(frame, range(len(frame)))

    def gram(self, frame: Frame, mode: int) -> Array:
        if frame[mode].inflation > _MAX_INFLATION_AFTER:
            return self._grams(frame, [mode])[0]
        return symmetrize(frame[mode].whiten(self._grams(frame, [mode], skipped=mode)[0]))

    def couplings(self, frame: Frame, directions: list[Array]) -> list[Array]:
        whiteners = [root.whitener for root in frame]
        return self._total(partial(kernel.couplings, whiteners=whiteners, directions=directions))

    def dense(self, frame: Frame) -> Array:
        """The whitened p×p matrix; an empty frame leaves it as it is."""
        on_block = partial(_dense_scatter, self._mean, [root.whitener for root in frame])
        return self._blocks.total(on_block, cells=max(4 * CACHE_CELLS, self._mean.size**2))

    def dense_is_cheaper(self) -> bool:
        """Whether forming the p×p matrix beats a fit's passes, counted in flops.

        The constants stand for memory traffic, which costs more than small products do.
        """
        count, cells, order = self._blocks.count, self._mean.size, len(self.dims)
        dense = cells**2 * (count + _TYPICAL_PASSES * 20 * order)
        passes = _TYPICAL_PASSES * count * cells * (3 * sum(self.dims) + 100 * order)
        return self._blocks.is_local and cells <= min(count, _MAX_DENSE_ORDER) and dense < passes

    def rough(self, frame: Frame) -> tuple[Scatter, float] | None:
        """The same sums in float32, where arithmetic is what takes the time."""
        if self._residuals is not None or not self._blocks.in_memory:
            return None
        reach = [max(np.abs(root.root).max(), np.abs(root.whitener).max()) for root in frame]
        if math.prod(reach) > 1e12:
            return None
        inflations = [root.inflation for root in frame]
        twin = copy.copy(self)
        twin._dtype = np.float32
        return twin, 1e-7 * max(math.sqrt(math.prod(inflations)), *inflations)
