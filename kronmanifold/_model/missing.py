"""The gaps of a stack of arrays, each array by its cheapest route."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import Gram, Statistic

from .missing_base import CALL_FLOPS, MOST_EXACT, Conditional, Conditioner, Costs, Distinct, Effort
from .missing_cells import CellByCell
from .missing_grid import Grid, LevelsAndCells
from .missing_iterative import Iterative
from .missing_nested import Nested

Route = type[Conditional]
_Offers = dict[Route, Costs]

EXACT_ROUTES: list[Route] = [Nested, Grid, LevelsAndCells, CellByCell]
LAST_RESORT: Route = Iterative
# If a route takes fewer flops than this for a whole stack, the later ones are not asked.
_NOT_WORTH_BEATING = 150 * CALL_FLOPS


class Choice(NamedTuple):
    """The routes of a stack.

    Attributes:
        counts: Each array's number of gaps.
        rows: The arrays of each route in use. A complete array takes none.
        most_entries: The most numbers that its route holds for one array, and at least 1.
    """

    counts: Array
    rows: dict[Route, Array]
    most_entries: float


def _total(costs: Collection[Costs], count: int) -> tuple[int, float]:
    """How many of `count` arrays these routes cannot serve, and the flops of the others."""
    least = np.full(count, np.inf)
    for cost in costs:
        least = np.minimum(least, cost.flops)
    is_served = np.isfinite(least)
    shared = sum(cost.shared for cost in costs)
    return int(np.count_nonzero(~is_served)), least[is_served].sum() + shared


def _cheapest(
    missing: Array, counts: Array, covariance: Operator, effort: Effort, is_sample: bool
) -> _Offers:
    """The exact routes that together serve the most arrays, at the least cost.

    A route that has totals is worth most if it has all the arrays, so it is never combined. It
    minds its own memory, so it is left out for a sample, whose purpose is to size the blocks.
    """
    alone: list[_Offers] = []
    combinable: _Offers = {}
    for route in EXACT_ROUTES:
        if is_sample and route.has_totals:
            continue
        cost = route.costs(missing, counts, covariance, effort)
        if cost.flops.sum() + cost.shared < _NOT_WORTH_BEATING:
            return {route: cost}
        if route.has_totals:
            alone.append({route: cost})
        elif np.isfinite(cost.flops).any():
            combinable[route] = cost
    combined = [
        dict(offers)
        for size in range(len(combinable) + 1)
        for offers in itertools.combinations(combinable.items(), size)
    ]
    return min(combined + alone, key=lambda offers: _total(offers.values(), len(counts)))


def choose(missing: Array, covariance: Operator, effort: Effort, is_sample: bool = False) -> Choice:
    """Each array's cheapest route, among those that are worth using for the stack."""
    counts = np.count_nonzero(missing.reshape(len(missing), covariance.order), axis=1)
    gappy = np.flatnonzero(counts)
    if not len(gappy):
        return Choice(counts, {}, 1)
    stack = missing if len(gappy) == len(missing) else missing[gappy]
    offers = _cheapest(stack, counts[gappy], covariance, effort, is_sample)
    # The last resort is listed first, so that it wins where every cost is infinite.
    offers = {LAST_RESORT: Costs.infinite(len(gappy))} | offers
    cheapest = np.argmin([cost.flops for cost in offers.values()], axis=0)

    rows = {}
    most_entries = 1.0
    for index, (route, cost) in enumerate(offers.items()):
        is_chosen = cheapest == index
        if is_chosen.any():
            rows[route] = gappy[is_chosen]
            most_entries = max(most_entries, np.max(cost.array_entries * is_chosen))
    return Choice(counts, rows, most_entries)


_BLOCK_CELLS = 2**21
# A thread repays its calls on a block of this share of the largest.
_LEAST_BLOCK_SHARE = 1 / 8
_DEFAULT_EFFORT = Effort()
_SAMPLED_ARRAYS = 50
# Exact conditioning is kept while a round of it takes about a second, or thrice the other route.
_CHEAP_FLOPS = 3e10
_EXACT_ALLOWANCE = 3
_ITERATIVE_PRODUCTS = 200
# Where entries are dear, an exact gap costs about this many products.
_PRODUCTS_FOR_A_GAP = 4
# It is always kept for an array that takes no more than this.
_TRIVIAL_FLOPS = 1e9
# A product with a structured factor costs about as much as with a full one of this size.
_STRUCTURED_SIZE = 30
# The entries that the conditional covariances of one block may have together.
_COVARIANCE_ENTRIES = 2**22
# The cells that a round of EM may simulate, and the most draws for each array.
_SIMULATED_CELLS = 2**22
_MOST_FITTING_DRAWS = 4


def _affordable_gaps(covariance: Operator, statistics: Sequence[Statistic], count: int) -> int:
    """The most gaps m for which each of `count` arrays is worth the `m³` flops of exactness."""
    sizes = [
        size if isinstance(statistic, Gram) else _STRUCTURED_SIZE
        for size, statistic in zip(covariance.dims, statistics, strict=True)
    ]
    product_flops = 2 * covariance.order * sum(sizes)
    iterative_flops = _ITERATIVE_PRODUCTS * product_flops
    flops = max(_CHEAP_FLOPS / count, _EXACT_ALLOWANCE * iterative_flops, _TRIVIAL_FLOPS)
    most = min(int(flops ** (1 / 3)), MOST_EXACT)
    if covariance.has_cheap_entries:
        return most
    return min(most, int(flops / (_PRODUCTS_FOR_A_GAP * product_flops)))


