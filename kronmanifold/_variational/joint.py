"""The joint family: one inverse-Wishart with a Kronecker scale, for an unstructured model.

The prior is `Σ ~ IW(ν₀, Λ)`, and the approximation is `IW(ν, ν B)` with `B = ⊗B_k`. The best ν is
`N = ν₀ + n`, whatever B is. There, up to a constant,

    −2 ELBO = N log|B| + tr(B⁻¹(S + Λ)).

Its gradient by `B_k` is `N d_{-k} B_k⁻¹ − B_k⁻¹ T_k(S + Λ) B_k⁻¹`, which is zero at the update

    B_k = T_k(S + Λ) / (N d_{-k}).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import MAX_INFLATION
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor, Factors, scale_first
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._types import Array

from .bound import Bound, InverseWishartDf
from .pilot import Pilot
from .scatter import KroneckerScatter, Scatter

PRIORS = "weak", "isotropic", "sample-covariance"
# The weak prior counts as this many observations.
WEAK_WEIGHT = 0.01


class JointPrior(NamedTuple):
    """`IW(df, Λ)` on the whole covariance, where `Λ = scale + data_share · S`."""

    df: float
    scale: Scatter | None
    logdet: float | None
    data_share: float = 0.0

    @classmethod
    def separable(cls, df: float, scale: Factors, pilot: Pilot) -> "JointPrior":
        statistic_types = [structure.statistic for structure in pilot.structures]
        return cls(df, KroneckerScatter(scale, statistic_types), Kronecker(scale).logdet())

    @classmethod
    def named(cls, name: str, pilot: Pilot) -> "JointPrior":
        """One of the `PRIORS`. The last two are the paper's."""
        cells = math.prod(pilot.dims)
        if name == "weak":
            scale = scale_first(pilot.centre, WEAK_WEIGHT)
            return cls.separable(cells + 1 + WEAK_WEIGHT, scale, pilot)
        if name == "isotropic":
            identities = [DiagonalFactor(np.ones(size)) for size in pilot.dims]
            variance = pilot.trace / pilot.residual_df / cells
            return cls.separable(cells + 2, scale_first(identities, variance), pilot)
        return cls(cells + 2, scale=None, logdet=None, data_share=1 / pilot.residual_df)


class JointBound(Bound):
    """The prior's term is `tr((⊗B_k)⁻¹ Λ)`: the prior's scale adds to the scatter."""

    def __init__(self, scatter: Scatter, pilot: Pilot, prior: JointPrior) -> None:
        wishart = InverseWishartDf(math.prod(pilot.dims), prior.df, pilot.residual_df)
        super().__init__(scatter, pilot, [wishart])
        self.prior = prior
        self.data_weight = 1 + prior.data_share
        self.divisor = wishart.df
        self.weights = [self.divisor * self.cells / size for size in pilot.dims]

    def prior_term(self, factors: Factors) -> float:
        scale = self.prior.scale
        if scale is None:
            return 0.0
        [statistic] = scale.statistics(factors, [0])
        return scale.statistic_types[0].trace(statistic, factors[0])

    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        return 0.0 if self.prior.scale is None else self.prior.scale.statistics(factors, [mode])[0]

    def prior_couplings(self, factors: Factors, directions: list[Array]) -> Sequence[Array | float]:
        if self.prior.scale is None:
            return [0.0] * len(factors)
        return self.prior.scale.couplings(factors, directions)

    def prior_logdets(self) -> Sequence[float] | None:
        if self.prior.logdet is not None:
            return [self.prior.logdet]
        if not self.prior.data_share or self.pilot.residual_df < self.cells:
            return None
        try:
            white = Cholesky.of(self.scatter.dense(self.start) * self.prior.data_share)
        except (np.linalg.LinAlgError, NotImplementedError):
            return None
        if white.inflation * self.cells > MAX_INFLATION:
            return None
        return [white.logdet + Kronecker(self.start).logdet()]


class LikelihoodBound(JointBound):
    """No prior: the cost is −2 times the normal log likelihood of a scatter, over the count."""

    is_restricted = False
    has_prior = False

    def __init__(self, scatter: Scatter, pilot: Pilot, count: float) -> None:
        # The divisor is the full count, so the mean's degrees of freedom are given back.
        super().__init__(scatter, pilot, JointPrior(count - pilot.residual_df, None, None))

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        return 1.0
