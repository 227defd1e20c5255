"""Fits with t tails of the data and of their simulated twins, made alike so that they compare."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._types import Array

# The statistics change with the square of the residual, so a loose tolerance loses nothing.
_SETTINGS = Settings(2e-3, 200)


class Refit(NamedTuple):
    """What the statistics need of a fit. The arrays have an entry for each observation.

    Attributes:
        covariance: On the kept levels.
        residuals: With each gap at its conditional mean.
        white: Those, whitened.
        weights: Under the t tails.
        distances: The squared distances, on the observed cells.
        cells: The number of those.
        df: The most likely degrees of freedom of the tails.
    """

    covariance: Operator
    residuals: Array
    white: Array
    weights: Array
    distances: Array
    cells: Array
    df: float


class Refits(ABC):
    """One way to fit.

    Attributes:
        observed: Its fit of the data.
    """

    observed: Refit

    @abstractmethod
    def drawn(self, rng: np.random.Generator) -> Refit:
        """That of normal data with the same design and gaps, drawn under the data's fit."""


def _refit_of(solution: Solution) -> Refit:
    e_step = solution.e_step
    residuals = e_step.completed_residuals()
    return Refit(
        covariance=e_step.covariance,
        residuals=residuals,
        white=e_step.covariance.whiten(residuals),
        weights=e_step.weights,
        distances=e_step.distances,
        cells=e_step.cells,
        df=e_step.refitted_tails().df,
    )


class ByRounds(Refits):
    """By EM, which serves any model."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.observed = _refit_of(solution)
        data = solution.data
        means = data.mean.at(data.coefficients, slice(0, data.mean.count))
        self._means = np.where(np.isnan(data.source.load()), np.nan, means)

    def drawn(self, rng: np.random.Generator) -> Refit:
        solution = self._solution
        data = solution.data
        covariance = solution.expectation.covariance
        noise = covariance.colour(rng.standard_normal((data.mean.count, *covariance.ranks)))
        values = self._means + data.metadata.subspace.embed(noise)
        twin = resampled(data, ArrayBlocks(values), data.mean)
        return _refit_of(solve(twin, solution.model, _SETTINGS, near=solution))
