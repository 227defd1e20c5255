"""One draw of the covariance for a multiple imputation, and noise that has that covariance.

The noise e is what turns a conditional mean into a conditional draw: for residuals r, the gaps of
`e + fill(r − e)` are drawn given the observed cells.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._inference.effects.normal_equations import EFFORT
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.covariances.unstructured import Unstructured
from kronmanifold._matrices.distributions.inverse_wishart import draw_root
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.families.base import Family
from kronmanifold._model.families.joint import Joint
from kronmanifold._model.gaps.routes import gaps_by_block
from kronmanifold._types import Array

# An inverse-Wishart matrix of up to this order is drawn in full.
_MOST_DENSE_CELLS = 256


class Drawn(NamedTuple):
    """The covariance under which to fill the gaps, and noise of shape `(n, *ranks)`."""

    covariance: Operator
    noise: Array


def filled(residuals: Array, covariance: Operator) -> Array:
    """A copy with each gap at its conditional mean."""
    result = residuals.copy()
    for rows, gaps in gaps_by_block(result, covariance, EFFORT):
        gaps.fill(result[rows])
    return result


def observed_counts(residuals: Array) -> Array:
    """The number of observed cells in each observation."""
    return (~np.isnan(residuals)).reshape(len(residuals), -1).sum(axis=1)


def spare_df(distribution: Joint) -> float:
    """`ν − p − 1`, which is the inverse-Wishart's scale matrix over its mean."""
    return distribution.dfs[0] - distribution.covariance.order - 1


def draw_separable(distribution: Family, rng: np.random.Generator) -> Operator:
    """The mean-field family draws each factor."""
    kept = Subspace.of_levels([np.ones(size, bool) for size in distribution.centre.dims])
    [matrix] = distribution.draw(1, kept, rng)
    return matrix.operator


def _dense(distribution: Joint, rng: np.random.Generator) -> Operator:
    """`R W Rᵀ`, for a root R of the posterior mean and `W ~ IW(ν, (ν − p − 1) I)`."""
    mean = distribution.covariance
    scale_root = math.sqrt(spare_df(distribution)) * np.eye(mean.order)
    white_root = draw_root(distribution.dfs[0], scale_root, rng).root
    columns = mean.colour(white_root.T.reshape(mean.order, *mean.ranks))
    return Unstructured(OnSubspace(columns.reshape(mean.order, -1).T), mean.dims)


def _by_its_effect(
    distribution: Joint, residuals: Array, multipliers: Array, rng: np.random.Generator
) -> Drawn:
    """An inverse-Wishart draw that is too large to form, known by what it does to the gaps.

    Let `s = ν − p − 1`, and let Z hold the whitened residuals in its rows, with o observed cells in
    each. If the observations had the same gaps, those would follow a matrix t distribution. Between
    observations its covariance is `(s I + Z Zᵀ) / (s + o)`, times the conditional covariance under
    the posterior mean. The second term is the error of the regression on the observed cells, which
    the observations share. This draws normal noise with those moments, which the t's many degrees
    of freedom make a close match, and with each observation's own o.
    """
    mean = distribution.covariance
    spare = spare_df(distribution)
    count = len(residuals)
    white = mean.whiten(filled(residuals, mean)).reshape(count, -1)
    [upper] = scipy.linalg.qr(white.T, mode="r")
    shared_root = upper[:count].T  # A root of Z Zᵀ, with no more columns than it needs.
    shared = shared_root @ rng.standard_normal((shared_root.shape[1], mean.order))
    own = np.sqrt(spare * multipliers)[:, None] * rng.standard_normal(white.shape)
    noise = (own + shared) / np.sqrt(spare + observed_counts(residuals))[:, None]
    return Drawn(mean, mean.colour(noise.reshape(count, *mean.ranks)))


def draw_covariance(
    distribution: Family, residuals: Array, multipliers: Array, rng: np.random.Generator
) -> Drawn:
    """One draw at the kept levels, which all the observations share.

    Args:
        distribution: That of Σ.
        residuals: Those of the observations, of shape `(n, *ranks)`, with NaN in the gaps.
        multipliers: Each observation's variance over Σ.
        rng: The generator.
    """
    if not isinstance(distribution, Joint):
        covariance = draw_separable(distribution, rng)
    elif distribution.covariance.order <= _MOST_DENSE_CELLS:
        covariance = _dense(distribution, rng)
    else:
        return _by_its_effect(distribution, residuals, multipliers, rng)
    white = rng.standard_normal(residuals.shape) * along(np.sqrt(multipliers), 0, residuals.ndim)
    return Drawn(covariance, covariance.colour(white))
