"""The manifold of Kronecker products of positive-definite matrices."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._metrics import bures_wasserstein, log_cholesky, log_euclidean, pullback

from ._checks import check_choice, mode_sizes, symmetric_matrix
from ._linalg.covariance import KroneckerMatrix
from ._linalg.factors import Cholesky, Factor, Factors, unit_determinants
from ._metrics.affine_invariant import product_parts
from ._metrics.part import OwnMetric, Part
from ._metrics.partwise import PartwiseManifold, shaped
from ._types import Array, Dims

SPLITS = ("first", "even")


def split_scale(factors: Factors, parts: Sequence[Part], split: str) -> list[Factor]:
    """The same Kronecker product, with its scale in the first factor or shared evenly.

    Let `s_k = log|F_k| / d_k`. An even split gives `Σ s_k / m` to each of the m factors whose part
    leaves the scale free, and 0 to the others.
    """
    check_choice(split, "split", SPLITS)
    free_count = sum(not part.fixes_scale for part in parts)
    if split == "first" or free_count == 0:
        return unit_determinants(factors)
    log_scales = [factor.logdet / factor.rank for factor in factors]
    share = sum(log_scales) / free_count
    targets = [0.0 if part.fixes_scale else share for part in parts]
    return [
        factor.scaled(math.exp(target - log_scale))
        for factor, target, log_scale in zip(factors, targets, log_scales, strict=True)
    ]


METRICS = {
    "pullback": pullback.parts,
    "product": product_parts,
    "log-cholesky": log_cholesky.parts,
    "log-euclidean": log_euclidean.parts,
    "bures-wasserstein": bures_wasserstein.parts,
}
FactorMetric = str | Callable[[int], Manifold]
Metric = FactorMetric | Sequence[FactorMetric]


def is_by_mode(metric: object) -> TypeGuard[Sequence[FactorMetric]]:
    return isinstance(metric, Sequence) and not isinstance(metric, str)


def metric_name(metric: object) -> str:
    """What to call a name, a callable, a sequence of those, or a manifold that has a metric."""
    if is_by_mode(metric):
        return " × ".join(map(metric_name, metric))
    if hasattr(metric, "__name__"):
        return str(metric.__name__)
    if isinstance(metric, KroneckerSPD):
        return metric_name(metric.metric)
    return str(getattr(metric, "metric", metric))


def check_metric(metric: object) -> None:
    """Refuse what is not a metric, as far as that can be told without the modes' sizes."""
    if not is_by_mode(metric):
        if not callable(metric):
            check_choice(metric, "metric", METRICS)
        return
    for mode, entry in enumerate(metric):
        if not callable(entry):
            check_choice(entry, f"The metric of mode {mode}, if not a callable,", METRICS)


def _mode_part(metric: FactorMetric, dims: Dims, mode: int) -> Part:
    """The geometry that a mode has when every mode has this metric."""
    if callable(metric):
        return OwnMetric(dims[mode], metric(dims[mode]))
    return METRICS[metric](dims)[mode]


def metric_parts(metric: Metric, dims: Dims) -> list[Part]:
    """The geometry of each mode's factor."""
    check_metric(metric)
    if isinstance(metric, str):
        return METRICS[metric](dims)
    if callable(metric):
        return [_mode_part(metric, dims, mode) for mode in range(len(dims))]
    if len(metric) != len(dims):
        raise ValueError(
            f"metric lists {len(metric)} metrics, and there are {len(dims)} modes. Give one for "
            "each mode, or a single one that is not in a list."
        )
    parts = [_mode_part(entry, dims, mode) for mode, entry in enumerate(metric)]
    if parts[0].fixes_scale:
        raise ValueError(
            "The metric of mode 0 fixes its factor's determinant, but the first factor carries "
            "the overall scale. Give that mode a metric on all positive-definite matrices."
        )
    return parts


