"""Elliptical log densities, from a squared distance, a log-determinant and a dimension."""

import math

import numpy as np
from scipy.special import betaln, gammaln

from kronmanifold._types import Array


def normal_logpdf(distances: Array, logdets: Array | float, cells: Array | float) -> Array:
    """`−(δ + log|Σ| + p log 2π) / 2`, for squared distances δ over p cells. They broadcast."""
    return -(distances + logdets + cells * math.log(2 * math.pi)) / 2


def t_logpdf(distances: Array, logdets: Array | float, cells: Array | float, df: float) -> Array:
    """The multivariate t's, for squared distances δ over p cells. The arguments broadcast.

    It is `log Γ((ν + p)/2) − log Γ(ν/2) − (log|Σ| + p log πν)/2 − (ν + p)/2 · log(1 + δ/ν)`.
    """
    half = np.maximum(cells, 1) / 2
    # The beta function gives the ratio of the gammas without cancelling when df is huge.
    log_ratio = np.where(cells, gammaln(half) - betaln(df / 2, half), 0)
    normaliser = log_ratio - (logdets + cells * (math.log(math.pi) + math.log(df))) / 2
    return normaliser - (df + cells) / 2 * np.log1p(distances / df)
