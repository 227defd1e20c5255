"""Empirical Bayes for the exact family's prior `IW(p + 1 + w, w K)`.

The weight w maximises the evidence of the unstructured model. With noise, the variances of the
centre K in its common basis are set free too, by a weight of their own.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import betaln

from kronmanifold._linalg.common_basis import DiagonalInBasis
from kronmanifold._linalg.operators import Operator
from kronmanifold._linalg.wishart import digamma_rise, log_gamma_rise
from kronmanifold._types import Array
from kronmanifold._variational.joint import WEAK_WEIGHT
from kronmanifold._warnings import RankWarning, warn

from .dataset import Dataset
from .metadata import Metadata

# The prior's weight, per observation, is searched between the inverse of this and this.
_MAX_ODDS = 1e4
_GRID_POINTS = 41
_LOG_TOLERANCE = 1e-13
# An eigenvalue below this share of the largest does not count towards the rank.
_NEGLIGIBLE = 1e-10
# An eigenvalue of drawn data below this many times the prior's weight may be the draws' alone.
_DRAWN_WEIGHTS = 3
# The weight of the fitted variances is sought between these numbers of observations.
_LEAST_WEIGHT = 0.01
_MOST_WEIGHT = 1e8
# A parameter at the end of its range gains more than this in one dataset of a hundred.
_CHANCE_DEVIANCE = 5.4
# Variances this near to each other, relatively, differ by no more than a fit's own error.
_TIED = 1e-6


def evidence_constant(residual_df: float, prior_df: float, cells: int) -> float:
    """`log Γ_p((ν₀ + n)/2) − log Γ_p(ν₀/2) − (n p / 2) log π`."""
    return log_gamma_rise(prior_df, residual_df, cells) - residual_df * cells / 2 * math.log(
        math.pi
    )


def log_evidence(residual_df: float, prior_df: float, scale: Operator, values: Array) -> float:
    """The log evidence under `IW(prior_df, Λ)`, from the eigenvalues `values` of `Λ⁻¹ S`."""
    constant = evidence_constant(residual_df, prior_df, scale.order)
    log_growth = float(np.log1p(values).sum())
    return constant - residual_df / 2 * scale.logdet() - (prior_df + residual_df) / 2 * log_growth


def _is_unbounded(residual_df: float, cells: int, rank: int) -> bool:
    """Whether the evidence grows without bound as the prior's weight falls."""
    return residual_df * cells > (cells + 1 + residual_df) * rank


def _best_weight(residual_df: float, cells: int, values: Array) -> float:
    """The best point of a grid, and then the root of the slope beside it.

    EM chooses the weight in each iteration, and needs more digits than the flat top would give.
    """

    def gain(log_weight: float) -> float:
        weight = math.exp(log_weight)
        prior_df = cells + 1 + weight
        log_growth = np.log1p(values / weight).sum()
        constant = 2 * log_gamma_rise(prior_df, residual_df, cells)
        return constant - residual_df * cells * log_weight - (prior_df + residual_df) * log_growth

    def slope(log_weight: float) -> float:
        weight = math.exp(log_weight)
        prior_df = cells + 1 + weight
        log_growth = np.log1p(values / weight).sum()
        shares = (values / (weight + values)).sum()
        of_df = digamma_rise(prior_df, residual_df, cells) - log_growth
        return weight * of_df - residual_df * cells + (prior_df + residual_df) * shares

    grid = math.log(residual_df) + np.linspace(-1, 1, _GRID_POINTS) * math.log(_MAX_ODDS)
    best = int(np.argmax([gain(log_weight) for log_weight in grid]))
    low = grid[max(best - 1, 0)]
    high = grid[min(best + 1, len(grid) - 1)]
    if not slope(low) > 0 > slope(high):
        return math.exp(grid[best])
    return math.exp(scipy.optimize.brentq(slope, low, high, xtol=_LOG_TOLERANCE))


class Weight(NamedTuple):
    """The w of the prior `IW(p + 1 + w, w K)`.

    Attributes:
        value: w.
        singular_rank: The rank of the data, if it is so low that the evidence has no maximum.
    """

    value: float
    singular_rank: int | None = None

    def warn_if_singular(self, cells: int) -> None:
        if self.singular_rank is not None:
            warn(
                f"The data span only {self.singular_rank} of their {cells} cells' dimensions, so "
                "the cells obey a linear relation, some never vary, or observations nearly repeat. "
                "The exact fit is nearly singular, and its separability near 0, for that alone. "
                "Mark such cells as missing, or use another family.",
                RankWarning,
            )


