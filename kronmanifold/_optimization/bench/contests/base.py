"""One cost, which can be put under any metric and measured alike."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

from numpy.typing import ArrayLike

from kronmanifold._matrices.covariances.public import KroneckerMatrix
from kronmanifold._matrices.factors.base import Factors, relative_error, scale_first
from kronmanifold._optimization.bench.trace import Target
from kronmanifold._optimization.optimizers.wolfe import AnyPoint
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.counted import CountedProblem

# A covariance as a caller gives it: the matrices of its factors, or a `KroneckerMatrix`.
Matrices = Iterable[ArrayLike] | KroneckerMatrix
# The factors of each Kronecker product that a point holds. Most points hold one.
Covariances = list[Factors]

DEFAULT_METRICS: Mapping[str, object] = {"pullback": "pullback", "product": "product"}


class OtherMetricError(ValueError):
    """The problem's derivatives hold only under its own metric."""


class Start(NamedTuple):
    """Where the runs of one repeat begin.

    Attributes:
        point: In a form that only the contest reads, and that belongs to no metric.
        is_given: Whether the caller chose it, and with it how the factors split their scale.
        is_of_problem: Whether it is the `initial_point()` of a caller's problem, whose split was
            chosen for that problem's metric.
    """

    point: AnyPoint
    is_given: bool = False
    is_of_problem: bool = False


class Finish(NamedTuple):
    """Where a run ended, its cost there, and the work that it took."""

    coordinates: Coordinates
    point: AnyPoint
    cost: float
    evaluations: float


class Contest(ABC):
    """A cost, with its starts and its measures of progress.

    Attributes:
        family: Its label in the results.
        default_optimizers: The names of those that race if the caller names none.
        default_metrics: Likewise the metrics, by label.
        measures_last: Whether distances must wait for `conclude`, and come from `ruler`.
        is_last_round: Whether the cost is only that of EM's last round.
    """

    family: str
    default_optimizers: tuple[str, ...]
    default_metrics = DEFAULT_METRICS
    measures_last = False
    is_last_round = False

    @abstractmethod
    def given_start(self, start: AnyPoint) -> Start:
        """The caller's start, checked."""

    @abstractmethod
    def default_start(self) -> Start:
        """The start of a single race."""

    @abstractmethod
    def random_start(self) -> Start:
        """The start of one of several repeats, drawn from NumPy's global generator."""

    @abstractmethod
    def given_truth(self, truth: Matrices) -> Covariances:
        """The caller's truth, checked."""

    @abstractmethod
    def problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        """A fresh problem, whose `initial_point()` is the start."""

    def standard_problem(self, coordinates: Coordinates, start: Start) -> CountedProblem:
        """The same for a named optimizer on all the data, which suits a Hessian near 1."""
        return self.problem(coordinates, start)

    @abstractmethod
    def measure(
        self, problem: CountedProblem, point: AnyPoint, truth: Covariances | None
    ) -> tuple[float, float]:
        """The ELBO, and the distance from the truth or else from the optimum. Either may be NaN.

        The problem must be one that this contest made.
        """

    def conclude(self, finishes: Sequence[Finish]) -> None:
        """Hear how the runs ended. The methods below are called only after this."""
        return

    def ruler(
        self, coordinates: Coordinates, truth: Covariances | None
    ) -> Callable[[AnyPoint], float]:
        """What gives a point's distance, if the contest `measures_last`."""
        raise NotImplementedError

    @abstractmethod
    def target(self, coordinates: Coordinates, truth: Covariances | None) -> Target:
        """What the distances are measured to, or why there are none."""

    @abstractmethod
    def leeway(self, coordinates: Coordinates, point: AnyPoint, tol: float) -> float:
        """How far above the least the cost may be, at a point whose residual is within `tol`.

        It is about the cost of a relative change of `√tol`, which allows for poor conditioning.
        """

    @abstractmethod
    def least_cost(self, coordinates: Coordinates) -> float:
        """The cost at the optimum, or the least that a search for it reached, or NaN."""

    def variant(self, coordinates: Coordinates) -> Hashable:
        """It is equal for coordinates that have the same optimum, so that their runs are rivals."""
        return None

    def note_optimum(self, coordinates: Coordinates, point: AnyPoint) -> None:
        """Hear of a point at which a run converged. It may show the optimum not to be unique."""
        return

    def cautions(self) -> list[Warning]:
        """What the caller should be told, once the runs are over."""
        return []


def shape_error(first: Factors, second: Factors) -> float:
    """The least `relative_error` between any multiples of two Kronecker products."""
    pairs = zip(first, second, strict=True)
    log_ratio = sum((other.logdet - own.logdet) / own.rank for own, other in pairs)
    return relative_error(scale_first(first, math.exp(log_ratio)), second)


def each_matrix(matrices: Matrices) -> Iterable[ArrayLike]:
    return cast(Iterable[ArrayLike], getattr(matrices, "factors", matrices))
