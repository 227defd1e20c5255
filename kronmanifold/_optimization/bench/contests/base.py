"""One cost, which can be put under any metric and measured alike."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, cast

from numpy.typing import ArrayLike

from kronmanifold._matrices.covariances.public import KroneckerMatrix
from kronmanifold._matrices.factors.base import Factors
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
    """

    point: AnyPoint
    is_given: bool = False


class Contest(ABC):
    """A cost, with its starts and its measures of progress.

    Attributes:
        family: Its label in the results.
        default_optimizers: The names of those that race if the caller names none.
        default_metrics: Likewise the metrics, by label.
        has_unique_optimum: If not, no distance is reported. It is read after the last run.
        is_last_round: Whether the cost is only that of EM's last round.
    """

    family: str
    default_optimizers: tuple[str, ...]
    default_metrics = DEFAULT_METRICS
    has_unique_optimum = True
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
        """The same for a named optimizer, whose settings suit a Hessian near the identity."""
        return self.problem(coordinates, start)

    @abstractmethod
    def measure(
        self, problem: CountedProblem, point: AnyPoint, truth: Covariances | None
    ) -> tuple[float, float]:
        """The ELBO, and the distance from the truth or else from the optimum. Either may be NaN.

        The problem must be one that this contest made.
        """

    @abstractmethod
    def least_cost(self, coordinates: Coordinates) -> float:
        """The cost at the optimum, or NaN if none was found."""

    def variant(self, coordinates: Coordinates) -> Hashable:
        """It is equal for coordinates that have the same optimum, so that their runs are rivals."""
        return None

    def note_optimum(self, coordinates: Coordinates, point: AnyPoint) -> None:
        """Hear of a point at which a run converged. It may show the optimum not to be unique."""
        return

    def cautions(self) -> list[Warning]:
        """What the caller should be told, once the runs are over."""
        return []


def each_matrix(matrices: Matrices) -> Iterable[ArrayLike]:
    return cast(Iterable[ArrayLike], getattr(matrices, "factors", matrices))
