"""The log-Cholesky metric (Lin, 2019) on each factor.

The strict lower triangle of a factor's Cholesky root and the logs of its diagonal are flat
coordinates. The scales are free. The metric depends on the data's units and on the order of the
levels, so optimizers are slow in it when the variances are far from 1.
"""

import numpy as np

from kronmanifold._linalg.dense import diagonals, from_root, symmetrize
from kronmanifold._linalg.modes import row_squares
from kronmanifold._types import Array

from .part import NamedMetric, triangle


def _lower(matrix: Array, diagonal: Array) -> Array:
    """The strict lower triangle of `matrix`, with another diagonal."""
    lower = np.tril(matrix)
    levels = np.arange(matrix.shape[-1])
    lower[..., levels, levels] = diagonal
    return lower


def _scale_diagonal(matrix: Array, scales: Array | float) -> Array:
    return _lower(matrix, diagonals(matrix) * scales)


class LogCholesky(NamedMetric):
    """The log-Cholesky metric. Below, L is a point's Cholesky root, and U a tangent vector."""

    def representations(self, points: Array) -> Array:
        """The flat coordinates of a point or a stack: L, with the logs of its diagonal."""
        roots = self.roots(points)
        return _lower(roots, np.log(diagonals(roots)))

    def squared_distances(self, start: Array, ends: Array) -> Array:
        return row_squares(ends - start)

    def _root_change(self, point: Array, vector: Array) -> Array:
        """The change of L along U: L times the lower half of `L⁻¹ U L⁻ᵀ`."""
        root = self.root(point)
        return root.root @ _scale_diagonal(root.whitened(vector), 0.5)

    def _to_flat(self, point: Array, vector: Array) -> Array:
        """The change of the coordinates along U."""
        pivots = self.root(point).root.diagonal()
        return _scale_diagonal(self._root_change(point, vector), 1 / pivots)

    def _from_flat(self, point: Array, flat: Array) -> Array:
        """Undo `_to_flat`. Only the lower triangle of `flat` is read."""
        root = self.root(point).root
        return 2 * symmetrize(_scale_diagonal(flat, root.diagonal()) @ root.T)

    def random_tangent_vector(self, point: Array) -> Array:
        return self._from_flat(point, np.random.standard_normal(self.shape))

    def coordinates(self, point: Array, vectors: Array) -> Array:
        columns, rows = triangle(self.size)
        return self._to_flat(point, vectors)[:, rows, columns]

    def vectors(self, point: Array, coordinates: Array) -> Array:
        columns, rows = triangle(self.size)
        flat = np.zeros((len(coordinates), *self.shape))
        flat[:, rows, columns] = coordinates
        return self._from_flat(point, flat)

    def inner_product(self, point: Array, first: Array, second: Array) -> float:
        flat = self._to_flat(point, first)
        other = flat if second is first else self._to_flat(point, second)
        return float(np.vdot(flat, other))

    def euclidean_to_riemannian_gradient(self, point: Array, gradient: Array) -> Array:
        """The gradient in L is `2 sym(G) L`, and in the logs it has the factor `diag(L)` too."""
        root = self.root(point).root
        by_root = 2 * symmetrize(gradient) @ root
        return self._from_flat(point, _scale_diagonal(by_root, root.diagonal()))

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """The change along U of the gradient in the coordinates, by the product rule."""
        root = self.root(point).root
        change = self._root_change(point, vector)
        gradient = 2 * symmetrize(gradient)
        by_root = 2 * symmetrize(hessian) @ root + gradient @ change
        by_log = by_root.diagonal() * root.diagonal()
        by_log += (gradient @ root).diagonal() * change.diagonal()
        return self._from_flat(point, _lower(by_root, by_log))

    def exp(self, point: Array, vector: Array) -> Array:
        flat = self.representations(point) + self._to_flat(point, vector)
        return from_root(_lower(flat, np.exp(diagonals(flat))))

    def log(self, start: Array, end: Array) -> Array:
        return self._from_flat(start, self.representations(end) - self.representations(start))

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        return self._from_flat(end, self._to_flat(start, vector))
