"""All that a posterior holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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

from .parameter_errors import Errors, is_by_level, jackknife_errors, model_errors
from .report import Report

# A mode with no dense factor is shown by lag past this size, and up to this lag.
_LONG = 100


def fisher_z(factor: Factor, embedding: Array | None = None) -> Array:
    matrix = factor.matrix if embedding is None else OnSubspace(embedding @ factor.root).matrix
    return np.arctanh(correlation_matrix(matrix) * (1 - 1e-15))


def lag_z(factor: Factor, most: int = _LONG) -> Array:
    """Fisher's z of the mean correlation at each lag from 1, over evenly spread levels."""
    lags = np.arange(1, min(most, 2**22 // factor.size + 10, factor.size - 1) + 1)
    later = (
        (lags + np.linspace(0, factor.size - 1 - lags, min(factor.size, 2000))).round().astype(int)
    )
    scales = np.sqrt(factor.variances[later] * factor.variances[later - lags])
    return np.arctanh((factor.entries(later, later - lags) / scales).mean(axis=0) * (1 - 1e-15))


class Jackknife(NamedTuple):
    """For each mode, the standard errors of Fisher's z, or the `spread` of its parameters."""

    groups: int
    spreads: Sequence[Array]


@dataclass(frozen=True)
class Fitted:
    """The inside of a `Posterior`, in plain arrays.

    Attributes:
        distribution: The law of Σ, on the kept levels.
        metadata: That of the data.
        mean: The fitted mean.
        report: How the fit went.
        weights: Each observation's; NaN for one with no cell.
        jackknife: What intervals come from, if not from the law.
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
        return not self.centre.factors[mode].is_dense and self.centre.dims[mode] > _LONG

    def parameter_uncertainty(self, mode: int) -> ParameterUncertainty | None:
        law = self.distribution.parameters_of(mode)
        if law is None or self.jackknife is None:
            return law
        return ParameterUncertainty(
            law.structure, law.values, self.jackknife.spreads[mode], df=self.jackknife.groups - 1
        )

    def parameters(self, mode: int) -> dict[str, Estimate]:
        law = self.distribution.parameters_of(mode)
        if law is None:
            return {}
        by_model = self._estimates(
            mode, law, model_errors(law, self.distribution, self.metadata, mode)
        )
        refitted = self.parameter_uncertainty(mode)
        if self.jackknife is None or refitted is None:
            return by_model
        estimates = self._estimates(
            mode, law, jackknife_errors(refitted, self.distribution, self.metadata)
        )
        # Refits that all stop at a bound agree, however little the data say.
        for name in law.structure.at_boundary(law.values):
            estimates[name] = by_model[name]
        return estimates

    def _estimates(
        self, mode: int, law: ParameterUncertainty, errors: Errors
    ) -> dict[str, Estimate]:
        # The last position is that of a fixed zero.
        values = np.append(law.values, 0)
        standard_errors = np.append(errors.standard_errors, 0)
        df = np.append(errors.df, math.inf)
        estimates = {}
        for name, (where, link) in law.structure.quantities().items():
            label: Callable[[Array], Array] = np.asarray
            if is_by_level(law.structure, name):
                label = partial(self._by_level, mode)
            estimates[name] = Estimate(
                values[where], standard_errors[where], df[where], link, label, errors.method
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
        """A long mode's mean correlation at each lag from 1, with its parameters' bounds."""
        law, z = self.parameter_uncertainty(mode), lag_z(self.centre.factors[mode])
        assert law is not None
        reach = critical_value(level, law.df) * law.standard_error(
            lag_z, 40 if len(law.values) < 20_000 else 10
        )
        return np.tanh([z, z - reach, z + reach])

    def interval(self, mode: int, level: float) -> Array:
        """The lower and the upper bound of each correlation."""
        law, to_z = (
            self.parameter_uncertainty(mode),
            partial(fisher_z, embedding=self.metadata.subspace.embeddings[mode]),
        )
        if law and (self.jackknife or not self.distribution.wishart_of(mode)[1]):
            reach = critical_value(level, law.df) * law.standard_error(to_z)
        elif self.jackknife:
            reach = critical_value(level, self.jackknife.groups - 1) * self.jackknife.spreads[mode]
        else:
            return self._wishart_interval(mode, level)
        correlation, shift = self.correlation(mode), np.tanh([-reach, reach]) * (1 - 1e-15)
        return (correlation + shift) / (1 + correlation * shift)

    def _pair_shares(self, mode: int) -> Array | None:
        metadata = self.metadata
        if metadata.cell_counts is None:
            return None
        if metadata.structures[mode].is_full:
            return metadata.pair_information[mode]
        levels = np.moveaxis(metadata.cell_counts, mode, 0).reshape(self.centre.dims[mode], -1)
        return np.outer(*[levels.mean(axis=1) / metadata.count] * 2)

    def _wishart_interval(self, mode: int, level: float) -> Array:
        correlation, shares = self.correlation(mode), self._pair_shares(mode)
        tails = (1 + np.array([-1, 1]) * probability(level, "level")) / 2
        pairs, bounds = np.triu_indices(len(correlation), 1), np.array([correlation, correlation])
        if len(correlation) > 1:
            information = 1.0 if shares is None else shares[pairs] / self.metadata.observed_share
            df = self.distribution.correlation_df(mode, information)
            varies = self.centre.factors[mode].variances > 0
            quantiles = correlation_quantiles(correlation[pairs], df, tails)
            quantiles *= varies[pairs[0]] & varies[pairs[1]]
            bounds[:, *pairs] = bounds[:, *pairs[::-1]] = quantiles
        return bounds
