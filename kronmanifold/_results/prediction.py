"""What a fit says of new observations: densities, distances, imputations and draws.

What the errors of the fitted mean and covariance, and heavy tails, add to a predictive variance.

A cell is in effect regressed on the observed cells of its fibres. Let r be the share of the data's
degrees of freedom that those coefficients spend, and q the mean square of an observation's whitened
cells. As in any regression, the true residual variance is `b = 1 / (1 − r)` times the fitted one,
and the error of the coefficients multiplies that by one plus the leverage, `1 + r q`. Together
they make `b + (b − 1) q`.

In a new observation q is b on average, so it measures how far the covariance is overfitted. That
takes the place of b as r nears 1, where only the prior keeps b finite. A fitted observation's q
is too small, because the fit has adapted to it, so q counts as at least b.

The signal in new observations, given their observed cells.

In the common basis the signal has the share t of each coordinate's variance. Given all the cells,
its mean is t times the coordinate, and its variance is t times the noise's. With gaps, the mean is
that of the completed residuals. If G takes a complete residual to its signal, the gaps' conditional
covariance V then adds `G V Gᵀ` to the variance.

An error in the fitted mean or covariance stays in the part of a residual that is not taken for
signal. That part has the covariance `(I − G) Σ (I − G)ᵀ`, to which missing cells add
`V − (I − G) V (I − G)ᵀ`.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Labels, some
from kronmanifold._linalg.common_basis import CommonBasis, DiagonalInBasis
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_products, row_squares
from kronmanifold._linalg.operators import KroneckerPlusLowRank, Operator
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.missing import gaps_by_block
from kronmanifold._types import Array
from kronmanifold._warnings import InSampleWarning, RankWarning, warn

from .fitted import Fitted
from .imputation import completion, completion_roots, impute

# A weak prior may already hold b near this, so a larger one is believed only if q confirms it.
_MOST_UNCONFIRMED = 2


def inflation_by_the_mean(fitted: Fitted, rows: Array) -> Array:
    """`1 + h`, with the leverage h raised in each cell by how seldom that cell was observed."""
    metadata = fitted.metadata
    leverages = along(fitted.mean.leverages(rows), 0, len(metadata.labels.dims) + 1)
    if metadata.cell_counts is None:
        return 1 + leverages
    return 1 + leverages * metadata.count / np.maximum(metadata.cell_counts, 1)


def _observed_counts(fitted: Fitted, is_seen: Array) -> Array:
    """The number of each observation's observed cells at the kept levels."""
    return fitted.metadata.subspace.select(is_seen).sum(axis=tuple(range(1, is_seen.ndim)))


def inflation_by_the_tails(fitted: Fitted, is_seen: Array, distances: Array) -> Array:
    """An observation whose observed cells are far out has its other cells far out too."""
    tails = fitted.distribution.tails
    if not tails.has_weights:
        return np.ones([1] * is_seen.ndim)
    inflations = tails.gap_inflations(distances, _observed_counts(fitted, is_seen))
    return along(inflations, 0, is_seen.ndim)


def _spent_by_a_cell(fitted: Fitted, mode: int) -> float:
    """What each observed cell of a fibre adds to r: for a full factor, one over its fibres.

    A structure spends less, by its share of a full factor's parameters besides the scale.
    """
    distribution = fitted.distribution
    metadata = fitted.metadata
    structure = metadata.structures[mode]
    index, order = distribution.wishart_of(mode)
    of_prior = max(distribution.prior_dfs[index] - order - 1, 0) * order / structure.size
    # A fibre informs a coefficient if both of its levels are observed.
    of_data = metadata.observed_fibres(mode).mean() ** 2 / metadata.fibres(mode)
    free_share = (structure.count - 1) / max(math.comb(structure.size + 1, 2) - 1, 1)
    return free_share / (of_prior + of_data)


def inflation_by_the_covariance(
    fitted: Fitted, is_seen: Array, distances: Array, modes: Iterable[int] | None = None
) -> Array:
    """The multiple of each cell's conditional variance, in the shape of `is_seen`.

    Args:
        fitted: The fit.
        is_seen: Which cells are observed, of shape `(n, *dims)`.
        distances: The squared distance of each observation's observed cells.
        modes: Those along which the cells are regressed; by default all.
    """
    metadata = fitted.metadata
    # Mean-field's covariance is larger than the maximum-likelihood one by this multiple already.
    excess = math.exp(fitted.distribution.scale_bias(metadata))
    mean_squares = excess * distances / np.maximum(_observed_counts(fitted, is_seen), 1)
    mean_squares = along(mean_squares, 0, is_seen.ndim)
    mean_squares = mean_squares / inflation_by_the_tails(fitted, is_seen, distances)
    spent = np.zeros(is_seen.shape)
    for mode in range(is_seen.ndim - 1) if modes is None else modes:
        kept = metadata.subspace.kept[mode]
        regressors = is_seen.take(kept, axis=mode + 1).sum(axis=mode + 1, keepdims=True)
        spent += regressors * _spent_by_a_cell(fitted, mode)
    most_overfit = np.maximum(mean_squares, _MOST_UNCONFIRMED)
    overfit = 1 / np.maximum(1 - spent, 1 / most_overfit)
    inflation = overfit + (overfit - 1) * np.maximum(mean_squares, overfit)
    return np.maximum(inflation / excess, 1)


