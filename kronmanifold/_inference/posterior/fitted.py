"""All that a posterior holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kronmanifold._checks import probability
from kronmanifold._inference.effects.fitted_mean import FittedMean
from kronmanifold._inference.estimate import Estimate, critical_value
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.distributions.correlation import correlation_quantiles
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._matrices.linalg.dense import correlation_matrix
from kronmanifold._matrices.structures.uncertainty import ParameterUncertainty
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family
from kronmanifold._types import Array

from .parameter_errors import Errors, jackknife_errors, model_errors
from .report import Report

# A mode with no dense factor is shown by lag past this size, and up to this lag.
_LONG = 100
# The lags of a very long mode are these few, and as many more as this budget of entries allows.
_LEAST_LAGS = 10
_LAG_ENTRIES = 2**22
_MOST_PAIRS_PER_LAG = 2000
# The errors by lag follow the parameters along so many directions, or fewer if they are very many.
_LAG_DIRECTIONS = 40
_FEWER_LAG_DIRECTIONS = 10
_VERY_MANY_PARAMETERS = 20_000
# Two levels that are never seen together are taken to have this share of the information.
_LEAST_SHARE = 1e-12
# A correlation of ±1 is multiplied by this, so that its Fisher's z is finite.
_JUST_INSIDE = 1 - 1e-15


def fisher_z(factor: Factor, embedding: Array | None = None) -> Array:
    """The d×d `arctanh` of a factor's correlations, at all levels if it has an `embedding`."""
    if embedding is not None:
        factor = OnSubspace(embedding @ factor.root)
    return np.arctanh(correlation_matrix(factor.matrix) * _JUST_INSIDE)


