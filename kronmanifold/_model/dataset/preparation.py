"""From what a caller passes to a `Dataset`: the checks, the rank and the pilot estimate."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import mode_sizes, positive_number, symmetric_matrix
from kronmanifold._data.blocks import ArrayBlocks, Blocks
from kronmanifold._data.inputs import as_blocks, checked_moments
from kronmanifold._data.labels import Labels
from kronmanifold._data.mode_labels import ModeLabels
from kronmanifold._data.moments import Moments, cell_moments
from kronmanifold._data.size import check_factor_size
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg.dense import EPS, cholesky, spreads
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._matrices.structures.base import ModeStructure, Structure
from kronmanifold._matrices.structures.diagonal import Diagonal as Independence
from kronmanifold._matrices.structures.full import Full
from kronmanifold._matrices.structures.levels import Levels
from kronmanifold._model.means.base import Mean
from kronmanifold._model.means.known import Known
from kronmanifold._model.means.regression import Regression
from kronmanifold._model.model import Model
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._model.scatter.dense import DenseScatter
from kronmanifold._model.scatter.observations import ObservationScatter
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import RankWarning, withheld

from .dataset import Dataset
from .fibres import survey
from .first_fit import first_fit
from .flat import constant_cells, live_levels, varying_cells
from .metadata import Metadata
from .pilot import Pilot, diagonal_fit
from .pitfalls import warn_of_pitfalls
from .rank import Resolution, confined, magnitude_of, spanned_subspace, stated_ranks
from .relations import check_relations
from .rounding import precision_of
from .subspace import Subspace

# A dense scatter loses these digits in each contraction, unless it is whitened first.
_MAX_DENSE_INFLATION = 1e4
Grams = Sequence[Array | None]
ScatterOf = Callable[[Dataset], Scatter]


class _Observed(NamedTuple):
    """The observations that have any cell, with their positions among all, before any model."""

    blocks: Blocks
    rows: Array
    moments: Moments
    labels: Labels


def _on_levels(
    structures: Sequence[Structure], labels: Labels, live: Subspace
) -> list[ModeStructure]:
    def levels(mode: int) -> Levels:
        return Levels(
            mode=labels.describe(mode),
            kept=live.kept[mode],
            total=labels.dims[mode],
            labels=ModeLabels(labels, mode),
            is_longitude=mode in labels.longitudes,
        )

    return [structure.on(levels(mode)) for mode, structure in enumerate(structures)]


def _check_combinations(dataset: Dataset, stated: Mapping[int, int]) -> None:
    metadata = dataset.metadata
    for mode, structure in enumerate(metadata.structures):
        if mode in stated and not structure.is_full:
            name = metadata.labels.describe(mode)
            raise ValueError(f"rank= and structure= do not go together, as they do on {name}.")
        check_relations(dataset, mode)


def _unpooled_subspace(dataset: Dataset, stated: Mapping[int, int]) -> Subspace | None:
    """What the data span around a mean for each cell; None if they are too few to have one."""
    mean = Regression(dataset.mean.count, dataset.mean.design)
    plain = [Full() if own.is_full else Independence() for own in dataset.metadata.structures]
    observed = _Observed(dataset.source, dataset.rows, dataset.moments, dataset.metadata.labels)
    try:
        with withheld(RankWarning):
            unpooled, _ = _in_its_subspace(observed, mean, plain, stated)
    except ValueError:
        return None
    return unpooled.metadata.subspace


def _check_pooling(dataset: Dataset, stated: Mapping[int, int]) -> None:
    """Refuse to pool the mean along a mode that lacks rank.

    A flat level does not seem flat around a pooled mean. But the fit would move the mean onto it
    and shrink its variance without end, unless the structure ties that to the other levels'.
    """
    metadata = dataset.metadata
    can_shrink = [mode for mode in dataset.mean.pooled if metadata.structures[mode].heterogeneous]
    unpooled = _unpooled_subspace(dataset, stated) if can_shrink else None
    for mode in dataset.mean.pooled:
        subspace = unpooled if unpooled and mode in can_shrink else metadata.subspace
        redundant = np.union1d(subspace.dropped(mode), metadata.subspace.dropped(mode))
        if len(redundant):
            raise ValueError(
                f"pool_mean= cannot pool along {metadata.labels.describe(mode)}, which lacks rank. "
                f"Drop its flat or redundant {metadata.labels.describe_levels(mode, redundant)}."
            )


def _modes_kept_whole(structures: Sequence[Structure], mean: Mean, dims: Dims) -> list[int]:
    """Among a few fibres, a residual of zero is chance, and a structure can bear it."""
    if mean.spent:
        return []
    values = mean.count * math.prod(dims)
    return [
        mode
        for mode, structure in enumerate(structures)
        if structure != Full() and values < 4 * dims[mode]
    ]


def _in_its_subspace(
    observed: _Observed, mean: Mean, structures: Sequence[Structure], stated: Mapping[int, int]
) -> tuple[Dataset, Grams]:
    """The dataset without its flat and redundant levels, and its full modes' Gram matrices."""
    blocks, rows, moments, labels = observed
    coefficients, squares = first_fit(mean, blocks, moments, labels)
    precision = precision_of(blocks.array.dtype)
    varies = varying_cells(moments, squares, precision)
    whole_modes = _modes_kept_whole(structures, mean, labels.dims)
    live = live_levels(varies, moments, precision, labels, whole_modes)
    squares = squares * varies

    count = len(rows)
    metadata = Metadata(
        labels, live, _on_levels(structures, labels, live), count, count - mean.spent
    )
    constant = constant_cells(varies, moments, mean)
    dataset = Dataset(metadata, blocks, rows, moments, mean, coefficients, constant)
    limits = Resolution(precision, 1, lambda: live.select(moments.sample))
    if np.min(moments.counts) < count:
        return _with_gaps(dataset, squares, limits, stated)
    return _complete(dataset, Dataset.residual_scatter, squares, limits, stated)


