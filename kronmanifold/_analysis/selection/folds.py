"""What cross-validation holds out: whole observations or, where they are too few, cells."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from kronmanifold._data.blocks import ArrayBlocks, Blocks
from kronmanifold._inference.posterior.assembly import for_prediction
from kronmanifold._inference.posterior.fitted import Fitted
from kronmanifold._inference.posterior.prediction import imputed, log_density
from kronmanifold._inference.solving.refill import refilled
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import resampled
from kronmanifold._progress import Tick
from kronmanifold._types import Array

# Ranking needs less precision than the final fit does.
SETTINGS = Settings(1e-4)
_WORST_RESIDUAL = 100 * SETTINGS.tol


def densities_of(fitted: Fitted, data: Dataset, rows: Array, is_predictive: bool = True) -> Array:
    """The log density of each of these observations, worked out a block at a time."""
    mean = data.mean.subset(rows)

    def on_block(block: Array, own: slice) -> list[Array]:
        return [log_density(fitted, block, mean.rows(own), is_predictive)]

    [densities] = data.source.subset(rows).gather(on_block)
    return densities


def _refitted(part: Dataset, whole: Solution) -> Fitted:
    """The fit to part of the data. It has noise if the fit to all of them has detected some."""
    solution = solve(part, whole.model, SETTINGS, near=whole)
    solution = refilled(replace(solution, undetected_noise=whole.undetected_noise), SETTINGS)
    if solution.residual > _WORST_RESIDUAL:
        raise ValueError(f"A fold did not converge: {solution.status.value}.")
    return for_prediction(solution)


class Folds(ABC):
    """A random division of the data into parts, which all candidates share.

    Attributes:
        method: What a `Selection` calls it.
        count: The number of parts.
    """

    method: str
    count: int

    @abstractmethod
    def _of_units(self, data: Dataset) -> Array:
        """The fold of each unit that is scored, or -1 for one that is never held out."""

    @abstractmethod
    def _without(self, data: Dataset, is_held_out: Array) -> Dataset:
        """What is left to fit."""

    @abstractmethod
    def _densities(self, fitted: Fitted, data: Dataset, is_held_out: Array) -> Array:
        """The log predictive density of each unit that was held out."""

    @abstractmethod
    def sample_size(self, data: Dataset) -> float:
        """The number of units, whose log BIC charges for each parameter."""

    def held_out(self, whole: Solution, tick: Tick) -> Array:
        """Each unit's log predictive density, from a fit to the folds other than its own."""
        data = whole.data
        folds = self._of_units(data)
        if np.count_nonzero(folds >= 0) < 2:
            raise ValueError("The data have too few values to hold any out.")
        densities = np.full(folds.shape, np.nan)
        for fold in np.unique(folds[folds >= 0]):
            try:
                part = self._without(data, folds == fold)
            except ValueError as error:
                raise ValueError(
                    f"The data can be fitted, but not without fold {fold + 1}; more folds may "
                    f"help. In what is left of them: {error}"
                ) from error
            densities[folds == fold] = self._densities(_refitted(part, whole), data, folds == fold)
            tick("")
        return densities.ravel()


class ByObservation(Folds):
    """Each fold holds whole observations."""

    method = "held-out observations"

    def __init__(self, count: int, observations: int, rng: np.random.Generator) -> None:
        self.count = count
        self._order = rng.permutation(observations)

    def _of_units(self, data: Dataset) -> Array:
        # Empty observations have been dropped, so the rest are ranked anew for even folds.
        return self._order[data.rows].argsort().argsort() % self.count

    def _without(self, data: Dataset, is_held_out: Array) -> Dataset:
        rows = np.flatnonzero(~is_held_out)
        return resampled(data, data.source.subset(rows), data.mean.subset(rows))

    def _densities(self, fitted: Fitted, data: Dataset, is_held_out: Array) -> Array:
        return densities_of(fitted, data, np.flatnonzero(is_held_out))

    def sample_size(self, data: Dataset) -> float:
        return data.mean.count


def _kept_cells(data: Dataset) -> Array:
    is_kept = np.zeros(data.metadata.labels.dims, bool)
    is_kept[np.ix_(*data.metadata.subspace.kept)] = True
    return is_kept


def _is_all_of_its_slice(is_hidden: Array, is_seen: Array) -> Array:
    """Whether a hidden value is among the last of its observation, or of its level in some mode.

    A slice that is one cell by its shape, as in a single series, has to be given up.
    """
    is_last = np.zeros(is_seen.shape, bool)
    for axis, size in enumerate(is_seen.shape):
        if size < is_seen.size:
            others = tuple(other for other in range(is_seen.ndim) if other != axis)
            is_last |= ~(is_seen & ~is_hidden).any(axis=others, keepdims=True)
    return is_hidden & is_last


class ByCell(Folds):
    """Each fold holds cells that are scattered at random, and each cell is scored by itself.

    The observations are fewer than the folds, so no fold need take a cell from two of them.
    """

    method = "hidden cells"

    def __init__(self, count: int, blocks: Blocks, rng: np.random.Generator) -> None:
        self.count = count
        places = rng.permutation(math.prod(blocks.dims)).reshape(blocks.dims)
        self._folds = np.add.outer(np.arange(blocks.count), places) % count

    def _of_units(self, data: Dataset) -> Array:
        is_seen = ~np.isnan(data.source.load())
        # A cell that other cells determine, or that has no mean without this value, is no test.
        is_usable = is_seen & _kept_cells(data) & (is_seen.sum(axis=0) > data.mean.spent)
        folds = np.where(is_usable, self._folds[data.rows], -1)
        for fold in range(self.count):
            folds[_is_all_of_its_slice(folds == fold, is_seen)] = -1
        return folds

    def _without(self, data: Dataset, is_held_out: Array) -> Dataset:
        values = np.where(is_held_out, np.nan, data.source.load())
        metadata = replace(
            data.metadata,
            cell_counts=(~np.isnan(values)).sum(axis=0),
            pair_information=data.metadata.pair_information or [None] * (values.ndim - 1),
        )
        with_gaps = replace(data, metadata=metadata, scatter=None, pilot=None)
        return resampled(with_gaps, ArrayBlocks(values), data.mean)

    def _densities(self, fitted: Fitted, data: Dataset, is_held_out: Array) -> Array:
        """Each is normal, with the mean and the deviation that `impute` gives."""
        values = data.source.load()
        shown = np.where(is_held_out | ~_kept_cells(data), np.nan, values)
        means, deviations = imputed(fitted, shown, data.mean.rows(slice(0, len(values))))
        spreads = deviations[is_held_out]
        scores = (values - means)[is_held_out] / spreads
        return -(scores**2 + math.log(2 * math.pi)) / 2 - np.log(spreads)

    def sample_size(self, data: Dataset) -> float:
        metadata = data.metadata
        return metadata.count * math.prod(metadata.subspace.ranks) * metadata.observed_share


def folds_of(blocks: Blocks, count: int, rng: np.random.Generator) -> Folds:
    if blocks.count < count:
        return ByCell(count, blocks, rng)
    return ByObservation(count, blocks.count, rng)
