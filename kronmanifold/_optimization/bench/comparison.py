"""The result of `compare`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from kronmanifold._checks import optional_module
from kronmanifold._inference.posterior.summary import table
from kronmanifold._types import Array

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

LABELS = ("problem", "repeat", "family", "metric", "scales", "optimizer")
WORK = ("iteration", "time", "evaluations", "cost_calls", "gradient_calls", "hessian_calls")
MEASURES = ("elbo", "gradient_norm", "residual", "distance", "cost")

_ALWAYS_PRINTED = ("family", "metric", "optimizer")
_MOST_ERROR_CHARACTERS = 70
# The columns of `to_dataframe`, in their order.
_COLUMNS = (
    *_ALWAYS_PRINTED,
    "iteration",
    "time",
    "evaluations",
    *MEASURES,
    "cost_calls",
    "gradient_calls",
    "hessian_calls",
    "problem",
    "repeat",
    "scales",
)


@dataclass(frozen=True)
class Trace:
    """One run of `compare`. Each array has an entry for the start, each known iterate and the end.

    The iterates are known for the named optimizers, for instances of their classes, and for any
    optimizer whose `run` takes a `callback` and calls it with the start and each iterate.

    Attributes:
        optimizer: The optimizer's label.
        metric: The metric's.
        family: The family's name, or `"own cost"`.
        converged: Whether the last residual is within the tolerance.
        stopping_criterion: Why the run stopped.
        point: Where it stopped.
        iteration: The iterate's number. The last is the optimizer's own count.
        time: Seconds so far, without those spent on recording.
        evaluations: Passes over the data so far: one for a new point's cost with its gradient,
            one for a Hessian product, one for a flip-flop sweep, and its share for a minibatch.
        elbo: The ELBO; NaN under an improper prior, and for a cost of one's own.
        gradient_norm: The norm of the gradient, in the run's metric.
        residual: The fixed-point residual. For a cost of one's own, the norm of the gradient in
            the pullback metric, whatever the run's is.
        distance: The affine-invariant distance from the posterior mean to the truth, or to the
            optimum's, over the root of p.
        cost: The cost.
        cost_calls: The calls of the cost so far; likewise `gradient_calls` and `hessian_calls`.
        problem: The problem's name in a suite.
        repeat: The number of the repeat, from 0.
        scales: `"solved"` or `"free"`.
        at_tolerance: For a run that converged, the work done when the residual first met the
            tolerance, by the names above. The iteration is NaN if the iterates are unknown.
        error: The exception that ended the run, if any.
    """

    optimizer: str
    metric: str
    family: str
    converged: bool
    stopping_criterion: str
    point: list[Array]
    iteration: Array
    time: Array
    evaluations: Array
    elbo: Array
    gradient_norm: Array
    residual: Array
    distance: Array
    cost: Array | None = None
    cost_calls: Array | None = None
    gradient_calls: Array | None = None
    hessian_calls: Array | None = None
    problem: str = "data"
    repeat: int = 0
    scales: str = "solved"
    at_tolerance: dict[str, float] | None = None
    error: Exception | None = None


def work_of(run: Trace) -> dict[str, float]:
    """The work at the tolerance, or else at the end."""
    work = {name: getattr(run, name)[-1] for name in WORK}
    for name, amount in (run.at_tolerance or {}).items():
        if not math.isnan(amount):
            work[name] = amount
    return work


def varying(traces: list[Trace]) -> list[str]:
    """The labels in which the runs differ."""
    names = []
    for name in LABELS:
        distinct = {getattr(run, name) for run in traces}
        if len(distinct) > 1:
            names.append(name)
    return names


def _outcome(run: Trace) -> str:
    """The printed answer to whether a run converged."""
    if run.converged:
        return "yes"
    if run.error:
        return run.stopping_criterion[:_MOST_ERROR_CHARACTERS]
    return "diverged" if "diverged" in run.stopping_criterion else "no"


def _printed_row(run: Trace, labels: list[str], has_elbo: bool) -> dict[str, str]:
    """A run's row of the printed table, by heading."""
    work = work_of(run)
    heading = "ELBO" if has_elbo else "cost"
    objective = getattr(run, heading.lower())
    row = {name: str(getattr(run, name)) for name in labels}
    return row | {
        "iterations": f"{work['iteration']:,.0f}",
        "evaluations": f"{work['evaluations']:,.0f}",
        "ms": f"{1e3 * work['time']:,.1f}",
        heading: f"{objective[-1]:,.3f}",
        "distance": f"{run.distance[-1]:.1e}",
        "converged": _outcome(run),
    }


def _summary_row(run: Trace) -> dict[str, object]:
    work = work_of(run)
    row = {name: getattr(run, name) for name in LABELS}
    row["converged"] = run.converged
    row["iterations"] = int(work.pop("iteration"))
    row.update(work)
    for name in MEASURES:
        row[name] = getattr(run, name)[-1]
    row["stopping_criterion"] = run.stopping_criterion
    return row


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table of the work that each run needed.

    Attributes:
        traces: One for each run.
    """

    traces: list[Trace]

    def __repr__(self) -> str:
        printed = {*_ALWAYS_PRINTED, *varying(self.traces)}
        labels = [name for name in LABELS if name in printed]
        has_elbo = any(not math.isnan(run.elbo[0]) for run in self.traces)
        rows = [_printed_row(run, labels, has_elbo) for run in self.traces]
        headings = list(rows[0])
        body = [list(row.values()) for row in rows]
        return table([headings, *body])

    def summary(self) -> "pandas.DataFrame":
        """The outcome of each run.

        Returns:
            A table with a row for each run: its labels, `converged`, the work done when the
            residual first met the tolerance (or else in all), and its last measures.
        """
        rows = [_summary_row(run) for run in self.traces]
        return optional_module("pandas", "data").DataFrame(rows)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The traces.

        Returns:
            A table with a row for each known iterate of each run.
        """
        pd = optional_module("pandas", "data")
        tables = []
        for run in self.traces:
            columns = {name: getattr(run, name) for name in _COLUMNS}
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def plot(self, x: str = "iteration", y: str = "distance", ax: "Axes | None" = None) -> "Axes":
        """Draw how each run converged.

        Args:
            x: As for `kronmanifold.plot.convergence`, and so are `y` and `ax`.

        Returns:
            The axes.
        """
        return optional_module("kronmanifold.plot", "plot").convergence(self, x=x, y=y, ax=ax)