def from_observations(data: Any, model: Model) -> Dataset:
    """Check a caller's data against the model's options, and learn what a fit needs of them."""
    given, labels = as_blocks(data, model.sample)
    structures = model.structures(labels)
    stated = stated_ranks(model.rank, labels)
    for mode, structure in enumerate(structures):
        if structure.is_dense:
            check_factor_size(labels, mode)
    moments = checked_moments(given, labels)
    rows = np.delete(np.arange(given.count), moments.empty)
    blocks = given.subset(rows) if moments.empty else given
    mean, columns = model.mean(labels, given.count, rows)

    observed = _Observed(blocks, rows, moments, labels)
    dataset, grams = _in_its_subspace(observed, mean, structures, stated)
    dataset = replace(dataset, columns=columns)
    _check_combinations(dataset, stated)
    _check_pooling(dataset, stated)
    warn_of_pitfalls(dataset, grams, stated, is_robust=model.tails.has_weights)
    return dataset


def from_scatter(scatter: Any, n: Any, dims: Any, model: Model) -> Dataset:
    dims, n = mode_sizes(dims), positive_number(n, "n")
    precision = float(np.finfo(np.result_type(getattr(scatter, "dtype", float), np.float32)).eps)
    matrix = symmetric_matrix(scatter, "S")
    if len(matrix) != math.prod(dims):
        raise ValueError(f"S has order {len(matrix)}, and dims {dims} need {math.prod(dims)}.")
    spread, ridge = spreads(matrix), 100 * len(matrix) * precision
    try:
        cholesky(matrix / spread / spread[:, None] + np.eye(len(matrix)) * ridge)
    except np.linalg.LinAlgError:
        raise ValueError("S is not positive semi-definite, as a scatter matrix must be.") from None

    def scatter_of(dataset: Dataset) -> Scatter:
        subspace = dataset.metadata.subspace
        cells = subspace.select(np.arange(len(matrix)).reshape(dims)).ravel()
        return DenseScatter(
            matrix[np.ix_(cells, cells)], subspace.ranks, dataset.metadata.statistic_types
        )

    zero, squares, labels = np.zeros((1, *dims)), matrix.diagonal().reshape(dims), Labels(dims)
    moments = Moments([], n, zero[0], squares)
    varies = varying_cells(moments, squares, EPS)
    live = live_levels(varies, moments, EPS, labels)
    metadata = Metadata(labels, live, _on_levels(model.structures(labels), labels, live), n, n)
    mean = Known(0, zero[0])
    dataset = Dataset(metadata, ArrayBlocks(zero), np.arange(0), moments, mean, zero, ~varies)
    # Rounding a scatter matrix is like rounding its data to half as many digits.
    limits = Resolution(math.sqrt(precision) / 100, 1, None)
    return _complete(dataset, scatter_of, squares, limits, {})[0]


def _variances(dataset: Dataset, squares: Array) -> list[Array]:
    metadata = dataset.metadata
    select, counts = metadata.subspace.select, metadata.cell_counts
    freedom = (
        metadata.freedom if counts is None else select(np.maximum(counts - dataset.mean.spent, 0.0))
    )
    return diagonal_fit(select(squares), freedom, [s.heterogeneous for s in metadata.structures])


def _with_pilot(dataset: Dataset, scatter_of: ScatterOf, squares: Array) -> Dataset:
    metadata, scatter = dataset.metadata, scatter_of(dataset)
    if isinstance(scatter, ObservationScatter) and scatter.dense_is_cheaper():
        scatter = DenseScatter(scatter.dense([]), metadata.subspace.ranks, metadata.statistic_types)
    variances = _variances(dataset, squares)
    diagonal, trace = list(map(Diagonal, variances)), float(metadata.subspace.select(squares).sum())
    pilot = Pilot(metadata, trace, diagonal, scatter.statistics(diagonal))
    return replace(dataset, variances=variances, scatter=scatter, pilot=pilot)


