"""The one fit that all the groups share, and its whitened residuals."""

import tempfile
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import along
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.e_step import Likelihood, likelihood_of
from kronmanifold._model.model import Model
from kronmanifold._model.report import Report
from kronmanifold._model.separable import MeanField
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import stated_tails
from kronmanifold._types import Array, Dims

# Its weights give all observations about one length, so that no wild one decides a statistic.
EQUALISING = Model(family=MeanField, tails=stated_tails(1))
# Uneven gaps must be filled under the tails that the data have.
FILLING = replace(EQUALISING, tails=stated_tails("t"))
# All labellings share the fit, so its last digits cancel.
_SETTINGS = Settings(1e-3)
_ROUGHEST_RESIDUAL = 1e-2
# The error to allow in a filled cell, in conditional standard deviations.
_ACCURACY = 1e-3


class Whitened(NamedTuple):
    """The residuals under the shared fit.

    Attributes:
        values: Of shape `(n, layers, *ranks)`, in memory or mapped from a file. An observation's
            outer product is the sum of its layers'. Complete data have one layer.
        weights: The observations' weights.
        covariance: What has whitened them.
    """

    values: Array
    weights: Array
    covariance: Kronecker


def fitted(data: Dataset, model: Model, near: Solution | None = None) -> Solution:
    solution = solve(data, model, _SETTINGS, near)
    report = Report(solution.residual, _ROUGHEST_RESIDUAL)
    report.warn_unless_converged("So the comparison of the groups is only a guide.")
    return solution


def conditioned(solution: Solution) -> Likelihood:
    """What fills the gaps under a fit."""
    return likelihood_of(solution.data).under(solution.filling_covariance, _ACCURACY)


def room_for(shape: Dims, in_memory: bool, dtype: type = float) -> Array:
    """An empty array, in memory or else in a temporary file."""
    if in_memory:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:  # The map outlives the handle.
        return np.memmap(file, dtype, "w+", shape=shape)


def drawn_errors(covariance: Kronecker, weights: Array, rng: np.random.Generator) -> Array:
    """For each weight w, a normal array with the covariance over w."""
    noise = covariance.colour(rng.standard_normal((len(weights), *covariance.ranks)))
    return noise / along(np.sqrt(weights), 0, noise.ndim)


def whitened(solution: Solution, whitener: Kronecker, rng: np.random.Generator) -> Whitened:
    """The first layer has each gap at its conditional mean under the solution.

    With gaps, a second layer is a draw of that mean's error. It restores the variance that the
    filled cells lack, so that the pattern of the gaps does not drown what the data show.
    """
    data = solution.data
    e_step = solution.e_step
    covariance = solution.filling_covariance
    likelihood = conditioned(solution)
    layers = 2 if data.has_gaps else 1
    values = room_for((data.mean.count, layers, *covariance.ranks), data.source.in_memory)
    seed = int(rng.integers(2**63))

    def write(block: Array, rows: slice) -> int:
        gaps = likelihood.gaps(block, rows)
        residuals = data.mean.residuals(e_step.given.coefficients, block, rows)
        values[rows, 0] = whitener.whiten(gaps.fill(residuals))
        if data.has_gaps:
            own_rng = np.random.default_rng([seed, rows.start])  # Threads keep no order.
            errors = drawn_errors(covariance, e_step.weights[rows], own_rng)
            values[rows, 1] = whitener.whiten(errors - gaps.fill(errors.copy()))
        return len(block)

    data.blocks.total(write, cells=likelihood.block_cells)
    return Whitened(np.asarray(values), e_step.weights, whitener)
