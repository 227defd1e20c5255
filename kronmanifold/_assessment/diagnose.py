"""Whether data meet a model's assumptions."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import fdtri

from .._checks import whole_number
from .._data.dataset import Dataset
from .._data.labels import Mode
from .._data.options import Center, Design, ModelOptions, Modes, Structures
from .._data.preparation import from_observations
from .._families.base import Family
from .._families.exact import Exact
from .._likelihoods.expectation import Expectation
from .._likelihoods.student import stated_tails
from .._linalg.dense import along
from .._linalg.threads import serial_blas
from .._posterior.assembly import law_at
from .._posterior.report import Report
from .._scatter.blocks import ArrayBlocks
from .._solvers.solve import Rules, solve
from .._types import Array, Data, Seed
from .diagnosis import MOST_SHOWN, Details, Diagnosis
from .simulation import MODEL, measure, p_values

_FALSE_ALARMS = 0.01
_LEAST_SPARE = 3


def _note(data: Dataset, expected: Expectation, residual: Array, row: int, ratio: float) -> str:
    """An outlier in words, with the cells that are least like what the others predict."""
    labels, precision = data.metadata.labels, expected.given.covariance.inverse()
    scores = precision.multiply(residual[None])[0] / np.sqrt(precision.diagonal())
    typical = np.median(np.abs(scores[np.abs(scores) > 1e-6])) / 0.6745
    worst = np.argsort(-np.abs(scores), axis=None)[:3]
    cells = [
        labels.describe_cell(
            [kept[i] for kept, i in zip(data.metadata.subspace.kept, cell, strict=True)]
        )
        + f" by {scores[cell]:+.1f}"
        for cell in zip(*np.unravel_index(worst, scores.shape), strict=True)
        if cell == np.unravel_index(worst[0], scores.shape)
        or abs(scores[cell]) > abs(scores.flat[worst[0]]) / 2
    ]
    where = (
        "It is off throughout, most of all in"
        if typical > abs(scores.flat[worst[0]]) / 5
        else "It is off in"
    )
    return (
        f"- {labels.describe_observation(int(data.rows[row]))}, at {ratio:,.1f} times the median "
        f"distance. {where} {', '.join(cells)} standard deviations."
    )


def _details(
    data: Dataset, expected: Expectation, residuals: Array, exact: Family, assumed_df: float
) -> Details:
    """`assumed_df` is that of the tails in the model that is in question."""
    assert exact.left_out is not None
    cells, count = exact.mean.order, len(residuals)
    # Under normal tails the distances still spread by what the covariance leaves unknown.
    df = min(assumed_df, exact.dfs[0] - cells + 1, 1e9)
    distances = exact.left_out * cells * fdtri(cells, df, 0.5) / np.median(exact.left_out)
    cutoff = cells * fdtri(cells, df, 1 - _FALSE_ALARMS / count)
    worst = [row for row in np.argsort(-distances)[:MOST_SHOWN] if distances[row] > cutoff]
    notes = [
        _note(data, expected, residuals[row], row, distances[row] / np.median(distances))
        for row in worst
    ]

    seen = ~np.isnan(data.blocks.load())
    weights = along(expected.weights / expected.weights.mean(), 0, seen.ndim)
    spare = seen.sum(axis=0) - data.mean.spent
    own = (weights * seen * residuals**2).sum(axis=0)[spare > 0] / spare[spare > 0]
    model = expected.given.covariance.diagonal()[spare > 0]
    is_structured = not all(structure.is_full for structure in data.metadata.structures)
    return Details(
        is_structured, math.isinf(assumed_df), distances, cells, df, cutoff, notes, own, model
    )


def diagnose(
    data: Data,
    *,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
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
    The covariance's also holds under heavy tails. The data are held in memory.

    Args:
        data: As for `fit`, and so are `center`, `rank`, `structure`, `design`, `pool_mean`,
            `sample` and `progress`.
        tails: Those of the model in question, against which outliers are judged.
        draws: The most simulations to run. They stop once no p-value can end up under 0.05.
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
    draws, assumed, generator = (
        whole_number(draws, "draws"),
        stated_tails(tails),
        np.random.default_rng(rng),
    )
    options = ModelOptions(center, rank, sample, structure, design, pool_mean, MODEL.tails.df)
    with serial_blas():
        dataset = from_observations(data, options)
        if dataset.mean.count < (least := dataset.mean.spent + _LEAST_SPARE):
            raise ValueError(
                f"diagnose needs at least {least} observations, and there are {dataset.mean.count}."
            )
        if not dataset.source.in_memory:
            dataset = replace(dataset, source=ArrayBlocks(np.array(dataset.source.load())))
        solution = solve(dataset, MODEL, Rules(1e-5))
        Report(solution.residual, 1e-3).warn_unless_converged("So the diagnosis is only a guide.")
        observed, expected = measure(dataset, solution), solution.expectation
        model = MODEL._replace(family=Exact)
        exact = law_at(dataset, model, solve(dataset, model, Rules(1e-5), near=solution))
        p, done = p_values(dataset, solution, observed.statistics, draws, generator, progress)
    assert expected is not None and exact.separability is not None
    assumed_df = exact.tail_df if assumed.is_estimated else assumed.df
    details, labels = (
        _details(dataset, expected, observed.residuals, exact, assumed_df),
        dataset.metadata.labels,
    )
    distances = np.full(len(dataset.rows) + len(dataset.moments.empty), np.nan)
    distances[dataset.rows] = details.distances
    worst = np.argsort(-distances)[: np.count_nonzero(distances > details.cutoff)]
    outliers = worst if labels.observations is None else labels.observations[worst]
    return Diagnosis(
        covariance_p=float(p[0]),
        tails_p=float(p[1]),
        independence_p=float(p[2]),
        tail_df=expected.given.tails.df,
        separability=exact.separability,
        autocorrelation=observed.autocorrelation,
        distances=labels.stacked(distances, str(labels.sample), labels.observations),
        outliers=list(outliers) if outliers.dtype.kind in "mM" else outliers.tolist(),
        draws=done,
        details=details,
    )
