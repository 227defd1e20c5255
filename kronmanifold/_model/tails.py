"""The tails of an observation's distribution: normal, Student's t, and Tyler's limit of that.

Each is a scale mixture of normal distributions, so EM fits it by weighting the observations. At
the squared distance δ on p observed cells, t tails give the weight `(ν + p) / (ν + δ)`.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy
from scipy.special import digamma

from kronmanifold._checks import check_choice, positive_number
from kronmanifold._linalg.densities import _LOG_DF_TOLERANCE, normal_logpdf, t_logpdf
from kronmanifold._types import Array

LEAST_DF = 0.5
MOST_DF = 1e4
_SLOPE_STEP = 1e-7
# The best scale is sought in ever wider brackets, between these two sizes of its log.
_FIRST_LOG_SCALE = 0.01
_MOST_LOG_SCALE = 50
# EM starts an estimated ν here.
_FIRST_DF = 8.0
# Squared distances that differ by more than this factor belong to no common covariance.
_MOST_SPREAD = 1e43
# The nearest observation may lie on the mean, so the spread is measured from this quantile.
_NEAR = 0.1


def _slope(df: float, distances: Array, cells: Array | int) -> float:
    """Twice the log likelihood's derivative in ν, for squared distances δ over p cells.

    It is the sum of `ψ((ν + p)/2) − ψ(ν/2) − log(1 + δ/ν) + (δ − p)/(ν + δ)`.
    """
    gammas = digamma((df + cells) / 2) - digamma(df / 2)
    return float((gammas - np.log1p(distances / df) + (distances - cells) / (df + distances)).sum())


def _root(slope: Callable[[float], float]) -> float:
    """The df at which a falling slope crosses zero, or else the nearer end of the range."""
    if slope(MOST_DF) >= 0:
        return MOST_DF
    if slope(LEAST_DF) <= 0:
        return LEAST_DF

    def slope_in_log(log_df: float) -> float:
        df = math.exp(log_df)
        return slope(df) * df

    log_df = scipy.optimize.brentq(
        slope_in_log, math.log(LEAST_DF), math.log(MOST_DF), xtol=_LOG_DF_TOLERANCE
    )
    return math.exp(log_df)


def best_df(distances: Array, cells: Array) -> float:
    """The most likely degrees of freedom, with the scale held."""
    return _root(lambda df: _slope(df, distances, cells))


def best_scale(distances: Array, cells: int, df: float) -> float:
    """The divisor of positive distances under which their weights average 1."""

    def excess(log: float) -> float:
        """The mean weight less 1, times df, in a form that does not cancel when df is huge."""
        scaled = distances / math.exp(log)
        return float(np.mean((cells - scaled) / (1 + scaled / df)))

    low = math.log(distances.min() / cells)
    high = math.log(distances.max() / cells)
    return math.exp(scipy.optimize.brentq(excess, low - 1, high + 1))


def best_df_at_best_scale(distances: Array, cells: int) -> float:
    """The most likely degrees of freedom, with the scale refitted for each."""
    return _root(lambda df: _slope(df, distances / best_scale(distances, cells, df), cells))


class Tails(ABC):
    """How far observations fall from their mean: a normal distribution with a random variance.

    Given a multiplier u of its own, an observation is normal with covariance `u Σ`. Methods take
    each observation's squared distance `δ = rᵀ Σ⁻¹ r` on its observed cells, and their number p.
    A new kind needs only `weights`, `log_density` and `draw_multipliers`. The other methods have
    defaults for tails with nothing to estimate, or refine the intervals.

    Attributes:
        description: The name in the summary.
        df: The value of `Posterior.tail_df`.
        has_weights: Whether observations differ in weight, so that a fit needs EM.
        parameters: The estimated parameters, as coordinates in which EM may extrapolate.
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
        """Each observation's log density, where `logdets` holds `log|Σ|` on its observed cells."""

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
        """The divisor of the weights that takes the scale of Σ to its best value in one step.

        With many cells, `w δ` is near p whatever the scale is. EM alone then hardly corrects the
        scale, and the least pull of a prior moves it far. A plain step multiplies Σ by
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
        return math.exp(plain - scipy.optimize.brentq(log_growth, 0.0, beyond, xtol=1e-14))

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
        best = scipy.optimize.minimize_scalar(loss, bracket=(typical - 1, typical + 1))
        return self, math.exp(best.x)

    def for_likelihood(self, cells_spent: float, residual_df: float) -> Self:
        """The tails for `mle`, which need the leverage only if the mean could collapse.

        Args:
            cells_spent: The observed cells of one observation, times the mean's columns.
            residual_df: The degrees of freedom of the scatter.
        """
        return self.without_leverage()

    def without_leverage(self) -> Self:
        """A copy that takes each distance as it is."""
        other = copy.copy(self)
        vars(other)["needs_leverage"] = False  # A subclass may be frozen.
        return other

    def weight_slopes(self, distances: Array, cells: Array) -> Array:
        """`dw/dδ`, by which the weights flatten the mean's estimating equation."""
        step = _SLOPE_STEP * (distances + 1)
        return (self.weights(distances + step, cells) - self.weights(distances, cells)) / step

    def missing_inflations(self, distances: Array, cells: Array) -> Array:
        """`E[u | δ]`, which multiplies the variance of a missing cell. This default is rough."""
        return 1 / self.weights(distances, cells)

    def draw_given(self, distances: Array, cells: Array, rng: np.random.Generator) -> Array:
        """Draws of u given δ. This default is its rough mean, which is exact for normal tails."""
        return self.missing_inflations(distances, cells)

    def shape_efficiency(self, cells: float) -> float:
        """An observation's information on the shape of Σ, over a normal one's."""
        return 1.0

    def scale_variance(self) -> float:
        """The variance that one observation's multiplier adds to the log scale of Σ."""
        return 0.0

    def saved_df(self) -> float | None:
        """The tails as a saved file holds them."""
        raise ValueError(f"A posterior with {type(self).__name__} tails cannot be saved.")


