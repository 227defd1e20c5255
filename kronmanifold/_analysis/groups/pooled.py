"""The one fit that all the groups share, and its whitened residuals."""

import tempfile
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.families.mean_field import MeanField
from kronmanifold._model.model import Model
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._types import Array

# Its weights give all observations about one length, so that no wild one decides a statistic.
EQUALISING = Model(family=MeanField, tails=stated_tails(1))
# Gaps must be filled under the tails that the data have.
FILLING = replace(EQUALISING, tails=stated_tails("t"))
# All labellings share the fit, so its last digits cancel.
_SETTINGS = Settings(1e-3)
_ROUGHEST_RESIDUAL = 1e-2


class Whitened(NamedTuple):
    """Complete residuals under the shared fit.

    Attributes:
        values: Of shape `(n, *ranks)`, in memory or mapped from a file.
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


def room_for(blocks: Blocks) -> Array:
    """An empty array of the observations' shape: in a temporary file, unless they are in memory."""
    shape = (blocks.count, *blocks.dims)
    if blocks.in_memory:
        return np.empty(shape)
    with tempfile.TemporaryFile() as file:  # The map outlives the handle.
        return np.memmap(file, float, "w+", shape=shape)


def whitened(solution: Solution) -> Whitened:
    """Those of a fit to complete data."""
    data = solution.data
    e_step = solution.e_step
    covariance = solution.filling_covariance
    values = room_for(data.blocks)

    def write(block: Array, rows: slice) -> int:
        residuals = data.mean.residuals(e_step.given.coefficients, block, rows)
        values[rows] = covariance.whiten(residuals)
        return len(block)

    data.blocks.total(write)
    return Whitened(np.asarray(values), e_step.weights, covariance)
