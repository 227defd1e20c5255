"""A mean with coefficients of its own in each cell. With no design, it is the cell's mean."""

from functools import partial

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._data.moments import Moments
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array

from .base import Mean, cell_grams, pseudo_inverse, solve_cells


class Regression(Mean):
    """Each cell is regressed on the design."""

    share = 1.0

    @property
    def spent(self) -> int:  # type: ignore[override]
        return 1 if self.design is None else int(np.linalg.matrix_rank(self.gram(), hermitian=True))

    def _sums(self, centre: Array, has_gaps: bool, block: Array, rows: slice) -> list[Array]:
        """A block's `XᵀX`, for each cell if there are gaps, and its `Xᵀ(y − centre)`."""
        design = self.rows(rows)
        seen = ~np.isnan(block)
        with np.errstate(invalid="ignore"):
            sums = np.tensordot(design, np.where(seen, block - centre, 0), (0, 0))
        grams = cell_grams(design, seen) if has_gaps else design.T @ design
        return [grams, sums]

    def _coefficients_of(self, centre: Array, design: Array) -> Array:
        """The coefficients that give every observation the mean `centre`."""
        constant = pseudo_inverse(self.gram()) @ design.sum(axis=0)
        return np.multiply.outer(constant, centre)

    def squares(self, coefficients: Array, block: Array, rows: slice) -> Array:
        """Each cell's sum of squared residuals in a block."""
        return np.nansum(np.square(self.residuals(coefficients, block, rows)), axis=0)

    def start(self, blocks: Blocks, moments: Moments) -> tuple[Array, Array]:
        if self.design is None:
            return moments.mean[None], moments.squares
        # Centred data keep their digits, and the design spans the constant that was removed.
        has_gaps = np.ndim(moments.counts) > 0
        grams, sums = blocks.total(partial(self._sums, moments.mean, has_gaps))
        coefficients = solve_cells(grams, sums) + self._coefficients_of(moments.mean, self.design)
        return coefficients, blocks.total(partial(self.squares, coefficients))

    def project(self, change: Array, covariance: Operator) -> Array:
        return change
