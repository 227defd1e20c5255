"""BLAS and LAPACK routines that work in place and release the GIL, which SciPy's wrappers do not.

Arrays are C-ordered, so each routine sees the transpose of its matrix.
"""

import ctypes
from functools import cache
from typing import Any

from scipy.linalg import cython_blas, cython_lapack

from kronmanifold._types import Array

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_ONE = {4: ctypes.byref(ctypes.c_float(1)), 8: ctypes.byref(ctypes.c_double(1))}
_MINUS_ONE = ctypes.byref(ctypes.c_double(-1))


@cache
def _routine(name: str) -> Any:
    module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
    signature = _name_of(capsule := module.__pyx_capi__[name])
    arguments = [ctypes.c_void_p] * (signature.count(b",") + 1)
    return ctypes.CFUNCTYPE(None, *arguments)(_address_of(capsule, signature))


def _integer(value: int = 0) -> Any:
    """It serves for BLAS's integers of either width, on a little-endian machine."""
    return ctypes.byref(ctypes.c_int64(value))


def triangular_product(lower: Array, fibres: Array) -> None:
    """Multiply fibres in place: the rows of a matrix, or the middle axis of a stack."""
    size, routine = _integer(len(lower)), _routine("strmm" if fibres.itemsize == 4 else "dtrmm")
    rest, start = (_ONE[fibres.itemsize], lower.ctypes.data, size), fibres.ctypes.data
    if fibres.ndim == 2:
        routine(b"L", b"U", b"T", b"N", size, _integer(len(fibres)), *rest, start, size)
        return
    width, stride = _integer(fibres.shape[2]), fibres.strides[0]
    for slab in range(len(fibres)):
        routine(b"R", b"U", b"N", b"N", width, size, *rest, start + slab * stride, width)


def cholesky_in_place(matrix: Array) -> bool:
    """Put the root in the lower triangle, and say whether the matrix was positive definite."""
    size, info = _integer(len(matrix)), ctypes.c_int64()
    _routine("dpotrf")(b"U", size, matrix.ctypes.data, size, ctypes.byref(info))
    return not info.value


def _invert_root(start: int, size: int, stride: int) -> None:
    """By halves, since LAPACK's own routine is slow on large matrices."""
    ld = _integer(stride)
    if size <= 110:
        _routine("dtrtri")(b"U", b"N", _integer(size), start, ld, _integer())
        return
    half = size // 2
    below, last = start + 8 * half * stride, start + 8 * half * (stride + 1)
    _invert_root(start, half, stride)
    _invert_root(last, size - half, stride)
    shape = b"U", b"N", b"N", _integer(half), _integer(size - half)
    _routine("dtrmm")(b"L", *shape, _MINUS_ONE, start, ld, below, ld)
    _routine("dtrmm")(b"R", *shape, _ONE[8], last, ld, below, ld)


def invert_in_place(root: Array) -> None:
    """From a Cholesky root in the lower triangle to the inverse's lower triangle."""
    size, start = _integer(len(root)), root.ctypes.data
    _invert_root(start, len(root), len(root))
    _routine("dlauum")(b"U", size, start, size, _integer())
