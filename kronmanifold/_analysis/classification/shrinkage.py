"""Shrinking the whitened means of classes, along the directions that each mode shows to matter."""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.linalg.dense import along
from kronmanifold._matrices.linalg.modes import mode_products, outer
from kronmanifold._types import Array

# The signal's variance is taken to be at least this share of the noise's, so that means differ.
_LEAST_STRENGTH = 0.01
# Every direction of a mode is given at least this share of the signal's average variance.
_LEAST_SHARE = 0.05


class _Profile(NamedTuple):
    """How the signal is spread over one mode.

    Attributes:
        directions: Orthonormal columns that span the means' fibres, of shape `(d, r)`.
        variances: The signal's along each, of shape `(r,)`, over its average along all d.
    """

    directions: Array
    variances: Array


def _spikes(eigenvalues: Array, aspect: float) -> Array:
    """The signal's variance along each eigenvector of the Gram matrix of signal and white noise.

    With γ the ratio of levels to fibres, noise alone gives eigenvalues up to `(1 + √γ)²`, and
    those get 0. A larger one, e, comes from a spike `θ = (b + √(b² − 4γ))/2`, where
    `b = e − 1 − γ`. Its eigenvector is off the spike's, and holds `(θ² − γ)/(θ + γ)` of it.
    """
    stands_out = eigenvalues > (1 + math.sqrt(aspect)) ** 2
    excess = eigenvalues[stands_out] - 1 - aspect
    sizes = (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2
    variances = np.zeros(len(eigenvalues))
    variances[stands_out] = (sizes**2 - aspect) / (sizes + aspect)
    return variances


def _profile(standardised: Array, axis: int, strength: float) -> _Profile:
    """That of one axis of K arrays with unit noise, of which K − 1 are free."""
    levels = standardised.shape[axis]
    fibres = (len(standardised) - 1) * standardised[0].size / levels
    unfolded = np.moveaxis(standardised, axis, 0).reshape(levels, -1)
    # A thin decomposition forms no d×d matrix for a long mode.
    directions, singular, _ = np.linalg.svd(unfolded, full_matrices=False)
    spikes = _spikes(singular**2 / fibres, aspect=levels / fibres)
    in_spikes = spikes.sum() / levels
    spread_evenly = max(strength - in_spikes, _LEAST_SHARE * strength)
    return _Profile(directions, (spikes + spread_evenly) / (in_spikes + spread_evenly))


def shrunk(deviations: Array, counts: Array) -> Array:
    """The expected true deviations, under a normal prior whose covariance is a Kronecker product.

    With `Z_c = √n_c M_c`, the noise has unit variance, and the signal's is on average
    `s = Σ Z² / ((K − 1) p) − 1`. In the basis of the modes' profiles f it is `g = s · ⊗f`, and
    each coordinate of M is multiplied by `g / (1 + g)`.

    Args:
        deviations: M, the K whitened means less their average under the weights `counts`, of
            shape `(K, *dims)`.
        counts: n, the number of observations that each mean is worth, of shape `(K,)`.

    Returns:
        An array of the shape of M.
    """
    standardised = deviations * along(np.sqrt(counts), 0, deviations.ndim)
    free_values = (len(deviations) - 1) * deviations[0].size
    strength = max(np.square(standardised).sum() / free_values - 1, _LEAST_STRENGTH)
    profiles = [_profile(standardised, axis, strength) for axis in range(1, deviations.ndim)]
    signal = strength * outer([profile.variances for profile in profiles])
    coordinates = mode_products(deviations, [profile.directions.T for profile in profiles])
    kept = coordinates * signal / (1 + signal)
    return mode_products(kept, [profile.directions for profile in profiles])
