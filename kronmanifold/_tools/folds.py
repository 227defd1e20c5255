"""Cross-validation, which holds out whole observations or, where those are too few, cells.

Each unit is scored by its log predictive density under a fit to the folds other than its own. The
observations of a cluster share a fold.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg

from kronmanifold._data.blocks import Blocks
from kronmanifold._linalg.dense import along
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.exact import refilled
from kronmanifold._model.mean import Known, Mean
from kronmanifold._model.preparation import resampled
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._progress import Tick
from kronmanifold._results.fitted import Fitted, for_prediction
from kronmanifold._results.prediction import imputed, log_density
from kronmanifold._types import Array

BY_OBSERVATION = "held-out observations"
BY_CELL = "hidden cells"
# Ranking needs less precision than the final fit does.
SETTINGS = Settings(1e-4)
_WORST_RESIDUAL = 100 * SETTINGS.tol
# An entry of a unit vector below this is zero.
_ROUNDING = 1e-14
# A t distribution with this many degrees of freedom stands for the normal one.
_NORMAL_DF = 1e10


def random_order(blocks: Blocks, folds: int, rng: np.random.Generator) -> Array:
    """A rank for each observation or, if they are fewer than the folds, for each of their cells.

    The units are dealt into the folds in this order, which all candidates share.
    """
    shape = (blocks.count,) if blocks.count >= folds else (blocks.count, *blocks.dims)
    return rng.permutation(math.prod(shape)).reshape(shape)


def densities_of(fitted: Fitted, data: Dataset, rows: Array, is_predictive: bool = True) -> Array:
    """The log density of each of these observations, worked out a block at a time."""
    mean = data.mean.subset(rows)

    def on_block(block: Array, own: slice) -> list[Array]:
        return [log_density(fitted, block, mean.rows(own), is_predictive)]

    [densities] = data.source.subset(rows).gather(on_block)
    return densities


def _cross_validated(
    whole: Solution,
    folds: Array,
    without: Callable[[Array], Dataset],
    scored: Callable[[Fitted, Array], Array],
    tick: Tick,
) -> Array:
    """Each unit's log density when it is held out, or NaN if it never is.

    Args:
        whole: The fit to all the data. The refits have noise if that one has detected some.
        folds: Each unit's fold, or -1 for none.
        without: From a mask of the units that are held out, the dataset that is left.
        scored: From a fit and that mask, those units' log densities.
        tick: Called after each fold.
    """
    if np.count_nonzero(folds >= 0) < 2:
        raise ValueError("The data have too few values to hold any out.")
    densities = np.full(folds.shape, np.nan)
    for fold in np.unique(folds[folds >= 0]):
        is_held_out = folds == fold
        try:
            rest = without(is_held_out)
        except ValueError as error:
            raise ValueError(
                f"The data can be fitted, but not without fold {fold + 1}; more folds may "
                f"help. In what is left of them: {error}"
            ) from error
        refit = solve(rest, whole.model, SETTINGS, near=whole)
        refit = refilled(replace(refit, undetected_noise=whole.undetected_noise), SETTINGS)
        if refit.residual > _WORST_RESIDUAL:
            raise ValueError(f"A fold did not converge: {refit.status.value}.")
        densities[is_held_out] = scored(for_prediction(refit), is_held_out)
        tick("")
    return densities


def by_observation(whole: Solution, order: Array, count: int, tick: Tick) -> Array:
    """The held-out log density of each observation, in `count` folds."""
    data = whole.data
    clusters = np.arange(len(data.rows)) if data.clusters is None else data.clusters

    def without(is_held_out: Array) -> Dataset:
        rows = np.flatnonzero(~is_held_out)
        mean = data.mean.subset(rows)
        lost_columns = data.mean.spent - mean.spent
        if data.clusters is not None and lost_columns >= len(set(clusters[is_held_out])):
            raise ValueError(
                "The design gives each cluster of the fold a mean of its own, which nothing "
                "predicts. Take the clusters out of design=, or pass cluster=1."
            )
        return resampled(data, data.source.subset(rows), mean)

    def scored(fitted: Fitted, is_held_out: Array) -> Array:
        return densities_of(fitted, data, np.flatnonzero(is_held_out))

    # Empty observations have been dropped, so the clusters are ranked anew for even folds.
    _, firsts = np.unique(clusters, return_index=True)
    ranks = order[data.rows[firsts]].argsort().argsort()
    folds = ranks[clusters] % count
    return _cross_validated(whole, folds, without, scored, tick)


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


def _free_of_cell_means(data: Dataset, is_kept: Array) -> tuple[Array, Mean]:
    """The values to hide, and the model of their mean.

    Hiding one of a cell's few values would take much of what is known of its own mean. So such a
    mean is first removed exactly: with Q an orthonormal complement of the design, the rows of
    `Qᵀ Y` have the same covariance and no mean. A row lacks each cell that any of its observations
    lacks, so Q is made triangular, and those with the most missing enter the fewest rows.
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
    has_cells = (~np.isnan(contrasts) & is_kept).reshape(len(weights), -1).any(axis=1)
    return contrasts[has_cells], Known(int(has_cells.sum()), np.zeros(values.shape[1:]))


