"""Choosing among models by how well they predict held-out observations."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._analysis.fitting.fit import INTERVALS, posterior_at
from kronmanifold._analysis.fitting.mle import likelihood_model, maximum
from kronmanifold._analysis.fitting.settings import Settings
from kronmanifold._checks import check_choice, listed, whole_number
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._inference.posterior.assembly import for_prediction
from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.prediction import log_density
from kronmanifold._inference.solving.solve import Rules, Solution, solve
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._matrices.structures.base import Structure
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import from_observations, resampled
from kronmanifold._model.families import FAMILIES
from kronmanifold._model.families.base import Prior, UnsuitedTypeError
from kronmanifold._model.model import Model
from kronmanifold._model.options import Center, Design, Modes, Structures, stated_structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._progress import Tick, progress_bar
from kronmanifold._types import Array, Data, Seed
from kronmanifold._warnings import LabelWarning, once_each, withheld

from .selection import Row, Selection

_RULES = Rules(1e-4)
_BROKE_DOWN = (
    "A covariance became singular during the fit. Try a simpler structure, or drop the levels that "
    "others determine."
)
_NOT_COMPARABLE = "Its structure hides a mode's lost rank, so its density is not comparable."


class _Candidate(NamedTuple):
    """Three arguments of `fit`."""

    family: str
    tails: str | float
    structure: Structures

    def row(self, **columns: Any) -> Row:
        return Row(self.family, self.tails, _described(self.structure), **columns)


class _Scored(NamedTuple):
    """A candidate that was fitted, with the held-out log density of each observation."""

    candidate: _Candidate
    dataset: Dataset
    model: Model
    densities: Array
    criteria: dict[str, float]

    @property
    def cells(self) -> int:
        return math.prod(self.dataset.metadata.subspace.ranks)

    def row(self, best: "_Scored") -> Row:
        differences = self.densities - best.densities
        return self.candidate.row(
            log_density=self.densities.mean(),
            difference=differences.mean(),
            standard_error=float(differences.std(ddof=1)) / math.sqrt(len(differences)),
            **self.criteria,
        )


class _Refused(NamedTuple):
    """A candidate that could not be fitted."""

    candidate: _Candidate
    error: Exception

    @property
    def reason(self) -> str:
        return _BROKE_DOWN if isinstance(self.error, np.linalg.LinAlgError) else str(self.error)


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
        try:
            part = resampled(data, data.source.subset(train), data.mean.subset(train))
        except ValueError as error:
            raise ValueError(
                f"The data can be fitted, but not without fold {fold + 1}; more folds may help. "
                f"In what is left of them: {error}"
            ) from error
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
            plain = likelihood_model(data, model)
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


def _failure(refused: list[_Refused]) -> Exception:
    """What to raise when no candidate is left. A type that none takes is the caller's error."""
    for one in refused:
        if isinstance(one.error, TypeError):
            return TypeError(one.reason)
    return ValueError(f"Every candidate failed. The first: {refused[0].reason}")


def _ranked(outcomes: list[_Scored | _Refused]) -> tuple[_Scored, list[Row]]:
    """The best candidate, and the table.

    Densities can be compared only on one subspace, so that is the smallest that any found.
    """
    scored = [one for one in outcomes if isinstance(one, _Scored)]
    if not scored:
        raise _failure([one for one in outcomes if isinstance(one, _Refused)])
    cells = min(one.cells for one in scored)
    comparable = [one for one in scored if one.cells == cells]
    comparable.sort(key=lambda one: -one.densities.mean())
    best = comparable[0]
    rows = [one.row(best) for one in comparable]
    for one in outcomes:
        if isinstance(one, _Refused):
            rows.append(one.candidate.row(reason=one.reason))
        elif one.cells > cells:
            rows.append(one.candidate.row(reason=_NOT_COMPARABLE))
    return best, rows


def _check_structures(structures: list[Any], labels: Labels) -> None:
    """A structure that cannot be read is a mistake in the call, whatever the data hold."""
    for structure in structures:
        stated_structures(structure, labels)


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
        An argument that is wrong for all of them raises an error, as does a misspelt structure.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(30, 8, 3)).cumsum(axis=1)
        >>> km.select(Y, structure=[{0: "exchangeable"}, {0: "antedependent"}], rng=0).options
        {'family': 'mean-field', 'tails': 'normal', 'structure': {0: 'antedependent'}}

    References:
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC. Stat. Comput. 27, 1413-1432.
    """
    if family is None and tails is None and structure is None:
        family = list(FAMILIES)
        tails = ["normal", "t"]
    families = listed("mean-field" if family is None else family, "family")
    for name in families:
        check_choice(name, "family", FAMILIES)
    laws = listed("normal" if tails is None else tails, "tails")
    heaviest = min((stated_tails(law) for law in laws), key=lambda one: one.df)
    shared = Model(
        prior=prior,
        tails=heaviest,
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    check_choice(intervals, "intervals", INTERVALS)
    folds = whole_number(folds, "folds", 2)
    blocks, labels = as_blocks(data, sample)
    if blocks.count < folds:
        raise ValueError(f"folds is {folds}, and there are only {blocks.count} observations.")
    structures = _structure_candidates(structure, labels)
    _check_structures(structures, labels)
    order = np.random.default_rng(rng).permutation(blocks.count)

    @cache
    def dataset_of(index: int) -> Dataset:
        return from_observations(data, replace(shared, structure=structures[index]))

    @cache
    def criteria_of(index: int, law: str | float) -> dict[str, float]:
        return _criteria(dataset_of(index), replace(shared, tails=stated_tails(law)))

    def score(index: int, law: str | float, name: str, tick: Tick) -> _Scored | _Refused:
        candidate = _Candidate(name, law, structures[index])
        model = replace(
            shared, family=FAMILIES[name], tails=stated_tails(law), structure=structures[index]
        )
        try:
            dataset = dataset_of(index)
            fold_of_row = order[dataset.rows].argsort().argsort() % folds
            with withheld():
                solution = solve(dataset, model, _RULES)
                densities = _held_out(dataset, model, solution, fold_of_row, tick)
        except (ValueError, UnsuitedTypeError) as error:
            return _Refused(candidate, error)
        criteria = criteria_of(index, law) if model.family.is_variational else {}
        return _Scored(candidate, dataset, model, densities, criteria)

    combinations = list(itertools.product(range(len(structures)), laws, families))
    with (
        once_each(LabelWarning),
        serial_blas(),
        progress_bar(progress, "select", folds * len(combinations)) as tick,
    ):
        outcomes = [score(index, law, name, tick) for index, law, name in combinations]
    best, rows = _ranked(outcomes)
    posterior = posterior_at(best.dataset, best.model, Settings(progress=progress), intervals)
    return Selection(posterior, best.candidate._asdict(), rows)
