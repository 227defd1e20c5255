"""The record of one run of `compare`, and how runs are told apart and grouped."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from kronmanifold._types import Array

LABELS = ("problem", "repeat", "family", "metric", "scales", "optimizer")
WORK = ("iteration", "time", "evaluations", "cost_calls", "gradient_calls", "hessian_calls")
# Those that are taken during a run. The excess is known only after all of them.
MEASURES = ("elbo", "gradient_norm", "residual", "distance", "cost")
ANY_METRIC = "any"
# What a run's distances are measured to, or why it has none.
Target = Literal["optimum", "truth", "truth up to scale", "no unique optimum", "no optimum found"]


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
        residual: The fixed-point residual. For a cost of one's own, its slope over its curvature,
            which estimates the relative change that a Newton step would make.
        distance: The affine-invariant distance from the posterior mean to the truth, or to the
            optimum's, over the root of p. On a `Product` it is that of the Kronecker product
            alone. It is NaN if there is no optimum to measure from, and at some iterates of a
            long run on a large cost of one's own.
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
        is_last_round: Whether the cost was only that of EM's last round.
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
    excess: Array | None = None
    place: int | None = None
    budget: float | None = None
    uses_metric: bool = True
    is_last_round: bool = False
    diverged: bool = False
    stopped_elsewhere: bool = False
    target: Target = "optimum"
    variant: int = 0


def column(run: Trace, name: str) -> Array:
    """One of a run's arrays, which is all NaN if the run lacks it."""
    values = getattr(run, name)
    return np.full(len(run.iteration), math.nan) if values is None else values


def outcome(run: Trace) -> dict[str, float]:
    """The work and the measures of one moment: when the tolerance was met, or else the end.

    If the iteration of that moment is unknown, the run's whole count stands in for it.
    """
    row = {name: column(run, name)[-1] for name in (*WORK, *MEASURES, "excess")}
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


def labels_of(run: Trace, names: Iterable[str]) -> tuple[object, ...]:
    return tuple(getattr(run, name) for name in names)


def grouped(traces: Iterable[Trace], names: Sequence[str]) -> list[list[Trace]]:
    """The runs that agree in these labels, in the order in which they first appear."""
    groups: dict[tuple[object, ...], list[Trace]] = {}
    for run in traces:
        groups.setdefault(labels_of(run, names), []).append(run)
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


def has_distance(traces: Iterable[Trace]) -> bool:
    return any(not np.isnan(run.distance).all() for run in traces)
