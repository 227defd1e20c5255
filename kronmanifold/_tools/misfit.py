"""Measures of a model's misfit: the cells' variances, outliers, and noise that it lacks."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from kronmanifold._linalg.dense import along, correlation_matrix
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Family
from kronmanifold._model.noise import NOISES
from kronmanifold._model.noise_fit import add_noise, check_noise, has_detected_noise
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import Tails
from kronmanifold._results.fitted import for_prediction
from kronmanifold._types import Array
from kronmanifold._warnings import withheld

from .folds import densities_of

# The number of outliers that are described.
MOST_SHOWN = 5
# The share of sound datasets that have any outlier.
_FALSE_OUTLIERS = 0.01
_MEDIAN_ABSOLUTE_NORMAL = 0.6745
_NOISE_SETTINGS = Settings(1e-4, 200, may_drop_noise=False)
# A fit with noise factorises each mode's dense matrix at every step, however it is structured.
_MOST_NOISE_LEVELS = 500
# Under noise each missing value costs as much as a whole observation, or the cells take a
# dense matrix.
_MOST_CELLS_INCOMPLETE = 1000
# Noise of one variance is taken to vary by level at most about this often.
_FALSE_ALARMS = 0.01


def described_cell(data: Dataset, index: int) -> str:
    """The cell at a flat index among the kept cells, in words."""
    subspace = data.metadata.subspace
    cell = np.unravel_index(index, subspace.ranks)
    levels = [int(kept[i]) for kept, i in zip(subspace.kept, cell, strict=True)]
    return data.metadata.labels.describe_cell(levels)


class CellVariances(NamedTuple):
    """Each cell's own variance, its degrees of freedom, and the model's variance."""

    own: Array
    dfs: Array
    model: Array

    @property
    def misfit(self) -> float:
        """The root mean square of `own / model − 1`, less the `2 / df` of sampling noise."""
        excess = (self.own / self.model - 1) ** 2 - 2 / self.dfs
        return math.sqrt(max(np.average(excess, weights=self.dfs), 0))


def cell_variances(fit: Solution, residuals: Array) -> CellVariances:
    """A cell's own variance is its weighted mean square, over the observations that have it."""
    seen = ~np.isnan(fit.data.blocks.load())
    weights = along(fit.e_step.weights / fit.e_step.weights.mean(), 0, seen.ndim)
    squares = (weights * seen * residuals**2).sum(axis=0)
    dfs = seen.sum(axis=0) - fit.data.mean.spent
    known = dfs > 0
    model = fit.e_step.covariance.diagonal()
    # At worst, a cluster says no more than one observation.
    clusters = fit.data.clusters
    worth = 1 if clusters is None else (clusters.max() + 1) / len(clusters)
    own = squares[known] / dfs[known]
    return CellVariances(own=own, dfs=worth * dfs[known], model=model[known])


class Distances(NamedTuple):
    """The left-out squared distances of the observations that have any cell.

    Attributes:
        values: The distances; NaN for an observation that alone fixes a coefficient.
        cells: The dimension of an observation.
        df: The distances over `cells` should follow the F distribution with `cells` and this many.
        cutoff: The distance past which an observation is an outlier.
        outliers: The rows of the observations past that, worst first.
        notes: A line on each of the worst outliers.
    """

    values: Array
    cells: int
    df: float
    cutoff: float
    outliers: Array
    notes: Sequence[str]


def _where_off(data: Dataset, covariance: Operator, residual: Array) -> str:
    """The cells of an observation that are least like what its other cells predict."""
    precision = covariance.inverse()
    scores = (precision.multiply(residual[None])[0] / np.sqrt(precision.diagonal())).ravel()
    sizes = np.abs(scores)
    worst = [index for index in np.argsort(-sizes)[:3] if sizes[index] > sizes.max() / 2]
    cells = [f"{described_cell(data, index)} by {scores[index]:+.1f}" for index in worst]
    typical = np.median(sizes[sizes > 1e-6]) / _MEDIAN_ABSOLUTE_NORMAL
    where = "throughout, most of all in" if typical > sizes.max() / 5 else "in"
    return f"It is off {where} {', '.join(cells)} standard deviations."


