"""The manifold of Kronecker products of positive-definite matrices."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._checks import check_choice, mode_sizes, symmetric_matrix
from kronmanifold._matrices.covariances.public import KroneckerMatrix
from kronmanifold._matrices.factors.base import Factor, Factors, unit_determinants
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._types import Array, Dims

from .metrics import bures_wasserstein, log_cholesky, log_euclidean, own_metric, product, pullback
from .part import Part
from .partwise import PartwiseManifold, shaped

METRICS = {
    "pullback": pullback.parts,
    "product": product.parts,
    "log-cholesky": log_cholesky.parts,
    "log-euclidean": log_euclidean.parts,
    "bures-wasserstein": bures_wasserstein.parts,
}
Metric = str | Callable[[int], Manifold]


def metric_name(metric: object) -> str:
    """What to call a metric that is given as a name, a callable, or a manifold that has one."""
    if hasattr(metric, "__name__"):
        return str(metric.__name__)
    return str(getattr(metric, "metric", metric))


def metric_parts(metric: Metric, dims: Dims) -> list[Part]:
    """The geometry of each mode's factor."""
    if callable(metric):
        return own_metric.parts(metric, dims)
    check_choice(metric, "metric", METRICS)
    return METRICS[metric](dims)


class KroneckerSPD(PartwiseManifold):
    """The manifold of Kronecker products of symmetric positive-definite matrices.

    A point is a list of one matrix for each mode, and so is a tangent vector; those that the
    methods return also support arithmetic. Under a named metric, every method of pymanopt's
    `Manifold` is exact: `retraction` is `exp` on any ordinary step, and `transport` is parallel.
    `egrad2rgrad` is short for `euclidean_to_riemannian_gradient`. Random points and vectors obey
    `np.random.seed`. A point of the wrong shape or off the manifold raises `ValueError`.

    Args:
        dims: The size of each of two or more modes.
        metric: `"pullback"` is the affine-invariant metric of the p×p product; every factor but
            the first has determinant 1. `"product"` (affine-invariant), `"log-cholesky"`,
            `"log-euclidean"` and `"bures-wasserstein"` apply to each factor, and leave the scales
            free. So does a callable from d to a pymanopt manifold of d×d matrices.

    Example:
        >>> manifold = km.KroneckerSPD((2, 3))
        >>> manifold.dim
        8
        >>> point = manifold.normalize([np.eye(2), 4 * np.eye(3)])
        >>> point[0]
        array([[4., 0.],
               [0., 4.]])

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935.
    """

    def __init__(self, dims: Iterable[int], *, metric: Metric = "pullback") -> None:
        self.dims = mode_sizes(dims)
        self.metric = metric
        name = f"Kronecker SPD manifold of dims {self.dims} with the {metric_name(metric)} metric"
        super().__init__(name, metric_parts(metric, self.dims))

    def normalize(self, factors: Iterable[ArrayLike] | KroneckerMatrix) -> list[Array]:
        """The point with the same Kronecker product, and all of its scale in the first factor.

        Args:
            factors: One positive-definite matrix for each mode, or a `KroneckerMatrix`.

        Returns:
            A list of matrices, which is a point under every named metric.
        """
        if isinstance(factors, KroneckerMatrix):
            factors = factors.factors
        matrices = shaped(factors, [(size, size) for size in self.dims])
        return [factor.matrix for factor in unit_determinants(definite_factors(matrices))]


def definite_factors(matrices: Iterable[ArrayLike]) -> Factors:
    """Factorise each mode's matrix, or say which is not symmetric and positive definite."""
    factors: list[Factor] = []
    for mode, matrix in enumerate(matrices):
        try:
            factors.append(Cholesky.of(symmetric_matrix(matrix, f"Factor {mode}")))
        except np.linalg.LinAlgError:
            raise ValueError(f"Factor {mode} is not positive definite.") from None
    return factors
