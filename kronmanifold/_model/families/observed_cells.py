"""The true likelihood with gaps or heavy tails, as a bound that an optimizer can maximise."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg import kernel
from kronmanifold._matrices.linalg.dense import symmetrize
from kronmanifold._matrices.linalg.modes import mode_gram, mode_product
from kronmanifold._model.dataset.pilot import Pilot
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.likelihoods.held_mean import HeldMean, Measured
from kronmanifold._model.scatter import arranged
from kronmanifold._model.scatter.base import Modes, Scatter, StatisticTypes
from kronmanifold._model.scatter.by_factors import ByFactors
from kronmanifold._types import Array

from .bound import Evaluation
from .no_prior import LikelihoodBound


def _block_couplings(
    held: HeldMean, factors: Factors, directions: list[Array], block: Array, rows: slice
) -> list[Array]:
    """How a complete block's weighted Gram matrices change as the whitened precisions move.

    With z a whitened observation and m the sum over the modes of its products with their
    directions, its distance changes by `zᵀm`, and so its weight by `w′ zᵀm`.
    """
    residuals = held.mean.residuals(held.coefficients, block, rows)
    white = arranged.whitened(kernel.arrange(residuals, None), factors)
    axes = [kernel.axis_of(mode, white) for mode in range(len(factors))]
    moved = [mode_product(white, *pair) for pair in zip(directions, axes, strict=True)]
    total = sum(moved[1:], moved[0])

    distances = kernel.products(white, white)
    cells = np.full(len(block), residuals[0].size)
    weights = held.tails.weights(distances, cells)[:, None]
    weight_changes = held.tails.weight_slopes(distances, cells) * kernel.products(white, total)
    reweighted = white * weight_changes[:, None]
    return [
        held.weight * symmetrize(mode_gram(white, axis, weights * (total - own) + reweighted))
        for axis, own in zip(axes, moved, strict=True)
    ]


class _MovingScatter(Scatter):
    """The scatter that is expected under the very factors at which it is read.

    Attributes:
        held: The observations.
        passes: How often they have been read.
    """

    def __init__(self, held: HeldMean, statistic_types: StatisticTypes) -> None:
        self.statistic_types = statistic_types
        self.held = held
        self.passes = 0
        self._last: tuple[Factors, Measured] | None = None

    def measured(self, factors: Factors) -> Measured:
        """A sweep asks for the statistics and then for the cost, so the last pass is kept."""
        last = self._last
        if last is None or any(new is not old for new, old in zip(factors, last[0], strict=True)):
            reading = ByFactors([factors], self.statistic_types)
            last = list(factors), self.held.measured(Kronecker(factors), reading)
            self._last = last
            self.passes += 1
        return last[1]

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics = self.measured(factors).sums
        return statistics if modes is None else [statistics[mode] for mode in modes]

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        """Those of complete data."""
        return self.held.blocks.total(partial(_block_couplings, self.held, factors, directions))


class ObservedCellsBound(LikelihoodBound):
    """The cost is −2 times the log likelihood of the observed cells, over the count.

    A mode's update is that of EM, or under Tyler's weights that of his fixed-point iteration.
    """

    scatter: _MovingScatter
    takes_e_steps = True

    def __init__(self, held: HeldMean, pilot: Pilot) -> None:
        super().__init__(_MovingScatter(held, pilot.metadata.statistic_types), pilot)
        self.has_hessian = pilot.metadata.cell_counts is None
        self.has_unique_optimum = held.tails.has_scale

    @property
    def passes(self) -> int:
        return self.scatter.passes

    def of_rows(self, expectation: Expectation, rows: Array, weight: float) -> Self:
        batch = copy.copy(self)
        held = self.scatter.held.of_rows(expectation.data, rows, weight)
        batch.scatter = _MovingScatter(held, self.scatter.statistic_types)
        return batch

    def evaluate(self, factors: Factors, statistics: Sequence[Array] | None = None) -> Evaluation:
        """Statistics that a sweep has carried over from other factors do not hold at these."""
        measured = self.scatter.measured(factors)
        evaluation = super().evaluate(factors, measured.sums)
        evaluation.cost = float(self.regulariser(factors) + measured.deviance) / self.scale
        return evaluation
