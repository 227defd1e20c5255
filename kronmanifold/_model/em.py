"""EM for missing values, heavy tails and a pooled mean, with one pass over the data per iteration.

One iteration, `EM.iterate_at`, goes from a state to the updates of all its parts:

1. The E-step fills each missing cell with its conditional mean under the posterior-mean
   covariance, weighs the observations, and adds the conditional covariances to their scatter.
2. The default prior is centred on that expected scatter, and not on zero-filled data.
3. The M-step takes each mode's best factor under the bound on that scatter, the mean by
   generalised least squares, the tails, and the diagonal fit behind the prior's centre.

`EM.step` applies those updates together. `EM.image` first lengthens them, for `iterate` to
extrapolate. The prior moves, so two iterates are compared under the later one's.

The E-step does not use `E[Σ⁻¹]`. With far more cells than observations, the joint family's is about
p / n times the inverse of the posterior mean, and would leave the imputations almost no variance.

With missing values, `solve` runs this under mean-field whatever the family, unless the prior is the
caller's own. It then fits the family itself to the last expected scatter.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import EPS, eigh, identity
from kronmanifold._linalg.factors import DiagonalFactor, Factor, Factors, scale_first
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._optimizers.flip_flop import simultaneous
from kronmanifold._optimizers.iteration import FixedPoint
from kronmanifold._types import Array
from kronmanifold._variational.bound import Bound, Evaluation
from kronmanifold._variational.mean_field import MeanFieldBound
from kronmanifold._variational.pilot import Pilot, diagonal_fit
from kronmanifold._variational.scatter import KroneckerScatter, Scatter
from kronmanifold._variational.update import Update

from .conditioning import Conditioning
from .dataset import Dataset
from .e_step import ByFactors, Conditions, EStep
from .metadata import Metadata
from .model import Model
from .solution import Solution
from .tails import Tails

# Extrapolation remembers past iterates: as many as fit this many numbers, or an eighth of the data.
_HISTORY_CELLS = 2**20
_LEAST_DEPTH = 3
_MOST_DEPTH = 15
# The iterative method fills missing cells to this share of the least residual so far.
_ACCURACY_SHARE = 1e-2
_BEST_ACCURACY = 1e-12
# A plain step that fails is tried again at this share of its length.
_SHORTENING = 0.7
# The cost of an iterate is good to no better than this many roundings.
_LEAST_ROUNDINGS = 1e4
# A direction that is hidden more than this is lengthened no further.
_MOST_HIDDEN = 0.9
# The eigenvectors of a longer mode can cost more than the iterations that lengthening saves.
_MOST_LENGTHENED_LEVELS = 500
# The other modes' excess may raise a seldom observed level's variance by this share.
_MOST_INFLATION = 0.2


class EMState(NamedTuple):
    """The parameters that EM updates, or their changes in units that make each relative.

    Attributes:
        coefficients: The mean's coefficients, of shape `(q, *ranks)`.
        gram: `XᵀWX`, of shape `(q, q)`.
        tails: The parameters of the tails.
        log_variances: For each mode, the diagonal fit behind the default prior.
        covariance: For each mode, the parameters of its factor.
    """

    coefficients: Array
    gram: Array
    tails: Array
    log_variances: Sequence[Array] = ()
    covariance: Sequence[Array] = ()

    def packed(self) -> list[Array]:
        """The arrays in a row, as the loop extrapolates them."""
        return [self.coefficients, self.gram, self.tails, *self.log_variances, *self.covariance]

    def largest(self) -> float:
        """The length of the longest array."""
        return math.sqrt(max(np.vdot(part, part) for part in self.packed()))


class EMIterate(NamedTuple):
    """One EM iteration: an E-step, the bound on its scatter, and the updates that follow.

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

    start: EMState
    e_step: EStep
    bound: Bound
    evaluation: Evaluation
    filling_scale: float
    updated: EMState
    changes: EMState
    residual: float

    @property
    def factors(self) -> Factors:
        return self.evaluation.factors

    def cost_under(self, bound: Bound) -> float:
        """EM's own objective at the starting state, with the prior of `bound`.

        The bound measures distances under the product of the factors, and the E-step under
        `filling_scale` times that, so its deviance is scaled back.
        """
        deviance = bound.data_weight * self.filling_scale * self.e_step.deviance
        return (bound.regulariser(self.evaluation.factors) + deviance) / bound.divisor


