"""The interval of each correlation of a mode, plain or partial.

From the jackknife, a structure or a signal's information, it is `tanh(z ± t · error)` for Fisher's
z. Under an inverse-Wishart, a 2×2 block's correlation is distributed as a sample correlation, and
the interval is between two quantiles of that.
"""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from kronmanifold._checks import probability
from kronmanifold._linalg.factors import JUST_INSIDE, fisher_z
from kronmanifold._model.metadata import Metadata
from kronmanifold._types import Array

from .estimate import critical_value
from .fitted import Fitted

# Two levels that are never seen together are taken to have this share of the information.
_LEAST_SHARE = 1e-12
# A correlation's density is integrated over the offsets `sinh(_GRID)`, closest near its peak.
_GRID = 4 * np.linspace(-1, 1, 2001)
_CORRELATION_NODES = chebyshev.chebpts1(12)
_DF_NODES = chebyshev.chebpts1(10)
# The hypergeometric series needs many terms only for few degrees of freedom.
_FEW_DF = 20
_MANY_TERMS = 60
_FEW_TERMS = 10


def intervals(fitted: Fitted, mode: int, level: float, partial: bool = False) -> Array:
    """The lower and the upper bounds, of shape `(2, d, d)`."""
    correlation = fitted.correlation(mode, partial)
    distribution = fitted.distribution
    _, wishart_order = distribution.wishart_of(mode)
    if wishart_order and fitted.jackknife is None and not distribution.has_noise:
        bounds = _by_wishart(fitted, mode, correlation, level, partial)
    else:
        errors, df = _z_errors(fitted, mode, partial)
        reach = critical_value(level, df) * errors
        # This is `tanh(z ± reach)`, in a form that keeps a correlation of ±1 exact.
        shift = np.tanh([-reach, reach]) * JUST_INSIDE
        bounds = (correlation + shift) / (1 + correlation * shift)
    bounds[:, fitted.is_unknown(mode, partial)] = [[-1], [1]]
    return bounds


def _z_errors(fitted: Fitted, mode: int, partial: bool) -> tuple[Array, float]:
    """The standard errors of Fisher's z, and their degrees of freedom."""
    uncertainty = fitted.parameter_uncertainty(mode)
    if uncertainty is not None:
        embedding = fitted.metadata.subspace.embeddings[mode]
        to_z = functools.partial(fisher_z, embedding=embedding, partial=partial)
        return uncertainty.standard_error(to_z), uncertainty.df

    jackknife = fitted.jackknife
    if jackknife is not None:
        spreads = jackknife.spreads.get()
        errors = spreads.partial[mode] if partial else spreads.plain[mode]
        if errors is None:
            raise ValueError(
                "This posterior was saved without the jackknife's errors of partial correlations. "
                "Refit it."
            )
        return errors, spreads.df[mode]
    return signal_z_errors(fitted, mode, partial), math.inf


def signal_z_errors(fitted: Fitted, mode: int, partial: bool) -> Array:
    """The model's standard errors of Fisher's z, for a full mode of a signal with noise."""
    noise = fitted.distribution.noise
    assert noise is not None
    errors = (noise.partial_z_errors if partial else noise.z_errors)[mode]
    assert errors is not None
    shares = (_partial_shares if partial else _pair_shares)(fitted.metadata, mode)
    if shares is not None:
        errors = errors / np.sqrt(np.maximum(shares, _LEAST_SHARE))
    return errors


def _pair_shares(metadata: Metadata, mode: int) -> Array | None:
    """The share of the information on each correlation that any missing values leave."""
    if metadata.cell_counts is None:
        return None
    if metadata.pair_information[mode] is not None:
        return metadata.pair_information[mode]
    # Pairs were not counted, so two levels are taken to be missing independently.
    counts = np.moveaxis(metadata.cell_counts, mode, 0).reshape(metadata.labels.dims[mode], -1)
    level_shares = counts.mean(axis=1) / metadata.count
    return np.outer(level_shares, level_shares)


def _partial_shares(metadata: Metadata, mode: int) -> Array | None:
    """The share for each partial correlation, which the other levels' missing values harm too."""
    known = metadata.partial_information[mode] if metadata.partial_information else None
    if known is not None:
        return known
    shares = _pair_shares(metadata, mode)
    return None if shares is None else shares * metadata.observed_share**2


def _by_wishart(
    fitted: Fitted, mode: int, correlation: Array, level: float, partial: bool
) -> Array:
    """The quantiles of each correlation in a 2×2 block of an inverse-Wishart, or of its inverse."""
    probabilities = (1 + np.array([-1, 1]) * probability(level, "level")) / 2
    bounds = np.array([correlation, correlation])
    if len(correlation) == 1:
        return bounds
    rows, columns = np.triu_indices(len(correlation), 1)
    shares = (_partial_shares if partial else _pair_shares)(fitted.metadata, mode)
    information: Array | float = 1.0
    if shares is not None:
        information = shares[rows, columns] / fitted.metadata.observed_share
    distribution = fitted.distribution
    df_of = distribution.partial_correlation_df if partial else distribution.correlation_df
    quantiles = correlation_quantiles(
        correlation[rows, columns], df_of(mode, information), probabilities
    )
    varies = fitted.centre.factors[mode].variances > 0
    quantiles *= varies[rows] & varies[columns]  # A flat level has none but 0.
    bounds[:, rows, columns] = quantiles
    bounds[:, columns, rows] = quantiles
    return bounds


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
