"""The race on one of this package's own bounds."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import flip_flop
from kronmanifold._manifold.kronecker_spd import definite_factors
from kronmanifold._manifold.partwise import PartwiseManifold
from kronmanifold._matrices.factors.base import Factor, Factors, relative_error
from kronmanifold._optimization.bench.geometry import factor_parts, is_metric_of, starting_factors
from kronmanifold._optimization.bench.trace import Target
from kronmanifold._optimization.problems.bound_problem import BoundProblem, problem_like, problem_of
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.counted import CountedProblem
from kronmanifold._optimization.problems.objective import Objective
from kronmanifold._optimization.problems.problem import VariationalProblem
from kronmanifold._types import Point

from .base import Contest, Covariances, Matrices, Start, each_matrix, shape_error

# Distances are measured to an optimum that is found to this tolerance.
OPTIMUM = Settings(tol=1e-12)


class BoundContest(Contest):
    """One family's bound, on observations or from a problem that was given."""

    default_optimizers = ("flip-flop", "steepest-descent", "conjugate-gradient", "trust-regions")
    _advice_on_factors = ""

    def __init__(self, source: Solution, given: BoundProblem | None = None) -> None:
        self._source = source
        self._bound = source.bound
        self._given = given
        self.family = source.model.family.name
        self._ignores_scale = not self._bound.has_unique_optimum
        self.is_last_round = not source.expectation.is_plain and not self._bound.takes_e_steps

    def _kept_factors(self, matrices: Matrices, name: str) -> Factors:
        """The caller's factors, on the kept levels."""
        metadata = self._source.data.metadata
        arrays = [np.asarray(matrix) for matrix in each_matrix(matrices)]
        shapes = [array.shape for array in arrays]
        dims = metadata.labels.dims * self._bound.term_count
        if shapes != [(size, size) for size in dims]:
            raise ValueError(
                f"{name} has factors of shapes {shapes}, and the data have dims "
                f"{metadata.labels.dims}.{self._advice_on_factors}"
            )
        pairs = zip(arrays, [*metadata.subspace.kept] * self._bound.term_count, strict=True)
        return definite_factors(array[np.ix_(kept, kept)] for array, kept in pairs)

    def given_start(self, start: Matrices) -> Start:
        """Each factor moves to the nearest that its structure has."""
        return Start(self._bound.nearest(self._kept_factors(start, "start")), is_given=True)

    def default_start(self) -> Start:
        return Start(self._bound.start)

    def random_start(self) -> Start:
        objective = Coordinates().objective(self._bound)
        return Start(objective.factors_of(objective.manifold.random_point()))

    def given_truth(self, truth: Matrices) -> Covariances:
        return self._bound.by_term(self._kept_factors(truth, "truth"))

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
        problem = self._rebuilt(coordinates)
        objective = problem.objective
        objective.start = objective.first_point(self._starting_factors(objective, start))
        manifold = problem.manifold
        # A caller's own manifold is never changed.
        if isinstance(manifold, PartwiseManifold) and manifold is not coordinates.metric:
            manifold.centre = problem.initial_point()
        return problem

    @cached_property
    def _optimum(self) -> Solution:
        return flip_flop(self._source, OPTIMUM, searches=True)

    @cached_property
    def _best_estimate(self) -> Factors:
        return self._optimum.estimate

    def measure(
        self, problem: CountedProblem, point: Point, truth: Covariances | None
    ) -> tuple[float, float]:
        objective = cast(Objective, problem.objective)
        state = objective.state(point)
        elbo = objective.elbo(state)
        if elbo is None:  # The prior is improper.
            elbo = math.nan
        mean = self._bound.mean_factors(state.evaluation.factors, state.dfs)
        targets = truth or self._bound.by_term(self._best_estimate)
        error = shape_error if truth and self._ignores_scale else relative_error
        return elbo, max(map(error, self._bound.by_term(mean), targets))

    def target(self, coordinates: Coordinates, truth: Covariances | None) -> Target:
        if self._ignores_scale:
            return "truth up to scale" if truth else "no unique optimum"
        return "truth" if truth else "optimum"

    def least_cost(self, coordinates: Coordinates) -> float:
        return self._optimum.bound.evaluate(self._optimum.factors).cost

    def leeway(self, coordinates: Coordinates, point: Point, tol: float) -> float:
        """The cost's curvature for a relative change of any factor is about the number of cells."""
        return self._bound.cells * tol
