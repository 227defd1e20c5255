"""Rounds of EM, with one pass over the data for each.

A round maps the mean, the factors, the tails and the diagonal fit behind the default prior to their
updates under the expected scatter. That prior moves, so two rounds are compared under the later's.
"""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factor, Factors, scale_first
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg.dense import EPS
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pilot import Pilot, diagonal_fit
from kronmanifold._model.families.bound import Bound
from kronmanifold._model.gaps.routes import Plan
from kronmanifold._model.likelihoods.expectation import Conditions, Expectation
from kronmanifold._model.likelihoods.least_squares import mean_step
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .loop import Iteration
from .sweeps import simultaneous

MakeBound = Callable[[Scatter, Pilot], Bound]
_HISTORY_CELLS = 2**20


def _log_variances(variances: Any) -> list[Array]:
    """Their logs, with all of the scale in the first mode."""
    first, *rest = map(np.log, variances)
    return [first + sum(log.mean() for log in rest), *(log - log.mean() for log in rest)]


def plan_for(data: Dataset) -> Plan | None:
    if not data.has_gaps:
        return None
    sample = data.metadata.subspace.select(np.isnan(data.moments.sample))
    covariance = Kronecker(list(map(Diagonal, data.variances)))
    return Plan.for_fitting(sample, covariance, data.metadata.statistic_types, data.mean.count)


def _centred_bound(make_bound: MakeBound, centre: Factors, scatter: Scatter, pilot: Pilot) -> Bound:
    return make_bound(scatter, pilot.centred_at(centre))


class Round:
    """An E-step, the bound on its scatter, and the updates that follow."""

    def __init__(
        self,
        data: Dataset,
        make_bound: MakeBound,
        given: Conditions,
        logs: list[Array],
        plan: Plan | None,
    ) -> None:
        metadata, variances = data.metadata, list(map(np.exp, logs))
        self.logs = logs
        diagonal = list(map(Diagonal, variances))
        self.expectation = expected = Expectation(data, given, [diagonal], plan)
        trace = float(expected.squares.sum())
        pilot = Pilot(metadata, trace, diagonal, expected.results[1], given.factors)
        self.bound = make_bound(expected, pilot).profiled()
        self.evaluation = self.bound.evaluate(given.factors, expected.results[0])

        step, tails = mean_step(expected), expected.refitted_tails()
        heterogeneous = [structure.heterogeneous for structure in metadata.structures]
        new = _log_variances(
            diagonal_fit(expected.squares, metadata.freedom, heterogeneous, variances)
        )
        gram = data.mean.gram(expected.weights)
        self.others = [given.coefficients + step, gram, tails.parameters, *new]
        self.changes = [
            given.covariance.whiten(step) / math.sqrt(step.size),
            (gram - given.gram) / gram.trace(),
            tails.parameters - given.tails.parameters,
            *(
                (after - before) / math.sqrt(len(after))
                for after, before in zip(new, logs, strict=True)
            ),
            *(update.change for update in self.evaluation.updates),
        ]
        self.residual = math.sqrt(max(np.vdot(change, change) for change in self.changes))

    def cost_under(self, bound: Bound) -> float:
        expected = self.expectation
        deviance = bound.data_weight * expected.given.scale * expected.deviance
        return (bound.regulariser(expected.given.factors) + deviance) / bound.scale


