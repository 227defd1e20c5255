"""A whitened copy of observations in memory, which follows the frame from call to call.

When one factor changes at a time, as in a sweep, a Gram matrix then costs one mode product where
starting from the data would cost D − 1. Each product adds its rounding to the copy, so it suits
a run of moderate steps, not the wild trial points of a line search.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, Self

import numpy as np

from .._linalg import kernel
from .._linalg.roots import Frame, Root, symmetrize
from .._linalg.scratch import view
from .._linalg.threads import map_stripes
from .._types import Array
from .base import Scatter
from .blocks import add

# Whitening a Gram matrix after the sum loses the digits of its variance inflation.
_MAX_INFLATION_AFTER = 30


class WorkingCopy(Scatter):
    """The scatter of `observations` around `mean`, summed over blocks of `step` of them."""

    is_incremental = True

    def __init__(self, observations: Array, mean: Array, step: int, dtype: Any = float) -> None:
        self.dims = mean.shape
        self._observations, self._mean, self._step = observations, mean, step
        self._starts = range(0, len(observations), step)
        self._bytes = np.empty(8 * observations.size, np.uint8)
        self._reset(dtype)

    def _reset(self, dtype: Any) -> None:
        self._memory = view(self._bytes, self._observations.shape, dtype)
        self._blocks: dict[int, Array] = {}
        self._spares: dict[tuple[int, int], Array] = {}
        self._held: list[Root | None] = [None] * len(self.dims)

    def for_sweeps(self) -> Self:
        """Start again from the observations, in float64 and in the same memory."""
        self._reset(np.float64)
        return self

    def start_from(self, arranged: Array) -> Self:
        """Take all the observations as one block, which is already arranged."""
        self._step, self._starts = len(self._observations), range(1)
        self._blocks[0] = arranged.copy()
        return self

    def _move(self, mode: int, root: Root) -> Array:
        held = self._held[mode]
        return root.whitener if held is None else root.whitener.dot(held.root)

    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        modes = range(len(frame)) if modes is None else modes
        moves: list[Array | None] = [None] * len(frame)
        afterwards = None
        for mode, root in enumerate(frame):
            if root is self._held[mode]:
                continue
            if list(modes) == [mode] and (
                self._held[mode] or root.inflation < _MAX_INFLATION_AFTER
            ):
                afterwards = self._move(mode, root)
            else:
                moves[mode] = self._move(mode, root).astype(self._memory.dtype, copy=False)
                self._held[mode] = root

        def on_stripe(starts: Sequence[int]) -> list[Array]:
            blocks = (self._moved(start, moves, starts[0]) for start in starts)
            return reduce(add, (kernel.grams(block, modes) for block in blocks))

        grams = reduce(add, map_stripes(on_stripe, self._starts))
        return (
            grams
            if afterwards is None
            else [symmetrize(afterwards.dot(grams[0]).dot(afterwards.T))]
        )

    def _moved(self, start: int, moves: Sequence[Array | None], stripe: int) -> Array:
        block = self._blocks.get(start)
        if block is None:
            rows = slice(start, start + self._step)
            block = kernel.arrange(self._observations[rows], self._mean, self._memory[rows])
        spare = self._spares.get((stripe, block.size))
        spare = np.empty_like(block) if spare is None else spare
        self._blocks[start], self._spares[stripe, block.size] = kernel.transform(
            block, moves, spare
        )
        return self._blocks[start]
