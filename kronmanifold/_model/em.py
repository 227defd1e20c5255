"""Rounds of EM, with one pass over the data for each.

A round takes an E-step, and then updates every part of the state at once: the mean, the tails, the
factors, and the diagonal fit from which the default prior takes its centre. That prior moves, so
two rounds are compared under the later one's.

Longer steps of EM in the directions that gaps hide.

A full mode's whitened statistic is `W = S + U`, where U comes from the gaps' conditional
covariance. U only repeats the current factor, so in a direction where it holds the share u, EM's
step `W − I` is too short by about `1 − u`. The step `A (W − I) A`, with `A = (I − U)^(−1/2)`, makes
up for that. It has the same fixed point, and leads to `A S A`, which is still a covariance.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import EPS, eigh, identity
from kronmanifold._linalg.factors import DiagonalFactor, Factor, Factors, scale_first
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._structures.base import Update
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Evaluation
from kronmanifold._variational.scatter import KroneckerScatter, Scatter

from .dataset import Dataset
from .e_step import ByFactors, Conditions, EStep, likelihood_of
from .flip_flop import simultaneous
from .iteration import FixedPoint
from .model import Model
from .pilot import Pilot, diagonal_fit
from .solution import Solution
from .tails import Tails


def diagonal_scatter(data: Dataset) -> Scatter:
    """The scatter that the data would have if their diagonal fit were all there is to them."""
    diagonal = [DiagonalFactor(own) for own in data.variances]
    metadata = data.metadata
    return KroneckerScatter(scale_first(diagonal, metadata.freedom), metadata.statistic_types)


def first_pilot(data: Dataset) -> Pilot:
    """That of complete data. With gaps, it is that of the diagonal scatter."""
    if data.pilot is not None:
        return data.pilot
    diagonal = [DiagonalFactor(own) for own in data.variances]
    trace = data.metadata.freedom * math.prod(float(own.sum()) for own in data.variances)
    return Pilot(data.metadata, trace, diagonal, diagonal_scatter(data).statistics(diagonal))


class EMState(NamedTuple):
    """The same record also holds a round's changes, each in units that make it relative.

    Attributes:
        coefficients: Those of the mean, of shape `(q, *ranks)`.
        gram: `XᵀWX`, of shape `(q, q)`.
        tails: The parameters of the tails.
        log_variances: For each mode, those of the diagonal fit behind the default prior.
        covariance: For each mode, the parameters of its factor.
    """

    coefficients: Array
    gram: Array
    tails: Array
    log_variances: Sequence[Array] = ()
    covariance: Sequence[Array] = ()

    def packed(self) -> list[Array]:
        """Its arrays in a row, as the loop extrapolates them."""
        return [self.coefficients, self.gram, self.tails, *self.log_variances, *self.covariance]

    def largest(self) -> float:
        """The length of its longest part."""
        return math.sqrt(max(np.vdot(part, part) for part in self.packed()))

    @classmethod
    def unpacked(cls, arrays: Sequence[Array], modes: int) -> "EMState":
        """Undo `packed`."""
        remaining = iter(arrays)
        return cls(
            coefficients=next(remaining),
            gram=next(remaining),
            tails=next(remaining),
            log_variances=list(itertools.islice(remaining, modes)),
            covariance=list(remaining),
        )


class Refit(NamedTuple):
    """The mean and the tails that follow from an E-step, and how far they have moved."""

    state: EMState
    changes: EMState


def refitted(e_step: EStep) -> Refit:
    given = e_step.given
    mean_step = e_step.likelihood.mean_step(e_step)
    state = EMState(
        coefficients=given.coefficients + mean_step,
        gram=e_step.data.mean.gram(e_step.weights),
        tails=e_step.refitted_tails().parameters,
    )
    changes = EMState(
        coefficients=e_step.covariance.whiten(mean_step) / math.sqrt(mean_step.size),
        gram=(state.gram - given.gram) / state.gram.trace(),
        tails=state.tails - given.tails.parameters,
    )
    return Refit(state, changes)


def log_variances(variances: Sequence[Array]) -> list[Array]:
    """The logs of a diagonal fit, with all of the scale in the first mode."""
    first, *rest = map(np.log, variances)
    scale = sum(logs.mean() for logs in rest)
    return [first + scale, *(logs - logs.mean() for logs in rest)]


# A direction that is hidden more than this is lengthened no further.
_MOST_HIDDEN = 0.9
# The eigenvectors of a longer mode can cost more than the rounds that they save.
_MOST_LEVELS = 500


def _lengthened(update: Update, unseen: Array) -> Update:
    shares, directions = eigh(unseen)
    stretch = (directions / np.sqrt(1 - np.minimum(shares, _MOST_HIDDEN))) @ directions.T
    unit = identity(len(unseen))
    statistic = unit + stretch @ (update.statistic - unit) @ stretch
    return Update(update.structure, statistic, update.start)


def lengthened(evaluation: Evaluation, e_step: EStep, bound: Bound) -> Evaluation:
    """A round's evaluation, with the longer update for each full mode."""
    updates = list(evaluation.updates)
    for mode, update in enumerate(updates):
        unseen = e_step.unseen.sums[mode]
        has_gaps = np.ndim(unseen) > 0
        if has_gaps and 0 < update.structure.wishart_order <= _MOST_LEVELS:
            updates[mode] = _lengthened(update, unseen * bound.data_weight / bound.weights[mode])
    return Evaluation(evaluation.factors, evaluation.statistics, updates, evaluation.cost)


