"""Riemannian Adam: stochastic gradient descent along `m / √v`, for running moments m and v."""

import numbers
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._types import Array, Seed
from kronmanifold.manifold import PartwiseManifold

from .points import AnyPoint, AnyVector, transported
from .stochastic_gradient import BATCH_SIZE, Directions, StepSize, StochasticGradient

# Far from the optimum, a factor's gradient may be next to nothing beside another's, and must not be
# blown up to a full step. So its square counts as at least this share of the largest.
_LEAST_SHARE = 1e-4
# v remembers at least so many earlier batches. With none, a step would follow the gradient's signs
# alone, which is far slower along a flat direction.
_LEAST_AGE = 3


def _decay(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, not {value}.")
    return float(value)


def _mean_square(manifold: Manifold, point: AnyPoint, vector: AnyVector) -> float:
    """`‖vector‖² / dim`: the mean square of its coordinates in any orthonormal basis."""
    return float(manifold.norm(point, vector)) ** 2 / manifold.dim if manifold.dim else 0.0


def _newest_weight(decay: float, age: int) -> float:
    """The newest term's share of an exponentially weighted mean of `age + 1` terms."""
    return (1 - decay) / (1 - decay ** (age + 1))


class _Moments:
    """One component's running means: m of the gradients, and v of their squares.

    Both are kept as weighted means, which is the same as Adam's correction of their bias.
    """

    def __init__(self, manifold: Manifold, beta1: float, beta2: float) -> None:
        self._manifold = manifold
        self._beta1 = beta1
        self._beta2 = beta2
        self._point: AnyPoint = None
        self._mean: AnyVector = None
        self._mean_squares = np.zeros(())
        self._steps = 0

    def _squares(self, point: AnyPoint, gradient: AnyVector) -> Array:
        """The mean squares in the finest pieces of the manifold that need no coordinates."""
        if isinstance(self._manifold, Euclidean):
            return gradient**2
        if isinstance(self._manifold, PartwiseManifold):
            squares = np.array(list(map(_mean_square, self._manifold.parts, point, gradient)))
            return np.maximum(squares, _LEAST_SHARE * squares.max())
        return np.array(_mean_square(self._manifold, point, gradient))

    def _standardised(self, vector: AnyVector) -> AnyVector:
        """`vector / √v`, and 0 where every gradient was 0. An ε beside v would have units."""
        roots = np.sqrt(self._mean_squares)
        inverses = np.divide(1, roots, out=np.zeros(np.shape(roots)), where=roots > 0)
        # A list multiplies a tangent vector's arrays one by one, and a float serves any manifold.
        return vector * (inverses if isinstance(self._manifold, Euclidean) else inverses.tolist())

    def directions(
        self, point: AnyPoint, gradient: AnyVector, age: int
    ) -> tuple[AnyVector, AnyVector]:
        """Take in a batch's gradient g, and give `m / √v` and `g / √v`."""
        weight = _newest_weight(self._beta1, age)
        mean = gradient * weight
        if weight < 1:
            carried = transported(self._manifold, self._point, point, self._mean)
            mean = mean + carried * (1 - weight)
        self._point = point
        self._mean = mean
        weight = _newest_weight(self._beta2, max(age, min(self._steps, _LEAST_AGE)))
        self._steps += 1
        squares = self._squares(point, gradient)
        self._mean_squares = weight * squares + (1 - weight) * self._mean_squares
        return self._standardised(mean), self._standardised(gradient)


class Adam(StochasticGradient):
    """Adam on any manifold, for a problem with `resample` or minibatches.

    Each step retracts along minus the step size times `m / √v`. Here m is a running mean of the
    batches' Riemannian gradients, transported from point to point, and v is one of their squared
    norms over the dimension. There is one v for each factor of a `KroneckerSPD`, for each entry of
    a `Euclidean` array, and for each other manifold, alone or in a `Product`. A factor's gradient
    counts in v as at least a hundredth of the largest factor's. That takes the place of Adam's ε.

    Args:
        step_size: A number, or a function of the step's number from 0, which is used as it is. It
            is about the length of a step in each dimension. By default it is measured as for
            `StochasticGradient`, and the means have a short memory until the steps start to
            shrink, so that the huge gradients of a far start are forgotten.
        beta1: The share of m that a step keeps.
        beta2: The share of v that a step keeps.
        batch_size: As for `StochasticGradient`, and so are `max_passes`, `rng` and `**options`.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(640, 4, 3)))
        >>> optimizer = km.Adam(max_passes=3, rng=0)
        >>> result = optimizer.run(problem, initial_point=[100 * np.eye(4), np.eye(3)])
        >>> problem.residual(result.point) < 0.05
        True

    References:
        Kingma and Ba (2015). Adam: a method for stochastic optimization. ICLR. Bécigneul and
        Ganea (2019). Riemannian adaptive optimization methods. ICLR.
    """

    def __init__(
        self,
        step_size: StepSize = None,
        *,
        beta1: float = 0.9,
        beta2: float = 0.999,
        batch_size: int = BATCH_SIZE,
        max_passes: float | None = None,
        rng: Seed = None,
        **options: Any,
    ) -> None:
        super().__init__(
            step_size, batch_size=batch_size, max_passes=max_passes, rng=rng, **options
        )
        self.beta1 = _decay(beta1, "beta1")
        self.beta2 = _decay(beta2, "beta2")

    def _directions(self, manifold: Manifold) -> Directions:
        return _Moments(manifold, self.beta1, self.beta2).directions

    def _parameters(self) -> dict[str, object]:
        return super()._parameters() | {"beta1": self.beta1, "beta2": self.beta2}
