"""Conjugate gradients and the Lanczos quadrature, for a stack of vectors at once."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from kronmanifold._types import Array

Product = Callable[[Array], Array]

# A direction whose curvature is this small a share of the residual's square is a null one.
_FLAT = 1e-12


def _dots(first: Array, second: Array) -> Array:
    """The inner product of each pair of rows, as a column."""
    return np.einsum("ij,ij->i", first, second)[:, None]


def conjugate_gradients(
    product: Product,
    right: Array,
    reduction: float,
    most: int,
    *,
    floor: float = 0.0,
    precondition: Product = np.copy,
) -> Array:
    """Solve `product(x) = right`, for each row of `right` at once.

    Args:
        product: A symmetric map that is positive semi-definite.
        right: The right sides.
        reduction: The share of its first size to which every residual must shrink.
        most: The most steps to take.
        floor: A squared residual that is small enough, whatever the first was.
        precondition: A rough inverse of the product, in whose norm the residuals are measured.
    """
    residual = right.copy()
    direction = precondition(right)
    solution = np.zeros_like(right)
    squares = _dots(residual, direction)
    target = np.maximum(squares * reduction**2, floor)
    tiny = np.finfo(right.dtype).tiny
    for _ in range(most):
        image = product(direction)
        curvature = _dots(direction, image)
        if not (curvature > _FLAT * squares).any():
            break
        length = squares / np.maximum(curvature, tiny)
        solution += length * direction
        residual -= length * image
        earlier_squares = squares
        steepest = precondition(residual)
        squares = _dots(residual, steepest)
        if (squares <= target).all():
            break
        direction *= squares / np.maximum(earlier_squares, tiny)
        direction += steepest
    return solution


def _tridiagonals(product: Product, starts: Array, steps: int) -> tuple[Array, Array]:
    """The diagonal of the Lanczos matrix from each unit row of `starts`, and the band beside it."""
    vector = starts
    previous = np.zeros_like(starts)
    length = np.zeros((len(starts), 1))
    diagonals = []
    lengths = []
    for _ in range(steps):
        image = product(vector) - length * previous
        diagonal = _dots(vector, image)
        image -= diagonal * vector
        length = np.sqrt(_dots(image, image))
        diagonals.append(diagonal)
        lengths.append(length)
        previous = vector
        vector = image / np.maximum(length, 1e-30)
    return np.hstack(diagonals), np.hstack(lengths)[:, :-1]


def log_quadratures(product: Product, probes: Array, steps: int) -> Array:
    """`vᵀ log(A) v` for each row v of `probes`, from `steps` products with A."""
    squares = _dots(probes, probes)
    steps = min(steps, probes.shape[1])
    diagonals, bands = _tridiagonals(product, probes / np.sqrt(squares), steps)
    totals = []
    for diagonal, band in zip(diagonals, bands, strict=True):
        values, vectors = eigh_tridiagonal(diagonal, band)
        totals.append(vectors[0] ** 2 @ np.log(np.maximum(values, 1e-300)))
    return squares[:, 0] * totals
