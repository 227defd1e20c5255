"""What every family can do. Its class fits it, and an instance is the distribution of Σ."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np

from kronmanifold._archive import Archive
from kronmanifold._linalg.covariance import Covariance
from kronmanifold._linalg.factors import Cholesky, Factor, Factors
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._linalg.wishart import InverseWishart
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Terms
from kronmanifold._variational.scatter import Scatter

from .dataset import Dataset
from .expectation import Expectation
from .metadata import Metadata, Subspace
from .noise import FittedNoise, Noise, negligible_noise
from .pilot import Pilot
from .tails import NORMAL, Tails

if TYPE_CHECKING:
    from .model import Model


class Refill(Protocol):
    """One round: an E-step, and the update that follows.

    Attributes:
        expectation: What the round made of the observations.
        image: The coordinates after the update.
        changes: How far each of those moves, relatively.
        residual: The length of the largest change.
    """

    @property
    def expectation(self) -> Expectation: ...

    image: list[Array]
    changes: list[Array]
    residual: float


Round = TypeVar("Round", bound=Refill)


class Refilling(ABC, Generic[Round]):
    """How a family fills the gaps again, and refits the mean, under its own covariance.

    Attributes:
        first: The coordinates to start from, in which the rounds may be extrapolated.
    """

    first: list[Array]

    @abstractmethod
    def at(self, coordinates: Sequence[Array]) -> Round:
        """The round that starts from these coordinates."""

    @abstractmethod
    def rise(self, new: Round, old: Round) -> float:
        """The change of EM's objective, for each cell of each observation."""


Prior = str | InverseWishart | Sequence[InverseWishart | None] | None


class UnsuitedTypeError(TypeError):
    """One family does not take a kind of data or of prior, which another family may."""


@dataclass(frozen=True, kw_only=True)
class Optimum(ABC):
    """Where a bound was maximised.

    Attributes:
        model: What the caller assumed.
        expectation: What the fit made of the observations.
        bound: The bound; after EM, that on the last round's scatter.
        factors: The point.
        free_dfs: The degrees of freedom at the point, if they are not the optimal ones.
        undetected_noise: The noise that was asked for, if the data cannot tell it from none.
    """

    model: "Model"
    expectation: Expectation
    bound: Bound
    factors: Factors
    free_dfs: Sequence[float] = ()
    undetected_noise: Noise | None = None

    @property
    def data(self) -> Dataset:
        return self.expectation.data

    @property
    def dfs(self) -> Sequence[float]:
        return self.free_dfs or self.bound.dfs

    @property
    def terms(self) -> Terms:
        """The posterior mean at the point."""
        return self.bound.mean_terms(self.factors, self.dfs)

    def fitted_noise(self, terms: Terms) -> FittedNoise | None:
        if self.undetected_noise:
            return negligible_noise(self.undetected_noise, terms.signal)
        if self.model.noise is None or terms.noise is None:
            return None
        return FittedNoise(self.model.noise.name, terms.noise)

    @property
    @abstractmethod
    def elbo(self) -> float | None:
        """The bound's value at the point, if it bounds the evidence."""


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
    # Whether it is the optimum of its bound, so that an optimizer's point stands for it.
    is_variational: ClassVar[bool] = True
    takes_noise: ClassVar[bool] = False
    # What to tell a caller whose data are too few for it.
    advice: ClassVar[str] = "family='mean-field' does far better here, or add observations."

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
    @abstractmethod
    def bound(cls, prior: Prior, scatter: Scatter, pilot: Pilot) -> Bound:
        """Its bound, under a prior as the caller gave it."""

    @classmethod
    def check(cls, data: Dataset) -> None:
        """Refuse data that it cannot take."""
        return

    @classmethod
    def imputing(cls, data: Dataset, prior: Prior) -> "tuple[type[Family], Prior]":
        """The family and prior under which EM fills the gaps."""
        return cls, prior

    @classmethod
    def refilling(cls, optimum: Optimum) -> Refilling | None:
        """The rounds that fill the gaps again, if its covariance is not that at the optimum."""
        return None

    @classmethod
    def is_centred_on_fit(cls, metadata: Metadata, prior: Prior) -> bool:
        """Whether the prior is centred on the fit itself, and not on the pilot estimate."""
        return False

    @classmethod
    def has_moving_centre(cls, data: Dataset, prior: Prior) -> bool:
        """Whether part of the prior's centre rests on little but the gaps filled under it."""
        return False

    @classmethod
    def at(cls, optimum: Optimum) -> Self:
        """The distribution. Gaps and heavy tails lower its degrees of freedom, but not its mean."""
        bound = optimum.bound
        tails = optimum.expectation.tails
        observed = optimum.data.metadata.observed_share
        information = observed * tails.shape_efficiency(bound.cells * observed)
        dfs = []
        for df, wishart in zip(optimum.dfs, bound.wisharts, strict=True):
            lowered = df - (1 - information) * wishart.added_df
            check_mean_exists(lowered, wishart.order)
            dfs.append(lowered)
        prior_dfs = [wishart.prior_df for wishart in bound.wisharts]
        terms = optimum.terms
        return cls(
            centre=terms.signal,
            covariance=terms.total(),
            noise=optimum.fitted_noise(terms),
            dfs=dfs,
            prior_dfs=prior_dfs,
            added_dfs=np.subtract(dfs, prior_dfs).tolist(),
            elbo=optimum.elbo,
            tails=tails,
        )

    @classmethod
    def pair_information(cls, expectation: Expectation) -> Sequence[Array | None]:
        """For each mode with gaps, the share of complete data's information on each correlation."""
        return expectation.data.metadata.pair_information

    @classmethod
    def partial_information(cls, expectation: Expectation) -> Sequence[Array | None]:
        """The same for each partial correlation, if it is known."""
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
        """Those of a 2×2 block of the inverse of a mode's d×d block, which has d − 2 more."""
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


def check_mean_exists(df: float, order: int) -> None:
    if order and df <= order + 1:
        raise ValueError(
            f"With this prior the posterior has {df:g} degrees of freedom, and no mean unless it "
            f"has more than {order + 1}. Raise the prior's df."
        )


def prior_name(prior: Prior) -> str | None:
    """The name of a prior, or None if it is the caller's own distribution."""
    if prior is None:
        return "weak"
    return prior if isinstance(prior, str) else None


def unknown_prior(prior: Prior, family: str, choices: str) -> Exception:
    error = ValueError if isinstance(prior, str) else UnsuitedTypeError
    return error(f"For the {family} family, prior must be {choices}, not {prior!r}.")


def at_levels(scale: Factor, kept: Array) -> Factor:
    """A block of a prior's scale."""
    return scale if len(kept) == scale.size else Cholesky.of(scale.matrix[np.ix_(kept, kept)])
