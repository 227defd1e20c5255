"""Choosing among models by how well they predict held-out observations."""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from kronmanifold import _html
from kronmanifold._checks import listed, whole_number
from kronmanifold._data.clusters import Cluster
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._fit import check_intervals, posterior_at, stated_settings
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.maximum import likelihood_model, maximum
from kronmanifold._model.mean import Center, Design, Modes, Shared
from kronmanifold._model.model import FAMILIES, Model, Prior, Structures, UnsuitedTypeError
from kronmanifold._model.noise import NO_NOISE, stated_noise
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.solution import Settings
from kronmanifold._model.solve import solve
from kronmanifold._progress import Tick, progress_bar
from kronmanifold._results.fitted import for_prediction
from kronmanifold._results.posterior import Posterior
from kronmanifold._results.summary import table as aligned
from kronmanifold._structures.base import Structure
from kronmanifold._types import Array, Data, Seed
from kronmanifold._warnings import LabelWarning, once_each, withheld

from .folds import (
    BY_CELL,
    BY_OBSERVATION,
    SETTINGS,
    by_cell,
    by_observation,
    densities_of,
    random_order,
    standard_error,
)

if TYPE_CHECKING:
    import pandas

_LIKELIHOOD_SETTINGS = Settings(tol=1e-5, max_iterations=300)
_BROKE_DOWN = (
    "A covariance became singular during the fit. Try a simpler structure, or drop the levels that "
    "others determine."
)
_NOT_COMPARABLE = "Its structure hides a mode's lost rank, so its density is not comparable."
_UNDETECTED = "The data cannot tell this noise from none."


class Row(NamedTuple):
    """One candidate. The columns of `Selection.to_dataframe` say what each field is."""

    family: str
    tails: str | float
    structure: str
    log_density: float = math.nan
    difference: float = math.nan
    standard_error: float = math.nan
    parameters: float = math.nan
    aic: float = math.nan
    bic: float = math.nan
    reason: str = ""
    noise: str = NO_NOISE


@dataclass(frozen=True, repr=False)
class Selection:
    """The result of `select`. It prints as a table, best first.

    Attributes:
        best: The posterior of the best candidate, fitted to all the data.
        options: That candidate's `family`, `tails` and `structure`, as arguments for `fit`, and
            its `noise` if `select` was given any. Shared options, such as `design`, are left out.
        method: `"held-out observations"`, or `"hidden cells"` if they were too few for the folds.
    """

    best: Posterior
    options: dict[str, Any]
    rows: list[Row]
    method: str = BY_OBSERVATION

    def _shown(self) -> "pandas.DataFrame":
        """The table as text, without the reasons."""
        table = self.to_dataframe()
        # A cell's log density is far smaller than an observation's, and so are the differences.
        decimals = 4 if self.method == BY_CELL else 2

        def texts(column: str, style: str) -> "pandas.Series":
            return table[column].map(lambda value: "-" if math.isnan(value) else f"{value:{style}}")

        shown = table[["family", "tails", "structure", "noise"]].astype(str)
        if (table["noise"] == NO_NOISE).all():
            del shown["noise"]
        shown["log density"] = texts("log_density", f",.{decimals}f")
        differences = texts("difference", f",.{decimals}f")
        differences += " ± " + texts("standard_error", f",.{decimals}f")
        shown["less the best"] = differences.where(table["difference"] < 0, "-")
        shown["parameters"] = texts("parameters", ",.0f")
        shown["AIC"] = texts("aic", ",.1f")
        shown["BIC"] = texts("bic", ",.1f")
        return shown

    def __repr__(self) -> str:
        shown = self._shown()
        # A reason is far wider than any column, so it trails its row under no heading.
        shown[""] = [row.reason for row in self.rows]
        text = aligned([list(shown), *shown.to_numpy().tolist()])
        if self.method == BY_CELL:
            text += "\nThe observations are too few for the folds, so these are of hidden cells."
        return text

    def _repr_html_(self) -> str:
        return _html.preformatted(str(self))

    def to_dataframe(self) -> "pandas.DataFrame":
        """The table.

        Returns:
            A row for each candidate, best first. `log_density` is the mean over held-out
            observations or hidden cells, `difference` is that less the best's, and
            `standard_error` is the paired one of the difference. `parameters`, `aic` and `bic` are
            those of the separable model and its `noise`, by maximum likelihood, where that exists.
            AIC and BIC assume independent observations, so with clusters they are NaN.
            `reason` says why a candidate has no score.
        """
        import pandas

        return pandas.DataFrame(self.rows)


