"""The results of `compare`: the trace of each run, and the table of them all."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import optional_module
from kronmanifold._results.summary import table
from kronmanifold._types import Array

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


LABELS = ("problem", "repeat", "family", "metric", "scales", "optimizer")
WORK = ("iteration", "time", "evaluations", "cost_calls", "gradient_calls", "hessian_calls")
# The measures that are taken during a run. The excess is known only after all the runs.
MEASURES = ("elbo", "gradient_norm", "residual", "distance", "cost")
ANY_METRIC = "any"
# The target of a run's distances, or the reason why it has none.
Target = Literal["optimum", "truth", "truth up to scale", "no unique optimum", "no optimum found"]

# The columns of `to_dataframe`, in their order.
_COLUMNS = (
    *("family", "metric", "optimizer", "iteration", "time", "evaluations"),
    *MEASURES,
    *("cost_calls", "gradient_calls", "hessian_calls", "problem", "repeat", "scales", "excess"),
)
_ALWAYS_PRINTED = ("family", "metric", "optimizer")
_MOST_ERROR_CHARACTERS = 70
_NOTE_WIDTH = 100
_ABSENT = "-"
_ELSEWHERE = "at another stationary point"
_TARGET_NOTES = {
    "truth up to scale": (
        "The cost ignores the overall scale, so the distance is to the nearest multiple of the "
        "truth."
    ),
    "no unique optimum": "No unique optimum was found, so there is none to measure from.",
    "no optimum found": (
        "The search for the optimum failed or ran out of work, so there is none to measure from. "
        "Longer runs allow it more, and a mean in units near 1 is quicker to find."
    ),
}


@dataclass(frozen=True)
class Trace:
    """One run of `compare`. Each array has an entry for the start, each known iterate and the end.

    The iterates are known for the named optimizers, for instances of their classes, and for any
    optimizer whose `run` takes a `callback` and calls it with the start and each iterate.

    Attributes:
        optimizer: The optimizer's label.
        metric: The metric's.
        family: The family's name, or `"own cost"`.
        converged: Whether the last residual is within the tolerance, at a cost that is not clearly
            above the least known.
        stopping_criterion: Why the run stopped.
        point: Where it stopped.
        iteration: The iterate's number. The last is the optimizer's own count, or NaN if the budget
            stopped one whose iterates are unknown.
        time: Seconds so far, without those spent on recording.
        evaluations: Passes over the data so far: one for a new point's cost with its gradient,
            one for a Hessian product, one for a flip-flop sweep, and its share for a minibatch.
        elbo: The ELBO; NaN under an improper prior, and for a cost of one's own.
        gradient_norm: The norm of the gradient, in the run's metric.
        residual: The fixed-point residual. For a cost of one's own, the root of the share of the
            possible decrease that is left.
        distance: The affine-invariant distance from the posterior mean to the truth, or to the
            optimum's, over the root of p. On a `Product` it is that of the covariances alone. It
            is NaN if there is no single optimum to measure from, and at some iterates of a long
            run on a large cost of one's own.
        cost: The cost.
        cost_calls: The calls of the cost so far; likewise `gradient_calls` and `hessian_calls`.
        problem: The problem's name in a suite.
        repeat: The number of the repeat, from 0.
        scales: `"solved"` or `"free"`.
        at_tolerance: For a run that converged, the work and the measures when the residual first
            met the tolerance, by the names above. The iteration is NaN if the iterates are unknown.
        error: The exception that ended the run, if any.
        excess: The cost, less the least that is known for the problem.
        place: The run's rank, from 1, among those of its problem, family and repeat. Runs that
            converged come first, by their evaluations, and then the others, by their last cost.
        budget: The evaluations that the run was allowed, if they were limited.
        uses_metric: False for flip-flop, which makes the same run under every metric.
        is_last_round: Whether the cost was only that of the last EM iteration.
        diverged: Whether one of this package's optimizers ended at a step that diverged.
        stopped_elsewhere: Whether the last residual is within the tolerance, but the cost is
            clearly above the least known. The run is then at another stationary point.
        target: What `distance` is measured to: `"optimum"`, `"truth"` or `"truth up to scale"`. Or
            why there is none: `"no unique optimum"` or `"no optimum found"`.
        variant: The runs on a cost that depends on the split of the scale solve several problems.
            This numbers them from 0. Each has its own `excess` and `place`.
    """

    optimizer: str
    metric: str
    family: str
    converged: bool
    stopping_criterion: str
    point: Any
    iteration: Array
    time: Array
    evaluations: Array
    elbo: Array
    gradient_norm: Array
    residual: Array
    distance: Array
    cost: Array
    cost_calls: Array
    gradient_calls: Array
    hessian_calls: Array
    problem: str
    repeat: int
    scales: str
    at_tolerance: dict[str, float] | None
    error: Exception | None
    excess: Array
    budget: float | None
    uses_metric: bool
    is_last_round: bool
    diverged: bool
    stopped_elsewhere: bool
    target: Target
    variant: int
    place: int = 1


def outcome(run: Trace) -> dict[str, float]:
    """The work and the measures of one moment: when the tolerance was met, or else the end.

    If the iteration of that moment is unknown, the run's whole count stands in for it.
    """
    row = {name: getattr(run, name)[-1] for name in (*WORK, *MEASURES, "excess")}
    for name, value in (run.at_tolerance or {}).items():
        if name != "iteration" or not math.isnan(value):
            row[name] = value
    return row


def varying(traces: Sequence[Trace]) -> list[str]:
    """The labels in which the runs differ."""
    names = []
    for name in LABELS:
        distinct = {getattr(run, name) for run in traces if name != "metric" or run.uses_metric}
        if len(distinct) > 1:
            names.append(name)
    return names


def grouped(traces: Iterable[Trace], names: Sequence[str]) -> list[list[Trace]]:
    """The runs that agree in these labels, in the order in which they first appear."""
    groups: dict[tuple[object, ...], list[Trace]] = {}
    for run in traces:
        labels = tuple(getattr(run, name) for name in names)
        groups.setdefault(labels, []).append(run)
    return list(groups.values())


def repeats_of(traces: Iterable[Trace]) -> list[list[Trace]]:
    """For each method on each problem, its repeats."""
    return grouped(traces, [name for name in LABELS if name != "repeat"])


def distinct_runs(traces: Iterable[Trace]) -> list[Trace]:
    """The runs, where those that no metric changes appear once, under the metric `"any"`."""
    relabelled = [run if run.uses_metric else replace(run, metric=ANY_METRIC) for run in traces]
    runs = []
    for alike in grouped(relabelled, LABELS):
        if alike[0].uses_metric:
            runs.extend(alike)
        else:  # A broken metric may have failed one of them.
            runs.append(min(alike, key=lambda run: run.error is not None))
    return runs


def _standing(run: Trace) -> tuple[int, float]:
    """Less is better: converged runs by their evaluations, then others by cost, then failures."""
    if run.converged:
        return 0, outcome(run)["evaluations"]
    cost = outcome(run)["cost"]
    return (2, 0.0) if run.error or math.isnan(cost) else (1, cost)


def _is_same_method(run: Trace, other: Trace) -> bool:
    is_same_metric = run.metric == other.metric or not run.uses_metric
    return is_same_metric and (run.optimizer, run.scales) == (other.optimizer, other.scales)


def with_places(traces: Sequence[Trace]) -> list[Trace]:
    """The runs on one cost, each with its `place` among those of its repeat and variant."""
    standings = [(other, _standing(other)) for other in distinct_runs(traces)]
    placed = []
    for run in traces:
        own = _standing(run)
        ahead = sum(
            standing < own and not _is_same_method(run, other)
            for other, standing in standings
            if (other.repeat, other.variant) == (run.repeat, run.variant)
        )
        placed.append(replace(run, place=ahead + 1))
    return placed


def has_distance(traces: Iterable[Trace]) -> bool:
    return any(not np.isnan(run.distance).all() for run in traces)


def _count(value: float) -> str:
    """A median may be a half, and a minibatch is a fraction of an evaluation."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.1f}"


