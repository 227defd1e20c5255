"""Flip-flop: each factor in turn takes its best value, which never lowers the bound."""

import math
from collections.abc import Sequence

from kronmanifold._matrices.factors.base import Factor, Factors, scale_first, unit_determinants
from kronmanifold._matrices.linalg.dense import EPS, MAX_INFLATION
from kronmanifold._matrices.structures.base import Update
from kronmanifold._model.families.bound import Bound, Evaluation
from kronmanifold._types import Array

from .loop import FixedPoint

# A sweep that shrinks the residual by more than this gains too little from extrapolation.
_FAST_RATE = 0.05
# Extrapolation remembers fewer sweeps if a mode is so long that it has about as many parameters as
# the data have cells.
_DEPTH = 8
_LONG_MODE = 20_000
_LONG_MODE_DEPTH = 3
# A residual or a change in cost is trusted once it is this many times the noise.
_ABOVE_NOISE = 10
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


def _whitening_loss(start: Factors) -> float:
    """The relative error of a copy of the data that is whitened by these factors."""
    return EPS * math.sqrt(math.prod([factor.inflation for factor in start]))


def is_harmless_to_whiten(start: Factors, tol: float) -> bool:
    return _whitening_loss(start) <= _HARMLESS_LOSS * tol


def inflation(at: Evaluation) -> float:
    return max(factor.inflation for factor in at.factors)


class Sweeps(FixedPoint[Evaluation]):
    """Sweeps on a profiled bound: in float32 while that is accurate enough, then in float64.

    Data in memory are swept one mode at a time, on a whitened working copy. From other sources, one
    pass gives the updates of all the modes, and the steps are extrapolated from the start.

    Attributes:
        scatter: The bound's scatter, or its working copy.
        noise: The relative error of that copy's statistics, or 0 if it is exact.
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
        self.bound = bound
        self.tol = tol
        self.accelerate = accelerate
        self.modes = range(len(start))
        has_long_mode = max(factor.size for factor in start) > _LONG_MODE
        self.depth = _LONG_MODE_DEPTH if has_long_mode else _DEPTH

        single = bound.scatter.single_precision(start) if accelerate else None
        self.scatter, self.noise = single or (bound.scatter.for_sweeps(), 0.0)
        # A copy whitened by an ill-conditioned start has lost digits too, and is redone likewise.
        if self.scatter is not bound.scatter and not is_harmless_to_whiten(start, tol):
            self.noise = max(self.noise, _whitening_loss(start))
        self._cost_noise = self.noise
        self._may_end_noisy = is_rough and tol > _ABOVE_NOISE * self.noise
        self._extrapolates = accelerate and not self.scatter.is_incremental
        self._has_stale_statistics = False

    def _refresh(self) -> None:
        """Start again from the data, in float64."""
        self._has_stale_statistics = self.noise > 0
        self.scatter = self.scatter.for_sweeps()
        self.noise = 0.0

    def _sweep(
        self, start: Factors, modes: Sequence[int], known: Sequence[Array], enough: float
    ) -> Evaluation:
        """Update some modes in turn, and evaluate the result.

        Args:
            start: The factors.
            modes: Those to update.
            known: Every mode's statistic at `start`, or none.
            enough: A mode with this residual or less is left alone, which saves a pass.
        """
        factors = list(start)
        statistics = dict(enumerate(known))
        for mode in modes:
            if mode not in statistics:
                [statistics[mode]] = self.scatter.statistics(factors, [mode])
            update = self.bound.update(factors, mode, statistics[mode])
            if update.residual > enough:
                factors[mode] = update.factor
                # The other modes' statistics are out of date. This one's only changes its basis.
                statistic_type = self.scatter.statistic_types[mode]
                own = statistic_type.rebased(statistics[mode], update.start, update.factor)
                statistics = {} if own is None else {mode: own}
        stale = [mode for mode in self.modes if mode not in statistics]
        if stale:
            statistics.update(zip(stale, self.scatter.statistics(factors, stale), strict=True))
        self._has_stale_statistics = False
        return self.bound.evaluate(factors, [statistics[mode] for mode in self.modes])

    def near(self, factors: Factors, first: int = 0) -> Evaluation:
        """Evaluate, after updating the modes from `first` on if the source makes that cheap."""
        modes = self.modes[first:] if self.scatter.is_incremental else ()
        return self._sweep(factors, modes, (), self.tol)

    def extrapolates(self, state: Evaluation, rate: float) -> bool:
        self._cost_noise = self.noise
        is_slow = rate > _FAST_RATE and state.residual > _ABOVE_NOISE * self.noise
        self._extrapolates |= self.accelerate and is_slow
        is_near_the_end = state.residual * rate < max(self.noise, self.tol)
        if self.noise and is_near_the_end and not self._may_end_noisy:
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
        known = () if self._has_stale_statistics or self._extrapolates else state.statistics
        return self._sweep(state.factors, self.modes, known, self.tol * 0.99)

    def rise(self, new: Evaluation, old: Evaluation) -> float:
        noise = max(_ABOVE_NOISE * self._cost_noise, 100 * EPS, EPS * inflation(new))
        return (new.cost - old.cost) / self.bound.cells / noise

    def confirmed(self, state: Evaluation) -> Evaluation:
        if not self.noise or self._may_end_noisy:
            return state
        self._refresh()
        return self._sweep(state.factors, (), (), 0)

    def is_singular(self, state: Evaluation) -> bool:
        return state.residual > _MOST_ROUNDING and inflation(state) > 100 * MAX_INFLATION
