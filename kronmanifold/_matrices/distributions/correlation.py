"""Quantiles of the correlation of a 2×2 Wishart or inverse-Wishart matrix."""

import numpy as np
from numpy.polynomial import chebyshev

from kronmanifold._types import Array

# The density is integrated over the offsets `sinh(_GRID)`, which are closest near its peak.
_GRID = 4 * np.linspace(-1, 1, 2001)
_CORRELATION_NODES = chebyshev.chebpts1(12)
_DF_NODES = chebyshev.chebpts1(10)
# The hypergeometric series needs many terms only for few degrees of freedom.
_FEW_DF = 20
_MANY_TERMS = 60
_FEW_TERMS = 10


def _hypergeometric(df: float, argument: Array) -> Array:
    """`₂F₁(½, ½; df + ½; argument)` by Horner's rule. SciPy's `hyp2f1` overflows at large df."""
    terms = _MANY_TERMS if df < _FEW_DF else _FEW_TERMS
    series = np.ones_like(argument)
    for k in reversed(range(terms)):
        series = 1 + series * argument * (k + 0.5) ** 2 / ((df + 0.5 + k) * (k + 1))
    return series


def _interpolator(nodes: Array) -> Array:
    """The matrix that takes values at the nodes to the coefficients of a Chebyshev series."""
    return np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))


def _offset_quantiles(df: float, probabilities: Array) -> Array:
    """Quantiles of `√df (artanh r − artanh ρ)`, with one row for each node ρ.

    In z = artanh r, Hotelling's density of r is proportional to
    `cosh(z)^½ cosh(z − artanh ρ)^(½ − df) ₂F₁(½, ½; df + ½; (1 + ρr) / 2)`.
    """
    offsets = np.sinh(_GRID)
    spacing = np.cosh(_GRID)
    gap = offsets / np.sqrt(df)
    rho = _CORRELATION_NODES[:, None]
    z = np.arctanh(rho) + gap
    series = _hypergeometric(df, (1 + rho * np.tanh(z)) / 2)
    log_cosh_gap = np.log1p(2 * np.sinh(gap / 2) ** 2)
    masses = np.sqrt(np.cosh(z)) * np.exp((0.5 - df) * log_cosh_gap) * series * spacing
    cumulative = masses.cumsum(axis=1) - masses / 2
    cumulative /= cumulative[:, -1:]
    return np.array([np.interp(probabilities, row, offsets) for row in cumulative])


def correlation_quantiles(correlation: Array, df: Array | float, probabilities: Array) -> Array:
    """Quantiles of a sample correlation with `df` degrees of freedom around `correlation`.

    The offset in Fisher's z is smooth in the correlation and in `1/√df`, so the exact density is
    integrated at a few nodes and interpolated. The result has the probabilities' axis first.
    """
    width = np.broadcast_to(1 / np.sqrt(df), correlation.shape)
    middle = (width.max() + width.min()) / 2
    reach = np.ptp(width) / 2
    nodes = _DF_NODES if reach else np.zeros(1)
    table = np.array([_offset_quantiles((middle + reach * x) ** -2, probabilities) for x in nodes])
    by_df = _interpolator(nodes)
    by_correlation = _interpolator(_CORRELATION_NODES)
    coefficients = np.einsum("ai,bj,ijq->qab", by_df, by_correlation, table)

    position = (width - middle) / (reach or 1)
    offsets = np.array([chebyshev.chebval2d(position, correlation, one) for one in coefficients])
    # This is tanh(artanh ρ + offset / √df), in a form that holds at ρ = ±1 too.
    shift = np.tanh(offsets * width)
    return (correlation + shift) / (1 + correlation * shift)
