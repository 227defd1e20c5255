"""The mean-field family's ELBO."""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from kronmanifold._linalg.factors import Factors
from kronmanifold._model.pilot import Pilot
from kronmanifold._types import Array

from .bound import Bound, Wishart
from .scatter import KroneckerScatter, Scatter

# Newton's method for the sharing of scale stops at this step in a logarithm.
_BALANCE_TOLERANCE = 1e-9
_MOST_BALANCE_STEPS = 100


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
    """The penalty is `Σ t_k`, where `t_k = tr(B_k⁻¹ Λ_k)`.

    Only this penalty decides how the factors share the scale, so that direction is nearly flat
    and any iteration crawls along it. The profiled bound solves it exactly at each point.
    A structured mode has no prior: its parameters are maximised.

    Attributes:
        prior_scales: The `Λ_k`.
        strengths: For each mode, its prior's degrees of freedom times its order.
        is_profiled: Whether the sharing of scale is solved for.
    """

    def __init__(
        self, scatter: Scatter, pilot: Pilot, dfs: Sequence[float], scales: Factors
    ) -> None:
        metadata = pilot.metadata
        wisharts = []
        for mode, structure in enumerate(metadata.structures):
            order = structure.wishart_order
            prior_df = dfs[mode] if order else 0
            wisharts.append(Wishart(order, prior_df, metadata.fibres(mode)))
        super().__init__(scatter, pilot, wisharts)
        self.scale = metadata.freedom
        self.weights = self.dfs
        self.prior_scales = KroneckerScatter(scales, metadata.statistic_types)
        self.strengths = tuple(wishart.prior_df * wishart.order for wishart in wisharts)
        self.is_profiled = False

    def profiled(self) -> Self:
        if self.is_profiled:
            return self
        twin = copy.copy(self)
        twin.is_profiled = True
        return twin

    def balanced(self, factors: Factors) -> Factors:
        _, traces = self.prior_scales.relative(factors)
        multipliers = balance(tuple(traces), self.strengths)
        return [
            factor.scaled(1 / multiplier)
            for factor, multiplier in zip(factors, multipliers, strict=True)
        ]

    def filling_scale(self) -> float:
        """That of the posterior mean, less what would blow up a seldom observed level.

        A factor's mean is `N / (N − d − 1)` times `B_k`, so filling gaps under it adds the variance
        of d + 1 fibres in each round. Only a level's observed fibres draw that back, so no more
        than half of their number is let in. The other modes' excess reaches that level too, so the
        whole is cut by how much less it is observed than the average level.
        """
        metadata = self.pilot.metadata
        scale = 1.0
        for mode, wishart in enumerate(self.wisharts):
            if wishart.order:
                enough = min(2 * (wishart.order + 1), metadata.fibres(mode))
                share = min(float(metadata.observed_fibres(mode).min()) / enough, 1.0)
                scale *= (wishart.df / (wishart.df - wishart.order - 1)) ** share
        shares = [
            metadata.level_shares(mode)
            for mode, structure in enumerate(self.structures)
            if not structure.bridges_levels
        ]
        evenness = min((of_mode.min() / of_mode.mean() for of_mode in shares), default=1.0)
        return scale ** float(evenness)

    def error_scale(self) -> float:
        return 1.0

    def _multipliers(self, traces: Sequence[float]) -> Sequence[float]:
        """The `c_k` by which the profiled bound divides the factors; otherwise they are 1."""
        return balance(tuple(traces), self.strengths) if self.is_profiled else [1.0] * len(traces)

    def _penalty_of(self, traces: Sequence[float]) -> float:
        """`Σ c_k t_k − a_k log c_k`, over the modes that have a strength `a_k`."""
        terms = zip(self._multipliers(traces), traces, self.strengths, strict=True)
        return sum(
            multiplier * trace - strength * math.log(multiplier)
            for multiplier, trace, strength in terms
            if strength
        )

    def penalty(self, factors: Factors) -> float:
        _, traces = self.prior_scales.relative(factors)
        return self._penalty_of(traces)

    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        if not self.strengths[mode]:
            return 0.0
        scales, traces = self.prior_scales.relative(factors)
        return self._multipliers(traces)[mode] * scales[mode]

    def penalty_couplings(
        self, factors: Factors, directions: list[Array]
    ) -> Sequence[Array | float]:
        """Only the profiled penalty couples the modes, through the change in each `c_k`.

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
