"""The mean-field family: an inverse-Wishart distribution for each factor of a separable model.

The model is `Σ = ⊗Σ_k` with `Σ_k ~ IW(ν₀ₖ, Λ_k)`, and the approximation is `∏ IW(ν_k, ν_k B_k)`.
The best `ν_k` is `N_k = ν₀ₖ + n d_{-k}`, whatever the `B_k` are. There, up to a constant,

    −2 ELBO = Σ N_k log|B_k| + tr((⊗B_k)⁻¹ S) + Σ tr(B_k⁻¹ Λ_k).

Its gradient by `B_k` is `N_k B_k⁻¹ − B_k⁻¹ (T_k(S) + Λ_k) B_k⁻¹`, which is zero at the update

    B_k = (T_k(S) + Λ_k) / N_k.
"""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._linalg.factors import DiagonalFactor, Factors
from kronmanifold._types import Array

from .bound import Bound, InverseWishartDf
from .pilot import Pilot
from .scatter import KroneckerScatter, Scatter

PRIORS = "weak", "isotropic"
# Newton's method for the sharing of scale stops at this step in a logarithm.
_BALANCE_TOLERANCE = 1e-9
_MOST_BALANCE_STEPS = 100


class MeanFieldPrior(NamedTuple):
    """The `ν₀ₖ` and the `Λ_k`. A structured mode has placeholders, which never enter the bound."""

    dfs: Sequence[float]
    scales: Factors

    @classmethod
    def named(cls, name: str, pilot: Pilot) -> "MeanFieldPrior":
        """One of the `PRIORS`. The second is the paper's."""
        dfs = [size + 2 for size in pilot.dims]  # With these, a prior's mean is its scale.
        if name == "weak":
            centres = [
                pilot.mean_field_centre(mode) if structure.wishart_order else pilot.diagonal[mode]
                for mode, structure in enumerate(pilot.structures)
            ]
            return cls(dfs, centres)
        trace = (pilot.trace / pilot.residual_df) ** (1 / len(dfs))
        return cls(dfs, [DiagonalFactor(np.full(size, trace / size)) for size in pilot.dims])


@lru_cache(1)
def balance(traces: tuple[float, ...], strengths: tuple[float, ...]) -> Sequence[float]:
    """The `c_k` with product 1 that minimise `Σ c_k t_k − a_k log c_k`.

    Here t are the traces and a the strengths. The answer is `(a_k − μ) / t_k`, for the μ that
    makes the product 1. In `log(min a − μ)` that constraint is convex and increasing, so Newton's
    method converges from the right with no safeguard.
    """
    if 0 in strengths:  # A mode with no prior takes up the scale, so μ is 0.
        shares = [strength / trace or 1 for strength, trace in zip(strengths, traces, strict=True)]
        shares[strengths.index(0)] /= math.prod(shares)
        return shares
    surpluses = [strength - min(strengths) for strength in strengths]
    target = sum(map(math.log, traces))
    log_least = target / len(traces)
    for _ in range(_MOST_BALANCE_STEPS):
        least = math.exp(log_least)
        excess = sum(math.log(surplus + least) for surplus in surpluses) - target
        slope = sum(least / (surplus + least) for surplus in surpluses)
        step = excess / slope
        log_least -= step
        if step < _BALANCE_TOLERANCE:
            break
    least = math.exp(log_least)
    return [(surplus + least) / trace for surplus, trace in zip(surpluses, traces, strict=True)]


class MeanFieldBound(Bound):
    """The prior's term is `Σ t_k`, where `t_k = tr(B_k⁻¹ Λ_k)`.

    Only this term decides how the factors share the scale, so that direction is nearly flat
    and any iteration crawls along it. The profiled bound solves it exactly at each point.
    A structured mode has no prior: its parameters are maximised.

    Attributes:
        prior_scales: The `Λ_k`.
        strengths: For each mode, its prior's degrees of freedom times its order.
        is_profiled: Whether the sharing of scale is solved for.
    """

    def __init__(self, scatter: Scatter, pilot: Pilot, prior: MeanFieldPrior) -> None:
        wisharts = []
        for mode, structure in enumerate(pilot.structures):
            order = structure.wishart_order
            wisharts.append(
                InverseWishartDf(order, prior.dfs[mode] if order else 0, pilot.fibres(mode))
            )
        super().__init__(scatter, pilot, wisharts)
        self.divisor = pilot.residual_df
        self.weights = self.dfs
        self.prior_scales = KroneckerScatter(prior.scales, scatter.statistic_types)
        self.strengths = tuple(wishart.prior_df * wishart.order for wishart in wisharts)
        self.is_profiled = False

    def profiled(self) -> Self:
        if self.is_profiled:
            return self
        bound = copy.copy(self)
        bound.is_profiled = True
        return bound

    def balanced(self, factors: Factors) -> Factors:
        _, traces = self.prior_scales.relative(factors)
        multipliers = balance(tuple(traces), self.strengths)
        return [
            factor.scaled(1 / multiplier)
            for factor, multiplier in zip(factors, multipliers, strict=True)
        ]

    def _multipliers(self, traces: Sequence[float]) -> Sequence[float]:
        """The `c_k` by which the profiled bound divides the factors; otherwise they are 1."""
        return balance(tuple(traces), self.strengths) if self.is_profiled else [1.0] * len(traces)

    def prior_term(self, factors: Factors) -> float:
        """`Σ c_k t_k − a_k log c_k`, over the modes that have a strength `a_k`."""
        _, traces = self.prior_scales.relative(factors)
        terms = zip(self._multipliers(traces), traces, self.strengths, strict=True)
        return sum(
            multiplier * trace - strength * math.log(multiplier)
            for multiplier, trace, strength in terms
            if strength
        )

    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        if not self.strengths[mode]:
            return 0.0
        scales, traces = self.prior_scales.relative(factors)
        return self._multipliers(traces)[mode] * scales[mode]

    def prior_couplings(self, factors: Factors, directions: list[Array]) -> Sequence[Array | float]:
        """Only the profiled term couples the modes, through the change in each `c_k`.

        The directions lower `log t_k` at the rates `r_k`. Since `c_k t_k = a_k − μ`, and the
        product of the `c_k` stays 1, μ rises by `Σ r_k / Σ 1/(c_k t_k)`. A mode's coupling is its
        whitened d×d prior scale times the fall in its `c_k`.
        """
        if not self.is_profiled:
            return [0.0] * len(factors)
        scales, traces = self.prior_scales.relative(factors)
        multipliers = np.array(self._multipliers(traces))
        rates = np.array(list(map(np.vdot, scales, directions))) / traces
        balanced_traces = multipliers * traces
        root_change = rates.sum() / (1 / balanced_traces).sum()
        changes = multipliers * (root_change / balanced_traces - rates)
        return [change * scale for change, scale in zip(changes, scales, strict=True)]

    def prior_logdets(self) -> Sequence[float]:
        return [factor.logdet for factor in self.prior_scales.factors]