def _well_conditioned(dataset: Dataset, scatter_of: ScatterOf) -> Dataset:
    metadata, pilot = dataset.metadata, dataset.pilot
    if pilot is None or not isinstance(dataset.scatter, DenseScatter):
        return dataset
    basis = pilot.centre if metadata.undersampled_modes() else pilot.unshrunk()
    if math.prod(factor.inflation for factor in basis) <= _MAX_DENSE_INFLATION:
        return dataset
    white = scatter_of(dataset).dense(basis)
    return replace(
        dataset,
        scatter=DenseScatter(white, metadata.subspace.ranks, metadata.statistic_types, basis),
    )


def _within_rank(
    dataset: Dataset, grams: Grams, limits: Resolution, stated: Mapping[int, int]
) -> Dataset | None:
    """The dataset in a smaller subspace, if its levels obey linear relations."""
    metadata, scales = dataset.metadata, list(map(np.sqrt, dataset.variances))
    magnitude = magnitude_of(metadata.subspace.select(dataset.moments.mean), scales)
    limits = limits._replace(magnitude=magnitude)
    observed = [metadata.observed_fibres(mode) for mode in range(len(scales))]
    inner = spanned_subspace(grams, scales, metadata.freedom, limits, stated, observed)
    metadata = confined(metadata, inner, stated)
    return None if inner is None else replace(dataset, metadata=metadata)


def _full_grams(dataset: Dataset) -> Grams:
    assert dataset.pilot is not None
    pairs = zip(dataset.metadata.structures, dataset.pilot.statistics, strict=True)
    return [gram if structure.is_full else None for structure, gram in pairs]


def _complete(
    dataset: Dataset,
    scatter_of: ScatterOf,
    squares: Array,
    limits: Resolution,
    stated: Mapping[int, int],
) -> tuple[Dataset, Grams]:
    dataset = _with_pilot(dataset, scatter_of, squares)
    if smaller := _within_rank(dataset, _full_grams(dataset), limits, stated):
        dataset = _with_pilot(smaller, scatter_of, squares)
    return _well_conditioned(dataset, scatter_of), _full_grams(dataset)


def _with_gaps(
    dataset: Dataset, squares: Array, limits: Resolution, stated: Mapping[int, int]
) -> tuple[Dataset, Grams]:
    metadata = replace(dataset.metadata, cell_counts=dataset.moments.counts)
    live, mean, dataset = metadata.subspace, dataset.mean, replace(dataset, metadata=metadata)
    variances, spread = _variances(dataset, squares), np.ones(live.dims)
    spread[np.ix_(*live.kept)] = outer(list(map(np.sqrt, variances)))
    full = {mode: live.kept[mode] for mode, s in enumerate(metadata.structures) if s.is_full}
    residuals = dataset.source.mapped(partial(mean.residuals, dataset.coefficients))
    modes = survey(residuals, mean, spread, full)
    unjudged = [mode for mode, fibres in modes.items() if fibres.gram is None]
    for mode in (mode for mode in unjudged if stated.get(mode, math.inf) < live.ranks[mode]):
        raise ValueError(
            f"rank is given for {metadata.labels.describe(mode)}, but too few of its fibres are "
            "complete to show which levels the others determine. Drop those levels instead."
        )
    shares = [
        modes[mode].pair_counts * size / (metadata.count * spread.size) if mode in modes else None
        for mode, size in enumerate(live.dims)
    ]
    dataset = replace(
        dataset,
        metadata=replace(metadata, pair_information=shares),
        variances=variances,
        offsets={mode: fibres.offset for mode, fibres in modes.items()},
        unjudged=unjudged,
    )
    grams = [modes[mode].gram if mode in modes else None for mode in range(len(live.dims))]
    if smaller := _within_rank(dataset, grams, limits, stated):
        return replace(smaller, variances=_variances(smaller, squares)), [None] * len(grams)
    return dataset, grams


def resampled(data: Dataset, source: Blocks, mean: Mean, keep_pilot: bool = False) -> Dataset:
    """Other observations of the same kind: a subset, or a simulation. Nothing is checked anew.

    With `keep_pilot`, complete data keep the prior's centre, which saves two passes.
    """
    old, rows = data.metadata, np.arange(mean.count)
    metadata = replace(old, count=mean.count, freedom=mean.count - mean.spent)
    data = replace(data, metadata=metadata, source=source, rows=rows, mean=mean)
    if keep_pilot and data.pilot is not None and not mean.pooled:
        statistics = [
            statistic * (metadata.freedom / old.freedom) for statistic in data.pilot.statistics
        ]
        pilot = Pilot(
            metadata,
            data.pilot.trace * metadata.freedom / old.freedom,
            data.pilot.diagonal,
            statistics,
            data.pilot.centre,
        )
        data = replace(data, coefficients=mean.refit(source, data.coefficients), pilot=pilot)
        return replace(data, scatter=data.residual_scatter())
    moments = cell_moments(source)
    coefficients, squares = first_fit(mean, source, moments, old.labels)
    data = replace(data, moments=moments, coefficients=coefficients)
    if not data.has_gaps:
        return _well_conditioned(
            _with_pilot(data, Dataset.residual_scatter, squares), Dataset.residual_scatter
        )
    data = replace(
        data, metadata=replace(metadata, cell_counts=np.broadcast_to(moments.counts, squares.shape))
    )
    return replace(data, variances=_variances(data, squares))
