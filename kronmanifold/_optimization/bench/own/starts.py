"""Points from which to start on a caller's problem."""

import copy

from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import definite_factors, metric_parts
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._optimization.bench.geometry import starting_factors
from kronmanifold._optimization.bench.seeding import global_seed
from kronmanifold._optimization.optimizers.components import Components
from kronmanifold._optimization.optimizers.wolfe import AnyPoint

from .layout import Layout

# A nearby point has this multiple of the scale, besides what it gets by chance.
_OTHER_SCALE = 1.5


def placed(layout: Layout, point: AnyPoint, manifold: Manifold, *, keeps_split: bool) -> AnyPoint:
    """The point with its scales split as `starting_factors` does for this manifold."""
    changes = {}
    for index, parts in layout.parts(manifold).items():
        factors = definite_factors(layout.entries(point)[index])
        split = starting_factors(factors, parts, is_given=keeps_split)
        changes[index] = [factor.matrix for factor in split]
    return layout.replaced(point, changes)


def scattered(layout: Layout, point: AnyPoint) -> AnyPoint:
    """The point with random factors around its own, from NumPy's global generator."""
    changes = {}
    for index, dims in layout.dims.items():
        pairs = zip(metric_parts("product", dims), layout.entries(point)[index], strict=True)
        changes[index] = [part.random_point(matrix) for part, matrix in pairs]
    return layout.replaced(point, changes)


def nearby(layout: Layout, point: AnyPoint) -> AnyPoint:
    """Always the same point around this one, at which the shape, scale and split all differ."""
    with global_seed(0):
        point = scattered(layout, point)
    changes = {}
    for index in layout.dims:
        first, *others = layout.entries(point)[index]
        changes[index] = [first * _OTHER_SCALE, *others]
    return layout.replaced(point, changes)


def centred(layout: Layout, manifold: Manifold, point: AnyPoint) -> Manifold:
    """A copy of a manifold, whose random factors lie around the point's."""
    components = list(Components(manifold).manifolds)
    for index in layout.dims:
        if isinstance(components[index], PartwiseManifold):
            components[index] = copy.copy(components[index])
            components[index].centre = layout.entries(point)[index]
    if not layout.is_product:
        return components[0]
    product = copy.copy(manifold)
    product.manifolds = tuple(components)
    return product
