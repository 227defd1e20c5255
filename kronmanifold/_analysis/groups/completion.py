"""Data with uneven gaps, completed by draws as if the groups shared one covariance.

Conditional means would not do. They vary less than data, so a group with more gaps would be unlike
any shuffled one. Draws make all observations alike, if each group's mean is drawn as well.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.linalg.modes import row_squares
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._types import Array

from .pooled import conditioned, drawn_errors, room_for

COMPLETIONS = 5
# A step forgets all but about the missing share of the one before.
_FIRST_STEPS = 8
_STEPS_BETWEEN = 3


class _Chain:
    """Gibbs sampling of the gaps, the weights and the mean, under a fixed covariance Σ.

    An observation is normal with the covariance `Σ / w`, and `w` is `χ²_ν / (ν s)`.

    Args:
        solution: The shared fit, with t tails of ν degrees of freedom.
        scales: For each observation, its group's scale s.
        rng: The source of the draws.

    Attributes:
        residuals: The latest complete residuals, of shape `(n, *ranks)`.
    """

    def __init__(self, solution: Solution, scales: Array, rng: np.random.Generator) -> None:
        self._data = solution.data
        self._covariance = solution.filling_covariance
        self._likelihood = conditioned(solution)
        self._df = solution.e_step.tails.df
        self._scales = scales
        self._rng = rng
        self._coefficients = solution.e_step.given.coefficients
        self._weights = solution.e_step.weights.copy()
        shape = (self._data.mean.count, *self._covariance.ranks)
        self.residuals = room_for(shape, self._data.source.in_memory)

    def _draw_block(self, seed: int, block: Array, rows: slice) -> Array:
        """Draw a block's gaps, and then its weights from `χ²_{ν+p} / (ν s + δ)`. Give `XᵀW r`."""
        rng = np.random.default_rng([seed, rows.start])  # Threads keep no order.
        mean = self._data.mean
        noise = drawn_errors(self._covariance, self._weights[rows], rng)
        incomplete = mean.residuals(self._coefficients, block, rows)
        residuals = self._likelihood.gaps(block, rows).draw(incomplete, noise)
        self.residuals[rows] = residuals

        distances = row_squares(self._covariance.whiten(residuals))
        squares = rng.chisquare(self._df + self._covariance.order, len(block))
        self._weights[rows] = squares / (self._df * self._scales[rows] + distances)
        return np.tensordot(mean.rows(rows).T * self._weights[rows], residuals, 1)

    def step(self) -> None:
        """The coefficients move by `G⁻¹ XᵀW r` plus noise of covariance `G⁻¹ ⊗ Σ`; G is `XᵀWX`."""
        draw_block = partial(self._draw_block, int(self._rng.integers(2**63)))
        products = self._data.blocks.total(draw_block, cells=self._likelihood.block_cells)
        inverse = np.linalg.inv(self._data.mean.gram(self._weights))
        errors = drawn_errors(self._covariance, np.ones(len(inverse)), self._rng)
        noise = np.tensordot(np.linalg.cholesky(inverse), errors, 1)
        self._coefficients = self._coefficients + np.tensordot(inverse, products, 1) + noise


def _as_complete(data: Dataset, residuals: Array) -> Dataset:
    """The dataset of these residuals, which are at its kept levels."""
    metadata = replace(data.metadata, cell_counts=None, pair_information=())
    at_all_levels = room_for((len(residuals), *metadata.subspace.dims), data.source.in_memory)
    for row, observation in enumerate(residuals):
        at_all_levels[row] = metadata.subspace.embed(observation)
    complete = replace(data, metadata=metadata)
    return resampled(complete, ArrayBlocks(at_all_levels), data.mean)


def completions(solution: Solution, scales: Array, rng: np.random.Generator) -> Iterator[Dataset]:
    """`COMPLETIONS` complete datasets, one at a time.

    Args:
        solution: The shared fit to the data with gaps.
        scales: For each observation, its group's variance, in any unit.
        rng: The source of the draws.
    """
    chain = _Chain(solution, scales / np.exp(np.log(scales).mean()), rng)
    for completion in range(COMPLETIONS):
        for _ in range(_STEPS_BETWEEN if completion else _FIRST_STEPS):
            chain.step()
        yield _as_complete(solution.data, chain.residuals)
