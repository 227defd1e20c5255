"""What the errors of the fitted mean and covariance, and heavy tails, add to a predictive variance.

A cell is in effect regressed on the observed cells of its fibres. Let r be the share of the data's
degrees of freedom that those coefficients spend, and q the mean square of an observation's whitened
cells. As in any regression, the true residual variance is `b = 1 / (1 − r)` times the fitted one,
and the error of the coefficients multiplies that by one plus the leverage, `1 + r q`. Together
they make `b + (b − 1) q`.

In a new observation q is b on average, so it measures how far the covariance is overfitted. That
takes the place of b as r nears 1, where only the prior keeps b finite. A fitted observation's q
is too small, because the fit has adapted to it, so q counts as at least b.
"""

import math
from collections.abc import Iterable

import numpy as np

from kronmanifold._matrices.linalg.dense import along
from kronmanifold._types import Array

from .fitted import Fitted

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
