"""Empirical-Bayes shrinkage of the classes' whitened means, under a Kronecker prior.

Let M be the K whitened means less their average, and `Z_c = √n_c M_c`. The noise in Z has unit
variance, and the signal's is on average `s = Σ Z² / ((K − 1) p) − 1`. Each mode has a profile f of
mean 1, which says how the signal is spread over its principal directions. In their basis the signal
has the variances `g = s · ⊗f`, and each coordinate of M is multiplied by `g / (1 + g)`.
"""

import math

import numpy as np

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.modes import mode_products, outer
from kronmanifold._types import Array

# The signal's variance is taken to be at least this share of the noise's, so that means differ.
_LEAST_STRENGTH = 0.01
# Every direction of a mode is given at least this share of the signal's average variance.
_LEAST_SHARE = 0.05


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


def shrunk(deviations: Array, counts: Array) -> Array:
    """The posterior mean of M, of shape `(K, *dims)`, whose rows have the weights `counts`."""
    standardised = deviations * along(np.sqrt(counts), 0, deviations.ndim)
    free_values = (len(deviations) - 1) * deviations[0].size
    strength = max(np.square(standardised).sum() / free_values - 1, _LEAST_STRENGTH)
    bases = []
    profiles = []
    for axis, levels in enumerate(deviations.shape[1:], 1):
        fibres = free_values / levels
        unfolded = np.moveaxis(standardised, axis, 0).reshape(levels, -1)
        # A thin decomposition forms no d×d matrix for a long mode.
        directions, singular, _ = np.linalg.svd(unfolded, full_matrices=False)
        spikes = _spikes(singular**2 / fibres, aspect=levels / fibres)
        in_spikes = spikes.sum() / levels
        spread_evenly = max(strength - in_spikes, _LEAST_SHARE * strength)
        bases.append(directions)
        profiles.append((spikes + spread_evenly) / (in_spikes + spread_evenly))
    signal = strength * outer(profiles)
    coordinates = mode_products(deviations, [basis.T for basis in bases])
    return mode_products(coordinates * signal / (1 + signal), bases)
