"""The mean-field family: an inverse-Wishart law for each factor of a separable model."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import digamma

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.public import Covariance, public
from kronmanifold._matrices.distributions.densities import normal_logpdf
from kronmanifold._matrices.distributions.inverse_wishart import InverseWishart, draw_root
from kronmanifold._matrices.factors.base import Factor, Factors, unit_determinants
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._types import Array

from .base import Family, at_levels, check_mean_exists, prior_name, unknown_prior
from .bound import Bound, Wishart


def _own_priors(priors: Sequence[Any], pilot: Pilot) -> tuple[list[float], Factors]:
    metadata, orders = pilot.metadata, tuple(prior and prior.operator.order for prior in priors)
    pairs = zip(metadata.subspace.dims, metadata.structures, strict=True)
    if orders != (wanted := tuple(size if s.is_full else None for size, s in pairs)):
        raise ValueError(
            f"The priors' scales have orders {orders}, and the modes need {wanted}."
            + " A structured mode takes None, since it has no prior." * (None in wanted)
        )
    dfs, scales = [0.0] * len(priors), list(pilot.diagonal)
    for mode, (prior, kept) in enumerate(zip(priors, metadata.subspace.kept, strict=True)):
        if prior is not None:
            check_mean_exists(prior.df + metadata.fibres(mode), orders[mode])
            dfs[mode] = prior.df - orders[mode] + len(kept)
            scales[mode] = at_levels(Cholesky.of(prior.operator.dense()), kept)
    return dfs, scales


def _priors(prior: Any, pilot: Pilot) -> tuple[Sequence[float], Factors]:
    """The degrees of freedom and the scale of each factor's prior."""
    ranks, name = pilot.metadata.subspace.ranks, prior_name(prior)
    if isinstance(prior, list | tuple) and all(
        isinstance(one, InverseWishart | None) for one in prior
    ):
        return _own_priors(prior, pilot)
    if name == "weak":
        modes = enumerate(pilot.metadata.structures)
        scales = [pilot.centre_of(k) if s.is_full else pilot.diagonal[k] for k, s in modes]
        return [size + 2 for size in ranks], scales
    if name == "isotropic":
        share = (pilot.trace / pilot.metadata.freedom) ** (1 / len(ranks))
        return [size + 2 for size in ranks], [Diagonal(np.full(d, share / d)) for d in ranks]
    choices = "'weak', 'isotropic' or a list of one InverseWishart for each mode"
    raise unknown_prior(prior, "mean-field", choices)


@lru_cache(1)
def balance(traces: tuple[float, ...], strengths: tuple[float, ...]) -> Sequence[float]:
    """The `c_k` with product 1 that minimise `Σ c_k t_k − a_k log c_k`.

    They are `(a_k − μ) / t_k`. In `x = log(min a − μ)` the constraint is convex and increasing,
    so Newton's method converges from the right with no safeguard.
    """
    if 0 in strengths:  # A mode with no prior takes up the scale, so μ is 0.
        shares = [strength / trace or 1 for strength, trace in zip(strengths, traces, strict=True)]
        shares[strengths.index(0)] /= math.prod(shares)
        return shares
    gaps = [strength - min(strengths) for strength in strengths]
    target = sum(map(math.log, traces))
    x = target / len(traces)
    for _ in range(100):
        least = math.exp(x)
        excess = sum(math.log(gap + least) for gap in gaps) - target
        step = excess / sum(least / (gap + least) for gap in gaps)
        x -= step
        if step < 1e-9:
            break
    return [(gap + math.exp(x)) / trace for gap, trace in zip(gaps, traces, strict=True)]


