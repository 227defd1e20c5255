"""The p-values of a fit's statistics, from data that are simulated under it.

Quick refits of complete data with full factors and ample fibres, where no prior is needed.

Such a fit does not depend on the basis of any mode, so it is made on data that the model has
already whitened. A simulated twin is then plain white noise.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, zeta

from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._linalg.dense import along, cholesky, identity, lower_inverse
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.modes import mode_gram, mode_product, row_squares
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.e_step import guarded_distances
from kronmanifold._model.iteration import FAILURES, strict_arithmetic
from kronmanifold._model.mean import LONE, pseudo_inverse
from kronmanifold._model.preparation import resampled
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, withheld

from .misfit import shift_statistic

# The statistics change with the square of the residual, so a loose tolerance loses nothing.
_SETTINGS = Settings(2e-3, 200)


class Refit(NamedTuple):
    """What the statistics need of a fit. The arrays have an entry for each observation.

    Attributes:
        covariance: On the kept levels.
        residuals: With each gap at its conditional mean.
        white: Those, whitened.
        weights: Under the t tails.
        distances: The squared distances, on the observed cells.
        cells: The number of those.
        df: The most likely degrees of freedom of the tails.
    """

    covariance: Operator
    residuals: Array
    white: Array
    weights: Array
    distances: Array
    cells: Array
    df: float


class Refits(ABC):
    """One way to fit.

    Attributes:
        observed: Its fit of the data.
    """

    observed: Refit

    @abstractmethod
    def drawn(self, rng: np.random.Generator) -> Refit:
        """That of normal data with the same design and gaps, drawn under the data's fit."""


def _refit_of(solution: Solution) -> Refit:
    e_step = solution.e_step
    residuals = e_step.completed_residuals()
    return Refit(
        covariance=e_step.covariance,
        residuals=residuals,
        white=e_step.covariance.whiten(residuals),
        weights=e_step.weights,
        distances=e_step.distances,
        cells=e_step.cells,
        df=e_step.refitted_tails().df,
    )


class ByRounds(Refits):
    """By EM, which serves any model."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.observed = _refit_of(solution)
        data = solution.data
        means = data.mean.at(data.coefficients, slice(0, data.mean.count))
        self._means = np.where(np.isnan(data.source.load()), np.nan, means)

    def drawn(self, rng: np.random.Generator) -> Refit:
        solution = self._solution
        data = solution.data
        covariance = solution.expectation.covariance
        noise = covariance.colour(rng.standard_normal((data.mean.count, *covariance.ranks)))
        values = self._means + data.metadata.subspace.embed(noise)
        twin = resampled(data, ArrayBlocks(values), data.mean)
        return _refit_of(solve(twin, solution.model, _SETTINGS, near=solution))


# A fit ends after a sweep that changes no factor by more than this. The next would do far less.
_TOLERANCE = 5e-3
_MOST_SWEEPS = 200


class ByRotation(Refits):
    """Alternates the weights and the mean with a sweep. An observation is a column of cells."""

    def __init__(self, solution: Solution) -> None:
        data = solution.data
        self._metadata = data.metadata
        self._mean = data.mean
        self._tails = solution.e_step.tails
        self._covariance = covariance = solution.filling_covariance
        self._cells = np.full(data.mean.count, covariance.order)
        white = covariance.whiten(solution.e_step.completed_residuals())
        columns = white.reshape(len(white), -1).T
        self.observed, self._has_converged = self._fit(columns, solution.e_step.weights)

    @classmethod
    def of(cls, solution: Solution) -> "ByRotation | None":
        """Those of a solution, if they suit its model and can fit its data."""
        data = solution.data
        metadata = data.metadata
        is_plain = not (data.has_gaps or data.mean.pooled or solution.model.noise)
        if metadata.structured_modes or not (is_plain and metadata.has_ample_fibres):
            return None
        try:
            with strict_arithmetic():
                refits = cls(solution)
        except FAILURES:
            return None
        return refits if refits._has_converged else None

    def drawn(self, rng: np.random.Generator) -> Refit:
        count = self._mean.count
        noise = rng.standard_normal((count, self._covariance.order))
        refit, _ = self._fit(noise.T, np.ones(count))
        return refit

    def _centred(self, white: Array, weights: Array) -> tuple[Array, Array]:
        """The residuals of weighted least squares, and each observation's leverage."""
        mean = self._mean
        everyone = slice(0, mean.count)
        design = mean.rows(everyone)
        inverse_gram = pseudo_inverse(mean.gram(weights))
        if mean.is_estimated:
            coefficients = white.dot(design.dot(inverse_gram) * weights[:, None])
            white = white - coefficients.dot(design.T)
        return white, mean.leverages(inverse_gram, everyone)

    def _swept(self, white: Array, weights: Array, roots: list[Array]) -> tuple[Array, float]:
        """Update the `roots`, and give the data under them and the largest relative change."""
        scales = np.sqrt(weights / weights.mean())
        arrays = (white * scales).reshape(*self._covariance.dims, -1)
        largest = 0.0
        for mode, root in enumerate(roots):
            statistic = mode_gram(arrays, mode) / self._metadata.fibres(mode)
            change = statistic - identity(len(root))
            largest = max(largest, math.sqrt(np.vdot(change, change) / len(root)))
            step = cholesky(statistic)
            arrays = mode_product(arrays, lower_inverse(step), mode)
            roots[mode] = root.dot(step)
        return arrays.reshape(white.shape) / scales, largest

    def _fit(self, white: Array, weights: Array) -> tuple[Refit, bool]:
        """The fit of whitened data of shape `(p, n)`, and whether it converged."""
        roots = [factor.root for factor in self._covariance.factors]
        for _ in range(_MOST_SWEEPS):
            white, leverages = self._centred(white, weights)
            white, change = self._swept(white, weights, roots)
            distances = np.einsum("ij,ij->j", white, white)
            guarded = guarded_distances(self._tails, distances, self._cells, leverages)
            tails = self._tails.refitted(guarded, self._cells)
            weights = tails.weights(guarded, self._cells)
            if change <= _TOLERANCE:
                break
        covariance = Kronecker([Cholesky(root) for root in roots])
        arrays = np.ascontiguousarray(white.T).reshape(-1, *covariance.dims)
        residuals = covariance.colour(arrays)
        refit = Refit(covariance, residuals, arrays, weights, distances, self._cells, tails.df)
        return refit, change <= _TOLERANCE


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