def _cell(values: Sequence[float], text: Callable[[float], str], *, with_range: bool = True) -> str:
    """The median, and the least and greatest if they differ in print."""
    known = [value for value in values if not math.isnan(value)]
    if not known:
        return _ABSENT
    median = text(float(np.median(known)))
    least = text(min(known))
    greatest = text(max(known))
    return f"{median} [{least}, {greatest}]" if with_range and least != greatest else median


def _verdict(run: Trace) -> str:
    """The answer to whether a run converged."""
    if run.converged:
        return "yes"
    if run.error:
        return textwrap.shorten(run.stopping_criterion, _MOST_ERROR_CHARACTERS, placeholder=" …")
    if run.stopped_elsewhere:
        return _ELSEWHERE
    return "diverged" if run.diverged else "no"


def _verdict_on_repeats(runs: Sequence[Trace]) -> str:
    """How many converged, and the first trouble that any had."""
    if len(runs) == 1:
        return _verdict(runs[0])
    count = f"{sum(run.converged for run in runs)} of {len(runs)}"
    troubles = [verdict for verdict in map(_verdict, runs) if verdict not in ("yes", "no")]
    return f"{count}; {len(troubles)}: {troubles[0]}" if troubles else count


def _has_unknown_iteration(run: Trace) -> bool:
    return run.at_tolerance is not None and math.isnan(run.at_tolerance["iteration"])


