"""Multivariate t tails: an observation far from the mean has a small weight."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kronmanifold._matrices.distributions.densities import t_logpdf
from kronmanifold._matrices.distributions.t_fit import (
    LEAST_DF,
    MOST_DF,
    best_df,
    best_df_at_best_scale,
    best_scale,
)
from kronmanifold._types import Array

from .base import Tails


@dataclass
class Student(Tails):
    """The multiplier is `ν / χ²_ν`.

    Attributes:
        df: ν.
        is_free: Whether ν is estimated. EM then works on 1/ν.
        needs_leverage: It keeps the mean from collapsing onto one observation.
    """

    df: float
    is_free: bool = False
    needs_leverage: bool = True

    def __post_init__(self) -> None:
        self.description = f"t, with {self.df:,.3g} degrees of freedom"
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

    def for_likelihood(self, cells_spent: float, freedom: float) -> Self:
        """The likelihood is unbounded if `p q > n ν`. An estimated ν is taken to reach 1."""
        least_df = 1 if self.is_free else self.df
        return replace(self, needs_leverage=cells_spent > freedom * least_df)

    def weight_slopes(self, distances: Array, cells: Array) -> Array:
        return -self.weights(distances, cells) / (self.df + distances)

    def gap_inflations(self, distances: Array, cells: Array) -> Array:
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