def by_cell(whole: Solution, order: Array, count: int, tick: Tick) -> Array:
    """The held-out log density of each cell, in `count` folds of scattered cells."""
    from scipy.stats import t  # It is slow to import, and only this needs it.

    data = whole.data
    if data.clusters is not None:
        raise ValueError(
            "The observations are fewer than the folds, so their clusters cannot be held out. "
            "Lower folds=, or pass cluster=1 if they are independent."
        )
    is_kept = np.zeros(data.metadata.labels.dims, bool)
    is_kept[np.ix_(*data.metadata.subspace.kept)] = True
    values, mean = _free_of_cell_means(data, is_kept)

    def without(is_held_out: Array) -> Dataset:
        shown = np.where(is_held_out, np.nan, values)
        metadata = replace(
            data.metadata,
            cell_counts=(~np.isnan(shown)).sum(axis=0),
            pair_information=data.metadata.pair_information or [None] * is_kept.ndim,
        )
        incomplete = replace(data, metadata=metadata, scatter=None, pilot=None, offsets={})
        return resampled(incomplete, Blocks(shown), mean)

    def scored(fitted: Fitted, is_held_out: Array) -> Array:
        """A cell has the mean and the deviation that `impute` gives.

        Under t tails it is t too, with one more degree of freedom for each cell that is shown.
        """
        shown = np.where(is_held_out | ~is_kept, np.nan, values)
        means, deviations = imputed(fitted, shown, mean.rows(slice(0, mean.count)))
        shown_counts = (~np.isnan(shown)).reshape(len(shown), -1).sum(axis=1)
        df = np.fmin(fitted.distribution.tails.df + shown_counts, _NORMAL_DF)
        df = np.broadcast_to(along(df, 0, shown.ndim), shown.shape)[is_held_out]
        scales = deviations[is_held_out] * np.sqrt(np.maximum(1 - 2 / df, _ROUNDING))
        return t.logpdf(values[is_held_out], df, means[is_held_out], scales)

    is_seen = ~np.isnan(values)
    # A cell that other cells determine is no test.
    folds = np.where(is_seen & is_kept, order[: len(values)] % count, -1)
    for fold in range(count):
        folds[_is_all_of_its_slice(folds == fold, is_seen)] = -1
    return _cross_validated(whole, folds, without, scored, tick)


def standard_error(differences: Array, clusters: Array | None) -> float:
    """The standard error of the mean of a difference for each observation, or for each cell.

    NaN marks a cell with none. Two cells of a fibre each help to predict the other, so the products
    of their deviations count too, for each mode in which they add to the variance. So do those
    of two observations of a cluster.
    """
    count = np.count_nonzero(~np.isnan(differences))
    deviations = np.nan_to_num(differences - np.nanmean(differences))
    if clusters is not None:
        sums = np.bincount(clusters, deviations)
        return math.sqrt(len(sums) * sums.var(ddof=1)) / count
    squares = np.square(deviations).sum()
    products = [
        np.square(deviations.sum(axis=axis)).sum() - squares for axis in range(1, deviations.ndim)
    ]
    total = squares + np.maximum(products, 0).sum()
    return math.sqrt(total / count / (count - 1))