@dataclass
class _Candidate:
    """One combination of `fit`'s options, and its outcome.

    Attributes:
        options: The family, tails, structure and noise, as the caller gave them.
        model: The model that they make with the shared options.
        error: The reason that it has no score, if it has none.
        densities: The log density of each observation or cell when held out; NaN if it never is.
        clusters: Each observation's cluster, or None if they are independent.
        cells: The dimension of the subspace in which those are densities.
        criteria: The count of parameters, AIC and BIC, as far as they exist.
    """

    options: dict[str, Any]
    model: Model
    error: Exception | None = None
    densities: Array = field(init=False)
    clusters: Array | None = None
    cells: int = 0
    criteria: dict[str, Any] = field(default_factory=dict)

    @property
    def reason(self) -> str:
        return _BROKE_DOWN if isinstance(self.error, np.linalg.LinAlgError) else str(self.error)

    def row(self, best: Self) -> Row:
        options = self.options
        structure = _described(options["structure"])
        row = Row(
            options["family"], options["tails"], structure, noise=options["noise"] or NO_NOISE
        )
        if self.error:
            return row._replace(reason=self.reason)
        differences = self.densities - best.densities
        return row._replace(
            log_density=float(np.nanmean(self.densities)),
            difference=float(np.nanmean(differences)),
            standard_error=standard_error(differences, self.clusters),
            **self.criteria,
        )


def _described(structure: object) -> str:
    if isinstance(structure, Mapping):
        return ", ".join(f"{mode}={_described(one)}" for mode, one in structure.items()) or "full"
    if isinstance(structure, list | tuple):
        return ", ".join(map(_described, structure))
    return "full" if structure is None else str(structure)


def _structure_candidates(
    structure: Structures | Sequence[Structures], labels: Labels
) -> list[Structures]:
    """A dict, or for several modes a sequence of one entry for each, is a single candidate."""
    if structure is None or isinstance(structure, Mapping):
        return [structure]
    items = listed(structure, "structure")
    is_single = len(labels.dims) > 1 and all(isinstance(item, str | Structure) for item in items)
    return [items] if is_single else items


def _parameter_count(data: Dataset, model: Model) -> int:
    """The free parameters of the separable covariance, the noise, the tails and the mean."""
    metadata = data.metadata
    # The modes share one scale.
    of_covariance = 1 + sum(structure.count - 1 for structure in metadata.structures)
    if model.noise:
        of_noise = map(model.noise.structure, metadata.subspace.ranks)
        of_covariance += 1 + sum(structure.count - 1 for structure in of_noise)
    of_tails = len(model.tails.parameters)
    if isinstance(data.mean, Shared):
        return of_covariance + of_tails + len(data.coefficients)
    is_seen = np.broadcast_to(data.moments.counts, metadata.labels.dims) > 0
    has_own_mean = metadata.subspace.select(is_seen).any(axis=data.mean.pooled)
    is_mean_estimated = data.mean.is_estimated
    of_mean = len(data.coefficients) * int(has_own_mean.sum()) if is_mean_estimated else 0
    return of_covariance + of_tails + of_mean


def _criteria(data: Dataset, model: Model, counts_cells: bool) -> dict[str, float]:
    """The count of parameters, with AIC and BIC unless the likelihood's maximum is in doubt."""
    parameters = _parameter_count(data, model)
    criteria: dict[str, float] = {"parameters": parameters}
    if data.clusters is not None:
        return criteria
    with withheld() as doubts, suppress(ValueError):
        plain = likelihood_model(data, model)
        if doubts:
            return criteria
        fitted = for_prediction(maximum(data, plain, _LIKELIHOOD_SETTINGS))
        everyone = np.arange(data.mean.count)
        deviance = -2 * densities_of(fitted, data, everyone, is_predictive=False).sum()
        if doubts:
            return criteria
        cells = math.prod(data.metadata.subspace.ranks) * data.metadata.observed_share
        units = data.mean.count * (cells if counts_cells else 1)
        criteria["aic"] = deviance + 2 * parameters
        criteria["bic"] = deviance + parameters * math.log(units)
    return criteria


