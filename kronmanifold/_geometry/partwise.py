"""A pymanopt manifold whose points are lists of arrays, each with a geometry of its own."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .._types import Array, Dims, Point
from .part import Part
from .tangent import TangentVector

_REMEDY = "`KroneckerSPD.normalize(factors)` makes a point of positive-definite factors."
_LONGEST_STEP = 1e3


def shaped(point: Any, shapes: Sequence[Dims]) -> list[Array]:
    arrays = [np.asarray(entry) for entry in point] if np.iterable(point) else []
    if (given := [array.shape for array in arrays]) != shapes:
        raise ValueError(
            f"A point must be a list of arrays of shapes {shapes}, not {given}. {_REMEDY}"
        )
    return arrays


def checked(point: Any, parts: Sequence[Part]) -> list[Array]:
    arrays = shaped(point, [part.shape for part in parts])
    for index, (part, array) in enumerate(zip(parts, arrays, strict=True)):
        try:
            part.check(array)
        except ValueError as reason:
            message = f"Entry {index} of the point is off the manifold: {reason} {_REMEDY}"
            raise ValueError(message) from None
    return arrays


def safe_step(parts: Sequence[Part], point: Point, vector: Point) -> list[Array] | None:
    """Each part's retraction, or None if float64 cannot hold that as a point of the manifold."""
    entries = zip(parts, checked(point, parts), map(np.asarray, vector), strict=True)
    try:
        with np.errstate(all="ignore"):
            moved = [part.retraction(entry, step) for part, entry, step in entries]
            return moved if all(p.is_safe(x) for p, x in zip(parts, moved, strict=True)) else None
    except (np.linalg.LinAlgError, OverflowError):
        return None


class PartwiseManifold(Manifold):
    """The Riemannian product of its parts. See pymanopt's `Manifold` for the interface.

    pymanopt's own `Product` cannot serve: its tuple layout cannot be nested in another product.
    """

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        super().__init__(name, sum(part.dim for part in parts), point_layout=len(parts))
        self.parts, self._shapes = parts, [part.shape for part in parts]
        self.centre: Point | None = None  # Random points are drawn around it.

    def _each(self, method: str, point: Point, *others: Point) -> list[Any]:
        """Call a method of every part, on its entry of each argument."""
        entries = zip(self.parts, shaped(point, self._shapes), *others, strict=True)
        try:
            return [getattr(part, method)(*map(np.asarray, arrays)) for part, *arrays in entries]
        except ValueError:
            checked(point, self.parts)  # A part that rejects its entry cannot say which one it is.
            raise

    @property
    def typical_dist(self) -> float:
        return math.sqrt(sum(part.weight * part.dim for part in self.parts))

    def inner_product(
        self, point: Point, tangent_vector_a: Point, tangent_vector_b: Point
    ) -> float:
        # pymanopt divides by inner products, and a zero must not raise as a Python float's would.
        return np.float64(
            sum(self._each("inner_product", point, tangent_vector_a, tangent_vector_b))
        )

    def norm(self, point: Point, tangent_vector: Point) -> float:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: Point, point_b: Point) -> float:
        return self.norm(point_a, self.log(point_a, point_b))

    def projection(self, point: Point, vector: Point) -> TangentVector:
        return TangentVector(self._each("projection", checked(point, self.parts), vector))

    to_tangent_space = projection

    def zero_vector(self, point: Point) -> TangentVector:
        return TangentVector(np.zeros(shape) for shape in self._shapes)

    def random_point(self) -> list[Array]:
        if self.centre is None:
            return [part.random_point(None) for part in self.parts]
        return self._each("random_point", self.centre)

    def random_tangent_vector(self, point: Point) -> TangentVector:
        vector = TangentVector(self._each("random_tangent_vector", point))
        return vector / self.norm(point, vector)

    def euclidean_to_riemannian_gradient(
        self, point: Point, euclidean_gradient: Point
    ) -> TangentVector:
        return TangentVector(
            self._each(
                "euclidean_to_riemannian_gradient", checked(point, self.parts), euclidean_gradient
            )
        )

    egrad2rgrad = euclidean_to_riemannian_gradient

    def euclidean_to_riemannian_hessian(
        self,
        point: Point,
        euclidean_gradient: Point,
        euclidean_hessian: Point,
        tangent_vector: Point,
    ) -> TangentVector:
        return TangentVector(
            self._each(
                "euclidean_to_riemannian_hessian",
                point,
                euclidean_gradient,
                euclidean_hessian,
                tangent_vector,
            )
        )

    def exp(self, point: Point, tangent_vector: Point) -> list[Array]:
        return self._each("exp", point, tangent_vector)

    def retraction(self, point: Point, tangent_vector: Point) -> list[Array]:
        """The exponential, shortened if it would leave the numerically definite matrices."""
        moved = safe_step(self.parts, point, tangent_vector)
        if moved is not None:
            return moved
        with np.errstate(all="ignore"):
            length = self.norm(point, tangent_vector)
        if 0 < length < math.inf:
            step = TangentVector(tangent_vector) * min(1, _LONGEST_STEP / length)
            for _ in range(40):
                step = step / 2
                if (moved := safe_step(self.parts, point, step)) is not None:
                    return moved
        return [np.array(entry) for entry in point]

    def log(self, point_a: Point, point_b: Point) -> TangentVector:
        return TangentVector(self._each("log", point_a, checked(point_b, self.parts)))

    def transport(self, point_a: Point, point_b: Point, tangent_vector_a: Point) -> TangentVector:
        """Parallel transport along the geodesic."""
        return TangentVector(
            self._each("transport", point_a, checked(point_b, self.parts), tangent_vector_a)
        )

    def pair_mean(self, point_a: Point, point_b: Point) -> list[Array]:
        return self.exp(point_a, self.log(point_a, point_b) / 2)
