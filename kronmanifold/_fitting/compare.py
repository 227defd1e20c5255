"""Optimizers, metrics and families side by side on one dataset."""

import itertools
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._data.layout import Layout
from .._geometry.kronecker_spd import definite_frame
from .._linalg.roots import Frame, relative_error
from .._linalg.threads import serial_blas
from .._optimizers.flip_flop import FlipFlop
from .._optimizers.watching import OPTIMIZER_NAMES, run_optimizer
from .._types import Array
from .._variational.bound import Bound
from .._variational.free_df import FixedScalesError
from .._variational.problem import VariationalProblem, bound_of, check_options, complete_data
from .._variational.report import DEFAULT_TOLERANCE
from .._warnings import SkippedWarning, warn
from .comparison import Comparison, Trace
from .solve import Settings


def _listed(value: Any, name: str) -> list[Any]:
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not items:
        raise ValueError(f"{name} is empty; give at least one.")
    return items


def _labelled(optimizers: Any) -> dict[str, Any]:
    items = _listed(optimizers, "optimizers")
    if isinstance(optimizers, Mapping):
        return {str(label): optimizers[label] for label in items}
    names = [str(item) for item in items]
    return {
        name if names.count(name) == 1 else f"{name} {names[: index + 1].count(name)}": item
        for index, (name, item) in enumerate(zip(names, items, strict=True))
    }


def _frame_in(layout: Layout, matrix: Any, name: str) -> Frame:
    factors = [np.asarray(factor) for factor in getattr(matrix, "factors", matrix)]
    shapes, dims = [factor.shape for factor in factors], layout.labels.dims
    if shapes != [(size, size) for size in dims]:
        raise ValueError(f"{name} has factors of shapes {shapes}, and the data have dims {dims}.")
    return definite_frame(
        f[np.ix_(k, k)] for f, k in zip(factors, layout.subspace.kept, strict=True)
    )


def _optimum(layout: Layout, bound: Bound) -> Frame:
    problem = VariationalProblem._of(layout, bound)
    state = problem._objective.state(FlipFlop(tol=1e-12).run(problem).point)
    return problem._objective.mean_frame(state)


def _run(
    problem: VariationalProblem, settings: Settings, start: Frame, target: Frame
) -> dict[str, Any]:
    """The fields of a `Trace`, but for its labels."""
    objective, manifold = problem._objective, problem.manifold
    manifold._centre = partial(objective.starting_point, start)
    columns: dict[str, list[float]] = defaultdict(list)
    (optimizer, tol, max_iterations, _), point = settings, objective.starting_point(start)
    origin = time.perf_counter()

    def record(point: list[Array]) -> None:
        nonlocal origin
        paused, evaluations = time.perf_counter(), objective.evaluations
        state = objective.state(point)
        elbo = objective.bound.elbo(state.cost)
        columns["iteration"].append(len(columns["time"]))
        columns["time"].append(paused - origin)
        columns["evaluations"].append(evaluations)
        columns["elbo"].append(np.nan if elbo is None else elbo)
        columns["gradient_norm"].append(manifold.norm(point, problem.riemannian_gradient(point)))
        columns["residual"].append(state.residual)
        columns["distance"].append(relative_error(objective.mean_frame(state), target))
        origin += time.perf_counter() - paused

    with serial_blas(), np.errstate(over="ignore"):
        result = run_optimizer(optimizer, problem, record, tol, max_iterations, point)
    return {
        "converged": bool(columns["residual"][-1] <= tol),
        "stopping_criterion": result.stopping_criterion,
        "point": result.point,
        **{name: np.array(values) for name, values in columns.items()},
    }


def compare(
    data: Any,
    *,
    optimizers: Any = OPTIMIZER_NAMES,
    metrics: Sequence[str] = ("pullback", "product"),
    families: Sequence[str] = ("joint",),
    prior: Any = None,
    center: Any = True,
    rank: Any = None,
    df: str = "optimal",
    start: Any = None,
    truth: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = 1000,
    sample: str | None = None,
) -> Comparison:
    """Run each optimizer under each metric for each family, from a common start.

    Args:
        data: As for `VariationalProblem`, and so are `prior`, `center`, `df` and `sample`.
        optimizers: Names as for `fit`, pymanopt optimizers, or a dict of either by label.
        metrics: Names of metrics. With `df="free"`, mean-field skips those that fix the scales.
        families: Any of `"joint"` and `"mean-field"`.
        start: The factors `B_k` to start from, as a list or a `KroneckerMatrix`; by default those
            of `initial_point()`. `NelderMead` and `ParticleSwarm` draw their own around it.
        truth: The covariance to measure distances to; by default each family's optimum.
        tol: The residual that counts as converged, and at which named optimizers stop.
        max_iterations: The limit for named optimizers.

    Returns:
        A `Comparison`: it prints as a table, and has `traces`, `to_dataframe()` and `plot()`.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> comparison = km.compare(Y, optimizers=["flip-flop", "trust-regions"])
        >>> [trace.converged for trace in comparison.traces]
        [True, True, True, True]
    """
    settings = {
        label: Settings.checked(optimizer, tol, max_iterations, False)
        for label, optimizer in _labelled(optimizers).items()
    }
    metrics, families = _listed(metrics, "metrics"), _listed(families, "families")
    for family, metric in itertools.product(families, metrics):
        check_options(family, metric, df)
    checked, traces = complete_data(data, center, sample, rank), []
    layout = checked.layout
    for family in families:
        bound = bound_of(checked, family, prior)
        origin = bound.start if start is None else _frame_in(layout, start, "start")
        target = _optimum(layout, bound) if truth is None else _frame_in(layout, truth, "truth")
        for metric in metrics:
            try:
                problems = [VariationalProblem._of(layout, bound, metric, df) for _ in settings]
            except FixedScalesError:
                if len(metrics) == len(families) == 1:
                    raise
                warn(
                    f"Skipping {family} under the {metric} metric: df='free' needs free scales.",
                    SkippedWarning,
                )
                continue
            for problem, (label, rules) in zip(problems, settings.items(), strict=True):
                traces.append(Trace(label, metric, family, **_run(problem, rules, origin, target)))
    return Comparison(traces)
