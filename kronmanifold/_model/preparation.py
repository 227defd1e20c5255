"""From a caller's data to a `Dataset`.

One pass gives each cell's moments, and with them the least-squares mean, the flat levels and the
diagonal fit. A second gives each mode's Gram matrix, which shows its rank and, for complete data,
is the pilot estimate.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import mode_sizes, positive_number, symmetric_matrix
from kronmanifold._data.blocks import Blocks, Moments, cell_moments
from kronmanifold._data.clusters import cluster_numbers
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.inputs import as_blocks, check_factor_size, checked_moments
from kronmanifold._data.labels import Labels
from kronmanifold._data.order import ModeLabels
from kronmanifold._linalg.dense import cholesky, spreads
from kronmanifold._linalg.factors import DiagonalFactor
from kronmanifold._linalg.modes import level_sums
from kronmanifold._structures.base import Full, ModeStructure, Structure
from kronmanifold._structures.diagonal import Diagonal, Identity
from kronmanifold._structures.exchangeable import Exchangeable
from kronmanifold._structures.levels import ModeLevels
from kronmanifold._types import Array, Data
from kronmanifold._variational.pilot import diagonal_fit
from kronmanifold._variational.scatter import DenseScatter, Scatter
from kronmanifold._warnings import RankWarning, withheld

from .complete_fibres import check_collapse, surveyed
from .dataset import Dataset
from .degeneracy import (
    precision_of,
    stated_ranks,
    varying_cells,
    without_flat_levels,
    without_relations,
)
from .mean import Columns, Known, Mean, Regression, Shared, shared_mean
from .metadata import Metadata, Subspace
from .model import Model
from .observations import ObservationScatter
from .pitfalls import check_constant_levels, has_outliers

# Later steps multiply the sums of squares, so they must stay this far below overflow.
_HEADROOM = 1e20
# A dense scatter loses these digits in each contraction, unless it is whitened first.
_MAX_DENSE_INFLATION = 1e4
# A caller's scatter matrix may be indefinite by this many roundings for each of its rows.
_SCATTER_ROUNDINGS = 100

_ScatterOf = Callable[[Dataset], Scatter]


def _rare_levels(counts: Array | float, mode: int, most: int) -> Array:
    """The levels of a mode in which no cell is observed more than `most` times."""
    if not isinstance(counts, np.ndarray):
        return np.arange(0)
    return np.flatnonzero(level_sums(counts > most, mode) == 0)


def _check_levels_observed(
    counts: Array, labels: Labels, spent: int, structures: Sequence[Structure | ModeStructure]
) -> None:
    """Refuse a level in which no cell is observed more often than its mean spends.

    A structure that bridges levels takes such a level as missing, if some of its others are seen.
    """
    faults = {0: "never observed"}
    if spent == 1:
        faults[1] = "observed at most once in each cell, which shows no variance"
    elif spent:
        seldom = f"observed at most {spent} times in each cell"
        faults[spent] = f"{seldom}, and a design of {spent} columns needs more"
    for most, fault in faults.items():
        for mode, structure in enumerate(structures):
            rare = _rare_levels(counts, mode, most)
            is_bridged = structure.bridges_levels and len(rare) < labels.dims[mode]
            if not len(rare) or is_bridged:
                continue
            verb, them = ("is", "it") if len(rare) == 1 else ("are", "them")
            remedy = f"Drop {them} from the data"
            if not (structure.can_lose_rank or structure.bridges_levels):
                remedy += ", or give the mode 'ar1', 'matern' or 'exchangeable', which allow that"
            raise ValueError(
                f"In {labels.describe(mode)}, {labels.describe_levels(mode, rare)} {verb} "
                f"{fault}. {remedy}."
            )


def _least_squares(
    source: Blocks,
    moments: Moments,
    labels: Labels,
    mean: Mean,
    structures: Sequence[Structure | ModeStructure],
) -> tuple[Array, Array]:
    """The mean's coefficients and each cell's sum of squared residuals, if any residual is left."""
    if mean.count <= mean.spent:
        raise ValueError(
            f"The design's {mean.spent} columns leave nothing of {mean.count} observations."
            if mean.spent > 1
            else "One observation leaves nothing once each cell's mean is removed. For a series or "
            "a field, pass pool_mean= with the modes along which the mean is constant. If the mean "
            "is known, pass it as center, or center=False for zero."
        )
    if isinstance(moments.counts, np.ndarray):
        _check_levels_observed(moments.counts, labels, mean.spent, structures)
    with np.errstate(all="ignore"):
        coefficients, squares = mean.start(source, moments)
        if not math.isfinite(squares.sum() * _HEADROOM):
            raise ValueError("data is too large to square in float64. Rescale it.")
    return coefficients, squares


def _variances(metadata: Metadata, squares: Array) -> list[Array]:
    """The diagonal fit at the kept levels, from every cell's sum of squared residuals."""
    heterogeneous = [structure.heterogeneous for structure in metadata.structures]
    return diagonal_fit(metadata.subspace.select(squares), metadata.cell_df, heterogeneous)


