"""Choosing among models by how well they predict held-out observations."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import check_choice, listed, whole_number
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._fit import check_intervals, posterior_at, stated_settings
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Prior, UnsuitedTypeError
from kronmanifold._model.maximum import likelihood_model, maximum
from kronmanifold._model.mean import Center, Design, Modes, Structures, stated_structures
from kronmanifold._model.model import FAMILIES, Model
from kronmanifold._model.noise import NO_NOISE, stated_noise
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.solution import Settings
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import stated_tails
from kronmanifold._progress import Tick, progress_bar
from kronmanifold._results.assembly import for_prediction
from kronmanifold._structures.base import Structure
from kronmanifold._types import Array, Data, Seed
from kronmanifold._warnings import LabelWarning, once_each, withheld

from .folds import SETTINGS, Folds, densities_of, folds_of, standard_error
from .selection import Row, Selection

_LIKELIHOOD_SETTINGS = Settings(tol=1e-5, max_iterations=300)
_BROKE_DOWN = (
    "A covariance became singular during the fit. Try a simpler structure, or drop the levels that "
    "others determine."
)
_NOT_COMPARABLE = "Its structure hides a mode's lost rank, so its density is not comparable."
_UNDETECTED = "The data cannot tell this noise from none."


class _Candidate(NamedTuple):
    """Four arguments of `fit`."""

    family: str
    tails: str | float
    structure: Structures
    noise: str | None

    def row(self, **columns: Any) -> Row:
        structure = _described(self.structure)
        return Row(self.family, self.tails, structure, noise=self.noise or NO_NOISE, **columns)


class _Scored(NamedTuple):
    """A candidate that was fitted, with the log density of each observation or cell when held out.

    That is NaN for a cell that was never held out.
    """

    candidate: _Candidate
    dataset: Dataset
    model: Model
    densities: Array
    criteria: dict[str, float]

    @property
    def cells(self) -> int:
        return math.prod(self.dataset.metadata.subspace.ranks)

    @property
    def log_density(self) -> float:
        return float(np.nanmean(self.densities))

    def row(self, best: "_Scored") -> Row:
        differences = self.densities - best.densities
        return self.candidate.row(
            log_density=self.log_density,
            difference=np.nanmean(differences),
            standard_error=standard_error(differences),
            **self.criteria,
        )


class _Refused(NamedTuple):
    """A candidate that could not be fitted."""

    candidate: _Candidate
    error: Exception

    @property
    def reason(self) -> str:
        return _BROKE_DOWN if isinstance(self.error, np.linalg.LinAlgError) else str(self.error)


def _parameter_count(data: Dataset, model: Model) -> int:
    """The free parameters of the separable covariance, the noise, the tails and the mean."""
    metadata = data.metadata
    # The modes share one scale.
    of_covariance = 1 + sum(structure.count - 1 for structure in metadata.structures)
    if model.noise:
        of_noise = map(model.noise.structure, metadata.subspace.ranks)
        of_covariance += 1 + sum(structure.count - 1 for structure in of_noise)
    of_tails = len(model.tails.parameters)
    is_seen = np.broadcast_to(data.moments.counts, metadata.labels.dims) > 0
    has_own_mean = metadata.subspace.select(is_seen).any(axis=data.mean.pooled)
    is_mean_estimated = data.mean.is_estimated
    of_mean = len(data.coefficients) * int(has_own_mean.sum()) if is_mean_estimated else 0
    return of_covariance + of_tails + of_mean


def _least_deviance(data: Dataset, model: Model) -> float | None:
    """−2 times the greatest log likelihood, or None if there is any doubt that it exists."""
    with withheld() as doubts:
        try:
            plain = likelihood_model(data, model)
            if doubts:
                return None
            solution = maximum(data, plain, _LIKELIHOOD_SETTINGS)
            fitted = for_prediction(solution)
            everyone = np.arange(data.mean.count)
            densities = densities_of(fitted, data, everyone, is_predictive=False)
        except ValueError:
            return None
    return None if doubts else -2 * densities.sum()


def _criteria(data: Dataset, model: Model, folds: Folds) -> dict[str, float]:
    """The count of parameters and, if the likelihood has a maximum, AIC and BIC."""
    parameters = _parameter_count(data, model)
    deviance = _least_deviance(data, model)
    if deviance is None:
        return {"parameters": parameters}
    return {
        "parameters": parameters,
        "aic": deviance + 2 * parameters,
        "bic": deviance + parameters * math.log(folds.sample_size(data)),
    }


def _structure_candidates(
    structure: Structures | Sequence[Structures], labels: Labels
) -> list[Structures]:
    """A dict, or for several modes a sequence of one entry for each, is a single candidate."""
    if structure is None or isinstance(structure, Mapping):
        return [structure]
    items = listed(structure, "structure")
    is_single = len(labels.dims) > 1 and all(isinstance(item, str | Structure) for item in items)
    return [items] if is_single else items


def _described(structure: object) -> str:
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
    comparable.sort(key=lambda one: -one.log_density)
    best = comparable[0]
    rows = [one.row(best) for one in comparable]
    for one in outcomes:
        if isinstance(one, _Refused):
            rows.append(one.candidate.row(reason=one.reason))
        elif one.cells > cells:
            rows.append(one.candidate.row(reason=_NOT_COMPARABLE))
    return best, rows


def _check_structures(structures: list[Structures], labels: Labels) -> None:
    """A structure that cannot be read is a mistake in the call, whatever the data hold."""
    for structure in structures:
        stated_structures(structure, labels)


def select(
    data: Data,
    *,
    family: str | Sequence[str] | None = None,
    tails: str | float | Sequence[str | float] | None = None,
    structure: Structures | Sequence[Structures] = None,
    noise: str | Sequence[str | None] | None = None,
    prior: Prior = None,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    design: Design = None,
    pool_mean: Modes = None,
    intervals: str | None = None,
    folds: int = 5,
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> Selection:
    """Rank every combination of some families, tails, structures and noises by cross-validation.

    Args:
        data: As for `fit`, and so are `prior`, `center`, `rank`, `design`, `pool_mean`, `sample`
            and `progress`, and `intervals` for the best.
        family: A list of candidates for `fit`'s argument, and so are `tails`, `structure` and
            `noise`, whose list may hold None. If all are left out, each family is tried with both
            tails. Otherwise the defaults are full factors, normal tails, no noise, and mean-field,
            which predicts by the model's own density. That takes no noise, so if any is listed,
            the default family is joint.
        folds: The number of random parts, each of which is held out in turn. They are parts of the
            observations or, if those are fewer than `folds`, of the cells.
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
    if family is None and tails is None and structure is None and noise is None:
        family = list(FAMILIES)
        tails = ["normal", "t"]
    noises = [None] if noise is None else listed(noise, "noise")
    kinds_of_noise = [stated_noise(name) for name in noises]
    if family is None:
        family = "joint" if any(kinds_of_noise) else "mean-field"
    families = listed(family, "family")
    for name in families:
        check_choice(name, "family", FAMILIES)
    all_tails = listed("normal" if tails is None else tails, "tails")
    # The candidates share their datasets, which warn of outliers only if no tails can bear them.
    heaviest = max(map(stated_tails, all_tails), key=lambda one: one.has_weights)
    shared = Model(
        prior=prior,
        tails=heaviest,
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    check_intervals(intervals)
    fold_count = whole_number(folds, "folds", 2)
    blocks, labels = as_blocks(data, sample)
    structures = _structure_candidates(structure, labels)
    _check_structures(structures, labels)
    parts = folds_of(blocks, fold_count, np.random.default_rng(rng))

    @cache
    def dataset_of(index: int) -> Dataset:
        return from_observations(data, replace(shared, structure=structures[index]))

    @cache
    def criteria_of(index: int, tails_index: int, noise: str | None) -> dict[str, float]:
        model = replace(
            shared, tails=stated_tails(all_tails[tails_index]), noise=stated_noise(noise)
        )
        return _criteria(dataset_of(index), model, parts)

    def score(
        index: int, tails_index: int, noise: str | None, family: str, tick: Tick
    ) -> _Scored | _Refused:
        """Cross-validate one candidate, whose structure and tails are those at the indices."""
        tails = all_tails[tails_index]
        candidate = _Candidate(family, tails, structures[index], noise)
        model = replace(
            shared,
            family=FAMILIES[family],
            tails=stated_tails(tails),
            structure=structures[index],
            noise=stated_noise(noise),
        )
        try:
            dataset = dataset_of(index)
            with withheld():
                solution = solve(dataset, model, SETTINGS)
                if solution.undetected_noise and None in noises:
                    # It would tie with the candidate that has no noise, and might win by rounding.
                    return _Refused(candidate, ValueError(_UNDETECTED))
                densities = parts.held_out(solution, tick)
        except (ValueError, UnsuitedTypeError) as error:
            return _Refused(candidate, error)
        criteria = criteria_of(index, tails_index, noise) if model.family.is_variational else {}
        return _Scored(
            candidate=candidate,
            dataset=dataset,
            model=model,
            densities=densities,
            criteria=criteria,
        )

    combinations = list(
        itertools.product(range(len(structures)), range(len(all_tails)), noises, families)
    )
    with (
        once_each(LabelWarning),
        serial_blas(),
        progress_bar(progress, "select", parts.count * len(combinations)) as tick,
    ):
        outcomes = [
            score(index, tails_index, kind, name, tick)
            for index, tails_index, kind, name in combinations
        ]
    best, rows = _ranked(outcomes)
    with withheld(), serial_blas():  # The candidate's own dataset has given these warnings.
        dataset = from_observations(data, best.model, copy=True)
    posterior = posterior_at(dataset, best.model, stated_settings(), intervals, progress)
    options = best.candidate._asdict()
    if noise is None:
        del options["noise"]
    return Selection(posterior, options, rows, parts.method)
