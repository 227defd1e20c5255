"""The Bures-Wasserstein metric (Malagò et al., 2018; Han et al., 2021) on each factor.

A vector U stands for the L with `LA + AL = U`, and its squared length is `tr(LU) / 2`. The scales
are free, and the metric depends on the data's units. It is not complete: a geodesic ends where
`I + L` becomes singular, and `retraction` shortens a step that would pass that.
"""

import numpy as np

from kronmanifold._linalg.dense import cholesky, from_root, identity, symmetrize
from kronmanifold._linalg.memo import Memo
from kronmanifold._linalg.modes import row_squares
from kronmanifold._types import Array

from .spectral import Spectral


class BuresWasserstein(Spectral):
    """The Bures-Wasserstein metric. Below, A is a point, U a tangent vector, and L its lift."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._carriers: Memo[Array] = Memo(1)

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
        carrier = identity(self.size) + self._lyapunov(point, vector)
        return from_root(carrier @ self.root(point).root)

    def retraction(self, point: Array, vector: Array) -> Array:
        """`exp`, but a step past the geodesic's end raises `LinAlgError`."""
        cholesky(identity(self.size) + self._lyapunov(point, vector))
        return self.exp(point, vector)

    def exps(self, point: Array, vectors: Array) -> Array:
        """Past its end a geodesic turns back, so such a vector raises `LinAlgError`."""
        np.linalg.cholesky(identity(self.size) + self._lyapunov(point, vectors))
        return self.exp(point, vectors)

    def _carrier(self, start: Array, end: Array) -> Array:
        """The `I + L` whose geodesic reaches `end`: the optimal map between two normal laws."""
        root = self.root(start)
        axes, singular, _ = np.linalg.svd(root.root.T @ self.roots(end))
        return from_root(root.whitener.T @ (axes * np.sqrt(singular)[..., None, :]))

    def log(self, start: Array, end: Array) -> Array:
        """`LA + AL`, for the lift L of the geodesic that reaches the end."""
        lift = self._carrier(start, end) - identity(self.size)
        return 2 * symmetrize(lift @ start)

    def squared_distances(self, start: Array, ends: Array) -> Array:
        """The least `‖R − S Q‖²` over orthogonal Q, for the points' roots R and S.

        The usual formula, a difference of traces, loses half of the digits between close points.
        """
        left, _, right = np.linalg.svd(ends.swapaxes(-1, -2) @ start)
        return row_squares(start - ends @ left @ right)

    def transport(self, start: Array, end: Array, vector: Array) -> Array:
        """`2 sym(L A C)`, where the carrier C takes A to the end, `C A C`.

        The geodesic moves a root R of A along a line to `C R`, and U changes R by `L R`. This is
        what the same change of `C R` does to the end. It carries the geodesic's velocity exactly,
        never lengthens a vector, and agrees to first order with parallel transport, which has no
        closed form.
        """
        carrier = self._carriers.get(lambda: self._carrier(start, end), start, end)
        return 2 * symmetrize(self._lyapunov(start, vector) @ start @ carrier)