def _check_full_rank(mean: Mean, subspace: Subspace, labels: Labels) -> None:
    """Refuse a formula for data that lack rank, since its mean need not obey their relations."""
    for mode in range(len(labels.dims)) if isinstance(mean, Shared) else ():
        redundant = subspace.dropped(mode)
        if len(redundant):
            raise ValueError(
                f"formula= needs data of full rank, and {labels.describe(mode)} lacks rank. Drop "
                f"its flat or redundant {labels.describe_levels(mode, redundant)} or, if the "
                "formula leaves too few observations for that mode, give it a structure=."
            )


def _at_live_levels(
    source: Blocks,
    moments: Moments,
    labels: Labels,
    mean: Mean,
    structures: Sequence[Structure],
    rows: Array,
    columns: Columns,
) -> Dataset:
    """The dataset without its flat levels, with its least-squares mean and its diagonal fit."""
    coefficients, squares = _least_squares(source, moments, labels, mean, structures)
    varies = varying_cells(moments, squares, precision_of(source.array.dtype))
    live, constant = without_flat_levels(varies, moments, labels, mean, structures)
    _check_full_rank(mean, live, labels)
    squares = squares * varies

    spent = mean.spent
    on_levels = []
    for mode, structure in enumerate(structures):
        levels = ModeLevels(
            mode=labels.describe(mode),
            kept=live.kept[mode],
            total=labels.dims[mode],
            labels=ModeLabels(labels, mode),
            is_longitude=mode in labels.longitudes,
            unseen=_rare_levels(moments.counts, mode, spent),
        )
        on_levels.append(structure.on(levels))
    has_missing = isinstance(moments.counts, np.ndarray) and moments.counts.min() < mean.count
    metadata = Metadata(
        labels=labels,
        subspace=live,
        structures=on_levels,
        count=mean.count,
        residual_df=mean.count - spent,
        cell_counts=moments.counts if has_missing else None,
    )
    return Dataset(
        metadata=metadata,
        source=source,
        rows=rows,
        moments=moments,
        mean=mean,
        coefficients=coefficients,
        constant=constant,
        squares=squares,
        variances=_variances(metadata, squares),
        columns=columns,
        checksum=source.checksum(),
    )


def _with_pilot(dataset: Dataset, scatter_of: _ScatterOf) -> Dataset:
    """Complete data with their scatter and its pilot estimate."""
    metadata = dataset.metadata
    scatter = scatter_of(dataset)
    if isinstance(scatter, ObservationScatter) and scatter.dense_is_cheaper():
        scatter = DenseScatter(scatter.dense([]), metadata.subspace.ranks, metadata.statistic_types)
    diagonal = [DiagonalFactor(variances) for variances in dataset.variances]
    trace = float(metadata.subspace.select(dataset.squares).sum())
    pilot = metadata.pilot(trace, diagonal, scatter.statistics(diagonal))
    return replace(dataset, scatter=scatter, pilot=pilot)


def _well_conditioned(dataset: Dataset, scatter_of: _ScatterOf) -> Dataset:
    """The dataset with an ill-conditioned dense scatter formed anew, from whitened data."""
    metadata = dataset.metadata
    pilot = dataset.pilot
    if pilot is None or not isinstance(dataset.scatter, DenseScatter):
        return dataset
    basis = pilot.centre if metadata.undersampled_modes() else pilot.unshrunk()
    if math.prod([factor.inflation for factor in basis]) <= _MAX_DENSE_INFLATION:
        return dataset
    white = scatter_of(dataset).dense(basis)
    scatter = DenseScatter(white, metadata.subspace.ranks, metadata.statistic_types, basis)
    return replace(dataset, scatter=scatter)


def _within_rank(
    dataset: Dataset,
    precision: float,
    stated: Mapping[int, int],
    drops_noise: bool = False,
    scatter_of: _ScatterOf = Dataset.residual_scatter,
) -> Dataset:
    """The dataset in the subspace that it spans, with its pilot estimate if it is complete."""
    if dataset.has_missing:
        dataset, grams = surveyed(dataset)
    else:
        dataset = _with_pilot(dataset, scatter_of)
        assert dataset.pilot is not None
        grams = {mode: dataset.pilot.statistics[mode] for mode in dataset.metadata.reducible_modes}
    for mode, rank in stated.items():
        if mode not in grams and rank < dataset.metadata.subspace.ranks[mode]:
            raise ValueError(
                f"rank is given for {dataset.metadata.labels.describe(mode)}, but too few of its "
                "fibres are complete to show which levels the others determine. Drop those levels "
                "instead."
            )

    with withheld(RankWarning) if isinstance(dataset.mean, Shared) else nullcontext():
        metadata = without_relations(dataset, grams, precision, stated, drops_noise)
    _check_full_rank(dataset.mean, metadata.subspace, metadata.labels)
    if metadata is not dataset.metadata:
        variances = _variances(metadata, dataset.squares)
        dataset = replace(dataset, metadata=metadata, variances=variances)
        if not dataset.has_missing:
            dataset = _with_pilot(dataset, scatter_of)
    return _well_conditioned(dataset, scatter_of)


