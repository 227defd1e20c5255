"""The parametric bootstrap behind the p-values of `diagnose`.

Each replicate is normal data, drawn under the data's fit with the same design and missing values,
and then refitted. A p-value is `(1 + exceedances) / (1 + replicates)`. The replicates stop once no
test can reject (Besag and Clifford, 1991).

The data are measured under their fit with t tails, whose weights keep heavy tails from passing for
another fault. A replicate has no use for weights, so it takes the far cheaper normal fit. The
statistic of the tails comes from the normal fit for the data too.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from kronmanifold._data.blocks import Blocks
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import row_squares
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.mean import LONE, pseudo_inverse
from kronmanifold._model.preparation import resampled
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import NORMAL, stated_tails
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._warnings import withheld

from .correlation_shift import shift_statistic

# A fit's residual r moves the alignment by about r², and its standard deviation is about 2/n. So
# a tolerance of this over √n keeps the error within a few percent of that.
_TOLERANCE = 0.1
_MOST_ITERATIONS = 200
# Once each statistic has been exceeded in this share of the draws, none can end up significant.
_ENOUGH = 0.075
_TINY = 1e-300
_T_TAILS = stated_tails("t")


class Statistics(NamedTuple):
    """The statistics of one fit. All but the last are large where an assumption fails."""

    alignment: float
    variances: float
    tails: float
    independence: float
    volatility: float
    correlation: float
    autocorrelation: float


class Bootstrap(NamedTuple):
    """The data's statistics, and how they compare with the replicates'.

    Attributes:
        observed: The data's statistics.
        p_values: The p-value of each test, by its name.
        draws: The number of replicates.
        misfit: `√(tr Δ² / p)`, where `I + Δ` is the whitened residuals' true covariance.
    """

    observed: Statistics
    p_values: dict[str, float]
    draws: int
    misfit: float


def _covariance_and_residuals(fit: Solution) -> tuple[Operator, Array]:
    """A fit's covariance, and its residuals with each missing value at its conditional mean."""
    if fit.expectation.is_plain:
        return fit.terms.total(), fit.expectation.residuals().values
    return fit.e_step.covariance, fit.e_step.completed_residuals()


def _direction_statistics(white: Array) -> tuple[float, float, float]:
    """The alignment, the statistic of independence and the autocorrelation.

    With `u_i` the whitened residuals at length 1, the alignment is `p · mean (u_iᵀu_j)²` over all
    pairs. The autocorrelation is the mean of `u_iᵀu_{i+1}` less that of all pairs, which skew can
    make alike. The statistic is its size over the spread of all pairs' products.
    """
    count = len(white)
    pairs = count * (count - 1)
    rows = white.reshape(count, -1)
    cells = rows.shape[1]
    units = rows * np.maximum(row_squares(rows), _TINY)[:, None] ** -0.5
    gram = units @ units.T if count < cells else units.T @ units
    mean_square = float(np.vdot(gram, gram) - count) / pairs
    mean_product = (np.square(units.sum(axis=0)).sum() - count) / pairs
    spread = math.sqrt(max(mean_square - mean_product**2, _TINY))
    autocorrelation = float(np.vdot(units[1:], units[:-1]) / (count - 1) - mean_product)
    return cells * mean_square, abs(autocorrelation) / spread, autocorrelation