def _cells(runs: Sequence[Trace]) -> dict[str, str]:
    """Every cell that a method's repeats could have, by heading."""
    # The work of a run that raised says nothing of the method, unless there is no other.
    counted = [run for run in runs if not run.error] or runs
    outcomes = [outcome(run) for run in counted]

    def values(name: str) -> list[float]:
        return [row[name] for row in outcomes]

    iterations = _cell(values("iteration"), _count)
    if iterations != _ABSENT and any(map(_has_unknown_iteration, counted)):
        iterations = f"<={iterations}"
    has_elbo = not np.isnan(values("elbo")).all()
    return {
        "iterations": iterations,
        "evaluations": _cell(values("evaluations"), _count),
        "costs": _cell(values("cost_calls"), _count, with_range=False),
        "gradients": _cell(values("gradient_calls"), _count, with_range=False),
        "Hessians": _cell(values("hessian_calls"), _count, with_range=False),
        "ms": _cell(values("time"), _milliseconds),
        "ELBO": _cell(values("elbo"), "{:,.3f}".format, with_range=False),
        "cost": _ABSENT if has_elbo else _cell(values("cost"), "{:.7g}".format, with_range=False),
        "excess": _cell(values("excess"), "{:.1e}".format),
        "distance": _cell(values("distance"), "{:.1e}".format),
        "place": _cell([run.place for run in runs], _count),
        "converged": _verdict_on_repeats(runs),
    }


def _headings(rows: Sequence[dict[str, str]], has_budget: bool) -> list[str]:
    """The headings of the columns to print. Runs on a budget are ranked by their excess."""
    left_out = ["ELBO", "cost"] if has_budget else ["excess", "place"]
    if all(row["Hessians"] == "0" for row in rows):
        left_out.append("Hessians")
    filled = [name for name in rows[0] if any(row[name] != _ABSENT for row in rows)]
    return [name for name in filled if name not in left_out]


def _problem_notes(runs: Sequence[Trace]) -> list[str]:
    """The notes on the runs of one problem."""
    notes = []
    if runs[0].is_last_round:
        notes.append("The cost is that of the last EM iteration. EM's own work is not counted.")
    variants = grouped(runs, ["variant"])
    if len(variants) > 1:
        groups = [", ".join(dict.fromkeys(run.metric for run in own)) for own in variants]
        notes.append(
            "The cost depends on the split of the scale, so these metrics solve different "
            f"problems, each with its own optimum and places: {'; '.join(groups)}."
        )
    targets = {run.target for run in runs if not run.error}
    return notes + [note for target, note in _TARGET_NOTES.items() if target in targets]