def _check_shared_component(mean: Mean, structures: Sequence[Structure], labels: Labels) -> None:
    """Refuse an exchangeable mode whose shared component the mean absorbs whole."""
    for mode, structure in enumerate(structures):
        can_absorb = isinstance(structure, Exchangeable) and labels.dims[mode] > 1
        if can_absorb and isinstance(mean, Shared) and mean.spans_averages(mode):
            raise ValueError(
                f"The formula fits the average of every fibre along the exchangeable "
                f"{labels.describe(mode)}, so what its levels share cannot be told from their "
                "mean. Use fewer terms, or give the mode the structure 'identity'."
            )
    pooled = [mode for mode in mean.pooled if labels.dims[mode] > 1]
    is_exchangeable = len(pooled) == 1 and isinstance(structures[pooled[0]], Exchangeable)
    if is_exchangeable and mean.count <= len(mean.gram()):
        raise ValueError(
            f"pool_mean= cannot pool along the exchangeable {labels.describe(pooled[0])} with so "
            "few observations: what its levels share cannot be told from their mean. Add "
            "observations, or give the mode the structure 'identity'."
        )


def _unpooled(dataset: Dataset, precision: float, stated: Mapping[int, int]) -> Dataset:
    """The dataset around a mean for each cell, if it has the observations for one."""
    design = None if isinstance(dataset.mean, Shared) else dataset.mean.design
    mean = Regression(dataset.mean.count, design)
    moments = dataset.moments
    labels = dataset.metadata.labels
    plain: list[Structure] = []
    for mode, structure in enumerate(dataset.metadata.structures):
        if structure.can_lose_rank:
            plain.append(Full())
        elif structure.bridges_levels and len(_rare_levels(moments.counts, mode, mean.spent)):
            plain.append(Identity())
        else:
            plain.append(Diagonal())
    try:
        with withheld(RankWarning):
            live = _at_live_levels(
                dataset.source, moments, labels, mean, plain, dataset.rows, Columns()
            )
            return _within_rank(live, precision, stated)
    except ValueError:
        return dataset


def _check_pooling(dataset: Dataset, precision: float, stated: Mapping[int, int]) -> None:
    """Refuse to pool the mean along a mode that lacks rank.

    A flat level does not seem flat around a pooled mean. But the fit would move the mean onto it
    and shrink its variance without end, unless the structure ties that to the other levels'.
    """
    metadata = dataset.metadata
    if isinstance(dataset.mean, Shared) and any(own.heterogeneous for own in metadata.structures):
        spanned = _unpooled(dataset, precision, stated).metadata.subspace
        _check_full_rank(dataset.mean, spanned, metadata.labels)
    can_shrink = [mode for mode in dataset.mean.pooled if metadata.structures[mode].heterogeneous]
    unpooled = _unpooled(dataset, precision, stated) if can_shrink else dataset
    for mode in dataset.mean.pooled:
        redundant = metadata.subspace.dropped(mode)
        if mode in can_shrink:
            redundant = np.union1d(redundant, unpooled.metadata.subspace.dropped(mode))
        if len(redundant):
            raise ValueError(
                f"pool_mean= cannot pool along {metadata.labels.describe(mode)}, which lacks rank. "
                f"Drop its flat or redundant {metadata.labels.describe_levels(mode, redundant)} "
                "or, for one series, give that mode a structure= such as 'ar1'."
            )


