"""The search for the optimum of a caller's cost, of which nothing is known but its gradient.

The search is by L-BFGS. A cycle descends in each block of the point alone and then in all of them,
since blocks differ in units and in stiffness. It ends when a cycle gains no more than rounding.
"""

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds import Product

from kronmanifold._linalg.dense import EPS
from kronmanifold._optimizers.lbfgs import QuasiNewton
from kronmanifold._optimizers.points import AnyPoint, AnyVector, arrays_in
from kronmanifold._variational.work import BudgetSpent, Work
from kronmanifold._warnings import withheld

from .comparison import Target
from .own_problem import Layout, cost_at
from .recording import APART, IDLE_STEPS

# At an optimum the gradient is below this share of its length elsewhere.
_STATIONARY = 1e-2
# A cost is a sum of many terms, so rounding may change it by this share of its size.
_LEAST_ROUNDING = 100 * EPS


def rounding_error(problem: pymanopt.Problem, point: AnyPoint) -> float:
    """The cost's rounding error, from its spread over points that differ in their last digits."""
    costs = []
    for step in range(6):
        nudged = copy.deepcopy(point)
        for array in arrays_in(nudged):
            array *= 1 + 3 * step * EPS
        costs.append(cost_at(problem, nudged))
    return max(4 * float(np.ptp(costs)), _LEAST_ROUNDING * abs(costs[0]))


class Found(NamedTuple):
    """The best point of a search, its cost, and whether the cost had stopped falling there."""

    point: AnyPoint
    cost: float
    is_settled: bool


class Search:
    """Searches on a caller's problem under one metric, each within an allowance of evaluations."""

    def __init__(self, given: pymanopt.Problem, metric: Any, allowance: float) -> None:
        self._given = given
        self._layout = Layout(given.manifold)
        self._metric = metric
        self._allowance = allowance

    def _blocks(self) -> list[tuple[int, Any] | None]:
        """Each component that is no `KroneckerSPD`, then each factor, and then None for all.

        A block is a component's position, with a weight for it or for each of its factors.
        """
        layout = self._layout
        others = [index for index in range(len(layout.components)) if index not in layout.kronecker]
        blocks: list[tuple[int, Any]] = [(index, 1.0) for index in others]
        for index in layout.kronecker:
            blocks += [(index, weights) for weights in np.eye(len(layout.dims[index])).tolist()]
        return [*blocks, None] if len(blocks) > 1 else [None]

    def _restricted(self, vector: AnyVector, block: tuple[int, Any] | None) -> AnyVector:
        """The tangent vector with zeros outside the block."""
        if block is None:
            return vector
        moving, weights = block
        if not isinstance(self._layout.manifold, Product):
            return vector * weights
        shares = enumerate(vector)
        return type(vector)(share * (weights if index == moving else 0) for index, share in shares)

    def _descent(
        self, start: AnyPoint, block: tuple[int, Any] | None, work: Work
    ) -> Iterator[tuple[AnyPoint, float]]:
        """The iterates in one block, with their costs, until the cost stops falling."""

        def preconditioner(point: AnyPoint, vector: AnyVector) -> AnyVector:
            """The block's part, scaled so that the first step has length 1 in any unit of cost."""
            return self._restricted(vector * (1 / slope), block)

        problem = self._layout.problem(self._given, self._metric, start, preconditioner)
        problem.work = work
        run = QuasiNewton(problem, start)
        slope = float(problem.manifold.norm(start, self._restricted(run.gradient, block)))
        # A factor that the cost ignores would follow rounding errors until it is singular.
        is_factor = block is not None and block[0] in self._layout.kronecker
        if slope <= (rounding_error(self._given, start) if is_factor else 0):
            return
        least = run.cost
        idle_steps = 0
        while idle_steps < IDLE_STEPS and run.advance():
            idle_steps = 0 if run.cost < least else idle_steps + 1
            least = min(least, run.cost)
            yield run.point, run.cost

    def descend(self, start: AnyPoint) -> Found:
        """Search from a start. Where rounding hides the cost's fall, the slopes still lead on."""
        work = Work(budget=self._allowance)
        point = start
        least = math.inf
        with contextlib.suppress(BudgetSpent, Exception), withheld():  # It may be anyone's code.
            point = self._layout.placed(start, self._metric)
            least = cost_at(self._given, point)
            while math.isfinite(before := least):
                for block in self._blocks():
                    for iterate, cost in self._descent(point, block, work):
                        point = iterate
                        least = min(least, cost)
                if before - least <= rounding_error(self._given, point):
                    return Found(point, least, is_settled=True)
        return Found(point, least, is_settled=False)

    def is_stationary(self, found: Found, elsewhere: Sequence[AnyPoint]) -> bool:
        """Whether a search has ended where the gradient is far smaller than elsewhere.

        It also settles where the gradient is wrong or underflows, or if the cost is random.
        """
        if not found.is_settled:
            return False
        layout = self._layout
        floor = found.cost - rounding_error(self._given, found.point)
        # A cost may fall without end as a covariance collapses, too slowly for the search to see.
        for index in layout.dims:
            first, *others = layout.matrices(found.point, index)
            halved = layout.replaced(found.point, {index: [first / 2, *others]})
            if cost_at(self._given, layout.placed(halved, self._metric)) < floor:
                return False
        problem = layout.problem(self._given, self._metric, found.point)
        slopes = [problem.slope(layout.placed(point, self._metric)) for point in elsewhere]
        is_repeatable = problem.cost(found.point) == problem.cost(found.point)
        return is_repeatable and problem.slope(found.point) <= _STATIONARY * np.nanmax(slopes)

    def restart(self, best: Found, starts: Sequence[AnyPoint], tie: float) -> tuple[Found, Target]:
        """Search from other starts, since the first search may have ended at a saddle point.

        Returns:
            The best point, and whether its covariances are the only ones within `tie` of its cost.
        """
        target: Target = "optimum"
        for start in starts:
            covariances = self._layout.covariances(best.point)
            if self._layout.distance(start, covariances) <= APART:
                continue
            other = self.descend(start)
            is_apart = self._layout.distance(other.point, covariances) > APART
            if other.cost < best.cost - tie:
                best = other
            elif other.cost <= best.cost + tie and is_apart:
                return best, "no unique optimum"
            if not other.is_settled and is_apart:
                target = "no optimum found"
        return best, target
