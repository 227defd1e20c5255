"""The predictive distribution of new observations: densities, distances, draws and imputations.

Throughout, `values` is a stack of observations with NaN for a missing value, and `rows` is the
design's basis at each of them, or one row for all. Under a formula it has a row for each cell too.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Labels, some
from kronmanifold._linalg.common_basis import CommonBasis, DiagonalInBasis
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_products, row_squares
from kronmanifold._linalg.operators import KroneckerPlusLowRank, Operator
from kronmanifold._model.metadata import Metadata, Subspace
from kronmanifold._model.missing import missing_by_block
from kronmanifold._types import Array
from kronmanifold._warnings import InSampleWarning, RankWarning, warn

from .fitted import Fitted
from .imputation import impute, propagate
from .shared_mean import SharedMean

# A cell leaves the subspace if it is off by this share of its size, or of its mean's rounding.
_OFF_SUBSPACE = 1e-3
_MEAN_ROUNDING = 1e-6
# The caller is told of a fitted observation if the fit has absorbed this share of it.
_ABSORBED = 0.2
# A weak prior may already hold the overfit near this, so a larger one needs the cells' support.
_MOST_UNCONFIRMED_OVERFIT = 2


class Scores(NamedTuple):
    """The whitened values, log-determinant and number of each observation's observed cells."""

    white: Array  # with the missing cells at their conditional means
    logdets: Array
    cells: Array

    @property
    def distances(self) -> Array:
        return row_squares(self.white)


def residuals_of(values: Array, mean: Array, labels: Labels) -> Array:
    """The values less their mean, with NaN in a cell that is missing or has no mean."""
    infinite = np.argwhere(np.isinf(values))
    if len(infinite):
        observation, *cell = infinite[0]
        raise ValueError(
            f"Y is infinite in observation {observation}, {labels.describe_cell(cell)}. "
            "Correct it, or set it to NaN to mark it missing."
        )
    with np.errstate(invalid="ignore"):
        return np.subtract(values, mean, dtype=float, order="C")


def projected(metadata: Metadata, covariance: Operator, residuals: Array, mean: Array) -> Array:
    """The residuals, with each complete array projected onto the subspace."""
    subspace = metadata.subspace
    if subspace.is_full:
        return residuals
    complete = ~np.isnan(residuals).any(axis=tuple(range(1, residuals.ndim)))
    kept = subspace.select(residuals[complete])
    magnitudes = [None if one is None else abs(one) for one in subspace.embeddings]
    sizes = mode_products(np.abs(kept) + np.sqrt(covariance.diagonal()), magnitudes)
    means = np.broadcast_to(mean, residuals.shape)[complete]
    slack = _OFF_SUBSPACE * sizes + _MEAN_ROUNDING * np.abs(means)
    if (np.abs(residuals[complete] - subspace.embed(kept)) > slack).any():
        warn(
            "Y leaves the subspace that the fit's data span. The result is that of its "
            "projection onto that subspace, as under the covariance's pseudo-inverse.",
            RankWarning,
        )
    residuals = residuals.copy()
    residuals[complete] = subspace.embed(subspace.project(residuals[complete]))
    return residuals


def score(
    metadata: Metadata, covariance: Operator, values: Array, mean: Array, for_density: bool = False
) -> Scores:
    """The observations' scores. The log-determinants, which cost most, need `for_density`."""
    residuals = residuals_of(values, mean, metadata.labels)
    coordinates = metadata.subspace.select(projected(metadata, covariance, residuals, mean))
    logdets = np.full(len(values), covariance.logdet())
    cells = np.full(len(values), covariance.order)
    for rows, unobserved in missing_by_block(coordinates, covariance):
        unobserved.fill(coordinates[rows])
        cells[rows] -= unobserved.counts
        if for_density:
            logdets[rows] -= unobserved.logdets()
    logdets += metadata.subspace.log_volume() * cells / covariance.order
    return Scores(covariance.whiten(coordinates), logdets, cells)


