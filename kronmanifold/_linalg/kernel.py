"""The tuned kernel: multiply a block of observations along its modes, and take Gram matrices.

A block is laid out as `(d_0, …, d_{D-2}, observations, d_{D-1})`. The first and last modes are
then one matrix product each, and the modes between are a few wide products, never many narrow
ones. Blocks are small enough to stay in cache from the first product to the last.
"""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from .modes import fibre_view, mode_gram, mode_product
from .roots import symmetrize
from .scratch import scratch

_BAND = 48


def _axis(mode: int, block: Array) -> int:
    return mode + (mode == block.ndim - 2)


def arrange(observations: Array, mean: Array, out: Array | None = None) -> Array:
    """A block of residuals, in `out` or else in scratch memory that the next call reuses."""
    last = observations.ndim - 1
    moved = observations.transpose(*range(1, last), 0, last)
    out = scratch(0, moved.shape) if out is None else out.reshape(moved.shape)
    return np.subtract(moved, mean[..., None, :], out=out, casting="same_kind")


def scratch_copy(block: Array) -> Array:
    """A copy for the functions below to overwrite."""
    copy = scratch(0, block.shape)
    copy[...] = block
    return copy


def _multiply(block: Array, matrix: Array, axis: int, out: Array) -> None:
    """A mode product into `out`. A large matrix goes in bands that skip its zeros."""
    source, target, size = fibre_view(block, axis), fibre_view(out, axis), len(matrix)
    bands = size // _BAND or 1
    for band in range(bands):
        top, bottom = size * band // bands, size * (band + 1) // bands
        rows, used, written = matrix[top:bottom, :bottom], source[:, :bottom], target[:, top:bottom]
        if source.ndim == 2:
            np.matmul(used, rows.T, out=written)
        else:
            np.matmul(rows, used, out=written)


def transform(
    block: Array, matrices: Sequence[Array | None], spare: Array | None = None
) -> tuple[Array, Array]:
    """Apply each mode's lower triangular matrix, if any, between `block` and `spare` in turn.

    Returns:
        The one of the two that holds the result, and then the other.
    """
    spare = scratch(1, block.shape) if spare is None else spare
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            _multiply(block, matrix, _axis(mode, block), spare)
            block, spare = spare, block
    return block, spare


def grams(block: Array, modes: Sequence[int]) -> list[Array]:
    return [mode_gram(block, _axis(mode, block)).astype(float, copy=False) for mode in modes]


def whitened_grams(whiteners: Sequence[Array], modes: Sequence[int], block: Array) -> list[Array]:
    return grams(transform(block, whiteners)[0], modes)


def scaled_grams(scales: Array, modes: Sequence[int], block: Array) -> list[Array]:
    """As `whitened_grams`, where whitening only multiplies each cell by its scale."""
    block *= scales[..., None, :]
    return grams(block, modes)


def couplings(whiteners: Sequence[Array], directions: Sequence[Array], block: Array) -> list[Array]:
    """For each mode, its whitened Gram matrix with each other mode weighted by its direction."""
    white = transform(block, whiteners)[0]
    axes = [_axis(mode, block) for mode in range(len(whiteners))]
    moved = [mode_product(white, *pair) for pair in zip(directions, axes, strict=True)]
    total = sum(moved[1:], moved[0])
    return [
        symmetrize(mode_gram(white, axis, total - own))
        for axis, own in zip(axes, moved, strict=True)
    ]