def _notes(traces: Sequence[Trace]) -> list[str]:
    notes = []
    if "repeat" in varying(traces):
        repeats = len({run.repeat for run in traces})
        notes.append(f"Medians of {repeats} repeats, with [least, greatest].")
    if traces[0].budget is not None:
        notes.append(
            f"Each run had a budget of {traces[0].budget:g} evaluations. The excess is its cost "
            "above the least known."
        )
    if any(run.stopped_elsewhere for run in traces):
        notes.append(
            f"A run {_ELSEWHERE} met the tolerance at a cost clearly above the least known: at a "
            "local minimum, at a saddle or on a plateau."
        )
    problems_by_note: dict[str, list[str]] = {}
    for runs in grouped(traces, ["problem"]):
        for note in _problem_notes(runs):
            problems_by_note.setdefault(note, []).append(runs[0].problem)
    is_suite = "problem" in varying(traces)
    for note, problems in problems_by_note.items():
        notes.append(f"{', '.join(problems)}: {note}" if is_suite else note)
    # A failure that its cell cuts short is given in full.
    failures = dict.fromkeys(run.stopping_criterion for run in traces if run.error)
    notes.extend(failure for failure in failures if len(failure) > _MOST_ERROR_CHARACTERS)
    return [textwrap.fill(note, _NOTE_WIDTH) for note in notes]


def _printed(traces: Sequence[Trace]) -> str:
    """The table and its notes."""
    runs = distinct_runs(traces)
    shown = {*_ALWAYS_PRINTED, *varying(runs)} - {"repeat"}
    labels = [name for name in LABELS if name in shown]
    rows = []
    for repeats in repeats_of(runs):
        names = {name: str(getattr(repeats[0], name)) for name in labels}
        rows.append(names | _cells(repeats))
    headings = _headings(rows, has_budget=runs[0].budget is not None)
    body = [[row[name] for name in headings] for row in rows]
    return "\n".join([table([headings, *body]), *_notes(runs)])


def _summary_row(run: Trace) -> dict[str, object]:
    values = outcome(run)
    iterations = values["iteration"]
    row = {name: getattr(run, name) for name in LABELS}
    row["converged"] = run.converged
    row["iterations"] = iterations if math.isnan(iterations) else int(iterations)
    for name in (*WORK, *MEASURES):
        if name != "iteration":
            row[name] = values[name]
    row["stopping_criterion"] = run.stopping_criterion
    row["excess"] = values["excess"]
    row["place"] = run.place
    return row


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table, with a row for each method on each problem.

    With repeats, the table gives medians and ranges. Flip-flop has one row, whatever the metrics.
    `summary()` and `traces` hold every single run, and flip-flop's under each metric.

    Attributes:
        traces: One for each run.
    """

    traces: list[Trace]

    def __repr__(self) -> str:
        return _printed(self.traces)

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))

    def summary(self) -> "pandas.DataFrame":
        """The outcome of each run.

        Returns:
            A table with a row for each run: its labels, `converged`, its `place`, and its work and
            measures when the residual first met the tolerance, or else at the end. Where an
            optimizer's iterates are unknown, `iterations` is its count for the whole run.
        """
        import pandas as pd

        return pd.DataFrame([_summary_row(run) for run in self.traces])

    def to_dataframe(self) -> "pandas.DataFrame":
        """The traces.

        Returns:
            A table with a row for each known iterate of each run.
        """
        import pandas as pd

        tables = []
        for run in self.traces:
            columns = {name: getattr(run, name) for name in _COLUMNS}
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def plot(
        self,
        x: str | None = None,
        y: str | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        *,
        each_run: bool = False,
    ) -> "Axes":
        """Draw how each method converged, in a panel for each problem.

        Args:
            x: As for `kronmanifold.plot.convergence`, and so are `y`, `ax` and `each_run`.

        Returns:
            The first panel's axes.
        """
        plots = optional_module("kronmanifold.plot", "plot")
        return plots.convergence(self, x=x, y=y, ax=ax, each_run=each_run)
