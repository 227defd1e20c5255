"""A pymanopt manifold whose points are lists of arrays, each with a geometry of its own."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_dense_size, finite_array, numeric_array
from kronmanifold._types import Array, Dims, Point
from kronmanifold._warnings import ConvergenceWarning, warn

from .part import Part
from .tangent import TangentVector

_REMEDY = "`KroneckerSPD.normalize(factors)` makes a point of positive-definite factors."
_LONGEST_STEP = 1e3


def _arrays(entries: Any) -> list[Array]:
    return [e if type(e) is np.ndarray else numeric_array(e, "An entry") for e in entries]


def shaped(point: Any, shapes: Sequence[Dims]) -> list[Array]:
    arrays = _arrays(point) if np.iterable(point) else []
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
        entries = zip(self.parts, shaped(point, self._shapes), *map(_arrays, others), strict=True)
        try:
            return [getattr(part, method)(*arrays) for part, *arrays in entries]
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
        return self.geodesic(point_a, point_b, 0.5)

    def geodesic(self, a: Point, b: Point, t: float) -> list[Array]:
        """A point on the geodesic through two others.

        Args:
            a: The point at `t = 0`.
            b: The point at `t = 1`.
            t: How far along, at constant speed.

        Returns:
            The point.
        """
        return self.exp(a, self.log(a, b) * float(t))

    def mean(self, points: Iterable[Point], weights: ArrayLike | None = None) -> list[Array]:
        """The Fréchet mean: the point with the least weighted sum of squared distances.

        Args:
            points: One or more points.
            weights: One for each, not negative and not all zero; by default equal.

        Returns:
            The mean.

        Warns:
            ConvergenceWarning: If the iteration stops short of it.
        """
        given = [checked(point, self.parts) for point in points]
        shares = np.ones(len(given)) if weights is None else finite_array(weights, "weights")
        if shares.shape != (len(given),) or (shares < 0).any() or not shares.any():
            raise ValueError(
                "A mean needs one or more points, and weights with one entry for each, none "
                "negative and not all zero."
            )

        def pull(point: Point) -> tuple[TangentVector, float]:
            logs = [self.log(point, other) for other in given]
            total = sum(
                (v * w for v, w in zip(logs, shares / shares.sum(), strict=True)),
                self.zero_vector(point),
            )
            return total, self.norm(point, total)

        mean = [entry.copy() for entry in given[shares.argmax()]]
        (direction, length), step = pull(mean), 1.0
        spread = max(self.dist(mean, other) for other in given)
        for _ in range(1000):
            if length <= 1e-13 * spread or step < 1e-3:
                break
            new = pull(trial := self.retraction(mean, direction * step))
            step /= 2 if new[1] > (1 - step / 4) * length else 1
            if new[1] < length:
                mean, (direction, length) = trial, new
        if length > 1e-6 * spread and spread > 1e-9:
            warn(
                f"The mean did not converge: its gradient has norm {length:.2g}.",
                ConvergenceWarning,
            )
        return mean

    def basis(self, point: Point) -> list[TangentVector]:
        """An orthonormal basis of a tangent space. Each vector moves one entry of the point.

        Args:
            point: The point.

        Returns:
            A list of `dim` tangent vectors.
        """
        check_dense_size(self.dim, "use `random_tangent_vector`")
        basis = []
        for index, vectors in enumerate(self._each("basis", checked(point, self.parts))):
            for vector in vectors:
                basis.append(self.zero_vector(point))
                basis[-1][index] = vector
        return basis
