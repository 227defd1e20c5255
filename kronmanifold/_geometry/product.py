"""The product metric: the affine-invariant metric on each factor, unweighted.

The scales are free, so a cost that depends on the Kronecker product alone is flat along D − 1
directions.
"""

from .._types import Dims
from .affine_invariant import AffineInvariant
from .part import Part


def parts(dims: Dims) -> list[Part]:
    return [AffineInvariant(size) for size in dims]
