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
    known = {
        name: value for name, value in (run.at_tolerance or {}).items() if not math.isnan(value)
    }
    return {name: getattr(run, name)[-1] for name in WORK} | known


def varying(traces: list[Trace]) -> list[str]:
    return [name for name in LABELS if len({getattr(run, name) for run in traces}) > 1]


def _ending(run: Trace, has_elbo: bool) -> dict[str, str]:
    """A run's row of the table, by heading."""
    work, outcome = work_of(run), "diverged" if "diverged" in run.stopping_criterion else "no"
    return {
        "iterations": f"{work['iteration']:,.0f}",
        "evaluations": f"{work['evaluations']:,.0f}",
        "ms": f"{1e3 * work['time']:,.1f}",
        "ELBO" if has_elbo else "cost": f"{getattr(run, 'elbo' if has_elbo else 'cost')[-1]:,.3f}",
        "distance": f"{run.distance[-1]:.1e}",
        "converged": "yes"
        if run.converged
        else run.stopping_criterion[:70]
        if run.error
        else outcome,
    }


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table of the work that each run needed.

    Attributes:
        traces: One for each run.
    """

    traces: list[Trace]

    def __repr__(self) -> str:
        shown = [n for n in LABELS if n in {"family", "metric", "optimizer", *varying(self.traces)}]
        has_elbo = any(not math.isnan(run.elbo[0]) for run in self.traces)
        rows = [
            {n: str(getattr(run, n)) for n in shown} | _ending(run, has_elbo) for run in self.traces
        ]
        return table([list(rows[0]), *(list(row.values()) for row in rows)])

    def summary(self) -> "pandas.DataFrame":
        """The outcome of each run.

        Returns:
            A table with a row for each run: its labels, `converged`, the work done when the
            residual first met the tolerance (or else in all), and its last measures.
        """
        rows = []
        for run in self.traces:
            work = work_of(run)
            rows.append(
                {name: getattr(run, name) for name in (*LABELS, "converged")}
                | {"iterations": int(work.pop("iteration")), **work}
                | {name: getattr(run, name)[-1] for name in MEASURES}
                | {"stopping_criterion": run.stopping_criterion}
            )
        return optional_module("pandas", "data").DataFrame(rows)

    def to_dataframe(self) -> "pandas.DataFrame":
        """The traces.

        Returns:
            A table with a row for each known iterate of each run.
        """
        module = optional_module("pandas", "data")
        names = ("family", "metric", "optimizer", *WORK[:3], *MEASURES, *WORK[3:], *LABELS)
        tables = [module.DataFrame({n: getattr(run, n) for n in names}) for run in self.traces]
        return module.concat(tables, ignore_index=True)

    def plot(self, x: str = "iteration", y: str = "distance", ax: "Axes | None" = None) -> "Axes":
        """Draw how each run converged.

        Args:
            x: As for `kronmanifold.plot.convergence`, and so are `y` and `ax`.

        Returns:
            The axes.
        """
        return optional_module("kronmanifold.plot", "plot").convergence(self, x=x, y=y, ax=ax)