def whitened(fitted: Fitted, values: Array, rows: Array) -> Array:
    """The whitened residuals. Those that the exact family absorbed have their left-out length.

    With more cells than observations, only the fitted residuals lie in the span of the low-rank
    part L. Leaving out one of them, r, takes `r rᵀ / rᵀL⁺r` from L, whatever its weight. The mean
    moves too, which divides r by one less its leverage.
    """
    covariance = fitted.estimate.covariance
    white = score(fitted.metadata, covariance, values, fitted.mean.at(rows)).white
    is_wide = fitted.metadata.residual_df < covariance.order
    if not (is_wide and isinstance(covariance, KroneckerPlusLowRank)):
        return white
    absorbed = covariance.leverages(covariance.colour(white))
    is_fitted = absorbed > 0
    if not is_fitted.any():
        return white

    own = white[is_fitted].reshape(-1, covariance.order)
    distances = row_squares(own)
    stretches = 1 + distances / (np.square(own @ covariance.directions.T) @ (1 / covariance.excess))
    cells = np.full(len(own), covariance.order)
    weights = fitted.estimate.tails.weights(stretches * distances, cells)
    leverages = np.broadcast_to(fitted.mean.leverages(rows), len(white))[is_fitted]
    lengthening = np.sqrt(stretches) / (1 - np.minimum(weights, 1) * leverages)
    white[is_fitted] *= along(lengthening, 0, white.ndim)
    if (absorbed > _ABSORBED).any():
        warn(
            f"Observations {some(list(np.flatnonzero(is_fitted)))} of Y are among the fitted ones, "
            "which the exact family absorbs when cells outnumber them. Each is therefore measured "
            "against the mean and the scatter of the others.",
            InSampleWarning,
        )
    return white


def _widening(fitted: Fitted, rows: Array) -> Array:
    """The predictive covariance over the fitted one: an estimated mean adds its own error."""
    return 1 + fitted.mean.leverages(rows) / fitted.metadata.observed_share


def log_density(fitted: Fitted, values: Array, rows: Array, is_predictive: bool = True) -> Array:
    """The log density of the observed cells. A predictive one allows for the mean's error."""
    distribution = fitted.estimate
    widening = _widening(fitted, rows) if is_predictive else 1
    scores = score(
        fitted.metadata, distribution.covariance, values, fitted.mean.at(rows), for_density=True
    )
    distances = scores.distances / widening
    logdets = scores.logdets + scores.cells * np.log(widening)
    # Heavy tails dwarf the uncertainty of Σ, which shapes the prediction under normal ones.
    if distribution.tails.has_weights:
        return distribution.tails.log_density(distances, logdets, scores.cells)
    return distribution.log_predictive(distances, logdets, scores.cells)


def draws(fitted: Fitted, count: int, rows: Array, rng: np.random.Generator) -> Array:
    """New observations, from the distribution whose density `log_density` gives."""
    distribution = fitted.distribution
    if distribution.tails.has_weights:
        covariance = distribution.covariance
        residuals = covariance.colour(rng.standard_normal((count, *covariance.ranks)))
    else:
        residuals = distribution.draw_residuals(count, rng)
    multipliers = _widening(fitted, rows) * distribution.tails.draw_multipliers(count, rng)
    residuals = residuals * along(np.sqrt(multipliers), 0, residuals.ndim)
    return fitted.metadata.subspace.embed(residuals) + fitted.mean.at(rows)