class EmpiricalBayes:
    """The choice of the weight for one dataset."""

    def __init__(self, data: Dataset) -> None:
        self._data = data

    @cached_property
    def _distinct_df(self) -> int:
        distinct = {row.tobytes() for row in self._data.blocks.load()}
        return len(distinct) - self._data.mean.spent

    def weight(self, values: Array) -> Weight:
        """The weight of the greatest evidence, from the spectrum of the scatter whitened by K."""
        metadata = self._data.metadata
        residual_df = metadata.residual_df
        cells = math.prod(metadata.subspace.ranks)
        rank = int((values > _NEGLIGIBLE * values.max()).sum())
        if not _is_unbounded(residual_df, cells, rank):
            return Weight(_best_weight(residual_df, cells, values))
        if _is_unbounded(self._distinct_df, cells, rank):
            return Weight(WEAK_WEIGHT, singular_rank=rank)
        # Repeated observations would be taken as proof of a singular covariance.
        return Weight(_best_weight(rank, cells, values * rank / residual_df))

    def weight_of_draws(self, values: Array) -> Weight:
        """The best weight, where the missing values were drawn under the posterior.

        The prior then lends the draws a little variance in every direction, so data that lack rank
        show only as a weight below one observation's, or at the end of its range, with some
        eigenvalues of about its size.
        """
        chosen = self.weight(values)
        metadata = self._data.metadata
        is_slight = chosen.value < 1 or math.isclose(chosen.value, metadata.residual_df / _MAX_ODDS)
        rank = int((values > _DRAWN_WEIGHTS * chosen.value).sum())
        if is_slight and _is_unbounded(
            metadata.residual_df, math.prod(metadata.subspace.ranks), rank
        ):
            return chosen._replace(singular_rank=rank)
        return chosen


def _summed_over_ties(values: Array, variances: Array) -> Array:
    """Each entry's sum over the coordinates that differ from it only by tied levels.

    Two levels of a mode are tied if they have the same ratio of signal to noise, as an exchangeable
    mode's do. They are then neighbours, and their `variances` agree.
    """
    for mode, size in enumerate(variances.shape):
        by_level = np.moveaxis(variances, mode, 0).reshape(size, -1)
        is_tied = np.isclose(by_level[1:], by_level[:-1], rtol=_TIED, atol=0).all(axis=1)
        is_first = np.append(True, ~is_tied)
        sums = np.add.reduceat(values, np.flatnonzero(is_first), axis=mode)
        values = sums.take(np.cumsum(is_first) - 1, axis=mode)
    return values


def _prior_shares(own: Array, modes: list[int]) -> Array:
    """The share of each variance that the fit owes to its prior, from the data's `own` shares.

    With no prior, `own` would average about 1 along each level of a full mode. A level that falls
    short is one that the prior holds up, as where the fibres are too few to span the mode.
    """
    overall = own.mean()
    explained = np.ones(own.shape)
    for mode in modes:
        others = tuple(axis for axis in range(own.ndim) if axis != mode)
        explained *= own.mean(axis=others, keepdims=True) / overall
    return np.maximum(1 - overall * explained, 0)


def with_free_variances(
    centre: DiagonalInBasis, squares: Array, metadata: Metadata
) -> tuple[DiagonalInBasis, bool]:
    """The centre with free variances, and whether those gain more evidence than by chance.

    Relative to the fit, each has the prior `IW₁(v + 2, v)`, whose mean is 1. With q its whitened
    sum of squares on n degrees of freedom, its posterior mean is `(v + q) / (v + n)`. The weight v
    maximises the evidence of them all. Among tied levels any rotation of the basis would do, so
    they share one variance. What the fit owes to its prior is added to q, or freeing would undo it.
    """
    ties = _summed_over_ties(np.ones(squares.shape), centre.variances)
    squares = _summed_over_ties(squares, centre.variances)
    counts = metadata.residual_df * ties
    squares = squares + counts * _prior_shares(squares / counts, metadata.full_modes)

    def loss(log_weight: float) -> float:
        weight = math.exp(log_weight)
        normalisers = betaln(weight / 2 + 1, counts / 2) + counts / 2 * log_weight
        losses = normalisers + (weight + 2 + counts) / 2 * np.log1p(squares / weight)
        return float((losses / ties).mean())

    bounds = math.log(_LEAST_WEIGHT), math.log(_MOST_WEIGHT)
    best = scipy.optimize.minimize_scalar(loss, bounds=bounds, method="bounded")
    weight = math.exp(best.x)
    variances = centre.variances * (weight + squares) / (weight + counts)
    deviance = 2 * squares.size * (loss(bounds[1]) - best.fun)
    return DiagonalInBasis(centre.basis, variances), deviance > _CHANCE_DEVIANCE