def from_observations(data: Data, model: Model, copy: bool = False) -> Dataset:
    """Check a caller's data against the model's options, and learn what a fit needs of them.

    With `copy`, the dataset may outlive the call, so it does not share the caller's memory.
    """
    data = from_epochs(data)  # A formula reads its coordinates.
    given, labels = as_blocks(data, model.sample)
    if copy and given.in_memory:
        given = given.copied()
    structures = model.structures(labels)
    stated = stated_ranks(model.rank, labels)
    for mode, structure in enumerate(structures):
        if structure.is_dense:
            check_factor_size(labels, mode)
        if mode in stated and not structure.can_lose_rank:
            name = labels.describe(mode)
            raise ValueError(f"rank= and structure= do not go together, as they do on {name}.")

    moments = checked_moments(given, labels)
    rows = np.arange(given.count)
    source = given
    if moments.empty:
        rows = np.delete(rows, moments.empty)
        source = given.subset(rows)
    mean, columns = model.mean(labels, given.count, rows)
    if model.formula is not None:
        mean = shared_mean(model.formula, data, source, labels, rows)
    _check_shared_component(mean, structures, labels)
    dataset = _at_live_levels(source, moments, labels, mean, structures, rows, columns)

    # Heavy tails give outliers little weight. Outliers would feign cliffs and constant levels.
    is_ordinary = not has_outliers(dataset, warns=not model.tails.has_weights)
    if is_ordinary:
        check_constant_levels(dataset)
    precision = precision_of(source.array.dtype)
    dataset = _within_rank(dataset, precision, stated, drops_noise=is_ordinary and not model.noise)
    for mode, on_levels in enumerate(dataset.metadata.structures):
        if on_levels.can_collapse:
            check_collapse(dataset, mode)
    _check_pooling(dataset, precision, stated)
    clusters = cluster_numbers(model.cluster, labels, given.count, rows)
    return dataset if clusters is None else replace(dataset, clusters=clusters)


def from_scatter(scatter: ArrayLike, n: float, dims: Sequence[int], model: Model) -> Dataset:
    """The dataset of a caller's p×p scatter matrix, with `n` degrees of freedom."""
    sizes = mode_sizes(dims)
    residual_df: Any = positive_number(n, "n")  # It stands for a count, and need not be whole.
    matrix = symmetric_matrix(scatter, "S")
    order = len(matrix)
    if order != math.prod(sizes):
        raise ValueError(f"S has order {order}, and dims {sizes} need {math.prod(sizes)}.")
    precision = precision_of(np.result_type(getattr(scatter, "dtype", float), np.float32))
    spread = spreads(matrix)
    ridge = _SCATTER_ROUNDINGS * order * precision
    try:
        cholesky(matrix / spread / spread[:, None] + np.eye(order) * ridge)
    except np.linalg.LinAlgError:
        raise ValueError("S is not positive semi-definite, as a scatter matrix must be.") from None

    def scatter_of(dataset: Dataset) -> Scatter:
        subspace = dataset.metadata.subspace
        cells = subspace.select(np.arange(order).reshape(sizes)).ravel()
        block = matrix[np.ix_(cells, cells)]
        return DenseScatter(block, subspace.ranks, dataset.metadata.statistic_types)

    zero = np.zeros(sizes)
    labels = Labels(sizes)
    dataset = _at_live_levels(
        source=Blocks(zero[None]),
        moments=Moments([], residual_df, mean=zero, squares=matrix.diagonal().reshape(sizes)),
        labels=labels,
        mean=Known(residual_df, zero),
        structures=model.structures(labels),
        rows=np.arange(0),
        columns=Columns(),
    )
    dataset = replace(dataset, mean=Known(0, zero))  # No observation is left to read.
    # Rounding a scatter matrix is like rounding its data to half as many digits, and two more.
    return _within_rank(dataset, math.sqrt(precision) / 100, {}, scatter_of=scatter_of)


def resampled(data: Dataset, source: Blocks, mean: Mean, keep_pilot: bool = False) -> Dataset:
    """Other observations of the same kind: a subset, or a simulation. Nothing is checked anew.

    With `keep_pilot`, complete data keep the prior's centre, which saves two passes.
    """
    metadata = replace(data.metadata, count=mean.count, residual_df=mean.count - mean.spent)
    rows = np.arange(mean.count)
    data = replace(data, metadata=metadata, source=source, rows=rows, mean=mean, clusters=None)
    if keep_pilot and data.pilot is not None and not mean.needs_covariance:
        coefficients = mean.refit(source, data.coefficients)
        share = metadata.residual_df / data.pilot.residual_df
        statistics = [statistic * share for statistic in data.pilot.statistics]
        trace = data.pilot.trace * share
        pilot = metadata.pilot(trace, data.pilot.diagonal, statistics, near=data.pilot.centre)
        data = replace(data, coefficients=coefficients, pilot=pilot)
        return replace(data, scatter=data.residual_scatter())

    moments = cell_moments(source)
    coefficients, squares = _least_squares(
        source, moments, metadata.labels, mean, metadata.structures
    )
    if data.has_missing:
        metadata = replace(metadata, cell_counts=np.broadcast_to(moments.counts, squares.shape))
    data = replace(
        data,
        metadata=metadata,
        moments=moments,
        coefficients=coefficients,
        squares=squares,
        variances=_variances(metadata, squares),
    )
    if data.has_missing:
        return data
    return _well_conditioned(_with_pilot(data, Dataset.residual_scatter), Dataset.residual_scatter)
