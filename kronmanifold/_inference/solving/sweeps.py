"""Flip-flop: each factor in turn takes its best value, which never lowers the bound."""

import math
from collections.abc import Sequence

from kronmanifold._matrices.factors.base import Factors, scale_first, unit_determinants
from kronmanifold._matrices.linalg.dense import EPS, MAX_INFLATION
from kronmanifold._model.families.bound import Bound, Evaluation
from kronmanifold._types import Array

from .loop import Iteration

# A sweep that shrinks the residual by more than this gains too little from extrapolation.
_FAST_RATE = 0.05
_LONG_MODE = 20_000


def simultaneous(at: Evaluation, damping: float = 1.0) -> list[Array]:
    """The parameters after all the updates of one pass are made at once, with unit determinants.

    Each update corrects the overall scale in full, so all but one of those corrections are undone.
    """
    updates = at.updates
    scales = [u.structure.statistic.trace(u.statistic, u.start) / u.start.size for u in updates]
    shapes = [
        update.factor.scaled(1 / scale) for update, scale in zip(updates, scales, strict=True)
    ]
    if damping < 1:
        for mode, update in enumerate(updates):
            old, new = map(update.structure.parameters, (update.start, shapes[mode]))
            shapes[mode] = update.structure.factor(old + damping * (new - old))
    scale = math.exp(sum(map(math.log, scales)) / len(scales))
    factors = unit_determinants(scale_first(shapes, scale))
    return [u.structure.parameters(factor) for u, factor in zip(updates, factors, strict=True)]


def inflation(at: Evaluation) -> float:
    return max(factor.inflation for factor in at.factors)


class Sweeps(Iteration[Evaluation]):
    """Sweeps on a profiled bound: in float32 while that is accurate enough, then in float64.

    Data in memory are swept one mode at a time. From other sources, one pass gives the updates of
    all the modes, and the steps are extrapolated from the start.
    """

    patience = 25

    def __init__(
        self,
        bound: Bound,
        start: Factors,
        tol: float,
        accelerate: bool = True,
        is_rough: bool = False,
    ) -> None:
        self.bound, self.tol, self.accelerate = bound, tol, accelerate
        self.modes = range(len(start))
        # A very long mode has about as many parameters as the data have cells.
        self.depth = 3 if max(factor.size for factor in start) > _LONG_MODE else 8
        fast = bound.scatter.single_precision(start) if accelerate else None
        self.scatter, self.noise = fast or (bound.scatter.for_sweeps(), 0.0)
        # A copy whitened by an ill-conditioned start has lost digits too, and is redone likewise.
        lost = EPS * math.sqrt(math.prod([factor.inflation for factor in start]))
        if self.scatter is not bound.scatter and lost > tol / 1e3:
            self.noise = max(self.noise, lost)
        self._may_stay = is_rough and tol > 10 * self.noise
        self._extrapolates = accelerate and not self.scatter.is_incremental
        self._is_stale, self._cost_noise = False, self.noise

    def _refresh(self) -> None:
        """Start again from the data, in float64."""
        self._is_stale = self.noise > 0
        self.scatter, self.noise = self.scatter.for_sweeps(), 0.0

    def _sweep(
        self, start: Factors, modes: Sequence[int], known: Sequence[Array], enough: float
    ) -> Evaluation:
        """Update these modes. One whose residual is `enough` is left alone, which saves a pass."""
        factors, statistics = list(start), dict(enumerate(known))
        for mode in modes:
            if mode not in statistics:
                [statistics[mode]] = self.scatter.statistics(factors, [mode])
            update = self.bound.update(factors, mode, statistics[mode])
            if update.residual > enough:
                factors[mode] = update.factor
                own = self.scatter.statistic_types[mode].rebased(
                    statistics[mode], update.start, update.factor
                )
                statistics = {} if own is None else {mode: own}
        if stale := [mode for mode in self.modes if mode not in statistics]:
            statistics.update(zip(stale, self.scatter.statistics(factors, stale), strict=True))
        self._is_stale = False
        return self.bound.evaluate(factors, [statistics[mode] for mode in self.modes])

    def near(self, factors: Factors, first: int = 0) -> Evaluation:
        """Evaluate, after updating the modes from `first` on if the source makes that cheap."""
        modes = self.modes[first:] if self.scatter.is_incremental else ()
        return self._sweep(factors, modes, (), self.tol)

    def extrapolates(self, state: Evaluation, rate: float) -> bool:
        self._cost_noise = self.noise
        is_slow = rate > _FAST_RATE and state.residual > 10 * self.noise
        self._extrapolates |= self.accelerate and is_slow
        if self.noise and not self._may_stay and state.residual * rate < max(self.noise, self.tol):
            self._refresh()
        return self._extrapolates

    def image(self, state: Evaluation) -> tuple[list[Array], list[Array]]:
        return simultaneous(state), [update.change for update in state.updates]

    def at(self, coordinates: list[Array]) -> Evaluation:
        pairs = zip(self.bound.structures, coordinates, strict=True)
        return self.near([structure.factor(parameters) for structure, parameters in pairs], 1)

    def step(self, state: Evaluation) -> Evaluation:
        if self._extrapolates:  # That failed, and may have taken the working copy far away.
            self._refresh()
        known = () if self._is_stale or self._extrapolates else state.statistics
        return self._sweep(state.factors, self.modes, known, self.tol * 0.99)

    def rise(self, new: Evaluation, old: Evaluation) -> float:
        noise = max(10 * self._cost_noise, 100 * EPS, EPS * inflation(new))
        return (new.cost - old.cost) / self.bound.cells / noise

    def confirmed(self, state: Evaluation) -> Evaluation:
        if not self.noise or self._may_stay:
            return state
        self._refresh()
        return self._sweep(state.factors, (), (), 0)

    def is_singular(self, state: Evaluation) -> bool:
        return state.residual > 1e-3 and inflation(state) > 100 * MAX_INFLATION
