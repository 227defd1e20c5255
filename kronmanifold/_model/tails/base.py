"""What every kind of tails can do."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from kronmanifold._types import Array

_SLOPE_STEP = 1e-7
# The best scale is sought in ever wider brackets, between these two sizes of its log.
_FIRST_LOG_SCALE = 0.01
_MOST_LOG_SCALE = 50


class Tails(ABC):
    """How far observations fall from their mean: a normal distribution with a random variance.

    Given a multiplier u of its own, an observation is normal with covariance `u Σ`. Methods take
    each observation's squared distance `δ = rᵀ Σ⁻¹ r` on its observed cells, and their number p.
    A new kind needs only `weights`, `log_density` and `draw_multipliers`. The other methods have
    defaults for tails with nothing to estimate, or refine the intervals.

    Attributes:
        description: What the summary calls it.
        df: What `Posterior.tail_df` reports.
        has_weights: Whether observations differ in weight, so that a fit takes rounds of EM.
        parameters: What EM estimates of it, as coordinates in which EM may extrapolate.
        needs_leverage: Whether a distance includes what the fitted mean has absorbed of it.
        has_scale: Whether the likelihood changes when Σ is multiplied by a number.
    """

    description = "of your own"
    df = math.nan
    has_weights = True
    parameters = np.empty(0)
    needs_leverage = True
    has_scale = True

    @abstractmethod
    def weights(self, distances: Array, cells: Array) -> Array:
        """`E[1/u | δ]`, which is −2 times the derivative of the log density by δ."""

    @abstractmethod
    def log_density(self, distances: Array, logdets: Array | float, cells: Array) -> Array:
        """That of each observation, where `logdets` holds `log|Σ|` on its observed cells."""

    @abstractmethod
    def draw_multipliers(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of u."""

    @property
    def is_estimated(self) -> bool:
        return len(self.parameters) > 0

    def deviance(self, distances: Array, cells: Array) -> float:
        """−2 times the log likelihood, less the log-determinants and any constant."""
        return -2 * float(self.log_density(distances, 0.0, cells).sum())

    def weight_level(self, distances: Array, cells: Array, weights: Array) -> float:
        """The divisor of the weights that takes the scale of Σ to its best value in one round.

        With many cells, `w δ` is near p whatever the scale is. EM alone then hardly corrects the
        scale, and the least pull of a prior moves it far. A plain round multiplies Σ by
        `g(1)`, where `g(c) = Σ w(δ/c) δ/c / Σ p`, and the best multiple c solves `g(c) = 1`.
        """

        def log_growth(log_scale: float) -> float:
            scaled = distances * math.exp(-log_scale)
            return math.log(self.weights(scaled, cells) @ scaled / cells.sum())

        plain = log_growth(0.0)
        beyond = math.copysign(_FIRST_LOG_SCALE, plain)
        while log_growth(beyond) * plain > 0:
            if abs(beyond) > _MOST_LOG_SCALE:
                return 1.0
            beyond *= 2
        return math.exp(plain - brentq(log_growth, 0.0, beyond, xtol=1e-14))

    def refitted(self, distances: Array, cells: Array) -> Self:
        """The tails with the best parameters for these distances."""
        return self

    def with_parameters(self, parameters: Array) -> Self:
        return self

    def refitted_with_scale(self, distances: Array, cells: int) -> tuple[Self, float]:
        """The best tails, and the best multiple c of Σ, for distances that are measured under Σ."""
        counts = np.full(len(distances), cells)

        def loss(log_scale: float) -> float:
            scaled = distances / math.exp(log_scale)
            return -float(self.log_density(scaled, cells * log_scale, counts).sum())

        typical = math.log(np.median(distances) / cells)
        best = minimize_scalar(loss, bracket=(typical - 1, typical + 1))
        return self, math.exp(best.x)

    def for_likelihood(self, cells_spent: float, freedom: float) -> Self:
        """The tails for `mle`, which need the leverage only if the mean could collapse.

        Args:
            cells_spent: The observed cells of one observation, times the mean's columns.
            freedom: The degrees of freedom of the scatter.
        """
        return self.without_leverage()

    def without_leverage(self) -> Self:
        """The same tails, with each distance as it is."""
        twin = copy.copy(self)
        vars(twin)["needs_leverage"] = False  # A subclass may be frozen.
        return twin

    def weight_slopes(self, distances: Array, cells: Array) -> Array:
        """`dw/dδ`, by which the weights flatten the mean's estimating equation."""
        step = _SLOPE_STEP * (distances + 1)
        return (self.weights(distances + step, cells) - self.weights(distances, cells)) / step

    def gap_inflations(self, distances: Array, cells: Array) -> Array:
        """`E[u | δ]`, which multiplies the variance of a missing cell. This default is rough."""
        return 1 / self.weights(distances, cells)

    def draw_given(self, distances: Array, cells: Array, rng: np.random.Generator) -> Array:
        """Draws of u given δ. This default is its rough mean, which is exact for normal tails."""
        return self.gap_inflations(distances, cells)

    def shape_efficiency(self, cells: float) -> float:
        """An observation's information on the shape of Σ, over a normal one's."""
        return 1.0

    def scale_variance(self) -> float:
        """What one observation's multiplier adds to the variance of the log scale of Σ."""
        return 0.0

    def saved_df(self) -> float | None:
        """The tails as a saved file holds them."""
        raise ValueError(f"A posterior with {type(self).__name__} tails cannot be saved.")
