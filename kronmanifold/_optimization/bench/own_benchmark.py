"""A benchmark on any pymanopt problem, which is judged by the least cost known.

With the least cost f_L, a run has converged when `f − f_L ≤ tol² (f₀ − f_L)`. No multiple of the
cost and no added constant changes that. See Moré and Wild (2009), Benchmarking derivative-free
optimization algorithms, SIAM J. Optim. 20, 172-191.
"""

import contextlib
import copy
import math
import sys
from collections.abc import Callable, Mapping, Sequence, Sized
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds import Product, SymmetricPositiveDefinite
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._manifold.kronecker_spd import (
    KroneckerSPD,
    definite_factors,
    metric_name,
    metric_parts,
)
from kronmanifold._manifold.partwise import PartwiseManifold, shaped
from kronmanifold._matrices.factors.base import Factors, relative_error
from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.optimizers import running
from kronmanifold._optimization.optimizers.components import Components, arrays_in
from kronmanifold._optimization.optimizers.wolfe import AnyPoint, AnyVector
from kronmanifold._optimization.problems.bound_problem import Preconditioner
from kronmanifold._optimization.problems.coordinates import Coordinates, whole_manifold
from kronmanifold._optimization.problems.counted import BudgetSpent, Cost, CountedProblem, Work
from kronmanifold._types import Array, Dims, Seed
from kronmanifold._warnings import withheld

from .bound_benchmark import (
    APART,
    DEFAULT_METRICS,
    Start,
    each_matrix,
    factor_parts,
    is_metric_of,
    shape_error,
    starting_factors,
)
from .recording import Descent, Run, global_seed, set_excess
from .results import Target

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


class _Layout(Components):
    """Where the covariances lie in a point. A dense one is a Kronecker product of one factor.

    Attributes:
        manifold: The caller's.
        dims: The dims of each component that is a covariance, by its position.
        kronecker: The positions of those that are a `KroneckerSPD`, whose metric can be swapped.
    """

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.manifold = manifold
        self.dims: dict[int, Dims] = {}
        self.kronecker = []
        for index, component in enumerate(self.manifolds):
            if isinstance(component, KroneckerSPD):
                self.dims[index] = component.dims
                self.kronecker.append(index)
            elif isinstance(component, SymmetricPositiveDefinite):
                with global_seed(0):
                    shape = component.random_point().shape
                if len(shape) == 2:  # It may also be a stack of matrices.
                    self.dims[index] = shape[:1]

    def matrices(self, point: AnyPoint, index: int) -> list[Array]:
        entry = self.entries(point)[index]
        return list(entry) if index in self.kronecker else [entry]

    def covariances(self, point: AnyPoint) -> list[Factors]:
        return [definite_factors(self.matrices(point, index)) for index in self.dims]

    def replaced(self, point: AnyPoint, changes: Mapping[int, Sequence[Array]]) -> AnyPoint:
        """The point with other matrices for some covariances."""
        entries = self.entries(point)
        for index, matrices in changes.items():
            entries[index] = list(matrices) if index in self.kronecker else matrices[0]
        return self.point(entries)

    def checked_matrices(self, given: Any, index: int) -> list[Array]:
        """The factors of a caller's covariance. For a dense one, factors are multiplied out."""
        matrices = list(each_matrix(given))
        if index not in self.kronecker:
            is_factors = np.ndim(matrices[0]) == 2
            matrices = [reduce(np.kron, map(np.asarray, matrices)) if is_factors else given]
        shapes = [(size, size) for size in self.dims[index]]
        return [factor.matrix for factor in definite_factors(shaped(matrices, shapes))]

    def plain_point(self) -> AnyPoint:
        """Identities for the covariances, and elsewhere always the same random entries."""
        with global_seed(0):
            point = self.manifold.random_point()
        identities = {index: list(map(np.eye, dims)) for index, dims in self.dims.items()}
        return self.replaced(point, identities)

    def checked_point(self, point: AnyPoint, name: str) -> AnyPoint:
        """A copy of a whole point, whose entries must have the shapes of the manifold's."""
        entries = self.entries(point) if np.iterable(point) or not self.is_product else []
        remedy = f"It must be a point with an entry for each manifold of the {self.manifold}."
        if len(entries) != len(self.manifolds):
            raise ValueError(f"{name} has {len(entries)} entries. {remedy}")
        for index, like in enumerate(self.entries(self.plain_point())):
            if index in self.dims:
                matrices = self.checked_matrices(entries[index], index)
                entries[index] = matrices if index in self.kronecker else matrices[0]
            elif isinstance(like, np.ndarray):
                entries[index] = np.array(entries[index], dtype=like.dtype)
            shapes = [array.shape for array in arrays_in(entries[index])]
            if shapes != [array.shape for array in arrays_in(like)]:
                raise ValueError(f"Entry {index} of {name} has the shapes {shapes}. {remedy}")
        return copy.deepcopy(self.point(entries))

    def scattered(self, point: AnyPoint) -> AnyPoint:
        """The point with random covariances around its own, or a random one if it has none."""
        changes = {}
        for index, dims in self.dims.items():
            pairs = zip(metric_parts("product", dims), self.matrices(point, index), strict=True)
            changes[index] = [part.random_point(matrix) for part, matrix in pairs]
        return self.replaced(point, changes) if changes else self.manifold.random_point()

    def is_own(self, metric: object) -> bool:
        """Whether the metric leaves the caller's manifold as it is."""
        components = [self.manifolds[index] for index in self.kronecker]
        return metric is self.manifold or all(is_metric_of(metric, one) for one in components)

    def under(self, metric: Any, centre: AnyPoint = None) -> Manifold:
        """The manifold with this metric on each `KroneckerSPD`, and random points at `centre`."""
        components = list(self.manifolds)
        for index in self.kronecker:
            if self.is_own(metric):
                component = components[index]
            elif isinstance(metric, Manifold):
                whole_manifold(metric, metric_parts("product", self.dims[index]))  # It checks.
                component = metric
            else:
                component = KroneckerSPD(self.dims[index], metric=metric)
            if centre is not None and isinstance(component, PartwiseManifold):
                component = copy.copy(component)
                component.centre = self.matrices(centre, index)
            components[index] = component
        if not self.is_product:
            return components[0]
        if not self.is_own(metric):
            return Product(components)
        product = copy.copy(self.manifold)
        product.manifolds = tuple(components)
        return product

    def fixed_scales(self, metric: Any) -> tuple[bool, ...]:
        """Whether the metric fixes the scale, for each factor of each `KroneckerSPD`."""
        components = Components(self.under(metric)).manifolds
        parts = [factor_parts(components[index], self.dims[index]) for index in self.kronecker]
        return tuple(part.fixes_scale for own in parts for part in own)

    def placed(self, point: AnyPoint, metric: Any, *, keeps_split: bool = True) -> AnyPoint:
        """The point with its scales split as `starting_factors` does for this metric."""
        components = Components(self.under(metric)).manifolds
        changes = {}
        for index in self.kronecker:
            factors = definite_factors(self.matrices(point, index))
            parts = factor_parts(components[index], self.dims[index])
            split = starting_factors(factors, parts, is_given=keeps_split)
            changes[index] = [factor.matrix for factor in split]
        return self.replaced(point, changes)


