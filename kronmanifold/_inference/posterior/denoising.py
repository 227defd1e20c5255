"""The signal in new observations, given their observed cells.

In the common basis the signal has the share t of each coordinate's variance. Given all the cells,
its mean is t times the coordinate, and its variance is t times the noise's. With gaps, the mean is
that of the completed residuals. If G takes a complete residual to its signal, the gaps' conditional
covariance V then adds `G V Gᵀ` to the variance.

An error in the fitted mean stays in the part of a residual that is not taken for signal. That part
has the covariance `(I − G) Σ (I − G)ᵀ`, to which gaps add `V − (I − G) V (I − G)ᵀ`.
"""

import numpy as np

from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.covariances.in_basis import DiagonalInBasis
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.routes import gaps_by_block
from kronmanifold._types import Array

from .fitted import Fitted
from .prediction import inflation_by_the_mean
from .scoring import residuals_of

_EFFORT = Effort(exact_limit=2000)


def denoised(fitted: Fitted, values: Array, rows: Array) -> tuple[Array, Array]:
    """The mean plus the signal, and the standard deviation of each cell of that."""
    distribution = fitted.distribution
    if distribution.noise is None:
        raise ValueError("This fit has no noise to remove. Fit with noise=, such as 'diagonal'.")
    subspace = fitted.metadata.subspace
    common = CommonBasis(distribution.centre.factors, distribution.noise.covariance.factors)
    covariance = common.covariance
    signal_share, noise_share = common.shares
    basis = covariance.basis.embedded(subspace.embeddings)

    def signal_of(complete: Array) -> Array:
        return basis.colour(covariance.basis.whiten(complete) * signal_share)

    mean = fitted.mean.at(rows)
    residuals = subspace.select(residuals_of(values, mean, fitted.metadata.labels)).copy()
    cells = (~np.isnan(residuals)).reshape(len(values), -1).sum(axis=1)
    variances = np.zeros(values.shape) + DiagonalInBasis(basis, signal_share).diagonal()
    of_remainder = np.zeros(values.shape) + DiagonalInBasis(basis, noise_share).diagonal()
    for block, gaps in gaps_by_block(residuals, covariance, _EFFORT):
        gaps.fill(residuals[block])
        for row in np.flatnonzero(gaps.counts).tolist():
            for roots in gaps.roots(np.eye(1, len(gaps.counts), row)[0]):
                taken = signal_of(roots)
                variances[block][row] += np.square(taken).sum(axis=0)
                of_remainder[block][row] += (taken * (2 * subspace.embed(roots) - taken)).sum(
                    axis=0
                )

    variances += (inflation_by_the_mean(fitted, rows) - 1) * of_remainder
    if distribution.tails.has_weights:
        distances = row_squares(covariance.whiten(residuals))
        variances *= along(distribution.tails.gap_inflations(distances, cells), 0, values.ndim)
    signal = signal_of(residuals) + mean
    return signal, np.where(np.isnan(signal), np.nan, np.sqrt(variances))
