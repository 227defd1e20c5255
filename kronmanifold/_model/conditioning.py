"""The missing values of a dataset, conditioned block by block in each EM iteration.

The size of the blocks, each block's conditioning methods and their layouts are settled once, and
serve every covariance. The factorisations under one covariance are kept where memory allows, since
the mean's step and later passes need them again.
"""

import copy
import math
from typing import Self

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS
from kronmanifold._linalg.factors import DiagonalFactor
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Gram

from .conditional import MOST_EXACT, Distinct, Effort
from .dataset import Dataset
from .missing import Assignment, MissingCells, Plan

# Factorisations can take far more memory than the data, so only so many blocks keep theirs.
_MOST_KEPT_BLOCKS = 16
# A second thread repays its calls on a block of this share of the largest.
_LEAST_BLOCK_SHARE = 1 / 8
# Exact conditioning may take this many flops for all observations, or for one, or as many as this
# number of products with the precision: about thrice the iterative method's.
_TOTAL_FLOPS = 3e10
_ARRAY_FLOPS = 1e9
_PRODUCTS = 600
# A product with a structured factor costs about as much as with a full one of this size.
_STRUCTURED_SIZE = 30
# Where the precision's entries are dear, an exact missing cell costs about this many products.
_PRODUCTS_FOR_A_CELL = 4
# The cells that an EM iteration may simulate, and the most draws for each observation.
_SIMULATED_CELLS = 2**22
_MOST_DRAWS = 4
# Simulated draws move a fit by far more than this.
_SIMULATED_TOLERANCE = 1e-4


def _fitting_effort(data: Dataset, sample: Array, covariance: Operator) -> Effort:
    """The effort for EM, which is exact only for the m cells whose `m³` flops it can afford."""
    count = data.mean.count
    sizes = [
        size if isinstance(statistic, Gram) else _STRUCTURED_SIZE
        for size, statistic in zip(covariance.dims, data.metadata.statistic_types, strict=True)
    ]
    product_flops = 2 * covariance.order * sum(sizes)
    flops = max(_TOTAL_FLOPS / count, _ARRAY_FLOPS, _PRODUCTS * product_flops)
    limit = min(flops ** (1 / 3), MOST_EXACT)
    if not covariance.has_cheap_entries:
        limit = min(limit, flops / (_PRODUCTS_FOR_A_CELL * product_flops))
    if Distinct.of(sample).is_shared:
        limit = MOST_EXACT
    draws = min(max(_SIMULATED_CELLS // (count * covariance.order), 1), _MOST_DRAWS)
    return Effort(draws=draws, exact_limit=int(limit), is_fitting=True)


class Conditioning:
    """The distribution of a dataset's missing cells given its observed ones, under one covariance.

    It travels to workers with each block, so it holds no observations.

    Args:
        data: The observations, which may be complete.
        like: A covariance of the kind that it will be put under, if that is not separable.
        is_exact: Whether to simulate nothing that can be worked out, however dearly.

    Attributes:
        block_cells: The cells in a block of one pass over the data.
        least_tolerance: A residual below which it is pointless to go.
    """

    block_cells = BLOCK_CELLS
    least_tolerance = 0.0

    def __init__(self, data: Dataset, like: Operator | None = None, is_exact: bool = False) -> None:
        self._covariance = like or Kronecker([DiagonalFactor(own) for own in data.variances])
        self._is_complete = not data.has_missing
        self._effort = Effort()
        self._assignments: dict[int, list[Assignment]] = {}
        self._kept: dict[int, tuple[slice, MissingCells]] = {}
        self._keeps = False
        if data.has_missing:
            self._plan(data, is_exact)

    def _plan(self, data: Dataset, is_exact: bool) -> None:
        blocks = data.blocks
        sample = data.metadata.subspace.select(np.isnan(data.moments.sample))
        effort = Effort() if is_exact else _fitting_effort(data, sample, self._covariance)
        self._effort = effort._replace(warm={} if blocks.in_memory else None)
        self.block_cells, is_simulated = Plan.of(sample, self._covariance, effort)
        if not is_exact:  # Two blocks give a second thread its share.
            half = math.ceil(blocks.count / 2) * self._covariance.order
            least = int(_LEAST_BLOCK_SHARE * self.block_cells)
            self.block_cells = min(self.block_cells, max(half, least))
        if is_simulated:
            self.least_tolerance = _SIMULATED_TOLERANCE
        has_few_blocks = blocks.count <= _MOST_KEPT_BLOCKS * blocks.step(self.block_cells)
        self._keeps = blocks.in_memory and (is_simulated or has_few_blocks)

    def _copy(self, **changes: object) -> Self:
        other = copy.copy(self)
        vars(other).update(_kept={}, **changes)
        return other

    def under(self, covariance: Operator, accuracy: float) -> Self:
        """The conditioning under another covariance, with this `Effort.accuracy`."""
        return self._copy(_covariance=covariance, _effort=self._effort._replace(accuracy=accuracy))

    def for_rows(self, rows: Array) -> Self:
        """The conditioning of some of the observations, which are numbered anew from 0."""
        return self._copy(_effort=self._effort._replace(seeds=rows, warm=None), _assignments={})

    def of_block(self, block: Array, rows: slice) -> MissingCells:
        """The missing cells of a block of observations, conditioned on its other cells."""
        if self._is_complete:  # There is no NaN to look for.
            return MissingCells(np.zeros((len(block), 0), bool), self._covariance, assignments=[])
        if rows.start in self._kept:
            return self._kept[rows.start][1]
        all_seeds = self._effort.seeds
        seeds = np.arange(rows.start, rows.stop) if all_seeds is None else all_seeds[rows]
        effort = self._effort._replace(seeds=seeds)
        unobserved = MissingCells(
            np.isnan(block), self._covariance, effort, self._assignments.get(rows.start)
        )
        if self._keeps:
            self._assignments[rows.start] = unobserved.assignments
            self._kept[rows.start] = rows, unobserved
        return unobserved

    @property
    def kept(self) -> list[tuple[slice, MissingCells]]:
        """The rows and the conditioned cells of all the blocks, or of none if they are not kept."""
        return [self._kept[start] for start in sorted(self._kept)]

    def release(self) -> None:
        """Free the factorisations. They are worked out again if they are needed."""
        self._keeps = False
        self._kept = {}

    def move_warm_starts(self, changes: list[Array]) -> None:
        """Add to each observation's last conditional means, from which the next solve starts."""
        warm = self._effort.warm or {}
        for row, change in enumerate(changes):
            if row in warm:
                warm[row] = warm[row] + change
