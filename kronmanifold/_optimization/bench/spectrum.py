"""The eigenvalues of a Riemannian Hessian."""

from typing import Any

import numpy as np
import pymanopt
from scipy.linalg import eigh_tridiagonal

from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._types import Array
from kronmanifold._warnings import ConvergenceWarning, warn

from .seeding import global_seed

_MOST_FOR_ALL = 2000
_MOST_STEPS = 300


def _orthogonal(manifold: Any, point: Any, vector: Any, basis: list[Any]) -> tuple[Any, float]:
    """What a vector has beyond an orthonormal basis, normalised, and its length."""
    for known in basis * 2:
        vector = vector - known * float(manifold.inner_product(point, known, vector))
    vector = manifold.to_tangent_space(point, vector)
    length = float(manifold.norm(point, vector))
    return vector * (1 / (length or 1)), length


def _all(problem: Any, point: Any) -> Array:
    manifold = problem.manifold
    if hasattr(manifold, "basis"):
        # Coordinates by least squares, in place of an inner product for each pair.
        basis = manifold.basis(point)
        vectors = basis, [problem.riemannian_hessian(point, vector) for vector in basis]
        flat, products = (
            np.array([np.concatenate(v, axis=None) for v in some]).T for some in vectors
        )
        size = np.maximum(np.abs(flat).max(axis=1, keepdims=True), 1e-300)
        matrix = np.linalg.lstsq(flat / size, products / size)[0]
    else:
        basis = []
        while len(basis) < manifold.dim:
            basis.append(
                _orthogonal(manifold, point, manifold.random_tangent_vector(point), basis)[0]
            )
        images = [problem.riemannian_hessian(point, vector) for vector in basis]
        matrix = np.array([[manifold.inner_product(point, u, v) for u in basis] for v in images])
    return np.linalg.eigvalsh((matrix + matrix.T) / 2)


def _extremes(problem: Any, point: Any) -> Array:
    """The Lanczos iteration, in the manifold's metric."""
    manifold, diagonal, beside = problem.manifold, [], list[float]()
    basis = [_orthogonal(manifold, point, manifold.random_tangent_vector(point), [])[0]]
    while True:
        product = problem.riemannian_hessian(point, basis[-1])
        diagonal.append(float(manifold.inner_product(point, basis[-1], product)))
        vector, length = _orthogonal(manifold, point, product, basis)
        values, vectors = eigh_tridiagonal(diagonal, beside)
        error = length * np.abs(vectors[-1, [0, -1]]).max() / (np.abs(values).max() or 1)
        if error < 1e-7 or len(basis) == manifold.dim:
            return values[[0, -1]]
        if len(basis) == _MOST_STEPS:
            warn(
                f"The extreme eigenvalues are known only to {error:.1e} of the largest.",
                ConvergenceWarning,
            )
            return values[[0, -1]]
        basis.append(vector)
        beside.append(length)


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
        return (_extremes if only_extremes else _all)(problem, point)
