"""The optimum of a caller's problem, sought off the clock, and what can be learned around it."""

import contextlib
import math
from typing import NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.bench.seeding import global_seed
from kronmanifold._optimization.optimizers.running import run
from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector
from kronmanifold._warnings import withheld

from .derivatives import Derivatives, arrays_in
from .layout import Layout, distance_between
from .problem import OwnProblem
from .residual import Residual, white_gradients

# A search aims at the first residual, and has found an optimum if it reaches the second.
_AIM = 1e-11
_ENOUGH = 1e-7
_MAX_ITERATIONS = 500
# A residual costs more than an iteration, so only one iterate in so many is judged.
_CHECK_EVERY = 5
# The cost's unit changes on the way from a far start, so a search begins anew with the latest.
_SEARCHES = 2
# Two optima that are farther apart than this are not the same one.
_APART = 1e-4
# The second search begins at this multiple of the first optimum's scale.
_OTHER_SCALE = 1.5
# The factors' slopes by their scales are equal if they differ by this share of the gradient.
_EQUAL_SLOPES = 1e-5


class _Found(NamedTuple):
    """Where a search ended, and the cost's curvature there for each cell."""

    point: AnyPoint
    cost: float
    unit: float


class Optimum:
    """That of a problem among the points whose scales are fixed as on a manifold.

    Attributes:
        covariances: Its Kronecker products, or None if no optimum was found.
        cost: The cost there, or NaN.
        unit: Over this, the cost's Hessian is of the order of 1 in the pullback metric.
        is_unique: False once another optimum has been found.
    """

    def __init__(
        self, given: pymanopt.Problem, layout: Layout, manifold: Manifold, start: AnyPoint
    ) -> None:
        self._given = given
        self._layout = layout
        self._derivatives = Derivatives(given, layout)
        self._manifold = self._quickest_like(manifold)
        self._residual = Residual(self._derivatives, layout.parts(manifold))
        self._scales = Memo[dict[int, float]](1)
        found = self._search(start)
        self._point = found.point if found else start
        self.covariances = layout.covariances(found.point) if found else None
        self.cost = found.cost if found else math.nan
        self.unit = found.unit if found else self._unit_at(start)
        self.is_unique = True
        # A cost that is flat in some direction leaves a nearby start displaced along it.
        self.compare_with(self._nearby())

    def _quickest_like(self, manifold: Manifold) -> Manifold:
        """One that fixes the same scales, under an affine-invariant metric if it can have one."""
        if self._derivatives.is_euclidean:
            for metric in "pullback", "product":
                candidate = self._layout.under(metric)
                if self._layout.fixed_scales(candidate) == self._layout.fixed_scales(manifold):
                    return candidate
        return manifold

    def _unit_at(self, point: AnyPoint) -> float:
        """Far from the optimum a cost may be nearly straight, and its slope then gives the unit."""
        point = self._layout.placed(point, self._manifold, is_given=True)
        size = max(self._residual.curvature(point), self._residual.slope(point))
        return size / self._layout.cells if 0 < size < math.inf else 1.0

    def _block_scales(self, point: AnyPoint) -> dict[int, float]:
        """For each block that holds no factors, the factors' curvature over its own."""
        unit = self._unit_at(point)
        scales = {}
        for index in self._layout.others:
            bend = self._residual.block_curvature(point, index, unit * self._layout.cells)
            scales[index] = unit / bend if bend else 1.0
        return scales

    def _balanced(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        """A preconditioner, without which a mean in other units would stall the search."""
        scales = self._scales.get(lambda: self._block_scales(point), *arrays_in(point))
        entries = self._layout.entries(vector)
        changes = {index: entries[index] * scale for index, scale in scales.items()}
        return self._derivatives.as_tangent(point, self._layout.replaced(vector, changes))

    def _descend(self, start: AnyPoint) -> AnyPoint:
        problem = OwnProblem(
            self._given,
            self._layout,
            self._manifold,
            start,
            is_own_metric=self._manifold is self._layout.manifold,
            unit=self._unit_at(start),
            preconditioner=self._balanced if self._layout.others else None,
        )

        def visit(iteration: int, point: AnyPoint) -> float:
            return math.inf if iteration % _CHECK_EVERY else problem.residual(point)

        return run("l-bfgs", problem, visit, tol=_AIM, max_iterations=_MAX_ITERATIONS).point

    def _search(self, start: AnyPoint) -> _Found | None:
        """The optimum that L-BFGS reaches. The caller hears nothing of its troubles on the way."""
        point = self._layout.placed(start, self._manifold, is_given=True)
        with contextlib.suppress(Exception), withheld(), np.errstate(all="ignore"):
            for _ in range(_SEARCHES):
                point = self._descend(point)
                if self._residual(point) <= _ENOUGH:
                    return _Found(point, float(self._given.cost(point)), self._unit_at(point))
        return None

    def _nearby(self) -> AnyPoint:
        """A point around the optimum, at which the shape, scale and split have all changed."""
        with global_seed(0):
            point = self._layout.scattered(self._point)
        changes = {}
        for index in self._layout.dims:
            first, *others = self._layout.entries(point)[index]
            changes[index] = [first * _OTHER_SCALE, *others]
        return self._layout.replaced(point, changes)

    def compare_with(self, point: AnyPoint) -> None:
        """See whether a search from this point ends at another optimum."""
        if self.covariances is None or not self.is_unique or not self._is_apart(point):
            return
        found = self._search(point)
        if found and self._is_apart(found.point):
            self.is_unique = False

    def _is_apart(self, point: AnyPoint) -> bool:
        assert self.covariances is not None
        return distance_between(self._layout.covariances(point), self.covariances) > _APART

    def depends_on_split(self) -> bool:
        """Whether `[c A, B / c]` and `[A, B]` have different costs. It needs a Euclidean gradient.

        They do not if the cost has the same derivative by the log of each factor's scale.
        """
        point = self._nearby()
        for index in self._layout.dims:
            whites = white_gradients(self._derivatives, point, index)
            slopes = [white.trace() for white in whites]
            size = max(np.abs(white).sum() for white in whites)
            if np.ptp(slopes) > _EQUAL_SLOPES * size:
                return True
        return False