class Normal(Tails):
    description = "normal"
    df = math.inf
    has_weights = False
    needs_leverage = False

    def weights(self, distances: Array, cells: Array) -> Array:
        return np.ones(len(distances))

    def log_density(self, distances: Array, logdets: Array | float, cells: Array) -> Array:
        return normal_logpdf(distances, logdets, cells)

    def draw_multipliers(self, count: int, rng: np.random.Generator) -> Array:
        return np.ones(count)

    def deviance(self, distances: Array, cells: Array) -> float:
        return float(distances.sum())

    def weight_level(self, distances: Array, cells: Array, weights: Array) -> float:
        return 1.0

    def saved_df(self) -> None:
        return None


NORMAL = Normal()


@dataclass
class Student(Tails):
    """The multiplier is `ν / χ²_ν`.

    Attributes:
        df: ν.
        is_free: Whether ν is estimated. EM then works on 1/ν.
        needs_leverage: Whether to keep the mean from collapsing onto one observation.
    """

    df: float
    is_free: bool = False
    needs_leverage: bool = True

    def __post_init__(self) -> None:
        rounded = float(f"{self.df:.3g}")
        self.description = f"t, with {rounded:,g} degrees of freedom"
        self.parameters = np.array([1 / self.df] if self.is_free else [])

    def weights(self, distances: Array, cells: Array) -> Array:
        return (self.df + cells) / (self.df + distances)

    def log_density(self, distances: Array, logdets: Array | float, cells: Array) -> Array:
        return t_logpdf(distances, logdets, cells, self.df)

    def draw_multipliers(self, count: int, rng: np.random.Generator) -> Array:
        return self.df / rng.chisquare(self.df, count)

    def weight_level(self, distances: Array, cells: Array, weights: Array) -> float:
        """At the best scale the weights average 1, so their mean serves, with no search."""
        return float(weights.mean())

    def refitted(self, distances: Array, cells: Array) -> Self:
        if not self.is_free:
            return self
        return self.with_parameters(np.array([1 / best_df(distances, cells)]))

    def with_parameters(self, parameters: Array) -> Self:
        if not self.is_free:
            return self
        inverse = min(max(float(parameters[0]), 1 / MOST_DF), 1 / LEAST_DF)
        return replace(self, df=1 / inverse)

    def refitted_with_scale(self, distances: Array, cells: int) -> tuple[Self, float]:
        df = best_df_at_best_scale(distances, cells) if self.is_free else self.df
        return replace(self, df=df), best_scale(distances, cells, df)

    def for_likelihood(self, cells_spent: float, residual_df: float) -> Self:
        """The likelihood is unbounded if `p q > n ν`. An estimated ν is taken to reach 1."""
        least_df = 1 if self.is_free else self.df
        return replace(self, needs_leverage=cells_spent > residual_df * least_df)

    def weight_slopes(self, distances: Array, cells: Array) -> Array:
        return -self.weights(distances, cells) / (self.df + distances)

    def missing_inflations(self, distances: Array, cells: Array) -> Array:
        """`(ν + δ) / (ν + p − 2)`, which is infinite unless `ν + p > 2`."""
        spare = self.df + cells - 2
        return np.where(spare > 0, (self.df + distances) / np.maximum(spare, 1e-9), np.inf)

    def draw_given(self, distances: Array, cells: Array, rng: np.random.Generator) -> Array:
        """`(ν + δ) / χ²`, on `ν + p` degrees of freedom."""
        return (self.df + distances) / rng.chisquare(self.df + cells)

    def shape_efficiency(self, cells: float) -> float:
        """`(ν + p) / (ν + p + 2)`."""
        return 1 - 2 / (self.df + cells + 2)

    def scale_variance(self) -> float:
        return 2 / self.df

    def saved_df(self) -> float | None:
        """A subclass would come back as plain t tails, so it is refused like any other kind."""
        return self.df if type(self) is Student else super().saved_df()


