"""Optimizers, metrics and families side by side, on one problem or a suite."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymanopt

from kronmanifold._checks import listed, positive_number, whole_number
from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.report import DEFAULT_TOLERANCE
from kronmanifold._inference.solving.solution import Settings
from kronmanifold._manifold.kronecker_spd import metric_name
from kronmanifold._matrices.factors.base import Factors, unit_determinants
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families.base import Prior
from kronmanifold._model.model import Model
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._optimization.optimizers.running import check_optimizer
from kronmanifold._optimization.problems.coordinates import Coordinates, FixedScalesError
from kronmanifold._optimization.problems.problem import VariationalProblem
from kronmanifold._optimization.problems.source import source_of, variational_family
from kronmanifold._types import Data, Seed
from kronmanifold._warnings import SkippedWarning, warn

from .comparison import Comparison, Trace
from .contests import Contest, OwnCost, Variational
from .recording import Recorder, trace_fields
from .seeding import global_seed


def _labelled(value: Any, name: str) -> dict[str, Any]:
    items = listed(value, name)
    if isinstance(value, Mapping):
        return {str(label): value[label] for label in items}
    names = list(map(metric_name, items))
    return {
        name if names.count(name) == 1 else f"{name} {names[: index + 1].count(name)}": item
        for index, (name, item) in enumerate(zip(names, items, strict=True))
    }


def _contests(data: Any, models: Sequence[Model]) -> Iterator[Contest]:
    if isinstance(data, VariationalProblem):
        yield Variational(data.source, data)
    elif isinstance(data, pymanopt.Problem):
        yield OwnCost(data)
    else:
        dataset = from_observations(data, models[0])
        yield from (Variational(source_of(dataset, model)) for model in models)


def _start(contest: Contest, where: Coordinates, given: Any, is_random: bool) -> Factors:
    if given is None:
        return contest.random_start(where) if is_random else contest.default_start(where)
    factors = contest.factors(given, "start")
    return factors if "free" in (where.df, where.scales) else unit_determinants(factors)


def compare(
    data: Data | pymanopt.Problem | Mapping[str, Any],
    *,
    optimizers: Iterable[Any] | None = None,
    metrics: Iterable[Any] = ("pullback", "product"),
    families: Sequence[str] = ("joint",),
    prior: Prior = None,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    design: Design = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    scales: str | Sequence[str] | None = None,
    df: str = "optimal",
    start: Any = None,
    truth: Any = None,
    tol: float = DEFAULT_TOLERANCE,
    max_iterations: int = 1000,
    repeats: int = 1,
    rng: Seed = None,
    sample: str | None = None,
) -> Comparison:
    """Race each optimizer under each metric, on one cost, from one start and to one tolerance.

    Args:
        data: Observations, as for `VariationalProblem`, which says what is raced on data with
            gaps. Or such a problem, or any pymanopt problem on `KroneckerSPD` with Euclidean
            derivatives. Or a dict of any of these, by name.
        optimizers: Names as for `fit`, pymanopt optimizers, or a dict of either by label. By
            default, flip-flop (for a cost of one's own, L-BFGS) and pymanopt's three.
        metrics: Any that `VariationalProblem` takes, or a dict of them by label.
        families: Any of `"joint"` and `"mean-field"`.
        prior: As for `fit`, and so are `center`, `rank`, `structure`, `design`, `pool_mean`,
            `tails` and `sample`. A problem that is given keeps its own, and its family.
        scales: `"solved"`, the default, `"free"` or both. Free scales, and `df="free"`, skip
            mean-field under a metric that fixes them.
        df: As for `VariationalProblem`.
        start: The factors `B_k` to start from, as a list or a `KroneckerMatrix`; by default those
            of `initial_point()`, or identities. `NelderMead` and `ParticleSwarm` draw around it.
        truth: The covariance to measure distances to; by default the optimum.
        tol: The residual at which the work is counted, and at which named optimizers stop.
        max_iterations: The limit for named optimizers. Instances keep their own rules.
        repeats: How often to run the race. With several and no `start`, each has a random one.
        rng: A seed or a NumPy generator, for the starts and for optimizers that use `np.random`.

    Returns:
        A `Comparison`, in which a run that raised an exception is a failed row.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> comparison = km.compare(Y, optimizers=["flip-flop", "trust-regions"])
        >>> [trace.converged for trace in comparison.traces]
        [True, True, True, True]

    References:
        Dolan and Moré (2002). Benchmarking optimization software with performance profiles.
        Math. Program. 91, 201-213.
    """
    settings = Settings(positive_number(tol, "tol"), whole_number(max_iterations, "max_iterations"))
    entrants = None if optimizers is None else _labelled(optimizers, "optimizers")
    for optimizer in (entrants or {}).values():
        check_optimizer(optimizer)
    model = Model(
        prior=prior,
        tails=stated_tails(tails),
        structure=structure,
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    models = [
        replace(model, family=variational_family(name)) for name in listed(families, "families")
    ]
    ways = listed(("free" if df == "free" else "solved") if scales is None else scales, "scales")
    geometries = {
        (label, way): Coordinates(metric, df, way)
        for way, (label, metric) in itertools.product(ways, _labelled(metrics, "metrics").items())
    }
    for where in geometries.values():
        where.check()
    seeds = (
        np.random.default_rng(rng).integers(2**32, size=whole_number(repeats, "repeats")).tolist()
    )
    is_suite = isinstance(data, Mapping) and not hasattr(data, "data_vars")
    suite = _labelled(data, "data") if is_suite else {"data": data}
    with serial_blas():
        contests = [(name, c) for name, item in suite.items() for c in _contests(item, models)]

    def seeded(repeat: int) -> Any:
        return (
            global_seed(seeds[repeat])
            if rng is not None or repeats > 1
            else contextlib.nullcontext()
        )

    traces, skipped = [], {}
    for (name, contest), repeat in itertools.product(contests, range(repeats)):
        target = None if truth is None else contest.factors(truth, "truth")
        for (metric, way), where in geometries.items():
            with seeded(repeat):
                origin = _start(contest, where, start, repeats > 1)
            labels = {"problem": name, "repeat": repeat, "scales": way}
            for label, optimizer in (entrants or _labelled(contest.default_optimizers, "")).items():
                try:
                    with seeded(repeat):
                        fields = Recorder(contest, where, origin, target, settings).record(
                            optimizer
                        )
                except FixedScalesError as error:
                    skipped[f"Skipping {contest.family} under the {metric} metric. {error}"] = error
                    break
                except Exception as error:  # A metric may be anyone's code too.
                    fields = trace_fields([], error)
                traces.append(Trace(label, metric, contest.family, **fields | labels))
    for message, reason in skipped.items():
        if not traces:
            raise reason
        warn(message, SkippedWarning)
    return Comparison(traces)
