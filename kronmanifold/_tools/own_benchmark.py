"""A benchmark on any pymanopt problem, which is judged by the least cost known.

With the least cost f_L, a run has converged when `f − f_L ≤ tol² (f₀ − f_L)`. No multiple of the
cost and no added constant changes that. See Moré and Wild (2009), Benchmarking derivative-free
optimization algorithms, SIAM J. Optim. 20, 172-191. Here f₀ is at most the cost at a random point
near the optimum, and an excess within the cost's rounding error counts as none.
"""

import contextlib
import copy
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymanopt

from kronmanifold._linalg.dense import EPS
from kronmanifold._linalg.factors import Factors, relative_error
from kronmanifold._model.bound_problem import Coordinates, Preconditioner
from kronmanifold._optimizers import running
from kronmanifold._optimizers.counted import BudgetSpent, CountedProblem, Work
from kronmanifold._optimizers.line_search import AnyPoint, AnyVector
from kronmanifold._optimizers.step_sizes import arrays_in
from kronmanifold._warnings import withheld
from kronmanifold.manifold import definite_factors, metric_name

from .bound_benchmark import APART, DEFAULT_METRICS, Start, each_matrix, shape_error
from .comparison import Target
from .own_problem import Block, Layout, OwnCost, OwnProblem, cost_at
from .recording import BestPoint, Run, global_seed, set_excess

# A search for the optimum may take this many evaluations, and three for each that the runs took.
_BASE_ALLOWANCE = 1000
_ALLOWANCE_PER_EVALUATION = 3
# At an optimum the gradient is below this share of its length elsewhere.
_STATIONARY = 1e-2
# A change of the cost is none below this share of what a relative change of about 1 makes.
_NEGLIGIBLE = 1e-9
# A cost is a sum of many terms, so rounding may change it by this share of its size.
_LEAST_ROUNDING = 100 * EPS


class OtherMetricError(ValueError):
    """The problem's derivatives hold only under its own metric."""


def _has(problem: pymanopt.Problem, derivative: str) -> bool:
    """pymanopt raises when it is asked for a derivative that it cannot make."""
    try:
        return getattr(problem, derivative, None) is not None
    except NotImplementedError:
        return False


def _scaled(point: AnyPoint, multiple: float) -> AnyPoint:
    scaled = copy.deepcopy(point)
    for array in arrays_in(scaled):
        array *= multiple
    return scaled


def _rounding(problem: pymanopt.Problem, point: AnyPoint) -> float:
    """The cost's rounding error, from its spread over points that differ in their last digits."""
    costs = [cost_at(problem, _scaled(point, 1 + 3 * step * EPS)) for step in range(6)]
    return max(4 * float(np.ptp(costs)), _LEAST_ROUNDING * abs(costs[0]))


class _Found(NamedTuple):
    """The best point of a search, its cost, and whether the cost had stopped falling there."""

    point: AnyPoint
    cost: float
    is_settled: bool


