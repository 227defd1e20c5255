"""The product metric: the affine-invariant metric on each factor, unweighted.

The scales are free, so a cost that depends on the Kronecker product alone is flat along D − 1
directions.
"""

from kronmanifold._manifold.part import Part
from kronmanifold._types import Dims

from .affine_invariant import AffineInvariant


def parts(dims: Dims) -> list[Part]:
    return [AffineInvariant(size) for size in dims]
