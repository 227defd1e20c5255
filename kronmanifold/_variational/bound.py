"""The ELBO as a cost on the factors, with its gradient, its Hessian and each factor's update.

A bound is a function of factors `B_k` with `E[Σ⁻¹] = ⊗B_k⁻¹`, at the best degrees of freedom. The
paper's scale matrix is `A = ν B`; `free_df` has its coordinates. Up to a constant,

    −2 ELBO = Σ_k weight_k log|B_k| + tr((⊗B_k)⁻¹ S) + prior_term(B),

where `joint` and `mean_field` supply the weights and the prior's term. With the other factors
fixed, that is `weight_k (log|B_k| + tr(B_k⁻¹ U_k))`, where

    U_k = (T_k(S) + the prior's part) / weight_k.

So `U_k` is a full mode's best factor, and the gradient is `weight_k B_k⁻¹ (B_k − U_k) B_k⁻¹`.
`update` has both, for any structure. They are computed where `B_k` is the identity, so that `U_k`
is the identity too at the optimum. `T_k` is linear in each other `B_j⁻¹`, so Hessian products have
a closed form as well.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Factor, Factors, scale_first, unit_determinants
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._linalg.wishart import log_gamma_rise
from kronmanifold._types import Array

from .pilot import Pilot
from .scatter import Scatter
from .update import FactorSet, Update, unwhitened

Item = TypeVar("Item")


class InverseWishartDf(NamedTuple):
    """One inverse-Wishart distribution of an approximation.

    Attributes:
        order: The size of its matrices. An order of 0 stands for a point estimate.
        prior_df: The prior's degrees of freedom.
        added_df: What the data add to those.
    """

    order: int
    prior_df: float
    added_df: float

    @property
    def df(self) -> float:
        return self.prior_df + self.added_df


class Terms(NamedTuple):
    """A covariance as a Kronecker product, and the noise that is added to it, if there is any."""

    signal: Kronecker
    noise: Kronecker | None = None

    def noise_share(self) -> float:
        """The noise's share of a cell's variance, on average."""
        if self.noise is None:
            return 0.0
        variances = self.noise.diagonal()
        return float(np.mean(variances / (variances + self.signal.diagonal())))

    def total(self) -> Operator:
        if self.noise is None:
            return self.signal
        return CommonBasis(self.signal.factors, self.noise.factors).covariance


class Evaluation:
    """One pass over the data at one point, shared by the cost and its derivatives.

    Attributes:
        factors: The point.
        statistics: The data's, relative to it.
        updates: Each factor's best value with the others fixed.
        cost: −2 · ELBO over the bound's `divisor`, less a constant.
        penalty: The part of the cost that is no part of the ELBO, if there is one.
    """

    penalty = 0.0

    def __init__(
        self, factors: Factors, statistics: Sequence[Array], updates: Sequence[Update], cost: float
    ) -> None:
        self.factors = factors
        self.statistics = statistics
        self.updates = updates
        self.cost = cost

    @cached_property
    def residual(self) -> float:
        """The largest root-mean-square relative change that an update would make."""
        return float(max([update.residual for update in self.updates]))

    def rivals(self) -> Iterator[tuple[int, Factor]]:
        """Each mode with each other local optimum that its structure has here."""
        for mode, update in enumerate(self.updates):
            for factor in update.structure.rivals(update.statistic, update.start):
                yield mode, factor


def _nearest(structures: Sequence[FactorSet], diagonals: Factors, factors: Factors) -> Factors:
    triples = zip(structures, factors, diagonals, strict=True)
    return [structure.nearest(factor, diagonal) for structure, factor, diagonal in triples]


class Bound(ABC):
    """The ELBO of one family on one scatter matrix, at the optimal degrees of freedom.

    Attributes:
        scatter: The scatter matrix S.
        pilot: The pilot estimate from S.
        structures: Each mode's structure.
        cells: The order of S.
        wisharts: The inverse-Wishart distributions of the approximation.
        dfs: Their degrees of freedom.
        weights: The weight of each factor's log-determinant.
        divisor: The cost is −2 · ELBO over this, which brings its Hessian near the pullback metric.
        data_weight: The weight of the scatter matrix.
        is_restricted: Whether the mean is integrated out, as in REML, rather than maximised.
        takes_e_steps: Whether each point has an E-step of its own, and not one fixed scatter.
        has_hessian: Whether `hessian` is exact. Otherwise the gradient must be differenced.
        has_sweeps: Whether each factor has a best value, so that flip-flop can maximise it.
        has_prior: Whether it is the bound of a posterior, and not a likelihood.
        term_count: The Kronecker products that a point lists, one after the other.
        has_unique_optimum: Whether the optimum is a point, and not a whole line of them.
    """

    weights: Sequence[float]
    divisor: float
    data_weight = 1.0
    is_restricted = True
    takes_e_steps = False
    has_hessian = True
    has_sweeps = True
    has_prior = True
    term_count = 1
    has_unique_optimum = True

    def __init__(
        self, scatter: Scatter, pilot: Pilot, wisharts: Sequence[InverseWishartDf]
    ) -> None:
        self.scatter = scatter
        self.pilot = pilot
        self.wisharts = wisharts
        self.structures = pilot.structures
        self.cells = math.prod(pilot.dims)
        self.dfs = [wishart.df for wishart in wisharts]

    @abstractmethod
    def prior_term(self, factors: Factors) -> float:
        """The prior's part of the cost."""

    @abstractmethod
    def prior_statistic(self, factors: Factors, mode: int) -> Array | float:
        """The prior's part of a mode's statistic."""

    @abstractmethod
    def prior_couplings(self, factors: Factors, directions: list[Array]) -> Sequence[Array | float]:
        """The prior's part of `Scatter.couplings`."""

    @abstractmethod
    def prior_logdets(self) -> Sequence[float] | None:
        """The log-determinant of each prior scale, or None if the prior is improper."""

    @property
    def passes(self) -> int:
        """The passes over the data so far. Only a bound whose sweeps take several counts them."""
        return 0

    def on(self, scatter: Scatter) -> Self:
        """The same bound and prior on another scatter, such as a minibatch's."""
        bound = copy.copy(self)
        bound.elbo(0)  # Its constant is worked out now, since that may read the whole scatter.
        bound.scatter = scatter
        return bound

    def profiled(self) -> Self:
        """The bound with the sharing of scale among the factors solved for."""
        return self

    def balanced(self, factors: Factors) -> Factors:
        """The same Kronecker product, with its scale shared as suits the bound best."""
        return factors

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        """`E[Σ]` over `⊗B_k`: the product of `ν / (ν − order − 1)` over the inverse-Wisharts."""
        scale = 1.0
        for df, wishart in zip(dfs or self.dfs, self.wisharts, strict=True):
            if wishart.order:
                scale *= df / (df - wishart.order - 1)
        return scale

    def by_term(self, items: Sequence[Item]) -> list[Sequence[Item]]:
        """Split a list with an item for each factor of a point into one for each term."""
        modes = len(items) // self.term_count
        return [items[start : start + modes] for start in range(0, len(items), modes)]

    @property
    def nearest(self) -> Callable[[Factors], Factors]:
        """A function, free of data, from factors to the nearest that the structures have."""
        return partial(_nearest, self.structures, [*self.pilot.diagonal] * self.term_count)

    def normalised(self, factors: Factors, scale: float = 1.0) -> Factors:
        """The factors of `scale` times their covariance, with each term's scale in its first."""
        return unit_determinants(scale_first(factors, scale))

    def mean_factors(self, factors: Factors, dfs: Sequence[float] | None = None) -> Factors:
        """The factors of the posterior mean."""
        return self.normalised(factors, self.mean_scale(dfs))

    def mean_terms(self, factors: Factors, dfs: Sequence[float] | None = None) -> Terms:
        """The posterior mean."""
        return Terms(Kronecker(self.mean_factors(factors, dfs)))

    def point_of(self, mean: Factors) -> Factors:
        """Undo `mean_factors`."""
        return self.normalised(mean, 1 / self.mean_scale())

    @cached_property
    def start(self) -> Factors:
        """The point whose posterior mean is the pilot's centre."""
        return self.point_of(self.pilot.centre)

    @cached_property
    def _origin(self) -> Factors:
        """The factors from whose log-determinants the cost measures those of a point."""
        return self.pilot.near or self.start

    def log_volume(self, factors: Factors) -> float:
        """`Σ weight_k log|B_k|`, less a constant."""
        total = 0.0
        # Pivots are taken relative to the origin's: a large total would round small changes away.
        for weight, factor, origin in zip(self.weights, factors, self._origin, strict=True):
            total += 2 * weight * np.add.reduce(np.log(factor.pivots / origin.pivots))
        return total

    def regulariser(self, factors: Factors) -> float:
        """All of −2 · ELBO but its constant and the data's trace."""
        return self.prior_term(factors) + self.log_volume(factors)

    def cost(self, factors: Factors, first_statistic: Array) -> float:
        """The cost, from the data's statistic of the first mode, whose trace is `tr(B⁻¹S)`."""
        trace = self.structures[0].statistic.trace(first_statistic, factors[0])
        return float(self.regulariser(factors) + self.data_weight * trace) / self.divisor

    def evaluate(self, factors: Factors, statistics: Sequence[Array] | None = None) -> Evaluation:
        """The cost and the updates at a point, from the data's `statistics` if they are known."""
        if statistics is None:
            statistics = self.scatter.statistics(factors)
        updates = [
            self.update(factors, mode, statistic) for mode, statistic in enumerate(statistics)
        ]
        return Evaluation(factors, statistics, updates, self.cost(factors, statistics[0]))

    def update(self, factors: Factors, mode: int, statistic: Array) -> Update:
        """A mode's best factor, from the data's statistic and the prior's."""
        total = self.data_weight * statistic + self.prior_statistic(factors, mode)
        return Update(self.structures[mode], total / self.weights[mode], factors[mode])

    def mode_update(self, factors: Factors, mode: int) -> tuple[Array, Update]:
        """The data's statistic of one mode, and its update, without those of the other modes."""
        [statistic] = self.scatter.statistics(factors, [mode])
        return statistic, self.update(factors, mode, statistic)

    def gradient(self, update: Update, mode: int) -> Array:
        """The cost's Euclidean gradient by a mode's entry of a point, from the mode's update."""
        of_loss = self.structures[mode].gradient(update.statistic, update.start)
        return self.gradient_weight(mode) * of_loss

    def gradient_weight(self, mode: int) -> float:
        """The cost's gradient over that of the loss of a mode's update."""
        return self.weights[mode] / self.divisor

    def hessian(self, at: Evaluation, vector: Sequence[Array]) -> list[Array]:
        """The cost's Euclidean Hessian applied to symmetric matrices, at a point of matrices.

        For mode k, let D be the whitened direction and W the update's statistic, both d×d. The
        whitened product is the symmetric part of `weight_k (2 D W − D)`, plus the couplings with
        the other modes' directions, over `divisor`.
        """
        directions = [
            factor.whitener.dot(part).dot(factor.whitener.T)
            for factor, part in zip(at.factors, vector, strict=True)
        ]
        of_data = self.scatter.couplings(at.factors, directions)
        of_prior = self.prior_couplings(at.factors, directions)
        products = []
        for mode, direction in enumerate(directions):
            own = 2 * direction.dot(at.updates[mode].statistic) - direction
            white = own * self.weights[mode] + self.data_weight * of_data[mode] + of_prior[mode]
            products.append(unwhitened(white / self.divisor, at.factors[mode]))
        return products

    @cached_property
    def _elbo_constant(self) -> float | None:
        """The ELBO where the cost is zero, or None if the prior is improper.

        With N independent values it starts from `−(N/2) log 2π`. An inverse-Wishart of order d,
        whose prior has the scale Λ and whose degrees of freedom rise from ν₀ to ν, adds

            (N/2) log 2 + (ν₀/2) log|Λ| + log Γ_d(ν/2) − log Γ_d(ν₀/2) + (ν d/2) (1 − log ν).
        """
        logdets = self.prior_logdets()
        if logdets is None:
            return None
        values = self.pilot.residual_df * self.cells
        constant = -values / 2 * math.log(2 * math.pi)
        for wishart, logdet in zip(self.wisharts, logdets, strict=True):
            if wishart.order:
                constant += values / 2 * math.log(2) + wishart.prior_df / 2 * logdet
                constant += log_gamma_rise(wishart.prior_df, wishart.added_df, wishart.order)
                constant += wishart.df * wishart.order / 2 * (1 - math.log(wishart.df))
        at_origin = sum(
            weight * factor.logdet
            for weight, factor in zip(self.weights, self._origin, strict=True)
        )
        return constant - at_origin / 2

    def elbo(self, cost: float) -> float | None:
        """The ELBO, with all its constants, that has this cost."""
        constant = self._elbo_constant
        return None if constant is None else constant - self.divisor * cost / 2