# Extrapolation remembers past rounds: as many as fit this many numbers, or an eighth of the data.
_HISTORY_CELLS = 2**20
_LEAST_DEPTH = 3
_MOST_DEPTH = 15
# An iterative route fills the gaps to this share of the least residual so far.
_ACCURACY_SHARE = 1e-2
_BEST_ACCURACY = 1e-12
# A plain step that fails is tried again at this share of its length.
_SHORTENING = 0.7
# The cost of a round is good to no better than this many roundings.
_LEAST_ROUNDINGS = 1e4


def fill_accuracy(residual: float) -> float:
    """The error to allow in a filled cell, once the fit has had this residual."""
    return max(_ACCURACY_SHARE * residual, _BEST_ACCURACY)


class Round:
    """An E-step, the bound on its scatter, and the updates that follow.

    Attributes:
        start: The state from which it started.
        e_step: The E-step there.
        bound: The bound on the expected scatter.
        evaluation: That bound at the state's factors, with the best update of each.
        filling_scale: The E-step's covariance over the product of those factors.
        updated: The state with every part but the covariance updated.
        changes: How far each part moves, relatively.
        residual: The length of the largest of those.
    """

    def __init__(
        self,
        state: EMState,
        e_step: EStep,
        bound: Bound,
        evaluation: Evaluation,
        filling_scale: float,
    ) -> None:
        self.start = state
        self.e_step = e_step
        self.bound = bound
        self.evaluation = evaluation
        self.filling_scale = filling_scale

        refit = refitted(e_step)
        self.updated = refit.state._replace(
            log_variances=self._refitted_log_variances(), covariance=state.covariance
        )
        pairs = zip(self.updated.log_variances, state.log_variances, strict=True)
        self.changes = refit.changes._replace(
            log_variances=[(new - old) / math.sqrt(len(new)) for new, old in pairs],
            covariance=[update.change for update in evaluation.updates],
        )
        self.residual = self.changes.largest()

    def _refitted_log_variances(self) -> list[Array]:
        metadata = self.e_step.data.metadata
        heterogeneous = [structure.heterogeneous for structure in metadata.structures]
        start = [np.exp(logs) for logs in self.start.log_variances]
        variances = diagonal_fit(self.e_step.squares, metadata.freedom, heterogeneous, start)
        return log_variances(variances)

    def cost_under(self, bound: Bound) -> float:
        """EM's own objective at this round's state, with the prior of `bound`.

        The bound measures distances under the product of the factors, and the E-step under
        `filling_scale` times that, so its deviance is scaled back.
        """
        deviance = bound.data_weight * self.filling_scale * self.e_step.deviance
        return (bound.regulariser(self.evaluation.factors) + deviance) / bound.scale


