"""The likelihood of the observed cells as a function of their covariance alone.

For each observation, let δ be its squared distance on the observed cells and V the conditional
covariance of its missing cells. The observed cells' covariance has the determinant `|Σ| / |V|`, so

    −2 log likelihood = count · log|Σ| + deviance(δ) − Σ log|V|.

By Fisher's identity, its gradient is that of a normal likelihood on the scatter `Σ w r rᵀ + Σ V`
that is expected under the same Σ.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._linalg import kernel
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.dense import symmetrize
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.modes import mode_gram, mode_product
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Evaluation
from kronmanifold._variational.joint import LikelihoodBound
from kronmanifold._variational.pilot import Pilot
from kronmanifold._variational.scatter import Modes, Scatter, StatisticTypes, Sums, whitened_block

from .conditional import MOST_EXACT
from .conditioning import Conditioning
from .dataset import Dataset
from .e_step import ByFactors, Conditions, ExpectedStatistics, sum_over_blocks
from .em import first_pilot
from .expectation import blocks_of_rows
from .mean import Mean
from .metadata import Metadata
from .noise_bound import DataTerms, NoisyBound, TermGrams
from .solution import Solution
from .tails import Tails

# A residual this much shorter than the typical one is rounding, and has no direction.
_LEAST_SQUARED_LENGTH = 1e-24


class Measured(NamedTuple):
    """The results of one pass under one covariance."""

    sums: Sums  # the sufficient statistics of the expected scatter
    deviance: float  # −2 times the log likelihood, less `count · log|Σ|` and a constant
    distances: Array  # each observation's δ
    cells: Array  # the number of its observed cells


class HeldMean(NamedTuple):
    """Some observations, with a mean and tails that do not change.

    Attributes:
        blocks: The observations, at the kept levels.
        conditioning: The exact conditioning of their missing cells.
        mean: The model of their mean.
        coefficients: Its coefficients, at the kept levels.
        tails: Their tails. A distance must not include the leverage.
        weight: How many times each observation counts.
    """

    blocks: Blocks
    conditioning: Conditioning
    mean: Mean
    coefficients: Array
    tails: Tails
    weight: float = 1.0

    def measured(self, covariance: Operator, statistics: ExpectedStatistics) -> Measured:
        """Take the E-step's pass, for statistics that belong to the covariance."""
        unused_gram = np.eye(len(self.coefficients))
        given = Conditions(
            covariance, self.coefficients, unused_gram, self.tails, is_restricted=False
        )
        conditioning = self.conditioning.under(covariance, accuracy=0.0)
        totals = sum_over_blocks(self.blocks, self.mean, conditioning, given, statistics)
        distances, cells, _, _ = totals.by_observation()
        pairs = zip(totals.completed.sums, totals.unseen.sums, strict=True)
        sums = [(seen + unseen) * self.weight for seen, unseen in pairs]
        deviance = (self.tails.deviance(distances, cells) - totals.logdet) * self.weight
        return Measured(sums, deviance, distances, cells)

    def of_rows(self, data: Dataset, rows: Array, weight: float) -> "HeldMean":
        """Some of the observations of `data`, from which these came."""
        return self._replace(
            blocks=blocks_of_rows(data, rows),
            conditioning=self.conditioning.for_rows(rows),
            mean=self.mean.subset(rows),
            weight=weight,
        )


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
            statistics = ByFactors([factors], self.statistic_types)
            last = list(factors), self.held.measured(Kronecker(factors), statistics)
            self._last = last
            self.passes += 1
        return last[1]

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics = self.measured(factors).sums
        return statistics if modes is None else [statistics[mode] for mode in modes]

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        """How complete data's weighted Gram matrices change as the whitened precisions move.

        With z a whitened observation and m the sum over the modes of its products with their
        directions, its distance changes by `zᵀm`, and so its weight by `w′ zᵀm`.
        """
        blocks, _, mean, coefficients, tails, weight = self.held

        def on_block(block: Array, rows: slice) -> list[Array]:
            residuals = mean.residuals(coefficients, block, rows)
            white = whitened_block(kernel.arrange(residuals), factors)
            axes = [kernel.axis_of(mode, white) for mode in range(len(factors))]
            moved = [mode_product(white, *pair) for pair in zip(directions, axes, strict=True)]
            total = sum(moved[1:], moved[0])

            distances = kernel.products(white, white)
            cells = np.full(len(block), residuals[0].size)
            weights = tails.weights(distances, cells)[:, None]
            weight_changes = tails.weight_slopes(distances, cells) * kernel.products(white, total)
            reweighted = white * weight_changes[:, None]
            return [
                weight * symmetrize(mode_gram(white, axis, weights * (total - own) + reweighted))
                for axis, own in zip(axes, moved, strict=True)
            ]

        return blocks.total(on_block)


