"""What optimizers race on: one cost, which can be put under any metric and measured alike."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import flip_flop
from kronmanifold._manifold.kronecker_spd import KroneckerSPD, definite_factors
from kronmanifold._manifold.partwise import shaped
from kronmanifold._matrices.factors.base import Factors, relative_error, unit_determinants
from kronmanifold._matrices.linalg.dense import identity, symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.optimizers.lbfgs import LBFGS
from kronmanifold._optimization.problems.coordinates import Coordinates, whole_manifold
from kronmanifold._optimization.problems.counted import Cost, CountedProblem
from kronmanifold._optimization.problems.problem import problem_of
from kronmanifold._types import Array, Point


class Contest(ABC):
    """A cost, with the caller's `start` and `truth` as matrices, if there are any."""

    family: str
    default_optimizers = ("steepest-descent", "conjugate-gradient", "trust-regions")

    @abstractmethod
    def factors(self, matrices: Any, name: str) -> Factors: ...

    @abstractmethod
    def default_start(self, coordinates: Coordinates) -> Factors: ...

    @abstractmethod
    def random_start(self, coordinates: Coordinates) -> Factors: ...

    @abstractmethod
    def problem(self, coordinates: Coordinates, start: Factors) -> CountedProblem:
        """A fresh problem, whose `initial_point()` is the start."""

    @abstractmethod
    def measure(self, judge: Any, point: Point, truth: Factors | None) -> tuple[float, float]:
        """The ELBO, and the distance from the truth or else from the optimum."""


def _preconditioner(given: Any, coordinates: Coordinates) -> Any:
    """A problem's preconditioner belongs to its own metric."""
    if given is None:
        return None
    own = given.manifold, getattr(given.manifold, "metric", None)
    return given.preconditioner if coordinates.metric in own else None


class Variational(Contest):
    default_optimizers = ("flip-flop", *Contest.default_optimizers)  # type: ignore[assignment]

    def __init__(self, source: Solution, given: pymanopt.Problem | None = None) -> None:
        self._source, self._bound, self._given = source, source.bound, given
        self.family = source.model.family.name

    def factors(self, matrices: Any, name: str) -> Factors:
        metadata = self._source.data.metadata
        arrays = [np.asarray(matrix) for matrix in getattr(matrices, "factors", matrices)]
        shapes, dims = [array.shape for array in arrays], metadata.labels.dims
        if shapes != [(size, size) for size in dims]:
            raise ValueError(
                f"{name} has factors of shapes {shapes}, and the data have dims {dims}."
            )
        pairs = zip(arrays, metadata.subspace.kept, strict=True)
        factors = definite_factors(array[np.ix_(kept, kept)] for array, kept in pairs)
        if name == "truth":
            return factors
        triples = zip(metadata.structures, factors, self._bound.pilot.diagonal, strict=True)
        return [structure.nearest(factor, diagonal) for structure, factor, diagonal in triples]

    def _shared(self, factors: Factors, coordinates: Coordinates) -> Factors:
        is_free = "free" in (coordinates.df, coordinates.scales)
        return self._bound.balanced(factors) if is_free else factors

    def default_start(self, coordinates: Coordinates) -> Factors:
        return self._shared(self._bound.start, coordinates)

    def random_start(self, coordinates: Coordinates) -> Factors:
        objective = Coordinates().objective(self._bound)
        return self._shared(objective.factors_of(objective.manifold.random_point()), coordinates)

    def problem(self, coordinates: Coordinates, start: Factors) -> CountedProblem:
        problem = problem_of(self._source, coordinates, _preconditioner(self._given, coordinates))
        objective = problem.objective
        objective.start = objective.first_point(
            unit_determinants(start) if objective.is_solved else start
        )
        return problem

    @cached_property
    def _optimum(self) -> Factors:
        return flip_flop(self._source, Settings(1e-12), searches=True).estimate

    def measure(self, judge: Any, point: Point, truth: Factors | None) -> tuple[float, float]:
        state, elbo = judge.objective.state(point), judge.elbo(point)
        mean = self._bound.mean_factors(state.evaluation.factors, state.dfs)
        return math.nan if elbo is None else elbo, relative_error(mean, truth or self._optimum)


class _OwnCost(Cost):
    """A caller's cost, by its Euclidean derivatives."""

    def __init__(self, given: pymanopt.Problem, manifold: Manifold, start: Point) -> None:
        super().__init__(manifold, start)
        self._given, self._seen, self._gradients = given, Memo[None](), Memo[list[Array]](1)

    def _count(self) -> None:
        self.work.evaluations += 1

    def value(self, point: Point) -> float:
        self._seen.get(self._count, *point)
        return float(self._given.cost(list(point)))

    def gradient(self, point: Point) -> list[Array]:
        self._seen.get(self._count, *point)
        gradient = self._gradients.get(lambda: self._given.euclidean_gradient(list(point)), *point)
        return [np.array(part) for part in gradient]

    def hessian(self, point: Point, vector: Point) -> list[Array]:
        self._count()
        return self._given.euclidean_hessian(list(point), list(vector))

    def residual(self, point: Point) -> float:
        """The gradient's norm in the pullback metric, along what the cost's own manifold allows."""
        parts, total = self._given.manifold.parts, 0.0
        cells = math.prod(self._given.manifold.dims)
        for part, factor, gradient in zip(
            parts, definite_factors(point), self.gradient(point), strict=True
        ):
            white = factor.root.T @ symmetrize(gradient) @ factor.root
            white -= part.fixes_scale * white.trace() / factor.size * identity(factor.size)
            total += np.vdot(white, white) * factor.size / cells
        return math.sqrt(total)


class OwnCost(Contest):
    family = "own cost"
    default_optimizers = ("l-bfgs", *Contest.default_optimizers)  # type: ignore[assignment]

    def __init__(self, given: pymanopt.Problem) -> None:
        if not isinstance(given.manifold, KroneckerSPD):
            raise TypeError(
                f"A problem to compare on must be on KroneckerSPD, not {given.manifold}."
            )
        self._given, self._dims = given, given.manifold.dims
        self._origin: Factors = ()

    def factors(self, matrices: Any, name: str) -> Factors:
        shapes = [(size, size) for size in self._dims]
        return definite_factors(shaped(getattr(matrices, "factors", matrices), shapes))

    def default_start(self, coordinates: Coordinates) -> Factors:
        return definite_factors(map(np.eye, self._dims))

    def random_start(self, coordinates: Coordinates) -> Factors:
        return definite_factors(KroneckerSPD(self._dims).random_point())

    def problem(self, coordinates: Coordinates, start: Factors) -> CountedProblem:
        manifold, self._origin = coordinates.metric, self._origin or start
        if isinstance(manifold, Manifold):
            whole_manifold(manifold, KroneckerSPD(self._dims, metric="product").parts)
        else:
            manifold = KroneckerSPD(self._dims, metric=manifold)
        point = [factor.matrix for factor in unit_determinants(start)]
        cost = _OwnCost(self._given, manifold, point)
        return CountedProblem(cost, _preconditioner(self._given, coordinates))

    @cached_property
    def _optimum(self) -> Factors:
        start = [factor.matrix for factor in unit_determinants(self._origin)]
        return definite_factors(
            LBFGS(min_gradient_norm=1e-10).run(self._given, initial_point=start).point
        )

    def measure(self, judge: Any, point: Point, truth: Factors | None) -> tuple[float, float]:
        return math.nan, relative_error(definite_factors(point), truth or self._optimum)
