"""Where the Kronecker products lie in a point of a caller's manifold."""

from collections.abc import Mapping, Sequence

from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import KroneckerSPD, definite_factors
from kronmanifold._manifold.part import Part
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._optimization.bench.geometry import factor_parts
from kronmanifold._optimization.optimizers.components import Components
from kronmanifold._optimization.optimizers.wolfe import AnyPoint


class Layout(Components):
    """The components of a `KroneckerSPD`, or of a `Product` that holds one or more.

    Attributes:
        manifold: The caller's.
        dims: Those of each component that is a `KroneckerSPD`, by its position.
        others: The positions of the other components.
    """

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.manifold = manifold
        self.dims = {}
        self.others = []
        for index, component in enumerate(self.manifolds):
            if isinstance(component, KroneckerSPD):
                self.dims[index] = component.dims
            else:
                self.others.append(index)
        if not self.dims:
            raise TypeError(
                "A problem to compare on must be on KroneckerSPD, or on a Product that holds one, "
                f"not {manifold}."
            )

    def replaced(self, point: AnyPoint, changes: Mapping[int, AnyPoint]) -> AnyPoint:
        """The point with other entries for some components."""
        entries = enumerate(self.entries(point))
        return self.point([changes.get(index, entry) for index, entry in entries])

    def covariances(self, point: AnyPoint) -> list[Factors]:
        """The factors of each Kronecker product."""
        entries = self.entries(point)
        return [definite_factors(entries[index]) for index in self.dims]

    def parts(self, manifold: Manifold) -> dict[int, Sequence[Part]]:
        """Each Kronecker product's parts, on the caller's manifold under any metric."""
        components = Components(manifold).manifolds
        return {index: factor_parts(components[index], dims) for index, dims in self.dims.items()}
