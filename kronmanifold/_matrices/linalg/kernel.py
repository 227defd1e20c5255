"""The tuned kernel: multiply a block of observations along its modes, and take Gram matrices.

A block is laid out as `(d_0, …, d_{D-2}, observations, d_{D-1})`. The first and last modes are
then one matrix product each, and the modes between are a few wide products, never many narrow
ones. Blocks are small enough to stay in cache from the first product to the last.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kronmanifold._types import Array

from . import blas
from .modes import fibre_view

# Transforms one axis of a block. It may overwrite the block or a spare one, and gives the result.
Move = Callable[[Array, int, Array], Array]
# BLAS's triangular product beats the general one from this order, on slabs of this many cells.
_LEAST_TRIANGULAR = 36
_LEAST_SLAB = 2**13


def axis_of(mode: int, block: Array) -> int:
    """The axis of a block that holds a mode. The last mode comes after the observations."""
    is_last = mode == block.ndim - 2
    return mode + 1 if is_last else mode


def arrange(observations: Array, mean: Array | None, out: Array | None = None) -> Array:
    """Observations of shape `(n, *dims)`, less any mean, as a block; in `out` if that is given."""
    last = observations.ndim - 1
    moved = observations.transpose(*range(1, last), 0, last)
    out = np.empty(moved.shape) if out is None else out.reshape(moved.shape)
    if mean is None:
        out[...] = moved
        return out
    return np.subtract(moved, mean[..., None, :], out=out, casting="same_kind")


def products(first: Array, second: Array) -> Array:
    """The inner product of each observation of one block with the same one of another."""
    shape = (-1, *first.shape[-2:])
    return np.einsum("aij,aij->i", first.reshape(shape), second.reshape(shape))


def lower_triangular(matrix: Array, block: Array, axis: int, spare: Array) -> Array:
    """The move that multiplies by a lower triangular matrix: in place, where that is quicker."""
    fibres = fibre_view(block, axis)
    matrix = np.ascontiguousarray(matrix, block.dtype)
    if len(matrix) >= _LEAST_TRIANGULAR and (fibres.ndim == 2 or fibres[0].size >= _LEAST_SLAB):
        blas.triangular_product(matrix, fibres)
        return block
    if fibres.ndim == 2:
        np.dot(fibres, matrix.T, out=spare.reshape(fibres.shape))
    else:
        np.matmul(matrix, fibres, out=spare.reshape(fibres.shape))
    return spare


def transform(
    block: Array, moves: Sequence[Move | None], spare: Array | None = None
) -> tuple[Array, Array]:
    """Apply each mode's move, if any, and return the buffer with the result and then the other."""
    spare = np.empty_like(block) if spare is None else spare
    for mode, move in enumerate(moves):
        if move is None:
            continue
        result = move(block, axis_of(mode, block), spare)
        if result is spare:
            block, spare = spare, block
    return block, spare
