"""The variational problem, as pymanopt sees it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from .._checks import check_choice, positive_number
from .._data import preparation
from .._data.dataset import Dataset
from .._data.options import ModelOptions
from .._data.pitfalls import warn_if_undersampled
from .._families import FAMILIES
from .._families.bound import Bound
from .._geometry.kronecker_spd import METRICS, KroneckerSPD
from .._linalg.threads import serial_blas
from .._posterior.assembly import assemble
from .._posterior.posterior import Posterior
from .._posterior.report import DEFAULT_TOLERANCE, Report
from .._solvers.loop import Status
from .._solvers.solve import Model, Solution, Step, first_bound
from .._types import Data, Point
from .counted import CountedProblem
from .free_df import FreeDfObjective
from .objective import Objective

OBJECTIVES = {"optimal": Objective, "free": FreeDfObjective}


class FixedScalesError(ValueError):
    """The cost depends on how the factors share their scale, and the metric fixes that."""


class Coordinates(NamedTuple):
    """How a bound is put on a manifold."""

    metric: Any = "pullback"
    df: str = "optimal"

    def objective(self, bound: Bound) -> Objective:
        manifold = KroneckerSPD(bound.pilot.metadata.subspace.ranks, metric=self.metric)
        is_solved = any(part.fixes_scale for part in manifold.parts)
        if is_solved and self.df == "free" and len(bound.laws) > 1:
            raise FixedScalesError(
                "The mean-field family with df='free' needs a metric that leaves the factors' "
                f"scales free, which {self.metric!r} does not. Pass metric='product'."
            )
        objective = OBJECTIVES[self.df](bound, manifold, manifold.parts, is_solved)
        objective.manifold.centre = objective.start
        return objective


def variational_model(family: str, prior: Any, coordinates: Coordinates) -> Model:
    if isinstance(family, str) and family in FAMILIES and not FAMILIES[family].is_variational:
        raise ValueError(
            f"The {family} family has nothing to optimise; use km.fit(data, family={family!r})."
        )
    check_choice(family, "family", [name for name in FAMILIES if FAMILIES[name].is_variational])
    check_choice(coordinates.metric, "metric", METRICS)
    check_choice(coordinates.df, "df", OBJECTIVES)
    return Model(FAMILIES[family], prior)


class Source(NamedTuple):
    """The data and the bound behind a problem."""

    data: Dataset
    model: Model
    bound: Bound

    @classmethod
    def of(cls, data: Dataset, model: Model) -> Self:
        if data.has_gaps:
            raise ValueError(
                "data has missing cells, and a problem needs all. km.fit handles them."
            )
        warn_if_undersampled(data.metadata, model.family.advice)
        return cls(data, model, first_bound(data, model))


class VariationalProblem(CountedProblem):
    objective: Objective

    def __init__(
        self,
        data: Data,
        *,
        family: str = "joint",
        prior: Any = None,
        center: Any = True,
        rank: Any = None,
        metric: str = "pullback",
        df: str = "optimal",
        sample: str | None = None,
    ) -> None:
        model = variational_model(family, prior, coordinates := Coordinates(metric, df))
        with serial_blas():
            dataset = preparation.from_observations(data, ModelOptions(center, rank, sample))
            self.__setstate__((Source.of(dataset, model), coordinates))

    @classmethod
    def from_scatter(
        cls,
        S: Any,
        n: float,
        dims: Sequence[int],
        *,
        family: str = "joint",
        prior: Any = None,
        metric: str = "pullback",
        df: str = "optimal",
    ) -> Self:
        model = variational_model(family, prior, coordinates := Coordinates(metric, df))
        source = Source.of(preparation.from_scatter(S, n, dims, ModelOptions()), model)
        problem = cls.__new__(cls)
        problem.__setstate__((source, coordinates))
        return problem

    def __getstate__(self) -> tuple[Source, Coordinates]:
        return self.source, self.coordinates

    def __setstate__(self, state: tuple[Source, Coordinates]) -> None:
        self.source, self.coordinates = state
        super().__init__(self.coordinates.objective(self.source.bound))

    def elbo(self, point: Point) -> float | None:
        return self.objective.bound.elbo(self.objective.state(point).cost)

    def posterior(self, point: Point, *, tol: float = DEFAULT_TOLERANCE) -> Posterior:
        state, (data, model, bound) = self.objective.state(point), self.source
        report = Report(state.residual, positive_number(tol, "tol"))
        report.warn_unless_converged("Run the optimizer for longer, or from `initial_point()`.")
        history = [Step(0, self.elbo(point), state.residual)]
        solution = Solution(bound, state.evaluation.factors, history, Status.OWN_RULE)
        return Posterior(assemble(data, model, solution, report, state.dfs))


def problem_of(source: Source, coordinates: Coordinates) -> VariationalProblem:
    problem = VariationalProblem.__new__(VariationalProblem)
    problem.__setstate__((source, coordinates))
    return problem
