"""The scatter of complete observations. A contraction costs `n p Σd`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._linalg import kernel
from .._linalg.modes import mode_products, outer
from .._linalg.roots import Diagonal, Frame
from .._linalg.scratch import scratch
from .._types import Array
from .base import Scatter
from .blocks import BLOCK_CELLS, Blocks
from .working_copy import WorkingCopy

_MAX_COPIED_CELLS = 2**28
_MAX_DENSE_ORDER = 2048
_TYPICAL_PASSES = 6


def _on_residuals(function: Callable[[Array], Any], mean: Array, observations: Array) -> Any:
    return function(kernel.arrange(observations, mean))


def _dense_scatter(mean: Array, whiteners: Sequence[Array], observations: Array) -> Array:
    residuals = np.subtract(observations, mean, out=scratch(0, observations.shape))
    rows = mode_products(residuals, whiteners).reshape(len(observations), -1)
    return rows.T @ rows


class ObservationScatter(Scatter):
    """The sum of the outer products of the observations, less their `mean`."""

    def __init__(self, blocks: Blocks, mean: Array) -> None:
        self.dims = blocks.dims
        self._blocks, self._mean = blocks, mean
        size = blocks.count * mean.size
        self._can_copy = blocks.in_memory and size <= _MAX_COPIED_CELLS
        # A block must also outweigh the factors that it is multiplied by and summed into.
        self._block_cells = max(BLOCK_CELLS, 2 * max(self.dims) ** 2)
        is_small = blocks.in_memory and size <= BLOCK_CELLS
        self._arranged = kernel.arrange(blocks.load(), mean).copy() if is_small else None

    def _total(self, function: Callable[[Array], Any]) -> Any:
        if self._arranged is not None:
            return function(kernel.scratch_copy(self._arranged))
        on_block = partial(_on_residuals, function, self._mean)
        return self._blocks.total(on_block, cells=self._block_cells)

    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        modes = range(len(frame)) if modes is None else modes
        if all(isinstance(root, Diagonal) for root in frame):
            scales = outer([root.whitener.diagonal() for root in frame])
            return self._total(partial(kernel.scaled_grams, scales, modes))
        return self._total(partial(kernel.whitened_grams, [root.whitener for root in frame], modes))

    def couplings(self, frame: Frame, directions: list[Array]) -> list[Array]:
        return self._total(partial(kernel.couplings, [root.whitener for root in frame], directions))

    def dense(self, frame: Frame) -> Array:
        """The whitened p×p matrix; an empty frame leaves it as it is."""
        on_block = partial(_dense_scatter, self._mean, [root.whitener for root in frame])
        return self._blocks.total(on_block, cells=max(BLOCK_CELLS, self._mean.size**2))

    def dense_is_cheaper(self) -> bool:
        """Whether forming the p×p matrix beats a fit's passes, counted in flops.

        The constants stand for memory traffic, which costs more than small products do.
        """
        count, cells, order = self._blocks.count, self._mean.size, len(self.dims)
        dense = cells**2 * (count + _TYPICAL_PASSES * 20 * order)
        passes = _TYPICAL_PASSES * count * cells * (3 * sum(self.dims) + 100 * order)
        return self._blocks.is_local and cells <= min(count, _MAX_DENSE_ORDER) and dense < passes

    def _copy(self, dtype: Any) -> Scatter:
        step = self._blocks.step(self._block_cells)
        copy = WorkingCopy(self._blocks.load(), self._mean, step, dtype)
        return copy if self._arranged is None else copy.start_from(self._arranged)

    def for_sweeps(self) -> Scatter:
        return self._copy(np.float64) if self._can_copy else self

    def rough(self, frame: Frame) -> tuple[Scatter, float] | None:
        """A working copy in float32, where arithmetic is what takes the time."""
        if self._arranged is not None or not self._can_copy:
            return None
        reach = [max(np.abs(root.root).max(), np.abs(root.whitener).max()) for root in frame]
        noise = 1e-7 * math.sqrt(math.prod(root.inflation for root in frame))
        return (self._copy(np.float32), noise) if math.prod(reach) < 1e12 and noise < 1e-4 else None
