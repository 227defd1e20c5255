"""The joint family: one inverse-Wishart with a Kronecker scale, for an unstructured model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.distributions.densities import t_logpdf
from kronmanifold._matrices.distributions.inverse_wishart import InverseWishart, draw_dense
from kronmanifold._matrices.factors.base import Factors, scale_first
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg.dense import MAX_INFLATION, along
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.dataset.subspace import Subspace
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.dense import DenseScatter
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._types import Array

from .base import Family, Prior, at_levels, check_mean_exists, prior_name, unknown_prior
from .bound import Bound, SeparablePrior, Wishart
from .mean_field import MeanField

# The weak prior counts as this many observations.
WEAK_WEIGHT = 0.01


class JointPrior(NamedTuple):
    """`IW(df, Λ)` on the whole covariance, where `Λ = scale + data_share · S`."""

    df: float
    scale: Scatter | None
    logdet: float | None
    data_share: float = 0.0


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
        identities = [Diagonal(np.ones(size)) for size in ranks]
        variance = pilot.trace / metadata.freedom / cells
        return _separable(cells + 2, scale_first(identities, variance), metadata)
    if name == "sample-covariance":
        return JointPrior(cells + 2, scale=None, logdet=None, data_share=1 / metadata.freedom)
    names = "'weak', 'isotropic', 'sample-covariance', 'empirical-bayes' (family 'exact' only)"
    raise unknown_prior(prior, "joint or exact", f"{names} or an InverseWishart")


def _product_of_others(traces: Sequence[float], mode: int) -> float:
    return math.prod(traces) / traces[mode]


class JointBound(Bound):
    """The penalty is `tr((⊗B_k)⁻¹ Λ)`: the prior's scale adds to the scatter."""

    def __init__(self, scatter: Scatter, pilot: Pilot, prior: JointPrior) -> None:
        ranks = pilot.metadata.subspace.ranks
        wishart = Wishart(math.prod(ranks), prior.df, pilot.metadata.freedom)
        super().__init__(scatter, pilot, [wishart])
        self.prior = prior
        self.data_weight = 1 + prior.data_share
        self.scale = wishart.df
        self.weights = [self.scale * self.cells / size for size in ranks]

    def penalty(self, factors: Factors) -> float:
        scale = self.prior.scale
        if scale is None:
            return 0.0
        [statistic] = scale.statistics(factors, [0])
        return scale.statistic_types[0].trace(statistic, factors[0])

    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        return 0.0 if self.prior.scale is None else self.prior.scale.statistics(factors, [mode])[0]

    def penalty_couplings(
        self, factors: Factors, directions: list[Array]
    ) -> Sequence[Array | float]:
        if self.prior.scale is None:
            return [0.0] * len(factors)
        return self.prior.scale.couplings(factors, directions)

    def separable_prior(self) -> SeparablePrior | None:
        scale = self.prior.scale
        if scale is None:
            return SeparablePrior(self.start, lambda _: 0.0, lambda _, mode: 0.0)
        if isinstance(scale, KroneckerScatter):
            return SeparablePrior(scale.factors, math.prod, _product_of_others)
        return None

    def prior_logdets(self) -> Sequence[float] | None:
        if self.prior.logdet is not None:
            return [self.prior.logdet]
        if not self.prior.data_share or self.pilot.metadata.freedom < self.cells:
            return None
        try:
            white = Cholesky.of(self.scatter.dense(self.start) * self.prior.data_share)
        except (np.linalg.LinAlgError, NotImplementedError):
            return None
        if white.inflation * self.cells > MAX_INFLATION:
            return None
        return [white.logdet + Kronecker(self.start).logdet()]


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