def left_out_distances(fit: Solution, residuals: Array, exact: Family, assumed: Tails) -> Distances:
    """The distances under the `exact` family, judged against the `assumed` tails."""
    assert exact.left_out is not None
    data = fit.data
    cells = exact.covariance.order
    tails = exact.tails if assumed.is_estimated else assumed
    # Under normal tails the distances still spread by what the covariance leaves unknown.
    df = min(tails.df, exact.dfs[0] - cells + 1, 1e9)
    ratios = exact.left_out / np.nanmedian(exact.left_out)
    values = ratios * cells * fdtri(cells, df, 0.5)
    cutoff = cells * fdtri(cells, df, 1 - _FALSE_OUTLIERS / len(values))
    outliers = np.argsort(-values)[: np.count_nonzero(values > cutoff)]
    notes = []
    for row in outliers[:MOST_SHOWN]:
        name = data.metadata.labels.describe_observation(int(data.rows[row]))
        where = _where_off(data, fit.e_step.covariance, residuals[row])
        notes.append(f"- {name}, at {ratios[row]:,.1f} times the median distance. {where}")
    return Distances(values, cells, df, cutoff, data.rows[outliers], notes)


class NoiseFinding(NamedTuple):
    """The finding of a fit with noise.

    Attributes:
        kind: The kind of noise, or None if the data cannot tell any from none.
        share: The noise's share of a cell's variance, on average.
        shift: The most that it changes a correlation of any mode.
        obstacle: Why no such fit was made, if none was.
    """

    kind: str | None = None
    share: float = 0.0
    shift: float = 0.0
    obstacle: str = ""


def noise_in(solution: Solution) -> NoiseFinding:
    """The noise of a fit, beside the separable fit from which it started."""
    terms = solution.terms
    if solution.model.noise is None or terms.noise is None or solution.separable is None:
        return NoiseFinding()
    shifts = [
        np.abs(correlation_matrix(signal.matrix) - correlation_matrix(plain.matrix)).max()
        for signal, plain in zip(terms.signal.factors, solution.separable.estimate, strict=True)
    ]
    return NoiseFinding(solution.model.noise.name, terms.noise_share(), float(max(shifts)))


def _simplest(constant: Solution, diagonal: Solution) -> Solution:
    """The fit with one variance, unless the other gains more than it would by chance."""
    data = constant.data
    everyone = np.arange(data.mean.count)
    with_one, with_many = (
        densities_of(for_prediction(fit), data, everyone, is_predictive=False).sum()
        for fit in (constant, diagonal)
    )
    extra = sum(size - 1 for size in data.metadata.subspace.ranks)
    return diagonal if 2 * (with_many - with_one) > chdtri(extra, _FALSE_ALARMS) else constant


def helpful_noise(near: Solution) -> NoiseFinding:
    """Add each kind of independent noise to a separable fit, as `fit` would."""
    data = near.data
    if max(data.metadata.subspace.ranks) > _MOST_NOISE_LEVELS:
        return NoiseFinding(
            obstacle=f"A mode has over {_MOST_NOISE_LEVELS} levels, so it would be slow."
        )
    if data.has_missing and near.bound.cells > _MOST_CELLS_INCOMPLETE:
        reason = f"Some of over {_MOST_CELLS_INCOMPLETE:,} cells are missing, so it would be slow."
        return NoiseFinding(obstacle=reason)
    joint = replace(near.model, family="joint")
    models = [replace(joint, noise=NOISES[name]) for name in ("constant", "diagonal")]
    try:
        check_noise(data.metadata, models[-1])
    except ValueError as error:
        return NoiseFinding(obstacle=str(error))

    with withheld():
        separable = solve(data, joint, _NOISE_SETTINGS, near=near)
        try:
            fits = [add_noise(separable, model, _NOISE_SETTINGS, near=None) for model in models]
        except np.linalg.LinAlgError:
            return NoiseFinding(obstacle="A fit with noise became singular.")
        # Only a fit that has converged is tested for whether its noise is more than chance.
        settled = [fit for fit in fits if fit.residual <= fit.tol]
        if not settled:
            return NoiseFinding(obstacle="No fit with noise converged.")
        # The first that passes vouches for those that contain it.
        detected = list(itertools.dropwhile(lambda fit: not has_detected_noise(fit), settled))
        if not detected:
            return NoiseFinding()
        return noise_in(detected[0] if len(detected) == 1 else _simplest(*detected))
