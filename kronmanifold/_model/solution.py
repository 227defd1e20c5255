"""How a fit is to be solved, and where it ended."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._progress import Tick

from .e_step import EStep
from .family import Optimum
from .iteration import Status

FLIP_FLOP_TOLERANCE = 1e-8


class Step(NamedTuple):
    """One iterate of a fit: its number, its ELBO if there is one, and its residual."""

    iteration: int
    elbo: float | None
    residual: float


@dataclass(frozen=True, kw_only=True)
class Solution(Optimum):
    """A point of a bound, and how it was reached.

    Attributes:
        tol: The residual that was aimed at.
        history: The start and each iterate.
        status: Why the iteration stopped.
        detail: An outside optimizer's own words for that.
        separable: With noise, the solution without it, from which this one started.
        is_noise_detected: Whether a test has already told its noise from none.
    """

    tol: float = FLIP_FLOP_TOLERANCE
    history: Sequence[Step] = ()
    status: Status = Status.OWN_RULE
    detail: str = ""
    separable: "Solution | None" = None
    is_noise_detected: bool = False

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
        """The last one, of a fit that took rounds of EM."""
        assert isinstance(self.expectation, EStep)
        return self.expectation

    @property
    def filling_covariance(self) -> Kronecker:
        """That of the last E-step, of a fit whose covariance is separable."""
        covariance = self.expectation.covariance
        assert isinstance(covariance, Kronecker)
        return covariance

    def release(self) -> None:
        """Free the conditioned missing values, which can take far more memory than the data."""
        if isinstance(self.expectation, EStep):
            self.expectation.likelihood.release()
        if self.separable:
            self.separable.release()


# It takes a solution from where it stands to the optimum of its bound.
Maximiser = Callable[[Solution, "Settings"], Solution]


class Settings(NamedTuple):
    """How a fit is to be solved.

    Attributes:
        tol: The residual at which to stop.
        max_iterations: The limit on iterations, and on rounds of EM.
        optimizer: What maximises the bound, in place of flip-flop. EM still runs on flip-flop.
        may_loosen: Whether `tol` gives way where the likelihood is too rough to reach it.
        may_drop_noise: Whether noise that the data cannot tell from none is left out.
        tick: It is told of each iterate.
    """

    tol: float = FLIP_FLOP_TOLERANCE
    max_iterations: int = 1000
    optimizer: Maximiser | None = None
    may_loosen: bool = False
    may_drop_noise: bool = True
    tick: Tick = lambda status: None
