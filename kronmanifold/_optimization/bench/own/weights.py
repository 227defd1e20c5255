"""Constants that take the units out of a caller's cost, and out of each component's metric."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector

from .layout import Layout
from .terrain import Terrain


class WeightedProduct(Product):
    """A product whose metric is `Σ w_i ⟨u_i, v_i⟩`. Constant weights change no geodesic."""

    def __init__(self, manifolds: Sequence[Manifold], weights: Sequence[float]) -> None:
        super().__init__(manifolds)
        self._weights = weights

    def weighted(self, vector: AnyVector, power: float) -> AnyVector:
        """The vector with each component's share times this power of its weight."""
        pairs = zip(vector, self._weights, strict=True)
        return type(vector)(share * weight**power for share, weight in pairs)

    def inner_product(self, point: AnyPoint, first: AnyVector, second: AnyVector) -> float:
        return super().inner_product(point, self.weighted(first, 1), second)

    def dist(self, point_a: AnyPoint, point_b: AnyPoint) -> float:
        shares = zip(self.manifolds, self._weights, point_a, point_b, strict=True)
        return math.hypot(*(math.sqrt(weight) * one.dist(a, b) for one, weight, a, b in shares))

    def random_tangent_vector(self, point: AnyPoint) -> AnyVector:
        return self.weighted(super().random_tangent_vector(point), -0.5)

    def euclidean_to_riemannian_gradient(self, point: AnyPoint, gradient: AnyVector) -> AnyVector:
        return self.weighted(super().euclidean_to_riemannian_gradient(point, gradient), -1)

    def euclidean_to_riemannian_hessian(
        self, point: AnyPoint, gradient: AnyVector, hessian: AnyVector, vector: AnyVector
    ) -> AnyVector:
        product = super().euclidean_to_riemannian_hessian(point, gradient, hessian, vector)
        return self.weighted(product, -1)


def weighted(manifold: Manifold, vector: AnyVector, power: float) -> AnyVector:
    """As `WeightedProduct.weighted`. Any other manifold has no weights."""
    return manifold.weighted(vector, power) if isinstance(manifold, WeightedProduct) else vector


def _or_one(size: float) -> float:
    return size if 0 < size < math.inf else 1.0


def factor_curvatures(
    layout: Layout, manifold: Manifold, point: AnyPoint, terrain: Terrain, index: int
) -> list[float]:
    """For each factor of one Kronecker product, about the cost's curvature in its own metric.

    A factor A, as a tangent vector at itself, is a relative change of 1. So the terrain's curvature
    is divided by `⟨A, A⟩`. Where the cost is nearly straight, its slope stands in.
    """
    bends = terrain.factors[index]
    pairs = zip(layout.parts(manifold)[index], layout.entries(point)[index], strict=True)
    curvatures = []
    for mode, (part, matrix) in enumerate(pairs):
        own = bends.shapes[mode].curvature if mode in bends.shapes else max(bends.curvatures)
        size = _or_one(max(own, bends.slope))
        curvatures.append(size / float(part.inner_product(matrix, matrix, matrix)))
    return curvatures


class Standard(NamedTuple):
    """A manifold, and a unit over which the cost has a Hessian of the order of 1 on it."""

    manifold: Manifold
    unit: float


def standardised(layout: Layout, manifold: Manifold, point: AnyPoint, terrain: Terrain) -> Standard:
    """On a `Product`, each component's metric is weighted by its curvature at the point."""
    first = min(layout.dims)
    bends = terrain.factors[first]
    unit = _or_one(max(*bends.curvatures, bends.slope)) / math.prod(layout.dims[first])
    if type(manifold) is not Product:  # A caller's subclass may have a metric of its own.
        return Standard(manifold, unit)
    weights = []
    for index in range(len(layout.manifolds)):
        if index in layout.dims:
            curvatures = factor_curvatures(layout, manifold, point, terrain, index)
            curvature = float(np.exp(np.log(curvatures).mean()))
        else:
            curvature = terrain.others[index].curvature
        weights.append(_or_one(curvature / unit))
    return Standard(WeightedProduct(manifold.manifolds, weights), unit)
