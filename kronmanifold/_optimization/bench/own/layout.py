"""Where the Kronecker products lie in a point of a caller's manifold."""

import copy
import math
from collections.abc import Mapping, Sequence

from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import (
    KroneckerSPD,
    Metric,
    definite_factors,
    metric_parts,
)
from kronmanifold._manifold.part import Part
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._matrices.factors.base import Factors, relative_error
from kronmanifold._optimization.bench.geometry import factor_parts, is_metric_of, starting_factors
from kronmanifold._optimization.optimizers.components import Components
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._optimization.problems.coordinates import whole_manifold

# For each Kronecker product, whether each factor's scale is fixed.
FixedScales = tuple[tuple[bool, ...], ...]


def distance_between(first: Sequence[Factors], second: Sequence[Factors]) -> float:
    """The largest `relative_error` between two points' Kronecker products."""
    return max(map(relative_error, first, second))


class Layout(Components):
    """A `KroneckerSPD`, or a `Product` that holds one or more, as a list of blocks.

    A block is one manifold of the product, and a point has an entry for each block.

    Attributes:
        manifold: The caller's.
        blocks: Its blocks.
        dims: Those of each `KroneckerSPD`, by its position among the blocks.
        others: The positions of the other blocks.
        cells: The orders of the Kronecker products, added up.
    """

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.manifold = manifold
        self.is_product = isinstance(manifold, Product)
        self.blocks = self.manifolds
        self.dims = {
            index: block.dims
            for index, block in enumerate(self.blocks)
            if isinstance(block, KroneckerSPD)
        }
        if not self.dims:
            raise TypeError(
                "A problem to compare on must be on KroneckerSPD, or on a Product that holds one, "
                f"not {manifold}."
            )
        self.others = [index for index in range(len(self.blocks)) if index not in self.dims]
        self.cells = sum(map(math.prod, self.dims.values()))

    def replaced(self, point: AnyPoint, changes: Mapping[int, AnyPoint]) -> AnyPoint:
        """The point with other entries for some blocks."""
        entries = enumerate(self.entries(point))
        return self.point([changes.get(index, entry) for index, entry in entries])

    def covariances(self, point: AnyPoint) -> list[Factors]:
        entries = self.entries(point)
        return [definite_factors(entries[index]) for index in self.dims]

    def is_own(self, metric: object) -> bool:
        """Whether the metric leaves the caller's manifold as it is."""
        blocks = [self.blocks[index] for index in self.dims]
        return metric is self.manifold or all(is_metric_of(metric, block) for block in blocks)

    def _swapped(self, index: int, metric: Metric | Manifold) -> Manifold:
        dims = self.dims[index]
        if not isinstance(metric, Manifold):
            return KroneckerSPD(dims, metric=metric)
        whole_manifold(metric, metric_parts("product", dims))  # It raises at other shapes.
        return metric

    def under(self, metric: Metric | Manifold) -> Manifold:
        """The manifold with this metric on each Kronecker product, and the other blocks kept."""
        if self.is_own(metric):
            return self.manifold
        blocks = [
            self._swapped(index, metric) if index in self.dims else block
            for index, block in enumerate(self.blocks)
        ]
        return Product(blocks) if self.is_product else blocks[0]

    def centred(self, manifold: Manifold, point: AnyPoint) -> Manifold:
        """A copy of a manifold from `under`, whose random factors lie around the point's."""
        blocks = list(Components(manifold).manifolds)
        for index in self.dims:
            if isinstance(blocks[index], PartwiseManifold):
                blocks[index] = copy.copy(blocks[index])
                blocks[index].centre = self.entries(point)[index]
        if not self.is_product:
            return blocks[0]
        product = copy.copy(manifold)
        product.manifolds = tuple(blocks)
        return product

    def parts(self, manifold: Manifold) -> dict[int, Sequence[Part]]:
        """For each Kronecker product, the parts that say which scales a manifold fixes."""
        blocks = Components(manifold).manifolds
        return {index: factor_parts(blocks[index], dims) for index, dims in self.dims.items()}

    def fixed_scales(self, manifold: Manifold) -> FixedScales:
        by_block = self.parts(manifold).values()
        return tuple(tuple(part.fixes_scale for part in parts) for parts in by_block)

    def placed(self, point: AnyPoint, manifold: Manifold, *, is_given: bool) -> AnyPoint:
        """The point with its scales split as `starting_factors` does for this manifold."""
        changes = {}
        for index, parts in self.parts(manifold).items():
            factors = definite_factors(self.entries(point)[index])
            split = starting_factors(factors, parts, is_given=is_given)
            changes[index] = [factor.matrix for factor in split]
        return self.replaced(point, changes)

    def scattered(self, point: AnyPoint) -> AnyPoint:
        """The point with random factors around its own, from NumPy's global generator."""
        changes = {}
        for index, dims in self.dims.items():
            pairs = zip(metric_parts("product", dims), self.entries(point)[index], strict=True)
            changes[index] = [part.random_point(matrix) for part, matrix in pairs]
        return self.replaced(point, changes)
