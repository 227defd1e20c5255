"""Products along the axes of an array.

Arrays are vectorised in NumPy's C order, so applying `M_k` along each axis k applies
`M_0 ⊗ … ⊗ M_{D-1}` to `array.ravel()`.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from kronmanifold._types import Array

# The products of a batch of slabs are summed while they are still in cache.
_BATCH_CELLS = 2**15
# Slabs that are this many times as tall as wide are too narrow to multiply one by one.
_NARROW_RATIO = 4


def mode_product(array: Array, matrix: Array, axis: int) -> Array:
    """Multiply every fibre along `axis` by `matrix`."""
    fibres = fibre_view(array, axis)
    product = fibres @ matrix.T if fibres.ndim == 2 else matrix @ fibres
    return product.reshape(*array.shape[:axis], len(matrix), *array.shape[axis + 1 :])


def fibre_view(array: Array, axis: int) -> Array:
    """The array as `(before, axis, after)`, or as `(before, axis)` if nothing comes after."""
    size = array.shape[axis]
    after = math.prod(array.shape[axis + 1 :])
    return array.reshape(-1, size) if after == 1 else array.reshape(-1, size, after)


def mode_products(arrays: Array, matrices: Sequence[Array | None]) -> Array:
    """Apply one matrix, if any, along each of the trailing axes."""
    for axis, matrix in enumerate(matrices, arrays.ndim - len(matrices)):
        if matrix is not None:
            arrays = mode_product(arrays, matrix, axis)
    return arrays


def mode_gram(array: Array, axis: int, other: Array | None = None) -> Array:
    """`Σ x yᵀ` over the fibres x of `array` along `axis`, and the matching fibres y of `other`.

    By default `other` is `array` itself. The result has a row for each level of the axis.
    """
    left = fibre_view(array, axis)
    right = left if other is None else fibre_view(other, axis)
    if left.ndim == 2:
        return left.T.dot(right)
    slabs, size, width = left.shape
    if slabs == 1:
        return left[0].dot(right[0].T)
    if _NARROW_RATIO * width < size:
        return np.tensordot(left, right, ([0, 2], [0, 2]))
    flipped = right.transpose(0, 2, 1)
    step = max(1, _BATCH_CELLS // size**2)
    if step >= slabs:
        return np.add.reduce(left @ flipped)
    batches = (left[i : i + step] @ flipped[i : i + step] for i in range(0, slabs, step))
    return reduce(np.add, map(np.add.reduce, batches))


def contract_others(array: Array, vectors: Sequence[Array], axis: int) -> Array:
    """Sum every axis but one against its vector."""
    for vector in vectors[:axis]:
        array = vector.dot(array.reshape(len(vector), -1))
    for vector in reversed(vectors[axis + 1 :]):
        array = array.reshape(-1, len(vector)).dot(vector)
    return array.ravel()


def level_sums(values: Array, axis: int) -> Array:
    """The sum over all other axes, for each level of `axis`."""
    return contract_others(values, [np.ones(size) for size in values.shape], axis)


def row_squares(arrays: Array) -> Array:
    """The sum of squares of each array of a stack."""
    rows = arrays.reshape(len(arrays), math.prod(arrays.shape[1:]))
    return np.einsum("ij,ij->i", rows, rows)


def outer(vectors: Sequence[Array]) -> Array:
    """The outer product, with one axis for each vector."""
    product = vectors[0]
    for vector in vectors[1:]:
        product = product[..., None] * vector
    return product
