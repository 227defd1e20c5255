"""The derivatives of a caller's problem, which may be Euclidean or only Riemannian."""

import itertools

import numpy as np
import pymanopt

from kronmanifold._manifold.metrics.affine_invariant import AffineInvariant
from kronmanifold._manifold.part import Part
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.optimizers.components import arrays_in
from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector
from kronmanifold._optimization.problems.counted import Work
from kronmanifold._types import Array

from .layout import Layout

# Enough that a point's gradient outlasts those taken around it for its curvatures.
_REMEMBERED = 16


def _has(problem: pymanopt.Problem, derivative: str) -> bool:
    """pymanopt raises when it is asked for a derivative that it cannot make."""
    try:
        return getattr(problem, derivative, None) is not None
    except NotImplementedError:
        return False


def _euclidean_from_riemannian(part: Part, matrix: Array, gradient: Array) -> Array:
    """The d×d matrix G with `tr(G U) = ⟨gradient, U⟩` for each tangent vector U at `L Lᵀ`.

    Entry (i, j) of `Lᵀ G L` is that inner product for `U = sym(l_i l_jᵀ)`, where `l_i` is a column
    of L. Under the affine-invariant metric they add up to a closed form.
    """
    factor = Cholesky.of(matrix)
    if isinstance(part, AffineInvariant):
        return part.weight * factor.precision @ gradient @ factor.precision
    white = np.empty_like(factor.root)
    for i, j in itertools.combinations_with_replacement(range(factor.size), 2):
        half = np.outer(factor.root[:, i], factor.root[:, j]) / 2
        vector = part.projection(matrix, half + half.T)
        white[i, j] = white[j, i] = part.inner_product(matrix, gradient, vector)
    return factor.whitener.T @ white @ factor.whitener


class Derivatives:
    """A problem's gradient in the forms that a race needs. The last few are remembered.

    Attributes:
        given: The caller's problem.
        layout: That of its manifold.
        is_euclidean: Whether it has a Euclidean gradient, which holds under any metric.
        has_euclidean_hessian: Whether it has a Euclidean Hessian as well.
        work: If there is any, it is charged for each gradient that is not remembered.
    """

    def __init__(self, given: pymanopt.Problem, layout: Layout, work: Work | None = None) -> None:
        self.given = given
        self.layout = layout
        self.work = work
        self.is_euclidean = _has(given, "euclidean_gradient")
        self.has_euclidean_hessian = self.is_euclidean and _has(given, "euclidean_hessian")
        self._gradients = Memo[AnyVector](_REMEMBERED)

    def _compute(self, point: AnyPoint) -> AnyVector:
        if self.work:
            self.work.charge(1)
        if self.is_euclidean:
            return self.given.euclidean_gradient(list(point))
        try:
            gradient = self.given.riemannian_gradient(list(point))
        except NotImplementedError:
            raise ValueError(
                "The problem has no gradient. Give it euclidean_gradient= or "
                "riemannian_gradient=, or decorate its cost with pymanopt.function.autograd."
            ) from None
        return self.as_tangent(point, gradient)

    def as_tangent(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        """A caller's function may return plain lists, which have no arithmetic."""
        return self.layout.manifold.zero_vector(point) + vector

    def gradient(self, point: AnyPoint) -> AnyVector:
        """The Euclidean one if there is one, and otherwise the Riemannian. Do not change it."""
        return self._gradients.get(lambda: self._compute(point), *arrays_in(point))

    def by_factors(self, point: AnyPoint, index: int) -> list[Array]:
        """The Euclidean gradient by each factor of the Kronecker product at this position."""
        gradient = self.layout.entries(self.gradient(point))[index]
        if self.is_euclidean:
            return list(gradient)
        matrices = self.layout.entries(point)[index]
        parts = self.layout.manifolds[index].parts
        return list(map(_euclidean_from_riemannian, parts, matrices, gradient))

    def white_gradients(self, point: AnyPoint, index: int) -> list[Array]:
        """`W = Lᵀ sym(G) L` for each factor `L Lᵀ` there, where G is its Euclidean gradient.

        The trace of W is the cost's derivative by the log of that factor's scale.
        """
        roots = [Cholesky.of(matrix).root for matrix in self.layout.entries(point)[index]]
        pairs = zip(roots, self.by_factors(point, index), strict=True)
        return [root.T @ symmetrize(gradient) @ root for root, gradient in pairs]

    def in_component(self, point: AnyPoint, index: int) -> AnyVector:
        """The Riemannian gradient in one component, under that component's own metric."""
        gradient = self.layout.entries(self.gradient(point))[index]
        if not self.is_euclidean:
            return gradient
        entry = self.layout.entries(point)[index]
        return self.layout.manifolds[index].euclidean_to_riemannian_gradient(entry, gradient)
