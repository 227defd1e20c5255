"""Checks of a problem's gradient and Hessian against its cost."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._types import Array, Seed

from .seeding import global_seed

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
        problem: Any pymanopt problem on `KroneckerSPD`, or on a product that holds one.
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
