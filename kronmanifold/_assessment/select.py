"""Choosing among models by how well they predict held-out observations."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_choice, listed, whole_number
from .._data.dataset import Dataset
from .._data.inputs import as_blocks
from .._data.labels import Labels, Mode
from .._data.options import Center, Design, ModelOptions, Modes
from .._data.preparation import from_observations, resampled
from .._families import FAMILIES
from .._families.base import Prior
from .._fitting.fit import INTERVALS, posterior_at
from .._fitting.mle import likelihood_model, maximum
from .._fitting.settings import Settings
from .._likelihoods.student import stated_tails
from .._linalg.threads import serial_blas
from .._posterior.assembly import for_prediction
from .._posterior.fitted import Fitted
from .._posterior.prediction import log_density
from .._progress import Tick, progress_bar
from .._solvers.solve import Model, Rules, Solution, solve
from .._structures.base import Structure
from .._types import Array, Data, Seed
from .._warnings import withheld
from .selection import Row, Selection

_RULES = Rules(1e-4)


class _Scored(NamedTuple):
    row: Row
    options: dict[str, Any]
    densities: Array | None = None
    fit: tuple[Dataset, Model] | None = None


def _densities(fitted: Fitted, data: Dataset, rows: Array, is_predictive: bool = True) -> Array:
    """Of these observations, a block at a time."""
    mean = data.mean.subset(rows)

    def on_block(block: Array, own: slice) -> list[Array]:
        return [log_density(fitted, block, mean.rows(own), is_predictive)]

    return data.source.subset(rows).gather(on_block)[0]


def _held_out(data: Dataset, model: Model, whole: Solution, folds: Array, tick: Tick) -> Array:
    densities = np.empty(len(folds))
    for fold in np.unique(folds):
        train, test = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        part = resampled(data, data.source.subset(train), data.mean.subset(train))
        solution = solve(part, model, _RULES, near=whole)
        if solution.residual > 100 * _RULES.tol:
            raise ValueError(f"A fold did not converge: {solution.status.value}.")
        densities[test] = _densities(for_prediction(part, model, solution), data, test)
        tick("")
    return densities


def _criteria(data: Dataset, model: Model) -> dict[str, float]:
    """The count of parameters and, if the likelihood has a maximum, AIC and BIC."""
    metadata, mean = data.metadata, data.mean
    count = (
        sum(structure.count - 1 for structure in metadata.structures) + 1 + model.tails.is_estimated
    )
    seen = np.broadcast_to(data.moments.counts, metadata.labels.dims) > 0
    cells = np.count_nonzero(metadata.subspace.select(seen).any(axis=mean.pooled))
    count += len(data.coefficients) * int(cells) * (mean.share > 0)
    with withheld() as doubts:
        try:
            plain = likelihood_model(data, model.tails)
            if doubts:  # The likelihood has no maximum.
                return {"parameters": count}
            solution = maximum(data, plain, Settings(tol=1e-5, max_iterations=300))
            fitted = for_prediction(data, plain, solution)
            deviance = -2 * _densities(fitted, data, np.arange(mean.count), False).sum()
        except ValueError:
            return {"parameters": count}
    if doubts:
        return {"parameters": count}
    return {
        "parameters": count,
        "aic": deviance + 2 * count,
        "bic": deviance + count * math.log(mean.count),
    }


def _structure_candidates(structure: Any, labels: Labels) -> list[Any]:
    """A dict, or for several modes a sequence of one entry for each, is a single candidate."""
    if structure is None or isinstance(structure, Mapping):
        return [structure]
    items = listed(structure, "structure")
    is_single = len(labels.dims) > 1 and all(isinstance(item, str | Structure) for item in items)
    return [items] if is_single else items


def _described(structure: Any) -> str:
    if isinstance(structure, Mapping):
        return ", ".join(f"{mode}={_described(one)}" for mode, one in structure.items()) or "full"
    if isinstance(structure, list | tuple):
        return ", ".join(map(_described, structure))
    return "full" if structure is None else str(structure)


def _ranked(scored: list[_Scored]) -> list[_Scored]:
    """Densities can be compared only on one subspace, so that is the smallest that any found."""
    cells = [
        math.prod(one.fit[0].metadata.subspace.ranks) if one.fit else math.inf for one in scored
    ]
    if math.isinf(min(cells)):
        raise ValueError(f"Every candidate failed. The first: {scored[0].row.reason}")
    good = [one for one, own in zip(scored, cells, strict=True) if own == min(cells)]
    good.sort(key=lambda one: -one.row.log_density)
    for index, one in enumerate(good):
        gaps = np.subtract(one.densities, good[0].densities)  # type: ignore[arg-type]
        error = float(gaps.std(ddof=1)) / math.sqrt(len(gaps))
        good[index] = one._replace(
            row=one.row._replace(difference=gaps.mean(), standard_error=error)
        )
    other = "Its structure hides a mode's lost rank, so its density is not comparable."
    failed = [one for one, own in zip(scored, cells, strict=True) if own > min(cells)]
    return good + [
        one._replace(row=Row(*one.row[:3], reason=one.row.reason or other)) for one in failed
    ]


def select(
    data: Data,
    *,
    family: str | Sequence[str] | None = None,
    tails: str | float | Sequence[str | float] | None = None,
    structure: Any = None,
    prior: Prior = None,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    design: Design = None,
    pool_mean: Modes = None,
    intervals: str = "model",
    folds: int = 5,
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> Selection:
    """Rank every combination of some families, tails and structures by cross-validation.

    Args:
        data: As for `fit`, and so are `prior`, `center`, `rank`, `design`, `pool_mean`, `sample`
            and `progress`, and `intervals` for the best.
        family: A list of candidates for `fit`'s argument, and so are `tails` and `structure`. If
            all are left out, each family is tried with both tails. Otherwise the defaults are
            full factors, normal tails and mean-field, which predicts by the model's own law.
        folds: The number of random parts, each of which is held out in turn.
        rng: A seed or a NumPy generator, for the parts.

    Returns:
        A `Selection`, in which a candidate that cannot be fitted is a row with its reason.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(30, 8, 3)).cumsum(axis=1)
        >>> km.select(Y, structure=[{0: "exchangeable"}, {0: "antedependent"}], rng=0).options
        {'family': 'mean-field', 'tails': 'normal', 'structure': {0: 'antedependent'}}

    References:
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC. Stat. Comput. 27, 1413-1432.
    """
    if family is None and tails is None and structure is None:
        family, tails = list(FAMILIES), ["normal", "t"]
    families, laws = (
        listed("mean-field" if family is None else family, "family"),
        listed("normal" if tails is None else tails, "tails"),
    )
    for name in families:
        check_choice(name, "family", FAMILIES)
    check_choice(intervals, "intervals", INTERVALS)
    least_df, folds = min(stated_tails(law).df for law in laws), whole_number(folds, "folds", 2)
    blocks, labels = as_blocks(data, sample)
    if blocks.count < folds:
        raise ValueError(f"folds is {folds}, and there are only {blocks.count} observations.")
    structures, order = (
        _structure_candidates(structure, labels),
        np.random.default_rng(rng).permutation(blocks.count),
    )

    @cache
    def dataset_of(index: int) -> Dataset:
        return from_observations(
            data, ModelOptions(center, rank, sample, structures[index], design, pool_mean, least_df)
        )

    @cache
    def criteria_of(index: int, law: Any) -> dict[str, float]:
        return _criteria(dataset_of(index), Model(FAMILIES["joint"], None, stated_tails(law)))

    def score(index: int, law: Any, name: str, tick: Tick) -> _Scored:
        row, options = (
            Row(name, law, _described(structures[index])),
            {"family": name, "tails": law, "structure": structures[index]},
        )
        try:
            dataset, model = dataset_of(index), Model(FAMILIES[name], prior, stated_tails(law))
            with withheld():
                solution = solve(dataset, model, _RULES)
                densities = _held_out(
                    dataset, model, solution, order[dataset.rows].argsort().argsort() % folds, tick
                )
        except (ValueError, TypeError) as error:
            return _Scored(row._replace(reason=str(error)), options)
        criteria: dict[str, Any] = criteria_of(index, law) if model.family.is_variational else {}
        return _Scored(
            row._replace(log_density=densities.mean(), **criteria),
            options,
            densities,
            (dataset, model),
        )

    candidates = list(itertools.product(range(len(structures)), laws, families))
    with serial_blas(), progress_bar(progress, "select", folds * len(candidates)) as tick:
        ranked = _ranked([score(index, law, name, tick) for index, law, name in candidates])
    assert ranked[0].fit is not None
    best = posterior_at(*ranked[0].fit, Settings(progress=progress), intervals)
    return Selection(best, ranked[0].options, [one.row for one in ranked])
