"""Take a dataset to the optimum of a bound, with or without missing cells."""

from dataclasses import replace
from typing import Any, NamedTuple

from .._checks import positive_number, whole_number
from .._data.dataset import CompleteData, IncompleteData
from .._data.rank import warn_of_hidden_relations
from .._optimizers.flip_flop import FLIP_FLOP_TOLERANCE, SINGULAR, FlipFlop
from .._optimizers.watching import check_optimizer, run_optimizer
from .._types import Array, Point
from .._variational.problem import VariationalProblem
from .._variational.report import DEFAULT_TOLERANCE, Report, Step
from .em import MakeBound, em_rounds
from .progress import Tick, progress_bar


class Settings(NamedTuple):
    optimizer: Any
    tol: float
    max_iterations: int
    progress: bool | None

    @classmethod
    def checked(
        cls, optimizer: Any, tol: float | None, max_iterations: int, progress: bool | None
    ) -> "Settings":
        check_optimizer(optimizer)
        if isinstance(optimizer, FlipFlop):
            default = optimizer.tol
        else:
            default = FLIP_FLOP_TOLERANCE if optimizer == "flip-flop" else DEFAULT_TOLERANCE
        tol = default if tol is None else positive_number(tol, "tol")
        return cls(optimizer, tol, whole_number(max_iterations, "max_iterations"), progress)


class Solution(NamedTuple):
    problem: VariationalProblem
    point: Point
    report: Report
    reason: str  # why the iteration stopped
    optimizer: Any = "flip-flop"

    @property
    def is_singular(self) -> bool:
        return SINGULAR in self.reason

    def warn_unless_converged(self) -> None:
        if self.is_singular:
            remedy = "The data are too few, or hold an exact relation: drop redundant levels."
        elif "max iter" in self.reason:
            remedy = "Raise max_iterations."
        else:
            remedy = (
                "Raise tol."
                if self.optimizer == "flip-flop"
                else "Raise tol, or use optimizer='flip-flop'."
            )
        reason = self.reason.replace("Terminated -", "It stopped:")
        self.report.warn_unless_converged(f"{reason} {remedy}")


def solve(
    data: CompleteData | IncompleteData,
    make_bound: MakeBound,
    settings: Settings,
    fill_under: MakeBound | None = None,
) -> Solution:
    with progress_bar(settings.progress, "fit") as tick:
        if isinstance(data, IncompleteData):
            return _by_em(data, make_bound, fill_under or make_bound, settings, tick)
        problem = VariationalProblem._of(data.layout, make_bound(data.scatter, data.sketch))
        return _by_optimizer(problem, settings, tick, has_elbo=True)


def _by_optimizer(
    problem: VariationalProblem, settings: Settings, tick: Tick, has_elbo: bool
) -> Solution:
    objective = problem._objective
    history: list[Step] = []

    def measure(point: Point) -> tuple[float | None, float]:
        state = objective.state(point)
        return objective.bound.elbo(state.cost) if has_elbo else None, state.residual

    def record(point: list[Array]) -> None:
        history.append(Step(len(history), *measure(point)))
        tick(f"residual {history[-1].residual:.1e}")

    optimizer, tol, max_iterations, _ = settings
    result = run_optimizer(optimizer, problem, record, tol, max_iterations)
    report = Report(*measure(result.point), tol, result.iterations, history)
    return Solution(problem, result.point, report, result.stopping_criterion, optimizer)


def _by_em(
    data: IncompleteData,
    make_bound: MakeBound,
    fill_under: MakeBound,
    settings: Settings,
    tick: Tick,
) -> Solution:
    history: list[Step] = []
    reason = f"Terminated - {SINGULAR}."
    for count, this in enumerate(em_rounds(data, fill_under)):
        history.append(Step(count, None, this.residual))
        tick(f"EM residual {this.residual:.1e}")
        last = this
        if this.residual <= settings.tol or count >= settings.max_iterations:
            reason = "Terminated - max iterations reached."
            break
    if last.residual <= settings.tol:
        warn_of_hidden_relations(data.layout, last.evaluation.frame, data.unjudged)
    bound, layout = last.bound, last.layout(data)
    if fill_under is not make_bound:
        bound = make_bound(bound.scatter, bound.sketch)
        layout = replace(layout, pair_information=data.layout.pair_information)
    problem, residual = VariationalProblem._of(layout, bound), last.residual
    point = problem._objective.adopt(
        bound.profiled().evaluate(last.evaluation.frame, last.evaluation.grams)
    )
    if fill_under is not make_bound or (
        settings.optimizer != "flip-flop" and residual <= settings.tol
    ):
        _, solved, report, ending, _ = _by_optimizer(problem, settings, tick, has_elbo=False)
        reason = ending if residual <= settings.tol else reason
        point, residual = list(solved), max(residual, report.residual)
    report = Report(None, residual, settings.tol, len(history) - 1, history)
    return Solution(problem, point, report, reason)
