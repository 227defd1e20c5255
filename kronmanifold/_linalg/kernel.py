"""The tuned kernel: multiply a block of observations along its modes, and take Gram matrices.

A block is laid out as `(d_0, …, d_{D-2}, observations, d_{D-1})`. The first and last modes are
then one matrix product each, and the modes between are a few wide products, never many narrow
ones. Blocks are small enough to stay in cache from the first product to the last.

BLAS and LAPACK are called through their addresses, to work in place and release the GIL, which
SciPy's wrappers do not. Arrays are C-ordered float64, so a routine sees its matrix's transpose.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from kronmanifold._types import Array

from .modes import fibre_view

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_DOUBLE_BYTES = 8
_ONE = ctypes.byref(ctypes.c_double(1))
_MINUS_ONE = ctypes.byref(ctypes.c_double(-1))
# LAPACK's own inversion of a triangle is slow above this order.
_LARGEST_DIRECT_INVERSE = 110
# BLAS's triangular product beats the general one from this order, on slabs of this many cells.
_LEAST_TRIANGULAR = 36
_LEAST_SLAB = 2**13

# Transforms one axis of a block. It may overwrite the block or a spare one, and gives the result.
Move = Callable[[Array, int, Array], Array]


def axis_of(mode: int, block: Array) -> int:
    """The axis of a block that holds a mode. The last mode comes after the observations."""
    is_last = mode == block.ndim - 2
    return mode + 1 if is_last else mode


def arrange(observations: Array, mean: Array | None = None) -> Array:
    """Observations of shape `(n, *dims)`, less any mean, as a new block."""
    last = observations.ndim - 1
    moved = observations.transpose(*range(1, last), 0, last)
    out = np.empty(moved.shape)
    if mean is None:
        out[...] = moved
        return out
    return np.subtract(moved, mean[..., None, :], out=out)


def products(first: Array, second: Array) -> Array:
    """The inner product of each observation of one block with the same one of another."""
    shape = (-1, *first.shape[-2:])
    return np.einsum("aij,aij->i", first.reshape(shape), second.reshape(shape))


def lower_triangular(matrix: Array, block: Array, axis: int, spare: Array) -> Array:
    """The move that multiplies by a lower triangular matrix: in place, where that is quicker."""
    fibres = fibre_view(block, axis)
    matrix = np.ascontiguousarray(matrix, float)
    if len(matrix) >= _LEAST_TRIANGULAR and (fibres.ndim == 2 or fibres[0].size >= _LEAST_SLAB):
        _triangular_product(matrix, fibres)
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


@cache
def _routine(name: str) -> Callable[..., None]:
    """The routine that SciPy exports to Cython. Each of its arguments is a pointer."""
    module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
    capsule = module.__pyx_capi__[name]
    signature = _name_of(capsule)
    arguments = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *arguments)(_address_of(capsule, signature))


def _integer(value: int = 0) -> object:
    """A pointer that serves for BLAS's integers of either width, on a little-endian machine."""
    return ctypes.byref(ctypes.c_int64(value))


def _triangular_product(lower: Array, fibres: Array) -> None:
    """Multiply fibres in place: the rows of a matrix, or the middle axis of a stack."""
    trmm = _routine("dtrmm")
    size = _integer(len(lower))
    matrix = lower.ctypes.data
    start = fibres.ctypes.data
    if fibres.ndim == 2:
        trmm(b"L", b"U", b"T", b"N", size, _integer(len(fibres)), _ONE, matrix, size, start, size)
        return
    width = _integer(fibres.shape[2])
    slab_bytes = fibres.strides[0]
    for index in range(len(fibres)):
        slab = start + index * slab_bytes
        trmm(b"R", b"U", b"N", b"N", width, size, _ONE, matrix, size, slab, width)


def cholesky_in_place(matrix: Array) -> bool:
    """Put the root in the lower triangle, and say whether the matrix was positive definite."""
    size = _integer(len(matrix))
    info = ctypes.c_int64()
    _routine("dpotrf")(b"U", size, matrix.ctypes.data, size, ctypes.byref(info))
    return not info.value


def _invert_root(start: int, size: int, stride: int) -> None:
    """Invert a lower triangle by halves: `[[A, 0], [B, C]]⁻¹ = [[A⁻¹, 0], [−C⁻¹ B A⁻¹, C⁻¹]]`.

    Args:
        start: The address of its first entry.
        size: Its order.
        stride: The number of entries from one row to the next.
    """
    leading = _integer(stride)
    if size <= _LARGEST_DIRECT_INVERSE:
        _routine("dtrtri")(b"U", b"N", _integer(size), start, leading, _integer())
        return
    half = size // 2
    below = start + _DOUBLE_BYTES * half * stride
    last = below + _DOUBLE_BYTES * half
    _invert_root(start, half, stride)
    _invert_root(last, size - half, stride)
    trmm = _routine("dtrmm")
    shape = _integer(half), _integer(size - half)
    trmm(b"L", b"U", b"N", b"N", *shape, _MINUS_ONE, start, leading, below, leading)
    trmm(b"R", b"U", b"N", b"N", *shape, _ONE, last, leading, below, leading)


def invert_in_place(root: Array) -> None:
    """Replace a Cholesky root L, in the lower triangle, by the lower triangle of `(L Lᵀ)⁻¹`."""
    size = _integer(len(root))
    start = root.ctypes.data
    _invert_root(start, len(root), len(root))
    _routine("dlauum")(b"U", size, start, size, _integer())
