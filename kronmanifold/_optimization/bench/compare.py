"""Optimizers, metrics and families side by side, on one problem or a suite."""

import itertools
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
from kronmanifold._inference.solving.solution import Settings
from kronmanifold._manifold.kronecker_spd import metric_name
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families.base import Prior
from kronmanifold._model.model import Model
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._optimization.optimizers.running import check_optimizer
from kronmanifold._optimization.problems.coordinates import Coordinates
from kronmanifold._optimization.problems.problem import VariationalProblem
from kronmanifold._optimization.problems.source import source_of, variational_family
from kronmanifold._types import Data, Seed

from .comparison import Comparison
from .contests import Contest, OwnCost, Variational
from .race import Geometry, Race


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


def _geometries(
    metrics: Iterable[Any], df: str, scales: str | Sequence[str] | None
) -> list[Geometry]:
    """Each metric with each treatment of the scales, once."""
    if scales is None:
        scales = "free" if df == "free" else "solved"
    treatments = listed(scales, "scales")
    labelled = _labelled(metrics, "metrics")
    geometries = {}
    for treatment, label in itertools.product(treatments, labelled):
        coordinates = Coordinates(labelled[label], df, treatment)
        geometries[label, treatment] = Geometry(label, treatment, coordinates)
    for geometry in geometries.values():
        geometry.coordinates.check()
    return list(geometries.values())


def _seeds(rng: Seed, repeats: int) -> Sequence[int | None]:
    """One for each repeat. A single race without `rng` leaves the global generator as it is."""
    generator = np.random.default_rng(rng)
    seeds = generator.integers(2**32, size=whole_number(repeats, "repeats")).tolist()
    return [None] if rng is None and repeats == 1 else seeds


def _contests_on(data: Data | pymanopt.Problem, models: Sequence[Model]) -> list[Contest]:
    """A problem is one contest. Observations make one for each model."""
    if isinstance(data, VariationalProblem):
        return [Variational(data.source, data)]
    if isinstance(data, pymanopt.Problem):
        return [OwnCost(data)]
    dataset = from_observations(data, models[0])
    return [Variational(source_of(dataset, model)) for model in models]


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
    labelled_optimizers = _checked_optimizers(optimizers)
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
    family_names = listed(families, "families")
    models = [replace(model, family=variational_family(name)) for name in family_names]
    race = Race(
        optimizers=labelled_optimizers,
        geometries=_geometries(metrics, df, scales),
        seeds=_seeds(rng, repeats),
        settings=settings,
        start=start,
        truth=truth,
    )
    for name, contests in _suite(data, models).items():
        for contest in contests:
            race.run(name, contest)
    return race.result()
