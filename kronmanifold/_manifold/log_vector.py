"""The Euclidean metric on a vector of logarithms."""

import numpy as np

from kronmanifold._types import Array

from .part import Part

# Within this, products of a few exponentials stay far from overflow.
_LARGEST_LOG = 100


class LogVector(Part):
    """Vectors of `size` real numbers, whose geodesics are straight lines."""

    def __init__(self, size: int) -> None:
        super().__init__((size,), size)

    def check(self, point: Array) -> None:
        if not np.isfinite(point).all():
            raise ValueError("it is not finite.")

    def is_safe(self, point: Array) -> bool:
        return bool((np.abs(point) < _LARGEST_LOG).all())

    def random_point(self, centre: Array | None = None) -> Array:
        return np.random.standard_normal(self.shape) + (0 if centre is None else centre)

    def random_tangent_vector(self, point: Array) -> Array:
        return np.random.standard_normal(self.shape)

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        return float(first @ second)

    def projection(self, point: Array, vector: Array) -> Array:
        return vector

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        return gradient

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        return hessian

    def exp(self, point: Array, vector: Array) -> Array:
        return point + vector

    def log(self, start: Array, end: Array) -> Array:
        return end - start

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        return vector
