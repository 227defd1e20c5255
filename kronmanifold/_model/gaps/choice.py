"""Which route each array of a stack takes, by what the routes would cost."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._types import Array

from .base import CALL_FLOPS, Conditional, Costs, Effort
from .cell_by_cell import CellByCell
from .grid import Grid
from .iterative import Iterative
from .levels_and_cells import LevelsAndCells
from .nested import Nested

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
