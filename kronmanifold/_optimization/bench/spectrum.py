"""The eigenvalues of a Riemannian Hessian."""

from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from scipy.linalg import eigh_tridiagonal

from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._types import Array
from kronmanifold._warnings import ConvergenceWarning, warn

from .seeding import global_seed

_MOST_FOR_ALL = 2000
_MOST_STEPS = 300
_TOLERANCE = 1e-7
_TINY = 1e-300


def _orthogonal(manifold: Manifold, point: Any, vector: Any, basis: list[Any]) -> tuple[Any, float]:
    """What a vector has beyond an orthonormal basis, normalised, and its length."""
    for _ in range(2):  # The second pass removes what rounding left of the first.
        for known in basis:
            vector = vector - known * float(manifold.inner_product(point, known, vector))
    vector = manifold.to_tangent_space(point, vector)
    length = float(manifold.norm(point, vector))
    return vector * (1 / (length or 1)), length


def _random_unit_vector(manifold: Manifold, point: Any, basis: list[Any]) -> Any:
    """One that is orthogonal to the basis."""
    vector, _ = _orthogonal(manifold, point, manifold.random_tangent_vector(point), basis)
    return vector


def _as_columns(vectors: list[Any]) -> Array:
    return np.array([np.concatenate(vector, axis=None) for vector in vectors]).T


def _matrix_in_own_basis(problem: pymanopt.Problem, point: Any) -> Array:
    """The Hessian's dim×dim matrix M in the manifold's orthonormal basis B, from `B M = H B`.

    One least-squares solve takes the place of an inner product for each pair of vectors.
    """
    basis = problem.manifold.basis(point)
    columns = _as_columns(basis)
    products = _as_columns([problem.riemannian_hessian(point, vector) for vector in basis])
    row_sizes = np.maximum(np.abs(columns).max(axis=1, keepdims=True), _TINY)
    matrix, *_ = np.linalg.lstsq(columns / row_sizes, products / row_sizes)
    return matrix


def _matrix_in_random_basis(problem: pymanopt.Problem, point: Any) -> Array:
    """The dim×dim matrix of `⟨b_j, H b_i⟩`, for a random orthonormal basis."""
    manifold = problem.manifold
    basis: list[Any] = []
    while len(basis) < manifold.dim:
        basis.append(_random_unit_vector(manifold, point, basis))
    rows = []
    for vector in basis:
        product = problem.riemannian_hessian(point, vector)
        rows.append([manifold.inner_product(point, other, product) for other in basis])
    return np.array(rows)


def _all(problem: pymanopt.Problem, point: Any) -> Array:
    if hasattr(problem.manifold, "basis"):
        matrix = _matrix_in_own_basis(problem, point)
    else:
        matrix = _matrix_in_random_basis(problem, point)
    return np.linalg.eigvalsh((matrix + matrix.T) / 2)


def _extremes(problem: pymanopt.Problem, point: Any) -> Array:
    """The least and the greatest eigenvalue, by the Lanczos iteration in the manifold's metric.

    In the basis that it builds, the Hessian is tridiagonal. The error of an eigenvalue of that
    matrix is at most the next off-diagonal entry times the last entry of its eigenvector.
    """
    manifold = problem.manifold
    ends = [0, -1]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    basis = [_random_unit_vector(manifold, point, [])]
    while True:
        product = problem.riemannian_hessian(point, basis[-1])
        diagonal.append(float(manifold.inner_product(point, basis[-1], product)))
        vector, length = _orthogonal(manifold, point, product, basis)
        values, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        error = length * np.abs(vectors[-1, ends]).max() / (np.abs(values).max() or 1)
        if error < _TOLERANCE or len(basis) == manifold.dim:
            return values[ends]
        if len(basis) == _MOST_STEPS:
            warn(
                f"The extreme eigenvalues are known only to {error:.1e} of the largest.",
                ConvergenceWarning,
            )
            return values[ends]
        basis.append(vector)
        off_diagonal.append(length)


def hessian_spectrum(
    problem: pymanopt.Problem, point: Any, *, extremes: bool | None = None
) -> Array:
    """The eigenvalues of the Riemannian Hessian. Their spread sets a first-order method's pace.

    A cost that ignores how the factors share their scale has, under a metric that leaves the
    scales free, D − 1 eigenvalues of zero at its optimum.

    Args:
        problem: Any pymanopt problem with a Hessian.
        point: A point of its manifold.
        extremes: Whether to give only the least and the greatest; by default, only past 2,000
            dimensions.

    Returns:
        The eigenvalues, ascending.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(400, 4, 3)))
        >>> km.hessian_spectrum(problem, km.FlipFlop().run(problem).point, extremes=True).round()
        array([1., 1.])

    References:
        Boumal (2023). An Introduction to Optimization on Smooth Manifolds, section 5.5.
    """
    only_extremes = problem.manifold.dim > _MOST_FOR_ALL if extremes is None else extremes
    with serial_blas(), global_seed(0):
        return _extremes(problem, point) if only_extremes else _all(problem, point)
