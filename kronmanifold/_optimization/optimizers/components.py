"""A manifold as a list of components: those of a pymanopt `Product`, or else itself alone."""

from collections.abc import Iterator, Sequence

import numpy as np
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._types import Array

from .wolfe import AnyPoint, AnyVector


class Components:
    """Takes a manifold's points and vectors apart, and puts points together.

    Attributes:
        is_product: Whether the manifold is a `Product`.
        manifolds: The components.
    """

    def __init__(self, manifold: Manifold) -> None:
        self.is_product = isinstance(manifold, Product)
        self.manifolds: Sequence[Manifold] = manifold.manifolds if self.is_product else [manifold]

    def entries(self, point: AnyPoint) -> list[AnyPoint]:
        """A new list of each component's share of a point."""
        return list(point) if self.is_product else [point]

    def point(self, entries: Sequence[AnyPoint]) -> AnyPoint:
        """Undo `entries`."""
        return list(entries) if self.is_product else entries[0]

    def vectors(self, point: AnyPoint, vector: AnyVector) -> list[AnyVector]:
        """Each component's share of a tangent vector, in a type that does arithmetic.

        A caller's own Riemannian gradient may be a plain list, so it is added to a zero vector.
        """
        shares = zip(self.manifolds, self.entries(point), self.entries(vector), strict=True)
        return [manifold.zero_vector(entry) + share for manifold, entry, share in shares]


def arrays_in(point: AnyPoint) -> Iterator[Array]:
    """Those of a point, however deep in lists."""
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
