"""A problem's derivatives: their check against its cost, and the Hessian's eigenvalues."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from scipy.linalg import eigh_tridiagonal

from kronmanifold._linalg.dense import EPS
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._optimizers.points import arrays_in
from kronmanifold._types import Array, Seed
from kronmanifold._warnings import ConvergenceWarning, warn

from .starts import global_seed

_STEPS = np.logspace(-9, 0, 46)
# A slope is measured over so many consecutive steps.
_WINDOW = 6
# Over these steps a cost is a parabola, so its third differences are only rounding.
_TINY_STEPS = np.linspace(0, 1e-7, 12)
# An error stands clear of rounding if it is this many times as large.
_CLEARANCE = 30
# A model is exact if rounding hides its error at any of so many of the longest steps.
_LONGEST = 3
_LEAST_GRADIENT_SLOPE = 1.8
_LEAST_HESSIAN_SLOPE = 2.7
_MOST_MISMATCH = 1e-6

# By default, only the extreme eigenvalues are found past this dimension.
_MOST_FOR_ALL = 2000
# The Lanczos iteration ends after so many steps, or at this error beside the largest eigenvalue.
_MOST_STEPS = 300
_TOLERANCE = 1e-7
_TINY = 1e-300


@dataclass(frozen=True)
class DerivativeCheck:
    """The result of `check_derivatives`; true if `passed`.

    Attributes:
        gradient_slope: The log-log slope of the first-order model's error: 2 if right, 1 if not.
        hessian_slope: That of the second-order model: 3 if right. None if there is no Hessian.
        gradient_tangency: The share of the gradient that lies off the tangent space.
        hessian_tangency: The same for a Hessian product.
        hessian_asymmetry: The relative difference between `⟨Hu, v⟩` and `⟨u, Hv⟩`.
    """

    gradient_slope: float
    gradient_tangency: float
    hessian_slope: float | None = None
    hessian_tangency: float | None = None
    hessian_asymmetry: float | None = None

    @property
    def passed(self) -> bool:
        """Whether the slopes are at least 1.8 and 2.7, and the other measures under 1e-6."""
        gradient_fits = self.gradient_slope >= _LEAST_GRADIENT_SLOPE
        hessian_fits = self.hessian_slope is None or self.hessian_slope >= _LEAST_HESSIAN_SLOPE
        mismatches = (self.gradient_tangency, self.hessian_tangency, self.hessian_asymmetry)
        match = all(mismatch is None or mismatch < _MOST_MISMATCH for mismatch in mismatches)
        return gradient_fits and hessian_fits and match

    def __bool__(self) -> bool:
        return self.passed


def _slope(errors: Array, noise: float) -> float:
    """The slope over the shortest steps whose errors stand clear of rounding.

    It is infinite if the model is exact, and NaN if the cost is not finite.
    """
    if not np.isfinite(errors[:_WINDOW]).all():
        return math.nan
    is_clear = errors > _CLEARANCE * noise
    is_lost = errors <= _CLEARANCE * noise
    if not is_clear.any() or is_lost[-_LONGEST:].any():
        return math.inf
    first_clear = int(is_clear.argmax())
    window = slice(first_clear, first_clear + _WINDOW)
    floor = noise / 1e3  # It keeps the log of an error of zero finite.
    slopes = np.diff(np.log(errors[window] + floor)) / np.diff(np.log(_STEPS[window]))
    return float(np.median(slopes))


def _moved(manifold: Manifold, point: Any, vector: Any) -> Any:
    try:
        return manifold.exp(point, vector)
    except NotImplementedError:
        return manifold.retraction(point, vector)


def _off_tangent(manifold: Manifold, point: Any, vector: Any) -> float:
    """The share of a vector's length that lies off the tangent space."""
    remainder = manifold.to_tangent_space(point, vector) * -1.0 + vector
    return float(manifold.norm(point, remainder) / (manifold.norm(point, vector) or 1))


