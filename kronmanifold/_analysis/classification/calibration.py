"""Probabilities of classes, tempered so that they hold on observations that were left out."""

import numpy as np
from scipy.special import log_softmax, softmax

from kronmanifold._types import Array

# The posterior is summed over these separations, which are in standard deviations.
_SEPARATIONS = np.geomspace(1e-6, 50, 600)


def log_probabilities(log_likelihoods: Array, priors: Array, temperature: float) -> Array:
    """`log softmax(ℓ / T + log π)` for each row ℓ of an array of shape `(n, K)`."""
    return log_softmax(log_likelihoods / temperature + np.log(priors), axis=1)


def fitted_temperature(
    log_likelihoods: Array, codes: Array, shares: Array, claimed_separation: float
) -> float:
    """The T under which left-out observations' own classes are as likely as they are said to be.

    Where a rule puts two means Δ apart, dividing its log likelihoods by T credits them with a
    separation of `d = Δ / T`. Here d is its posterior mean, under an exponential prior with mean 1.
    The most likely d would be infinite where every observation is classed rightly, and 0 where the
    rule does no better than chance. Both are common with few observations.

    Args:
        log_likelihoods: Of shape `(n, K)`, each from a rule that has not seen the observation.
        codes: The position of each observation's class, of shape `(n,)`.
        shares: Each class's share of the examples, of shape `(K,)`.
        claimed_separation: Δ, for the two closest means of the rule that is to be tempered.
    """
    rows = np.arange(len(codes))
    evidence = [
        log_probabilities(log_likelihoods, shares, temperature)[rows, codes].sum()
        for temperature in claimed_separation / _SEPARATIONS
    ]
    # The grid is even in log d, so each point's prior mass is d exp(−d).
    log_prior = np.log(_SEPARATIONS) - _SEPARATIONS
    posterior = softmax(log_prior + evidence)
    return float(claimed_separation / (posterior @ _SEPARATIONS))
