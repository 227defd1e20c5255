"""The joint family: one inverse-Wishart law with a Kronecker scale, for an unstructured model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.sketch import Sketch
from .._data.subspace import Subspace
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import MAX_INFLATION, Cholesky, Frame
from .._scatter.base import Scatter
from .._types import Array
from .bound import Bound
from .priors import JointPrior, joint_prior


class JointBound(Bound):
    """The penalty is `tr((⊗B_k)⁻¹ Λ)`: the prior's scale adds to the scatter."""

    family = "joint"

    def __init__(self, scatter: Scatter, sketch: Sketch, prior: JointPrior) -> None:
        super().__init__(scatter, sketch, [math.prod(sketch.dims)], [prior.df])
        self.prior = prior
        self.data_weight = 1 + prior.data_share
        self.scale = self.dfs[0]
        self.weights = [self.scale * self.cells / size for size in sketch.dims]

    @classmethod
    def under(cls, prior: Any, subspace: Subspace, scatter: Scatter, sketch: Sketch) -> Bound:
        return cls(scatter, sketch, joint_prior(prior, sketch, subspace))

    def penalty(self, frame: Frame) -> float:
        return 0.0 if self.prior.scale is None else self.prior.scale.grams(frame, [0])[0].trace()

    def prior_statistic(self, frame: Frame, mode: int) -> Array | float:
        return 0.0 if self.prior.scale is None else self.prior.scale.grams(frame, [mode])[0]

    def penalty_couplings(self, frame: Frame, directions: list[Array]) -> Sequence[Array | float]:
        if self.prior.scale is None:
            return [0.0] * len(frame)
        return self.prior.scale.couplings(frame, directions)

    def prior_logdets(self) -> Sequence[float] | None:
        if self.prior.logdet is not None:
            return [self.prior.logdet]
        if not self.prior.data_share or self.sketch.n < self.cells:
            return None
        try:
            white = Cholesky.of(self.scatter.dense(self.start) * self.prior.data_share)
        except np.linalg.LinAlgError:
            return None
        if white.inflation * self.cells > MAX_INFLATION:
            return None
        return [white.logdet + KroneckerMatrix._from_roots(self.start).logdet()]


class Likelihood(JointBound):
    """With no prior, the optimum is the maximum-likelihood estimate."""

    def __init__(self, count: float, scatter: Scatter, sketch: Sketch) -> None:
        # The divisor is the full count, so the mean's degree of freedom is given back.
        super().__init__(scatter, sketch, JointPrior(count - sketch.n, None, None))

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        return 1.0
