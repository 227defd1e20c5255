"""What the bounds of all families share.

A bound is a function of factors `B_k` with `E[Σ⁻¹] = ⊗B_k⁻¹`. Up to a constant, −2 · ELBO is

    Σ_k weight_k log|B_k| + tr((⊗B_k)⁻¹ S) + penalty(B),

and a family supplies the weights and the prior's penalty. Everything is computed in the frame of
the `B_k`, where the optimum has `statistic_k = weight_k · I`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._data.sketch import Sketch
from .._distributions.special import log_gamma_rise
from .._linalg.roots import Frame, identity, scale_first, unit_determinants
from .._scatter.base import Scatter
from .._types import Array


class Evaluation(NamedTuple):
    """One pass over the data at one point, shared by the cost and its derivatives.

    Attributes:
        frame: The point.
        grams: The data's Gram matrices in its frame.
        updates: Each factor's best value with the others fixed, in the same frame.
        misfits: Each update less the identity.
        residual: The largest root-mean-square relative change that an update would make.
        cost: −2 · ELBO over the bound's `scale`, less a constant.
    """

    frame: Frame
    grams: Sequence[Array]
    updates: Sequence[Array]
    misfits: Sequence[Array]
    residual: float
    cost: float


class Bound(ABC):
    """The ELBO of one family on one scatter matrix, at the optimal degrees of freedom.

    Attributes:
        family: The family's name.
        orders: The order of each inverse-Wishart law in the approximation.
        prior_dfs: The prior's degrees of freedom for each of those.
        dfs: The optimal degrees of freedom for each of those.
        weights: The weight of each factor's log-determinant.
        scale: The divisor that brings the cost's Hessian near the pullback metric.
        data_weight: The weight of the scatter matrix.
    """

    family: str
    weights: Sequence[float]
    scale: float
    data_weight = 1.0

    def __init__(
        self, scatter: Scatter, sketch: Sketch, orders: Sequence[int], prior_dfs: Sequence[float]
    ) -> None:
        self.scatter, self.sketch = scatter, sketch
        self.orders, self.prior_dfs = orders, prior_dfs
        self.cells = math.prod(sketch.dims)
        self.added_dfs = [sketch.n * self.cells / order for order in orders]
        self.dfs = [prior + added for prior, added in zip(prior_dfs, self.added_dfs, strict=True)]

    @abstractmethod
    def penalty(self, frame: Frame) -> float:
        """The prior's part of the cost."""

    @abstractmethod
    def prior_statistic(self, frame: Frame, mode: int) -> Array | float:
        """The prior's part of a mode's statistic."""

    @abstractmethod
    def penalty_couplings(self, frame: Frame, directions: list[Array]) -> Sequence[Array | float]:
        """The prior's part of `Scatter.couplings`."""

    @abstractmethod
    def prior_logdets(self) -> Sequence[float] | None:
        """The log-determinant of each prior scale, or None if the prior is improper."""

    def profiled(self) -> Self:
        """The bound with the sharing of scale among the factors solved for."""
        return self

    def balanced(self, frame: Frame) -> Frame:
        """The same Kronecker product, with its scale shared as suits the bound best."""
        return frame

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        """`E[Σ]` over `⊗B_k`."""
        return math.prod(
            df / (df - order - 1) for df, order in zip(dfs or self.dfs, self.orders, strict=True)
        )

    @cached_property
    def start(self) -> Frame:
        """The point whose posterior mean is the sketch's centre."""
        return unit_determinants(scale_first(self.sketch.centre, 1 / self.mean_scale()))

    def evaluate(self, frame: Frame, grams: Sequence[Array] | None = None) -> Evaluation:
        grams = self.scatter.grams(frame) if grams is None else grams
        cost = self.penalty(frame) + self.data_weight * grams[0].trace()
        # Pivots are taken relative to the start's: a large total would round small changes away.
        for weight, root, origin in zip(self.weights, frame, self.start, strict=True):
            ratios = root.root.diagonal() / origin.root.diagonal()
            cost += 2 * weight * sum(map(math.log, ratios.tolist()))
        updates = [self.update(frame, mode, gram) for mode, gram in enumerate(grams)]
        misfits = [update - identity(len(update)) for update in updates]
        residual = math.sqrt(max(np.vdot(misfit, misfit) / len(misfit) for misfit in misfits))
        return Evaluation(frame, grams, updates, misfits, residual, float(cost) / self.scale)

    def update(self, frame: Frame, mode: int, gram: Array) -> Array:
        """A factor's best value with the others fixed, from its Gram matrix, in the frame."""
        return (self.data_weight * gram + self.prior_statistic(frame, mode)) / self.weights[mode]

    def gradient(self, at: Evaluation) -> list[Array]:
        """The Euclidean gradient of the cost."""
        parts = zip(at.frame, at.misfits, self.weights, strict=True)
        return [root.dual(misfit * (-weight / self.scale)) for root, misfit, weight in parts]

    def hessian(self, at: Evaluation, vector: Sequence[Array]) -> list[Array]:
        """The Euclidean Hessian of the cost, applied to symmetric matrices."""
        directions = [root.whiten(part) for root, part in zip(at.frame, vector, strict=True)]
        of_data = self.scatter.couplings(at.frame, directions)
        of_prior = self.penalty_couplings(at.frame, directions)
        products = []
        for mode, (root, direction) in enumerate(zip(at.frame, directions, strict=True)):
            own = 2 * direction.dot(at.updates[mode]) - direction
            white = own * self.weights[mode] + self.data_weight * of_data[mode] + of_prior[mode]
            products.append(root.dual(white / self.scale))
        return products

    @cached_property
    def _elbo_constant(self) -> float | None:
        logdets = self.prior_logdets()
        if logdets is None:
            return None
        values = self.sketch.n * self.cells
        constant = -values / 2 * math.log(2 * math.pi)
        for order, prior, added, logdet in zip(
            self.orders, self.prior_dfs, self.added_dfs, logdets, strict=True
        ):
            df = prior + added
            constant += values / 2 * math.log(2) + prior / 2 * logdet
            constant += log_gamma_rise(prior, added, order) + df * order / 2 * (1 - math.log(df))
        origin = zip(self.weights, self.start, strict=True)
        return constant - sum(weight * root.logdet for weight, root in origin) / 2

    def elbo(self, cost: float) -> float | None:
        """The ELBO, with all its constants, that has this cost."""
        constant = self._elbo_constant
        return None if constant is None else constant - self.scale * cost / 2
