"""What optimizers race on: one cost, which can be put under any metric and measured alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import cast

import numpy as np
import pymanopt
from numpy.typing import ArrayLike
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import flip_flop
from kronmanifold._manifold.kronecker_spd import KroneckerSPD, definite_factors
from kronmanifold._manifold.partwise import shaped
from kronmanifold._matrices.covariances.public import KroneckerMatrix
from kronmanifold._matrices.factors.base import Factors, relative_error, unit_determinants
from kronmanifold._matrices.linalg.dense import identity, symmetrize
from kronmanifold._matrices.linalg.memo import Memo
from kronmanifold._optimization.optimizers.lbfgs import LBFGS
from kronmanifold._optimization.problems.bound_problem import problem_of
from kronmanifold._optimization.problems.coordinates import Coordinates, whole_manifold
from kronmanifold._optimization.problems.counted import Cost, CountedProblem
from kronmanifold._optimization.problems.problem import VariationalProblem
from kronmanifold._types import Array, Point

# A covariance as a caller gives it: the matrices of its factors, or a `KroneckerMatrix`.
Matrices = Iterable[ArrayLike] | KroneckerMatrix
Preconditioner = Callable[[Point, Point], Point]

_STOCK_OPTIMIZERS = ("steepest-descent", "conjugate-gradient", "trust-regions")
# Distances are measured to an optimum that is found to these tolerances.
_OPTIMUM_RESIDUAL = 1e-12
_OPTIMUM_GRADIENT_NORM = 1e-10


class Contest(ABC):
    """A cost, with its starts and its measures of progress.

    Attributes:
        family: Its label in the results.
        default_optimizers: The names of those that race if the caller names none.
    """

    family: str
    default_optimizers: tuple[str, ...]

    @abstractmethod
    def factors(self, matrices: Matrices, name: str) -> Factors:
        """The caller's `"start"` or `"truth"`, as `name` says, checked and as factors."""

    @abstractmethod
    def default_start(self, coordinates: Coordinates) -> Factors:
        """The start of a single race."""

    @abstractmethod
    def random_start(self, coordinates: Coordinates) -> Factors:
        """The start of one of several repeats, drawn from NumPy's global generator."""

    @abstractmethod
    def problem(self, coordinates: Coordinates, start: Factors) -> CountedProblem:
        """A fresh problem, whose `initial_point()` is the start."""

    @abstractmethod
    def measure(
        self, problem: CountedProblem, point: Point, truth: Factors | None
    ) -> tuple[float, float]:
        """The ELBO, and the distance from the truth or else from the optimum.

        The problem must be one that this contest made.
        """


def has_free_scales(coordinates: Coordinates) -> bool:
    """Whether a point also says how the factors share their scale."""
    return coordinates.df == "free" or coordinates.scales == "free"


def _each_matrix(matrices: Matrices) -> Iterable[ArrayLike]:
    return cast(Iterable[ArrayLike], getattr(matrices, "factors", matrices))


def _preconditioner(
    given: pymanopt.Problem | None, coordinates: Coordinates
) -> Preconditioner | None:
    """A problem's preconditioner belongs to its own metric."""
    if given is None:
        return None
    own_metric = getattr(given.manifold, "metric", None)
    is_own = coordinates.metric in (given.manifold, own_metric)
    return given.preconditioner if is_own else None


class Variational(Contest):
    """One family's bound, on observations or from a `VariationalProblem` that was given."""

    default_optimizers = ("flip-flop", *_STOCK_OPTIMIZERS)

    def __init__(self, source: Solution, given: pymanopt.Problem | None = None) -> None:
        self._source = source
        self._bound = source.bound
        self._given = given
        self.family = source.model.family.name

    def factors(self, matrices: Matrices, name: str) -> Factors:
        """Those of the kept levels. A start also moves to the nearest that the structures have."""
        metadata = self._source.data.metadata
        arrays = [np.asarray(matrix) for matrix in _each_matrix(matrices)]
        shapes = [array.shape for array in arrays]
        dims = metadata.labels.dims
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

    def _balanced_if_free(self, factors: Factors, coordinates: Coordinates) -> Factors:
        return self._bound.balanced(factors) if has_free_scales(coordinates) else factors

    def default_start(self, coordinates: Coordinates) -> Factors:
        return self._balanced_if_free(self._bound.start, coordinates)

    def random_start(self, coordinates: Coordinates) -> Factors:
        # It is drawn in the default coordinates, so that every metric gets the same start.
        objective = Coordinates().objective(self._bound)
        factors = objective.factors_of(objective.manifold.random_point())
        return self._balanced_if_free(factors, coordinates)

    def problem(self, coordinates: Coordinates, start: Factors) -> CountedProblem:
        problem = problem_of(
            VariationalProblem, self._source, coordinates, _preconditioner(self._given, coordinates)
        )
        objective = problem.objective
        if objective.is_solved:
            start = unit_determinants(start)
        objective.start = objective.first_point(start)
        return problem

    @cached_property
    def _optimum(self) -> Factors:
        return flip_flop(self._source, Settings(_OPTIMUM_RESIDUAL), searches=True).estimate

    def measure(
        self, problem: CountedProblem, point: Point, truth: Factors | None
    ) -> tuple[float, float]:
        variational = cast(VariationalProblem, problem)
        state = variational.objective.state(point)
        elbo = variational.elbo(point)
        if elbo is None:  # The prior is improper.
            elbo = math.nan
        mean = self._bound.mean_factors(state.evaluation.factors, state.dfs)
        return elbo, relative_error(mean, truth or self._optimum)


