"""Three statistics of a fit with t tails, and their p-values from data simulated under it."""

import math
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.preparation import resampled
from .._families.mean_field import MeanField
from .._likelihoods.student import stated_tails
from .._linalg.modes import row_squares
from .._progress import progress_bar
from .._scatter.blocks import ArrayBlocks
from .._solvers.solve import Model, Rules, Solution, solve
from .._types import Array
from .._warnings import RankWarning, withheld

MODEL = Model(MeanField, None, stated_tails("t"))
# The statistics change with the square of the residual, so a loose tolerance loses nothing.
_RULES = Rules(2e-3, 200)
# Once each statistic has been exceeded in this share of the draws, none can end up significant.
_ENOUGH = 0.075


class Measured(NamedTuple):
    """Each statistic is large where its assumption fails."""

    statistics: Array  # of the covariance, the tails and independence
    autocorrelation: float
    residuals: Array  # with each gap at its conditional mean


def measure(data: Dataset, solution: Solution) -> Measured:
    expected, count = solution.expectation, data.mean.count
    assert expected is not None
    covariance = expected.given.covariance
    residuals = data.mean.residuals(
        expected.given.coefficients, data.blocks.load(), slice(0, count)
    )
    for rows, gaps in expected.gaps() if data.has_gaps else ():
        gaps.fill(residuals[rows])
    units = covariance.whiten(residuals).reshape(count, -1)
    units = units / np.sqrt(np.maximum(row_squares(units), 1e-300))[:, None]
    gram = units @ units.T if count < covariance.order else units.T @ units
    alignment = covariance.order * (np.vdot(gram, gram) - count) / (count * (count - 1))
    # Skew makes all pairs alike, and a wrong covariance spreads their products. Neither is a
    # dependence, so consecutive pairs are measured against all pairs.
    typical = (np.square(units.sum(axis=0)).sum() - count) / (count * (count - 1))
    autocorrelation = float(np.vdot(units[1:], units[:-1]) / (count - 1) - typical)
    spread = math.sqrt(max(alignment / covariance.order - typical**2, 1e-300))
    statistics = alignment, 1 / expected.refitted_tails().df, abs(autocorrelation) / spread
    return Measured(np.array(statistics), autocorrelation, residuals)


def p_values(
    data: Dataset,
    solution: Solution,
    observed: Array,
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[Array, int]:
    """From normal data with the same design and gaps, refitted alike; and how many were drawn."""
    expected, exceedances, done = solution.expectation, np.zeros(3), 0
    assert expected is not None
    covariance, subspace = expected.given.covariance, data.metadata.subspace
    means = data.mean.at(data.coefficients, slice(0, data.mean.count))
    means = np.where(np.isnan(data.source.load()), np.nan, means)
    with (
        progress_bar(progress, "diagnose", draws) as tick,
        withheld(RankWarning),
    ):
        while done < draws and exceedances.min() < math.ceil(_ENOUGH * (draws + 1)):
            noise = covariance.colour(rng.standard_normal((len(means), *covariance.ranks)))
            twin = resampled(data, ArrayBlocks(means + subspace.embed(noise)), data.mean)
            exceedances += (
                measure(twin, solve(twin, MODEL, _RULES, near=solution)).statistics >= observed
            )
            tick("")
            done += 1
    return (1 + exceedances) / (1 + done), done