class MeanFieldBound(Bound):
    """The penalty is `Σ t_k`, where `t_k = tr(B_k⁻¹ Λ_k)`.

    Only this penalty decides how the factors share the scale, so that direction is nearly flat
    and any iteration crawls along it. The profiled bound solves it exactly at each point.
    A structured mode has no prior: its parameters are maximised.
    """

    def __init__(
        self, scatter: Scatter, pilot: Pilot, dfs: Sequence[float], scales: Factors
    ) -> None:
        metadata = pilot.metadata
        laws = [
            Wishart(s.size * s.is_full, dfs[k] * s.is_full, metadata.fibres(k))
            for k, s in enumerate(metadata.structures)
        ]
        super().__init__(scatter, pilot, laws)
        self.scale, self.weights = metadata.freedom, self.dfs
        self.prior_scales = KroneckerScatter(scales, metadata.statistic_types)
        self.strengths = tuple(law.prior_df * law.order for law in laws)
        self.is_profiled = False

    def profiled(self) -> Self:
        if self.is_profiled:
            return self
        twin = copy.copy(self)
        twin.is_profiled = True
        return twin

    def balanced(self, factors: Factors) -> Factors:
        multipliers = balance(tuple(self.prior_scales.relative(factors)[1]), self.strengths)
        return [factor.scaled(1 / c) for factor, c in zip(factors, multipliers, strict=True)]

    def filling_scale(self) -> float:
        """That of the posterior mean, less what would blow up a seldom observed level.

        A factor's mean is `N / (N − d − 1)` times `B_k`, so filling gaps under it adds the variance
        of d + 1 fibres in each round. Only a level's observed fibres draw that back, so no more
        than half of their number is let in.
        """
        metadata = self.pilot.metadata
        scale = 1.0
        for mode, law in enumerate(self.wisharts):
            if law.order:
                enough = min(2 * (law.order + 1), metadata.fibres(mode))
                share = min(float(metadata.observed_fibres(mode).min()) / enough, 1.0)
                scale *= (law.df / (law.df - law.order - 1)) ** share
        return scale

    def error_scale(self) -> float:
        return 1.0

    def _multipliers(self, traces: Sequence[float]) -> Sequence[float]:
        return balance(tuple(traces), self.strengths) if self.is_profiled else [1.0] * len(traces)

    def penalty(self, factors: Factors) -> float:
        traces = self.prior_scales.relative(factors)[1]
        terms = zip(self._multipliers(traces), traces, self.strengths, strict=True)
        return sum(c * trace - strength * math.log(c) for c, trace, strength in terms if strength)

    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        if not self.strengths[mode]:
            return 0.0
        scales, traces = self.prior_scales.relative(factors)
        return self._multipliers(traces)[mode] * scales[mode]

    def penalty_couplings(
        self, factors: Factors, directions: list[Array]
    ) -> Sequence[Array | float]:
        if not self.is_profiled:
            return [0.0] * len(factors)
        scales, traces = self.prior_scales.relative(factors)
        multipliers = np.array(self._multipliers(traces))
        rates = np.array(list(map(np.vdot, scales, directions))) / traces
        slack = multipliers * traces
        root_change = rates.sum() / (1 / slack).sum()
        changes = multipliers * (root_change / slack - rates)
        return [change * scale for change, scale in zip(changes, scales, strict=True)]

    def prior_logdets(self) -> Sequence[float]:
        return [factor.logdet for factor in self.prior_scales.factors]


class MeanField(Family):
    name, advice = "mean-field", "Add observations."
    assumptions = (
        "Intervals assume that the covariance is separable: each pools all the fibres of its "
        "mode, and is too narrow if their correlations differ."
    )

    @classmethod
    def bound(cls, prior: Any, scatter: Scatter, pilot: Pilot) -> Bound:
        return MeanFieldBound(scatter, pilot, *_priors(prior, pilot))

    @classmethod
    def has_moving_centre(cls, data: Dataset, prior: Any) -> bool:
        metadata = data.metadata
        if not data.has_gaps or prior_name(prior) != "weak":
            return False
        return any(map(metadata.has_thin_pairs, range(len(metadata.structures))))

    def wishart_of(self, mode: int) -> tuple[int, int]:
        return mode, 0 if self.parameters_of(mode) else self.centre.dims[mode]

    def _draw_factor(self, mode: int, rng: np.random.Generator) -> Factor:
        centre = self.centre.factors[mode]
        law = self.parameters_of(mode)
        if law is not None:
            # The law is stated for a fibre of average variance, and not at the centre's scale.
            return law.draw(rng).scaled(centre.variances.mean() / law.estimate.variances.mean())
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
        structured = [mode for mode, law in enumerate(self.parameters) if law is not None]
        if structured:
            # A structured mode's law holds the whole error of the scale, which counts only once.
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
        """There is no closed form; this is the normal law with the predictive covariance."""
        return normal_logpdf(distances, logdets, cells)
