"""What a race asks of a geometry: its metric, the scales that it fixes, and a start on it."""

import math
from collections.abc import Sequence

from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import KroneckerSPD, is_by_mode, metric_parts
from kronmanifold._manifold.part import Part
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._manifold.splits import split_scale
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._types import Dims


def is_metric_of(metric: object, manifold: Manifold) -> bool:
    """Whether a metric is the manifold itself, or the one that it was made with."""
    if not isinstance(manifold, KroneckerSPD):
        return metric is manifold
    asked, own = (
        list(one) if is_by_mode(one) else [one] * len(manifold.dims)
        for one in (metric, manifold.metric)
    )
    return metric is manifold or asked == own


def factor_parts(manifold: Manifold, dims: Dims) -> Sequence[Part]:
    """A part for each mode, which fixes the factor's scale if the manifold does.

    A caller's manifold that lacks dimensions is taken to fix the scales as the pullback does.
    """
    if isinstance(manifold, PartwiseManifold):
        return manifold.parts[: len(dims)]
    free = metric_parts("product", dims)
    is_free = manifold.dim == sum(part.dim for part in free)
    return free if is_free else metric_parts("pullback", dims)


def starting_factors(factors: Factors, parts: Sequence[Part], *, is_given: bool) -> Factors:
    """The same Kronecker product, with its scale shared evenly among the free factors.

    A start that the caller gave keeps its split. Only a factor that must have determinant 1
    changes, by passing its scale to the first. If that is fixed too, the scale is dropped.
    """
    if parts[0].fixes_scale:
        return [factor.scaled(math.exp(-factor.logdet / factor.rank)) for factor in factors]
    if not is_given:
        return split_scale(factors, parts, "even")
    log_scales = [
        factor.logdet / factor.rank if part.fixes_scale else 0.0
        for factor, part in zip(factors, parts, strict=True)
    ]
    first, *others = (
        factor.scaled(math.exp(-log)) for factor, log in zip(factors, log_scales, strict=True)
    )
    return [first.scaled(math.exp(sum(log_scales))), *others]
