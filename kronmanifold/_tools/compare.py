"""Optimizers, metrics and families side by side, on one problem or a suite."""

import itertools
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import listed, positive_number, whole_number
from kronmanifold._data.labels import Mode
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.bound_problem import BoundProblem
from kronmanifold._model.mean import Center, Design, Modes
from kronmanifold._model.model import Model, Prior, Structures, check_variational
from kronmanifold._model.parametrisation import FixedScalesError, Parametrisation
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.report import DEFAULT_TOLERANCE
from kronmanifold._model.solve import problem_source
from kronmanifold._optimizers.running import check_optimizer
from kronmanifold._types import Data, Seed
from kronmanifold._warnings import SkippedWarning, SplitWarning, warn
from kronmanifold.manifold import metric_name

from .bound_benchmark import BoundBenchmark
from .comparison import Comparison, Trace, with_places
from .own_benchmark import OtherMetricError, OwnBenchmark
from .recording import Run
from .starts import global_seed

Benchmark = BoundBenchmark | OwnBenchmark

_DEFAULT_ITERATIONS = 1000
_DEFAULT_METRICS = {"pullback": "pullback", "product": "product"}
_SPLIT_MESSAGE = (
    "The cost depends on how the factors split their scale: [c * A, B / c] and [A, B] "
    "differ in cost. So a metric that fixes determinants, as the pullback does, and one "
    "that leaves the scales free solve different problems, and their rows are not "
    "comparable. Make the cost a function of the Kronecker product, or give only metrics "
    "that treat the scales as the problem's own does."
)


def _labelled(given: object, argument: str) -> dict[str, Any]:
    """An argument's items by label: a dict's keys, or else names, numbered if they repeat."""
    items = listed(given, argument)
    if isinstance(given, Mapping):
        return {str(label): given[label] for label in items}
    names = [metric_name(item) for item in items]
    seen: Counter[str] = Counter()
    labelled = {}
    for name, item in zip(names, items, strict=True):
        seen[name] += 1
        label = name if names.count(name) == 1 else f"{name} {seen[name]}"
        labelled[label] = item
    return labelled


def _seeds(rng: Seed, repeats: int) -> Sequence[int | None]:
    """One for each repeat. A single repeat without `rng` leaves the global generator as it is."""
    generator = np.random.default_rng(rng)
    seeds = generator.integers(2**32, size=whole_number(repeats, "repeats")).tolist()
    return [None] if rng is None and repeats == 1 else seeds


def _seeded(seed: int | None) -> AbstractContextManager[None]:
    return nullcontext() if seed is None else global_seed(seed)


def _benchmarks(
    data: Data | pymanopt.Problem | Mapping[str, Any], models: Sequence[Model], truth: Any
) -> list[tuple[str, Benchmark]]:
    """Each cost to run on, with its problem's name. Observations make one for each model."""
    # An `xarray.Dataset` is a mapping too, but it holds one set of observations.
    is_suite = isinstance(data, Mapping) and not hasattr(data, "data_vars")
    problems = _labelled(data, "data") if is_suite else {"data": data}
    benchmarks: list[tuple[str, Benchmark]] = []
    for name, problem in problems.items():
        if isinstance(problem, BoundProblem):
            benchmarks.append((name, BoundBenchmark(problem.source, truth, problem)))
        elif isinstance(problem, pymanopt.Problem):
            benchmarks.append((name, OwnBenchmark(problem, truth)))
        else:
            dataset = from_observations(problem, models[0])
            for model in models:
                benchmarks.append((name, BoundBenchmark(problem_source(dataset, model), truth)))
    return benchmarks


