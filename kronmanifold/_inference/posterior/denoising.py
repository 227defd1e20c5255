"""The signal in new observations, given their observed cells.

In the common basis the signal has the share t of each coordinate's variance. Given all the cells,
its mean is t times the coordinate, and its variance is t times the noise's. With gaps, the mean is
that of the completed residuals. If G takes a complete residual to its signal, the gaps' conditional
covariance V then adds `G V Gᵀ` to the variance.

An error in the fitted mean or covariance stays in the part of a residual that is not taken for
signal. That part has the covariance `(I − G) Σ (I − G)ᵀ`, to which missing cells add
`V − (I − G) V (I − G)ᵀ`.
"""

import numpy as np

from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.covariances.in_basis import DiagonalInBasis
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._types import Array

from .covariance_error import (
    inflation_by_the_covariance,
    inflation_by_the_mean,
    inflation_by_the_tails,
)
from .fitted import Fitted
from .gap_roots import completion, completion_roots
from .scoring import residuals_of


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
