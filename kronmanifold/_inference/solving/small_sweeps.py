"""Flip-flop on small data with full factors, where calls cost more than arithmetic.

It makes the updates that `Sweeps` would, on bare matrices. The data and the prior's scale are kept
whitened, so a mode's update is the Cholesky root of one Gram matrix. No pass is spent on judging a
point: its residual is the largest change that the next sweep makes, and a sweep that changes
nothing proves convergence.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dgemm

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import EPS, cholesky, identity, lower_inverse
from kronmanifold._model.families.bound import Bound, SeparablePrior
from kronmanifold._model.scatter.cycle import Cycle
from kronmanifold._types import Array

from .loop import FAILURES, Iteration, Outcome, Status, iterate, strict_arithmetic
from .sweeps import is_harmless_to_whiten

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