def _has(problem: pymanopt.Problem, derivative: str) -> bool:
    """pymanopt raises when it is asked for a derivative that it cannot make."""
    try:
        return getattr(problem, derivative, None) is not None
    except NotImplementedError:
        return False


def _cost(problem: pymanopt.Problem, point: AnyPoint) -> float:
    """The cost, but infinite in place of NaN, which pymanopt's line searches would accept."""
    value = float(problem.cost(point))
    return math.inf if math.isnan(value) else value


class _OwnCost(Cost):
    """A caller's cost, of which the value and the gradient at one point are one evaluation."""

    def __init__(self, given: pymanopt.Problem, manifold: Manifold, start: AnyPoint) -> None:
        super().__init__(manifold, start)
        self.given = given
        self._seen = Memo[None]()

    def count_if_new(self, point: AnyPoint) -> None:
        self._seen.get(lambda: self.work.charge(self.share), *arrays_in(point))

    def value(self, point: AnyPoint) -> float:
        self.count_if_new(point)
        return _cost(self.given, point)

    def gradient(self, point: AnyPoint) -> AnyVector:
        self.count_if_new(point)
        return self.given.euclidean_gradient(point)

    def hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        self.work.charge(self.share)
        return self.given.euclidean_hessian(point, vector)


class _OwnProblem(CountedProblem):
    """What every optimizer sees of a caller's problem: the same cost, with its calls counted.

    A preconditioner and Riemannian derivatives belong to the problem's own metric.
    """

    objective: _OwnCost

    def __init__(
        self,
        objective: _OwnCost,
        *,
        is_own_metric: bool,
        preconditioner: Preconditioner | None = None,
    ) -> None:
        super().__init__(objective, preconditioner)
        self._given = objective.given
        self._is_own_metric = is_own_metric
        if hasattr(self._given, "count"):
            self.count = self._given.count
        if hasattr(self._given, "minibatch"):
            self.minibatch = self._minibatch
        if hasattr(self._given, "resample"):
            self.resample = self._resample

    def _estimate(self, given: pymanopt.Problem, share: float) -> "_OwnProblem":
        """A problem that estimates this one, and is charged to it at this share."""
        objective = _OwnCost(given, self.manifold, self.objective.start)
        objective.work = self.objective.work
        objective.share = self.objective.share * share
        return _OwnProblem(objective, is_own_metric=self._is_own_metric)

    def _minibatch(self, indices: Sized) -> "_OwnProblem":
        if not hasattr(self, "count"):
            raise ValueError(
                "A problem with `minibatch` also needs `count`, the number of its observations, "
                "so that a batch's share of the work is known."
            )
        return self._estimate(self._given.minibatch(indices), len(indices) / self.count)

    def _resample(self, rng: Seed) -> "_OwnProblem":
        return self._estimate(self._given.resample(rng), 1)

    def _as_tangent(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        """A caller's function may return a plain list, which has no arithmetic."""
        is_plain = type(vector) in (list, tuple)
        return self.manifold.zero_vector(point) + vector if is_plain else vector

    def initial_point(self) -> AnyPoint:
        return copy.deepcopy(self.objective.start)

    def riemannian_gradient(self, point: AnyPoint) -> AnyVector:
        if not self._is_own_metric:
            euclidean = self.euclidean_gradient(point)
            return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)
        self.objective.count_if_new(point)
        try:
            gradient = self._given.riemannian_gradient(point)
        except NotImplementedError:
            raise ValueError(
                "The problem has no gradient. Give it euclidean_gradient= or "
                "riemannian_gradient=, or decorate its cost with pymanopt.function.autograd."
            ) from None
        self._note("gradient", point)
        return self._as_tangent(point, gradient)

    def riemannian_hessian(self, point: AnyPoint, vector: AnyVector) -> AnyVector:
        try:
            if not self._is_own_metric:
                return super().riemannian_hessian(point, vector)
            self.objective.count_if_new(point)
            self.objective.work.charge(self.objective.share)
            product = self._given.riemannian_hessian(point, vector)
        except NotImplementedError:
            raise ValueError("The problem has no Hessian in this metric; take 'l-bfgs'.") from None
        self._note("hessian", point)
        return self._as_tangent(point, product)

    def slope(self, point: AnyPoint) -> float:
        """The length of the gradient."""
        return float(self.manifold.norm(point, self.riemannian_gradient(point)))

    @cached_property
    def _first_slope(self) -> float:
        return self.slope(self.objective.start)

    def residual(self, point: AnyPoint) -> float:
        """For an optimizer's own stopping rule: the gradient's length over that at the start."""
        return self.slope(point) / self._first_slope if self._first_slope else 0.0