class OwnBenchmark:
    """Any pymanopt problem with a gradient. It has no ELBO, and no residual until it is judged.

    Attributes:
        has_other_variants: Whether the cost depends on the split of the scale, and a run's metric
            fixed other scales than the problem's own. It is known after `judge`.
    """

    family = "own cost"
    is_last_round = False
    has_residual = False
    has_other_variants = False

    def __init__(self, given: pymanopt.Problem, truth: Any) -> None:
        self._given = given
        self._layout = Layout(given.manifold)
        self._is_euclidean = _has(given, "euclidean_gradient")
        self._truth = None if truth is None else self._checked_truth(truth)

    def _checked_truth(self, truth: Any) -> list[Factors]:
        """With several covariances in a point, the truth lists one for each."""
        indices = list(self._layout.dims)
        truths = [truth] if len(indices) == 1 else list(each_matrix(truth))
        if len(truths) != len(indices):
            raise ValueError(f"truth must list {len(indices)} covariances, not {len(truths)}.")
        return list(map(definite_factors, map(self._layout.checked_matrices, truths, indices)))

    @property
    def default_optimizers(self) -> list[str]:
        """Trust regions need a Hessian, which pymanopt shows to be absent only when called."""
        first_order = ["l-bfgs", "steepest-descent", "conjugate-gradient"]
        manifold = self._layout.manifold
        point = self._layout.plain_point()
        try:
            with np.errstate(all="ignore"):
                self._given.riemannian_hessian(point, manifold.zero_vector(point))
        except NotImplementedError:
            return first_order
        except Exception:  # Any other trouble is for a run to report.
            pass
        return [*first_order, "trust-regions"]

    def metrics(self, asked: Mapping[str, Any]) -> Mapping[str, Any]:
        layout = self._layout
        if layout.kronecker and (asked or self._is_euclidean):
            return asked or DEFAULT_METRICS
        names = [metric_name(layout.manifolds[index]) for index in layout.kronecker]
        return {", ".join(dict.fromkeys(names)) or "own": layout.manifold}

    def start(self, given: AnyPoint, *, is_random: bool) -> Start:
        """The start of one repeat. Random covariances lie around those of the default start."""
        layout = self._layout
        if given is not None:
            return Start(layout.checked_point(given, "start"), is_given=True)
        if callable(getattr(self._given, "initial_point", None)):
            point = layout.checked_point(self._given.initial_point(), "initial_point()")
            return Start(layout.scattered(point)) if is_random else Start(point, is_of_problem=True)
        if not is_random:
            return Start(layout.plain_point())
        return Start(layout.random_around(layout.plain_point()))

    def _problem(
        self, metric: Any, point: AnyPoint, preconditioner: Preconditioner | None
    ) -> OwnProblem:
        objective = OwnCost(self._given, self._layout.under(metric, point), point)
        is_own = self._layout.is_own(metric)
        return OwnProblem(objective, is_own_metric=is_own, preconditioner=preconditioner)

    def problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        """A fresh problem, whose `initial_point()` is the start."""
        is_own = self._layout.is_own(coordinates.metric)
        if not (is_own or self._is_euclidean):
            raise OtherMetricError(
                "The problem has no Euclidean gradient, so it runs only under its own metric. "
                "Leave out metrics=, or give it euclidean_gradient=."
            )
        keeps_split = start.is_given
        if start.is_of_problem:  # Its split suits its own metric, and may handicap another.
            keeps_split = is_own or self._depends_on_split(start.point)
        point = self._layout.placed(start.point, coordinates.metric, keeps_split=keeps_split)
        preconditioner = self._given.preconditioner if is_own else None
        return self._problem(coordinates.metric, point, preconditioner)

    def measures(self, problem: CountedProblem, point: AnyPoint) -> dict[str, float]:
        self._layout.covariances(point)  # A point that is not definite fails its own run.
        return {"elbo": math.nan, "residual": math.nan, "distance": math.nan}

    def _nearby(self, point: AnyPoint) -> AnyPoint:
        """Always the same point at a relative change of about 1 from this one."""
        with global_seed(0):
            return self._layout.scattered(point)

    def _ignores(self, point: AnyPoint, index: int, multiples: Mapping[int, float]) -> bool:
        """Whether the cost near a point stays the same when some factors are multiplied."""
        nearby = self._nearby(point)
        matrices = enumerate(self._layout.matrices(nearby, index))
        scaled = [matrix * multiples.get(mode, 1) for mode, matrix in matrices]
        cost = cost_at(self._given, nearby)
        change = cost_at(self._given, self._layout.replaced(nearby, {index: scaled})) - cost
        typical = abs(cost - cost_at(self._given, point))
        return abs(change) <= _NEGLIGIBLE * typical + 10 * _rounding(self._given, nearby)

    def _depends_on_split(self, point: AnyPoint) -> bool:
        """Whether `[c A, B / c]` and `[A, B]` have different costs."""
        return not all(
            self._ignores(point, index, {0: 2, mode: 1 / 2})
            for index in self._layout.kronecker
            for mode in range(1, len(self._layout.dims[index]))
        )

    def _descend(self, metric: Any, best: BestPoint, block: Block, work: Work) -> None:
        """Run L-BFGS from the best point, in one block, until the cost stops falling.

        Its first step has the length 1, so that the cost's unit plays no part.
        """
        restricted = partial(self._layout.restricted, block=block)
        plain = self._problem(metric, best.point, None)
        gradient = restricted(plain.riemannian_gradient(best.point))
        slope = float(plain.manifold.norm(best.point, gradient))
        # A factor that the cost ignores would follow rounding errors until it is singular.
        is_factor = block is not None and block[0] in self._layout.kronecker
        if slope <= (_rounding(self._given, best.point) if is_factor else 0):
            return

        def preconditioner(point: AnyPoint, vector: AnyVector) -> AnyVector:
            return restricted(vector * (1 / slope))

        problem = self._problem(metric, best.point, preconditioner)
        problem.objective.work = work
        descent = BestPoint()

        def visit(iteration: int, point: AnyPoint) -> float:
            cost = cost_at(self._given, point)
            descent.add(point, cost)
            best.cost = min(best.cost, cost)
            best.point = point  # Where rounding hides the cost's fall, the slopes still lead on.
            return 0.0 if descent.has_stalled else math.inf

        running.run("l-bfgs", problem, visit, tol=0.0, max_iterations=sys.maxsize)

    def _search(self, metric: Any, start: AnyPoint, allowance: float) -> _Found:
        """Descend off the clock, until a whole cycle gains no more than rounding.

        A cycle takes each block alone and then all, since blocks differ in units and in stiffness.
        """
        work = Work(budget=allowance)
        best = BestPoint()
        with contextlib.suppress(BudgetSpent, Exception), withheld():  # It may be anyone's code.
            point = self._layout.placed(start, metric)
            best.add(point, cost_at(self._given, point))
            while math.isfinite(before := best.cost):
                for block in self._layout.blocks():
                    self._descend(metric, best, block, work)
                if before - best.cost <= _rounding(self._given, best.point):
                    return _Found(best.point, best.cost, is_settled=True)
        return _Found(start if best.point is None else best.point, best.cost, is_settled=False)

    def _is_optimum(self, metric: Any, found: _Found, elsewhere: Sequence[AnyPoint]) -> bool:
        """Whether a search has ended at a stationary point.

        It also settles where the gradient is wrong or underflows, or if the cost is random.
        """
        if not found.is_settled:
            return False
        floor = found.cost - _rounding(self._given, found.point)
        # A cost may fall without end as a covariance collapses, too slowly for the search to see.
        for index in self._layout.dims:
            first, *others = self._layout.matrices(found.point, index)
            halved = self._layout.replaced(found.point, {index: [first / 2, *others]})
            if cost_at(self._given, self._layout.placed(halved, metric)) < floor:
                return False
        problem = self._problem(metric, found.point, None)
        slopes = [problem.slope(self._layout.placed(point, metric)) for point in elsewhere]
        is_repeatable = problem.cost(found.point) == problem.cost(found.point)
        return is_repeatable and problem.slope(found.point) <= _STATIONARY * np.nanmax(slopes)

    def _distance_from(
        self, reference: list[Factors], errors: Any = None
    ) -> Callable[[AnyPoint], float]:
        """The function that gives a point's largest distance from these covariances."""
        errors = errors or [relative_error] * len(reference)

        def distance(point: AnyPoint) -> float:
            triples = zip(errors, self._layout.covariances(point), reference, strict=True)
            return max((error(own, other) for error, own, other in triples), default=math.nan)

        return distance

    def _best_of_restarts(
        self, metric: Any, best: _Found, starts: Sequence[AnyPoint], allowance: float, tie: float
    ) -> tuple[_Found, Target]:
        """Search from other starts, since the first search may have ended at a saddle point.

        Returns:
            The best point, and whether its covariances are the only ones with that cost.
        """
        target: Target = "optimum"
        for start in starts:
            distance = self._distance_from(self._layout.covariances(best.point))
            if distance(start) <= APART:
                continue
            other = self._search(metric, start, allowance)
            if other.cost < best.cost - tie:
                best = other
            elif other.cost <= best.cost + tie and distance(other.point) > APART:
                return best, "no unique optimum"
            if not other.is_settled and distance(other.point) > APART:
                target = "no optimum found"
        return best, target

    def _distance_from_truth(self, optimum: AnyPoint) -> tuple[Callable[[AnyPoint], float], Target]:
        """The distance to the truth or, if the cost ignores a scale, to its nearest multiple."""
        assert self._truth is not None
        ignored = [self._ignores(optimum, index, {0: 2}) for index in self._layout.dims]
        errors = [shape_error if is_ignored else relative_error for is_ignored in ignored]
        target: Target = "truth up to scale" if any(ignored) else "truth"
        return self._distance_from(self._truth, errors), target

    def _judge_rivals(self, runs: Sequence[Run], metric: Any, tol: float) -> None:
        """Judge runs that have the same optimum, which is sought under this metric."""
        leader = min(runs, key=lambda run: run.best.cost)
        evaluations = sum(run.records[-1].row["evaluations"] for run in runs)
        allowance = _BASE_ALLOWANCE + _ALLOWANCE_PER_EVALUATION * evaluations
        best = self._search(metric, leader.best.point, allowance)
        nearby = self._layout.placed(self._nearby(best.point), metric)
        is_known = self._is_optimum(metric, best, [nearby, leader.records[0].point])
        rounding = _rounding(self._given, best.point)
        # From a far start, even a tiny share of the decrease is much. So f₀ is at most this cost.
        nearby_cost = cost_at(self._given, nearby)
        most_decrease = nearby_cost - best.cost if nearby_cost > best.cost else math.inf

        target: Target = "no optimum found"
        if is_known:
            first_cost = leader.records[0].row["cost"]
            tie = rounding + _NEGLIGIBLE * min(most_decrease, first_cost - best.cost)
            with global_seed(1):
                starts = [self._layout.random_around(best.point)]
            starts += [run.best.point for run in runs if run.best.cost <= best.cost + tie]
            best, target = self._best_of_restarts(metric, best, starts, allowance, tie)
            is_known = best.is_settled
        distance = self._distance_from(self._layout.covariances(best.point))
        if self._truth is not None:
            distance, target = self._distance_from_truth(best.point)

        set_excess(runs, best.cost)
        for run in runs:
            decrease = min(run.records[0].row["excess"], most_decrease)
            scale = max(decrease, rounding / tol**2, sys.float_info.min)
            run.target = target
            run.leeway = math.inf if is_known and math.isfinite(scale) else None
            for record in run.records:
                record.row["residual"] = math.sqrt(record.row["excess"] / scale)
                if record.point is not None:
                    record.row["distance"] = distance(record.point)

    def _search_metric(self, metric: Any, is_split_in_cost: bool) -> Any:
        """The metric to search under: if possible an affine-invariant one, which has no units."""
        if self._is_euclidean and self._layout.kronecker:
            for candidate in "pullback", "product":
                is_alike = self._layout.fixed_scales(candidate) == self._layout.fixed_scales(metric)
                if is_alike or not is_split_in_cost:
                    return candidate
        return metric

    def _judge_variants(self, runs: Sequence[Run], tol: float) -> None:
        """If the cost depends on the split, each set of fixed scales has an optimum of its own."""
        layout = self._layout
        best = min(runs, key=lambda run: run.best.cost).best.point
        scales = [layout.fixed_scales(run.coordinates.metric) for run in runs]
        is_split_in_cost = self._is_euclidean and self._depends_on_split(best)
        own_scales = layout.fixed_scales(layout.manifold)
        self.has_other_variants = is_split_in_cost and set(scales) != {own_scales}
        variants: dict[tuple[bool, ...], list[Run]] = {}
        for run, fixed in zip(runs, scales, strict=True):
            variants.setdefault(fixed if is_split_in_cost else (), []).append(run)
        for variant, rivals in enumerate(variants.values()):
            for run in rivals:
                run.variant = variant
            metric = self._search_metric(rivals[0].coordinates.metric, is_split_in_cost)
            self._judge_rivals(rivals, metric, tol)

    def judge(self, runs: Sequence[Run], tol: float) -> None:
        """Give each run its excess, residual and distance, once all the runs are over."""
        set_excess(runs, math.nan)
        try:
            self._judge_variants([run for run in runs if math.isfinite(run.best.cost)], tol)
        except Exception:  # The cost may fail anywhere, and that must not lose the runs.
            for run in runs:
                run.target = "no optimum found"
                run.leeway = None
