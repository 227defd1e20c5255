"""The tuned kernel: whiten a block of observations and take its Gram matrices.

A block is laid out as `(d_0, …, d_{D-2}, observations, d_{D-1})`. The first and last modes are
then one matrix product each, and the modes between are a few wide products, never many narrow
ones. Blocks are small enough to stay in cache from the first product to the last.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array
from .modes import mode_gram, mode_product
from .roots import symmetrize

_local = threading.local()
_MAX_KEPT_BYTES = 2**23


def _buffer(slot: int, size: int, dtype: Any) -> Array:
    """Scratch memory of this thread. Fresh memory costs a page fault for each 4 kB."""
    needed = size * np.dtype(dtype).itemsize
    buffers = _local.__dict__
    buffer = buffers.get(str(slot))
    if buffer is None or len(buffer) < needed:
        buffer = np.empty(needed, np.uint8)
        if needed <= _MAX_KEPT_BYTES:
            buffers[str(slot)] = buffer
    return buffer[:needed].view(dtype)


def _axis(mode: int, order: int) -> int:
    return mode + (mode == order - 1)


def arrange(block: Array, mean: Array, dtype: Any = float) -> Array:
    """The residuals of a block in the kernel's layout, valid until the next kernel call."""
    last = block.ndim - 1
    moved = block.transpose(*range(1, last), 0, last)
    out = _buffer(0, block.size, dtype).reshape(moved.shape)
    return np.subtract(moved, mean[..., None, :], out=out, casting="same_kind")


def _whiten(residuals: Array, whiteners: Sequence[Array | None]) -> Array:
    slot = 0
    for mode, whitener in enumerate(whiteners):
        if whitener is not None:
            slot = 1 - slot
            out = _buffer(slot, residuals.size, residuals.dtype)
            residuals = mode_product(residuals, whitener, _axis(mode, len(whiteners)), out)
    return residuals


def grams(residuals: Array, whiteners: Sequence[Array | None], modes: Sequence[int]) -> list[Array]:
    """The Gram matrices of `modes`, after whitening each mode that has a whitener."""
    white = _whiten(residuals, whiteners)
    return [
        mode_gram(white, _axis(mode, len(whiteners))).astype(float, copy=False) for mode in modes
    ]


def scaled_grams(residuals: Array, scales: Array) -> list[Array]:
    """Every mode's Gram matrix, after each cell is multiplied by its scale."""
    out = _buffer(0, residuals.size, residuals.dtype).reshape(residuals.shape)
    np.multiply(residuals, scales[..., None, :], out=out)
    return grams(out, [None] * scales.ndim, range(scales.ndim))


def couplings(
    residuals: Array, whiteners: Sequence[Array], directions: Sequence[Array]
) -> list[Array]:
    """For each mode, its whitened Gram matrix with each other mode weighted by its direction."""
    white = _whiten(residuals, whiteners)
    axes = [_axis(mode, len(whiteners)) for mode in range(len(whiteners))]
    moved = [mode_product(white, *pair) for pair in zip(directions, axes, strict=True)]
    total = sum(moved[1:], moved[0])
    return [
        symmetrize(mode_gram(white, axis, total - own))
        for axis, own in zip(axes, moved, strict=True)
    ]