class _Gauge:
    """The statistics of any dataset that has the design and the missing values of this one."""

    def __init__(self, data: Dataset) -> None:
        mean = data.mean
        self._metadata = data.metadata
        self._leverages = mean.leverages(pseudo_inverse(mean.gram()), slice(0, mean.count))
        self._seen = ~np.isnan(data.blocks.load())
        self._cells = self._seen.reshape(mean.count, -1).sum(axis=1)

    def _tail_weight(self, distances: Array) -> float:
        """`1/ν` for the likeliest t tails, with what the mean has absorbed of each distance."""
        restored = distances + self._cells * self._leverages
        return 1 / _T_TAILS.refitted(restored, self._cells).df

    def _volatility(self, distances: Array, df: float) -> float:
        """The lag-1 correlation of the log distances, each standardised by its own distribution.

        With m observed cells, the leverage h and ν degrees of freedom, `log(distance / (1 − h))`
        has the mean `ψ(m/2)` plus a constant, and the variance `ψ′(m/2) + ψ′(ν/2)`. Unless that is
        allowed for, a run of observations with many missing values looks like low volatility.
        """
        spare = 1 - self._leverages
        # An observation that the design fits exactly has no distance to speak of.
        has_distance = (spare > LONE) & (distances > 1e-12 * np.median(distances))
        halves = self._cells[has_distance] / 2
        logs = np.log(distances[has_distance] / spare[has_distance]) - digamma(halves)
        precisions = 1 / (zeta(2, halves) + zeta(2, df / 2))  # ζ(2, x) is ψ′(x).
        scores = (logs - logs @ precisions / precisions.sum()) * np.sqrt(precisions)
        return float(scores[1:] @ scores[:-1] / max(scores @ scores, _TINY))

    def _variance_statistic(self, squares: Array) -> float:
        """`Σ a_ic a_jc / √(Σ a_ic² a_jc²)`, over cells c and observations i ≠ j that have them.

        Here `a` is a weighted squared residual over the model's variance, less the mean of all.
        Leaving out i = j keeps the cells' kurtosis from counting. With far more cells than
        observations, the alignment misses what this finds.
        """
        excess = (squares - squares.mean(where=self._seen)) * self._seen
        squared_excess = np.square(excess)
        by_cell = squared_excess.sum(axis=0)
        products = np.square(excess.sum(axis=0)).sum() - by_cell.sum()
        variance = np.vdot(by_cell, by_cell) - np.vdot(squared_excess, squared_excess)
        return float(products / math.sqrt(max(variance, _TINY)))

    def measure(self, fit: Solution) -> Statistics:
        covariance, residuals = _covariance_and_residuals(fit)
        white = covariance.whiten(residuals)
        distances = row_squares(white)
        alignment, independence, autocorrelation = _direction_statistics(white)
        tails = fit.expectation.tails
        if tails.has_weights:
            scales = along(np.sqrt(fit.expectation.weights), 0, white.ndim)
            residuals = residuals * scales
            white = white * scales
        shift = 0.0
        if isinstance(covariance, Kronecker):  # With noise, no mode can be whitened alone.
            shift = shift_statistic(self._metadata, covariance, residuals, white)
        return Statistics(
            alignment=alignment,
            variances=self._variance_statistic(np.square(residuals) / covariance.diagonal()),
            tails=self._tail_weight(distances),
            independence=independence,
            volatility=self._volatility(distances, tails.df),
            correlation=shift,
            autocorrelation=autocorrelation,
        )


def _exceedances(table: Array) -> dict[str, int]:
    """For each test, the replicates that are at least as extreme as the data in the first row.

    The covariance's two statistics make one test: each is standardised over the data and the
    replicates alike, and the larger counts.
    """
    columns = dict(zip(Statistics._fields, table.T, strict=True))
    del columns["autocorrelation"]
    both = np.array([columns.pop("alignment"), columns.pop("variances")])
    spreads = np.maximum(both.std(axis=1, keepdims=True), _TINY)
    columns["covariance"] = ((both - both.mean(axis=1, keepdims=True)) / spreads).max(axis=0)
    return {test: int((column[1:] >= column[0]).sum()) for test, column in columns.items()}


def bootstrap(
    fit: Solution, draws: int, rng: np.random.Generator, progress: bool | None
) -> Bootstrap:
    """Compare the statistics of a fit with t tails with those of up to `draws` replicates."""
    data = fit.data
    count = data.mean.count
    covariance = fit.e_step.covariance
    means = data.mean.at(data.coefficients, slice(0, count))
    means = np.where(np.isnan(data.source.load()), np.nan, means)
    model = replace(fit.model, tails=NORMAL)
    settings = Settings(_TOLERANCE / math.sqrt(count), _MOST_ITERATIONS, may_drop_noise=False)
    gauge = _Gauge(data)
    enough = math.ceil(_ENOUGH * (draws + 1))

    def drawn() -> Blocks:
        errors = covariance.colour(rng.standard_normal((count, *covariance.ranks)))
        return Blocks(means + data.metadata.subspace.embed(errors))

    with progress_bar(progress, "diagnose", draws) as tick, withheld():
        normal_fit = solve(data, model, settings)
        observed = gauge.measure(fit)._replace(tails=gauge.measure(normal_fit).tails)
        table = np.array([observed])
        # Outliers can take the data's normal fit far from the replicates'. So those take their
        # start and their prior's centre from the fit of a spare replicate.
        spare = solve(resampled(data, drawn(), data.mean), model, settings)
        while len(table) <= draws and min(_exceedances(table).values()) < enough:
            replicate = resampled(spare.data, drawn(), data.mean, keep_pilot=True)
            refit = solve(replicate, model, settings, near=spare)
            table = np.vstack([table, gauge.measure(refit)])
            tick("")

    p_values = {test: (1 + found) / len(table) for test, found in _exceedances(table).items()}
    # Only a wrong covariance can part the two correlations, so that test must reject as well.
    p_values["correlation"] = max(p_values["correlation"], p_values["covariance"])
    typical = Statistics._make(table[1:].mean(axis=0))
    # Scaling the residuals to length 1 shrinks Δ by `p / (p + 2)`, to first order.
    excess = max(observed.alignment - typical.alignment, 0)
    misfit = math.sqrt(excess) * (covariance.order + 2) / covariance.order
    return Bootstrap(observed, p_values, len(table) - 1, misfit)
