"""Conjugate gradients and the Lanczos quadrature, for a stack of vectors at once."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from kronmanifold._types import Array

Product = Callable[[Array], Array]


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)[:, None]


def conjugate_gradients(product: Product, right: Array, reduction: float, most: int) -> Array:
    """Solve for each row of `right`, until every residual has shrunk by `reduction`."""
    solution, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    target, tiny = (squares := _dots(right, right)) * reduction**2, np.finfo(right.dtype).tiny
    for _ in range(most):
        if (squares <= target).all():
            break
        image = product(direction)
        step = squares / np.maximum(_dots(direction, image), tiny)
        solution += step * direction
        residual -= step * image
        before, squares = squares, _dots(residual, residual)
        direction = residual + squares / np.maximum(before, tiny) * direction
    return solution


def log_quadratures(product: Product, probes: Array, steps: int) -> Array:
    """`vᵀ log(A) v` for each row v of `probes`."""
    squares = _dots(probes, probes)
    vector, previous, length = (
        probes / np.sqrt(squares),
        np.zeros_like(probes),
        np.zeros_like(squares),
    )
    diagonals, besides = [], []
    for _ in range(min(steps, probes.shape[1])):
        image = product(vector) - length * previous
        diagonals.append(_dots(vector, image))
        image -= diagonals[-1] * vector
        besides.append(length := np.sqrt(_dots(image, image)))
        previous, vector = vector, image / np.maximum(length, 1e-30)
    totals = []
    for diagonal, beside in zip(np.hstack(diagonals), np.hstack(besides), strict=True):
        values, vectors = eigh_tridiagonal(diagonal, beside[:-1])
        totals.append(vectors[0] ** 2 @ np.log(np.maximum(values, 1e-300)))
    return squares[:, 0] * totals
