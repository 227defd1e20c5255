"""The orthogonalised pullback metric.

Every factor but the first has determinant 1, and factor k has the weight p / d_k. The map from
the factors to their Kronecker product is then an isometry into the affine-invariant p×p matrices.
"""

import math

import numpy as np
from scipy.linalg import helmert

from kronmanifold._linalg.dense import EPS, diagonals, symmetrize
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._types import Array, Dims

from .affine_invariant import AffineInvariant
from .part import Part

# The mean log eigenvalue may miss 0 by this, plus rounding that grows with the inflation.
_LOG_SCALE_TOLERANCE = 1e-7
_ROUNDING = 16 * EPS


class UnitDeterminant(AffineInvariant):
    """The matrices of determinant 1. Geodesics that start along them stay among them."""

    fixes_scale = True

    def __init__(self, size: int, weight: float) -> None:
        super().__init__(size, weight)
        self._dimension -= 1

    def _checked_root(self, point: Array) -> Cholesky:
        root = super()._checked_root(point)
        excess = abs(root.logdet) / self.size - _LOG_SCALE_TOLERANCE
        if excess > 0 and excess > _ROUNDING * root.inflation:
            raise ValueError(
                f"its log-determinant is {root.logdet:.3g}, and the pullback metric needs "
                "determinant 1 for every factor but the first."
            )
        return root

    def _are_plainly_points(self, points: Array, roots: Array) -> Array:
        log_scales = 2 * np.log(diagonals(roots)).mean(axis=1)
        return super()._are_plainly_points(points, roots) & (abs(log_scales) < _LOG_SCALE_TOLERANCE)

    def coordinates(self, point: Array, vectors: Array) -> Array:
        """The whitened diagonal sums to zero, so its Helmert contrasts stand for it."""
        diagonal, rest = np.hsplit(super().coordinates(point, vectors), [self.size])
        return np.hstack([diagonal @ helmert(self.size).T, rest])

    def vectors(self, point: Array, coordinates: Array) -> Array:
        contrasts, rest = np.hsplit(coordinates, [self.size - 1])
        return super().vectors(point, np.hstack([contrasts @ helmert(self.size), rest]))

    def random_point(self, centre: Array | None = None) -> Array:
        matrix = super().random_point(centre)
        return matrix * math.exp(-Cholesky.of(matrix).logdet / self.size)

    def projection(self, point: Array, vector: Array) -> Array:
        """`sym(U) − tr(A⁻¹ U) A / d`, which leaves out the change of scale."""
        entries = vector.reshape(*vector.shape[:-2], -1)
        along = entries.dot(self.root(point).precision.ravel()) / self.size
        return symmetrize(vector) - along[..., None, None] * point

    def _log_stretches(self, root: Cholesky, values: Array) -> Array:
        # Each step also undoes the rounding that has crept into the determinant.
        return values - (values.sum(axis=-1, keepdims=True) + root.logdet) / self.size


def parts(dims: Dims) -> list[Part]:
    cells = math.prod(dims)
    rest = (UnitDeterminant(size, cells / size) for size in dims[1:])
    return [AffineInvariant(dims[0], cells / dims[0]), *rest]