class KroneckerSPD(PartwiseManifold):
    """The manifold of Kronecker products of symmetric positive-definite matrices.

    A point is a list of one matrix for each mode, and so is a tangent vector; those that the
    methods return also support arithmetic. Under a named metric, every method of pymanopt's
    `Manifold` is exact: `retraction` is `exp` on any ordinary step, and `transport` is parallel.
    The exception is Bures-Wasserstein's `transport`, which is parallel only to first order.
    `egrad2rgrad` is short for `euclidean_to_riemannian_gradient`. Random points and vectors obey
    `np.random.seed`. A point of the wrong shape or off the manifold raises `ValueError`. A step
    that is NaN or infinite raises it in `exp`, and gives a `StepWarning` in `retraction`.

    Where the scales are free, `[c * A, B / c]` and `[A, B]` are different points with the same
    Kronecker product. So `dist` depends on how each point splits its scale among the factors, and
    so do `log`, `geodesic`, `mean`, `distances` and `coordinates`. To compare covariances,
    `normalize` them alike, or use the pullback metric, whose `dist` is that between the products.
    A `KroneckerMatrix` stands for the point with all of its scale in the first factor.

    Args:
        dims: The size of each of two or more modes.
        metric: `"pullback"` is the affine-invariant metric of the p×p product; every factor but
            the first has determinant 1. `"product"` (affine-invariant), `"log-cholesky"`,
            `"log-euclidean"` and `"bures-wasserstein"` apply to each factor, and leave the scales
            free. So does a callable from d to a pymanopt manifold of d×d matrices. A sequence
            gives one metric for each mode, and each mode has the geometry that it would have under
            that metric alone. So a `"pullback"` mode has the weight p / d, and determinant 1 unless
            it is the first. The first factor's scale, and so the overall one, is always free.

    Example:
        >>> manifold = km.KroneckerSPD((2, 3))
        >>> manifold.dim
        8
        >>> point = manifold.normalize([np.eye(2), 4 * np.eye(3)])
        >>> point[0]
        array([[4., 0.],
               [0., 4.]])
        >>> mixed = km.KroneckerSPD((2, 3), metric=["log-cholesky", "bures-wasserstein"])
        >>> mixed.normalize(point, split="even")[0]
        array([[2., 0.],
               [0., 2.]])

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935.
    """

    def __init__(self, dims: Iterable[int], *, metric: Metric = "pullback") -> None:
        self.dims = mode_sizes(dims)
        self.metric = metric
        name = f"Kronecker SPD manifold of dims {self.dims} with the {metric_name(metric)} metric"
        super().__init__(name, metric_parts(metric, self.dims))

    def normalize(
        self, factors: Iterable[ArrayLike] | KroneckerMatrix, split: str = "first"
    ) -> list[Array]:
        """The point with the same Kronecker product, and its scale split in a standard way.

        A factor's scale is the geometric mean of its eigenvalues.

        Args:
            factors: One positive-definite matrix for each mode, or a `KroneckerMatrix`.
            split: `"first"` puts all of the scale in the first factor, which gives a point under
                every named metric. `"even"` gives the same scale to every factor whose scale this
                metric leaves free, and the others keep determinant 1. Under the pullback metric
                only the first is free, so the two agree.

        Returns:
            A list of matrices.
        """
        return [factor.matrix for factor in split_scale(self._factors(factors), self.parts, split)]

    def _factors(self, factors: Iterable[ArrayLike] | KroneckerMatrix) -> Factors:
        """The caller's matrices, checked and factorised."""
        if isinstance(factors, KroneckerMatrix):
            factors = factors.factors
        return definite_factors(shaped(factors, [(size, size) for size in self.dims]))


def definite_factors(matrices: Iterable[ArrayLike]) -> Factors:
    """Factorise each mode's matrix, or say which is not symmetric and positive definite."""
    factors: list[Factor] = []
    for mode, matrix in enumerate(matrices):
        try:
            factors.append(Cholesky.of(symmetric_matrix(matrix, f"Factor {mode}")))
        except np.linalg.LinAlgError:
            raise ValueError(f"Factor {mode} is not positive definite.") from None
    return factors
