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
_MAX_STEPS = 100
# What the transport's equation needs at one point `C A C` of a geodesic, where `C = I + tL`: its
# eigenvectors V, the sums of each two eigenvalues times the number of steps, and `L A C V`.
Stage = tuple[Array, Array, Array]


class BuresWasserstein(Spectral):
    """Below, A is a point, U a tangent vector, and L the lift of U. All are d×d."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._paths: Memo[list[list[Stage]]] = Memo(1)

    def _stretches(self, values: Array) -> Array:
        return np.sqrt(2 * np.add.outer(values, values))

    def _lyapunov(self, point: Array, vector: Array) -> Array:
        """The lift of U: the L with `LA + AL = U`."""
        at = self.spectrum(point)
        return at.out_of(2 * at.into(vector) / at.stretches**2)

    def euclidean_to_riemannian_hessian(
        self, point: Array, gradient: Array, hessian: Array, vector: Array
    ) -> Array:
        """`sym(4 (H + sym(LG)) A + 2 G U − 4 L sym(GA))`, for the symmetric parts G and H.

        G is the Euclidean gradient, and H its change along U.
        """
        slope = symmetrize(gradient)
        lift = self._lyapunov(point, vector)
        own = (symmetrize(hessian) + symmetrize(lift @ slope)) @ point
        return symmetrize(4 * own + 2 * slope @ vector - 4 * lift @ symmetrize(slope @ point))

    def exp(self, point: Array, vector: Array) -> Array:
        """`(I + L) A (I + L)`."""
        half = (identity(self.size) + self._lyapunov(point, vector)) @ self.root(point).root
        return half @ half.T

    def retraction(self, point: Array, vector: Array) -> Array:
        """`exp`, but a step past the geodesic's end raises `LinAlgError`."""
        cholesky(identity(self.size) + self._lyapunov(point, vector))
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
        """For each step along the geodesic, a stage at each of the rule's nodes."""
        lift = self._lift(start, end)
        rates = np.linalg.eigvalsh(lift)
        fastest = np.max(abs(rates) / np.minimum(1, 1 + rates))
        steps = min(max(math.ceil(fastest / _STEP), 1), _MAX_STEPS)

        def stage(time: float) -> Stage:
            carrier = identity(self.size) + time * lift
            values, vectors = eigh(carrier @ start @ carrier)
            sums = np.add.outer(values, values) * steps
            motion = lift @ start @ carrier @ vectors
            return vectors, sums, motion

        return [[stage((step + node) / steps) for node in nodes] for step in range(steps)]

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        """Parallel transport has no closed form, so its equation for the lift is integrated.

        The steps are of equal length, with the coefficients of SciPy's Runge-Kutta rule of order 8.
        """
        from scipy.integrate import DOP853 as rule

        lift = self._lyapunov(start, vector)
        path = self._paths.get(lambda: self._path(start, end, rule.C), start, end)
        slopes = np.zeros((len(rule.B), self.size**2))
        for stages in path:
            for index, (vectors, sums, motion) in enumerate(stages):
                trial = lift + rule.A[index].dot(slopes).reshape(lift.shape)
                force = vectors.T.dot(trial).dot(motion)
                slopes[index] = -vectors.dot((force + force.T) / sums).dot(vectors.T).ravel()
            lift = lift + rule.B.dot(slopes).reshape(lift.shape)
        return 2 * symmetrize(lift @ end)


def parts(dims: Dims) -> list[Part]:
    return [BuresWasserstein(size) for size in dims]
