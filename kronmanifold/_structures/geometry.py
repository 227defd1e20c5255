"""A structured mode's parameters, under the metric pulled back from its matrix.

Geodesics have no closed form. `exp` is a step in the coordinates, `log` its inverse and `transport`
a projection, which is all that pymanopt's optimizers need. A step stops at a parameter's bound.
"""

import contextlib

import numpy as np

from kronmanifold._linalg.memo import Memo
from kronmanifold._linalg.operators import Operator
from kronmanifold._metrics.part import Part
from kronmanifold._types import Array

from .information import restricted
from .minimise import at_bounds
from .parametrised import Parametrised

# How far from 0 the mean log eigenvalue may be, where the determinant should be 1.
_LOG_SCALE_TOLERANCE = 1e-6
# Past this mean log eigenvalue, the matrix is close to overflow or underflow.
_LARGEST_LOG_SCALE = 600
# The variance of a random point about the centre, in each direction of the unweighted metric.
_RANDOM_VARIANCE = 0.01
_MAX_HALVINGS = 30


class Parameters(Part):
    """Vectors of parameters, with `⟨u, v⟩ = weight · uᵀ I v` for the structure's information I.

    Args:
        structure: The mode's structure.
        length: The length of a vector of its parameters.
        like: The part that this replaces. This has its weight, and fixes the scale if it does.
    """

    def __init__(self, structure: Parametrised, length: int, like: Part) -> None:
        super().__init__((length,), structure.count - like.fixes_scale)
        self.structure = structure
        self.weight = like.weight
        self.fixes_scale = like.fixes_scale
        self._metrics: Memo[Operator] = Memo()

    def _metric(self, point: Array) -> Operator:
        return self._metrics.get(lambda: self.structure.information(point), point)

    def _log_scale(self, point: Array) -> float:
        """The mean log eigenvalue where that should be 0, and otherwise 0.

        The factor is built either way, so that parameters which give none raise an error.
        """
        return self.fixes_scale * self.structure.factor(point).logdet / self.structure.size

    def check(self, point: Array) -> None:
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                log_scale = self._log_scale(point)
        except (np.linalg.LinAlgError, ArithmeticError):
            raise ValueError("its parameters give no positive-definite matrix.") from None
        if abs(log_scale) > _LOG_SCALE_TOLERANCE:
            raise ValueError(
                "the pullback metric needs determinant 1 for every factor but the first."
            )

    def is_safe(self, point: Array) -> bool:
        return abs(self.structure.factor(point).logdet) < _LARGEST_LOG_SCALE * self.structure.size

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        return self.weight * first.dot(self._metric(point).multiply(second[None])[0])

    def projection(self, point: Array, vector: Array) -> Array:
        if not self.fixes_scale:
            return vector
        # The direction that only rescales the matrix has the squared length `weight · size`.
        scale = self.structure.scale_direction(point)
        overlap = self.inner_product(point, scale, vector)
        return vector - scale * overlap / self.weight / self.structure.size

    def _raised(self, point: Array, gradient: Array, covector: Array) -> Array:
        """`I⁻¹ covector / weight`, among the parameters that are not held at a bound."""
        held = at_bounds(point, gradient, self.structure.lower, self.structure.upper)
        inverse = restricted(self._metric(point), held).inverse()
        raised = inverse.multiply((covector * ~held)[None])[0]
        return self.projection(point, raised * ~held / self.weight)

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        return self._raised(point, gradient, gradient)

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """The connection's term is left out. It vanishes with the gradient."""
        return self._raised(point, gradient, hessian)

    def exp(self, point: Array, vector: Array) -> Array:
        moved = np.clip(point + vector, self.structure.lower, self.structure.upper)
        return self.structure.rescaled(moved, -self._log_scale(moved))

    def log(self, start: Array, end: Array) -> Array:
        return self.projection(start, end - start)

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        return self.projection(end, vector)

    def random_tangent_vector(self, point: Array) -> Array:
        inverse = self._metric(point).inverse()
        noise = np.random.standard_normal((1, *inverse.ranks)) / self.weight**0.5
        return self.projection(point, inverse.colour(noise)[0])

    def random_point(self, centre: Array | None = None) -> Array:
        assert centre is not None, "A problem's manifold has a centre."
        step = self.random_tangent_vector(centre) * (_RANDOM_VARIANCE * self.weight) ** 0.5
        for halvings in range(_MAX_HALVINGS):
            with contextlib.suppress(np.linalg.LinAlgError):
                point = self.exp(centre, step / 2**halvings)
                if self.is_safe(point):
                    return point
        return centre.copy()
