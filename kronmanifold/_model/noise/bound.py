"""The joint family's bound, and the likelihood, for `B = ⊗A_k + ⊗N_k`.

A point lists the signal's factors `A_k`, and then the noise's `N_k`. No factor has a closed-form
best value. Its `Update` is that of EM with the signal as the unknown, which is far too slow to fit
by. But it has the cost's own gradient, and its size is a residual that no metric changes.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._data.blocks import add
from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors, scale_first, unit_determinants
from kronmanifold._matrices.linalg.dense import identity, symmetrize
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._matrices.linalg.modes import level_sums
from kronmanifold._matrices.structures.base import Update
from kronmanifold._model.families.bound import Evaluation, Terms
from kronmanifold._model.families.joint import JointBound
from kronmanifold._model.scatter.reading import Sums
from kronmanifold._types import Array

from .charts import chart_of
from .kinds import Noise
from .penalty import Penalty, Pull, noise_centre
from .reading import ByTerms

# The start is these shares of the separable fit, and of the noise that it has room for.
_FIRST_SHARES = 0.7, 0.3


class Seen(NamedTuple):
    """What the data show at a point: `ByTerms`' sums, and their part of −2 · ELBO."""

    sums: Sums
    deviance: float


class NoisyEvaluation(Evaluation):
    """An evaluation, with the point's common basis and the penalty on each factor."""

    basis: CommonBasis
    pulls: Sequence[Pull]

    @cached_property
    def residual(self) -> float:
        """It is taken from the gradients, since no update's best factor is ever needed."""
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
        self.count = self.scale / self.mean_scale()

        of_signal = self.structures
        of_noise = [noise.structure(factor.size) for factor in estimate]
        self.noise_centre = noise_centre(estimate, noise)
        self.structures = [*of_signal, *of_noise]
        self.weights = [*self.weights, *self.weights]
        # As many fibres as the data have cells outweigh all that they show of a noise's shape.
        holding = self.count * self.cells if noise.has_fixed_shape else 0.0
        self._penalty = Penalty(estimate, self.noise_centre, of_signal, holding)
        self.strength = 1.0 if self.has_prior else 0.0

    def penalised(self, strength: float) -> Self:
        """The same bound, with this multiple of the penalty."""
        twin = copy.copy(self)
        twin.strength = strength
        return twin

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
        signal_share, noise_share = _FIRST_SHARES
        signal = scale_first(self.separable_estimate, signal_share)
        return self.point_of(signal + scale_first(self.noise_centre, noise_share))

    def prior_logdets(self) -> Sequence[float] | None:
        return self.separable.prior_logdets()

    def elbo(self, cost: float) -> float | None:
        return self.separable.elbo(cost)

    def pulls(self, factors: Factors) -> list[Pull]:
        """Each factor's penalty as it stands in the cost, if there is one."""
        return self._penalty.pulls(factors, self.strength / self.count) if self.strength else []

    def _trace(self, sums: Sums) -> float:
        return float(sums[0].trace() + sums[self.modes].trace())

    def _seen(self, basis: CommonBasis) -> Seen:
        """One pass over the data."""
        sums = self.scatter.read(ByTerms(basis))
        return Seen(sums, self._trace(sums))

    def evaluate(
        self, factors: Factors, statistics: Sequence[Array] | None = None
    ) -> NoisyEvaluation:
        basis = CommonBasis(*self.by_term(factors))
        return self.evaluation(factors, basis, self._seen(basis))

    def evaluation(self, factors: Factors, basis: CommonBasis, seen: Seen) -> NoisyEvaluation:
        """The cost and the updates at a point, from what the data show in its common basis."""
        _, noise = self.by_term(factors)
        logdet = self.separable.log_volume(noise)
        logdet += self.scale * np.log(basis.covariance.variances).sum()
        total = logdet + self.data_weight * seen.deviance
        sums = [self.data_weight * gram for gram in seen.sums]
        if self.prior.scale is not None:
            of_prior = self.prior.scale.read(ByTerms(basis))
            total += self._trace(of_prior)
            sums = add(sums, of_prior)

        pulls = self.pulls(factors)
        penalty = sum(pull.value for pull in pulls)
        updates = []
        for index, (structure, factor) in enumerate(zip(self.structures, factors, strict=True)):
            gradient = self._white_gradient(basis, index, sums[index])
            if pulls:
                gradient += pulls[index].gradient
            # Like any update, it is what has this gradient under `log|B| + tr(B⁻¹U)`.
            white = identity(factor.size) - gradient / self.gradient_weight(index)
            updates.append(Update(structure, structure.statistic.of_gram(white, factor), factor))

        evaluation = NoisyEvaluation(factors, seen.sums, updates, total / self.scale + penalty)
        evaluation.penalty = penalty
        evaluation.basis = basis
        evaluation.pulls = pulls
        return evaluation

    def _white_gradient(self, basis: CommonBasis, index: int, gram: Array) -> Array:
        """That of `log|B| + tr(B⁻¹Ψ) / N` by one factor, where the factor is white.

        In the common basis it is `diag(Σ t) − gram / N`, where t is the term's share of each
        variance, and the sum is over the other modes.
        """
        term, mode = divmod(index, self.modes)
        in_basis = np.diag(level_sums(basis.shares[term], mode)) - gram / self.scale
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
        return self._penalty.weights[index] * self.strength / self.count
