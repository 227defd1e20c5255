"""The parametric bootstrap behind the p-values of `diagnose`.

Each replicate is normal data, drawn under the data's fit with the same design and missing values,
and then refitted. A p-value is `(1 + exceedances) / (1 + replicates)`. A test takes no more
replicates once it cannot reject (Besag and Clifford, 1991).

The data are measured under their fit with t tails, whose weights keep heavy tails from passing for
another fault. A replicate has no use for weights, so it takes the far cheaper normal fit. The
statistic of the tails comes from the normal fit for the data too.
"""

import math
from collections.abc import Collection, Sequence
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
# A statistic that has been exceeded in this share of the draws cannot end up significant.
_ENOUGH = 0.075
_TINY = 1e-300
_T_TAILS = stated_tails("t")
_TESTS = "covariance", "correlation", "tails", "independence", "volatility"

# Each test's one or two statistics, which are large where its assumption fails.
Statistics = dict[str, Sequence[float]]


class Bootstrap(NamedTuple):
    """The data's statistics, and how they compare with the replicates'.

    Attributes:
        p_values: The p-value of each test, by its name.
        draws: The number of replicates.
        misfit: `√(tr Δ² / p)`, where `I + Δ` is the whitened residuals' true covariance.
        autocorrelations: The lag-1 correlations of the standardised and the whitened residuals.
        volatility: The lag-1 correlation of the log distances.
    """

    p_values: dict[str, float]
    draws: int
    misfit: float
    autocorrelations: Sequence[float]
    volatility: float


def _covariance_and_residuals(fit: Solution) -> tuple[Operator, Array]:
    """A fit's covariance, and its residuals with each missing value at its conditional mean."""
    if fit.expectation.is_plain:
        return fit.terms.total(), fit.expectation.residuals().values
    return fit.e_step.covariance, fit.e_step.completed_residuals()


def _directions(residuals: Array) -> Array:
    """The residuals at length 1, as the rows `u_i` of a matrix."""
    rows = residuals.reshape(len(residuals), -1)
    return rows * np.maximum(row_squares(rows), _TINY)[:, None] ** -0.5


def _squared_products(units: Array) -> float:
    """`Σ (u_iᵀu_j)²` over all i and j."""
    count, cells = units.shape
    gram = units @ units.T if count < cells else units.T @ units
    return float(np.vdot(gram, gram))


def _alignment(white: Array, clusters: Array | None) -> float:
    """`p · mean (u_iᵀu_j)²` over all pairs that are not in one cluster."""
    units = _directions(white)
    count, cells = units.shape
    within, pairs_within = float(count), count
    if clusters is not None:
        sizes = np.bincount(clusters)
        members = np.split(units[np.argsort(clusters)], sizes.cumsum()[:-1])
        within, pairs_within = sum(map(_squared_products, members)), int(sizes @ sizes)
    return cells * (_squared_products(units) - within) / (count**2 - pairs_within)


def _lag_products(residuals: Array) -> Array:
    """Each `u_iᵀu_{i+1}`, less the mean over all pairs, which skew can make alike."""
    units = _directions(residuals)
    count = len(units)
    total = units.sum(axis=0)
    of_all_pairs = (total @ total - count) / (count * (count - 1))
    return np.einsum("ij,ij->i", units[1:], units[:-1]) - of_all_pairs


def _studentised(products: Array) -> float:
    """`|Σ x| / √(Σ x²)`, whose distribution hardly depends on how the cells are correlated."""
    return abs(products.sum()) / math.sqrt(max(float(products @ products), _TINY))


class _Gauge:
    """The statistics of any dataset that has the design and the missing values of this one."""

    def __init__(self, data: Dataset) -> None:
        mean = data.mean
        self._metadata = data.metadata
        self._clusters = data.clusters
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

    def measure(self, fit: Solution, tests: Collection[str]) -> Statistics:
        """The statistics of these tests."""
        covariance, residuals = _covariance_and_residuals(fit)
        white = covariance.whiten(residuals)
        distances = row_squares(white)
        tails = fit.expectation.tails
        if tails.has_weights:
            scales = along(np.sqrt(fit.expectation.weights), 0, white.ndim)
            residuals = residuals * scales
            white = white * scales
        standardised = residuals / np.sqrt(covariance.diagonal())

        def shift() -> float:
            if not isinstance(covariance, Kronecker):  # With noise, no mode is whitened alone.
                return 0.0
            return shift_statistic(self._metadata, covariance, residuals, white)

        statistics = {
            "covariance": lambda: [
                _alignment(white, self._clusters),
                self._variance_statistic(standardised**2),
            ],
            "correlation": lambda: [shift()],
            "tails": lambda: [self._tail_weight(distances)],
            # Whitening hides a dependence that lies in the few directions of most variance.
            "independence": lambda: [
                _studentised(_lag_products(one)) for one in (standardised, white)
            ],
            "volatility": lambda: [self._volatility(distances, tails.df)],
        }
        return {test: statistics[test]() for test in tests}


def _autocorrelations(fit: Solution) -> list[float]:
    covariance, residuals = _covariance_and_residuals(fit)
    both = residuals / np.sqrt(covariance.diagonal()), covariance.whiten(residuals)
    return [float(_lag_products(one).mean()) for one in both]


def _exceedances(table: Array) -> int:
    """The replicates that are at least as extreme as the data, which are in the first row.

    Two statistics make one test: each is standardised over the data and the replicates alike, and
    the larger counts.
    """
    if table.shape[1] > 1:
        table = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), _TINY)
    largest = table.max(axis=1)
    return int(np.count_nonzero(largest[1:] >= largest[0]))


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
        observed = gauge.measure(fit, _TESTS) | gauge.measure(normal_fit, ["tails"])
        tables = {test: np.array([row]) for test, row in observed.items()}
        # Outliers can take the data's normal fit far from the replicates'. So those take their
        # start and their prior's centre from the fit of a spare replicate.
        spare = solve(resampled(data, drawn(), data.mean), model, settings)
        undecided = list(_TESTS)
        while undecided and len(tables[undecided[0]]) <= draws:
            replicate = resampled(spare.data, drawn(), data.mean, keep_pilot=True)
            refit = solve(replicate, model, settings, near=spare)
            for test, row in gauge.measure(refit, undecided).items():
                tables[test] = np.vstack([tables[test], row])
            undecided = [test for test in undecided if _exceedances(tables[test]) < enough]
            tick("")

    p_values = {test: (1 + _exceedances(table)) / len(table) for test, table in tables.items()}
    # Only a wrong covariance can part the two correlations, so that test must reject as well.
    p_values["correlation"] = max(p_values["correlation"], p_values["covariance"])
    alignments = tables["covariance"][:, 0]
    excess = max(alignments[0] - alignments[1:].mean(), 0)
    # Scaling the residuals to length 1 shrinks Δ by `p / (p + 2)`, to first order.
    misfit = math.sqrt(excess) * (covariance.order + 2) / covariance.order
    replicates = max(map(len, tables.values())) - 1
    [volatility] = observed["volatility"]
    return Bootstrap(p_values, replicates, misfit, _autocorrelations(fit), volatility)