def _runs(
    benchmark: Benchmark,
    optimizers: Mapping[str, str | Optimizer],
    geometries: Mapping[tuple[str, str], Parametrisation],
    start: Any,
    seeds: Sequence[int | None],
    **limits: Any,
) -> Iterator[Run]:
    """Run each optimizer in each geometry, from one start and one seed in each repeat."""
    for repeat, seed in enumerate(seeds):
        with _seeded(seed):
            common_start = benchmark.start(start, is_random=len(seeds) > 1)
        for (metric, scales), label in itertools.product(geometries, optimizers):
            coordinates = geometries[metric, scales]
            labels = {"repeat": repeat, "metric": metric, "scales": scales, "optimizer": label}
            run = Run(optimizers[label], coordinates.metric, labels)
            new_problem = partial(benchmark.problem, coordinates, common_start)
            with _seeded(seed):
                run.record(new_problem, benchmark.measures, **limits)
            yield run


def _geometries(
    metrics: Mapping[str, Any], df: str, treatments: Sequence[str]
) -> dict[tuple[str, str], Parametrisation]:
    """Checked coordinates, by the metric's label and the treatment of the scales."""
    geometries = {}
    for treatment, label in itertools.product(treatments, metrics):
        geometries[label, treatment] = Parametrisation(metrics[label], df, treatment)
        geometries[label, treatment].check()
    return geometries


