"""The result of `compare`."""

from dataclasses import dataclass
from typing import Any

from .._checks import optional_module
from .._posterior.summary import table
from .._types import Array

COLUMNS = ("iteration", "time", "evaluations", "elbo", "gradient_norm", "residual", "distance")


@dataclass(frozen=True)
class Trace:
    """One run of `compare`. Each array has an entry for the start and for every iterate.

    Attributes:
        optimizer: The optimizer's label.
        metric: The metric's name.
        family: The family's name.
        converged: Whether the last residual is within the tolerance.
        stopping_criterion: Why the optimizer stopped.
        point: Where it stopped.
        iteration: The iterate's number.
        time: Seconds so far, without those spent on recording.
        evaluations: Those so far: one for a cost with its gradient, one for a Hessian product, and
            one for a flip-flop sweep.
        elbo: The ELBO; NaN under an improper prior.
        gradient_norm: The norm of the Riemannian gradient of the problem's cost.
        residual: The fixed-point residual.
        distance: The affine-invariant distance from the posterior mean to the truth, or to the
            optimum's, over the root of p.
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


def _ending(run: Trace) -> dict[str, str]:
    """A run's row of the table, by heading."""
    failure = "diverged" if "diverged" in run.stopping_criterion else "no"
    return {
        "family": run.family,
        "metric": run.metric,
        "optimizer": run.optimizer,
        "iterations": f"{run.iteration[-1]:,.0f}",
        "evaluations": f"{run.evaluations[-1]:,.0f}",
        "ms": f"{1e3 * run.time[-1]:,.1f}",
        "ELBO": f"{run.elbo[-1]:,.3f}",
        "distance": f"{run.distance[-1]:.1e}",
        "converged": "yes" if run.converged else failure,
    }


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table of where each run ended.

    Attributes:
        traces: One for each run.
    """

    traces: list[Trace]

    def __repr__(self) -> str:
        endings = [_ending(run) for run in self.traces]
        return table([list(endings[0]), *(list(ending.values()) for ending in endings)])

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each iterate of each run."""
        pandas = optional_module("pandas", "data")
        names = ("family", "metric", "optimizer", *COLUMNS)
        tables = [
            pandas.DataFrame({name: getattr(run, name) for name in names}) for run in self.traces
        ]
        return pandas.concat(tables, ignore_index=True)

    def plot(self, x: str = "iteration", y: str = "distance", ax: Any = None) -> Any:
        """Short for `kronmanifold.plot.convergence`."""
        return optional_module("kronmanifold.plot", "plot").convergence(self, x=x, y=y, ax=ax)
