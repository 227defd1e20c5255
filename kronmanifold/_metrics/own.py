"""A caller's own metric on one factor, given as a pymanopt manifold of matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._types import Array

from .part import FullFactor, unpacked


def _delegated(name: str) -> Callable[..., Any]:
    """A method that checks its point, and then calls the caller's manifold's of this name."""

    def method(self: "OwnMetric", point: Array, *arrays: Array) -> Any:
        self.check(point)
        return getattr(self.manifold, name)(point, *arrays)

    return method


class OwnMetric(FullFactor):
    """The manifold's own geometry, with this package's checks of the domain."""

    def __init__(self, size: int, manifold: object) -> None:
        super().__init__(size)
        if not isinstance(manifold, Manifold) or manifold.dim not in (self.dim, self.dim - 1):
            raise TypeError(
                f"metric({size}) must be a pymanopt manifold of {size}×{size} positive-definite "
                f"matrices, of dimension {self.dim}, not {manifold}."
            )
        self.manifold = manifold
        self.fixes_scale = manifold.dim < self.dim
        self._dimension = manifold.dim

    def random_point(self, centre: Array | None = None) -> Array:
        if centre is None or self.fixes_scale:
            return self.manifold.random_point()
        return super().random_point(centre)

    def random_tangent_vector(self, point: Array) -> Array:
        if not self.dim:
            return np.zeros(self.shape)
        return self.manifold.random_tangent_vector(point) * self.dim**0.5

    def _spanning_vectors(self, point: Array) -> list[Array]:
        units = unpacked(np.eye(self.size * (self.size + 1) // 2), self.size)
        return [self.projection(point, vector) for vector in self.root(point).coloured(units)]

    inner_product = _delegated("inner_product")
    projection = _delegated("projection")
    euclidean_to_riemannian_gradient = _delegated("euclidean_to_riemannian_gradient")
    euclidean_to_riemannian_hessian = _delegated("euclidean_to_riemannian_hessian")
    retraction = _delegated("retraction")
    exp = _delegated("exp")
    log = _delegated("log")
    transport = _delegated("transport")