# A cell leaves the subspace if it is off by this share of its size, or of its mean's rounding.
_OFF_SUBSPACE = 1e-3
_MEAN_ROUNDING = 1e-6
# The caller is told of a fitted observation if the fit has absorbed this share of it.
_ABSORBED = 0.2


class Scores(NamedTuple):
    """For each observation, measures of its observed cells."""

    white: Array  # with the missing cells at their conditional means
    logdets: Array
    cells: Array

    @property
    def distances(self) -> Array:
        return row_squares(self.white)


def residuals_of(values: Array, mean: Array, labels: Labels) -> Array:
    """NaN marks a cell that is missing or has no mean."""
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
    """The log-determinants are right only `for_density`, since they can cost the most."""
    residuals = residuals_of(values, mean, metadata.labels)
    coordinates = metadata.subspace.select(projected(metadata, covariance, residuals, mean))
    logdets = np.full(len(values), covariance.logdet())
    cells = np.full(len(values), covariance.order)
    for rows, gaps in gaps_by_block(coordinates, covariance):
        gaps.fill(coordinates[rows])
        cells[rows] -= gaps.counts
        if for_density:
            logdets[rows] -= gaps.logdets()
    logdets += metadata.subspace.log_volume() * cells / covariance.order
    return Scores(covariance.whiten(coordinates), logdets, cells)


def whitened(fitted: Fitted, values: Array, rows: Array) -> Array:
    """The whitened residuals. Those that the exact family absorbed have their left-out length.

    With more cells than observations, only the fitted residuals lie in the span of the low-rank
    part L. Leaving out one of them, r, takes `r rᵀ / rᵀL⁺r` from L, whatever its weight. The mean
    moves too, which divides r by one less its leverage.
    """
    covariance = fitted.distribution.covariance
    white = score(fitted.metadata, covariance, values, fitted.mean.at(rows)).white
    is_wide = fitted.metadata.freedom < covariance.order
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
    weights = fitted.distribution.tails.weights(stretches * distances, cells)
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


# Each function takes `rows`: the design's basis at the new observations, or one row for all.


def _widening(fitted: Fitted, rows: Array) -> Array:
    """The predictive covariance over the fitted one: an estimated mean adds its own error."""
    return 1 + fitted.mean.leverages(rows) / fitted.metadata.observed_share


def log_density(fitted: Fitted, values: Array, rows: Array, is_predictive: bool = True) -> Array:
    """That of each observation's observed cells. A predictive one allows for the mean's error."""
    distribution = fitted.distribution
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


def imputed(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The completed observations, and the standard deviation of each cell."""
    subspace = fitted.metadata.subspace
    mean = fitted.mean.at(rows)
    residuals = residuals_of(values, mean, fitted.metadata.labels)
    completed, variances = impute(subspace, fitted.distribution.covariance, residuals)
    is_seen = ~np.isnan(residuals)
    distances = row_squares(fitted.distribution.covariance.whiten(completed))
    variances *= inflation_by_the_mean(fitted, rows)
    variances *= inflation_by_the_covariance(fitted, is_seen, distances)
    by_tails = inflation_by_the_tails(fitted, is_seen, distances)
    np.multiply(variances, by_tails, out=variances, where=variances > 0)

    missing = np.isnan(values)
    filled = np.where(missing, subspace.embed(completed) + mean, values)
    deviations = np.where(np.isnan(filled), np.nan, np.sqrt(variances))
    return filled, np.where(missing, deviations, 0.0)


def denoised(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The mean plus the signal, and the standard deviation of each cell of that."""
    distribution = fitted.distribution
    if distribution.noise is None:
        raise ValueError("This fit has no noise to remove. Fit with noise=, such as 'diagonal'.")
    if fitted.undetermined_modes is not None:
        raise ValueError(
            "These data determine the sum of the signal and the noise, but not how it divides, so "
            "the noise cannot be removed. Fit with a simpler noise=."
        )
    subspace = fitted.metadata.subspace
    common = CommonBasis(distribution.centre.factors, distribution.noise.covariance.factors)
    covariance = common.covariance
    signal_share, noise_share = common.shares
    basis = covariance.basis.embedded(subspace.embeddings)

    mean = fitted.mean.at(rows)
    residuals = residuals_of(values, mean, fitted.metadata.labels)
    completed = completion(subspace, covariance, residuals)
    variances = np.zeros(values.shape) + DiagonalInBasis(basis, signal_share).diagonal()
    of_remainder = np.zeros(values.shape) + DiagonalInBasis(basis, noise_share).diagonal()
    for sharing, roots in completion_roots(subspace, covariance, residuals, basis.order):
        taken = subspace.embed(common.signal_of(roots))
        left = subspace.embed(roots) - taken
        variances[sharing] += np.square(taken).sum(axis=0)
        of_remainder[sharing] += (taken * (taken + 2 * left)).sum(axis=0)

    is_seen = ~np.isnan(residuals)
    distances = row_squares(covariance.whiten(completed))
    by_covariance = inflation_by_the_covariance(fitted, is_seen, distances)
    variances += (inflation_by_the_mean(fitted, rows) * by_covariance - 1) * of_remainder
    variances *= inflation_by_the_tails(fitted, is_seen, distances)
    signal = subspace.embed(common.signal_of(completed)) + mean
    return signal, np.where(np.isnan(signal), np.nan, np.sqrt(variances))
