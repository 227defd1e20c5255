"""Whether data meet a model's assumptions."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kronmanifold._checks import whole_number
from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._data.labels import Mode
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.e_step import EStep
from kronmanifold._model.exact import Exact
from kronmanifold._model.family import Family
from kronmanifold._model.mean import Center, Design, Modes, Structures
from kronmanifold._model.model import Model
from kronmanifold._model.noise import stated_noise
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.report import Report
from kronmanifold._model.separable import Joint, MeanField
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import refilled, solve
from kronmanifold._model.tails import stated_tails
from kronmanifold._types import Array, Data, Seed

from .bootstrap import simulate
from .diagnosis import CellVariances, Details, Diagnosis
from .misfit import (
    Distances,
    correlation_shifts,
    finding_of,
    helpful_noise,
    left_out_distances,
    linear_relations,
)

_MODEL = Model(family=MeanField, tails=stated_tails("t"))
_LEAST_SPARE = 3
_SETTINGS = Settings(1e-5)


def _in_memory(data: Data, model: Model) -> Dataset:
    dataset = from_observations(data, model)
    least = dataset.mean.spent + _LEAST_SPARE
    if dataset.mean.count < least:
        raise ValueError(
            f"diagnose needs at least {least} observations, and there are {dataset.mean.count}."
        )
    if dataset.source.in_memory:
        return dataset
    return replace(dataset, source=ArrayBlocks(np.array(dataset.source.load())))


def _exact_fit(data: Dataset, near: Solution) -> Family:
    solution = solve(data, replace(near.model, family=Exact), _SETTINGS, near=near)
    solution = replace(solution, undetected_noise=near.undetected_noise)
    return Exact.at(refilled(solution, _SETTINGS))


def _cell_variances(data: Dataset, e_step: EStep, residuals: Array) -> CellVariances:
    """Each cell's own is its weighted mean square, over the observations that have it."""
    seen = ~np.isnan(data.blocks.load())
    weights = along(e_step.weights / e_step.weights.mean(), 0, seen.ndim)
    squares = (weights * seen * residuals**2).sum(axis=0)
    dfs = seen.sum(axis=0) - data.mean.spent
    known = dfs > 0
    model = e_step.covariance.diagonal()
    return CellVariances(own=squares[known] / dfs[known], dfs=dfs[known], model=model[known])


def _constant_cells(data: Dataset) -> list[str]:
    is_fitted = np.zeros(data.constant.shape, bool)
    is_fitted[np.ix_(*data.metadata.subspace.kept)] = True
    cells = np.argwhere(data.constant & is_fitted).tolist()
    return [data.metadata.labels.describe_cell(cell) for cell in cells]


def _misfit(excess_alignment: float, cells: int) -> float:
    """`√(tr Δ² / p)`, where `I + Δ` is the whitened residuals' true covariance.

    Scaling them to length 1 shrinks Δ by `p / (p + 2)`, to first order.
    """
    return math.sqrt(max(excess_alignment, 0)) * (cells + 2) / cells


def _outliers(data: Dataset, distances: Distances) -> list:
    count = np.count_nonzero(distances.values > distances.cutoff)
    rows = data.rows[np.argsort(-distances.values)[:count]]
    observations = data.metadata.labels.observations
    outliers = rows if observations is None else observations[rows]
    # `tolist` would turn times into integers.
    return list(outliers) if outliers.dtype.kind in "mM" else outliers.tolist()


def diagnose(
    data: Data,
    *,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    noise: str | None = None,
    design: Design = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    draws: int = 199,
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Test a model's covariance, tails and independence, and find outlying observations.

    The data are fitted with t tails. Each p-value compares a statistic of that fit with those of
    normal data simulated under it, so it holds with more cells than observations, and with gaps.
    All but the tails' own also hold under heavy tails. It also looks for volatility that clusters,
    for linear relations among the cells, for a shift between the model's correlations and the
    ordinary ones, and for noise that the model lacks. The data are held in memory.

    Args:
        data: As for `fit`, and so are `center`, `rank`, `structure`, `design`, `pool_mean`,
            `sample` and `progress`.
        noise: That of the model in question. Each simulation is then refitted with noise, which
            takes several times as long.
        tails: Those of the model in question, against which outliers are judged.
        draws: The most simulations to run. They stop once no p-value can end up at 0.05 or less.
            It takes 19 to reach that.
        rng: A seed or a NumPy generator.

    Returns:
        A `Diagnosis`, which prints its verdicts and has `plot()`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(60, 4, 3)) / rng.chisquare(3, (60, 1, 1)) ** 0.5
        >>> km.diagnose(Y, draws=39, rng=0).tails_p
        0.025

    References:
        Besag and Clifford (1991). Sequential Monte Carlo p-values. Biometrika 78, 301-304.
    """
    draws = whole_number(draws, "draws")
    assumed = stated_tails(tails)
    if np.isnan(assumed.df):
        raise ValueError(
            "diagnose judges outliers only under normal or t tails. Pass one of those."
        )
    kind_of_noise = stated_noise(noise)
    fitted_model = replace(_MODEL, family=Joint, noise=kind_of_noise) if kind_of_noise else _MODEL
    generator = np.random.default_rng(rng)
    model = replace(
        _MODEL,
        structure=structure,
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    with serial_blas():
        dataset = _in_memory(data, model)
        solution = solve(dataset, fitted_model, _SETTINGS)
        Report(solution.residual, 1e-3).warn_unless_converged("So the diagnosis is only a guide.")
        e_step = solution.e_step
        covariance = e_step.covariance
        residuals = e_step.completed_residuals()
        exact = _exact_fit(dataset, solution)
        relations = linear_relations(dataset, covariance, e_step.weights)
        finding = finding_of(solution) if kind_of_noise else helpful_noise(solution)
        # A signal's correlations are not meant to be the ordinary ones.
        shifts = [] if solution.model.noise else correlation_shifts(data, dataset, model, assumed)
        simulated = simulate(solution, draws, generator, progress)

    observed = simulated.observed
    assert exact.separability is not None
    assumed_df = exact.tails.df if assumed.is_estimated else assumed.df
    distances = left_out_distances(dataset, covariance, residuals, exact, assumed_df)
    labels = dataset.metadata.labels
    details = Details(
        labels=labels,
        is_structured=bool(dataset.metadata.structured_modes),
        assumes_normal=not assumed.has_weights,
        most_draws=draws,
        misfit=_misfit(observed.statistics.alignment - simulated.mean_alignment, covariance.order),
        distances=distances,
        variances=_cell_variances(dataset, e_step, residuals),
        constant=_constant_cells(dataset),
        relations=relations,
        shifts=shifts,
        assumes_noise=kind_of_noise is not None,
        noise=finding,
    )
    every_distance = dataset.for_every_row(distances.values)
    return Diagnosis(
        covariance_p=simulated.p_values.covariance,
        tails_p=simulated.p_values.tails,
        independence_p=simulated.p_values.independence,
        tail_df=e_step.tails.df,
        separability=exact.separability,
        autocorrelation=observed.autocorrelation,
        distances=labels.stacked(every_distance, str(labels.sample), labels.observations),
        outliers=_outliers(dataset, distances),
        draws=simulated.draws,
        volatility_p=simulated.p_values.volatility,
        volatility_autocorrelation=observed.statistics.volatility,
        correlation_p=simulated.p_values.correlation,
        correlation_shift=max((shift.size for shift in shifts), default=0.0),
        relations=relations.found,
        details=details,
        noise=finding.kind,
    )
