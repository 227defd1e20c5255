"""The fitted distribution of Σ under each variational family: its draws and its predictions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import digamma

from kronmanifold._archive import Archive
from kronmanifold._linalg.covariance import Covariance, public
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.densities import normal_logpdf, t_logpdf
from kronmanifold._linalg.factors import Factor, Factors, unit_determinants
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._linalg.wishart import draw_dense, draw_root
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array
from kronmanifold._variational.bound import Terms

from .expectation import Expectation
from .metadata import Metadata, Subspace
from .model import NO_PRIOR, check_mean_exists
from .noise import FittedNoise
from .solution import Solution
from .tails import NORMAL, Tails

# With fewer fibres than levels, a partial correlation is all but unknown.
_LEAST_PARTIAL_DF = 2


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of Σ in the coordinates of the data's subspace.

    Attributes:
        centre: The separable part of the mean. With noise, it is the signal.
        covariance: `E[Σ]`.
        dfs: The degrees of freedom of each inverse-Wishart in it.
        prior_dfs: The prior's degrees of freedom in the fit that gave the centre.
        added_dfs: What the data added to those.
        elbo: The bound on the log evidence, if there is one.
        separability: The weight of the centre in the mean, if they differ.
        tails: The fitted tails. Unless they are normal, Σ is their scale matrix.
        parameters: The uncertainty of each structured mode's parameters.
        left_out: The squared distance of each observation under the fit without it, if known.
        noise: The noise, if the model has any.
    """

    name: ClassVar[str]

    centre: Kronecker
    covariance: Operator
    dfs: Sequence[float]
    prior_dfs: Sequence[float]
    added_dfs: Sequence[float]
    elbo: float | None = None
    separability: float | None = None
    tails: Tails = NORMAL
    parameters: Sequence[ParameterUncertainty | None] = ()
    left_out: Array | None = None
    noise: FittedNoise | None = None

    @property
    def has_noise(self) -> bool:
        """Whether the covariance holds noise, which it does not if that is at its boundary."""
        return self.noise is not None and not self.noise.is_at_boundary

    def modelled(self) -> Operator:
        """The centre with any noise, which the exact family shrinks towards."""
        noise = self.noise.covariance if self.noise and self.has_noise else None
        return Terms(self.centre, noise).total()

    def parameters_of(self, mode: int) -> ParameterUncertainty | None:
        return self.parameters[mode] if self.parameters else None

    @classmethod
    def at(cls, solution: Solution) -> Self:
        """Missing values and heavy tails lower its degrees of freedom, not its mean."""
        bound = solution.bound
        tails = solution.expectation.tails
        observed = solution.data.metadata.observed_share
        information = observed * tails.shape_efficiency(bound.cells * observed)
        dfs = []
        for df, wishart in zip(solution.dfs, bound.wisharts, strict=True):
            lowered = df - (1 - information) * wishart.added_df
            check_mean_exists(lowered, wishart.order)
            dfs.append(lowered)
        prior_dfs = [wishart.prior_df for wishart in bound.wisharts]
        terms = solution.terms
        return cls(
            centre=terms.signal,
            covariance=terms.total(),
            noise=solution.fitted_noise(terms),
            dfs=dfs,
            prior_dfs=prior_dfs,
            added_dfs=np.subtract(dfs, prior_dfs).tolist(),
            elbo=solution.elbo,
            tails=tails,
        )

    @classmethod
    def pair_information(cls, expectation: Expectation) -> Sequence[Array | None]:
        """For each mode, the share of complete data's information on each correlation."""
        return expectation.data.metadata.pair_information

    @classmethod
    def partial_information(cls, expectation: Expectation) -> Sequence[Array | None]:
        """The share of that information on each partial correlation, if it is known."""
        return ()

    @abstractmethod
    def wishart_of(self, mode: int) -> tuple[int, int]:
        """The index and order of the inverse-Wishart that holds a mode's correlations."""

    @abstractmethod
    def draw(
        self, count: int, subspace: Subspace, rng: np.random.Generator
    ) -> Array | list[Covariance]:
        """Draws of Σ, at its full size."""

    @abstractmethod
    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        """Normal arrays, each with a draw of Σ of its own as its covariance."""

    @abstractmethod
    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """The log density of arrays, from these measures under the predictive covariance."""

    def correlation_df(self, mode: int, information: Array | float) -> Array | float:
        """The degrees of freedom of a 2×2 block, with the data's part scaled by `information`."""
        index, order = self.wishart_of(mode)
        return self.prior_dfs[index] - order + 2 + self.added_dfs[index] * information

    def partial_correlation_df(self, mode: int, information: Array | float) -> Array | float:
        """A 2×2 block of the inverse of a mode's d×d block has d − 2 more degrees of freedom."""
        return self.correlation_df(mode, information) + max(self.centre.dims[mode] - 2, 0)

    def scale_bias(self, metadata: Metadata) -> float:
        """The log of the mean's scale over that beside which the structured modes were fitted."""
        return 0.0

    def save_covariance(self, archive: Archive) -> None:
        """Add what the mean holds beyond the centre."""
        return

    @classmethod
    def load_covariance(cls, archive: Archive, terms: Terms) -> Operator:
        return terms.total()


