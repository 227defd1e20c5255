"""A pymanopt manifold whose points are lists of arrays, each with a geometry of its own."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .._types import Array, Point
from .part import Part
from .tangent import TangentVector

_REMEDY = "`KroneckerSPD.normalize(factors)` makes a point of positive-definite factors."
_LONGEST_STEP = 1e3


class PartwiseManifold(Manifold):
    """The Riemannian product of its parts. See pymanopt's `Manifold` for the interface.

    pymanopt's own `Product` cannot serve: its tuple layout cannot be nested in another product.
    """

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        super().__init__(name, sum(part.dimension for part in parts), point_layout=len(parts))
        self._parts = parts
        self._shapes = [part.shape for part in parts]
        # Gives the point around which random ones are drawn.
        self._centre: Callable[[], Point] | None = None

    def _shaped(self, point: Any) -> list[Array]:
        arrays = [np.asarray(entry) for entry in point] if np.iterable(point) else []
        shapes = [array.shape for array in arrays]
        if shapes != self._shapes:
            raise ValueError(
                f"A point must be a list of arrays of shapes {self._shapes}, not {shapes}. "
                + _REMEDY
            )
        return arrays

    def _checked(self, point: Any) -> list[Array]:
        arrays = self._shaped(point)
        for index, (part, array) in enumerate(zip(self._parts, arrays, strict=True)):
            try:
                part.check(array)
            except ValueError as reason:
                message = f"Entry {index} of the point is off the manifold: {reason} {_REMEDY}"
                raise ValueError(message) from None
        return arrays

    def _is_safe(self, point: Point) -> bool:
        return all(part.is_safe(entry) for part, entry in zip(self._parts, point, strict=True))

    def _each(self, method: str, point: Point, *others: Point) -> list[Any]:
        """Call a method of every part, on its entry of each argument."""
        entries = zip(self._parts, self._shaped(point), *others, strict=True)
        try:
            return [getattr(part, method)(*map(np.asarray, arrays)) for part, *arrays in entries]
        except ValueError:
            self._checked(point)  # A part that rejects its entry cannot say which one it is.
            raise

    def _safe_exp(self, point: Point, tangent_vector: Point) -> list[Array] | None:
        """The exponential, or None if float64 cannot hold it as a point of the manifold."""
        try:
            with np.errstate(all="ignore"):
                moved = self._each("exp", point, tangent_vector)
                return moved if self._is_safe(moved) else None
        except (np.linalg.LinAlgError, OverflowError):
            return None

    @property
    def typical_dist(self) -> float:
        return math.sqrt(sum(part.weight * part.dimension for part in self._parts))

    def inner_product(
        self, point: Point, tangent_vector_a: Point, tangent_vector_b: Point
    ) -> float:
        # pymanopt divides by inner products, and a zero must not raise as a Python float's would.
        return np.float64(sum(self._each("inner", point, tangent_vector_a, tangent_vector_b)))

    def norm(self, point: Point, tangent_vector: Point) -> float:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: Point, point_b: Point) -> float:
        return self.norm(point_a, self.log(point_a, point_b))

    def projection(self, point: Point, vector: Point) -> TangentVector:
        return TangentVector(self._each("project", self._checked(point), vector))

    to_tangent_space = projection

    def zero_vector(self, point: Point) -> TangentVector:
        return TangentVector(np.zeros(shape) for shape in self._shapes)

    def random_point(self) -> list[Array]:
        if self._centre is None:
            return [part.random_point(None) for part in self._parts]
        return self._each("random_point", self._centre())

    def random_tangent_vector(self, point: Point) -> TangentVector:
        vector = TangentVector(self._each("random_vector", point))
        return vector / self.norm(point, vector)

    def euclidean_to_riemannian_gradient(
        self, point: Point, euclidean_gradient: Point
    ) -> TangentVector:
        return TangentVector(self._each("gradient", self._checked(point), euclidean_gradient))

    egrad2rgrad = euclidean_to_riemannian_gradient

    def euclidean_to_riemannian_hessian(
        self,
        point: Point,
        euclidean_gradient: Point,
        euclidean_hessian: Point,
        tangent_vector: Point,
    ) -> TangentVector:
        return TangentVector(
            self._each("hessian", point, euclidean_gradient, euclidean_hessian, tangent_vector)
        )

    def exp(self, point: Point, tangent_vector: Point) -> list[Array]:
        return self._each("exp", point, tangent_vector)

    def retraction(self, point: Point, tangent_vector: Point) -> list[Array]:
        """The exponential, shortened if it would leave the numerically definite matrices."""
        moved = self._safe_exp(point, tangent_vector)
        if moved is not None:
            return moved
        with np.errstate(all="ignore"):
            length = self.norm(point, tangent_vector)
        if 0 < length < math.inf:
            step = TangentVector(tangent_vector) * min(1, _LONGEST_STEP / length)
            for _ in range(40):
                step = step / 2
                if (moved := self._safe_exp(point, step)) is not None:
                    return moved
        return [np.array(entry) for entry in point]

    def log(self, point_a: Point, point_b: Point) -> TangentVector:
        return TangentVector(self._each("log", point_a, self._checked(point_b)))

    def transport(self, point_a: Point, point_b: Point, tangent_vector_a: Point) -> TangentVector:
        """Parallel transport along the geodesic."""
        return TangentVector(
            self._each("transport", point_a, self._checked(point_b), tangent_vector_a)
        )

    def pair_mean(self, point_a: Point, point_b: Point) -> list[Array]:
        return self.exp(point_a, self.log(point_a, point_b) / 2)
