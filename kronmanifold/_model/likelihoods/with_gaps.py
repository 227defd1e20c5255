"""The likelihood of data with missing cells."""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg.dense import along
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.routes import Gaps, Plan, Routing, gaps_by_block
from kronmanifold._types import Array

from .base import Likelihood
from .least_squares import by_coefficients, by_missing_cells, can_solve_directly, directly

if TYPE_CHECKING:
    from .e_step import EStep

# Conditioned gaps can take far more memory than the data, so only so many blocks keep theirs.
_MOST_KEPT_BLOCKS = 16
# Simulated draws move a fit by far more than this.
_SIMULATED_TOLERANCE = 1e-4
# One draw does not repay the factorisation of more gaps than this.
_DRAWING_EFFORT = Effort(exact_limit=2000)


class WithGaps(Likelihood):
    """Conditions each block's gaps by the routes that were planned for the data.

    Where memory allows it keeps them, since the mean's step and later passes need them again. All
    rounds share each block's routing, and the solutions from which an iterative route starts.
    """

    def __init__(self, data: Dataset, like: Operator | None = None, is_exact: bool = False) -> None:
        metadata = data.metadata
        self._covariance = like or Kronecker([Diagonal(own) for own in data.variances])
        sample = metadata.subspace.select(np.isnan(data.moments.sample))
        if is_exact:
            plan = Plan.of(sample, self._covariance, Effort())
        else:
            statistics = metadata.statistic_types
            plan = Plan.for_fitting(sample, self._covariance, statistics, data.mean.count)
        self.block_cells = plan.block_cells
        if plan.is_simulated:
            self.least_tolerance = _SIMULATED_TOLERANCE

        blocks = data.blocks
        has_few_blocks = blocks.count <= _MOST_KEPT_BLOCKS * blocks.step(plan.block_cells)
        self._keeps = blocks.in_memory and (plan.is_simulated or has_few_blocks)
        self._kept: dict[int, Gaps] = {}
        self._routings: dict[int, Routing] = {}
        self._effort = plan.effort._replace(warm={} if blocks.in_memory else None)

    @classmethod
    def suits(cls, data: Dataset) -> bool:
        return data.has_gaps

    def _twin(self, effort: Effort) -> Self:
        twin = copy.copy(self)
        twin.__dict__.update(_effort=effort, _kept={})
        return twin

    def under(self, covariance: Operator, accuracy: float) -> Self:
        twin = self._twin(self._effort._replace(accuracy=accuracy))
        twin._covariance = covariance  # noqa: SLF001  (A copy of this object.)
        return twin

    def for_rows(self, rows: Array) -> Self:
        twin = self._twin(self._effort._replace(seeds=rows, warm=None))
        twin._routings = {}  # noqa: SLF001  (A copy of this object.)
        return twin

    def gaps(self, block: Array, rows: slice) -> Gaps:
        if rows.start in self._kept:
            return self._kept[rows.start]
        own_seeds = self._effort.seeds
        seeds = np.arange(rows.start, rows.stop) if own_seeds is None else own_seeds[rows]
        effort = self._effort._replace(seeds=seeds)
        missing = np.isnan(block)
        routing = self._routings.get(rows.start) or Routing.of(missing, self._covariance, effort)
        gaps = Gaps(missing, self._covariance, effort, routing)
        if self._keeps:
            self._routings[rows.start] = routing
            self._kept[rows.start] = gaps
        return gaps

    def _kept_blocks(self) -> list[tuple[slice, Gaps]]:
        return [
            (slice(start, start + len(gaps.counts)), gaps)
            for start, gaps in sorted(self._kept.items())
        ]

    def blocks_with_gaps(self, blocks: Blocks) -> Iterator[tuple[slice, Gaps]]:
        if self._kept:
            yield from self._kept_blocks()
            return
        values = blocks.load()
        step = blocks.step(self.block_cells)
        for start in range(0, len(values), step):
            rows = slice(start, min(start + step, len(values)))
            yield rows, self.gaps(values[rows], rows)

    def release(self) -> None:
        self._keeps = False
        self._kept = {}

    def mean_step(self, e_step: "EStep") -> Array:
        """To the best coefficients, if the conditioned gaps are at hand. Else it is EM's step."""
        if not self._kept or not e_step.data.mean.is_estimated:
            return e_step.refitted_mean_change()
        blocks = self._kept_blocks()
        if can_solve_directly(e_step, blocks):
            return directly(e_step, blocks)
        if not e_step.is_simulated:
            return by_coefficients(e_step, blocks)
        step = by_missing_cells(e_step, blocks)
        self._move_warm_starts(step.residual_changes)
        return step.change

    def _move_warm_starts(self, changes: list[Array]) -> None:
        """Start the next round's fills from where the mean's step is known to take them."""
        warm = self._effort.warm or {}
        for row, change in enumerate(changes):
            if row in warm:
                warm[row] = warm[row] + change

    def drawn(self, residuals: Array, weights: Array, rng: np.random.Generator) -> Array:
        for rows, gaps in gaps_by_block(residuals, self._covariance, _DRAWING_EFFORT):
            noise = self._covariance.colour(rng.standard_normal(residuals[rows].shape))
            noise /= along(np.sqrt(weights[rows]), 0, noise.ndim)
            residuals[rows] = gaps.draw(residuals[rows], noise)
        return residuals
