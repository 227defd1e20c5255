"""The Bures-Wasserstein metric (Malagò et al., 2018; Han et al., 2021) on each factor.

A vector U stands for the L with `LA + AL = U`, and its squared length is `tr(LU) / 2`. The scales
are free, and the metric depends on the data's units. It is not complete: a geodesic ends where
`I + L` becomes singular, and `retraction` shortens a step that would pass that.
"""

import math

import numpy as np

from kronmanifold._manifold.part import Part
from kronmanifold._matrices.linalg.dense import cholesky, eigh, identity, symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._types import Array, Dims

from .spectral import Spectral

# The root changes by at most this share in one step of the transport's integration.
_STEP = 0.15
Stage = tuple[Array, Array, Array]


class BuresWasserstein(Spectral):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._paths: Memo[list[list[Stage]]] = Memo(1)

    def _stretches(self, values: Array) -> Array:
        return np.sqrt(2 * np.add.outer(values, values))

    def _lyapunov(self, point: Array, vector: Array) -> Array:
        at = self.spectrum(point)
        return at.out_of(2 * at.into(vector) / at.stretches**2)

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        slope, lift = symmetrize(gradient), self._lyapunov(point, vector)
        own = (symmetrize(hessian) + symmetrize(lift @ slope)) @ point
        return symmetrize(4 * own + 2 * slope @ vector - 4 * lift @ symmetrize(slope @ point))

    def exp(self, point: Array, vector: Array) -> Array:
        half = (identity(self.size) + self._lyapunov(point, vector)) @ self.root(point).root
        return half @ half.T

    def retraction(self, point: Array, vector: Array) -> Array:
        cholesky(identity(self.size) + self._lyapunov(point, vector))  # Or the geodesic has ended.
        return self.exp(point, vector)

    def _lift(self, start: Array, end: Array) -> Array:
        """The L whose geodesic reaches `end`."""
        root = self.root(start)
        axes, singular, _ = np.linalg.svd(root.root.T @ self.root(end).root)
        half = root.whitener.T @ (axes * np.sqrt(singular))
        return half @ half.T - identity(self.size)

    def log(self, start: Array, end: Array) -> Array:
        return 2 * symmetrize(self._lift(start, end) @ start)

    def _path(self, start: Array, end: Array, nodes: Array) -> list[list[Stage]]:
        """At each node of each step: the point's eigenvectors, sums of eigenvalues and motion."""
        lift = self._lift(start, end)
        rates = np.linalg.eigvalsh(lift)
        steps = min(math.ceil(np.max(abs(rates) / np.minimum(1, 1 + rates)) / _STEP) or 1, 100)

        def stage(time: float) -> Stage:
            carrier = identity(self.size) + time * lift
            values, vectors = eigh(carrier @ start @ carrier)
            return vectors, np.add.outer(values, values) * steps, lift @ start @ carrier @ vectors

        return [[stage((step + node) / steps) for node in nodes] for step in range(steps)]

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        """Parallel transport has no closed form, so its equation for L is integrated."""
        from scipy.integrate import DOP853 as rule

        lift, slopes = self._lyapunov(start, vector), np.zeros((len(rule.B), self.size**2))
        for stages in self._paths.get(lambda: self._path(start, end, rule.C), start, end):
            for index, (vectors, sums, motion) in enumerate(stages):
                trial = lift + rule.A[index].dot(slopes).reshape(lift.shape)
                force = vectors.T.dot(trial).dot(motion)
                slopes[index] = -vectors.dot((force + force.T) / sums).dot(vectors.T).ravel()
            lift = lift + rule.B.dot(slopes).reshape(lift.shape)
        return 2 * symmetrize(lift @ end)


def parts(dims: Dims) -> list[Part]:
    return [BuresWasserstein(size) for size in dims]
