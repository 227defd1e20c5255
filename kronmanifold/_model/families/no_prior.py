"""No prior and no posterior: the optimum is the maximum-likelihood estimate."""

from collections.abc import Sequence
from typing import Self

from kronmanifold._matrices.distributions.densities import normal_logpdf
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._types import Array

from .base import Family, Optimum, Prior
from .bound import Bound
from .joint import Joint, JointBound, JointPrior


class LikelihoodBound(JointBound):
    """The cost is −2 times the normal log likelihood of a scatter, over the count."""

    is_restricted = False
    has_prior = False

    def __init__(self, scatter: Scatter, pilot: Pilot) -> None:
        # The divisor is the full count, so the mean's degrees of freedom are given back.
        spent = pilot.metadata.count - pilot.metadata.freedom
        super().__init__(scatter, pilot, JointPrior(spent, None, None))

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        return 1.0


class NoPrior(Joint):
    name = "maximum-likelihood"

    @classmethod
    def bound(cls, prior: Prior, scatter: Scatter, pilot: Pilot) -> Bound:
        return LikelihoodBound(scatter, pilot)

    @classmethod
    def imputing(cls, data: Dataset, prior: Prior) -> tuple[type[Family], Prior]:
        return cls, prior

    @classmethod
    def at(cls, optimum: Optimum) -> Self:
        terms = optimum.terms
        return cls(
            centre=terms.signal,
            covariance=terms.total(),
            noise=optimum.fitted_noise(terms),
            dfs=[],
            prior_dfs=[],
            added_dfs=[],
            tails=optimum.expectation.tails,
        )

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        return normal_logpdf(distances, logdets, cells)
