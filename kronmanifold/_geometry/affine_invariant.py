"""The affine-invariant metric on one factor, `⟨U, V⟩ = weight · tr(A⁻¹ U A⁻¹ V)`."""

import numpy as np

from .._linalg.memo import Memo
from .._linalg.roots import symmetrize
from .._types import Array
from .part import FullFactor


class AffineInvariant(FullFactor):
    def __init__(self, size: int, weight: float = 1.0) -> None:
        super().__init__(size)
        self.weight = weight
        self._geodesics: Memo[tuple[Array, Array, Array]] = Memo(1)

    def random_vector(self, point: Array) -> Array:
        vector = self.root(point).colour(self._random_symmetric() / np.sqrt(self.weight))
        return self.project(point, vector)

    def inner(self, point: Array, first: Array, second: Array) -> float:
        root = self.root(point)
        white = root.whiten(first)
        return self.weight * np.vdot(white, white if second is first else root.whiten(second))

    def project(self, point: Array, vector: Array) -> Array:
        return symmetrize(vector)

    def gradient(self, point: Array, gradient: Array) -> Array:
        return self.project(point, point.dot(gradient).dot(point) / self.weight)

    def hessian(self, point: Array, gradient: Array, hessian: Array, vector: Array) -> Array:
        change = (point.dot(hessian) + vector.dot(symmetrize(gradient))).dot(point)
        return self.project(point, change / self.weight)

    def exp(self, point: Array, vector: Array) -> Array:
        root = self.root(point)
        values, vectors = np.linalg.eigh(root.whiten(vector))
        half = root.root.dot(vectors * np.exp(values / 2))
        return half.dot(half.T)

    def _geodesic(self, start: Array, end: Array) -> tuple[Array, Array, Array]:
        """The SVD of one root against the other: its squared values are the eigenvalues."""
        return self._geodesics.get(
            lambda: np.linalg.svd(self.root(start).whitener.dot(self.root(end).root)), start, end
        )

    def log(self, start: Array, end: Array) -> Array:
        left, values, _ = self._geodesic(start, end)
        white = (left * (2 * np.log(values))).dot(left.T)
        return self.project(start, self.root(start).colour(white))

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        left, _, right = self._geodesic(start, end)
        rotation = left.dot(right)
        white = rotation.T.dot(self.root(start).whiten(vector)).dot(rotation)
        return self.root(end).colour(white)
