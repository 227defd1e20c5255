"""Flip-flop: each factor in turn takes its best value, which never lowers the bound.

For a full mode that is `B_k ← T_k(S + Λ; B⁻¹) / weight_k`. No pass is spent on judging a point. Its
residual is the largest change that the sweep from it makes, and a sweep that changes nothing
proves convergence.
"""

import math
from collections.abc import Iterator
from typing import Any

from kronmanifold._checks import positive_number
from kronmanifold._linalg.dense import EPS, MAX_INFLATION
from kronmanifold._linalg.factors import Factor, Factors, scale_first, unit_determinants
from kronmanifold._types import Array, Point
from kronmanifold._variational.bound import Bound, Evaluation
from kronmanifold._variational.objective import Objective
from kronmanifold._variational.update import Update

from .base import VariationalOptimizer, Visit
from .iteration import FixedPoint, Status, iterate

FLIP_FLOP_TOLERANCE = 1e-8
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
        self._has_strayed = False
        # A copy that an ill-conditioned start has whitened keeps that start's rounding.
        loss = EPS * math.sqrt(math.prod([factor.inflation for factor in start]))
        self._has_lost_digits = self._scatter is not bound.scatter and loss > _HARMLESS_LOSS * tol

    def _renew(self) -> None:
        """Start the working copy again from the data."""
        self._scatter = self.bound.scatter.for_sweeps()
        self._has_strayed = self._has_lost_digits = False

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
        is_nearly_done = self._scatter.is_incremental and state.residual * rate <= self._tol
        return self._extrapolates and not is_nearly_done

    def image(self, state: Evaluation) -> tuple[list[Array], list[Array]]:
        changes = [update.change for update in state.updates]
        if not self._scatter.is_incremental:
            return simultaneous(state), changes
        return [update.structure.parameters(update.factor) for update in state.updates], changes

    def at(self, coordinates: list[Array]) -> Evaluation:
        self._has_strayed = True
        pairs = zip(self.bound.structures, coordinates, strict=True)
        return self.evaluate([structure.factor(parameters) for structure, parameters in pairs])

    def step(self, state: Evaluation) -> Evaluation:
        if self._has_strayed:  # An extrapolation failed, and took the working copy with it.
            self._renew()
        if not self._scatter.is_incremental:
            state = self._sweep(state.factors)
        return self.evaluate([self._after(update) for update in state.updates])

    def rise(self, new: Evaluation, old: Evaluation) -> float:
        rounding = EPS * max(100, _inflation(new))
        return self.excess(new, old) / rounding

    def accepts(self, new: Evaluation, old: Evaluation) -> bool:
        self._has_strayed = self.excess(new, old) > 0 and self.rise(new, old) > 1
        return not self._has_strayed

    def confirmed(self, state: Evaluation) -> Evaluation:
        if not self._has_lost_digits:
            return state
        self._renew()
        return self.evaluate(state.factors)

    def is_singular(self, state: Evaluation) -> bool:
        return state.residual > _MOST_ROUNDING and _inflation(state) > 100 * MAX_INFLATION

    def rivals(self, state: Evaluation) -> Iterator[tuple[int, Factor]]:
        return state.rivals()

    def excess(self, new: Evaluation, old: Evaluation) -> float:
        return (new.cost - old.cost) / self.bound.cells

    def restarted(
        self, state: Evaluation, mode: int, factor: Factor
    ) -> tuple["Sweeps", Evaluation]:
        factors = list(state.factors)
        factors[mode] = factor
        sweeps = Sweeps(self.bound, factors, self._tol)
        return sweeps, sweeps.evaluate(factors)


class FlipFlop(VariationalOptimizer):
    """Closed-form updates of each factor given the others, for this package's problems.

    Data in memory are swept one mode at a time. For data on disk or in Dask, one pass gives the
    updates of all the modes. Anderson extrapolation speeds up slow runs; a step that would lower
    the bound is replaced by a plain sweep, which cannot. Mean-field scales are balanced exactly at
    each step. The metric plays no part. On a `LikelihoodProblem` the updates are those of EM, or
    Tyler's.

    Args:
        tol: Stop when the fixed-point residual is at most this.
        accelerate: If False, make only plain sweeps.
        **options: `max_iterations`, `max_time`, `verbosity` (0 by default) and `log_verbosity`,
            as for any pymanopt optimizer.

    Example:
        >>> problem = km.VariationalProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
        >>> problem.posterior(km.FlipFlop().run(problem).point, tol=1e-8).converged
        True

    References:
        Dutilleul (1999). The MLE algorithm for the matrix normal distribution. J. Stat. Comput.
        Simul. 64, 105-123. Walker and Ni (2011). Anderson acceleration for fixed-point
        iterations. SIAM J. Numer. Anal. 49, 1715-1735.
    """

    def __init__(
        self, *, tol: float = FLIP_FLOP_TOLERANCE, accelerate: bool = True, **options: Any
    ) -> None:
        super().__init__(**options)
        self.tol = positive_number(tol, "tol")
        self.accelerate = accelerate

    def _solve(
        self, objective: Objective, start: Point | None, visit: Visit
    ) -> tuple[list[Array], float, Status]:
        """Run the fit's own loop of sweeps, and show each of its states as a point."""
        bound = objective.bound.profiled()
        if not bound.has_sweeps:
            raise ValueError("With noise=, no factor has a closed-form update. Use km.LBFGS.")
        charged_passes = bound.passes
        factors = bound.start if start is None else objective.factors_of(start)
        sweeps = Sweeps(bound, factors, self.tol, self.accelerate)
        first = sweeps.evaluate(factors)

        def observe(state: Evaluation) -> Status | None:
            nonlocal charged_passes
            passes = max(bound.passes - charged_passes, 1)
            objective.work.charge(objective.share * passes)
            point = objective.point_of(objective.gauged(state.factors))
            status = visit(point, state.cost, state.residual)
            charged_passes = bound.passes  # What the visitor asked of the bound is not our work.
            return status

        last, status, _ = iterate(sweeps, first, self.tol, self._max_iterations, observe)
        return objective.point_of(objective.gauged(last.factors)), last.cost, status
