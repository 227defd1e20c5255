"""Optimizers, metrics and families side by side on one dataset."""

import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._checks import positive_number, whole_number
from .._data.layout import Layout
from .._geometry.kronecker_spd import KroneckerSPD, definite_frame
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import Frame, relative_error
from .._linalg.threads import serial_blas
from .._optimizers.flip_flop import FlipFlop
from .._optimizers.watching import OPTIMIZER_NAMES, check_optimizer, make_optimizer, run_watched
from .._types import Array
from .._variational.problem import VariationalProblem, bound_of, check_options, complete_data
from .._variational.report import DEFAULT_TOLERANCE
from .._warnings import warn
from .comparison import COLUMNS, Comparison, Trace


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
    factors = (
        matrix.factors if isinstance(matrix, KroneckerMatrix) else list(map(np.asarray, matrix))
    )
    shapes, dims = [factor.shape for factor in factors], layout.labels.dims
    if shapes != [(size, size) for size in dims]:
        raise ValueError(f"{name} has factors of shapes {shapes}, and the data have dims {dims}.")
    return definite_frame(
        f[np.ix_(k, k)] for f, k in zip(factors, layout.subspace.kept, strict=True)
    )


def _record(
    problem: VariationalProblem, optimizer: Any, start: Frame, target: Frame
) -> tuple[Any, Array]:
    objective = problem._objective
    point = objective.starting_point(start)
    rows: list[list[float]] = []
    origin = time.perf_counter()

    def record(point: list[Array]) -> None:
        nonlocal origin
        paused, used = time.perf_counter(), objective.evaluations
        state = objective.state(point)
        elbo = objective.bound.elbo(state.cost)
        with np.errstate(over="ignore"):
            slope = problem.manifold.norm(point, problem.riemannian_gradient(point))
        distance = relative_error(objective.mean_frame(state), target)
        rows.append(
            [
                len(rows),
                paused - origin,
                used,
                np.nan if elbo is None else elbo,
                slope,
                state.residual,
                distance,
            ]
        )
        origin += time.perf_counter() - paused

    return run_watched(optimizer, problem, point, record), np.array(rows).T


def compare(
    data: Any,
    *,
    optimizers: Any = OPTIMIZER_NAMES,
    metrics: Sequence[str] = ("pullback", "product"),
    families: Sequence[str] = ("joint",),
    prior: Any = None,
    center: Any = True,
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
    labelled, metrics, families = (
        _labelled(optimizers),
        _listed(metrics, "metrics"),
        _listed(families, "families"),
    )
    for family, metric in itertools.product(families, metrics):
        check_options(family, metric, df)
    for optimizer in labelled.values():
        check_optimizer(optimizer)
    tol, max_iterations = (
        positive_number(tol, "tol"),
        whole_number(max_iterations, "max_iterations"),
    )
    checked, traces = complete_data(data, center, sample), []
    layout = checked.layout
    for family in families:
        bound = bound_of(checked, family, prior)
        origin = bound.start if start is None else _frame_in(layout, start, "start")
        if truth is None:
            best = VariationalProblem._of(layout, bound)
            target = best._objective.mean_frame(
                best._objective.state(FlipFlop(tol=1e-12).run(best).point)
            )
        else:
            target = _frame_in(layout, truth, "truth")
        for metric in metrics:
            is_pullback = not KroneckerSPD(layout.subspace.ranks, metric=metric)._has_free_scales
            if (
                df == "free"
                and len(bound.dfs) > 1
                and is_pullback
                and len(metrics) * len(families) > 1
            ):
                warn(f"Skipping {family} under the {metric} metric: df='free' needs free scales.")
                continue
            for label, optimizer in labelled.items():
                problem = VariationalProblem._of(layout, bound, metric, df)
                problem.manifold._centre = partial(problem._objective.starting_point, origin)
                # Elsewhere the gradient's norm says less of the residual, so it must fall further.
                cells = bound.cells if is_pullback and df == "optimal" else 1
                with serial_blas():
                    result, columns = _record(
                        problem,
                        make_optimizer(optimizer, tol, max_iterations, cells),
                        origin,
                        target,
                    )
                measures = dict(zip(COLUMNS, columns, strict=True))
                measures |= {
                    name: measures[name].astype(int) for name in ("iteration", "evaluations")
                }
                converged = bool(measures["residual"][-1] <= tol)
                traces.append(
                    Trace(
                        label,
                        metric,
                        family,
                        converged,
                        result.stopping_criterion,
                        result.point,
                        **measures,
                    )
                )
    return Comparison(traces)
