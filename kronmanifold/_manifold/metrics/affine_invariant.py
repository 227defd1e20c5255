"""The affine-invariant metric on one factor, `⟨U, V⟩ = weight · tr(A⁻¹ U A⁻¹ V)`."""

import numpy as np
from scipy.linalg import helmert

from kronmanifold._manifold.part import FullFactor, symmetric_units
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import eigh, symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._types import Array


class AffineInvariant(FullFactor):
    """Below, A is a point with Cholesky root L, and U a tangent vector. All are d×d."""

    def __init__(self, size: int, weight: float = 1.0) -> None:
        super().__init__(size)
        self.weight = weight
        self._geodesics: Memo[tuple[Array, Array]] = Memo(2)
        self._carriers: Memo[Array] = Memo(1)

    def random_tangent_vector(self, point: Array) -> Array:
        vector = self.root(point).coloured(self._random_symmetric() / np.sqrt(self.weight))
        return self.projection(point, vector)

    def basis(self, point: Array) -> list[Array]:
        units = symmetric_units(self.size) / np.sqrt(self.weight)
        if self.fixes_scale:
            traceless = np.tensordot(helmert(self.size), units[: self.size], 1)
            units = np.concatenate([traceless, units[self.size :]])
        return [self.root(point).coloured(unit) for unit in units]

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        root = self.root(point)
        white = root.whitened(first)
        other = white if second is first else root.whitened(second)
        return self.weight * np.vdot(white, other)

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        """`A G A / weight`, projected, for the Euclidean gradient G."""
        return self.projection(point, point.dot(gradient).dot(point) / self.weight)

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """`(A H + U sym(G)) A / weight`, projected, where H is the change of G along U."""
        change = (point.dot(hessian) + vector.dot(symmetrize(gradient))).dot(point)
        return self.projection(point, change / self.weight)

    def _log_stretches(self, root: Cholesky, values: Array) -> Array:
        """How far a step with these whitened eigenvalues goes along each of its axes."""
        return values

    def exp(self, point: Array, vector: Array) -> Array:
        """`L exp(L⁻¹ U L⁻ᵀ) Lᵀ`."""
        root = self.root(point)
        values, axes = eigh(root.whitened(vector))
        stretches = np.exp(self._log_stretches(root, values) / 2)
        half = root.root.dot(axes * stretches)
        end = half.dot(half.T)
        # An optimizer often transports along the step that it has just taken.
        self._geodesics.get(lambda: (axes, stretches), point, end)
        return end

    def _geodesic(self, start: Array, end: Array) -> tuple[Array, Array]:
        """The eigenvectors of `end` whitened by `start`, and the roots of its eigenvalues."""

        def decompose() -> tuple[Array, Array]:
            relative_root = self.root(start).whitener.dot(self.root(end).root)
            axes, stretches, _ = np.linalg.svd(relative_root)
            return axes, stretches

        return self._geodesics.get(decompose, start, end)

    def log(self, start: Array, end: Array) -> Array:
        """`L log(L⁻¹ B L⁻ᵀ) Lᵀ`, from A to B."""
        axes, stretches = self._geodesic(start, end)
        white = (axes * (2 * np.log(stretches))).dot(axes.T)
        return self.projection(start, self.root(start).coloured(white))

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        """`E U Eᵀ` from A to B, where the carrier E is `(B A⁻¹)^½`."""

        def carrier_of() -> Array:
            axes, stretches = self._geodesic(start, end)
            root = self.root(start)
            return root.root.dot(axes * stretches).dot(axes.T.dot(root.whitener))

        carrier = self._carriers.get(carrier_of, start, end)
        return symmetrize(carrier.dot(vector).dot(carrier.T))
