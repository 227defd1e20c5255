"""What the data can tell of a fitted noise: whether there is any, and how much."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtri

from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._model.scatter.kronecker import KroneckerScatter

from .bound import NoisyBound
from .charts import chart_of
from .information import Information

# Data with no noise are taken to have some at most about this often.
_FALSE_ALARMS = 0.01
_MOST_SWEEPS = 30
_SETTLED_DEVIANCE = 0.01
# A level or direction in which a term has at most this share of the variance has none of it.
_NEGLIGIBLE_SHARE = 1e-5
# Less information than this, beside that on the scale of the whole covariance, is none.
_NEGLIGIBLE_INFORMATION = 1e-8
# A smaller change of a shape, beside that of the log ratio of the terms, is none.
_NEGLIGIBLE_CHANGE = 1e-3


def _deviance(bound: NoisyBound, factors: Factors) -> float:
    """Twice the log likelihood that the nearest separable covariance K is expected to lose.

    For each observation that is `log|K| + tr(K⁻¹Σ) − log|Σ| − p`. K is found by flip-flop, with
    the fitted Σ as the scatter, and after an update the trace is p.
    """
    metadata = bound.pilot.metadata
    terms = bound.mean_terms(factors)
    assert terms.noise is not None
    scatters = [
        KroneckerScatter(term.factors, metadata.statistic_types)
        for term in (terms.signal, terms.noise)
    ]
    count = metadata.freedom * metadata.observed_share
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


def _chance_deviance(bound: NoisyBound) -> float:
    """About the most that a noise gains by chance, on data that have none.

    For independent noise it is a quantile of χ². Correlated noise is free to be the best product of
    rank one in the errors, whose length is about the sum of the roots of the factors' sizes.
    """
    shapes = [structure.count - 1 for structure in bound.structures[bound.modes :]]
    if bound.noise.is_correlated:
        return (sum(map(math.sqrt, shapes)) + ndtri(1 - _FALSE_ALARMS)) ** 2
    return chdtri(1 + sum(shapes), _FALSE_ALARMS)


def is_detected(bound: NoisyBound, factors: Factors) -> bool:
    """Whether the noise gains more likelihood than it would by chance.

    Maximum likelihood is reported as it is, so it fails only if it gains no more than one
    parameter would.
    """
    counts_as_one = bound.noise.has_fixed_shape or not bound.has_prior
    least = chdtri(1, _FALSE_ALARMS) if counts_as_one else _chance_deviance(bound)
    return bool(_deviance(bound, factors) > least)


def undetermined_modes(bound: NoisyBound, factors: Factors) -> list[int] | None:
    """The modes whose signal's shape depends on a division that the data leave open.

    It is None if the likelihood has any information on the signal's scale over the noise's.
    With two modes, `A₀⊗A₁ + N₀⊗N₁` is also `(A₀ + cN₀)⊗A₁ + N₀⊗(N₁ − cA₁)`. If the structures
    allow those factors, only the sum is determined.
    """
    charts = list(map(chart_of, bound.structures, factors))
    signal, noise = bound.by_term([chart.log_scale_gradient for chart in charts])
    of_log_ratio = [*signal, *(-gradient for gradient in noise)]
    information = Information(CommonBasis(*bound.by_term(factors)), charts, pulls=[])
    steps = information.solve(of_log_ratio)
    variance = sum(map(np.dot, of_log_ratio, steps))
    if variance * bound.cells * _NEGLIGIBLE_INFORMATION < 1:
        return None
    # These steps then run along the ridge, and change the log ratio by that variance.
    changes = [charts[mode].white(steps[mode]) / variance for mode in range(bound.modes)]
    spreads = [np.ptp(np.linalg.eigvalsh(change)) for change in changes]
    return [mode for mode, spread in enumerate(spreads) if spread > _NEGLIGIBLE_CHANGE]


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
