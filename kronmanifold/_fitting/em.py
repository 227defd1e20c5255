"""Missing cells, by accelerated EM with one pass over the data for each round.

A round maps the mean, the factors and the diagonal fit behind the default prior to their updates
under the expected scatter. The prior moves with the scatter and the E-step uses the posterior
mean, so the map climbs no fixed objective: extrapolation is safeguarded by the residual.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._data.dataset import IncompleteData
from .._data.layout import Layout
from .._data.sketch import Sketch, diagonal_fit
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.roots import Diagonal
from .._optimizers.anderson import Anderson
from .._optimizers.updates import frame_of, scaled_misfits, simultaneous
from .._scatter.base import Scatter
from .._scatter.kronecker import KroneckerScatter
from .._scatter.missing import ExpectedScatter
from .._types import Array
from .._variational.bound import Bound, Evaluation
from .._variational.joint import Likelihood

MakeBound = Callable[[Scatter, Sketch], Bound]
_DEPTH = 15


class Round(NamedTuple):
    """A round at one state, which is the list `[mean, *roots, *log variances]`."""

    state: list[Array]
    bound: Bound
    evaluation: Evaluation
    shift: Array
    log_variances: list[Array]
    misfits: list[Array]

    @property
    def residual(self) -> float:
        return max(float(np.linalg.norm(misfit)) for misfit in self.misfits)

    @property
    def size(self) -> float:
        return math.sqrt(sum(np.vdot(misfit, misfit) for misfit in self.misfits))

    def image(self, damping: float) -> list[Array]:
        roots = simultaneous(self.evaluation, damping)
        return [self.state[0] + self.shift, *roots, *self.log_variances]

    def layout(self, data: IncompleteData) -> Layout:
        return dataclasses.replace(data.layout, mean=data.full_mean(self.state[0]))


def _gauged_logs(variances: list[Array]) -> list[Array]:
    first, *rest = map(np.log, variances)
    return [first + sum(log.mean() for log in rest), *(log - log.mean() for log in rest)]


def _round(data: IncompleteData, make_bound: MakeBound, first: Bound, state: list[Array]) -> Round:
    layout, order = data.layout, len(data.variances)
    mean, frame, logs = state[0], frame_of(state[1 : order + 1]), state[order + 1 :]
    variances = [np.exp(log) for log in logs]
    diagonal = [Diagonal.of(variance) for variance in variances]
    covariance = KroneckerMatrix._from_roots(frame) * first.mean_scale()
    weight = 1.0 if isinstance(first, Likelihood) else layout.n / layout.count
    recentre_count = int(layout.count) if layout.mean_is_estimated else None
    scatter = ExpectedScatter(data.blocks, mean, covariance, weight, recentre_count)
    shift, squares, (grams, sketch_grams) = scatter.expectations([frame, diagonal])
    bound = make_bound(
        scatter, Sketch(layout.n, float(squares.sum()), diagonal, sketch_grams)
    ).profiled()
    evaluation = bound.evaluate(frame, grams)
    new_logs = _gauged_logs(diagonal_fit(squares, layout.n, variances))
    misfits = [
        covariance._whiten(shift) / math.sqrt(shift.size),
        *scaled_misfits(evaluation),
        *((new - old) / math.sqrt(len(old)) for new, old in zip(new_logs, logs, strict=True)),
    ]
    return Round(state, bound, evaluation, shift, new_logs, misfits)


def em_rounds(data: IncompleteData, make_bound: MakeBound) -> Iterator[Round]:
    """The start and every later round, until a factor becomes singular."""
    n, diagonal = data.layout.n, [Diagonal.of(variance) for variance in data.variances]
    assumed = KroneckerScatter([diagonal[0].scaled(n), *diagonal[1:]])
    trace = n * math.prod(float(variance.sum()) for variance in data.variances)
    first = make_bound(assumed, Sketch(n, trace, diagonal, assumed.grams(diagonal)))
    mean = np.nan_to_num(data.layout.subspace.select(data.layout.mean))
    start = [mean, *(root.root for root in first.start), *_gauged_logs(data.variances)]

    def advance(at: Round) -> Round | None:
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                state = anderson.extrapolate(at.image(damping), at.misfits)
                return _round(data, make_bound, first, state)
        except (np.linalg.LinAlgError, ArithmeticError):
            return None

    current, anderson, damping = _round(data, make_bound, first, start), Anderson(_DEPTH), 1.0
    while True:
        yield current
        step = advance(current)
        if anderson.count > 1 and (step is None or step.size > 2 * current.size):
            anderson.restart()
            step = advance(current)
        if step is None:
            return
        if anderson.count <= 1 and step.size > current.size:
            # Simultaneous updates overshoot on data that are far from separable; 1/D never does.
            damping = max(0.8 * damping, 1 / len(diagonal))
            anderson.restart()
        current = step
