"""The mean-field family: an inverse-Wishart distribution for each factor of a separable model."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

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
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._types import Array

from .base import Family, Prior, at_levels, check_mean_exists, prior_name, unknown_prior
from .bound import Bound, SeparablePrior, Wishart

# Newton's method for the sharing of scale stops at this step in a logarithm.
_BALANCE_TOLERANCE = 1e-9
_MOST_BALANCE_STEPS = 100

# With this many fibres for each level, a prior is too light for its centre to move other modes.
_FIBRES_TO_OUTWEIGH_PRIOR = 20

# With fewer fibres than levels, a partial correlation is all but unknown.
_LEAST_PARTIAL_DF = 2


class _Priors(NamedTuple):
    """The degrees of freedom and the scale of each factor's prior.

    A mode with no inverse-Wishart has placeholders, which never enter the bound.
    """

    dfs: Sequence[float]
    scales: Factors


def _check_orders(priors: Sequence[InverseWishart | None], metadata: Metadata) -> None:
    """A caller's prior is of all the levels of its mode, whether or not they are kept."""
    orders = tuple(None if prior is None else prior.operator.order for prior in priors)
    wanted = tuple(
        size if structure.wishart_order else None
        for size, structure in zip(metadata.subspace.dims, metadata.structures, strict=True)
    )
    if orders != wanted:
        hint = " A structured mode takes None, since it has no prior." if None in wanted else ""
        raise ValueError(
            f"The priors' scales have orders {orders}, and the modes need {wanted}.{hint}"
        )


def _own_priors(priors: Sequence[InverseWishart | None], pilot: Pilot) -> _Priors:
    """The marginals of a caller's priors on the kept levels."""
    metadata = pilot.metadata
    _check_orders(priors, metadata)
    dfs = [0.0] * len(priors)
    scales = list(pilot.diagonal)
    for mode, prior in enumerate(priors):
        if prior is None:
            continue
        order = prior.operator.order
        kept = metadata.subspace.kept[mode]
        check_mean_exists(prior.df + metadata.fibres(mode), order)
        # The marginal of a block has one degree of freedom less for each row left out.
        dfs[mode] = prior.df - order + len(kept)
        scales[mode] = at_levels(Cholesky.of(prior.operator.dense()), kept)
    return _Priors(dfs, scales)


def _priors(prior: Prior, pilot: Pilot) -> _Priors:
    """Each factor's prior, from a name or from a list of them."""
    if isinstance(prior, list | tuple) and all(
        isinstance(one, InverseWishart | None) for one in prior
    ):
        return _own_priors(prior, pilot)
    metadata = pilot.metadata
    ranks = metadata.subspace.ranks
    dfs = [rank + 2 for rank in ranks]  # With these, a prior's mean is its scale.
    name = prior_name(prior)
    if name == "weak":
        centres = [
            pilot.mean_field_centre(mode) if structure.wishart_order else pilot.diagonal[mode]
            for mode, structure in enumerate(metadata.structures)
        ]
        return _Priors(dfs, centres)
    if name == "isotropic":
        trace_of_each = (pilot.trace / metadata.freedom) ** (1 / len(ranks))
        return _Priors(dfs, [Diagonal(np.full(rank, trace_of_each / rank)) for rank in ranks])
    choices = "'weak', 'isotropic' or a list of one InverseWishart for each mode"
    raise unknown_prior(prior, "mean-field", choices)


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

    def separable_prior(self) -> SeparablePrior:
        def weight(traces: Sequence[float], mode: int) -> float:
            return self._multipliers(traces)[mode]

        return SeparablePrior(self.prior_scales.factors, self._penalty_of, weight)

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


class MeanField(Family):
    """Independent factors, each an inverse-Wishart or a structure with normal parameters."""

    name = "mean-field"
    advice = "Add observations."

    @classmethod
    def bound(cls, prior: Prior, scatter: Scatter, pilot: Pilot) -> Bound:
        priors = _priors(prior, pilot)
        return MeanFieldBound(scatter, pilot, priors.dfs, priors.scales)

    @classmethod
    def is_centred_on_fit(cls, metadata: Metadata, prior: Prior) -> bool:
        """A full mode's weak prior weighs about as much as one fibre for each level.

        The pilot estimate treats the other modes as uncorrelated. As the centre of so heavy a
        prior, it would draw their correlations towards zero.
        """
        ranks = metadata.subspace.ranks
        return prior_name(prior) == "weak" and any(
            metadata.fibres(mode) < _FIBRES_TO_OUTWEIGH_PRIOR * ranks[mode]
            for mode in metadata.full_modes
        )

    @classmethod
    def has_moving_centre(cls, data: Dataset, prior: Prior) -> bool:
        metadata = data.metadata
        if not data.has_gaps or prior_name(prior) != "weak":
            return False
        return any(map(metadata.has_thin_pairs, range(len(metadata.structures))))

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
