"""The statistics of a fit with t tails, and their p-values from data simulated under it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._model.families.mean_field import MeanField
from kronmanifold._model.likelihoods.e_step import EStep
from kronmanifold._model.means.base import LONE, Mean, pseudo_inverse
from kronmanifold._model.model import Model
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, withheld

from .whitening import shift_statistic

MODEL = Model(family=MeanField, tails=stated_tails("t"))
# The statistics change with the square of the residual, so a loose tolerance loses nothing.
_SETTINGS = Settings(2e-3, 200)
# Once each statistic has been exceeded in this share of the draws, none can end up significant.
_ENOUGH = 0.075
_TINY = 1e-300


class Statistics(NamedTuple):
    """Each is large where its assumption fails. The first two are both of the covariance."""

    alignment: float
    variances: float
    tails: float
    independence: float
    volatility: float
    correlation: float


class ByTest(NamedTuple):
    """A number for each test."""

    covariance: float
    tails: float
    independence: float
    volatility: float
    correlation: float


class Measured(NamedTuple):
    """What one fit shows."""

    statistics: Statistics
    autocorrelation: float
    residuals: Array  # with each gap at its conditional mean


class Simulated(NamedTuple):
    """What the simulations show."""

    p_values: ByTest
    mean_alignment: float
    draws: int


def _volatility(mean: Mean, e_step: EStep) -> float:
    """The lag-1 correlation of the log distances, each standardised by its own distribution.

    With m observed cells, the leverage h and ν degrees of freedom, `log(distance / (1 − h))` has
    the mean `ψ(m/2)` plus a constant, and the variance `ψ′(m/2) + ψ′(ν/2)`. Unless that is allowed
    for, a run of observations with many gaps looks like a calm spell.
    """
    spare = 1 - mean.leverages(pseudo_inverse(mean.gram()), slice(0, mean.count))
    # An observation that the design fits exactly has no distance to speak of.
    has_distance = (spare > LONE) & (e_step.distances > 1e-12 * np.median(e_step.distances))
    halves = e_step.cells[has_distance] / 2
    logs = np.log(e_step.distances[has_distance] / spare[has_distance]) - digamma(halves)
    precisions = 1 / (polygamma(1, halves) + polygamma(1, e_step.tails.df / 2))
    scores = (logs - np.average(logs, weights=precisions)) * np.sqrt(precisions)
    return float(scores[1:] @ scores[:-1] / max(scores @ scores, _TINY))


def _variance_statistic(data: Dataset, scores: Array) -> float:
    """`Σ a_ic a_jc / √(Σ a_ic² a_jc²)`, over cells c and observations i ≠ j that have them.

    Here `a` is a squared score less the mean of all. Leaving out i = j keeps the cells' kurtosis
    from counting. With far more cells than observations, the alignment misses what this finds.

    Args:
        data: The data.
        scores: The weighted residuals over the model's standard deviations, of shape `(n, *ranks)`.
    """
    seen = ~np.isnan(data.blocks.load())
    excess = np.where(seen, scores**2 - np.mean(scores[seen] ** 2), 0)
    squares = excess**2
    products = np.square(excess.sum(axis=0)).sum() - squares.sum()
    variance = np.square(squares.sum(axis=0)).sum() - np.vdot(squares, squares)
    return float(products / math.sqrt(max(variance, _TINY)))


def measure(data: Dataset, solution: Solution) -> Measured:
    """With `u_i` the whitened residuals at length 1, the alignment is `p · mean (u_iᵀu_j)²`.

    The statistic of independence is the mean of `u_iᵀu_{i+1}`, standardised by all pairs' products.
    """
    e_step = solution.e_step
    count = data.mean.count
    pairs = count * (count - 1)
    covariance = e_step.covariance
    residuals = e_step.completed_residuals()

    white = covariance.whiten(residuals).reshape(count, -1)
    units = white / np.sqrt(np.maximum(row_squares(white), _TINY))[:, None]
    gram = units @ units.T if count < covariance.order else units.T @ units
    mean_square = float(np.vdot(gram, gram) - count) / pairs
    # Skew makes all pairs alike, and a wrong covariance spreads their products. Neither is a
    # dependence, so consecutive pairs are measured against all pairs.
    typical = (np.square(units.sum(axis=0)).sum() - count) / pairs
    autocorrelation = float(np.vdot(units[1:], units[:-1]) / (count - 1) - typical)
    spread = math.sqrt(max(mean_square - typical**2, _TINY))

    weighted = residuals * along(np.sqrt(e_step.weights), 0, residuals.ndim)
    shift = 0.0
    if not solution.model.noise:
        shift = shift_statistic(data.metadata, solution.filling_covariance, weighted)
    statistics = Statistics(
        alignment=covariance.order * mean_square,
        variances=_variance_statistic(data, weighted / np.sqrt(covariance.diagonal())),
        tails=1 / e_step.refitted_tails().df,
        independence=abs(autocorrelation) / spread,
        volatility=_volatility(data.mean, e_step),
        correlation=shift,
    )
    return Measured(statistics, autocorrelation, residuals)


def _exceedances(observed: Statistics, drawn: list[Statistics]) -> ByTest:
    """How many draws are at least as extreme as the data.

    The covariance's two statistics make one test: each is standardised over the data and the draws
    alike, and the larger counts.
    """
    table = np.array([observed, *drawn])
    columns = dict(zip(Statistics._fields, table.T, strict=True))
    both = np.array([columns["alignment"], columns["variances"]])
    spreads = np.maximum(both.std(axis=1, keepdims=True), _TINY)
    columns["covariance"] = ((both - both.mean(axis=1, keepdims=True)) / spreads).max(axis=0)
    counts = {test: int((columns[test][1:] >= columns[test][0]).sum()) for test in ByTest._fields}
    return ByTest(**counts)


def simulate(
    data: Dataset,
    solution: Solution,
    observed: Statistics,
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Simulated:
    """Measure normal data with the same design and gaps, drawn under the fit and refitted alike."""
    covariance = solution.expectation.covariance
    means = data.mean.at(data.coefficients, slice(0, data.mean.count))
    means = np.where(np.isnan(data.source.load()), np.nan, means)
    enough = math.ceil(_ENOUGH * (draws + 1))
    drawn: list[Statistics] = []
    with progress_bar(progress, "diagnose", draws) as tick, withheld(RankWarning):
        while len(drawn) < draws and min(_exceedances(observed, drawn)) < enough:
            noise = covariance.colour(rng.standard_normal((len(means), *covariance.ranks)))
            values = means + data.metadata.subspace.embed(noise)
            twin = resampled(data, ArrayBlocks(values), data.mean)
            refitted = solve(twin, solution.model, _SETTINGS, near=solution)
            drawn.append(measure(twin, refitted).statistics)
            tick("")
    p_values = ByTest(*((1 + count) / (1 + len(drawn)) for count in _exceedances(observed, drawn)))
    # Only a wrong covariance can part the two correlations, so that test must reject as well.
    p_values = p_values._replace(correlation=max(p_values.correlation, p_values.covariance))
    mean_alignment = float(np.mean([statistics.alignment for statistics in drawn]))
    return Simulated(p_values, mean_alignment, len(drawn))
