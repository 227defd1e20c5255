"""Prediction of a new measurement, where the fitted ones hold noise.

Only the signal reaches a new level, so H is applied to its conditional mean. A cell whose levels
were all fitted is the measurement that was made there, noise and all.
"""

import numpy as np

from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.linalg.modes import mode_products, outer
from kronmanifold._model.families.base import Family
from kronmanifold._model.noise.kinds import NOISES
from kronmanifold._types import Array

from .weights import Weights


class ThroughNoise:
    """The prediction from complete residuals, and its error given the mean."""

    def __init__(self, distribution: Family, weights: Weights) -> None:
        noise = distribution.noise
        assert noise is not None
        self._weights = weights
        self._noise = noise.covariance
        self._common = CommonBasis(distribution.centre.factors, noise.covariance.factors)
        self._is_new = weights.is_new()
        if NOISES[noise.kind].is_correlated and self._is_new.any():
            raise ValueError(
                f"Under noise={noise.kind!r}, nothing says how a new level's noise is correlated "
                "with the others', so it cannot be predicted. Fit with 'constant' or 'diagonal'."
            )

    def apply(self, residuals: Array) -> Array:
        """From shape `(n, *ranks)` to `(n, *weights.dims)`."""
        signal = self._common.signal_of(residuals)
        return np.where(self._is_new, self._weights.apply(signal), self._weights.apply(residuals))

    def _at_new_cells(self, variances: Array) -> Array:
        """The variances of H times an array that has these variances in the common basis."""
        factors = self._common.covariance.basis.factors
        roots = [self._weights.along(mode, factor.root) for mode, factor in enumerate(factors)]
        return self._is_new * mode_products(variances, [root**2 for root in roots])

    def variances(self) -> Array:
        """What the noise hides of the signal, and its own variance at a new cell.

        A new level's noise is taken to be that of the average fitted one.
        """
        by_level = []
        for mode, factor in enumerate(self._noise.factors):
            own = self._weights.along(mode, factor.variances[:, None])[:, 0]
            by_level.append(np.where(self._weights.new_levels(mode), factor.variances.mean(), own))
        signal_share, _ = self._common.shares
        return self._at_new_cells(signal_share) + self._is_new * outer(by_level)

    def not_removed(self) -> Array:
        """The variances of H times the part of an array that is not taken for signal."""
        _, noise_share = self._common.shares
        return self._at_new_cells(noise_share)
