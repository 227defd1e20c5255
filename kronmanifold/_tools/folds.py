"""What cross-validation holds out: whole observations or, where they are too few, cells."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import scipy.linalg

from kronmanifold._data.blocks import ArrayBlocks, Blocks
from kronmanifold._linalg.dense import along
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.mean import Known, Mean
from kronmanifold._model.preparation import resampled
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import refilled, solve
from kronmanifold._progress import Tick
from kronmanifold._results.assembly import for_prediction
from kronmanifold._results.fitted import Fitted
from kronmanifold._results.prediction import imputed, log_density
from kronmanifold._types import Array

# Ranking needs less precision than the final fit does.
SETTINGS = Settings(1e-4)
_WORST_RESIDUAL = 100 * SETTINGS.tol
# An entry of a unit vector below this is zero.
_ROUNDING = 1e-14
# A t distribution with this many degrees of freedom stands for the normal one.
_NORMAL_DF = 1e10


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
        return densities


def standard_error(differences: Array) -> float:
    """That of the mean of a difference for each observation, or for each of its cells.

    NaN marks a cell with none. Two cells of a fibre each help to predict the other, so the products
    of their deviations count too, for each mode in which they add to the variance.
    """
    count = np.count_nonzero(~np.isnan(differences))
    deviations = np.nan_to_num(differences - np.nanmean(differences))
    squares = np.square(deviations).sum()
    products = [
        np.square(deviations.sum(axis=axis)).sum() - squares for axis in range(1, deviations.ndim)
    ]
    total = squares + np.maximum(products, 0).sum()
    return math.sqrt(total / count / (count - 1))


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


def _with_values(data: Dataset, values: Array, mean: Mean) -> Dataset:
    """The same kind of dataset with other values, which may have gaps where it had none."""
    metadata = replace(
        data.metadata,
        cell_counts=(~np.isnan(values)).sum(axis=0),
        pair_information=data.metadata.pair_information or [None] * (values.ndim - 1),
    )
    with_gaps = replace(data, metadata=metadata, scatter=None, pilot=None, offsets={})
    return resampled(with_gaps, ArrayBlocks(values), mean)


def _free_of_cell_means(data: Dataset) -> tuple[Array, Mean]:
    """The values to hide, and the model of their mean.

    Hiding one of a cell's few values would take much of what is known of its own mean. So such a
    mean is first removed exactly: with Q an orthonormal complement of the design, the rows of
    `Qᵀ Y` have the same covariance and no mean. A row lacks each cell that any of its observations
    lacks, so Q is made triangular, and those with the most gaps enter the fewest rows.
    """
    values = data.source.load()
    mean = data.mean
    if not mean.spent:
        return values, mean
    is_missing = np.isnan(values)
    order = np.argsort(-is_missing.reshape(mean.count, -1).sum(axis=1), kind="stable")
    complement = scipy.linalg.null_space(mean.rows(slice(0, mean.count))[order].T)
    weights = np.linalg.qr(complement.T).R
    contrasts = np.tensordot(weights, np.where(is_missing, 0, values)[order], 1)
    contrasts[np.tensordot(np.abs(weights) > _ROUNDING, is_missing[order], 1)] = np.nan
    has_cells = (~np.isnan(contrasts) & _kept_cells(data)).reshape(len(weights), -1).any(axis=1)
    return contrasts[has_cells], Known(int(has_cells.sum()), np.zeros(values.shape[1:]))


class ByCell(Folds):
    """Each fold holds cells that are scattered at random, and each cell is scored by itself."""

    method = "hidden cells"

    def __init__(self, count: int, blocks: Blocks, rng: np.random.Generator) -> None:
        self.count = count
        shape = (blocks.count, *blocks.dims)
        self._folds = rng.permutation(math.prod(shape)).reshape(shape) % count

    def _of_units(self, data: Dataset) -> Array:
        values, _ = _free_of_cell_means(data)
        is_seen = ~np.isnan(values)
        # A cell that other cells determine is no test.
        folds = np.where(is_seen & _kept_cells(data), self._folds[: len(values)], -1)
        for fold in range(self.count):
            folds[_is_all_of_its_slice(folds == fold, is_seen)] = -1
        return folds

    def _without(self, data: Dataset, is_held_out: Array) -> Dataset:
        values, mean = _free_of_cell_means(data)
        return _with_values(data, np.where(is_held_out, np.nan, values), mean)

    def _densities(self, fitted: Fitted, data: Dataset, is_held_out: Array) -> Array:
        """Each has the mean and the deviation that `impute` gives.

        Under t tails it is t too, with one more degree of freedom for each cell that is shown.
        """
        from scipy.stats import t  # It is slow to import, and only this needs it.

        values, mean = _free_of_cell_means(data)
        shown = np.where(is_held_out | ~_kept_cells(data), np.nan, values)
        means, deviations = imputed(fitted, shown, mean.rows(slice(0, mean.count)))
        shown_counts = (~np.isnan(shown)).reshape(len(shown), -1).sum(axis=1)
        df = np.fmin(fitted.distribution.tails.df + shown_counts, _NORMAL_DF)
        df = np.broadcast_to(along(df, 0, shown.ndim), shown.shape)[is_held_out]
        variances = deviations[is_held_out] ** 2 * np.maximum(1 - 2 / df, _ROUNDING)
        distances = (values - means)[is_held_out] ** 2 / variances
        return t.logpdf(np.sqrt(distances), df) - np.log(variances) / 2

    def sample_size(self, data: Dataset) -> float:
        metadata = data.metadata
        return metadata.count * math.prod(metadata.subspace.ranks) * metadata.observed_share


def folds_of(blocks: Blocks, count: int, rng: np.random.Generator) -> Folds:
    if blocks.count < count:
        return ByCell(count, blocks, rng)
    return ByObservation(count, blocks.count, rng)
