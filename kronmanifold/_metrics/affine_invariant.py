"""The affine-invariant metric on one factor, `⟨U, V⟩ = weight · tr(A⁻¹ U A⁻¹ V)`.

The product metric: the affine-invariant metric on each factor, unweighted.

The scales are free, so a cost that depends on the Kronecker product alone is flat along D − 1
directions.
"""

import numpy as np

from kronmanifold._linalg.dense import eigh, from_root, lower_inverse, symmetrize
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.memo import Memo
from kronmanifold._types import Array, Dims

from .part import NamedMetric, Part, packed, unpacked

# Eigenvalues that span more than this ratio keep too few digits. The singular values of a root
# keep far more, and take twice as long.
_WIDEST_SPECTRUM = 1e5


def _is_wide(values: Array) -> Array:
    """Whether each row of ascending eigenvalues must be found again from its matrix's root."""
    return values[:, -1] > _WIDEST_SPECTRUM * values[:, 0]


class AffineInvariant(NamedMetric):
    """Below, A is a point with Cholesky root L, and U a tangent vector. All are d×d."""

    def __init__(self, size: int, weight: float = 1.0) -> None:
        super().__init__(size)
        self.weight = weight
        self._geodesics: Memo[tuple[Array, Array]] = Memo(2)
        self._carriers: Memo[Array] = Memo(1)

    def random_tangent_vector(self, point: Array) -> Array:
        vector = self.root(point).coloured(self._random_symmetric() / np.sqrt(self.weight))
        return self.projection(point, vector)

    def coordinates(self, point: Array, vectors: Array) -> Array:
        return packed(self.root(point).whitened(vectors)) * np.sqrt(self.weight)

    def vectors(self, point: Array, coordinates: Array) -> Array:
        return self.root(point).coloured(unpacked(coordinates / np.sqrt(self.weight), self.size))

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
        end = from_root(root.root @ (axes * stretches[..., None, :]))
        if end.ndim == 2:  # An optimizer often transports along the step that it has just taken.
            self._geodesics.get(lambda: (axes, stretches), point, end)
        return end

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

    def log(self, start: Array, end: Array) -> Array:
        """`L log(L⁻¹ B L⁻ᵀ) Lᵀ`, from A to B."""
        axes, stretches = self._geodesic(start, end)
        white = (axes * (2 * np.log(stretches))[..., None, :]) @ axes.swapaxes(-1, -2)
        return self.projection(start, self.root(start).coloured(white))

    def representations(self, points: Array) -> Array:
        return self.roots(points)

    def squared_distances(self, start: Array, ends: Array) -> Array:
        """`weight · Σ log² λ`, over the eigenvalues λ of `L⁻¹ B L⁻ᵀ`."""
        relative_roots = lower_inverse(start) @ ends
        values = np.linalg.eigvalsh(from_root(relative_roots), "U")
        is_wide = _is_wide(values)
        if is_wide.any():
            values[is_wide] = np.linalg.svd(relative_roots[is_wide], compute_uv=False) ** 2
        return self.weight * np.square(np.log(values)).sum(axis=1)

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        """`E U Eᵀ` from A to B, where the carrier E is `(B A⁻¹)^½`."""

        def carrier_of() -> Array:
            axes, stretches = self._geodesics.get(lambda: self._geodesic(start, end), start, end)
            root = self.root(start)
            return root.root.dot(axes * stretches).dot(axes.T.dot(root.whitener))

        carrier = self._carriers.get(carrier_of, start, end)
        return symmetrize(carrier.dot(vector).dot(carrier.T))


def product_parts(dims: Dims) -> list[Part]:
    return [AffineInvariant(size) for size in dims]
