"""Flip-flop: each factor in turn takes its best value, which never lowers the bound.

Flip-flop on small data with full factors, where calls cost more than arithmetic.

It makes the updates that `Sweeps` would, on bare matrices. The data and the prior's scale are kept
whitened, so a mode's update is the Cholesky root of one Gram matrix. No pass is spent on judging a
point: its residual is the largest change that the next sweep makes, and a sweep that changes
nothing proves convergence.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from kronmanifold._linalg.dense import EPS, MAX_INFLATION, cholesky, identity, lower_inverse
from kronmanifold._linalg.factors import Cholesky, Factor, Factors, scale_first, unit_determinants
from kronmanifold._structures.base import Update
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Evaluation, SeparablePrior
from kronmanifold._variational.scatter import Cycle

from .iteration import FAILURES, FixedPoint, Iteration, Outcome, Status, iterate, strict_arithmetic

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


# Above this size, the general sweeps' triangular products pay.
_MOST_LEVELS = 64
# Sweeps that shrink the residual by less than this gain more from the general extrapolation.
_SLOW_RATE = 0.5
# The rate of the sweeps before this one says little of the rest.
_FIRST_JUDGED = 3
# An update is lengthened only if no eigenvalue changes by more than this, so that it still gains.
_MOST_LENGTHENED = 0.3
# The length is revised while the rate is above this power of the best that it allows.
_REVISION_POWER = 0.75


class Point(NamedTuple):
    """The roots from which a sweep started, with their cost and their residual."""

    roots: tuple[Array, ...]
    cost: float
    residual: float

    @property
    def factors(self) -> Factors:
        return [Cholesky(root) for root in self.roots]


class SmallSweeps(Iteration[Point]):
    """One run, whose steps are lengthened by successive over-relaxation."""

    patience = 3

    def __init__(
        self, bound: Bound, start: Factors, tol: float, cycle: Cycle, prior: SeparablePrior
    ) -> None:
        self._bound = bound
        self._tol = tol
        self._cycle = cycle
        self._prior = prior
        self._roots = [factor.root for factor in start]
        pairs = zip(start, prior.scales, strict=True)
        self._prior_roots = [factor.whitener.dot(scale.root) for factor, scale in pairs]
        self._prior_traces = [float(np.vdot(root, root)) for root in self._prior_roots]
        self._log_volume = bound.log_volume(start)
        self._length = 1.0
        self._count = 0
        self._is_slow = False

    @classmethod
    def of(cls, bound: Bound, start: Factors, tol: float) -> "SmallSweeps | None":
        """Those of a profiled bound, if they suit it."""
        is_small = all(
            0 < structure.wishart_order <= _MOST_LEVELS for structure in bound.structures
        )
        prior = bound.separable_prior() if is_small else None
        if prior is None or not is_harmless_to_whiten(start, tol):
            return None
        cycle = bound.scatter.cycle(start)
        return None if cycle is None else cls(bound, start, tol, cycle, prior)

    def _update(self, mode: int, gram: Array) -> float:
        """Give a mode its best factor, unless it has that already, and return its residual.

        The statistic is `(a G + c H Hᵀ) / weight`, where G is the data's Gram matrix and a their
        weight, H is the prior's whitened root, and c is the prior's weight. One call forms it.
        """
        bound = self._bound
        weight = bound.weights[mode]
        unit = identity(len(gram))
        prior_root = self._prior_roots[mode]
        prior_weight = self._prior.weight(self._prior_traces, mode)
        statistic = dgemm(
            alpha=prior_weight / weight,
            a=prior_root.T,
            b=prior_root.T,
            trans_a=True,
            beta=bound.data_weight / weight,
            c=gram.T,
        ).T
        change = (statistic - unit).ravel()
        norm = math.sqrt(change.dot(change))
        residual = norm / math.sqrt(len(gram))
        if residual <= self._tol:
            self._cycle.advance(None)
            return residual

        if self._length > 1 and norm < _MOST_LENGTHENED:
            statistic += (self._length - 1) * change.reshape(unit.shape)
        step = cholesky(statistic)
        whitener = lower_inverse(step)
        self._cycle.advance(whitener)
        self._roots[mode] = self._roots[mode].dot(step)
        prior_root = whitener.dot(prior_root)
        self._prior_roots[mode] = prior_root
        self._prior_traces[mode] = float(np.vdot(prior_root, prior_root))
        self._log_volume += 2 * weight * sum(map(math.log, step.diagonal().tolist()))
        return residual

    def _sweep(self) -> Point:
        """Update each mode in turn, and return the point from which that started."""
        bound = self._bound
        roots = tuple(self._roots)
        gram = self._cycle.gram()
        of_data = bound.data_weight * sum(gram.diagonal().tolist())
        cost = (self._log_volume + self._prior.penalty(self._prior_traces) + of_data) / bound.scale
        residual = self._update(0, gram)
        for mode in range(1, len(roots)):
            residual = max(residual, self._update(mode, self._cycle.gram()))
        self._count += 1
        return Point(roots, cost, residual)

    def _revise_length(self, rate: float) -> None:
        """Young's rule: the rate λ at length ω shows a plain rate of `(λ + ω − 1)² / (λ ω²)`.

        For a plain rate ρ the best length is `2 / (1 + √(1 − ρ))`, which has the rate `ω − 1`.
        """
        length = self._length
        self._is_slow = rate > _SLOW_RATE
        if not self._is_slow and rate > (length - 1) ** _REVISION_POWER:
            plain_rate = (rate + length - 1) ** 2 / (rate * length**2)
            self._length = 2 / (1 + math.sqrt(1 - plain_rate))

    def _step(self, _: Point, rate: float) -> Point:
        if self._count >= _FIRST_JUDGED:
            self._revise_length(rate)
        return self._sweep()

    def stepper(self) -> Callable[[Point, float], Point]:
        return self._step

    def rise(self, new: Point, old: Point) -> float:
        return (new.cost - old.cost) / self._bound.cells / (100 * EPS)

    def run(self, max_iterations: int, record: Callable[[Point], None]) -> Outcome[Point] | None:
        """Sweep until that converges or turns slow. It gives None if the first sweep fails."""

        def observe(point: Point) -> Status | None:
            record(point)
            return Status.HANDED_OVER if self._is_slow else None

        try:
            with strict_arithmetic():
                first = self._sweep()
        except FAILURES:
            return None
        return iterate(self, first, self._tol, max_iterations, observe)