# Once each statistic has been exceeded in this share of the draws, none can end up significant.
_ENOUGH = 0.075


class ByTest(NamedTuple):
    """A number for each test."""

    covariance: float
    tails: float
    independence: float
    volatility: float
    correlation: float


class Simulated(NamedTuple):
    """What the data show, and how that compares with the simulations."""

    observed: Measured
    p_values: ByTest
    mean_alignment: float
    draws: int


def _exceedances(table: Array) -> ByTest:
    """How many draws are at least as extreme as the data, whose statistics are the first row.

    The covariance's two statistics make one test: each is standardised over the data and the draws
    alike, and the larger counts.
    """
    columns = dict(zip(Statistics._fields, table.T, strict=True))
    both = np.array([columns["alignment"], columns["variances"]])
    spreads = np.maximum(both.std(axis=1, keepdims=True), TINY)
    columns["covariance"] = ((both - both.mean(axis=1, keepdims=True)) / spreads).max(axis=0)
    counts = {test: int((columns[test][1:] >= columns[test][0]).sum()) for test in ByTest._fields}
    return ByTest(**counts)


def simulate(
    solution: Solution, draws: int, rng: np.random.Generator, progress: bool | None
) -> Simulated:
    """Measure the data, and normal data that are drawn under their fit and refitted alike."""
    refits = ByRotation.of(solution) or ByRounds(solution)
    gauge = Gauge(solution.data)
    observed = gauge.measure(refits.observed)
    enough = math.ceil(_ENOUGH * (draws + 1))
    table = np.array([observed.statistics])
    with progress_bar(progress, "diagnose", draws) as tick, withheld(RankWarning):
        while len(table) <= draws and min(_exceedances(table)) < enough:
            table = np.vstack([table, gauge.measure(refits.drawn(rng)).statistics])
            tick("")
    p_values = ByTest(*((1 + count) / len(table) for count in _exceedances(table)))
    # Only a wrong covariance can part the two correlations, so that test must reject as well.
    p_values = p_values._replace(correlation=max(p_values.correlation, p_values.covariance))
    typical = Statistics._make(table[1:].mean(axis=0))
    return Simulated(observed, p_values, float(typical.alignment), len(table) - 1)
