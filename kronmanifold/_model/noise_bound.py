"""The joint family's bound, and the likelihood, for `B = ⊗A_k + ⊗N_k`.

A point lists the signal's factors `A_k`, and then the noise's `N_k`. In their common basis B is
diagonal, with variances s, of which the signal has the share `t = 1 − 1/s` and the noise `t = 1/s`.
With y a residual that is whitened there,

    log|B| = log|⊗N_k| + Σ log s,      rᵀ B⁻¹ r = Σ y².

The gradient of `log|B| + tr(B⁻¹Ψ) / N` by a whitened factor of either term is, in that basis,

    diag(Σ t) − G / N,

where the sum is over the other modes, and G is the mode's Gram matrix of `√t y`.

A weak penalty keeps each term from becoming singular, as it often would with few observations. For
each factor F of order d, with its centre C and its weight a, it adds to −2 times the log likelihood

    a (d log(tr(F⁻¹C) / d) + log|F|) − log|F| / d.

The first part draws the shape of F towards that of C, as a fibres would, and ignores its scale.
The second keeps the scale of each term from zero.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, add
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.dense import along, identity, symmetrize
from kronmanifold._linalg.factors import Factor, Factors, scale_first, unit_determinants
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.modes import level_sums, mode_gram, outer, row_squares
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.bound import Evaluation, Terms
from kronmanifold._variational.joint import JointBound
from kronmanifold._variational.scatter import Sums
from kronmanifold._variational.statistic import GRAM
from kronmanifold._variational.update import Update

from .e_step import ExpectedStatistics
from .missing import MissingCells
from .noise import Noise, noise_centre
from .noise_charts import chart_of

# The penalty's weight is a factor's order, or this. With less, real arrays still reach the edge.
_LEAST_WEIGHT = 10
# The start is these shares of the separable fit, and of the noise that it has room for.
_FIRST_SHARES = 0.7, 0.3


class FactorPenalty(NamedTuple):
    """A multiple of one factor's penalty, where that factor is white.

    Attributes:
        value: The penalty, less a constant.
        gradient: Its derivative by the factor.
        curvature: `a C`, with C scaled to a trace of d.
        multiple: The multiple, which all of those hold.
    """

    value: float
    gradient: Array
    curvature: Array
    multiple: float


def factor_penalty(factor: Factor, centre: Factor, weight: float, multiple: float) -> FactorPenalty:
    size = factor.size
    white = GRAM.of_factor(centre, factor)
    level = white.trace() / size
    logdet = 2 * np.log(factor.pivots / centre.pivots).sum()
    shape = white / level
    return FactorPenalty(
        value=multiple * (weight * (size * math.log(level) + logdet) - logdet / size),
        gradient=multiple * (weight * (identity(size) - shape) - identity(size) / size),
        curvature=multiple * weight * shape,
        multiple=multiple,
    )


class TermGrams(ExpectedStatistics):
    """The Gram matrices G of `√t y`, for the signal's modes and then for the noise's.

    Where a term is white, `√t y` is its conditional mean. Any mode's two traces add up to `Σ y²`.

    Args:
        basis: The common basis.
        scale: The covariance over the basis's.
    """

    def __init__(self, basis: CommonBasis, scale: float = 1.0) -> None:
        self._covariance = basis.covariance
        self._gains = [np.sqrt(share) for share in basis.shares]
        self._scale = scale

    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        white = self._covariance.whiten(residuals)
        return white, row_squares(white) / self._scale

    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        if weights is not None:
            white *= along(np.sqrt(weights), 0, white.ndim)
        sums = []
        for gain in self._gains:
            expected = white * gain
            sums += [mode_gram(expected, axis) for axis in range(1, white.ndim)]
        return sums

    def _nothing(self) -> Sums:
        return [np.zeros((size, size)) for size in self._covariance.dims * 2]

    def of_missing(self, unobserved: MissingCells, weights: Array) -> Sums:
        sums = self._nothing()
        for arrays in unobserved.roots(weights):
            sums = add(sums, self.of_arrays(arrays))
        return sums

    def of_covariance(self, covariance: Operator) -> Sums:
        if isinstance(covariance, Kronecker):
            return self._of_kronecker(covariance)
        rank = int(np.prod(covariance.ranks))
        step = max(1, BLOCK_CELLS // covariance.order)
        sums = self._nothing()
        for start in range(0, rank, step):
            units = np.eye(min(step, rank - start), rank, start)
            columns = covariance.colour(units.reshape(-1, *covariance.ranks))
            sums = add(sums, self.of_arrays(columns))
        return sums

    def _of_kronecker(self, covariance: Kronecker) -> Sums:
        """A mode's Gram matrix reads only the diagonals of the other modes' factors.

        It is the mode's own correlations in the basis, times, entry by entry, the Gram matrix of
        the gains times the coordinates' standard deviations.
        """
        spreads = []
        correlations = []
        for axis, factor in zip(self._covariance.basis.factors, covariance.factors, strict=True):
            root = axis.whiten(factor.root, 0)
            spread = np.linalg.norm(root, axis=1)
            unit = root / spread[:, None]
            spreads.append(spread)
            correlations.append(unit @ unit.T)
        white = outer(spreads) / np.sqrt(self._covariance.variances)
        return [
            correlation * mode_gram(white * gain, mode)
            for gain in self._gains
            for mode, correlation in enumerate(correlations)
        ]


class DataTerms(NamedTuple):
    """The data's Gram matrices at a point, and the data's part of −2 · ELBO."""

    sums: Sums
    deviance: float


class NoisyEvaluation(Evaluation):
    """An evaluation, with the point's common basis and the penalty on each factor.

    No factor has a closed-form best value. Its `Update` is that of EM with the signal as the
    unknown, which is far too slow to fit by, but has the cost's own gradient.
    """

    basis: CommonBasis
    penalties: Sequence[FactorPenalty]

    @cached_property
    def residual(self) -> float:
        """The largest relative change that a gradient calls for, which no metric changes."""
        return max(
            chart_of(update.structure, update.start).residual(update.statistic)
            for update in self.updates
        )


class NoisyBound(JointBound):
    """A separable bound's prior and scatter, with noise added to its covariance.

    Args:
        separable: The bound without noise.
        estimate: The factors of the posterior mean at its optimum.
        noise: The kind of noise.

    Attributes:
        modes: The number of modes, which is half that of a point's factors.
        count: The observations that the scatter and the prior stand for together.
        strength: The multiple of the penalty that the cost holds. Maximum likelihood has none.
    """

    has_hessian = False
    has_sweeps = False
    term_count = 2

    def __init__(self, separable: JointBound, estimate: Factors, noise: Noise) -> None:
        super().__init__(separable.scatter, separable.pilot, separable.prior)
        self.separable = separable
        self.separable_estimate = estimate
        self.noise = noise
        self.is_restricted = separable.is_restricted
        self.has_prior = separable.has_prior
        self.modes = len(estimate)
        self.count = self.divisor / self.mean_scale()

        signal_structures = self.structures
        noise_structures = [noise.structure(factor.size) for factor in estimate]
        self.structures = [*signal_structures, *noise_structures]
        self.weights = [*self.weights, *self.weights]
        self._centres = [*estimate, *noise_centre(estimate, noise)]
        # A structure with fewer parameters than a full factor takes as much less weight.
        signal_weights = [
            max(own.size, _LEAST_WEIGHT) * own.count / math.comb(own.size + 1, 2)
            for own in signal_structures
        ]
        # As many fibres as the data have cells outweigh all that they show of a noise's shape.
        holding = self.count * self.cells if noise.has_fixed_shape else 0.0
        noise_weights = [max(own.size, _LEAST_WEIGHT) + holding for own in noise_structures]
        self._penalty_weights = signal_weights + noise_weights
        self.strength = 1.0 if self.has_prior else 0.0

    def penalised(self, strength: float) -> Self:
        """The same bound, with this multiple of the penalty."""
        bound = copy.copy(self)
        bound.strength = strength
        return bound

    def mean_scale(self, dfs: Sequence[float] | None = None) -> float:
        return self.separable.mean_scale(dfs)

    def normalised(self, factors: Factors, scale: float = 1.0) -> Factors:
        signal, noise = (
            unit_determinants(scale_first(term, scale)) for term in self.by_term(factors)
        )
        return signal + noise

    def mean_terms(self, factors: Factors, dfs: Sequence[float] | None = None) -> Terms:
        signal, noise = self.by_term(self.mean_factors(factors, dfs))
        return Terms(Kronecker(signal), Kronecker(noise))

    @cached_property
    def start(self) -> Factors:
        signal, noise = map(scale_first, self.by_term(self._centres), _FIRST_SHARES)
        return self.point_of(signal + noise)

    def prior_logdets(self) -> Sequence[float] | None:
        return self.separable.prior_logdets()

    def elbo(self, cost: float) -> float | None:
        return self.separable.elbo(cost)

    def penalties(self, factors: Factors) -> list[FactorPenalty]:
        """Each factor's penalty as it stands in the cost, if there is one."""
        if not self.strength:
            return []
        triples = zip(factors, self._centres, self._penalty_weights, strict=True)
        return [factor_penalty(*triple, self.strength / self.count) for triple in triples]

    def _trace(self, sums: Sums) -> float:
        return float(sums[0].trace() + sums[self.modes].trace())

    def _data_terms(self, basis: CommonBasis) -> DataTerms:
        """One pass over the data."""
        sums = self.scatter.read(TermGrams(basis))
        return DataTerms(sums, self._trace(sums))

    def evaluate(
        self, factors: Factors, statistics: Sequence[Array] | None = None
    ) -> NoisyEvaluation:
        basis = CommonBasis(*self.by_term(factors))
        return self.evaluation(factors, basis, self._data_terms(basis))

    def evaluation(self, factors: Factors, basis: CommonBasis, seen: DataTerms) -> NoisyEvaluation:
        """The cost and the updates at a point, from what the data show in its common basis."""
        _, noise = self.by_term(factors)
        logdet = self.separable.log_volume(noise)
        logdet += self.divisor * np.log(basis.covariance.variances).sum()
        total = logdet + self.data_weight * seen.deviance
        sums = [self.data_weight * gram for gram in seen.sums]
        if self.prior.scale is not None:
            of_prior = self.prior.scale.read(TermGrams(basis))
            total += self._trace(of_prior)
            sums = add(sums, of_prior)

        penalties = self.penalties(factors)
        penalty = sum(own.value for own in penalties)
        updates = []
        for index, (structure, factor) in enumerate(zip(self.structures, factors, strict=True)):
            gradient = self._white_gradient(basis, index, sums[index])
            if penalties:
                gradient += penalties[index].gradient
            # Like any update, it is what has this gradient under `log|B| + tr(B⁻¹U)`.
            white = identity(factor.size) - gradient / self.gradient_weight(index)
            updates.append(Update(structure, structure.statistic.of_gram(white, factor), factor))

        evaluation = NoisyEvaluation(factors, seen.sums, updates, total / self.divisor + penalty)
        evaluation.penalty = penalty
        evaluation.basis = basis
        evaluation.penalties = penalties
        return evaluation

    def _white_gradient(self, basis: CommonBasis, index: int, gram: Array) -> Array:
        """The gradient `diag(Σ t) − G / N`, rotated to where the factor is white."""
        term, mode = divmod(index, self.modes)
        in_basis = np.diag(level_sums(basis.shares[term], mode)) - gram / self.divisor
        rotation = basis.rotations[term][mode]
        return symmetrize(rotation @ in_basis @ rotation.T)

    def gradient_weight(self, mode: int) -> float:
        """The penalty's fibres count too, or an update might not be positive definite."""
        return super().gradient_weight(mode) + self._penalty_weight(mode)

    @property
    def penalty_share(self) -> float:
        """The largest part that the penalty has in any factor's update."""
        indices = range(len(self.structures))
        return max(self._penalty_weight(index) / self.gradient_weight(index) for index in indices)

    def _penalty_weight(self, index: int) -> float:
        return self._penalty_weights[index] * self.strength / self.count
