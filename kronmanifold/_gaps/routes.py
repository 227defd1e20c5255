"""The gaps of a stack of arrays, each array by its cheapest route."""

from collections.abc import Sequence

import numpy as np

from .._covariances.operator import Operator
from .._factors.base import Factors
from .._structures.statistic import Statistic
from .._types import Array
from .base import Conditional, Effort
from .cell_by_cell import CellByCell

ROUTES: list[type[Conditional]] = [CellByCell]
_BLOCK_CELLS = 2**21
_DEFAULT_EFFORT = Effort()


def block_cells(sample: Array) -> int:
    """The cells of data to take at once, so that the conditional covariances stay small.

    Args:
        sample: The gaps of some of the arrays.
    """
    rows = sample.reshape(len(sample), -1)
    distinct = {np.packbits(row).tobytes(): int(row.sum()) for row in rows}
    if 2 * len(distinct) <= len(rows):  # Large blocks let many arrays share one factorisation.
        return _BLOCK_CELLS
    return max(1, min(_BLOCK_CELLS, rows.shape[1] * 2**22 // max(*distinct.values(), 1) ** 2))


class Gaps:
    """A `Conditional` for any stack of arrays, complete ones included."""

    def __init__(
        self, missing: Array, covariance: Operator, effort: Effort = _DEFAULT_EFFORT
    ) -> None:
        self.missing = missing
        self.counts = np.count_nonzero(missing.reshape(len(missing), covariance.order), axis=1)
        self.parts: list[tuple[Array | slice, Conditional]] = []
        if self.counts.any():
            costs = [route.costs(missing, self.counts, covariance) for route in ROUTES]
            chosen = np.where(self.counts > 0, np.argmin(costs, axis=0), -1)
            seeds = np.arange(len(missing)) if effort.seeds is None else effort.seeds
            for index in np.unique(chosen[chosen >= 0]):
                rows = slice(None) if (chosen == index).all() else np.flatnonzero(chosen == index)
                own = effort._replace(seeds=seeds[rows])
                self.parts.append((rows, ROUTES[index](missing[rows], covariance, own)))
        self.is_simulated = any(part.is_simulated for _, part in self.parts)

    def fill(self, residuals: Array) -> Array:
        """Overwrite the missing cells of C-ordered residuals with their conditional means."""
        if self.parts:
            np.putmask(residuals, self.missing, 0)
        for rows, part in self.parts:
            part.fill(own := residuals[rows])
            residuals[rows] = own
        return residuals

    def draw(self, residuals: Array, noise: Array) -> Array:
        """The residuals with a conditional draw in their gaps, from unconditional `noise`."""
        return np.where(self.missing, self.fill(residuals - noise) + noise, residuals)

    def logdets(self) -> Array:
        logdets = np.zeros(len(self.missing))
        for rows, part in self.parts:
            logdets[rows] = part.logdets()
        return logdets

    def variances(self) -> Array:
        variances = np.zeros(self.missing.shape)
        for rows, part in self.parts:
            variances[rows] = part.variances()
        return variances

    def statistics(
        self, weights: Array, factors: Factors, kinds: Sequence[Statistic]
    ) -> list[Array]:
        parts = [part.statistics(weights[rows], factors, kinds) for rows, part in self.parts]
        return [sum(part[mode] for part in parts) for mode in range(len(factors))]  # type: ignore[misc]
