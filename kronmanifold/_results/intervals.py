"""The interval of each correlation of a mode, plain or partial."""

import functools
import math

import numpy as np

from kronmanifold._checks import probability
from kronmanifold._linalg.factors import JUST_INSIDE, fisher_z
from kronmanifold._linalg.wishart import correlation_quantiles
from kronmanifold._model.metadata import Metadata
from kronmanifold._types import Array

from .estimate import critical_value
from .fitted import Fitted

# Two levels that are never seen together are taken to have this share of the information.
_LEAST_SHARE = 1e-12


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
