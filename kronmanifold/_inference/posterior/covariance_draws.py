"""One draw of the covariance for each multiple imputation, and noise that has that covariance.

The noise e is what turns a conditional mean into a conditional draw: for residuals r, the gaps of
`e + fill(r − e)` are drawn given the observed cells.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.covariances.unstructured import Unstructured
from kronmanifold._matrices.distributions.inverse_wishart import draw_root
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.families.base import Family
from kronmanifold._model.families.joint import Joint
from kronmanifold._types import Array

# An inverse-Wishart matrix of up to this order is drawn in full.
_MOST_DENSE_CELLS = 256


class Drawn(NamedTuple):
    """The covariance under which to fill the gaps, and noise of shape `(n, *ranks)`."""

    covariance: Operator
    noise: Array


class CovarianceDraws(ABC):
    """Draws at the kept levels, for one stack of n observations."""

    @abstractmethod
    def draw(self, multipliers: Array, rng: np.random.Generator) -> Drawn:
        """Each observation's variance is the covariance times its one of the `multipliers`."""


def _with_noise(covariance: Operator, multipliers: Array, rng: np.random.Generator) -> Drawn:
    white = rng.standard_normal((len(multipliers), *covariance.ranks))
    return Drawn(covariance, covariance.colour(white * along(np.sqrt(multipliers), 0, white.ndim)))


def spare_df(distribution: Joint) -> float:
    """`ν − p − 1`, which is the inverse-Wishart's scale matrix over its mean."""
    return distribution.dfs[0] - distribution.covariance.order - 1


class _Separable(CovarianceDraws):
    """The mean-field family draws each factor."""

    def __init__(self, distribution: Family) -> None:
        self._distribution = distribution
        self._kept = Subspace.of_levels([np.ones(size, bool) for size in distribution.centre.dims])

    def draw(self, multipliers: Array, rng: np.random.Generator) -> Drawn:
        [matrix] = self._distribution.draw(1, self._kept, rng)
        return _with_noise(matrix.operator, multipliers, rng)


class _Dense(CovarianceDraws):
    """`R W Rᵀ`, for a root R of the posterior mean and `W ~ IW(ν, (ν − p − 1) I)`."""

    def __init__(self, distribution: Joint) -> None:
        self._mean = distribution.covariance
        self._df = distribution.dfs[0]
        self._scale_root = math.sqrt(spare_df(distribution)) * np.eye(self._mean.order)

    def draw(self, multipliers: Array, rng: np.random.Generator) -> Drawn:
        order = self._mean.order
        white_root = draw_root(self._df, self._scale_root, rng).root
        columns = self._mean.colour(white_root.T.reshape(order, *self._mean.ranks))
        covariance = Unstructured(OnSubspace(columns.reshape(order, order).T), self._mean.dims)
        return _with_noise(covariance, multipliers, rng)


class _ByItsEffect(CovarianceDraws):
    """An inverse-Wishart draw that is too large to form, known by what it does to the gaps.

    Let `s = ν − p − 1`, and let Z hold the whitened residuals in its rows, with o observed cells in
    each. If the observations had the same gaps, those would follow a matrix t distribution. Between
    observations its covariance is `(s I + Z Zᵀ) / (s + o)`, times the conditional covariance under
    the posterior mean. The second term is the error of the regression on the observed cells, which
    the observations share. This draws normal noise with those moments, which the t's many degrees
    of freedom make a close match, and with each observation's own o.
    """

    def __init__(self, distribution: Joint, white: Array, cells: Array) -> None:
        self._mean = distribution.covariance
        self._spare_df = spare_df(distribution)
        self._divisors = np.sqrt(self._spare_df + cells)[:, None]
        # The triangle has `TᵀT = Z Zᵀ`, and no more rows than Z has rows or columns.
        [triangle] = scipy.linalg.qr(white.reshape(len(white), -1).T, mode="r")
        self._shared_root = triangle[: len(white)].T

    def draw(self, multipliers: Array, rng: np.random.Generator) -> Drawn:
        count, rank = self._shared_root.shape
        order = self._mean.order
        own = np.sqrt(self._spare_df * multipliers)[:, None] * rng.standard_normal((count, order))
        shared = self._shared_root @ rng.standard_normal((rank, order))
        white = (own + shared) / self._divisors
        return Drawn(self._mean, self._mean.colour(white.reshape(count, *self._mean.ranks)))


def covariance_draws(distribution: Family, white: Array, cells: Array) -> CovarianceDraws:
    """The draws that suit a family.

    Args:
        distribution: That of Σ.
        white: The observations' residuals, filled and whitened under the posterior mean.
        cells: The number of observed cells in each.
    """
    if not isinstance(distribution, Joint):
        return _Separable(distribution)
    if distribution.covariance.order <= _MOST_DENSE_CELLS:
        return _Dense(distribution)
    return _ByItsEffect(distribution, white, cells)
