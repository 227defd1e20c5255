"""The statistics by which a fit with t tails is judged."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import LONE, pseudo_inverse
from kronmanifold._types import Array

from .refits import Refit
from .whitening import shift_statistic

TINY = 1e-300


class Statistics(NamedTuple):
    """Each is large where its assumption fails. The first two are both of the covariance."""

    alignment: float
    variances: float
    tails: float
    independence: float
    volatility: float
    correlation: float


class Measured(NamedTuple):
    """What one fit shows."""

    statistics: Statistics
    autocorrelation: float


def _trigamma(values: Array | float) -> Array:
    return zeta(2, values)


class Gauge:
    """It measures the fits of datasets that have the design and the gaps of this one."""

    def __init__(self, data: Dataset) -> None:
        mean = data.mean
        self._metadata = data.metadata
        self._spare = 1 - mean.leverages(pseudo_inverse(mean.gram()), slice(0, mean.count))
        self._seen = ~np.isnan(data.blocks.load()) if data.has_gaps else None

    def _volatility(self, refit: Refit) -> float:
        """The lag-1 correlation of the log distances, each standardised by its own distribution.

        With m observed cells, the leverage h and ν degrees of freedom, `log(distance / (1 − h))`
        has the mean `ψ(m/2)` plus a constant, and the variance `ψ′(m/2) + ψ′(ν/2)`. Unless that is
        allowed for, a run of observations with many gaps looks like a calm spell.
        """
        distances = refit.distances
        # An observation that the design fits exactly has no distance to speak of.
        has_distance = (self._spare > LONE) & (distances > 1e-12 * np.median(distances))
        halves = refit.cells[has_distance] / 2
        logs = np.log(distances[has_distance] / self._spare[has_distance]) - digamma(halves)
        precisions = 1 / (_trigamma(halves) + _trigamma(refit.df / 2))
        scores = (logs - logs @ precisions / precisions.sum()) * np.sqrt(precisions)
        return float(scores[1:] @ scores[:-1] / max(scores @ scores, TINY))

    def _variance_statistic(self, squares: Array) -> float:
        """`Σ a_ic a_jc / √(Σ a_ic² a_jc²)`, over cells c and observations i ≠ j that have them.

        Here `a` is a squared score less the mean of all. Leaving out i = j keeps the cells'
        kurtosis from counting. With far more cells than observations, the alignment misses what
        this finds.

        Args:
            squares: The weighted squared residuals over the model's variances, `(n, *ranks)`.
        """
        if self._seen is None:
            excess = squares - squares.mean()
        else:
            excess = (squares - squares[self._seen].mean()) * self._seen
        squared_excess = np.square(excess)
        by_cell = squared_excess.sum(axis=0)
        products = np.square(excess.sum(axis=0)).sum() - by_cell.sum()
        variance = np.vdot(by_cell, by_cell) - np.vdot(squared_excess, squared_excess)
        return float(products / math.sqrt(max(variance, TINY)))

    def measure(self, refit: Refit) -> Measured:
        """With `u_i` the whitened residuals at length 1, the alignment is `p · mean (u_iᵀu_j)²`.

        The statistic of independence is the mean of `u_iᵀu_{i+1}`, standardised by the products of
        all pairs.
        """
        count = len(refit.white)
        pairs = count * (count - 1)
        covariance = refit.covariance

        white = refit.white.reshape(count, -1)
        units = white * np.maximum(row_squares(white), TINY)[:, None] ** -0.5
        gram = units @ units.T if count < covariance.order else units.T @ units
        mean_square = float(np.vdot(gram, gram) - count) / pairs
        # Skew makes all pairs alike, and a wrong covariance spreads their products. Neither is a
        # dependence, so consecutive pairs are measured against all pairs.
        typical = (np.square(units.sum(axis=0)).sum() - count) / pairs
        autocorrelation = float(np.vdot(units[1:], units[:-1]) / (count - 1) - typical)
        spread = math.sqrt(max(mean_square - typical**2, TINY))

        scales = along(np.sqrt(refit.weights), 0, refit.white.ndim)
        weighted = refit.residuals * scales
        shift = 0.0
        if isinstance(covariance, Kronecker):  # With noise, no mode can be whitened alone.
            shift = shift_statistic(self._metadata, covariance, weighted, refit.white * scales)
        statistics = Statistics(
            alignment=covariance.order * mean_square,
            variances=self._variance_statistic(np.square(weighted) / covariance.diagonal()),
            tails=1 / refit.df,
            independence=abs(autocorrelation) / spread,
            volatility=self._volatility(refit),
            correlation=shift,
        )
        return Measured(statistics, autocorrelation)
