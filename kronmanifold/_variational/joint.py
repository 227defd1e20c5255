"""The joint family's ELBO."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import MAX_INFLATION
from kronmanifold._linalg.factors import Cholesky, Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.pilot import Pilot
from kronmanifold._types import Array

from .bound import Bound, Wishart
from .scatter import Scatter


class JointPrior(NamedTuple):
    """`IW(df, Λ)` on the whole covariance, where `Λ = scale + data_share · S`."""

    df: float
    scale: Scatter | None
    logdet: float | None
    data_share: float = 0.0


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
