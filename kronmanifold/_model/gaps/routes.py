"""The gaps of a stack of arrays, each array by its cheapest route."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.statistic import Gram, Statistic
from kronmanifold._types import Array

from .base import MOST_EXACT, Conditional, Effort
from .cell_by_cell import CellByCell
from .grid import Grid
from .iterative import Iterative

ROUTES: list[type[Conditional]] = [CellByCell, Grid, Iterative]
_BLOCK_CELLS = 2**21
_LEAST_SHARED_CELLS = 2**18
_DEFAULT_EFFORT = Effort()
# Exact conditioning is kept while a round of it takes about a second, or thrice the other route.
_CHEAP_FLOPS, _STEPS = 3e10, 200


def _routes(missing: Array, covariance: Operator, effort: Effort) -> tuple[Array, Array]:
    """Each array's count of gaps, and the index of its cheapest route, or -1 if it is complete."""
    counts = np.count_nonzero(missing.reshape(len(missing), covariance.order), axis=1)
    costs = [route.costs(missing, counts, covariance, effort) for route in ROUTES]
    return counts, np.where(counts > 0, np.argmin(costs, axis=0), -1)


def _is_shared(sample: Array) -> bool:
    rows = sample.reshape(len(sample), -1)
    return 2 * len({np.packbits(row).tobytes() for row in rows}) <= len(rows)


class Plan(NamedTuple):
    """How to take some arrays' gaps, judged from a sample of them."""

    effort: Effort
    block_cells: int  # few enough that the conditional covariances stay small
    is_simulated: bool

    @classmethod
    def of(cls, sample: Array, covariance: Operator, effort: Effort) -> "Plan":
        counts, chosen = _routes(sample, covariance, effort)
        is_simulated = any(ROUTES[index].is_simulated for index in set(chosen[chosen >= 0]))
        most = int(counts[chosen == ROUTES.index(CellByCell)].max(initial=1))
        if is_simulated:
            return cls(effort, covariance.order, True)
        if _is_shared(sample):  # Large blocks let many arrays share one factorisation.
            return cls(effort, _BLOCK_CELLS, False)
        return cls(effort, max(1, min(_BLOCK_CELLS, covariance.order * 2**22 // most**2)), False)

    @classmethod
    def for_fitting(
        cls, sample: Array, covariance: Operator, kinds: Sequence[Statistic], count: int
    ) -> "Plan":
        step = (
            2
            * covariance.order
            * sum(
                d if isinstance(kind, Gram) else 30
                for d, kind in zip(covariance.dims, kinds, strict=True)
            )
        )
        limit = max(_CHEAP_FLOPS / count, 3 * _STEPS * step, 1e9) ** (1 / 3)
        limit = MOST_EXACT if _is_shared(sample) else min(int(limit), MOST_EXACT)
        draws = min(max(2**22 // (count * covariance.order), 1), 4)
        plan = cls.of(sample, covariance, Effort(draws=draws, exact_limit=limit, is_fitting=True))
        # Two blocks give a second thread its share.
        half = max(math.ceil(count / 2) * covariance.order, _LEAST_SHARED_CELLS)
        return plan._replace(block_cells=min(plan.block_cells, half))


class Gaps:
    """A `Conditional` for any stack of arrays, complete ones included."""

    def __init__(
        self, missing: Array, covariance: Operator, effort: Effort = _DEFAULT_EFFORT
    ) -> None:
        self.missing = missing
        self.counts, chosen = _routes(missing, covariance, effort)
        self.parts: list[tuple[Array | slice, Conditional]] = []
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
            if not isinstance(rows, slice):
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
        if self.parts and isinstance(self.parts[0][0], slice):
            return self.parts[0][1].variances()
        variances = np.zeros(self.missing.shape)
        for rows, part in self.parts:
            variances[rows] = part.variances()
        return variances

    def total_variances(self, weights: Array) -> Array:
        return np.sum([part.total_variances(weights[rows]) for rows, part in self.parts], axis=0)

    def statistics(
        self, weights: Array, factors: Factors, kinds: Sequence[Statistic]
    ) -> list[Array]:
        parts = [part.statistics(weights[rows], factors, kinds) for rows, part in self.parts]
        return [sum(part[mode] for part in parts) for mode in range(len(factors))]  # type: ignore[misc]
