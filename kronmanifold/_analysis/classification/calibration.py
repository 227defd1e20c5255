"""Probabilities of classes, tempered so that they hold on observations that were left out."""

import numpy as np
from scipy.special import log_softmax, softmax

from kronmanifold._types import Array

# The inverse temperatures over which the posterior is summed. They are ratios, with no units.
_SHARPNESSES = np.geomspace(1e-6, 30, 600)


def log_probabilities(log_likelihoods: Array, priors: Array, temperature: float) -> Array:
    """`log softmax(ℓ / T + log π)` for each row ℓ of an array of shape `(n, K)`."""
    return log_softmax(log_likelihoods / temperature + np.log(priors), axis=1)


def fitted_temperature(log_likelihoods: Array, codes: Array, shares: Array) -> float:
    """The T under which left-out observations' own classes are as likely as they are said to be.

    It is the inverse of the posterior mean of `β = 1/T`, under an exponential prior with mean 1.
    The maximum of the likelihood would be infinite where every observation is classed rightly,
    and 0 where the rule does no better than chance. Both are common with few observations.

    Args:
        log_likelihoods: Of shape `(n, K)`, each from a rule that has not seen the observation.
        codes: The position of each observation's class, of shape `(n,)`.
        shares: Each class's share of the examples, of shape `(K,)`.
    """
    rows = np.arange(len(codes))
    evidence = [
        log_probabilities(log_likelihoods, shares, 1 / sharpness)[rows, codes].sum()
        for sharpness in _SHARPNESSES
    ]
    # The grid is even in log β, so each point's prior mass is β exp(−β).
    log_prior = np.log(_SHARPNESSES) - _SHARPNESSES
    posterior = softmax(log_prior + evidence)
    return float(1 / (posterior @ _SHARPNESSES))
