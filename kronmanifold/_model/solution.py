"""How a fit is to be solved, and where it ended."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._optimizers.flip_flop import FLIP_FLOP_TOLERANCE
from kronmanifold._optimizers.iteration import Status
from kronmanifold._progress import Tick
from kronmanifold._variational.bound import Bound, Terms

from .dataset import Dataset
from .e_step import EStep
from .expectation import Expectation
from .model import Model
from .noise import FittedNoise, Noise, negligible_noise


class Step(NamedTuple):
    """One iterate of a fit: its number, its ELBO if there is one, and its residual."""

    iteration: int
    elbo: float | None
    residual: float


@dataclass(frozen=True, kw_only=True)
class Solution:
    """A point of a bound, and how it was reached.

    Attributes:
        model: What the caller assumed.
        expectation: The mean, weights and missing values that the fit gave the observations.
        bound: The bound; after EM, that on the last E-step's scatter.
        factors: The point.
        free_dfs: The degrees of freedom at the point, if they are not the optimal ones.
        tol: The residual that was aimed at.
        history: The start and each iterate.
        status: Why the iteration stopped.
        detail: An outside optimizer's own words for that.
        separable: With noise, the solution without it, from which this one started.
        undetected_noise: The noise that was asked for, if the data cannot tell it from none.
        is_noise_detected: Whether a test has already told its noise from none.
    """

    model: Model
    expectation: Expectation
    bound: Bound
    factors: Factors
    free_dfs: Sequence[float] = ()
    tol: float = FLIP_FLOP_TOLERANCE
    history: Sequence[Step] = ()
    status: Status = Status.OWN_RULE
    detail: str = ""
    separable: "Solution | None" = None
    undetected_noise: Noise | None = None
    is_noise_detected: bool = False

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
    def residual(self) -> float:
        return self.history[-1].residual

    @property
    def elbo(self) -> float | None:
        return self.history[-1].elbo if self.expectation.is_plain else None

    @property
    def estimate(self) -> Factors:
        """The factors of the posterior mean: the signal's, and then any noise's."""
        return self.bound.mean_factors(self.factors)

    @property
    def e_step(self) -> EStep:
        """The last E-step of a fit that took EM."""
        assert isinstance(self.expectation, EStep)
        return self.expectation

    @property
    def filling_covariance(self) -> Kronecker:
        """The covariance of the last E-step, in a fit without noise."""
        covariance = self.expectation.covariance
        assert isinstance(covariance, Kronecker)
        return covariance

    def release(self) -> None:
        """Free the conditioned missing values, which can take far more memory than the data."""
        if isinstance(self.expectation, EStep):
            self.expectation.conditioning.release()
        if self.separable:
            self.separable.release()


# A function that takes a solution from where it stands to the optimum of its bound.
Maximiser = Callable[[Solution, "Settings"], Solution]


class Settings(NamedTuple):
    """How a fit is to be solved.

    Attributes:
        tol: The residual at which to stop.
        max_iterations: The limit on iterations, and on those of EM.
        optimizer: What maximises the bound, in place of flip-flop. EM still runs on flip-flop.
        may_loosen: Whether `tol` gives way where the likelihood is too rough to reach it.
        may_drop_noise: Whether noise that the data cannot tell from none is left out.
        tick: The progress bar's callback, for each iterate.
    """

    tol: float = FLIP_FLOP_TOLERANCE
    max_iterations: int = 1000
    optimizer: Maximiser | None = None
    may_loosen: bool = False
    may_drop_noise: bool = True
    tick: Tick = lambda status: None