def compare(
    data: Data | pymanopt.Problem | Mapping[str, Any],
    *,
    optimizers: Iterable[Any] | None = None,
    metrics: Iterable[Any] | None = None,
    families: Sequence[str] = ("joint",),
    prior: Prior = None,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    noise: str | None = None,
    design: Design = None,
    formula: str | None = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    scales: str | Sequence[str] | None = None,
    df: str = "optimal",
    start: Any = None,
    truth: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int | None = None,
    budget: float | None = None,
    repeats: int = 1,
    rng: Seed = None,
    sample: str | None = None,
) -> Comparison:
    """Run each optimizer under each metric, on one cost, from one start and to one tolerance.

    A cost of one's own is judged afterwards, by the least cost known. Leave out a constant that
    dwarfs its changes, since a run within rounding of that cost has converged. Inside such a run,
    `problem.residual(point)` is the gradient's length over its length at the start. The problem's
    preconditioner is used under its own metric only. On pymanopt's `SymmetricPositiveDefinite`,
    factors in `start` and `truth` are multiplied out, so a dense baseline can join a suite.

    Args:
        data: Observations, as for `VariationalProblem`, which says what the cost is on data with
            missing values. Or any pymanopt problem with a gradient; its `minibatch`, `count` and
            `resample`, if it has them, reach the optimizers. Or a dict of any of these, by name.
        optimizers: Names as for `fit`, `"sgd"`, `"adam"`, pymanopt optimizers, or a dict of those
            by label. By default, flip-flop (for a cost of one's own, L-BFGS) and pymanopt's three,
            without trust regions if there is no Hessian.
        metrics: A list of any that `VariationalProblem` takes, or a dict of them by label. An
            item that is itself a list has a metric for each mode. By default the pullback and the
            product, or the problem's own if it has only a Riemannian gradient. A problem that
            holds no `KroneckerSPD` runs under its own metric alone.
        families: Any of `"joint"` and `"mean-field"`.
        prior: As for `fit`, and so are `center`, `rank`, `structure`, `noise`, `design`,
            `formula`, `pool_mean`, `tails` and `sample`. A problem that is given keeps its own,
            and its family.
        scales: `"solved"`, the default, `"free"` or both. Free scales, and `df="free"`, skip
            mean-field under a metric that fixes them.
        df: As for `VariationalProblem`.
        start: The factors `B_k` to start from, as a list or a `KroneckerMatrix`; on a `Product`,
            a whole point. It is used as it is, except that a factor whose determinant the metric
            fixes passes its scale to the first. By default it is the covariance of
            `initial_point()`, or identities, with the scale shared evenly among the free factors.
            The `initial_point()` of a cost of one's own keeps its split under that problem's
            metric, or if the cost depends on it. `NelderMead` and `ParticleSwarm` draw around it.
        truth: The covariance to measure distances to; by default the optimum. If the cost ignores
            the overall scale, as Tyler's does, they are to its nearest multiple.
        tol: The residual at which the work is counted, and at which named optimizers stop. On a
            cost of one's own they stop when it no longer falls, and an instance's own
            `min_gradient_norm` may stop it short. Lower `tol` if the `distance` is much larger than
            the residual, as it can be after a start that is far off in a stiff direction.
        max_iterations: The limit for named optimizers: by default 1000, or none if there is a
            budget. Instances keep their own rules.
        budget: The evaluations, or passes over the data, after which every run is stopped. A run
            ends at its last iterate or, if its iterates are unknown, at its best evaluated point.
        repeats: How often to make each run. With several and no `start`, each has a random one.
        rng: A seed or a NumPy generator, for the starts and for optimizers that use `np.random`.

    Returns:
        A `Comparison`, in which a run that raised an exception is a failed row.

    Warns:
        SplitWarning: If a cost of one's own depends on how the factors split their scale, and a
            metric fixes other scales than the problem's own does.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> comparison = km.compare(Y, optimizers=["flip-flop", "trust-regions"])
        >>> [trace.converged for trace in comparison.traces]
        [True, True, True, True]

    References:
        Dolan and Moré (2002). Benchmarking optimization software with performance profiles.
        Math. Program. 91, 201-213.
    """
    tol = positive_number(tol, "tol")
    budget = None if budget is None else positive_number(budget, "budget")
    if max_iterations is None:  # A budget takes the default limit's place, so that work is equal.
        max_iterations = _DEFAULT_ITERATIONS if budget is None else sys.maxsize
    max_iterations = whole_number(max_iterations, "max_iterations")
    limits = {"tol": tol, "max_iterations": max_iterations, "budget": budget}
    asked_optimizers = {} if optimizers is None else _labelled(optimizers, "optimizers")
    for optimizer in asked_optimizers.values():
        check_optimizer(optimizer)
    model = Model.of(
        prior=prior,
        tails=tails,
        structure=structure,
        noise=noise,
        rank=rank,
        center=center,
        design=design,
        formula=formula,
        pool_mean=pool_mean,
        sample=sample,
    )
    family_names = listed(families, "families")
    for name in family_names:
        check_variational(name)
    models = [replace(model, family=name) for name in family_names]
    asked_metrics = _DEFAULT_METRICS if metrics is None else _labelled(metrics, "metrics")
    default_treatment = "free" if df == "free" else "solved"
    treatments = listed(default_treatment if scales is None else scales, "scales")
    asked_geometries = _geometries(asked_metrics, df, treatments)
    seeds = _seeds(rng, repeats)
    with serial_blas():
        benchmarks = _benchmarks(data, models, truth)

    traces: list[Trace] = []
    skipped: dict[str, ValueError] = {}
    for name, benchmark in benchmarks:
        entrants = asked_optimizers or {label: label for label in benchmark.default_optimizers}
        geometries = asked_geometries
        if isinstance(benchmark, OwnBenchmark) and (
            own_metric := benchmark.only_metric(is_asked=metrics is not None)
        ):
            geometries = _geometries(own_metric, df, treatments)
        runs = []
        for run in _runs(benchmark, entrants, geometries, start, seeds, **limits):
            if isinstance(run.error, FixedScalesError | OtherMetricError):
                skipping = f"Skipping {benchmark.family} under the {run.labels['metric']} metric."
                skipped[f"{skipping} {run.error}"] = run.error
            else:
                runs.append(run)
        if begun := [run for run in runs if run.rows]:
            with serial_blas(), np.errstate(all="ignore"):
                benchmark.judge(begun, tol)
        labels = {"family": benchmark.family, "is_last_round": benchmark.is_last_round}
        traces += with_places(
            [run.trace(tol, problem=name, budget=budget, **labels) for run in runs]
        )
        if isinstance(benchmark, OwnBenchmark) and benchmark.has_other_variants:
            prefix = f"{name}: " if len(benchmarks) > 1 else ""
            warn(prefix + _SPLIT_MESSAGE, SplitWarning)
    for message, reason in skipped.items():
        if not traces:
            raise reason
        warn(message, SkippedWarning)
    return Comparison(traces)