def check_derivatives(
    problem: pymanopt.Problem, point: Any = None, *, rng: Seed = None
) -> DerivativeCheck:
    """Compare a problem's derivatives with its cost along a random geodesic.

    Args:
        problem: Any pymanopt problem with a gradient.
        point: Where to check; by default a random point.
        rng: A seed or a NumPy generator.

    Returns:
        A `DerivativeCheck`, with the slopes, the tangencies and `passed`.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> check = km.check_derivatives(problem, rng=0)
        >>> check.passed, round(check.gradient_slope), round(check.hessian_slope)
        (True, 2, 3)

    References:
        Boumal (2023). An Introduction to Optimization on Smooth Manifolds, sections 4.8 and 6.8.
    """
    manifold = problem.manifold
    with global_seed(rng):
        point = manifold.random_point() if point is None else point
        direction = manifold.random_tangent_vector(point)
        other = manifold.random_tangent_vector(point)
    cost = problem.cost(point)
    gradient = problem.riemannian_gradient(point)

    def cost_changes(steps: Array) -> Array:
        points = (_moved(manifold, point, direction * float(step)) for step in steps)
        return np.array([problem.cost(moved) for moved in points]) - cost

    roughness = np.abs(np.diff(cost_changes(_TINY_STEPS), 3)).max() / 2
    noise = max(float(roughness), EPS * abs(cost))
    steps = _STEPS * max(1.0, manifold.typical_dist / 10)

    # The first-order model of f(exp(t v)) is f + t ⟨grad, v⟩.
    rate = manifold.inner_product(point, gradient, direction)
    first_order_errors = cost_changes(steps) - steps * rate
    check = DerivativeCheck(
        gradient_slope=_slope(np.abs(first_order_errors), noise),
        gradient_tangency=_off_tangent(manifold, point, gradient),
    )
    try:
        product = problem.riemannian_hessian(point, direction)
        other_product = problem.riemannian_hessian(point, other)
    except NotImplementedError:
        return check

    # The second-order model adds t² ⟨H v, v⟩ / 2.
    curvature = manifold.inner_product(point, product, direction)
    second_order_errors = first_order_errors - steps**2 / 2 * curvature
    one_way = manifold.inner_product(point, product, other)
    other_way = manifold.inner_product(point, direction, other_product)
    return replace(
        check,
        hessian_slope=_slope(np.abs(second_order_errors), noise),
        hessian_tangency=_off_tangent(manifold, point, product),
        hessian_asymmetry=float(abs(one_way - other_way) / (manifold.norm(point, product) or 1)),
    )


def _orthogonal(manifold: Manifold, point: Any, vector: Any, basis: list[Any]) -> tuple[Any, float]:
    """The part of a vector that is orthogonal to a basis, normalised, and its length."""
    for _ in range(2):  # The second pass removes what rounding left of the first.
        for known in basis:
            vector = vector - known * float(manifold.inner_product(point, known, vector))
    vector = manifold.to_tangent_space(point, vector)
    length = float(manifold.norm(point, vector))
    return vector * (1 / (length or 1)), length


def _as_columns(vectors: list[Any]) -> Array:
    """A column of each vector's entries, in which a complex one stands as two real ones."""
    rows = [np.concatenate(list(arrays_in(vector)), axis=None) for vector in vectors]
    return np.array(rows).view(float).T


def _all(problem: pymanopt.Problem, point: Any) -> Array:
    """All the eigenvalues of the Hessian's matrix M in an orthonormal basis B.

    One least-squares solve of `B M = H B` takes the place of an inner product for each pair.
    """
    manifold = problem.manifold
    basis = manifold.basis(point) if hasattr(manifold, "basis") else []
    while len(basis) < manifold.dim:
        vector, _ = _orthogonal(manifold, point, manifold.random_tangent_vector(point), basis)
        basis.append(vector)
    columns = _as_columns(basis)
    products = _as_columns([problem.riemannian_hessian(point, vector) for vector in basis])
    row_sizes = np.maximum(np.abs(columns).max(axis=1, keepdims=True), _TINY)
    matrix, *_ = np.linalg.lstsq(columns / row_sizes, products / row_sizes)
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
    first, _ = _orthogonal(manifold, point, manifold.random_tangent_vector(point), [])
    basis = [first]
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