def lag_z(factor: Factor, most: int = _LONG) -> Array:
    """Fisher's z of the mean correlation at each lag from 1, over evenly spread levels."""
    last_level = factor.size - 1
    longest = min(most, _LEAST_LAGS + _LAG_ENTRIES // factor.size, last_level)
    lags = np.arange(1, longest + 1)
    # These have a row for each pair of levels, and a column for each lag.
    starts = np.linspace(0, last_level - lags, min(factor.size, _MOST_PAIRS_PER_LAG))
    later = (lags + starts).round().astype(int)
    earlier = later - lags
    scales = np.sqrt(factor.variances[later] * factor.variances[earlier])
    correlations = factor.entries(later, earlier) / scales
    return np.arctanh(correlations.mean(axis=0) * _JUST_INSIDE)


class Jackknife(NamedTuple):
    """For each mode, the standard errors of Fisher's z, or the `spread` of its parameters."""

    groups: int
    spreads: Sequence[Array]


@dataclass(frozen=True)
class Fitted:
    """The inside of a `Posterior`, in plain arrays.

    Attributes:
        distribution: The distribution of Σ, on the kept levels.
        metadata: That of the data.
        mean: The fitted mean.
        report: How the fit went.
        weights: Each observation's; NaN for one with no cell.
        jackknife: What intervals come from, if not from the distribution.
    """

    distribution: Family
    metadata: Metadata
    mean: FittedMean
    report: Report
    weights: Array
    jackknife: Jackknife | None = None

    @cached_property
    def centre(self) -> Kronecker:
        """The separable part of the posterior mean, at all levels."""
        return self.distribution.centre.embedded(self.metadata.subspace.embeddings)

    def is_long(self, mode: int) -> bool:
        """Whether a mode is shown by lag, because its matrix is too large to form."""
        return not self.centre.factors[mode].is_dense and self.centre.dims[mode] > _LONG

    def parameter_uncertainty(self, mode: int) -> ParameterUncertainty | None:
        """That of a mode's parameters, if it has any. It is the jackknife's, if there was one."""
        by_model = self.distribution.parameters_of(mode)
        if by_model is None or self.jackknife is None:
            return by_model
        return replace(
            by_model,
            spread=self.jackknife.spreads[mode],
            fibres=math.inf,
            df=self.jackknife.groups - 1,
        )

    def parameters(self, mode: int) -> dict[str, Estimate]:
        """The quantities that a mode's structure reports, by name."""
        uncertainty = self.distribution.parameters_of(mode)
        if uncertainty is None:
            return {}
        errors = model_errors(uncertainty, self.distribution, self.metadata, mode)
        by_model = self._estimates(mode, uncertainty, errors)
        refitted = self.parameter_uncertainty(mode)
        if self.jackknife is None or refitted is None:
            return by_model
        errors = jackknife_errors(refitted, self.distribution, self.metadata)
        estimates = self._estimates(mode, uncertainty, errors)
        # Refits that all stop at a bound agree, however little the data say.
        for name in uncertainty.structure.at_boundary(uncertainty.values):
            estimates[name] = by_model[name]
        return estimates

    def _estimates(
        self, mode: int, uncertainty: ParameterUncertainty, errors: Errors
    ) -> dict[str, Estimate]:
        """Sort a vector of parameters and its errors into the named quantities."""
        structure = uncertainty.structure
        # The last position is that of a fixed zero.
        values = np.append(uncertainty.values, 0)
        standard_errors = np.append(errors.standard_errors, 0)
        df = np.append(errors.df, math.inf)
        estimates = {}
        for name, (positions, link) in structure.quantities().items():
            label: Callable[[Array], Array] = np.asarray
            if structure.is_by_level(name):
                label = partial(self._by_level, mode)
            estimates[name] = Estimate(
                centre=values[positions],
                spread=standard_errors[positions],
                df=df[positions],
                link=link,
                label=label,
                method=errors.method,
            )
        return estimates

    def _by_level(self, mode: int, values: Array) -> Array:
        """With the mode's labels, and NaN at its flat levels."""
        whole = np.full((self.centre.dims[mode], *values.shape[1:]), np.nan)
        whole[self.metadata.subspace.kept[mode]] = values
        return self.metadata.labels.by_level(mode, whole)

    def correlation(self, mode: int) -> Array:
        return correlation_matrix(self.centre.factors[mode].matrix)

    def by_lag(self, mode: int, level: float) -> Array:
        """Three rows: a long mode's mean correlation at each lag from 1, and its two bounds."""
        uncertainty = self.parameter_uncertainty(mode)
        assert uncertainty is not None
        has_very_many = len(uncertainty.values) >= _VERY_MANY_PARAMETERS
        directions = _FEWER_LAG_DIRECTIONS if has_very_many else _LAG_DIRECTIONS
        multiple = critical_value(level, uncertainty.df)
        reach = multiple * uncertainty.standard_error(lag_z, directions)
        z = lag_z(self.centre.factors[mode])
        return np.tanh([z, z - reach, z + reach])

    def interval(self, mode: int, level: float) -> Array:
        """The lower and the upper bound of each correlation, of shape `(2, d, d)`."""
        uncertainty = self.parameter_uncertainty(mode)
        _, wishart_order = self.distribution.wishart_of(mode)
        if wishart_order and self.jackknife is None and not self.distribution.has_noise:
            return self._wishart_interval(mode, level)
        if uncertainty is not None:
            to_z = partial(fisher_z, embedding=self.metadata.subspace.embeddings[mode])
            reach = critical_value(level, uncertainty.df) * uncertainty.standard_error(to_z)
        elif self.jackknife is None:
            reach = critical_value(level, math.inf) * self._signal_z_errors(mode)
        else:
            reach = critical_value(level, self.jackknife.groups - 1) * self.jackknife.spreads[mode]
        # This is `tanh(z ± reach)`, in a form that keeps a correlation of ±1 exact.
        correlation = self.correlation(mode)
        shift = np.tanh([-reach, reach]) * _JUST_INSIDE
        return (correlation + shift) / (1 + correlation * shift)

    def _signal_z_errors(self, mode: int) -> Array:
        """The standard errors of Fisher's z under noise. Each pair loses what its gaps take."""
        assert self.distribution.noise is not None
        errors = self.distribution.noise.z_errors[mode]
        assert errors is not None
        shares = self._pair_shares(mode)
        return errors if shares is None else errors / np.sqrt(np.maximum(shares, _LEAST_SHARE))

    def _pair_shares(self, mode: int) -> Array | None:
        """The share of the information on each correlation that gaps leave, if there are any."""
        metadata = self.metadata
        if metadata.cell_counts is None:
            return None
        if metadata.pair_information[mode] is not None:
            return metadata.pair_information[mode]
        # Pairs were not counted, so the gaps of two levels are taken to be independent.
        counts = np.moveaxis(metadata.cell_counts, mode, 0).reshape(self.centre.dims[mode], -1)
        level_shares = counts.mean(axis=1) / metadata.count
        return np.outer(level_shares, level_shares)

    def _wishart_interval(self, mode: int, level: float) -> Array:
        """The quantiles of each correlation in its 2×2 block of an inverse-Wishart."""
        probabilities = (1 + np.array([-1, 1]) * probability(level, "level")) / 2
        correlation = self.correlation(mode)
        bounds = np.array([correlation, correlation])
        if len(correlation) == 1:
            return bounds
        rows, columns = np.triu_indices(len(correlation), 1)
        shares = self._pair_shares(mode)
        information: Array | float = 1.0
        if shares is not None:
            information = shares[rows, columns] / self.metadata.observed_share
        df = self.distribution.correlation_df(mode, information)
        quantiles = correlation_quantiles(correlation[rows, columns], df, probabilities)
        varies = self.centre.factors[mode].variances > 0
        quantiles *= varies[rows] & varies[columns]  # A flat level has none but 0.
        bounds[:, rows, columns] = quantiles
        bounds[:, columns, rows] = quantiles
        return bounds
