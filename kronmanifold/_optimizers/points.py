"""Points and tangent vectors of any pymanopt manifold, which may be a `Product` of components."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._types import Array

# Each pymanopt manifold has its own types for these.
AnyPoint = Any
AnyVector = Any


def components(manifold: Manifold) -> list[Manifold]:
    """The manifolds of a `Product`, or else the manifold alone."""
    return list(manifold.manifolds) if isinstance(manifold, Product) else [manifold]


def split(manifold: Manifold, point: AnyPoint) -> list[AnyPoint]:
    """A new list with each component's entry of a point or a tangent vector."""
    return list(point) if isinstance(manifold, Product) else [point]


def joined(manifold: Manifold, entries: Sequence[AnyPoint]) -> AnyPoint:
    """The point with these entries, one for each component."""
    return list(entries) if isinstance(manifold, Product) else entries[0]


def arrays_in(point: AnyPoint) -> Iterator[Array]:
    """The arrays of a point, however deep in lists."""
    if isinstance(point, list | tuple):
        for entry in point:
            yield from arrays_in(entry)
    else:
        yield np.asarray(point)


def transported(manifold: Manifold, start: AnyPoint, end: AnyPoint, vector: AnyVector) -> AnyVector:
    """The manifold's transport or, where pymanopt has none, the nearest vector at the end."""
    try:
        return manifold.transport(start, end, vector)
    except NotImplementedError:
        return manifold.to_tangent_space(end, vector)