class _OwnCost(Cost):
    """A caller's cost, by its Euclidean derivatives."""

    def __init__(self, given: pymanopt.Problem, manifold: Manifold, start: Point) -> None:
        super().__init__(manifold, start)
        self._given = given
        self._seen = Memo[None]()
        self._gradients = Memo[list[Array]](1)

    def _count(self) -> None:
        self.work.evaluations += 1

    def _count_if_new(self, point: Point) -> None:
        """The cost and the gradient at one point are one evaluation between them."""
        self._seen.get(self._count, *point)

    def value(self, point: Point) -> float:
        self._count_if_new(point)
        return float(self._given.cost(list(point)))

    def gradient(self, point: Point) -> list[Array]:
        self._count_if_new(point)
        gradient = self._gradients.get(lambda: self._given.euclidean_gradient(list(point)), *point)
        return [np.array(part) for part in gradient]

    def hessian(self, point: Point, vector: Point) -> list[Array]:
        self._count()
        return self._given.euclidean_hessian(list(point), list(vector))

    def residual(self, point: Point) -> float:
        """The gradient's norm in the pullback metric, along what the cost's own manifold allows.

        For a d×d factor `L Lᵀ` with Euclidean gradient G, let `W = Lᵀ sym(G) L`, without its trace
        if the factor's scale is fixed. The squared norm is the sum of `‖W‖² d / p` over the modes.
        """
        manifold = self._given.manifold
        cells = math.prod(manifold.dims)
        factors = definite_factors(point)
        gradients = self.gradient(point)
        squared_norm = 0.0
        for part, factor, gradient in zip(manifold.parts, factors, gradients, strict=True):
            white = factor.root.T @ symmetrize(gradient) @ factor.root
            white -= part.fixes_scale * white.trace() / factor.size * identity(factor.size)
            squared_norm += np.vdot(white, white) * factor.size / cells
        return math.sqrt(squared_norm)


class OwnCost(Contest):
    """Any pymanopt problem on `KroneckerSPD`. It has no ELBO."""

    family = "own cost"
    default_optimizers = ("l-bfgs", *_STOCK_OPTIMIZERS)

    def __init__(self, given: pymanopt.Problem) -> None:
        if not isinstance(given.manifold, KroneckerSPD):
            raise TypeError(
                f"A problem to compare on must be on KroneckerSPD, not {given.manifold}."
            )
        self._given = given
        self._dims = given.manifold.dims
        # The cost may have several optima. Distances are to the one that the first start leads to.
        self._first_start: Factors = ()

    def factors(self, matrices: Matrices, name: str) -> Factors:
        shapes = [(size, size) for size in self._dims]
        return definite_factors(shaped(_each_matrix(matrices), shapes))

    def default_start(self, coordinates: Coordinates) -> Factors:
        return definite_factors(map(np.eye, self._dims))

    def random_start(self, coordinates: Coordinates) -> Factors:
        return definite_factors(KroneckerSPD(self._dims).random_point())

    def problem(self, coordinates: Coordinates, start: Factors) -> CountedProblem:
        if not self._first_start:
            self._first_start = start
        if isinstance(coordinates.metric, Manifold):
            manifold = coordinates.metric
            parts = KroneckerSPD(self._dims, metric="product").parts
            whole_manifold(manifold, parts)  # It raises if the points have other shapes.
        else:
            manifold = KroneckerSPD(self._dims, metric=coordinates.metric)
        point = [factor.matrix for factor in unit_determinants(start)]
        cost = _OwnCost(self._given, manifold, point)
        return CountedProblem(cost, _preconditioner(self._given, coordinates))

    @cached_property
    def _optimum(self) -> Factors:
        start = [factor.matrix for factor in unit_determinants(self._first_start)]
        optimizer = LBFGS(min_gradient_norm=_OPTIMUM_GRADIENT_NORM)
        result = optimizer.run(self._given, initial_point=start)
        return definite_factors(result.point)

    def measure(
        self, problem: CountedProblem, point: Point, truth: Factors | None
    ) -> tuple[float, float]:
        return math.nan, relative_error(definite_factors(point), truth or self._optimum)
