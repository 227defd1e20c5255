"""Checks of a problem's gradient and Hessian against its cost."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymanopt

from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._types import Array, Seed

from .seeding import global_seed

_STEPS = np.logspace(-9, 0, 46)
_WINDOW = 6


@dataclass(frozen=True)
class DerivativeCheck:
    """The result of `check_derivatives`; true if `passed`.

    Attributes:
        gradient_slope: The log-log slope of the first-order model's error: 2 if right, 1 if not.
        hessian_slope: That of the second-order model: 3 if right. None if there is no Hessian.
        gradient_tangency: The share of the gradient that lies off the tangent space.
        hessian_tangency: The same for a Hessian product.
        hessian_asymmetry: The relative gap between `⟨Hu, v⟩` and `⟨u, Hv⟩`.
    """

    gradient_slope: float
    gradient_tangency: float
    hessian_slope: float | None = None
    hessian_tangency: float | None = None
    hessian_asymmetry: float | None = None

    @property
    def passed(self) -> bool:
        """Whether the slopes are at least 1.8 and 2.7, and the other measures under 1e-6."""
        gaps = (self.gradient_tangency, self.hessian_tangency, self.hessian_asymmetry)
        steep = self.gradient_slope >= 1.8 and (
            self.hessian_slope is None or self.hessian_slope >= 2.7
        )
        return steep and all(gap is None or gap < 1e-6 for gap in gaps)

    def __bool__(self) -> bool:
        return self.passed


def _slope(errors: Array, noise: float) -> float:
    """The slope over the shortest steps whose errors stand clear of rounding.

    It is infinite if the model is exact, and NaN if the cost is not finite.
    """
    if not np.isfinite(errors[:_WINDOW]).all():
        return math.nan
    lost = np.flatnonzero(errors <= 30 * noise)
    clear = np.flatnonzero(errors > 30 * noise)
    if not len(clear) or (len(lost) and lost[-1] >= len(errors) - 3):
        return math.inf
    window = slice(clear[0], clear[0] + _WINDOW)
    return float(
        np.median(np.diff(np.log(errors[window] + noise / 1e3)) / np.diff(np.log(_STEPS[window])))
    )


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
        direction, other = (manifold.random_tangent_vector(point) for _ in range(2))

    def off_tangent(vector: Any) -> float:
        gap = manifold.norm(point, manifold.to_tangent_space(point, vector) * -1.0 + vector)
        return float(gap / (manifold.norm(point, vector) or 1))

    def moved(step: float) -> Any:
        try:
            return manifold.exp(point, direction * step)
        except NotImplementedError:
            return manifold.retraction(point, direction * step)

    def changes(steps: Array) -> Array:
        return np.array([problem.cost(moved(float(t))) for t in steps]) - cost

    cost, gradient = problem.cost(point), problem.riemannian_gradient(point)
    rate = manifold.inner_product(point, gradient, direction)
    roughness = np.abs(np.diff(changes(np.linspace(0, 1e-7, 12)), 3)).max() / 2
    noise = max(float(roughness), EPS * abs(cost))
    steps = _STEPS * max(1.0, manifold.typical_dist / 10)
    errors = changes(steps) - steps * rate
    first = _slope(np.abs(errors), noise), off_tangent(gradient)
    try:
        product, other_product = (problem.riemannian_hessian(point, v) for v in (direction, other))
    except NotImplementedError:
        return DerivativeCheck(*first)
    errors -= steps**2 / 2 * manifold.inner_product(point, product, direction)
    gap = manifold.inner_product(point, product, other) - manifold.inner_product(
        point, direction, other_product
    )
    asymmetry = float(abs(gap) / (manifold.norm(point, product) or 1))
    return DerivativeCheck(*first, _slope(np.abs(errors), noise), off_tangent(product), asymmetry)
