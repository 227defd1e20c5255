"""Optimizers, metrics and families side by side on one dataset."""

import itertools
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._checks import positive_number, whole_number
from .._data.metadata import Metadata
from .._data.options import ModelOptions
from .._data.preparation import from_observations
from .._factors.base import Factors, relative_error
from .._geometry.kronecker_spd import definite_factors
from .._linalg.threads import serial_blas
from .._optimizers.running import NAMED, check_optimizer, run
from .._posterior.report import DEFAULT_TOLERANCE
from .._problems.problem import Coordinates, FixedScalesError, Source, problem_of, variational_model
from .._solvers.solve import Rules, flip_flop
from .._types import Point
from .._warnings import SkippedWarning, warn
from .comparison import COLUMNS, Comparison, Trace

OPTIMIZER_NAMES = tuple(NAMED)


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


def _kept_factors(metadata: Metadata, matrix: Any, name: str) -> Factors:
    factors = [np.asarray(factor) for factor in getattr(matrix, "factors", matrix)]
    shapes, dims = [factor.shape for factor in factors], metadata.labels.dims
    if shapes != [(size, size) for size in dims]:
        raise ValueError(f"{name} has factors of shapes {shapes}, and the data have dims {dims}.")
    return definite_factors(
        f[np.ix_(k, k)] for f, k in zip(factors, metadata.subspace.kept, strict=True)
    )


def _run(
    source: Source,
    where: Coordinates,
    optimizer: Any,
    rules: Rules,
    start: Factors,
    target: Factors,
) -> dict[str, Any]:
    """The fields of a `Trace`, but for its labels."""
    problem, judge = problem_of(source, where), problem_of(source, where)
    problem.objective.start = problem.manifold.centre = problem.objective.starting_point(start)
    rows, origin = {}, time.perf_counter()

    def visit(iteration: int, point: Point) -> float:
        nonlocal origin
        paused, state, elbo = time.perf_counter(), judge.objective.state(point), judge.elbo(point)
        mean = source.bound.mean_factors(state.evaluation.factors, state.dfs)
        slope = judge.manifold.norm(point, judge.riemannian_gradient(point))
        work = paused - origin, problem.objective.work.evaluations
        rows[iteration] = (
            iteration,
            *work,
            elbo or np.nan,
            slope,
            state.residual,
            relative_error(mean, target),
        )
        origin += time.perf_counter() - paused
        return state.residual

    with serial_blas(), np.errstate(over="ignore"):
        ending = run(optimizer, problem, visit, *rules[:2])
    is_converged = visit(ending.iterations, ending.point) <= rules.tol
    columns = dict(zip(COLUMNS, map(np.array, zip(*rows.values(), strict=True)), strict=True))
    return {
        "converged": is_converged,
        "stopping_criterion": ending.criterion,
        "point": ending.point,
        **columns,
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
    rules = Rules(positive_number(tol, "tol"), whole_number(max_iterations, "max_iterations"))
    for optimizer in (optimizers := _labelled(optimizers)).values():
        check_optimizer(optimizer)
    metrics, families, traces = _listed(metrics, "metrics"), _listed(families, "families"), []
    dataset = from_observations(data, ModelOptions(center, rank, sample))
    for family, metric in itertools.product(families, metrics):
        source = Source.of(
            dataset, variational_model(family, prior, where := Coordinates(metric, df))
        )
        bound, metadata = source.bound, dataset.metadata
        origin = bound.start if start is None else _kept_factors(metadata, start, "start")
        best = bound.mean_factors(flip_flop(bound, None, Rules(1e-12)).factors)
        target = best if truth is None else _kept_factors(metadata, truth, "truth")
        try:
            for label, optimizer in optimizers.items():
                fields = _run(source, where, optimizer, rules, origin, target)
                traces.append(Trace(label, metric, family, **fields))
        except FixedScalesError:
            if len(metrics) == len(families) == 1:
                raise
            warn(
                f"Skipping {family} under the {metric} metric: df='free' needs free scales.",
                SkippedWarning,
            )
    return Comparison(traces)
