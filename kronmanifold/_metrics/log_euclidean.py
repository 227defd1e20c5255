"""The log-Euclidean metric (Arsigny et al., 2007) on each factor.

The matrix logarithm is a flat coordinate, and the scales are free. The metric ignores the overall
unit, but not those of single levels, and it suits a factor less the worse that is conditioned.
"""

import numpy as np
from scipy.special import exprel

from kronmanifold._linalg.dense import eigh, from_root, symmetrize
from kronmanifold._linalg.modes import row_squares
from kronmanifold._types import Array

from .spectral import Spectral

# Between logs that are closer than this, a divided difference is replaced by its limit.
_LEAST_GAP = 1e-5


def _second_differences(logs: Array, first: Array, row: int) -> Array:
    """The second divided differences `exp[logs[row], logs[j], logs[k]]`, at `[j, k]`.

    Args:
        logs: The log eigenvalues, ascending, of shape `(d,)`.
        first: The first divided differences of `exp` at each pair of them, of shape `(d, d)`.
        row: The index that is held.
    """
    indices = np.broadcast_arrays(row, *np.ogrid[: len(logs), : len(logs)])
    low, middle, high = np.sort(indices, axis=0)
    gap = logs[high] - logs[low]
    mean = (logs[low] + logs[middle] + logs[high]) / 3
    apart = (first[high, middle] - first[middle, low]) / np.maximum(gap, _LEAST_GAP)
    return np.where(gap > _LEAST_GAP, apart, np.exp(mean) / 2)


class LogEuclidean(Spectral):
    """`⟨U, V⟩ = tr(Dlog(U) Dlog(V))`, where Dlog is the logarithm's derivative at the point."""

    def _stretches(self, values: Array) -> Array:
        """The divided differences of `exp`, which are its derivative in the eigenvectors."""
        logs = np.log(values)
        return np.maximum.outer(values, values) * exprel(-np.abs(logs - logs[:, None]))

    def representations(self, points: Array) -> Array:
        """The matrix logarithm of a point, or of each of a stack."""
        if points.ndim == 2:  # An optimizer has its spectrum at hand.
            values, vectors, _ = self.spectrum(points)
        else:
            vectors, singular, _ = np.linalg.svd(self.roots(points))
            values = singular**2
        return (vectors * np.log(values)[..., None, :]) @ vectors.swapaxes(-1, -2)

    def _to_flat(self, point: Array, vector: Array) -> Array:
        """The change of the point's logarithm along a vector."""
        at = self.spectrum(point)
        return at.out_of(at.into(vector) / at.stretches)

    def _from_flat(self, point: Array, flat: Array) -> Array:
        """Undo `_to_flat`."""
        at = self.spectrum(point)
        return at.out_of(at.into(flat) * at.stretches)

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """The Hessian in the logarithm, by the chain rule through `exp`, in the eigenvectors.

        The second derivative of `exp` adds `2 sym(Σ_j F_ij exp[i, j, k] G_jk)` at `[i, k]`, where
        F is the vector in flat coordinates and G the Euclidean gradient.
        """
        at = self.spectrum(point)
        flat = at.into(vector) / at.stretches
        slope = at.into(symmetrize(gradient))
        logs = np.log(at.values)
        rows = [
            flat[i] @ (_second_differences(logs, at.stretches, i) * slope) for i in range(self.size)
        ]
        flat_hessian = at.into(hessian) * at.stretches + 2 * np.array(rows)
        return at.out_of(flat_hessian * at.stretches)

    def exp(self, point: Array, vector: Array) -> Array:
        logs, vectors = eigh(self.representations(point) + self._to_flat(point, vector))
        return from_root(vectors * np.exp(logs / 2)[..., None, :])

    def log(self, start: Array, end: Array) -> Array:
        return self._from_flat(start, self.representations(end) - self.representations(start))

    def squared_distances(self, start: Array, ends: Array) -> Array:
        return row_squares(ends - start)

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        return self._from_flat(end, self._to_flat(start, vector))
