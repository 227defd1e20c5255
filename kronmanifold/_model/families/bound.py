"""What the bounds of all families share.

A bound is a function of factors `B_k` with `E[Σ⁻¹] = ⊗B_k⁻¹`. Up to a constant, −2 · ELBO is

    Σ_k weight_k log|B_k| + tr((⊗B_k)⁻¹ S) + penalty(B),

and a family supplies the weights and the prior's penalty. Everything is computed relative to the
`B_k`, so that at the optimum a full mode's update is the identity.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._matrices.distributions.special import log_gamma_rise
from kronmanifold._matrices.factors.base import Factor, Factors, scale_first, unit_determinants
from kronmanifold._matrices.linalg.dense import identity, symmetrize
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._matrices.structures.base import Update
from kronmanifold._matrices.structures.parametrised import Parametrised
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._types import Array


class Wishart(NamedTuple):
    """One inverse-Wishart law of an approximation. An order of 0 stands for a point estimate."""

    order: int
    prior_df: float
    added_df: float

    @property
    def df(self) -> float:
        return self.prior_df + self.added_df


class Evaluation:
    """One pass over the data at one point, shared by the cost and its derivatives.

    Attributes:
        factors: The point.
        statistics: The data's, relative to it.
        updates: Each factor's best value with the others fixed.
        cost: −2 · ELBO over the bound's `scale`, less a constant.
    """

    def __init__(
        self, factors: Factors, statistics: Sequence[Array], updates: Sequence[Update], cost: float
    ) -> None:
        self.factors, self.statistics, self.updates, self.cost = factors, statistics, updates, cost

    @cached_property
    def residual(self) -> float:
        """The largest root-mean-square relative change that an update would make."""
        return float(max([update.residual for update in self.updates]))


def _unwhitened(gradient: Array, factor: Factor) -> Array:
    """A gradient with respect to the whitened matrix, as one with respect to the matrix."""
    return symmetrize(factor.whitener.T.dot(gradient).dot(factor.whitener))


class Bound(ABC):
    """The ELBO of one family on one scatter matrix, at the optimal degrees of freedom.

    Attributes:
        laws: The inverse-Wishart laws of the approximation.
        weights: The weight of each factor's log-determinant.
        scale: The divisor that brings the cost's Hessian near the pullback metric.
        data_weight: The weight of the scatter matrix.
        is_restricted: Whether the mean is integrated out, as in REML, rather than maximised.
    """

    weights: Sequence[float]
    scale: float
    data_weight = 1.0
    is_restricted = True

    def __init__(self, scatter: Scatter, pilot: Pilot, laws: Sequence[Wishart]) -> None:
        self.scatter, self.pilot, self.wisharts = scatter, pilot, laws
        self.structures = pilot.metadata.structures
        self.cells = math.prod(pilot.metadata.subspace.ranks)
        self.dfs = [law.df for law in laws]

    @abstractmethod
    def penalty(self, factors: Factors) -> float:
        """The prior's part of the cost."""

    @abstractmethod
    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        """The prior's part of a mode's statistic."""

    @abstractmethod
    def penalty_couplings(
        self, factors: Factors, directions: list[Array]
    ) -> Sequence[Array | float]:
        """The prior's part of `Scatter.couplings`."""

    @abstractmethod
    def prior_logdets(self) -> Sequence[float] | None:
        """The log-determinant of each prior scale, or None if the prior is improper."""

    def profiled(self) -> Self:
        """The bound with the sharing of scale among the factors solved for."""
        return self

    def balanced(self, factors: Factors) -> Factors:
        """The same Kronecker product, with its scale shared as suits the bound best."""
        return factors

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        """`E[Σ]` over `⊗B_k`."""
        pairs = zip(dfs or self.dfs, self.wisharts, strict=True)
        return math.prod([df / (df - law.order - 1) for df, law in pairs if law.order])

    def filling_scale(self) -> float:
        """The covariance under which EM fills gaps and weighs observations, over `⊗B_k`."""
        return self.mean_scale()

    def error_scale(self) -> float:
        """The covariance under which the mean's error is taken, over `⊗B_k`."""
        return self.mean_scale()

    def mean_factors(self, factors: Factors, dfs: Sequence[float] | None = None) -> Factors:
        """Those of the posterior mean, with the scale in the first."""
        return unit_determinants(scale_first(factors, self.mean_scale(dfs)))

    def point_of(self, mean: Factors) -> Factors:
        """Undo `mean_factors`."""
        return unit_determinants(scale_first(mean, 1 / self.mean_scale()))

    @cached_property
    def start(self) -> Factors:
        return self.point_of(self.pilot.centre)

    @cached_property
    def _origin(self) -> Factors:
        return self.pilot.near or self.start

    def regulariser(self, factors: Factors) -> float:
        """All of −2 · ELBO but its constant and the data's trace."""
        total = self.penalty(factors)
        # Pivots are taken relative to the start's: a large total would round small changes away.
        for weight, factor, origin in zip(self.weights, factors, self._origin, strict=True):
            total += 2 * weight * np.add.reduce(np.log(factor.pivots / origin.pivots))
        return total

    def evaluate(self, factors: Factors, statistics: Sequence[Array] | None = None) -> Evaluation:
        statistics = self.scatter.statistics(factors) if statistics is None else statistics
        trace = self.structures[0].statistic.trace(statistics[0], factors[0])
        cost = float(self.regulariser(factors) + self.data_weight * trace) / self.scale
        updates = [self.update(factors, mode, one) for mode, one in enumerate(statistics)]
        return Evaluation(factors, statistics, updates, cost)

    def update(self, factors: Factors, mode: int, statistic: Array) -> Update:
        total = self.data_weight * statistic + self.prior_statistic(factors, mode)
        return Update(self.structures[mode], total / self.weights[mode], factors[mode])

    def gradient(self, at: Evaluation, mode: int) -> Array:
        """The cost's Euclidean gradient with respect to a mode's matrix, or its parameters."""
        factor, structure, update = at.factors[mode], self.structures[mode], at.updates[mode]
        weight = self.weights[mode] / self.scale
        if isinstance(structure, Parametrised):
            return (
                weight * structure.loss(update.statistic, factor, structure.parameters(factor))[1]
            )
        return _unwhitened((identity(factor.size) - update.statistic) * weight, factor)

    def hessian(self, at: Evaluation, vector: Sequence[Array]) -> list[Array]:
        """The cost's Euclidean Hessian applied to symmetric matrices, if all modes are full."""
        pairs = zip(at.factors, vector, strict=True)
        directions = [f.whitener.dot(part).dot(f.whitener.T) for f, part in pairs]
        of_data = self.scatter.couplings(at.factors, directions)
        of_prior = self.penalty_couplings(at.factors, directions)
        products = []
        for mode, (factor, direction) in enumerate(zip(at.factors, directions, strict=True)):
            own = 2 * direction.dot(at.updates[mode].statistic) - direction
            white = own * self.weights[mode] + self.data_weight * of_data[mode] + of_prior[mode]
            products.append(_unwhitened(white / self.scale, factor))
        return products

    @cached_property
    def _elbo_constant(self) -> float | None:
        logdets = self.prior_logdets()
        if logdets is None:
            return None
        values = self.pilot.metadata.freedom * self.cells
        constant = -values / 2 * math.log(2 * math.pi)
        for (order, prior, added), logdet in zip(self.wisharts, logdets, strict=True):
            if order:
                df = prior + added
                constant += values / 2 * math.log(2) + prior / 2 * logdet
                constant += log_gamma_rise(prior, added, order)
                constant += df * order / 2 * (1 - math.log(df))
        origin = zip(self.weights, self._origin, strict=True)
        return constant - sum(weight * factor.logdet for weight, factor in origin) / 2

    def elbo(self, cost: float) -> float | None:
        """The ELBO, with all its constants, that has this cost."""
        constant = self._elbo_constant
        return None if constant is None else constant - self.scale * cost / 2
