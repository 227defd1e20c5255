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
    precondition: Product = np.copy,
    pair: Callable[[Array, Array], Array] = _dots,
    first_image: Array | None = None,
    floor: float = 0.0,
) -> Array:
    """Solve `product(x) = right`, by default for each row of `right` at once.

    Args:
        product: A symmetric map that is positive semi-definite.
        right: The right side.
        reduction: The share of its first size to which every residual must shrink.
        most: The most steps to take.
        precondition: A rough inverse of `product`, which gives a new array.
        pair: The inner product of a solution with a residual.
        first_image: `product(precondition(right))`, if it is known.
        floor: A squared residual that is small enough, whatever the first was.
    """
    residual = right.copy()
    direction = precondition(residual)
    solution = np.zeros_like(direction)
    squares = pair(direction, residual)
    target = np.maximum(squares * reduction**2, floor)
    tiny = np.finfo(right.dtype).tiny
    for count in range(most):
        is_known = count == 0 and first_image is not None
        image = first_image if is_known else product(direction)
        assert image is not None
        curvature = pair(direction, image)
        if not (curvature > _FLAT * np.abs(squares)).any():
            break
        length = squares / np.maximum(curvature, tiny)
        solution += length * direction
        residual -= length * image

        steepest = precondition(residual)
        earlier_squares = squares
        squares = pair(steepest, residual)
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