class Plan(NamedTuple):
    """How to take some arrays' gaps, judged from a sample of them."""

    effort: Effort
    block_cells: int  # few enough that the conditional covariances stay small
    is_simulated: bool

    @classmethod
    def of(cls, sample: Array, covariance: Operator, effort: Effort) -> "Plan":
        choice = choose(sample, covariance, effort, is_sample=True)
        if any(route.is_simulated for route in choice.rows):
            return cls(effort, covariance.order, is_simulated=True)
        cells = int(covariance.order * _COVARIANCE_ENTRIES / choice.most_entries)
        return cls(effort, max(1, min(_BLOCK_CELLS, cells)), is_simulated=False)

    @classmethod
    def for_fitting(
        cls, sample: Array, covariance: Operator, statistics: Sequence[Statistic], count: int
    ) -> "Plan":
        """The plan for EM, which conditions `count` arrays in each of its many rounds."""
        is_shared = Distinct.of(sample.reshape(len(sample), -1)).is_shared
        limit = MOST_EXACT if is_shared else _affordable_gaps(covariance, statistics, count)
        draws = _SIMULATED_CELLS // (count * covariance.order)
        draws = min(max(draws, 1), _MOST_FITTING_DRAWS)
        plan = cls.of(sample, covariance, Effort(draws=draws, exact_limit=limit, is_fitting=True))
        # Two blocks give a second thread its share.
        least = int(_LEAST_BLOCK_SHARE * plan.block_cells)
        half = max(math.ceil(count / 2) * covariance.order, least)
        return plan._replace(block_cells=min(plan.block_cells, half))


class Routing(NamedTuple):
    """Which arrays of a stack take which route. It holds under any covariance of the same kind.

    Attributes:
        counts: How many gaps each array has.
        parts: For each route in use, its arrays and what conditions them. The arrays are given
            by a slice only if they are the whole stack.
    """

    counts: Array
    parts: list[tuple[Array | slice, Conditioner]]

    @classmethod
    def of(cls, missing: Array, covariance: Operator, effort: Effort) -> "Routing":
        choice = choose(missing, covariance, effort)
        parts: list[tuple[Array | slice, Conditioner]] = []
        for route, chosen in choice.rows.items():
            rows = slice(None) if len(chosen) == len(missing) else chosen
            parts.append((rows, route.prepared(missing, rows)))
        return cls(choice.counts, parts)


class Gaps:
    """A `Conditional` for any stack of arrays, complete ones included.

    Attributes:
        missing: The mask of the unknown cells, of shape `(n, *dims)`.
        counts: How many gaps each array has.
        parts: For each route in use, its arrays and their `Conditional`.
        is_simulated: Whether any of those routes simulates.
    """

    def __init__(
        self,
        missing: Array,
        covariance: Operator,
        effort: Effort = _DEFAULT_EFFORT,
        routing: Routing | None = None,
    ) -> None:
        routing = routing or Routing.of(missing, covariance, effort)
        self.missing = missing
        self.counts = routing.counts
        seeds = np.arange(len(self.counts)) if effort.seeds is None else effort.seeds
        self.parts = [
            (rows, condition(covariance, effort._replace(seeds=seeds[rows])))
            for rows, condition in routing.parts
        ]
        self.is_simulated = any(part.is_simulated for _, part in self.parts)

    def fill(self, residuals: Array) -> Array:
        """Overwrite the missing cells of C-ordered residuals with their conditional means."""
        if self.parts:
            np.putmask(residuals, self.missing, 0)
        for rows, part in self.parts:
            own = residuals[rows]
            part.fill(own)
            if not isinstance(rows, slice):  # Then `own` is a copy.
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
        for rows, part in self.parts:
            if isinstance(rows, slice):  # One route has the whole stack.
                return part.variances()
        variances = np.zeros(self.missing.shape)
        for rows, part in self.parts:
            variances[rows] = part.variances()
        return variances

    def total_variances(self, weights: Array) -> Array:
        return np.sum([part.total_variances(weights[rows]) for rows, part in self.parts], axis=0)

    def roots(self, weights: Array) -> Iterator[Array]:
        for rows, part in self.parts:
            yield from part.roots(weights[rows])

    def statistics(
        self, weights: Array, factors: Factors, statistics: Sequence[Statistic]
    ) -> list[Array]:
        parts = [part.statistics(weights[rows], factors, statistics) for rows, part in self.parts]
        return [sum(part[mode] for part in parts) for mode in range(len(factors))]  # type: ignore[misc]


class NoGaps(Gaps):
    """Those of a stack that is known to be complete, which need not be looked for."""

    def __init__(self, count: int) -> None:
        self.missing = np.zeros((count, 0), bool)
        self.counts = np.zeros(count, int)
        self.parts = []
        self.is_simulated = False


def gaps_by_block(
    residuals: Array, covariance: Operator, effort: Effort = _DEFAULT_EFFORT
) -> Iterator[tuple[slice, Gaps]]:
    """The rows and the conditioned gaps of each block of arrays, unless none has a NaN."""
    missing = np.isnan(residuals)
    if not missing.any():
        return
    sample = missing[:: max(1, len(missing) // _SAMPLED_ARRAYS)]
    plan = Plan.of(sample, covariance, effort)
    step = max(1, plan.block_cells // covariance.order)
    for start in range(0, len(missing), step):
        rows = slice(start, start + step)
        seeds = start + np.arange(len(missing[rows]))
        yield rows, Gaps(missing[rows], covariance, effort._replace(seeds=seeds))