class Tyler(Tails):
    """The angular Gaussian distribution: the limit of t tails as ν falls to zero.

    It says nothing of the scale of Σ, so it serves as a cost and cannot be fitted.
    """

    description = "Tyler's"
    df = 0.0
    needs_leverage = False
    has_scale = False

    def weights(self, distances: Array, cells: Array) -> Array:
        return cells / _or_one(distances, cells)

    def log_density(self, distances: Array, logdets: Array | float, cells: Array) -> Array:
        """`−(log|Σ| + p log δ) / 2`, without its constant."""
        return -(logdets + cells * np.log(_or_one(distances, cells))) / 2

    def weight_slopes(self, distances: Array, cells: Array) -> Array:
        return -cells / _or_one(distances, cells) ** 2

    def draw_multipliers(self, count: int, rng: np.random.Generator) -> Array:
        raise ValueError("Tyler's weights give an observation no length, so none can be drawn.")


def _or_one(distances: Array, cells: Array) -> Array:
    """An observation whose cells are all in dropped levels has no distance, and counts for none."""
    return np.where(cells > 0, distances, 1.0)


NAMED: dict[str, Tails] = {"normal": NORMAL, "t": Student(_FIRST_DF, is_free=True)}


def stated_tails(tails: str | float | Tails) -> Tails:
    """The tails that a caller's `tails=` stands for."""
    if isinstance(tails, Tails):
        return tails
    if isinstance(tails, str):
        check_choice(tails, "tails, if not a number of degrees of freedom,", NAMED)
        return NAMED[tails]
    return NORMAL if tails == math.inf else Student(positive_number(tails, "tails"))


def saved_tails(df: float | None) -> Tails:
    """Undo `Tails.saved_df`."""
    return NORMAL if df is None else Student(df)


def check_not_collapsed(distances: Array) -> None:
    """Refuse squared distances of which some are as good as infinite beside the others.

    Where most observations share a value in some cells, the likelihood grows without bound as the
    variance of those cells falls, and the other observations move ever further out.
    """
    positive = distances[distances != 0]
    is_finite = np.isfinite(positive).all()
    if is_finite and positive.max() / _MOST_SPREAD <= np.quantile(positive, _NEAR):
        return
    raise ValueError(
        "Heavy tails cannot be fitted to these data: some observations are as good as "
        "infinitely far from the rest. The covariance collapses like this where most observations "
        "share a value in some cells, as at the blank edge of an image. Use tails='normal', or "
        "drop those levels. If a huge value stands for a missing one, set it to NaN."
    )