class VarianceMultiples:
    """The multiples of a conditional variance that allow for the tails and for the fit's errors.

    Args:
        fitted: The fit.
        residuals: The observations less their means, with NaN for a missing value.
        white: The completed residuals, whitened.
        subspace: The residuals' own, if they have other levels than the fit.
    """

    def __init__(
        self, fitted: Fitted, residuals: Array, white: Array, subspace: Subspace | None = None
    ) -> None:
        self._fitted = fitted
        self._subspace = subspace or fitted.metadata.subspace
        self._is_seen = ~np.isnan(residuals)
        tails = fitted.estimate.tails
        distances = row_squares(white)
        is_kept_and_seen = self._subspace.select(self._is_seen)
        counts = is_kept_and_seen.sum(axis=tuple(range(1, residuals.ndim)))
        by_tails = tails.missing_inflations(distances, counts) if tails.has_weights else np.ones(1)
        self._by_tails = along(by_tails, 0, residuals.ndim)
        self._mean_squares = along(distances / np.maximum(counts, 1) / by_tails, 0, residuals.ndim)

    def by_mean(self, rows: Array) -> Array:
        """`1 + h`, with the leverage h raised in each cell by how seldom that cell was observed.

        A formula's coefficients are no cell's own, and `of_shared_mean` adds their error instead.
        """
        if isinstance(self._fitted.mean, SharedMean):
            return np.ones(1)
        metadata = self._fitted.metadata
        leverages = along(self._fitted.mean.leverages(rows), 0, self._is_seen.ndim)
        if metadata.cell_counts is None:
            return 1 + leverages
        return 1 + leverages * metadata.count / np.maximum(metadata.cell_counts, 1)

    def by_covariance(self, modes: Iterable[int] | None = None) -> Array:
        """`b + (b − 1) q` for each cell, which is in effect regressed on its fibres along `modes`.

        The coefficients spend the share r of the data's degrees of freedom, and q is the mean
        square of the observation's whitened cells. As in any regression, the true residual variance
        is `b = 1 / (1 − r)` times the fitted one, and the coefficients' error multiplies that by
        one plus the leverage, `1 + r q`.

        In a new observation q is b on average, so it takes the place of b as r nears 1, where only
        the prior keeps b finite. A fitted observation's q is too small, so q counts as at least b.
        """
        metadata = self._fitted.metadata
        is_seen = self._is_seen
        spent = np.zeros(is_seen.shape)
        for mode in range(is_seen.ndim - 1) if modes is None else modes:
            kept = self._subspace.kept[mode]
            seen_share = is_seen.take(kept, axis=mode + 1).mean(axis=mode + 1, keepdims=True)
            regressors = seen_share * metadata.subspace.ranks[mode]
            spent += regressors * _spent_by_a_cell(self._fitted, mode)
        # Mean-field's covariance exceeds the maximum-likelihood one by this multiple already.
        excess = math.exp(self._fitted.estimate.scale_bias(metadata))
        mean_squares = excess * self._mean_squares
        most_overfit = np.maximum(mean_squares, _MOST_UNCONFIRMED_OVERFIT)
        overfit = 1 / np.maximum(1 - spent, 1 / most_overfit)
        inflation = overfit + (overfit - 1) * np.maximum(mean_squares, overfit)
        return np.maximum(inflation / excess, 1)

    def with_tails(self, variances: Array) -> Array:
        """Widen variances in place: where the observed cells are far out, the others are too."""
        return np.multiply(variances, self._by_tails, out=variances, where=variances > 0)


def _spent_by_a_cell(fitted: Fitted, mode: int) -> float:
    """The share of the degrees of freedom that one regressor spends: one over the fibres.

    A structure spends less, by its share of a full factor's parameters besides the scale.
    """
    distribution = fitted.estimate
    metadata = fitted.metadata
    structure = metadata.structures[mode]
    index, order = distribution.wishart_of(mode)
    of_prior = max(distribution.prior_dfs[index] - order - 1, 0) * order / structure.size
    # A fibre informs a coefficient if both of its levels are observed.
    of_data = metadata.observed_fibres(mode).mean() ** 2 / metadata.fibres(mode)
    free_share = (structure.count - 1) / max(math.comb(structure.size + 1, 2) - 1, 1)
    return free_share / (of_prior + of_data)