class Joint(Family):
    """One inverse-Wishart distribution on the whole covariance."""

    name = "joint"

    @property
    def _spare_df(self) -> float:
        """The scale matrix over the mean."""
        return self.dfs[0] - self.covariance.order - 1

    def wishart_of(self, mode: int) -> tuple[int, int]:
        return 0, self.covariance.order

    def draw(self, count: int, subspace: Subspace, rng: np.random.Generator) -> Array:
        scale = self.covariance.scaled(self._spare_df).embedded(subspace.embeddings)
        return draw_dense(self.dfs[0], scale, count, rng)

    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((count, *self.covariance.dims))
        stretch = np.sqrt(self._spare_df / rng.chisquare(self._spare_df + 2, count))
        return self.covariance.colour(noise) * along(stretch, 0, noise.ndim)

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """A t distribution with `ν − p + 1` degrees of freedom, and the predictive covariance."""
        shape = self._spare_df / (self._spare_df + 2)
        logdets = logdets + cells * math.log(shape)
        return t_logpdf(distances / shape, logdets, cells, self._spare_df + 2)


class MeanField(Family):
    """Independent factors, each an inverse-Wishart or a structure with normal parameters."""

    name = "mean-field"

    @classmethod
    def partial_information(cls, expectation: Expectation) -> Sequence[Array | None]:
        return expectation.pair_information(partial=True)

    @classmethod
    def pair_information(cls, expectation: Expectation) -> Sequence[Array | None]:
        return expectation.pair_information()

    def scale_bias(self, metadata: Metadata) -> float:
        """The mean of an inverse-Wishart of order d is `N / (N − d − 1)` times its `B_k`."""
        bias = 0.0
        for mode, structure in enumerate(metadata.structures):
            if structure.wishart_order:
                df = self.prior_dfs[mode] + metadata.fibres(mode)
                bias += math.log(df / (df - structure.wishart_order - 1))
        return bias

    def partial_correlation_df(self, mode: int, information: Array | float) -> Array | float:
        """The estimate loses a degree of freedom to each other level, as a regression does.

        The posterior's own degrees of freedom gain one instead, and would cover too seldom.
        """
        regressors = max(self.centre.dims[mode] - 2, 0)
        return np.maximum(self.correlation_df(mode, information) - regressors, _LEAST_PARTIAL_DF)

    def wishart_of(self, mode: int) -> tuple[int, int]:
        order = self.centre.dims[mode] if self.parameters_of(mode) is None else 0
        return mode, order

    def _draw_factor(self, mode: int, rng: np.random.Generator) -> Factor:
        centre = self.centre.factors[mode]
        uncertainty = self.parameters_of(mode)
        if uncertainty is not None:
            # The parameters are those of a fibre of average variance, not of the centre's scale.
            scale = centre.variances.mean() / uncertainty.estimate.variances.mean()
            return uncertainty.draw(rng).scaled(scale)
        df = self.dfs[mode]
        return draw_root(df, centre.root * math.sqrt(df - centre.size - 1), rng)

    @cached_property
    def _mean_logdets(self) -> list[float]:
        """Each drawn factor's typical log-determinant.

        For `IW(ν, A)` of order d, its mean is `log|A/2| − Σ_{i<d} ψ((ν − i)/2)`.
        """
        logdets = []
        for mode, centre in enumerate(self.centre.factors):
            logdet = centre.logdet
            if self.parameters_of(mode) is None:
                df = self.dfs[mode]
                logdet += centre.size * math.log((df - centre.size - 1) / 2)
                logdet -= digamma((df - np.arange(centre.size)) / 2).sum()
            logdets.append(logdet)
        return logdets

    def _with_one_scale(self, factors: Factors, carrier: int) -> Factors:
        """Only the mode `carrier` keeps the determinant that it was drawn with."""
        held = [
            factor.scaled(math.exp((logdet - factor.logdet) / factor.size))
            for factor, logdet in zip(factors, self._mean_logdets, strict=True)
        ]
        held[carrier] = factors[carrier]
        return held

    def _draw_one(self, rng: np.random.Generator) -> Kronecker:
        factors: Factors = [self._draw_factor(mode, rng) for mode in range(len(self.dfs))]
        structured = [mode for mode in range(len(factors)) if self.parameters_of(mode) is not None]
        if structured:
            # Each structured mode's draw holds the whole error of the scale, which counts once.
            factors = self._with_one_scale(factors, carrier=structured[0])
        return Kronecker(unit_determinants(factors))

    def draw(self, count: int, subspace: Subspace, rng: np.random.Generator) -> list[Covariance]:
        return [public(self._draw_one(rng).embedded(subspace.embeddings)) for _ in range(count)]

    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        residuals = rng.standard_normal((count, *self.centre.dims))
        for residual in residuals:
            residual[...] = self._draw_one(rng).colour(residual)
        return residuals

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """There is no closed form; this is the normal density with the predictive covariance."""
        return normal_logpdf(distances, logdets, cells)


class NoPrior(Joint):
    """The maximum-likelihood estimate, as a distribution with no spread."""

    name = NO_PRIOR

    @classmethod
    def at(cls, solution: Solution) -> Self:
        terms = solution.terms
        return cls(
            centre=terms.signal,
            covariance=terms.total(),
            noise=solution.fitted_noise(terms),
            dfs=[],
            prior_dfs=[],
            added_dfs=[],
            tails=solution.expectation.tails,
        )

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        return normal_logpdf(distances, logdets, cells)
