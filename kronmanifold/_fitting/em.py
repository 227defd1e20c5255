"""Missing cells, by accelerated EM with one pass over the data for each round.

A round maps the mean, the factors and the diagonal fit behind the default prior to their updates
under the expected scatter. Under a fixed prior, rounds lower the bound's cost less the entropy of
the missing cells. The default prior moves, so two states are compared under the later one's.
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
from .._linalg.roots import EPS, Diagonal
from .._optimizers.anderson import Anderson
from .._optimizers.updates import frame_of, scaled_misfits, simultaneous
from .._scatter.base import Scatter
from .._scatter.kronecker import KroneckerScatter
from .._scatter.missing import Expectations, ExpectedScatter
from .._types import Array
from .._variational.bound import Bound, Evaluation
from .._variational.information import pair_information
from .._variational.joint import Likelihood
from .._variational.mean_field import MeanFieldBound

MakeBound = Callable[[Scatter, Sketch], Bound]
_DEPTH = 15


class Round(NamedTuple):
    """A pass at one mean and one point. `misfits` holds a part for each part of `image`."""

    mean: Array
    expectations: Expectations
    bound: Bound
    evaluation: Evaluation
    log_variances: list[Array]
    misfits: list[Array]

    @property
    def residual(self) -> float:
        return max(float(np.linalg.norm(misfit)) for misfit in self.misfits)

    def image(self, damping: float) -> list[Array]:
        """The next state: the mean, each root, and the logs of each mode's diagonal fit."""
        roots = simultaneous(self.evaluation, damping)
        return [self.mean + self.expectations.shift, *roots, *self.log_variances]

    def improves_on(self, other: "Round") -> bool:
        bound, at = self.bound, self.evaluation
        rise = at.cost - bound.evaluate(other.evaluation.frame, other.evaluation.grams).cost
        entropy = self.expectations.logdet - other.expectations.logdet
        rise -= entropy * bound.data_weight * bound.mean_scale() / bound.scale
        rounding = EPS * max(1e4, math.prod(root.inflation for root in at.frame))
        return rise <= bound.cells * rounding

    def layout(self, data: IncompleteData) -> Layout:
        layout = dataclasses.replace(data.layout, mean=data.full_mean(self.mean))
        if not isinstance(self.bound, MeanFieldBound):
            return layout
        information = []
        for mode, shares in enumerate(layout.pair_information or ()):
            half = layout.subspace.embeddings[mode] @ self.evaluation.frame[mode].root
            unseen = self.expectations.unseen[mode] / (
                self.bound.sketch.fibres(mode) * self.bound.mean_scale()
            )
            information.append(pair_information(shares, half @ half.T, half @ unseen @ half.T))
        return dataclasses.replace(layout, pair_information=information)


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
    expected = scatter.expectations([frame, diagonal])
    sketch = Sketch(layout.n, float(expected.squares.sum()), diagonal, expected.grams[1])
    bound = make_bound(scatter, sketch).profiled()
    evaluation = bound.evaluate(frame, expected.grams[0])
    new_logs = _gauged_logs(diagonal_fit(expected.squares, layout.n, variances))
    misfits = [
        covariance._whiten(expected.shift) / math.sqrt(mean.size),
        *scaled_misfits(evaluation),
        *((new - old) / math.sqrt(len(old)) for new, old in zip(new_logs, logs, strict=True)),
    ]
    return Round(mean, expected, bound, evaluation, new_logs, misfits)


def em_rounds(data: IncompleteData, make_bound: MakeBound) -> Iterator[Round]:
    """The best state so far, after each pass, until a factor becomes singular."""
    n, diagonal = data.layout.n, [Diagonal.of(variance) for variance in data.variances]
    assumed = KroneckerScatter([diagonal[0].scaled(n), *diagonal[1:]])
    trace = n * math.prod(float(variance.sum()) for variance in data.variances)
    first = make_bound(assumed, Sketch(n, trace, diagonal, assumed.grams(diagonal)))
    mean = np.nan_to_num(data.layout.subspace.select(data.layout.mean))
    start = [mean, *(root.root for root in first.start), *_gauged_logs(data.variances)]
    current, anderson = _round(data, make_bound, first, start), Anderson(_DEPTH)
    # Simultaneous updates can overshoot on data far from separable; 1/D of them cannot.
    damping, safe = 1.0, 1 / len(diagonal)
    while True:
        yield current
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                state = anderson.extrapolate(current.image(damping), current.misfits)
                step = _round(data, make_bound, first, state)
        except (np.linalg.LinAlgError, ArithmeticError):
            if anderson.count <= 1:
                return
            anderson.restart()
            continue
        if step.improves_on(current) or (anderson.count == 1 and damping == safe):
            current = step
            continue
        if anderson.count == 1:
            damping = max(0.7 * damping, safe)
        anderson.restart()
