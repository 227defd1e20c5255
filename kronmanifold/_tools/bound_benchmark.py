"""A benchmark on one of this package's own bounds, and the starts that all benchmarks share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._linalg.covariance import KroneckerMatrix
from kronmanifold._linalg.dense import EPS
from kronmanifold._linalg.factors import Factor, Factors, relative_error, scale_first
from kronmanifold._metrics.part import Part
from kronmanifold._metrics.partwise import PartwiseManifold
from kronmanifold._model.bound_problem import BoundProblem, Coordinates, problem_like, problem_of
from kronmanifold._model.noise_fit import on_fixed_bound
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import flip_flop
from kronmanifold._optimizers.counted import CountedProblem
from kronmanifold._optimizers.line_search import AnyPoint
from kronmanifold._types import Dims, Point
from kronmanifold._variational.objective import Objective
from kronmanifold._warnings import withheld
from kronmanifold.manifold import (
    KroneckerSPD,
    definite_factors,
    is_by_mode,
    metric_parts,
    split_scale,
)
from kronmanifold.problem import VariationalProblem

from .comparison import Target
from .recording import Run, global_seed, set_excess

# A covariance as a caller gives it: the matrices of its factors, or a `KroneckerMatrix`.
Matrices = Iterable[ArrayLike] | KroneckerMatrix

DEFAULT_METRICS: Mapping[str, object] = {"pullback": "pullback", "product": "product"}
# Two optima whose relative error exceeds this are not the same one.
APART = 1e-3
# Distances are measured to an optimum that is found to this tolerance.
_OPTIMUM = Settings(tol=1e-12)
# Two costs that differ by this share of their size may be equal but for rounding.
_ROUNDING = 1e3 * EPS


class Start(NamedTuple):
    """Where the runs of one repeat begin.

    Attributes:
        point: In a form that only the benchmark reads, and that belongs to no metric.
        is_given: Whether the caller chose it, and with it how the factors split their scale.
        is_of_problem: Whether it is the `initial_point()` of a caller's problem, whose split was
            chosen for that problem's metric.
    """

    point: AnyPoint
    is_given: bool = False
    is_of_problem: bool = False


def is_metric_of(metric: object, manifold: Manifold) -> bool:
    """Whether a metric is the manifold itself, or the one that it was made with."""
    if not isinstance(manifold, KroneckerSPD):
        return metric is manifold
    asked, own = (
        list(one) if is_by_mode(one) else [one] * len(manifold.dims)
        for one in (metric, manifold.metric)
    )
    return metric is manifold or asked == own


def factor_parts(manifold: Manifold, dims: Dims) -> Sequence[Part]:
    """A part for each mode, which fixes the factor's scale if the manifold does.

    A caller's manifold that lacks dimensions is taken to fix the scales as the pullback does.
    """
    if isinstance(manifold, PartwiseManifold):
        return manifold.parts[: len(dims)]
    free = metric_parts("product", dims)
    is_free = manifold.dim == sum(part.dim for part in free)
    return free if is_free else metric_parts("pullback", dims)


def starting_factors(factors: Factors, parts: Sequence[Part], *, is_given: bool) -> Factors:
    """The same Kronecker product, with its scale shared evenly among the free factors.

    A start that the caller gave keeps its split. Only a factor that must have determinant 1
    changes, by passing its scale to the first. If that is fixed too, the scale is dropped.
    """
    if parts[0].fixes_scale:
        return [factor.scaled(math.exp(-factor.logdet / factor.rank)) for factor in factors]
    if not is_given:
        return split_scale(factors, parts, "even")
    log_scales = [
        factor.logdet / factor.rank if part.fixes_scale else 0.0
        for factor, part in zip(factors, parts, strict=True)
    ]
    first, *others = (
        factor.scaled(math.exp(-log)) for factor, log in zip(factors, log_scales, strict=True)
    )
    return [first.scaled(math.exp(sum(log_scales))), *others]


def shape_error(first: Factors, second: Factors) -> float:
    """The least `relative_error` between any multiples of two Kronecker products."""
    pairs = zip(first, second, strict=True)
    log_ratio = sum((other.logdet - own.logdet) / own.rank for own, other in pairs)
    return relative_error(scale_first(first, math.exp(log_ratio)), second)


def each_matrix(matrices: Matrices) -> Iterable[ArrayLike]:
    return cast(Iterable[ArrayLike], getattr(matrices, "factors", matrices))


class BoundBenchmark:
    """One family's bound, on observations or from a problem that was given.

    With noise, a distance is the larger of the signal's and the noise's.
    """

    has_residual = True

    def __init__(
        self, source: Solution, truth: Matrices | None, given: BoundProblem | None = None
    ) -> None:
        self._source = source
        self._bound = source.bound
        self._given = given
        self._truth = None if truth is None else self._kept_factors(truth, "truth")
        self._ignores_scale = not self._bound.has_unique_optimum
        self.family = source.model.family.name
        self.is_last_round = not source.expectation.is_plain and not self._bound.takes_e_steps
        first = "flip-flop" if self._bound.has_sweeps else "l-bfgs"
        self.default_optimizers = [first, "steepest-descent", "conjugate-gradient", "trust-regions"]

    def metrics(self, asked: Mapping[str, Any]) -> Mapping[str, Any]:
        return asked or DEFAULT_METRICS

    def _kept_factors(self, matrices: Matrices, name: str) -> Factors:
        """The caller's factors, on the kept levels."""
        metadata = self._source.data.metadata
        arrays = [np.asarray(matrix) for matrix in each_matrix(matrices)]
        shapes = [array.shape for array in arrays]
        dims = metadata.labels.dims * self._bound.term_count
        if shapes != [(size, size) for size in dims]:
            advice = " With noise=, list the signal's factors and then the noise's."
            raise ValueError(
                f"{name} has factors of shapes {shapes}, and the data have dims "
                f"{metadata.labels.dims}.{advice if self._bound.term_count > 1 else ''}"
            )
        pairs = zip(arrays, [*metadata.subspace.kept] * self._bound.term_count, strict=True)
        return definite_factors(array[np.ix_(kept, kept)] for array, kept in pairs)

    def _random_factors(self) -> Factors:
        objective = Coordinates().objective(self._bound)
        return objective.factors_of(objective.manifold.random_point())

    def start(self, given: Matrices | None, *, is_random: bool) -> Start:
        """The start of one repeat. A given factor moves to the nearest that its structure has."""
        if given is not None:
            return Start(self._bound.nearest(self._kept_factors(given, "start")), is_given=True)
        return Start(self._random_factors() if is_random else self._bound.start)

    def _rebuilt(self, coordinates: Coordinates) -> BoundProblem:
        """A problem of the given one's type. A preconditioner belongs to its own metric."""
        given = self._given
        if given is None:
            return problem_of(VariationalProblem, self._source, coordinates)
        is_own = is_metric_of(coordinates.metric, given.manifold)
        preconditioner = given.own_preconditioner if is_own else None
        return problem_like(given, self._source, coordinates, preconditioner)

    def _starting_factors(self, objective: Objective, start: Start) -> Factors:
        if objective.depends_on_split and not start.is_given:
            return self._bound.balanced(start.point)  # Its cost is then that of solved scales.
        dims = tuple(factor.size for factor in start.point)
        parts = factor_parts(objective.manifold, dims)
        factors: list[Factor] = []
        for term, own in zip(*map(self._bound.by_term, (start.point, parts)), strict=True):
            factors += starting_factors(term, own, is_given=start.is_given)
        return factors

    def problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        """A fresh problem, whose `initial_point()` is the start."""
        problem = self._rebuilt(coordinates)
        objective = problem.objective
        objective.start = objective.first_point(self._starting_factors(objective, start))
        manifold = problem.manifold
        # A caller's own manifold is never changed.
        if isinstance(manifold, PartwiseManifold) and manifold is not coordinates.metric:
            manifold.centre = problem.initial_point()
        return problem

    def _solved(self, start: Solution) -> Solution:
        if self._bound.has_sweeps:
            return flip_flop(start, _OPTIMUM, searches=True)
        return on_fixed_bound(start, _OPTIMUM)

    @cached_property
    def _optimum(self) -> Solution:
        return self._solved(self._source)

    @cached_property
    def _reference(self) -> Factors:
        """The factors to which distances are measured."""
        return self._truth or self._optimum.estimate

    def _distance(self, factors: Factors) -> float:
        error = shape_error if self._truth and self._ignores_scale else relative_error
        return max(map(error, self._bound.by_term(factors), self._bound.by_term(self._reference)))

    def measures(self, problem: CountedProblem, point: Point) -> dict[str, float]:
        objective = cast(Objective, problem.objective)
        state = objective.state(point)
        elbo = objective.elbo(state)  # An improper prior has none.
        mean = self._bound.mean_factors(state.evaluation.factors, state.dfs)
        return {
            "elbo": math.nan if elbo is None else elbo,
            "residual": problem.residual(point),
            "distance": self._distance(mean),
        }

    def _target(self, least: float) -> Target:
        """What the distances are to. With no prior, a second start tests for a second optimum."""
        if self._truth:
            return "truth up to scale" if self._ignores_scale else "truth"
        if self._ignores_scale:
            return "no unique optimum"
        if self._bound.elbo(least) is not None:
            return "optimum"
        with global_seed(0), withheld():
            other = self._solved(replace(self._source, factors=self._random_factors()))
        difference = other.bound.evaluate(other.factors).cost - least
        is_as_good = abs(difference) <= self._bound.cells * _OPTIMUM.tol + _ROUNDING * abs(least)
        is_elsewhere = self._distance(other.estimate) > APART
        return "no unique optimum" if is_as_good and is_elsewhere else "optimum"

    def judge(self, runs: Sequence[Run], tol: float) -> None:
        """Give each run its excess, its target and its leeway.

        The cost's curvature for a relative change of any factor is about the number of cells. The
        leeway is the cost of a change of `√tol`, which allows for poor conditioning.
        """
        least = self._optimum.bound.evaluate(self._optimum.factors).cost
        set_excess(runs, least)
        target = self._target(least)
        for run in runs:
            run.target = target
            run.leeway = self._bound.cells * tol + _ROUNDING * abs(least)
