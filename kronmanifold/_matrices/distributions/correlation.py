"""Quantiles of the correlation of a 2×2 Wishart or inverse-Wishart matrix."""

import numpy as np
from numpy.polynomial import chebyshev

from kronmanifold._types import Array

_GRID = np.linspace(-1, 1, 2001)
_CORRELATION_NODES = chebyshev.chebpts1(12)
_DF_NODES = chebyshev.chebpts1(10)


def _offset_quantiles(df: float, probabilities: Array) -> Array:
    """Quantiles of `√df (artanh r − artanh ρ)`, with one row for each node ρ.

    In z = artanh r, Hotelling's density of r is proportional to
    `cosh(z)^½ cosh(z − artanh ρ)^(½ − df) ₂F₁(½, ½; df + ½; (1 + ρr) / 2)`.
    """
    offsets = np.sinh(4 * _GRID)
    gap = offsets / np.sqrt(df)
    rho = _CORRELATION_NODES[:, None]
    z = np.arctanh(rho) + gap
    argument = (1 + rho * np.tanh(z)) / 2
    series = np.ones_like(z)
    for k in reversed(range(60 if df < 20 else 10)):  # SciPy's hyp2f1 overflows at large df.
        series = 1 + series * argument * (k + 0.5) ** 2 / ((df + 0.5 + k) * (k + 1))
    log_cosh_gap = np.log1p(2 * np.sinh(gap / 2) ** 2)
    density = np.sqrt(np.cosh(z)) * np.exp((0.5 - df) * log_cosh_gap) * series * np.cosh(4 * _GRID)
    cumulative = density.cumsum(axis=1) - density / 2
    cumulative /= cumulative[:, -1:]
    return np.array([np.interp(probabilities, row, offsets) for row in cumulative])


def correlation_quantiles(correlation: Array, df: Array | float, probabilities: Array) -> Array:
    """Quantiles of a sample correlation with `df` degrees of freedom around `correlation`.

    The offset in Fisher's z is smooth in the correlation and in `1/√df`, so the exact density is
    integrated at a few nodes and interpolated. The result has the probabilities' axis first.
    """
    width = np.broadcast_to(1 / np.sqrt(df), correlation.shape)
    middle, reach = (width.max() + width.min()) / 2, np.ptp(width) / 2
    nodes = _DF_NODES if reach else np.zeros(1)
    table = np.array([_offset_quantiles((middle + reach * x) ** -2, probabilities) for x in nodes])
    by_df = chebyshev.chebvander(nodes, len(nodes) - 1)
    by_correlation = chebyshev.chebvander(_CORRELATION_NODES, len(_CORRELATION_NODES) - 1)
    coefficients = np.einsum(
        "ai,bj,ijq->qab", np.linalg.inv(by_df), np.linalg.inv(by_correlation), table
    )
    position = (width - middle) / (reach or 1)
    offsets = np.array([chebyshev.chebval2d(position, correlation, one) for one in coefficients])
    shift = np.tanh(offsets * width)
    return (correlation + shift) / (1 + correlation * shift)