def _scaled(point: AnyPoint, multiple: float) -> AnyPoint:
    scaled = copy.deepcopy(point)
    for array in arrays_in(scaled):
        array *= multiple
    return scaled


def _rounding(problem: pymanopt.Problem, point: AnyPoint) -> float:
    """The cost's rounding error, from its spread over points that differ in their last digits."""
    costs = [_cost(problem, _scaled(point, 1 + 3 * step * EPS)) for step in range(6)]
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
        self._layout = _Layout(given.manifold)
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
        around = layout.scattered(layout.plain_point())
        covariances = {index: layout.matrices(around, index) for index in layout.dims}
        return Start(layout.replaced(layout.manifold.random_point(), covariances))

    def _problem(
        self, metric: Any, point: AnyPoint, preconditioner: Preconditioner | None
    ) -> _OwnProblem:
        objective = _OwnCost(self._given, self._layout.under(metric, point), point)
        is_own = self._layout.is_own(metric)
        return _OwnProblem(objective, is_own_metric=is_own, preconditioner=preconditioner)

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
        cost = _cost(self._given, nearby)
        change = _cost(self._given, self._layout.replaced(nearby, {index: scaled})) - cost
        typical = abs(cost - _cost(self._given, point))
        return abs(change) <= _NEGLIGIBLE * typical + 10 * _rounding(self._given, nearby)

    def _depends_on_split(self, point: AnyPoint) -> bool:
        """Whether `[c A, B / c]` and `[A, B]` have different costs."""
        return not all(
            self._ignores(point, index, {0: 2, mode: 1 / 2})
            for index in self._layout.kronecker
            for mode in range(1, len(self._layout.dims[index]))
        )

    def _descend(self, metric: Any, best: Descent, moving: Sequence[int], work: Work) -> None:
        """Run L-BFGS from the best point, in some components, until the cost stops falling.

        Its first step has the length 1, so that the cost's unit plays no part.
        """
        layout = self._layout

        def restricted(vector: AnyVector, multiple: float) -> AnyVector:
            if not layout.is_product:
                return vector * multiple
            shares = enumerate(vector)
            return type(vector)(share * (multiple * (index in moving)) for index, share in shares)

        plain = self._problem(metric, best.point, None)
        gradient = restricted(plain.riemannian_gradient(best.point), 1.0)
        slope = float(plain.manifold.norm(best.point, gradient))
        if not slope:
            return
        problem = self._problem(metric, best.point, lambda _, vector: restricted(vector, 1 / slope))
        problem.objective.work = work
        descent = Descent()

        def visit(iteration: int, point: AnyPoint) -> float:
            cost = _cost(self._given, point)
            descent.add(point, cost)
            best.cost = min(best.cost, cost)
            best.point = point  # Where rounding hides the cost's fall, the slopes still lead on.
            return 0.0 if descent.has_stalled else math.inf

        running.run("l-bfgs", problem, visit, tol=0.0, max_iterations=sys.maxsize)

    def _search(self, metric: Any, start: AnyPoint, allowance: float) -> _Found:
        """Descend off the clock, until a whole cycle gains no more than rounding.

        On a `Product`, a cycle takes each component alone and then all, since their units differ.
        """
        everything = range(len(self._layout.manifolds))
        blocks = [[index] for index in everything if len(everything) > 1] + [list(everything)]
        work = Work(budget=allowance)
        best = Descent()
        with contextlib.suppress(BudgetSpent, Exception), withheld():  # It may be anyone's code.
            point = self._layout.placed(start, metric)
            best.add(point, _cost(self._given, point))
            while math.isfinite(before := best.cost):
                for moving in blocks:
                    self._descend(metric, best, moving, work)
                if before - best.cost <= _rounding(self._given, best.point):
                    return _Found(best.point, best.cost, is_settled=True)
        return _Found(start if best.point is None else best.point, best.cost, is_settled=False)

    def _is_optimum(self, metric: Any, found: _Found, elsewhere: Sequence[AnyPoint]) -> bool:
        """A search also settles where the gradient is wrong, or where the cost is random."""
        if not found.is_settled:
            return False
        problem = self._problem(metric, found.point, None)
        slopes = [problem.slope(self._layout.placed(point, metric)) for point in elsewhere]
        is_repeatable = problem.cost(found.point) == problem.cost(found.point)
        return is_repeatable and problem.slope(found.point) <= _STATIONARY * np.nanmax(slopes)

    def _ruler(self, reference: list[Factors], errors: Any = None) -> Callable[[AnyPoint], float]:
        """The function that gives a point's largest distance from these covariances."""
        errors = errors or [relative_error] * len(reference)

        def distance(point: AnyPoint) -> float:
            triples = zip(errors, self._layout.covariances(point), reference, strict=True)
            return max((error(own, other) for error, own, other in triples), default=math.nan)

        return distance

    def _best_of_restarts(
        self, metric: Any, best: _Found, starts: Sequence[AnyPoint], allowance: float, tie: float
    ) -> tuple[_Found, Target]:
        """Search from other starts, to learn whether another optimum is as good or better."""
        target: Target = "optimum"
        for start in starts:
            distance = self._ruler(self._layout.covariances(best.point))
            if not distance(start) > APART:
                continue
            other = self._search(metric, start, allowance)
            if other.cost < best.cost - tie:
                best = other
            elif other.cost <= best.cost + tie and distance(other.point) > APART:
                return best, "no unique optimum"
            if not other.is_settled and distance(other.point) > APART:
                target = "no optimum found"
        return best, target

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
        nearby_cost = _cost(self._given, nearby)
        most_decrease = nearby_cost - best.cost if nearby_cost > best.cost else math.inf

        target: Target = "optimum" if is_known else "no optimum found"
        if is_known and self._truth is None:
            first_cost = leader.records[0].row["cost"]
            tie = rounding + _NEGLIGIBLE * min(most_decrease, first_cost - best.cost)
            tied = [run.best.point for run in runs if run.best.cost <= best.cost + tie]
            best, target = self._best_of_restarts(metric, best, [nearby, *tied], allowance, tie)
            is_known = best.is_settled
        distance = self._ruler(self._layout.covariances(best.point))
        if self._truth is not None:
            ignored = [self._ignores(best.point, index, {0: 2}) for index in self._layout.dims]
            errors = [shape_error if is_ignored else relative_error for is_ignored in ignored]
            distance = self._ruler(self._truth, errors)
            target = "truth up to scale" if any(ignored) else "truth"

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
        """An affine-invariant metric that has the same optimum, since those know no units."""
        if self._is_euclidean and self._layout.kronecker:
            for candidate in "pullback", "product":
                is_alike = self._layout.fixed_scales(candidate) == self._layout.fixed_scales(metric)
                if is_alike or not is_split_in_cost:
                    return candidate
        return metric

    def judge(self, runs: Sequence[Run], tol: float) -> None:
        """Give each run its excess, residual and distance, once all the runs are over.

        If the cost depends on the split, each set of fixed scales has an optimum of its own.
        """
        layout = self._layout
        set_excess(runs, math.nan)
        runs = [run for run in runs if math.isfinite(run.best.cost)]
        if not runs:
            return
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
