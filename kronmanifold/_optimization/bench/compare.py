"""Optimizers, metrics and families side by side, on one problem or a suite."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import listed, positive_number, whole_number
from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.report import DEFAULT_TOLERANCE
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._manifold.kronecker_spd import metric_name
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families.base import Prior
from kronmanifold._model.model import Model
from kronmanifold._model.noise.kinds import stated_noise
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._optimization.optimizers.running import check_optimizer
from kronmanifold._optimization.problems.bound_problem import BoundProblem
from kronmanifold._optimization.problems.source import source_of, variational_family
from kronmanifold._types import Data, Seed

from .comparison import Comparison
from .contests.base import DEFAULT_METRICS, Contest
from .contests.bound import BoundContest
from .contests.noisy import NoisyContest
from .contests.own import OwnContest
from .race import Race, geometries
from .recording import Limits

_DEFAULT_ITERATIONS = 1000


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


def _checked_optimizers(optimizers: Iterable[Any] | None) -> dict[str, str | Optimizer] | None:
    if optimizers is None:
        return None
    labelled = _labelled(optimizers, "optimizers")
    for optimizer in labelled.values():
        check_optimizer(optimizer)
    return labelled


def _treatments(scales: str | Sequence[str] | None, df: str) -> list[str]:
    """Those of the scales."""
    if scales is None:
        return ["free" if df == "free" else "solved"]
    return listed(scales, "scales")


def _limits(tol: float, max_iterations: int | None, budget: float | None) -> Limits:
    """A budget takes the place of the default limit on iterations, so that work is equal."""
    if max_iterations is None:
        max_iterations = _DEFAULT_ITERATIONS if budget is None else sys.maxsize
    return Limits(
        tol=positive_number(tol, "tol"),
        max_iterations=whole_number(max_iterations, "max_iterations"),
        budget=None if budget is None else positive_number(budget, "budget"),
    )


def _seeds(rng: Seed, repeats: int) -> Sequence[int | None]:
    """One for each repeat. A single race without `rng` leaves the global generator as it is."""
    generator = np.random.default_rng(rng)
    seeds = generator.integers(2**32, size=whole_number(repeats, "repeats")).tolist()
    return [None] if rng is None and repeats == 1 else seeds


def _contest_of(source: Solution, given: BoundProblem | None = None) -> Contest:
    return (BoundContest if source.bound.has_sweeps else NoisyContest)(source, given)


def _contests_on(data: Data | pymanopt.Problem, models: Sequence[Model]) -> list[Contest]:
    """A problem is one contest. Observations make one for each model."""
    if isinstance(data, BoundProblem):
        return [_contest_of(data.source, data)]
    if isinstance(data, pymanopt.Problem):
        return [OwnContest(data)]
    dataset = from_observations(data, models[0])
    return [_contest_of(source_of(dataset, model)) for model in models]


def _suite(
    data: Data | pymanopt.Problem | Mapping[str, Any], models: Sequence[Model]
) -> dict[str, list[Contest]]:
    """The contests on each problem, by the problem's name."""
    # An `xarray.Dataset` is a mapping too, but it holds one set of observations.
    is_suite = isinstance(data, Mapping) and not hasattr(data, "data_vars")
    problems = _labelled(data, "data") if is_suite else {"data": data}
    with serial_blas():
        return {name: _contests_on(problem, models) for name, problem in problems.items()}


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
    """Race each optimizer under each metric, on one cost, from one start and to one tolerance.

    Args:
        data: Observations, as for `VariationalProblem`, which says what is raced on data with
            gaps. Or such a problem. Or any pymanopt problem with a gradient, on `KroneckerSPD` or
            on a `Product` that holds it; its `minibatch` and `count`, if it has them, reach the
            optimizers. Or a dict of any of these, by name.
        optimizers: Names as for `fit`, `"sgd"`, `"adam"`, pymanopt optimizers, or a dict of those
            by label. By default, flip-flop (for a cost of one's own, L-BFGS) and pymanopt's three,
            without trust regions if there is no Hessian.
        metrics: A list of any that `VariationalProblem` takes, or a dict of them by label. An
            item that is itself a list has a metric for each mode. By default the pullback and the
            product, or the problem's own if it has only a Riemannian gradient.
        families: Any of `"joint"` and `"mean-field"`.
        prior: As for `fit`, and so are `center`, `rank`, `structure`, `noise`, `design`,
            `pool_mean`, `tails` and `sample`. A problem that is given keeps its own, and its
            family.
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
        tol: The residual at which the work is counted, and at which named optimizers stop.
        max_iterations: The limit for named optimizers: by default 1000, or none if there is a
            budget. Instances keep their own rules.
        budget: The evaluations, or passes over the data, after which every run is stopped.
        repeats: How often to run the race. With several and no `start`, each has a random one.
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
    limits = _limits(tol, max_iterations, budget)
    labelled_optimizers = _checked_optimizers(optimizers)
    model = Model(
        prior=prior,
        tails=stated_tails(tails),
        structure=structure,
        noise=stated_noise(noise),
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    family_names = listed(families, "families")
    models = [replace(model, family=variational_family(name)) for name in family_names]
    labelled_metrics = None if metrics is None else _labelled(metrics, "metrics")
    treatments = _treatments(scales, df)
    geometries(labelled_metrics or DEFAULT_METRICS, df, treatments)  # It raises before any work.
    race = Race(
        optimizers=labelled_optimizers,
        metrics=labelled_metrics,
        df=df,
        scales=treatments,
        seeds=_seeds(rng, repeats),
        limits=limits,
        start=start,
        truth=truth,
    )
    for name, contests in _suite(data, models).items():
        for contest in contests:
            race.run(name, contest)
    return race.result()
