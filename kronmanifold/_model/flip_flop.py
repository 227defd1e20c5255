"""Flip-flop: each factor in turn takes its best value, which never lowers the bound.

For a full mode that is `B_k ← T_k(S + Λ; B⁻¹) / weight_k`. No pass is spent on judging a point. Its
residual is the largest change that the sweep from it makes, and a sweep that changes nothing
proves convergence.
"""

import math

from kronmanifold._linalg.dense import EPS, MAX_INFLATION
from kronmanifold._linalg.factors import Factor, Factors, scale_first, unit_determinants
from kronmanifold._structures.base import Update
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Evaluation

from .iteration import FixedPoint

# A sweep that multiplies the residual by less than this gains too little from extrapolation.
_FAST_RATE = 0.05
# Extrapolation remembers fewer sweeps if a mode is so long that it has about as many parameters as
# the data have cells.
_DEPTH = 8
_LONG_MODE = 20_000
_LONG_MODE_DEPTH = 3
# Digits that a working copy has lost matter once they reach this share of the tolerance.
_HARMLESS_LOSS = 1e-3
# A factor is taken for singular only at a residual above this, which rounding does not explain.
_MOST_ROUNDING = 1e-3


def _damped(update: Update, shape: Factor, damping: float) -> Factor:
    """The factor that lies this share of the way from an update's start to `shape`."""
    old = update.structure.parameters(update.start)
    new = update.structure.parameters(shape)
    return update.structure.factor(old + damping * (new - old))


def simultaneous(at: Evaluation, damping: float = 1.0) -> list[Array]:
    """The parameters after all the updates of one pass are made at once, with unit determinants.

    Each update corrects the overall scale in full, so each is divided by its own correction, and
    the geometric mean of those is applied once.
    """
    shapes = []
    log_scale = 0.0
    for update in at.updates:
        trace = update.structure.statistic.trace(update.statistic, update.start)
        scale = trace / update.start.size
        shape = update.factor.scaled(1 / scale)
        shapes.append(_damped(update, shape, damping) if damping < 1 else shape)
        log_scale += math.log(scale) / len(at.updates)
    factors = unit_determinants(scale_first(shapes, math.exp(log_scale)))
    pairs = zip(at.updates, factors, strict=True)
    return [update.structure.parameters(factor) for update, factor in pairs]


def _inflation(at: Evaluation) -> float:
    return max([factor.inflation for factor in at.factors])


class Sweeps(FixedPoint[Evaluation]):
    """Sweeps on a profiled bound, which are extrapolated once they prove slow.

    Data in memory are swept on a whitened working copy. From other sources each mode would take a
    pass, so one pass gives the updates of all the modes at once, and those are extrapolated.
    """

    patience = 25

    def __init__(self, bound: Bound, start: Factors, tol: float, accelerate: bool = True) -> None:
        self.bound = bound
        self._tol = tol
        self._accelerate = accelerate
        has_long_mode = max([factor.size for factor in start]) > _LONG_MODE
        self.depth = _LONG_MODE_DEPTH if has_long_mode else _DEPTH
        self._scatter = bound.scatter.for_sweeps()
        self._extrapolates = accelerate and not self._scatter.is_incremental
        # A copy that an ill-conditioned start has whitened keeps that start's rounding.
        loss = EPS * math.sqrt(math.prod([factor.inflation for factor in start]))
        self._has_lost_digits = self._scatter is not bound.scatter and loss > _HARMLESS_LOSS * tol

    def _after(self, update: Update) -> Factor:
        """A mode that is within the tolerance is left alone, which saves a product."""
        return update.factor if update.residual > self._tol else update.start

    def _sweep(self, start: Factors) -> Evaluation:
        """The cost at `start`, and each mode's update once the modes before it have moved."""
        factors = list(start)
        statistics = []
        updates = []
        for mode in range(len(factors)):
            [statistic] = self._scatter.statistics(factors, [mode])
            if mode == 0:
                cost = self.bound.cost(start, statistic)
            update = self.bound.update(factors, mode, statistic)
            factors[mode] = self._after(update)
            statistics.append(statistic)
            updates.append(update)
        return Evaluation(start, statistics, updates, cost)

    def evaluate(self, factors: Factors) -> Evaluation:
        """The state at these factors."""
        if self._scatter.is_incremental:
            return self._sweep(factors)
        return self.bound.evaluate(factors)

    def extrapolates(self, state: Evaluation, rate: float) -> bool:
        self._extrapolates |= self._accelerate and rate > _FAST_RATE
        return self._extrapolates

    def image(self, state: Evaluation) -> tuple[list[Array], list[Array]]:
        changes = [update.change for update in state.updates]
        if not self._scatter.is_incremental:
            return simultaneous(state), changes
        return [update.structure.parameters(update.factor) for update in state.updates], changes

    def at(self, coordinates: list[Array]) -> Evaluation:
        pairs = zip(self.bound.structures, coordinates, strict=True)
        return self.evaluate([structure.factor(parameters) for structure, parameters in pairs])

    def step(self, state: Evaluation) -> Evaluation:
        if self._extrapolates:  # That failed, and may have taken the working copy far away.
            self._scatter = self.bound.scatter.for_sweeps()
        if not self._scatter.is_incremental:
            state = self._sweep(state.factors)
        return self.evaluate([self._after(update) for update in state.updates])

    def rise(self, new: Evaluation, old: Evaluation) -> float:
        rounding = EPS * max(100, _inflation(new))
        return (new.cost - old.cost) / self.bound.cells / rounding

    def accepts(self, new: Evaluation, old: Evaluation) -> bool:
        return new.cost <= old.cost or self.rise(new, old) <= 1

    def confirmed(self, state: Evaluation) -> Evaluation:
        if not self._has_lost_digits:
            return state
        self._scatter = self.bound.scatter.for_sweeps()
        self._has_lost_digits = False
        return self.evaluate(state.factors)

    def is_singular(self, state: Evaluation) -> bool:
        return state.residual > _MOST_ROUNDING and _inflation(state) > 100 * MAX_INFLATION
