"""Multivariate gamma functions, of degrees of freedom rather than of their half."""

import numpy as np
from scipy import special

from kronmanifold._types import Array


def _halves(df: float, order: int) -> Array:
    return (df - np.arange(order)) / 2


def log_gamma(df: float, order: int) -> float:
    """`log Γ_order(df / 2)`."""
    constant = order * (order - 1) / 4 * np.log(np.pi)
    return float(constant + special.gammaln(_halves(df, order)).sum())


def log_gamma_rise(df: float, rise: float, order: int) -> float:
    """`log_gamma(df + rise) - log_gamma(df)`, without subtracting the two huge totals."""
    if 0 <= rise < order and rise == int(rise):
        # All but `rise` of the terms cancel, and those that are left lie `order` apart.
        halves = _halves(df + rise - order, int(rise))
        shift = order / 2
    else:
        halves = _halves(df, order)
        shift = rise / 2
    return float((special.gammaln(halves + shift) - special.gammaln(halves)).sum())


def digamma_rise(df: float, rise: float, order: int) -> float:
    """`ψ_order((df + rise) / 2) - ψ_order(df / 2)`."""
    halves = _halves(df, order)
    return float((special.digamma(halves + rise / 2) - special.digamma(halves)).sum())


def polygamma(derivative: int, df: float, order: int) -> float:
    """A derivative of `ψ_order` at `df / 2`."""
    halves = _halves(df, order)
    if derivative == 0:
        return float(special.digamma(halves).sum())
    sign = (-1) ** (derivative + 1)
    return float(sign * special.gamma(derivative + 1) * special.zeta(derivative + 1, halves).sum())
