"""Whether a fit has noise at all, and whether one of its terms is at its boundary.

The likelihood-ratio statistic is the deviance that the nearest separable covariance K is expected
to lose under the fitted Σ. For each observation that is `log|K| + tr(K⁻¹Σ) − log|Σ| − p`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._variational.scatter import KroneckerScatter

from .metadata import Metadata
from .noise_bound import NoisyBound

# Data with no noise are taken to have some at most about this often.
_FALSE_ALARMS = 0.01
_MOST_SWEEPS = 30
_SETTLED_DEVIANCE = 0.01
# A level or direction in which a term has at most this share of the variance has none of it.
_NEGLIGIBLE_SHARE = 1e-5


def _deviance(bound: NoisyBound, factors: Factors, metadata: Metadata) -> float:
    """The statistic. K is found by flip-flop on Σ, and after an update the trace is p."""
    terms = bound.mean_terms(factors)
    assert terms.noise is not None
    scatters = [
        KroneckerScatter(term.factors, metadata.statistic_types)
        for term in (terms.signal, terms.noise)
    ]
    count = metadata.residual_df * metadata.observed_share
    logdet = terms.total().logdet()
    nearest = list(bound.separable_estimate)
    deviance = math.inf
    for _ in range(_MOST_SWEEPS):
        for mode, structure in enumerate(metadata.structures):
            of_signal, of_noise = (one.statistics(list(nearest), [mode])[0] for one in scatters)
            fibres = bound.cells / structure.size
            nearest[mode] = structure.best((of_signal + of_noise) / fibres, nearest[mode])
        before = deviance
        deviance = count * (Kronecker(nearest).logdet() - logdet)
        if before - deviance < _SETTLED_DEVIANCE:
            break
    return deviance


def is_detected(bound: NoisyBound, factors: Factors, metadata: Metadata) -> bool:
    """Whether the noise gains more likelihood than it would by chance.

    For independent noise that gain is χ². Correlated noise is free to be the best product of rank
    one in the errors, whose length is about the sum of the roots of the factors' sizes. Maximum
    likelihood is reported as it is, so it fails only if it gains no more than one parameter would.
    """
    shapes = [structure.count - 1 for structure in bound.structures[bound.modes :]]
    if bound.noise.has_fixed_shape or not bound.has_prior:
        critical = chdtri(1, _FALSE_ALARMS)
    elif bound.noise.is_correlated:
        critical = (sum(map(math.sqrt, shapes)) + ndtri(1 - _FALSE_ALARMS)) ** 2
    else:
        critical = chdtri(1 + sum(shapes), _FALSE_ALARMS)
    return bool(_deviance(bound, factors, metadata) > critical)


class Vanished(NamedTuple):
    """A factor that is singular for all that the data can tell."""

    term: str
    mode: int


def vanished_factor(bound: NoisyBound, factors: Factors) -> Vanished | None:
    """The first factor with a direction in which its term has next to none of the variance."""
    basis = CommonBasis(*bound.by_term(factors))
    for term, shares in zip(("signal", "noise"), basis.shares, strict=True):
        for mode in range(bound.modes):
            by_level = np.moveaxis(shares, mode, 0).reshape(shares.shape[mode], -1)
            if by_level.max(axis=1).min() < _NEGLIGIBLE_SHARE:
                return Vanished(term, mode)
    return None
