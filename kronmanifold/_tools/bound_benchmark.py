"""A benchmark on one of this package's own bounds, whose residual and optimum are known."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from kronmanifold._linalg.dense import EPS
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._model.bound_problem import BoundProblem, problem_like, problem_of
from kronmanifold._model.noise_fit import on_fixed_bound
from kronmanifold._model.parametrisation import Parametrisation
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import flip_flop
from kronmanifold._types import Point
from kronmanifold._variational.objective import Objective
from kronmanifold._warnings import withheld
from kronmanifold.manifold import PartwiseManifold, definite_factors
from kronmanifold.problem import VariationalProblem

from .comparison import Target
from .recording import APART, Row, Run, distance, set_excess
from .starts import (
    Matrices,
    Start,
    each_matrix,
    factor_parts,
    global_seed,
    is_metric_of,
    starting_factors,
)

# Distances are measured to an optimum that is found to this tolerance.
_OPTIMUM = Settings(tol=1e-12)
# Two costs that differ by this share of their size may be equal but for rounding.
_ROUNDING = 1e3 * EPS


class BoundBenchmark:
    """One family's bound, on observations or from a problem that was given.

    With noise, a distance is the larger of the signal's and the noise's.
    """

    def __init__(
        self, source: Solution, truth: Matrices | None, given: BoundProblem | None = None
    ) -> None:
        self._source = source
        self._bound = source.bound
        self._given = given
        self._truth = None if truth is None else self._kept_factors(truth, "truth")
        self._ignores_scale = not self._bound.has_unique_optimum
        self.family = source.model.family
        self.is_last_round = not source.expectation.is_plain and not self._bound.takes_e_steps
        first = "flip-flop" if self._bound.has_sweeps else "l-bfgs"
        self.default_optimizers = [first, "steepest-descent", "conjugate-gradient", "trust-regions"]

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
        objective = Parametrisation().objective(self._bound)
        return objective.factors_of(objective.manifold.random_point())

    def start(self, given: Matrices | None, *, is_random: bool) -> Start:
        """The start of one repeat. A given factor moves to the nearest that its structure has."""
        if given is not None:
            return Start(self._bound.nearest(self._kept_factors(given, "start")), "caller")
        return Start(self._random_factors() if is_random else self._bound.start)

    def _starting_factors(self, objective: Objective, start: Start) -> Factors:
        if objective.depends_on_split and not start.chosen_by:
            return self._bound.balanced(start.point)  # Its cost is then that of solved scales.
        dims = tuple(factor.size for factor in start.point)
        parts = factor_parts(objective.manifold, dims)
        factors: list[Factor] = []
        for term, own in zip(*map(self._bound.by_term, (start.point, parts)), strict=True):
            factors += starting_factors(term, own, keeps_split=start.chosen_by == "caller")
        return factors

    def problem(self, parametrisation: Parametrisation, start: Start) -> BoundProblem:
        """A fresh problem of the given one's type, whose `initial_point()` is the start."""
        problem: BoundProblem
        if (given := self._given) is None:
            problem = problem_of(VariationalProblem, self._source, parametrisation)
        else:  # A preconditioner belongs to its own metric.
            is_own = is_metric_of(parametrisation.metric, given.manifold)
            preconditioner = given.own_preconditioner if is_own else None
            problem = problem_like(given, self._source, parametrisation, preconditioner)
        objective = problem.objective
        objective.start = objective.first_point(self._starting_factors(objective, start))
        manifold = problem.manifold
        # A caller's own manifold is never changed.
        if isinstance(manifold, PartwiseManifold) and manifold is not parametrisation.metric:
            manifold.centre = problem.initial_point()
        return problem

    def _solved(self, start: Solution) -> Solution:
        if self._bound.has_sweeps:
            return flip_flop(start, _OPTIMUM, searches=True)
        return on_fixed_bound(start, _OPTIMUM)

    @cached_property
    def _optimum(self) -> Solution:
        return self._solved(self._source)

    def _distance(self, factors: Factors) -> float:
        """The distance to the truth, if there is one, and otherwise to the optimum."""
        reference = self._truth or self._optimum.estimate
        ignores_scale = bool(self._truth) and self._ignores_scale
        terms = zip(self._bound.by_term(factors), self._bound.by_term(reference), strict=True)
        return max(distance(own, other, ignores_scale=ignores_scale) for own, other in terms)

    def measures(self, problem: BoundProblem, point: Point) -> Row:
        objective = problem.objective
        state = objective.state(point)
        elbo = objective.elbo(state)  # An improper prior has none.
        mean = self._bound.mean_factors(state.evaluation.factors, state.dfs)
        return {
            "elbo": math.nan if elbo is None else elbo,
            "residual": problem.residual(point),
            "distance": self._distance(mean),
        }

    def _target(self, least: float) -> Target:
        """The target of the distances. With no prior, a second start tests for a second optimum."""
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
        """Give each run its excess, its target and the excess that it is allowed.

        The cost's curvature for a relative change of any factor is about the number of cells. A
        run is allowed the cost of a change of `√tol`, because of poor conditioning.
        """
        least = self._optimum.bound.evaluate(self._optimum.factors).cost
        set_excess(runs, least)
        target = self._target(least)
        for run in runs:
            run.target = target
            run.allowed_excess = self._bound.cells * tol + _ROUNDING * abs(least)