class Rounds(FixedPoint[Round]):
    """EM for one dataset, under the family and the prior of `model`."""

    patience = 60

    def __init__(self, data: Dataset, model: Model) -> None:
        self.data = data
        self.model = model
        self.likelihood = likelihood_of(data)
        affordable = max(_HISTORY_CELLS // data.coefficients.size, data.mean.count // 8)
        self.depth = min(max(affordable, _LEAST_DEPTH), _MOST_DEPTH)
        self.held_centre: Factors | None = None
        self.least_residual = math.inf
        self._structures = data.metadata.structures
        self._damping = 1.0
        self._accuracy = _ACCURACY_SHARE
        # It gives the start, and the scales of the covariances under which the gaps are filled.
        self._first_bound = self._bound(diagonal_scatter(data), first_pilot(data))

    def _bound(self, scatter: Scatter, pilot: Pilot) -> Bound:
        if self.held_centre is not None:
            pilot = pilot.centred_at(self.held_centre)
        return self.model.family.bound(self.model.prior, scatter, pilot)

    def round_at(self, state: EMState) -> Round:
        """Take the E-step at a state, and evaluate the bound on its scatter."""
        pairs = zip(self._structures, state.covariance, strict=True)
        factors = [structure.factor(parameters) for structure, parameters in pairs]
        scale = self._first_bound.filling_scale()
        given = Conditions(
            covariance=Kronecker(factors).scaled(scale),
            coefficients=state.coefficients,
            gram=state.gram,
            tails=self.model.tails.with_parameters(state.tails),
            is_restricted=self._first_bound.is_restricted,
            error_scale=self._first_bound.error_scale() / scale,
        )
        diagonal = [DiagonalFactor(np.exp(logs)) for logs in state.log_variances]
        reading = ByFactors([factors, diagonal], self.data.metadata.statistic_types, scale)
        likelihood = self.likelihood.under(given.covariance, self._accuracy)
        e_step = EStep(self.data, likelihood, given, reading)
        under_factors, under_diagonal = reading.by_set(e_step.sums)

        trace = float(e_step.squares.sum())
        pilot = Pilot(self.data.metadata, trace, diagonal, under_diagonal, factors)
        if self.model.family.is_centred_on_fit(self.data.metadata, self.model.prior):
            pilot = replace(pilot, fitted=self._first_bound.mean_factors(factors))
        bound = self._bound(e_step.scatter, pilot).profiled()
        new = Round(state, e_step, bound, bound.evaluate(factors, under_factors), scale)
        self._accuracy = min(self._accuracy, fill_accuracy(new.residual))
        return new

    def _first_round(self, factors: Factors, tails: Tails) -> Round:
        pairs = zip(self._structures, factors, strict=True)
        state = EMState(
            coefficients=self.data.metadata.subspace.select(self.data.coefficients),
            gram=self.data.mean.gram(),
            tails=tails.parameters,
            log_variances=log_variances(self.data.variances),
            covariance=[structure.parameters(factor) for structure, factor in pairs],
        )
        return self.round_at(state)

    def start(self) -> Round:
        """The round at the least-squares mean and the centre of the default prior."""
        return self._first_round(self._first_bound.start, self.model.tails)

    def start_from(self, near: Solution) -> Round:
        """The round at the least-squares mean, and the covariance and tails of similar data."""
        fitted = near.estimate if near.expectation.is_plain else near.filling_covariance.factors
        factors = self._first_bound.point_of(fitted)
        return self._first_round(factors, near.expectation.tails)

    def renewed(self) -> "Rounds":
        """The same iteration, for a run from another start."""
        fresh = copy.copy(self)
        fresh.least_residual = math.inf
        return fresh

    def with_held_centre(self, last: Round) -> "Rounds":
        """The same iteration, with the default prior centred for good at this round's estimate."""
        held = self.renewed()
        held.held_centre = last.bound.mean_factors(last.evaluation.factors)
        return held

    def with_factor(self, last: Round, mode: int, factor: Factor) -> Round:
        """The round after `last`, but with another shape for one mode's factor."""
        structure = self._structures[mode]
        covariance = simultaneous(last.evaluation, self._damping)
        log_growth = (
            structure.factor(covariance[mode]).logdet - last.evaluation.factors[mode].logdet
        )
        covariance[mode] = structure.parameters(factor.scaled(math.exp(log_growth / factor.size)))
        return self.round_at(last.updated._replace(covariance=covariance))

    def _state_after(self, last: Round, evaluation: Evaluation) -> EMState:
        last.e_step.likelihood.release()
        return last.updated._replace(covariance=simultaneous(evaluation, self._damping))

    def image(self, state: Round) -> tuple[list[Array], list[Array]]:
        longer = lengthened(state.evaluation, state.e_step, state.bound)
        changes = state.changes._replace(covariance=[update.change for update in longer.updates])
        return self._state_after(state, longer).packed(), changes.packed()

    def at(self, coordinates: Sequence[Array]) -> Round:
        return self.round_at(EMState.unpacked(coordinates, len(self._structures)))

    def step(self, state: Round) -> Round:
        """Simultaneous updates can overshoot on data far from separable; 1/D of them cannot."""
        safe = 1 / len(self._structures)
        while True:
            new = self.round_at(self._state_after(state, state.evaluation))
            if self._damping == safe or self.accepts(new, state):
                return new
            self._damping = max(_SHORTENING * self._damping, safe)

    def rise(self, new: Round, old: Round) -> float:
        inflation = math.prod(factor.inflation for factor in new.evaluation.factors)
        rounding = EPS * max(_LEAST_ROUNDINGS, inflation)
        return (new.cost_under(new.bound) - old.cost_under(new.bound)) / new.bound.cells / rounding

    def accepts(self, new: Round, old: Round) -> bool:
        """The leverage terms make the cost only nearly monotone, so the residual counts too.

        It must be the least so far, or steps that lower it and the cost in turn could cycle.
        """
        self.least_residual = min(self.least_residual, old.residual)
        return new.residual < self.least_residual or self.rise(new, old) <= 1