def of_shared_mean(
    fitted: Fitted,
    covariance: Operator,
    residuals: Array,
    rows: Array,
    linear: Callable[[Array], Array] = np.asarray,
    wanted_rows: Array | None = None,
) -> Array | float:
    """The variance that the error of a formula's coefficients adds, as in universal kriging.

    The prediction `x β + K (y − X β)` moves with β by `d = x − K X`, which adds `d A⁻¹ dᵀ`. Here K
    fills the missing cells and then applies `linear`, and x is in `wanted_rows`, or else in `rows`.
    It is zero for any other mean, and for a fit that has no standard errors.
    """
    mean = fitted.mean
    errors = mean.deferred_errors.get() if isinstance(mean, SharedMean) else None
    if errors is None:
        return 0.0
    wanted_rows = rows if wanted_rows is None else wanted_rows
    blocks = list(missing_by_block(residuals, covariance))
    variances = 0.0
    for change in errors.root.T:
        shifts = np.broadcast_to(rows @ change, residuals.shape).copy()
        for block, unobserved in blocks:
            unobserved.fill(shifts[block])
        variances += np.square(wanted_rows @ change - linear(shifts))
    return variances


def deviations_of(values: Array, variances: Array) -> Array:
    """The standard deviations, with NaN wherever a value is NaN."""
    return np.where(np.isnan(values), np.nan, np.sqrt(variances))


def imputed(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The completed observations, and the standard deviation of each cell."""
    subspace = fitted.metadata.subspace
    covariance = fitted.estimate.covariance
    mean = fitted.mean.at(rows)
    residuals = residuals_of(values, mean, fitted.metadata.labels)
    completed, variances = impute(subspace, covariance, residuals)
    inflation = VarianceMultiples(fitted, residuals, covariance.whiten(completed))
    variances *= inflation.by_mean(rows) * inflation.by_covariance()
    variances = inflation.with_tails(variances)
    variances += of_shared_mean(fitted, covariance, residuals, rows)

    missing = np.isnan(values)
    filled = np.where(missing, subspace.embed(completed) + mean, values)
    return filled, np.where(missing, deviations_of(filled, variances), 0.0)


def denoised(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The mean plus the signal, and the standard deviation of each cell of that.

    G takes a complete residual to its signal. In the common basis it multiplies each coordinate by
    the signal's share t, and leaves t times the noise's variance. Missing cells add `G V Gᵀ`.

    An error in the fitted mean or covariance stays in the remainder, which is not taken for signal.
    That has the covariance `(I − G) Σ (I − G)ᵀ`, and missing cells add `V − (I − G) V (I − G)ᵀ`.
    """
    distribution = fitted.estimate
    if distribution.noise is None:
        raise ValueError("This fit has no noise to remove. Fit with noise=, such as 'diagonal'.")
    if fitted.undetermined_modes is not None:
        raise ValueError(
            "These data determine the sum of the signal and the noise, but not how it divides, so "
            "the noise cannot be removed. Fit with a simpler noise=."
        )
    subspace = fitted.metadata.subspace
    common = CommonBasis(distribution.centre.factors, distribution.noise.covariance.factors)
    basis = common.covariance.basis.embedded(subspace.embeddings)
    hidden, remainder = (DiagonalInBasis(basis, share).diagonal() for share in common.shares)

    def split(arrays: Array) -> Array:
        """`x`, `G x` and `(I − G) x` at all levels, along a new second axis."""
        signal = common.signal_of(arrays)
        return subspace.embed(np.stack([arrays, signal, arrays - signal], axis=1))

    mean = fitted.mean.at(rows)
    residuals = residuals_of(values, mean, fitted.metadata.labels)
    completed, of_missing = propagate(
        common.covariance, residuals, split, (3, *subspace.dims), subspace
    )
    in_whole, in_signal, in_remainder = of_missing.swapaxes(0, 1)
    inflation = VarianceMultiples(fitted, residuals, common.covariance.whiten(completed))
    by_errors = inflation.by_mean(rows) * inflation.by_covariance()
    variances = hidden + in_signal + (by_errors - 1) * (remainder + in_whole - in_remainder)
    variances = inflation.with_tails(variances)
    variances += of_shared_mean(fitted, common.covariance, residuals, rows, common.signal_of)
    signal = subspace.embed(common.signal_of(completed)) + mean
    return signal, deviations_of(signal, variances)
