"""The orthogonalised pullback metric of Simonis and Wells (2025), one factor at a time.

The map from the factors to their Kronecker product pulls the affine-invariant metric of the p×p
matrices back to the factors. Its terms across modes are multiples of `tr(A_k⁻¹ U_k)`, and vanish
once every factor but the first has determinant 1. What is left is each factor's own
affine-invariant metric, with the weight `p / d_k`. The map is then an isometry. (The paper
prints the reciprocal of that weight; its proof has this one.)

The *product* metric is the same with weights of 1 and free determinants. A cost that depends on the
Kronecker product alone is then flat along D − 1 directions.
"""

import math

import numpy as np
from scipy.linalg import helmert

from kronmanifold._linalg.dense import EPS, diagonals, eigh, from_root, lower_inverse, symmetrize
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.memo import Memo
from kronmanifold._types import Array, Dims

from .part import NamedMetric, Part, packed, unpacked

# The mean log eigenvalue may miss 0 by this, plus rounding that grows with the inflation.
_LOG_SCALE_TOLERANCE = 1e-7
_ROUNDING = 16 * EPS
# Eigenvalues that span more than this ratio keep too few digits. The singular values of a root
# keep far more, and take twice as long.
_WIDEST_SPECTRUM = 1e5


def pullback(dims: Dims, mode: int) -> Part:
    """The geometry of one mode's factor under the pullback metric."""
    weight = math.prod(dims) / dims[mode]
    return AffineInvariant(dims[mode], weight) if mode == 0 else UnitDeterminant(dims[mode], weight)


