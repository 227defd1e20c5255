"""The joint and mean-field families, and maximum likelihood: their priors and distributions."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import digamma

from kronmanifold._linalg.covariance import Covariance, public
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.densities import normal_logpdf, t_logpdf
from kronmanifold._linalg.factors import (
    Cholesky,
    DiagonalFactor,
    Factor,
    Factors,
    scale_first,
    unit_determinants,
)
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._linalg.wishart import InverseWishart, draw_dense, draw_root
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound
from kronmanifold._variational.joint import JointBound, JointPrior
from kronmanifold._variational.mean_field import MeanFieldBound
from kronmanifold._variational.scatter import DenseScatter, KroneckerScatter, Scatter

from .dataset import Dataset
from .expectation import Expectation
from .family import Family, Optimum, Prior, at_levels, check_mean_exists, prior_name, unknown_prior
from .metadata import Metadata, Subspace
from .pilot import Pilot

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
        return _Priors(dfs, [DiagonalFactor(np.full(rank, trace_of_each / rank)) for rank in ranks])
    choices = "'weak', 'isotropic' or a list of one InverseWishart for each mode"
    raise unknown_prior(prior, "mean-field", choices)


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


# The weak prior counts as this many observations.
WEAK_WEIGHT = 0.01


def _separable(df: float, scale: Factors, metadata: Metadata) -> JointPrior:
    return JointPrior(
        df, KroneckerScatter(scale, metadata.statistic_types), Kronecker(scale).logdet()
    )


def _own_prior(prior: InverseWishart, metadata: Metadata) -> JointPrior:
    """The marginal of a caller's prior on the kept cells."""
    scale = prior.operator
    subspace = metadata.subspace
    cells = math.prod(subspace.dims)
    if scale.dims not in (subspace.dims, (cells,)):
        raise ValueError(
            f"The prior's scale has dims {scale.dims}. The data need a KroneckerMatrix of dims "
            f"{subspace.dims}, or a dense matrix of order {cells}."
        )
    check_mean_exists(prior.df + metadata.freedom, cells)
    # The marginal of a block has one degree of freedom less for each row left out.
    df = prior.df - cells + math.prod(subspace.ranks)
    if scale.dims == subspace.dims:
        return _separable(df, list(map(at_levels, scale.factors, subspace.kept)), metadata)
    kept = subspace.select(np.arange(cells).reshape(subspace.dims)).ravel()
    block = at_levels(scale.factors[0], kept)
    scatter = DenseScatter(block.matrix, subspace.ranks, metadata.statistic_types)
    return JointPrior(df, scatter, block.logdet)


def _prior(prior: Prior, pilot: Pilot) -> JointPrior:
    """The prior that a caller's argument stands for."""
    metadata = pilot.metadata
    if isinstance(prior, InverseWishart):
        return _own_prior(prior, metadata)
    name = prior_name(prior)
    ranks = metadata.subspace.ranks
    cells = math.prod(ranks)
    if name == "weak":
        return _separable(cells + 1 + WEAK_WEIGHT, scale_first(pilot.centre, WEAK_WEIGHT), metadata)
    if name == "isotropic":
        identities = [DiagonalFactor(np.ones(size)) for size in ranks]
        variance = pilot.trace / metadata.freedom / cells
        return _separable(cells + 2, scale_first(identities, variance), metadata)
    if name == "sample-covariance":
        return JointPrior(cells + 2, scale=None, logdet=None, data_share=1 / metadata.freedom)
    names = "'weak', 'isotropic', 'sample-covariance', 'empirical-bayes' (family 'exact' only)"
    raise unknown_prior(prior, "joint or exact", f"{names} or an InverseWishart")


class Joint(Family):
    name = "joint"
    takes_noise = True

    @classmethod
    def bound(cls, prior: Prior, scatter: Scatter, pilot: Pilot) -> Bound:
        return JointBound(scatter, pilot, _prior(prior, pilot))

    @classmethod
    def imputing(cls, data: Dataset, prior: Prior) -> tuple[type[Family], Prior]:
        # A named prior is too weak to stop EM from fitting its own imputations.
        return (MeanField, None) if data.has_gaps and prior_name(prior) else (cls, prior)

    @property
    def _spare_df(self) -> float:
        """The scale matrix over the mean."""
        return self.dfs[0] - self.covariance.order - 1

    def wishart_of(self, mode: int) -> tuple[int, int]:
        return 0, self.covariance.order

    def draw(self, count: int, subspace: Subspace, rng: np.random.Generator) -> Array:
        scale = self.covariance.scaled(self._spare_df).embedded(subspace.embeddings)
        return draw_dense(self.dfs[0], scale, count, rng)

    def draw_residuals(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((count, *self.covariance.dims))
        stretch = np.sqrt(self._spare_df / rng.chisquare(self._spare_df + 2, count))
        return self.covariance.colour(noise) * along(stretch, 0, noise.ndim)

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        """A t distribution with `ν − p + 1` degrees of freedom, and the predictive covariance."""
        shape = self._spare_df / (self._spare_df + 2)
        logdets = logdets + cells * math.log(shape)
        return t_logpdf(distances / shape, logdets, cells, self._spare_df + 2)


class LikelihoodBound(JointBound):
    """The cost is −2 times the normal log likelihood of a scatter, over the count."""

    is_restricted = False
    has_prior = False

    def __init__(self, scatter: Scatter, pilot: Pilot) -> None:
        # The divisor is the full count, so the mean's degrees of freedom are given back.
        spent = pilot.metadata.count - pilot.metadata.freedom
        super().__init__(scatter, pilot, JointPrior(spent, None, None))

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        return 1.0


class NoPrior(Joint):
    name = "maximum-likelihood"

    @classmethod
    def bound(cls, prior: Prior, scatter: Scatter, pilot: Pilot) -> Bound:
        return LikelihoodBound(scatter, pilot)

    @classmethod
    def imputing(cls, data: Dataset, prior: Prior) -> tuple[type[Family], Prior]:
        return cls, prior

    @classmethod
    def at(cls, optimum: Optimum) -> Self:
        terms = optimum.terms
        return cls(
            centre=terms.signal,
            covariance=terms.total(),
            noise=optimum.fitted_noise(terms),
            dfs=[],
            prior_dfs=[],
            added_dfs=[],
            tails=optimum.expectation.tails,
        )

    def log_predictive(self, distances: Array, logdets: Array, cells: Array) -> Array:
        return normal_logpdf(distances, logdets, cells)
