"""The true likelihood of a signal and its noise, with gaps or heavy tails."""

import copy
from typing import Self

from kronmanifold._matrices.covariances.common_basis import CommonBasis
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.likelihoods.held_mean import HeldMean
from kronmanifold._types import Array

from .bound import NoisyBound, Seen
from .reading import ByTerms


class NoisyObservedCells(NoisyBound):
    """Another noisy bound, with an E-step at each point in place of its scatter."""

    takes_e_steps = True

    def __init__(self, held: HeldMean, like: NoisyBound) -> None:
        super().__init__(like.separable, like.separable_estimate, like.noise)
        self._held = held
        self.has_unique_optimum = held.tails.has_scale

    def of_rows(self, expectation: Expectation, rows: Array, weight: float) -> Self:
        batch = copy.copy(self)
        batch._held = self._held.of_rows(expectation.data, rows, weight)  # noqa: SLF001  (A copy.)
        return batch

    def _seen(self, basis: CommonBasis) -> Seen:
        measured = self._held.measured(basis.covariance, ByTerms(basis))
        return Seen(measured.sums, measured.deviance)
