"""The start that all runs of a benchmark share, and its form under each metric.

A start is a Kronecker product. Metrics differ in which factors must have determinant 1, so each
splits the product's scale among the factors in its own way.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.covariance import KroneckerMatrix
from kronmanifold._linalg.factors import Factors
from kronmanifold._metrics.part import Part
from kronmanifold._optimizers.points import AnyPoint
from kronmanifold._types import Dims, Seed
from kronmanifold.manifold import (
    KroneckerSPD,
    PartwiseManifold,
    is_by_mode,
    metric_parts,
    split_scale,
)

# A covariance as a caller gives it: the matrices of its factors, or a `KroneckerMatrix`.
Matrices = Iterable[ArrayLike] | KroneckerMatrix


class Start(NamedTuple):
    """The point where the runs of one repeat begin, and who chose how it splits its scale."""

    point: AnyPoint
    chosen_by: Literal["caller", "problem"] | None = None


@contextlib.contextmanager
def global_seed(rng: Seed) -> Iterator[None]:
    """Seed NumPy's global generator, from which pymanopt draws, and put back its state after."""
    saved = np.random.get_state()
    np.random.seed(np.random.default_rng(rng).integers(2**32))
    try:
        yield
    finally:
        np.random.set_state(saved)


def each_matrix(matrices: Matrices) -> Iterable[ArrayLike]:
    return cast(Iterable[ArrayLike], getattr(matrices, "factors", matrices))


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


def starting_factors(factors: Factors, parts: Sequence[Part], *, keeps_split: bool) -> Factors:
    """The same Kronecker product, with its scale shared evenly among the free factors.

    If it keeps its split, only a factor that must have determinant 1 changes, by passing its scale
    to the first. If that is fixed too, the scale is dropped.
    """
    if parts[0].fixes_scale:
        return [factor.scaled(math.exp(-factor.logdet / factor.rank)) for factor in factors]
    if not keeps_split:
        return split_scale(factors, parts, "even")
    log_scales = [
        factor.logdet / factor.rank if part.fixes_scale else 0.0
        for factor, part in zip(factors, parts, strict=True)
    ]
    log_scales[0] = -sum(log_scales)
    return [factor.scaled(math.exp(-log)) for factor, log in zip(factors, log_scales, strict=True)]