def _ranked(candidates: list[_Candidate]) -> list[_Candidate]:
    """The candidates that have a score, best first, and then the others."""
    if all(one.error for one in candidates):
        for one in candidates:
            if isinstance(one.error, TypeError):  # A type that none takes is the caller's error.
                raise TypeError(one.reason)
        raise ValueError(f"Every candidate failed. The first: {candidates[0].reason}")
    # Densities can be compared only on one subspace, so that is the smallest that any found.
    cells = min(one.cells for one in candidates if not one.error)
    for one in candidates:
        if one.cells > cells and not one.error:
            one.error = ValueError(_NOT_COMPARABLE)
    return sorted(candidates, key=lambda one: math.inf if one.error else -np.nanmean(one.densities))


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
    formula: str | None = None,
    pool_mean: Modes = None,
    cluster: Cluster = None,
    intervals: str | None = None,
    folds: int = 5,
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> Selection:
    """Rank every combination of some families, tails, structures and noises by cross-validation.

    Args:
        data: As for `fit`, and so are `prior`, `center`, `rank`, `design`, `formula`,
            `pool_mean`, `sample` and `progress`, and `intervals` for the best.
        family: A list of candidates for `fit`'s argument, and so are `tails`, `structure` and
            `noise`, whose list may hold None. If all are left out, each family is tried with both
            tails. Otherwise the defaults are full factors, normal tails, no noise, and mean-field,
            which predicts by the model's own density. That takes no noise, so if any is listed,
            the default family is joint.
        cluster: As for `fit`. Each cluster is held out whole, and the standard errors are over
            clusters.
        folds: The number of random parts, each of which is held out in turn. They are parts of the
            observations or, if those are fewer than `folds`, of the cells. Hidden cells rank the
            models by how well they impute, which says little about forecasts or tails.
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
    if family is None:
        family = "joint" if any(map(stated_noise, noises)) else "mean-field"
    check_intervals(intervals)
    folds = whole_number(folds, "folds", 2)
    blocks, labels = as_blocks(data, sample)
    model_of = partial(
        Model.of,
        prior=prior,
        rank=rank,
        center=center,
        design=design,
        formula=formula,
        pool_mean=pool_mean,
        cluster=cluster,
        sample=sample,
    )
    candidates = []
    for one_structure, one_tails, one_noise, one_family in itertools.product(
        _structure_candidates(structure, labels),
        listed("normal" if tails is None else tails, "tails"),
        noises,
        listed(family, "family"),
    ):
        options = {
            "family": one_family,
            "tails": one_tails,
            "structure": one_structure,
            "noise": one_noise,
        }
        model = model_of(**options)
        model.structures(labels)  # One that cannot be read is a mistake, whatever the data hold.
        candidates.append(_Candidate(options, model))

    order = random_order(blocks, folds, np.random.default_rng(rng))
    hides_cells = order.ndim > 1
    cross_validated = by_cell if hides_cells else by_observation
    # The candidates share their datasets, which warn of outliers only if no tails can bear them.
    heaviest = max((one.model.tails for one in candidates), key=lambda one: one.has_weights)
    datasets: dict[int, Dataset] = {}
    criteria: dict[tuple, dict[str, float]] = {}

    def score(candidate: _Candidate, tick: Tick) -> None:
        model = candidate.model
        key = id(model.structure)  # A caller's structures and tails need not be hashable.
        if key not in datasets:
            datasets[key] = from_observations(data, replace(model, tails=heaviest, noise=None))
        dataset = datasets[key]
        with withheld():
            solution = solve(dataset, model, SETTINGS)
            if solution.undetected_noise and None in noises:
                # It would tie with the candidate that has no noise, and might win by rounding.
                raise ValueError(_UNDETECTED)
            candidate.densities = cross_validated(solution, order, folds, tick)
        candidate.clusters = dataset.clusters
        candidate.cells = math.prod(dataset.metadata.subspace.ranks)
        if model.family != "exact":
            likelihood = key, id(candidate.options["tails"]), candidate.options["noise"]
            if likelihood not in criteria:
                criteria[likelihood] = _criteria(dataset, model, hides_cells)
            candidate.criteria = criteria[likelihood]

    steps = folds * len(candidates)
    with once_each(LabelWarning), serial_blas(), progress_bar(progress, "select", steps) as tick:
        for candidate in candidates:
            try:
                score(candidate, tick)
            except (ValueError, UnsuitedTypeError) as error:
                candidate.error = error
    ranked = _ranked(candidates)
    best = ranked[0]
    with withheld(), serial_blas():  # The candidate's own dataset has given these warnings.
        dataset = from_observations(data, best.model, copy=True)
    posterior = posterior_at(dataset, best.model, stated_settings(), intervals, progress)
    rows = [one.row(best) for one in ranked]
    if noise is None:
        del best.options["noise"]
    return Selection(posterior, best.options, rows, BY_CELL if hides_cells else BY_OBSERVATION)
