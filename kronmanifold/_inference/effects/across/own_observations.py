"""Each observation's part in the least squares of each cell's own observations, with gaps."""

from typing import NamedTuple

import numpy as np

from kronmanifold._inference.effects.cell_errors import (
    MeanFit,
    cell_errors,
    cell_leverages,
    seen_cells,
)
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import LONE
from kronmanifold._types import Array


class OwnParts(NamedTuple):
    """Arrays of shape `(n, g)`, which are zero at a gap. The contrast in a cell is `Σ b_i y_i`.

    Attributes:
        seen: Whether the observation has the cell.
        leverages: Its h among the cell's own observations.
        assumed: b times the cell's residual standard deviation.
    """

    seen: Array
    leverages: Array
    assumed: Array

    @property
    def is_lone(self) -> Array:
        return 1 - self.leverages <= LONE


class OwnRegressions(NamedTuple):
    """One contrast in the regression of each cell.

    Attributes:
        fit: The regressions.
        solved: Each cell's `G⁻¹c`, of shape `(g, q)`.
        deviations: Each cell's residual standard deviation, of shape `(g,)`.
        has_residuals: Whether a cell has more observations than its coefficients need.
        has_lone: Whether a cell has a lone observation, whose variance is assumed.
    """

    fit: MeanFit
    solved: Array
    deviations: Array
    has_residuals: Array
    has_lone: Array

    @classmethod
    def of(cls, data: Dataset, fit: MeanFit, contrast: Array, slope: float) -> "OwnRegressions":
        """`slope` is that of the estimating equation, which divides every part."""
        errors = cell_errors(data, fit, covariance=None)
        has_lone = np.broadcast_to(errors.assumed.any(axis=(-2, -1)), errors.has_residuals.shape)
        return cls(
            fit=fit,
            solved=(fit.own_inverses @ contrast).reshape(-1, len(contrast)) / slope,
            deviations=np.sqrt(np.maximum(errors.residual_variances, 0)).ravel(),
            has_residuals=errors.has_residuals.ravel(),
            has_lone=has_lone.ravel(),
        )

    def parts(self, block: Array, rows: slice) -> OwnParts:
        count = len(block)
        design = self.fit.design(rows)
        seen = seen_cells(self.fit.mean, block).reshape(count, -1)
        leverages = cell_leverages(self.fit.own_inverses, design).reshape(count, -1) * seen
        influences = design @ self.solved.T * seen
        return OwnParts(seen, leverages, influences * self.deviations)