class EM(FixedPoint[EMIterate]):
    """EM for one dataset, under the family and the prior of `model`."""

    patience = 60

    def __init__(self, data: Dataset, model: Model) -> None:
        self.data = data
        self.model = model
        self.conditioning = Conditioning(data)
        affordable = max(_HISTORY_CELLS // data.coefficients.size, data.mean.count // 8)
        self.depth = min(max(affordable, _LEAST_DEPTH), _MOST_DEPTH)
        self.held_centre: Factors = ()
        self._structures = data.metadata.structures
        self._damping = 1.0
        self._accuracy = _ACCURACY_SHARE
        # This bound gives the start, and the scale of the posterior mean over the factors.
        self._first_bound = self._bound(_diagonal_scatter(data), first_pilot(data))
        # The E-step's covariance, and that of the mean's error, over the product of the factors.
        self._filling_scale = self._error_scale = self._first_bound.mean_scale()
        if isinstance(self._first_bound, MeanFieldBound):
            self._filling_scale = _mean_field_filling_scale(self._first_bound, data.metadata)
            self._error_scale = 1.0

    def iterate_at(self, state: EMState) -> EMIterate:
        """Take one EM iteration from a state."""
        metadata = self.data.metadata
        pairs = zip(self._structures, state.covariance, strict=True)
        factors = [structure.factor(parameters) for structure, parameters in pairs]
        variances = [np.exp(logs) for logs in state.log_variances]
        diagonal = [DiagonalFactor(own) for own in variances]

        # The E-step, with statistics for the M-step and for the prior's centre.
        scale = self._filling_scale
        given = Conditions(
            covariance=Kronecker(factors).scaled(scale),
            coefficients=state.coefficients,
            gram=state.gram,
            tails=self.model.tails.with_parameters(state.tails),
            is_restricted=self._first_bound.is_restricted,
            error_scale=self._error_scale / scale,
        )
        conditioning = self.conditioning.under(given.covariance, self._accuracy)
        statistics = ByFactors([factors, diagonal], metadata.statistic_types, scale)
        e_step = EStep(self.data, conditioning, given, statistics)
        under_factors = e_step.sums[: len(factors)]
        under_diagonal = e_step.sums[len(factors) :]

        # The prior.
        pilot = metadata.pilot(float(e_step.squares.sum()), diagonal, under_diagonal, factors)
        if self.model.is_centred_on_fit(metadata):
            pilot = replace(pilot, fitted=self._first_bound.mean_factors(factors))
        bound = self._bound(e_step.scatter, pilot).profiled()

        # The M-step.
        evaluation = bound.evaluate(factors, under_factors)
        updated, changes = refitted(e_step)
        heterogeneous = [structure.heterogeneous for structure in self._structures]
        logs = _logs(diagonal_fit(e_step.squares, metadata.residual_df, heterogeneous, variances))
        updated = updated._replace(log_variances=logs, covariance=state.covariance)

        moves = zip(logs, state.log_variances, strict=True)
        changes = changes._replace(
            log_variances=[(new - old) / math.sqrt(len(new)) for new, old in moves],
            covariance=[update.change for update in evaluation.updates],
        )
        residual = changes.largest()
        self._accuracy = min(self._accuracy, fill_accuracy(residual))
        return EMIterate(state, e_step, bound, evaluation, scale, updated, changes, residual)

    def _bound(self, scatter: Scatter, pilot: Pilot) -> Bound:
        if self.held_centre:
            pilot = replace(pilot, held_centre=self.held_centre)
        return self.model.bound(self.data.metadata, scatter, pilot)

    def _state_after(self, last: EMIterate, evaluation: Evaluation) -> EMState:
        last.e_step.conditioning.release()
        return last.updated._replace(covariance=simultaneous(evaluation, self._damping))

    def step(self, last: EMIterate) -> EMIterate:
        """Simultaneous updates can overshoot on data far from separable; 1/D of them cannot."""
        safe = 1 / len(self._structures)
        while True:
            new = self.iterate_at(self._state_after(last, last.evaluation))
            if self._damping == safe or self.accepts(new, last):
                return new
            self._damping = max(_SHORTENING * self._damping, safe)

    def image(self, last: EMIterate) -> tuple[list[Array], list[Array]]:
        longer = lengthened(last.evaluation, last.e_step, last.bound)
        changes = last.changes._replace(covariance=[update.change for update in longer.updates])
        return self._state_after(last, longer).packed(), changes.packed()

    def at(self, coordinates: Sequence[Array]) -> EMIterate:
        coefficients, gram, tails, *by_mode = coordinates
        modes = len(self._structures)
        return self.iterate_at(EMState(coefficients, gram, tails, by_mode[:modes], by_mode[modes:]))

    def rise(self, new: EMIterate, old: EMIterate) -> float:
        inflation = math.prod(factor.inflation for factor in new.evaluation.factors)
        rounding = EPS * max(_LEAST_ROUNDINGS, inflation)
        return (new.cost_under(new.bound) - old.cost_under(new.bound)) / new.bound.cells / rounding

    def _first_iterate(self, factors: Factors, tails: Tails) -> EMIterate:
        pairs = zip(self._structures, factors, strict=True)
        state = EMState(
            coefficients=self.data.metadata.subspace.select(self.data.coefficients),
            gram=self.data.mean.gram(),
            tails=tails.parameters,
            log_variances=_logs(self.data.variances),
            covariance=[structure.parameters(factor) for structure, factor in pairs],
        )
        return self.iterate_at(state)

    def start(self) -> EMIterate:
        """The iterate at the least-squares mean and the centre of the default prior."""
        return self._first_iterate(self._first_bound.start, self.model.tails)

    def start_from(self, near: Solution) -> EMIterate:
        """The iterate at the least-squares mean, and the covariance and tails of similar data."""
        fitted = near.estimate if near.expectation.is_plain else near.filling_covariance.factors
        return self._first_iterate(self._first_bound.point_of(fitted), near.expectation.tails)

    def _renewed(self) -> "EM":
        """A copy for a run from another start."""
        fresh = copy.copy(self)
        fresh.least_residual = math.inf
        return fresh

    def with_held_centre(self, last: EMIterate) -> "EM":
        """A copy whose default prior is centred for good at this iterate's estimate."""
        held = self._renewed()
        held.held_centre = last.bound.mean_factors(last.evaluation.factors)
        return held

    def rivals(self, last: EMIterate) -> Iterator[tuple[int, Factor]]:
        """Missing cells are filled in to suit the current optimum, which can hide all the others.

        So the optima of the first iterate, which fills them in with the mean, are tried too, and
        then starts that are no optima at all.
        """
        yield from last.evaluation.rivals()
        updates = last.evaluation.updates
        modes = [mode for mode, update in enumerate(updates) if update.structure.has_local_optima]
        if not modes or not self.data.has_missing:
            return
        first_updates = self.start().evaluation.updates
        for mode in modes:
            first, final = first_updates[mode], updates[mode]
            for factor in first.structure.rivals(first.statistic, first.start):
                yield mode, factor.scaled(final.start.variances.mean() / factor.variances.mean())
            for factor in final.structure.scattered_starts(final.statistic, final.start):
                yield mode, factor

    def excess(self, new: EMIterate, old: EMIterate) -> float:
        """Each iterate's prior is centred on itself and favours it, so both priors judge."""
        rises = [new.cost_under(bound) - old.cost_under(bound) for bound in (new.bound, old.bound)]
        return sum(rises) / 2 / new.bound.cells

    def restarted(self, last: EMIterate, mode: int, factor: Factor) -> tuple["EM", EMIterate]:
        """A new run from the iterate after `last`, with another shape for one mode's factor."""
        structure = self._structures[mode]
        covariance = simultaneous(last.evaluation, self._damping)
        updated = structure.factor(covariance[mode])
        log_growth = updated.logdet - last.evaluation.factors[mode].logdet
        covariance[mode] = structure.parameters(factor.scaled(math.exp(log_growth / factor.size)))
        em = self._renewed()
        return em, em.iterate_at(last.updated._replace(covariance=covariance))


class Refit(NamedTuple):
    """The mean and the tails that follow from an E-step, and how far they have moved."""

    state: EMState
    changes: EMState


def refitted(e_step: EStep) -> Refit:
    """The M-step of the mean and the tails."""
    given = e_step.given
    change = e_step.mean_change()
    state = EMState(
        coefficients=given.coefficients + change,
        gram=e_step.data.mean.gram(e_step.weights),
        tails=e_step.refitted_tails().parameters,
    )
    changes = EMState(
        coefficients=e_step.relative(change),
        gram=(state.gram - given.gram) / state.gram.trace(),
        tails=state.tails - given.tails.parameters,
    )
    return Refit(state, changes)


def lengthened(evaluation: Evaluation, e_step: EStep, bound: Bound) -> Evaluation:
    """The evaluation, with longer updates in the directions that missing values hide.

    A full mode's whitened statistic is `W = S + U`, where U comes from the conditional
    covariances. U only repeats the current factor, so in a direction where it holds the share u,
    EM's step `W − I` is too short by about `1 − u`. The step `A (W − I) A`, with
    `A = (I − U)^(−1/2)`, makes up for that. It has the same fixed point, and leads to `A S A`,
    which is still a covariance.
    """
    updates = list(evaluation.updates)
    for mode, update in enumerate(updates):
        unseen = e_step.unseen[mode]
        is_full = 0 < update.structure.wishart_order <= _MOST_LENGTHENED_LEVELS
        if not is_full or np.ndim(unseen) == 0:  # Complete data have a plain zero.
            continue
        shares, directions = eigh(unseen * bound.data_weight / bound.weights[mode])
        stretch = (directions / np.sqrt(1 - np.minimum(shares, _MOST_HIDDEN))) @ directions.T
        unit = identity(len(unseen))
        statistic = unit + stretch @ (update.statistic - unit) @ stretch
        updates[mode] = Update(update.structure, statistic, update.start)
    return Evaluation(evaluation.factors, evaluation.statistics, updates, evaluation.cost)


def _mean_field_filling_scale(bound: Bound, metadata: Metadata) -> float:
    """The posterior mean's scale, less what would blow up a seldom observed level.

    A factor's mean is `N / (N − d − 1)` times `B_k`, so imputing under it adds the variance of
    d + 1 fibres each time. That excess keeps EM from fitting its own imputations. Only a level's
    observed fibres draw it back, so no more than half of their number is let in.

    The other modes' excess reaches that level too, and is cut to what it can bear. A structure that
    bridges levels needs no such cut, since the other levels then set that one's variance.
    """
    excesses = np.ones(len(bound.wisharts))
    for mode, wishart in enumerate(bound.wisharts):
        if wishart.order:
            enough = min(2 * (wishart.order + 1), metadata.fibres(mode))
            share = min(float(metadata.observed_fibres(mode).min()) / enough, 1.0)
            excesses[mode] = (wishart.df / (wishart.df - wishart.order - 1)) ** share

    powers = np.ones(len(excesses))
    for mode, structure in enumerate(bound.structures):
        if not structure.bridges_levels:
            others = np.arange(len(excesses)) != mode
            power = _harmless_power(float(excesses[others].prod()), metadata.level_shares(mode))
            powers[others] = np.minimum(powers[others], power)
    return float(np.prod(excesses**powers))


def _harmless_power(excess: float, level_shares: Array) -> float:
    """The power of the other modes' excess c that a mode's least observed level can bear.

    The variance of a level that is observed in the share o of its cells grows by about
    `(c − 1) (1/o − 1/ō)`, relative to that of a level with the average share ō. A power t below 1
    leaves at most t times that growth, since `cᵗ − 1 ≤ t (c − 1)`.
    """
    least = float(level_shares.min())
    average = float(level_shares.mean())
    # The growth and its limit are both multiplied by `o ō`, since o may be zero.
    growth = (excess - 1) * (average - least)
    allowed = _MOST_INFLATION * least * average
    return allowed / growth if growth > allowed else 1.0


def fill_accuracy(residual: float) -> float:
    """The error to allow in a filled cell, once the fit has had this residual."""
    return max(_ACCURACY_SHARE * residual, _BEST_ACCURACY)


def _logs(variances: Sequence[Array]) -> list[Array]:
    """The logs of a diagonal fit, with all of the scale in the first mode."""
    first, *rest = map(np.log, variances)
    scale = sum(logs.mean() for logs in rest)
    return [first + scale, *(logs - logs.mean() for logs in rest)]


def _diagonal_scatter(data: Dataset) -> Scatter:
    """The scatter that the data would have if their diagonal fit were all there is to them."""
    diagonal = [DiagonalFactor(own) for own in data.variances]
    metadata = data.metadata
    return KroneckerScatter(scale_first(diagonal, metadata.residual_df), metadata.statistic_types)


def first_pilot(data: Dataset) -> Pilot:
    """The pilot estimate of complete data, or with missing values that of the diagonal scatter."""
    if data.pilot is not None:
        return data.pilot
    diagonal = [DiagonalFactor(own) for own in data.variances]
    trace = data.metadata.residual_df * math.prod(float(own.sum()) for own in data.variances)
    return data.metadata.pilot(trace, diagonal, _diagonal_scatter(data).statistics(diagonal))
