"""L-BFGS on a caller's problem, off the clock and within an allowance of work."""

import contextlib
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._optimization.bench.budget import BudgetSpent, LimitedWork
from kronmanifold._optimization.optimizers.lbfgs import LBFGS
from kronmanifold._optimization.optimizers.running import run
from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector
from kronmanifold._warnings import withheld

from .derivatives import Derivatives
from .layout import Layout
from .problem import OwnProblem
from .starts import placed
from .terrain import Terrain, terrain_at
from .weights import factor_curvatures, standardised

# A search aims at the first residual, and has found an optimum if it reaches the second.
_AIM = 1e-11
_ENOUGH = 1e-7
# A terrain costs several iterations' work, so only one iterate in so many is surveyed.
_SURVEY_EVERY = 10
# A line search may fail on the way from a far start, so a search begins anew with the latest unit.
_ATTEMPTS = 2
# With the factors held, the cost may be very poorly conditioned, so L-BFGS remembers more.
_HELD_MEMORY = 30
_HELD_ITERATIONS = 50


class Found(NamedTuple):
    """Where a search ended. The cost is NaN if it failed there."""

    point: AnyPoint
    cost: float
    is_optimum: bool


class Search:
    """Searches that share one allowance, against which every call at a new point counts.

    Args:
        given: The caller's problem.
        layout: That of its manifold.
        manifold: The manifold to search on.
        evaluations: The allowance.

    Attributes:
        is_spent: Whether the allowance has cut a search short.
    """

    def __init__(
        self, given: pymanopt.Problem, layout: Layout, manifold: Manifold, evaluations: float
    ) -> None:
        self._given = given
        self._layout = layout
        self._manifold = manifold
        self._work = LimitedWork(evaluations)
        self._derivatives = Derivatives(given, layout, self._work)
        self.is_spent = False
        self._point: AnyPoint = None
        self._terrain = Terrain({}, {})
        self._residual = math.inf
        # By component, the inverse of its latest curvature, or of each of its factors'.
        self._inverses: dict[int, float | list[float]] = {}

    def _survey(self) -> None:
        """Bring the residual and the preconditioner up to the current point."""
        self._terrain = terrain_at(self._derivatives, self._manifold, self._point)
        self._residual = self._terrain.residual
        for index in self._layout.dims:
            curvatures = factor_curvatures(
                self._layout, self._manifold, self._point, self._terrain, index
            )
            self._inverses[index] = [1 / curvature for curvature in curvatures]
        for index, bend in self._terrain.others.items():
            self._inverses[index] = 1 / (bend.curvature or 1.0)

    def _preconditioner(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        """Without it, a stiff factor or a mean in other units would stall the search."""
        shares = self._layout.entries(vector)
        changes = {index: shares[index] * inverse for index, inverse in self._inverses.items()}
        return self._derivatives.as_tangent(point, self._layout.replaced(vector, changes))

    def _problem(self) -> OwnProblem:
        standard = standardised(self._layout, self._manifold, self._point, self._terrain)
        problem = OwnProblem(
            self._given,
            self._layout,
            standard.manifold,
            self._point,
            is_own_metric=self._manifold is self._layout.manifold,
            unit=standard.unit,
            preconditioner=self._preconditioner,
        )
        problem.objective.work = self._work
        return problem

    def _descend(self, may_stop: Callable[[AnyPoint], bool]) -> None:
        def visit(iteration: int, point: AnyPoint) -> float:
            self._point = point
            if may_stop(point):
                return 0.0
            if iteration and iteration % _SURVEY_EVERY == 0:
                self._survey()
            return self._residual

        run("l-bfgs", self._problem(), visit, tol=_AIM, max_iterations=sys.maxsize)

    def _search(self, may_stop: Callable[[AnyPoint], bool]) -> None:
        self._survey()
        for _ in range(_ATTEMPTS):
            self._descend(may_stop)
            if self._residual <= _ENOUGH or may_stop(self._point):
                return
            self._survey()

    def _search_others(self) -> None:
        self._survey()
        self._inverses |= dict.fromkeys(self._layout.dims, 0.0)
        optimizer = LBFGS(
            _HELD_MEMORY, max_iterations=_HELD_ITERATIONS, min_gradient_norm=0, min_step_size=0
        )
        self._residual = math.inf
        optimizer.run(self._problem(), initial_point=self._point, callback=self._move_to)

    def _move_to(self, point: AnyPoint) -> None:
        self._point = point

    def run(
        self, start: AnyPoint, may_stop: Callable[[AnyPoint], bool] = lambda point: False
    ) -> Found:
        """Descend to an optimum, or until `may_stop`."""
        return self._ending(start, lambda: self._search(may_stop))

    def run_with_factors_held(self, start: AnyPoint) -> Found:
        """Descend in the other components alone.

        A covariance that has swallowed a wrong mean lies in a narrow, curved valley. Moving both
        at once hardly gets along that, but with the covariance held the mean goes straight home.
        """
        return self._ending(start, self._search_others)

    def _ending(self, start: AnyPoint, search: Callable[[], None]) -> Found:
        """Where a search from this start ends. The caller hears nothing of its troubles."""
        self._residual = math.inf
        with contextlib.suppress(Exception), withheld(), np.errstate(all="ignore"):
            self._point = placed(self._layout, start, self._manifold, keeps_split=True)
            try:
                search()
            except BudgetSpent:
                self.is_spent = True
            cost = float(self._given.cost(self._point))
            return Found(self._point, cost, is_optimum=self._residual <= _ENOUGH)
        return Found(start, math.nan, is_optimum=False)
