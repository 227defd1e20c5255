"""A caller's manifold under another metric."""

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import KroneckerSPD, Metric, metric_parts
from kronmanifold._optimization.bench.geometry import is_metric_of
from kronmanifold._optimization.problems.coordinates import whole_manifold
from kronmanifold._types import Dims

from .layout import Layout

# For each Kronecker product, whether each factor's scale is fixed.
FixedScales = tuple[tuple[bool, ...], ...]


def is_own_metric(layout: Layout, metric: object) -> bool:
    """Whether the metric leaves the caller's manifold as it is."""
    if metric is layout.manifold:
        return True
    return all(is_metric_of(metric, layout.manifolds[index]) for index in layout.dims)


def _kronecker_manifold(dims: Dims, metric: Metric | Manifold) -> Manifold:
    if not isinstance(metric, Manifold):
        return KroneckerSPD(dims, metric=metric)
    whole_manifold(metric, metric_parts("product", dims))  # It raises at other shapes.
    return metric


def under_metric(layout: Layout, metric: Metric | Manifold) -> Manifold:
    """The manifold with this metric on each Kronecker product, and the other components kept."""
    if is_own_metric(layout, metric):
        return layout.manifold
    components = list(layout.manifolds)
    for index, dims in layout.dims.items():
        components[index] = _kronecker_manifold(dims, metric)
    return Product(components) if layout.is_product else components[0]


def fixed_scales(layout: Layout, manifold: Manifold) -> FixedScales:
    by_component = layout.parts(manifold).values()
    return tuple(tuple(part.fixes_scale for part in parts) for parts in by_component)