class ObservedCellsBound(LikelihoodBound):
    """The cost is −2 times the log likelihood of the observed cells, over the count.

    A mode's update is that of EM, or under Tyler's weights that of his fixed-point iteration.
    """

    scatter: _MovingScatter
    takes_e_steps = True

    def __init__(self, held: HeldMean, metadata: Metadata, pilot: Pilot) -> None:
        super().__init__(_MovingScatter(held, metadata.statistic_types), pilot, metadata.count)
        self.has_hessian = metadata.cell_counts is None
        self.has_unique_optimum = held.tails.has_scale

    @property
    def passes(self) -> int:
        return self.scatter.passes

    def of_rows(self, data: Dataset, rows: Array, weight: float) -> Self:
        batch = copy.copy(self)
        held = self.scatter.held.of_rows(data, rows, weight)
        batch.scatter = _MovingScatter(held, self.scatter.statistic_types)
        return batch

    def evaluate(self, factors: Factors, statistics: Sequence[Array] | None = None) -> Evaluation:
        measured = self.scatter.measured(factors)
        evaluation = super().evaluate(factors, measured.sums)
        evaluation.cost = float(self.regulariser(factors) + measured.deviance) / self.divisor
        return evaluation


class NoisyObservedCells(NoisyBound):
    """Another noisy bound, with an E-step at each point in place of its scatter."""

    takes_e_steps = True

    def __init__(self, held: HeldMean, like: NoisyBound) -> None:
        super().__init__(like.separable, like.separable_estimate, like.noise)
        self._held = held
        self.has_unique_optimum = held.tails.has_scale

    def of_rows(self, data: Dataset, rows: Array, weight: float) -> Self:
        batch = copy.copy(self)
        batch._held = self._held.of_rows(data, rows, weight)  # noqa: SLF001  (A copy.)
        return batch

    def _data_terms(self, basis: CommonBasis) -> DataTerms:
        measured = self._held.measured(basis.covariance, TermGrams(basis))
        return DataTerms(measured.sums, measured.deviance)


def at_held_mean(best: Solution, tails: Tails) -> Solution:
    """The bound at the mean of `mle`'s solution. It starts where `mle` did."""
    data = best.data
    if best.expectation.is_plain and not tails.has_weights:
        return replace(best, factors=best.bound.start)
    covariance = best.terms.total()
    held = HeldMean(
        blocks=data.blocks,
        conditioning=Conditioning(data, like=covariance, is_exact=True),
        mean=data.mean,
        coefficients=data.metadata.subspace.select(best.expectation.coefficients),
        tails=tails,
    )
    bound: Bound = ObservedCellsBound(held, data.metadata, first_pilot(data))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = ByFactors([bound.start], data.metadata.statistic_types)
        measured = held.measured(Kronecker(bound.start), statistics)
    if isinstance(best.bound, NoisyBound):
        bound = NoisyObservedCells(held, best.bound)
    if not tails.has_scale:
        _check_directions(data, measured.distances, measured.cells)
    if np.isnan(measured.deviance):
        raise ValueError(
            f"An observation has more than {MOST_EXACT:,} scattered missing values, too many for "
            "its likelihood to be worked out exactly. VariationalProblem can take these data."
        )
    return replace(best, bound=bound, factors=bound.start)


def _check_directions(data: Dataset, distances: Array, cells: Array) -> None:
    is_at_mean = (distances <= _LEAST_SQUARED_LENGTH * np.median(distances)) & (cells > 0)
    if is_at_mean.any():
        first = data.metadata.labels.describe_observation(data.rows[is_at_mean.argmax()])
        raise ValueError(
            f"Tyler's cost needs a direction from each residual, and observation {first} equals "
            "its mean. Drop it, or pass a number as tails=."
        )