class AffineInvariant(NamedMetric):
    """The affine-invariant metric on the d×d positive-definite matrices, times a weight w.

    Below, A and B are points, L is the Cholesky root of A, and U and V are tangent vectors. L
    serves wherever the paper has `A^½`, and `root.whitened(U)` is `L⁻¹ U L⁻ᵀ`.
    """

    def __init__(self, size: int, weight: float = 1.0) -> None:
        super().__init__(size)
        self.weight = weight
        self._geodesics: Memo[tuple[Array, Array]] = Memo(2)
        self._carriers: Memo[Array] = Memo(1)

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        """`w tr(A⁻¹ U A⁻¹ V)`, which is w times the plain product of the whitened vectors."""
        root = self.root(point)
        white = root.whitened(first)
        other = white if second is first else root.whitened(second)
        return self.weight * np.vdot(white, other)

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        """`Π(A G A / w)`, for the Euclidean gradient G and the `projection` Π."""
        return self.projection(point, point.dot(gradient).dot(point) / self.weight)

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """`Π((A H + U sym(G)) A / w)`, where H is the change of G along U."""
        change = (point.dot(hessian) + vector.dot(symmetrize(gradient))).dot(point)
        return self.projection(point, change / self.weight)

    def exp(self, point: Array, vector: Array) -> Array:
        """`L exp(L⁻¹ U L⁻ᵀ) Lᵀ`."""
        root = self.root(point)
        values, axes = eigh(root.whitened(vector))
        stretches = np.exp(self._without_drift(root, values) / 2)
        end = from_root(root.root @ (axes * stretches[..., None, :]))
        if end.ndim == 2:  # An optimizer often transports along the step that it has just taken.
            self._geodesics.get(lambda: (axes, stretches), point, end)
        return end

    def log(self, start: Array, end: Array) -> Array:
        """`L log(L⁻¹ B L⁻ᵀ) Lᵀ`, from A to B."""
        axes, stretches = self._geodesic(start, end)
        white = (axes * (2 * np.log(stretches))[..., None, :]) @ axes.swapaxes(-1, -2)
        return self.projection(start, self.root(start).coloured(white))

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        """`E U Eᵀ` from A to B, where the carrier E is `(B A⁻¹)^½`."""

        def carrier_of() -> Array:
            axes, stretches = self._geodesics.get(lambda: self._geodesic(start, end), start, end)
            root = self.root(start)
            return root.root.dot(axes * stretches).dot(axes.T.dot(root.whitener))

        carrier = self._carriers.get(carrier_of, start, end)
        return symmetrize(carrier.dot(vector).dot(carrier.T))

    def squared_distances(self, start: Array, ends: Array) -> Array:
        """`w Σ log² λ`, over the eigenvalues λ of `L⁻¹ B L⁻ᵀ`. The points come as their roots."""
        relative_roots = lower_inverse(start) @ ends
        values = np.linalg.eigvalsh(from_root(relative_roots), "U")
        is_wide = _is_wide(values)
        if is_wide.any():
            values[is_wide] = np.linalg.svd(relative_roots[is_wide], compute_uv=False) ** 2
        return self.weight * np.square(np.log(values)).sum(axis=1)

    def random_tangent_vector(self, point: Array) -> Array:
        vector = self.root(point).coloured(self._random_symmetric() / np.sqrt(self.weight))
        return self.projection(point, vector)

    def coordinates(self, point: Array, vectors: Array) -> Array:
        """The entries of `√w L⁻¹ U L⁻ᵀ`."""
        return packed(self.root(point).whitened(vectors)) * np.sqrt(self.weight)

    def vectors(self, point: Array, coordinates: Array) -> Array:
        return self.root(point).coloured(unpacked(coordinates / np.sqrt(self.weight), self.size))

    def _without_drift(self, root: Cholesky, values: Array) -> Array:
        """A step's whitened eigenvalues, corrected so that it ends on the manifold."""
        return values

    def _geodesic(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The eigenvectors of `end` whitened by `start`, and the roots of its eigenvalues."""
        relative_roots = self.root(start).whitener @ self.roots(end)
        if end.ndim == 2:
            axes, stretches, _ = np.linalg.svd(relative_roots)
            return axes, stretches
        values, axes = eigh(from_root(relative_roots))
        is_wide = _is_wide(values)
        axes[is_wide], singular, _ = np.linalg.svd(relative_roots[is_wide])
        values[is_wide] = singular**2
        return axes, np.sqrt(values)


class UnitDeterminant(AffineInvariant):
    """The matrices of determinant 1, whose tangent vectors have `tr(A⁻¹ U) = 0`.

    Geodesics that start along them stay among them, so little but the projection differs.
    """

    fixes_scale = True

    def __init__(self, size: int, weight: float) -> None:
        super().__init__(size, weight)
        self._dimension -= 1

    def projection(self, point: Array, vector: Array) -> Array:
        """`sym(U) − tr(A⁻¹ U) A / d`, which leaves out the change of scale."""
        entries = vector.reshape(*vector.shape[:-2], -1)
        along = entries.dot(self.root(point).precision.ravel()) / self.size
        return symmetrize(vector) - along[..., None, None] * point

    def _without_drift(self, root: Cholesky, values: Array) -> Array:
        """Each step also undoes the rounding that has crept into the determinant."""
        return values - (values.sum(axis=-1, keepdims=True) + root.logdet) / self.size

    def _checked_root(self, point: Array) -> Cholesky:
        root = super()._checked_root(point)
        excess = abs(root.logdet) / self.size - _LOG_SCALE_TOLERANCE
        if excess > 0 and excess > _ROUNDING * root.inflation:
            raise ValueError(
                f"its log-determinant is {root.logdet:.3g}, and the pullback metric needs "
                "determinant 1 for every factor but the first."
            )
        return root

    def _are_valid(self, roots: Array) -> bool:
        log_scales = 2 * np.log(diagonals(roots)).mean(axis=1)
        return bool((abs(log_scales) < _LOG_SCALE_TOLERANCE).all())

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


def _is_wide(values: Array) -> Array:
    """Whether each row of ascending eigenvalues must be found again from its matrix's root."""
    return values[:, -1] > _WIDEST_SPECTRUM * values[:, 0]
