"""All that a posterior holds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import probability
from .._covariances.kronecker import Kronecker
from .._data.metadata import Metadata
from .._distributions.correlation import correlation_quantiles
from .._families.base import Family
from .._linalg.dense import correlation_matrix
from .._types import Array
from .report import Report


@dataclass(frozen=True)
class Fitted:
    """The inside of a `Posterior`, in plain arrays.

    Attributes:
        law: The law of Σ, on the kept levels.
        metadata: That of the data.
        mean: Each cell's mean; NaN where it was to be estimated and nothing was observed.
        report: How the fit went.
    """

    law: Family
    metadata: Metadata
    mean: Array
    report: Report

    @cached_property
    def centre(self) -> Kronecker:
        """The separable part of the posterior mean, at all levels."""
        return self.law.centre.embedded(self.metadata.subspace.embeddings)

    def correlation(self, mode: int) -> Array:
        return correlation_matrix(self.centre.factors[mode].matrix)

    def interval(self, mode: int, level: float) -> Array:
        """The lower and the upper bound of each correlation."""
        metadata, correlation = self.metadata, self.correlation(mode)
        tails = (1 + np.array([-1, 1]) * probability(level, "level")) / 2
        pairs, bounds = np.triu_indices(len(correlation), 1), np.array([correlation, correlation])
        if len(correlation) > 1:
            shares = metadata.pair_information[mode] if metadata.pair_information else None
            information = 1.0 if shares is None else shares[pairs] / metadata.observed_share
            df = self.law.correlation_df(mode, information)
            varies = self.centre.factors[mode].variances > 0
            quantiles = correlation_quantiles(correlation[pairs], df, tails)
            quantiles *= varies[pairs[0]] & varies[pairs[1]]
            bounds[:, *pairs] = bounds[:, *pairs[::-1]] = quantiles
        return bounds