class Rounds(Iteration[Round]):
    patience = 60

    def __init__(self, data: Dataset, make_bound: MakeBound, tails: Tails) -> None:
        self.data, self.make_bound, self.tails = data, make_bound, tails
        metadata, pilot = data.metadata, data.pilot
        diagonal = list(map(Diagonal, data.variances))
        assumed = KroneckerScatter(
            scale_first(diagonal, metadata.freedom), metadata.statistic_types
        )
        if pilot is None:
            trace = metadata.freedom * math.prod(
                float(variance.sum()) for variance in data.variances
            )
            pilot = Pilot(metadata, trace, diagonal, assumed.statistics(diagonal))
        self.first = make_bound(assumed, pilot)
        self.depth = min(max(_HISTORY_CELLS // data.coefficients.size, data.mean.count // 8, 3), 15)
        self.damping, self.plan, self.accuracy = 1.0, plan_for(data), 1e-2
        self.least_residual = math.inf
        self.warm: dict[Any, Array] | None = {} if data.source.in_memory else None

    def start(self, near: Round | None = None) -> Round:
        data, factors, tails = self.data, self.first.start, self.tails
        if near:
            factors = self.first.point_of(near.bound.mean_factors(near.evaluation.factors))
            tails = near.expectation.given.tails
        others = [
            data.metadata.subspace.select(data.coefficients),
            data.mean.gram(),
            tails.parameters,
        ]
        point = [
            s.parameters(factor)
            for s, factor in zip(data.metadata.structures, factors, strict=True)
        ]
        return self.at([*others, *_log_variances(data.variances), *point])

    def renewed(self) -> "Rounds":
        """The same iteration, for a run from another start."""
        fresh = copy.copy(self)
        fresh.least_residual = math.inf
        return fresh

    def with_held_centre(self, state: Round) -> "Rounds":
        """The same iteration, with the default prior centred for good at this round's estimate."""
        centre = state.bound.mean_factors(state.evaluation.factors)
        held = self.renewed()
        held.make_bound = partial(_centred_bound, self.make_bound, centre)
        return held

    def again(self, state: Round) -> Round:
        """This iteration's round at the point of another's."""
        return Round(self.data, self.make_bound, state.expectation.given, state.logs, self._plan())

    def with_factor(self, state: Round, mode: int, factor: Factor) -> Round:
        """The round after `state`, but with another shape for one mode's factor."""
        update = state.evaluation.updates[mode]
        structure = update.structure
        point = simultaneous(state.evaluation, self.damping)
        log_scale = (structure.factor(point[mode]).logdet - update.start.logdet) / factor.size
        point[mode] = structure.parameters(factor.scaled(math.exp(log_scale)))
        return self.at([*state.others, *point])

    def image(self, state: Round) -> tuple[list[Array], list[Array]]:
        state.expectation.release()
        return [*state.others, *simultaneous(state.evaluation, self.damping)], state.changes

    def _plan(self) -> Plan | None:
        """The plan for the gaps, at the accuracy that the last rounds call for."""
        if self.plan is None:
            return None
        effort = self.plan.effort._replace(accuracy=self.accuracy, warm=self.warm)
        return self.plan._replace(effort=effort)

    def at(self, coordinates: list[Array]) -> Round:
        (coefficients, gram, tails, *rest), first = coordinates, self.first
        logs, point = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        factors = [s.factor(part) for s, part in zip(first.structures, point, strict=True)]
        given = Conditions(
            factors,
            first.filling_scale(),
            coefficients,
            gram,
            self.tails.with_parameters(tails),
            first.is_restricted,
            first.error_scale(),
        )
        state = Round(self.data, self.make_bound, given, logs, self._plan())
        self.accuracy = min(self.accuracy, max(state.residual / 100, 1e-12))
        return state

    def step(self, state: Round) -> Round:
        """Simultaneous updates can overshoot on data far from separable; 1/D of them cannot."""
        safe = 1 / len(self.first.structures)
        while True:
            new = self.at(self.image(state)[0])
            if self.damping == safe or self.accepts(new, state):
                return new
            self.damping = max(0.7 * self.damping, safe)

    def rise(self, new: Round, old: Round) -> float:
        rounding = EPS * max(1e4, math.prod(f.inflation for f in new.evaluation.factors))
        return (new.cost_under(new.bound) - old.cost_under(new.bound)) / new.bound.cells / rounding

    def accepts(self, new: Round, old: Round) -> bool:
        """The leverage terms make the cost only nearly monotone, so the residual counts too.

        It must be the least so far, or steps that lower it and the cost in turn could cycle.
        """
        self.least_residual = min(self.least_residual, old.residual)
        return new.residual < self.least_residual or self.rise(new, old) <= 1
