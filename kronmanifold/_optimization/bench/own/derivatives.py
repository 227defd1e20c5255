"""The derivatives of a caller's problem, which may be Euclidean or only Riemannian."""

import itertools
from collections.abc import Iterator

import numpy as np
import pymanopt

from kronmanifold._manifold.metrics.affine_invariant import AffineInvariant
from kronmanifold._manifold.part import Part
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector
from kronmanifold._types import Array

from .layout import Layout


def arrays_in(point: AnyPoint) -> Iterator[Array]:
    """Those of a point, however deep in lists."""
    if isinstance(point, list | tuple):
        for entry in point:
            yield from arrays_in(entry)
    else:
        yield np.asarray(point)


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
    """

    def __init__(self, given: pymanopt.Problem, layout: Layout) -> None:
        self.given = given
        self.layout = layout
        self.is_euclidean = _has(given, "euclidean_gradient")
        self.has_euclidean_hessian = self.is_euclidean and _has(given, "euclidean_hessian")
        self._gradients = Memo[AnyVector]()

    def _compute(self, point: AnyPoint) -> AnyVector:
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
        """The Euclidean gradient by each factor of the Kronecker product at this block."""
        gradient = self.layout.entries(self.gradient(point))[index]
        if self.is_euclidean:
            return list(gradient)
        matrices = self.layout.entries(point)[index]
        parts = self.layout.blocks[index].parts
        return list(map(_euclidean_from_riemannian, parts, matrices, gradient))

    def in_block(self, point: AnyPoint, index: int) -> AnyVector:
        """The Riemannian gradient in one block, under that block's own metric."""
        gradient = self.layout.entries(self.gradient(point))[index]
        if not self.is_euclidean:
            return gradient
        entry = self.layout.entries(point)[index]
        return self.layout.blocks[index].euclidean_to_riemannian_gradient(entry, gradient)
