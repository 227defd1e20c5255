"""From what a caller passes to a `Dataset`: the checks, the rank and the pilot estimate."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import mode_sizes, positive_number, symmetric_matrix
from kronmanifold._data.blocks import ArrayBlocks, Blocks, Moments, cell_moments
from kronmanifold._data.inputs import as_blocks, check_factor_size, checked_moments
from kronmanifold._data.labels import Labels
from kronmanifold._data.order import ModeLabels
from kronmanifold._linalg.dense import EPS, cholesky, spreads
from kronmanifold._linalg.factors import DiagonalFactor
from kronmanifold._linalg.modes import mode_gram, outer
from kronmanifold._structures.base import Full, ModeStructure, Structure
from kronmanifold._structures.diagonal import Diagonal as Independence
from kronmanifold._structures.diagonal import Identity
from kronmanifold._structures.exchangeable import Exchangeable
from kronmanifold._structures.levels import ModeLevels
from kronmanifold._types import Array, Data, Dims
from kronmanifold._variational.scatter import DenseScatter, Scatter
from kronmanifold._warnings import OutlierWarning, RankWarning, withheld

from .dataset import Dataset
from .degeneracy import (
    Resolution,
    check_relations,
    confined,
    constant_cells,
    live_levels,
    magnitude_of,
    precision_of,
    ranks_above_noise,
    spanned_subspace,
    stated_ranks,
    varying_cells,
)
from .mean import Known, Mean, Regression, cell_grams, solve_cells
from .metadata import Metadata, Subspace
from .model import Model
from .observations import ObservationScatter
from .pilot import Pilot, diagonal_fit
from .pitfalls import check_constant_levels, has_outliers

# Complete fibres are judged if this many for each live level are left once they are centred.
_FIBRES_PER_LEVEL = 2


class Fibres(NamedTuple):
    """What the fibres of one mode show.

    Only complete fibres can show a linear relation among levels, and only if they are centred by
    their own mean: each cell's mean comes from other observations.

    Attributes:
        pair_counts: For each two levels, the number of fibres in which both are observed.
        gram: The Gram matrix of the complete fibres, centred by their own mean, at the live
            levels. None if those fibres are too few to judge.
        offset: The coefficients of the complete fibres' mean less those of the cells' own, of
            shape `(q, *dims)`. Zero where no fibre is complete.
    """

    pair_counts: Array
    gram: Array | None
    offset: Array


class _Totals(NamedTuple):
    """Sums over the observations for one mode, which has d levels.

    X is the design, with q columns, and z is a residual over its cell's spread. All sums but the
    first are over the complete fibres. `places` is `dims` with 1 for this mode.
    """

    pair_counts: Array  # as in `Fibres`, (d, d)
    gram: Array  # Σ z zᵀ, (d, d)
    counts: Array  # of complete fibres, `places`
    design_grams: Array  # XᵀX, (*places, q, q)
    design_products: Array  # Xᵀz, (q, *dims)


def _block_totals(
    mean: Mean, spread: Array, live: Mapping[int, Array], residuals: Array, rows: slice
) -> list[list[Array]]:
    """One block's `_Totals` for each mode in `live`, as the lists that `Blocks.total` can add."""
    design = mean.rows(rows)
    seen = ~np.isnan(residuals)
    scaled = np.where(seen, residuals, 0) / spread
    by_mode = []
    for mode, levels in live.items():
        axis = mode + 1
        is_complete = np.asarray(seen.take(levels, axis).all(axis=axis, keepdims=True))
        fibres = scaled * is_complete
        totals = _Totals(
            pair_counts=mode_gram(seen.astype(float), axis),
            gram=mode_gram(fibres, axis),
            counts=is_complete.sum(axis=0),
            design_grams=cell_grams(design, is_complete),
            design_products=np.tensordot(design, fibres, (0, 0)),
        )
        by_mode.append(list(totals))
    return by_mode


def _offset(mean: Mean, shared: tuple[int, ...], spread: Array, totals: _Totals) -> Array:
    """The least-squares coefficients of the complete fibres, of shape `(q, *dims)`.

    They are in the data's units: `s (XᵀX)⁻¹ Xᵀz` for a cell of spread s. Cells that share them,
    along the modes `shared`, have `(Σ XᵀX / s²)⁻¹ Σ Xᵀz / s`.
    """
    grams = totals.design_grams
    products = totals.design_products
    if not mean.is_estimated:
        return np.zeros_like(products)
    if not shared:
        return solve_cells(grams, products) * spread
    shared_axes = tuple(mode + 1 for mode in shared)
    shared_grams = (grams / spread[..., None, None] ** 2).sum(shared, keepdims=True)
    shared_products = (products / spread).sum(shared_axes, keepdims=True)
    return np.broadcast_to(solve_cells(shared_grams, shared_products), products.shape)


def _fibres_of(mean: Mean, mode: int, levels: Array, spread: Array, totals: _Totals) -> Fibres:
    """What one mode's totals show. With B the offset over the spread, `gram` is `zᵀz − BᵀXᵀz`."""
    shared = tuple(other for other in mean.pooled if other != mode)
    offset = _offset(mean, shared, spread, totals)
    explained = mode_gram(offset / spread, mode + 1, totals.design_products)
    centred = (totals.gram - explained)[np.ix_(levels, levels)]

    # Each fitted mean spends one complete fibre for each column of the design.
    spent = len(totals.design_products) if mean.is_estimated else 0
    spare = np.maximum(totals.counts.sum(shared) - spent, 0).sum()
    is_enough = spare >= _FIBRES_PER_LEVEL * len(centred)
    return Fibres(totals.pair_counts, centred if is_enough else None, offset)


def survey(
    residuals: Blocks, mean: Mean, spread: Array, live: Mapping[int, Array]
) -> dict[int, Fibres]:
    """What the fibres of some modes show, from one pass.

    Args:
        residuals: The data less their fitted mean, with NaN in the gaps.
        mean: The model of the mean.
        spread: What each cell is divided by, of shape `dims`.
        live: For each mode to survey, the levels that a complete fibre must have.
    """
    if not live:
        return {}
    by_mode = residuals.total(partial(_block_totals, mean, spread, live))
    fibres = {}
    for mode, totals in zip(live, by_mode, strict=True):
        fibres[mode] = _fibres_of(mean, mode, live[mode], spread, _Totals(*totals))
    return fibres


# Later steps multiply the sums of squares, so they must stay this far below overflow.
_HEADROOM = 1e20

Structures = Sequence[Structure | ModeStructure]


def first_fit(
    mean: Mean, blocks: Blocks, moments: Moments, labels: Labels, structures: Structures
) -> tuple[Array, Array]:
    """`mean.start`, for data that leave something to estimate a covariance from.

    Returns:
        The least-squares coefficients, of shape `(q, *dims)`, and each cell's sum of squared
        residuals, of shape `dims`.
    """
    if mean.spent > 1 and mean.count <= mean.spent:
        raise ValueError(
            f"The design's {mean.spent} columns leave nothing of {mean.count} observations."
        )
    if mean.count <= mean.spent:
        raise ValueError(
            "One observation leaves nothing once each cell's mean is removed. For a series or a "
            "field, pass pool_mean= with the modes along which the mean is constant. If the mean "
            "is known, pass it as center, or center=False for zero."
        )
    has_gaps = np.ndim(moments.counts) > 0
    if has_gaps:
        _check_levels_observed(moments.counts, labels, mean.spent, structures)
    with np.errstate(all="ignore"):
        coefficients, squares = mean.start(blocks, moments)
        if not math.isfinite(squares.sum() * _HEADROOM):
            raise ValueError("data is too large to square in float64. Rescale it.")
    return coefficients, squares


def rare_levels(counts: Array | float, mode: int, most: int) -> Array:
    """The levels of a mode in which no cell is observed more than `most` times."""
    if not isinstance(counts, np.ndarray):
        return np.arange(0)
    by_level = np.moveaxis(counts, mode, 0).reshape(counts.shape[mode], -1)
    return np.flatnonzero(by_level.max(axis=1) <= most)


def _fault(most: int) -> str:
    """What is wrong with a level whose cells are observed `most` times at most."""
    if not most:
        return "never observed"
    if most == 1:
        return "observed at most once in each cell, which shows no variance"
    return f"observed at most {most} times in each cell, and a design of {most} columns needs more"


def _check_levels_observed(
    counts: Array, labels: Labels, spent: int, structures: Structures
) -> None:
    """Refuse a level in which no cell is observed more often than its mean spends.

    A structure that bridges levels takes such a level as a gap, if some of its others are seen.
    """
    for most in sorted({0, spent}):
        for mode, structure in enumerate(structures):
            rare = rare_levels(counts, mode, most)
            is_bridged = structure.bridges_levels and len(rare) < labels.dims[mode]
            if not len(rare) or is_bridged:
                continue
            verb = "is" if len(rare) == 1 else "are"
            remedy = f"Drop {'it' if len(rare) == 1 else 'them'} from the data"
            if not (structure.can_lose_rank or structure.bridges_levels):
                remedy += ", or give the mode 'ar1', 'matern' or 'exchangeable', which bridge gaps"
            raise ValueError(
                f"In {labels.describe(mode)}, {labels.describe_levels(mode, rare)} {verb} "
                f"{_fault(most)}. {remedy}."
            )


# A dense scatter loses these digits in each contraction, unless it is whitened first.
_MAX_DENSE_INFLATION = 1e4
# With fewer fibres than this, a level whose residuals are all zero may be so by chance.
_FIBRES_TO_SHOW_FLATNESS = 4
# A caller's scatter matrix may be indefinite by this many roundings for each of its rows.
_SCATTER_ROUNDINGS = 100
# Rounding a scatter matrix is like rounding its data to half as many digits, and this much finer.
_SCATTER_PRECISION_GAIN = 100

# For each mode that can lose rank, the Gram matrix of the scaled data, if it is known.
Grams = Sequence[Array | None]
ScatterOf = Callable[[Dataset], Scatter]


class _Survey(NamedTuple):
    """The observations that have any cell, with their positions among all, before any model."""

    blocks: Blocks
    rows: Array
    moments: Moments
    labels: Labels


class _Prepared(NamedTuple):
    """A dataset in its subspace, and the Gram matrices in which to look for cliffs."""

    dataset: Dataset
    grams: Grams


def _on_levels(
    structures: Sequence[Structure], labels: Labels, live: Subspace, unseen: Sequence[Array] = ()
) -> list[ModeStructure]:
    def levels(mode: int) -> ModeLevels:
        return ModeLevels(
            mode=labels.describe(mode),
            kept=live.kept[mode],
            total=labels.dims[mode],
            labels=ModeLabels(labels, mode),
            is_longitude=mode in labels.longitudes,
            unseen=unseen[mode] if unseen else np.arange(0),
        )

    return [structure.on(levels(mode)) for mode, structure in enumerate(structures)]


def _check_combinations(dataset: Dataset, stated: Mapping[int, int]) -> None:
    metadata = dataset.metadata
    for mode, structure in enumerate(metadata.structures):
        if mode in stated and not structure.can_lose_rank:
            name = metadata.labels.describe(mode)
            raise ValueError(f"rank= and structure= do not go together, as they do on {name}.")
        check_relations(dataset, mode)


def _unpooled_subspace(dataset: Dataset, stated: Mapping[int, int]) -> Subspace | None:
    """What the data span around a mean for each cell; None if they are too few to have one."""
    mean = Regression(dataset.mean.count, dataset.mean.design)
    plain: list[Structure] = []
    for mode, structure in enumerate(dataset.metadata.structures):
        if structure.can_lose_rank:
            plain.append(Full())
        elif structure.bridges_levels and len(
            rare_levels(dataset.moments.counts, mode, mean.spent)
        ):
            plain.append(Identity())
        else:
            plain.append(Independence())
    observed = _Survey(
        blocks=dataset.source,
        rows=dataset.rows,
        moments=dataset.moments,
        labels=dataset.metadata.labels,
    )
    try:
        with withheld(RankWarning):
            unpooled = _in_its_subspace(observed, mean, plain, stated).dataset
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
                f"Drop its flat or redundant {metadata.labels.describe_levels(mode, redundant)} "
                "or, for one series, give that mode a structure= such as 'ar1'."
            )


def _check_shared_component(mean: Mean, structures: Sequence[Structure], labels: Labels) -> None:
    """Refuse an exchangeable mode whose shared component a pooled mean absorbs whole."""
    pooled = [mode for mode in mean.pooled if labels.dims[mode] > 1]
    if len(pooled) != 1 or not isinstance(structures[pooled[0]], Exchangeable):
        return
    if mean.count <= len(mean.gram()):
        raise ValueError(
            f"pool_mean= cannot pool along the exchangeable {labels.describe(pooled[0])} with so "
            "few observations: what its levels share cannot be told from their mean. Add "
            "observations, or give the mode the structure 'identity'."
        )


def _modes_kept_whole(structures: Sequence[Structure], mean: Mean, dims: Dims) -> list[int]:
    """Among a few fibres, a residual of zero is chance, and a structure can bear it."""
    if mean.spent:
        return []
    values = mean.count * math.prod(dims)
    return [
        mode
        for mode, structure in enumerate(structures)
        if not structure.can_lose_rank and values < _FIBRES_TO_SHOW_FLATNESS * dims[mode]
    ]


def _in_its_subspace(
    observed: _Survey, mean: Mean, structures: Sequence[Structure], stated: Mapping[int, int]
) -> _Prepared:
    """The dataset without its flat and redundant levels."""
    moments = observed.moments
    labels = observed.labels
    coefficients, squares = first_fit(mean, observed.blocks, moments, labels, structures)
    precision = precision_of(observed.blocks.array.dtype)
    varies = varying_cells(moments, squares, precision)
    whole_modes = _modes_kept_whole(structures, mean, labels.dims)
    unseen = [rare_levels(moments.counts, mode, mean.spent) for mode in range(len(structures))]
    live = live_levels(varies, moments, precision, labels, whole_modes, unseen)
    squares = squares * varies

    count = len(observed.rows)
    metadata = Metadata(
        labels=labels,
        subspace=live,
        structures=_on_levels(structures, labels, live, unseen),
        count=count,
        freedom=count - mean.spent,
    )
    dataset = Dataset(
        metadata=metadata,
        source=observed.blocks,
        rows=observed.rows,
        moments=moments,
        mean=mean,
        coefficients=coefficients,
        constant=constant_cells(varies, moments, mean),
    )
    limits = Resolution(precision, magnitude=1, sample=lambda: live.select(moments.sample))
    if np.min(moments.counts) < count:
        return _with_gaps(dataset, squares, limits, stated)
    return _complete(dataset, Dataset.residual_scatter, squares, limits, stated)


def from_observations(data: Data, model: Model, copy: bool = False) -> Dataset:
    """Check a caller's data against the model's options, and learn what a fit needs of them.

    With `copy`, the dataset may outlive the call, so it does not share the caller's memory.
    """
    given, labels = as_blocks(data, model.sample)
    if copy and isinstance(given, ArrayBlocks) and given.in_memory:
        given = given.copied()
    structures = model.structures(labels)
    stated = stated_ranks(model.rank, labels)
    for mode, structure in enumerate(structures):
        if structure.is_dense:
            check_factor_size(labels, mode)
    moments = checked_moments(given, labels)
    rows = np.delete(np.arange(given.count), moments.empty)
    blocks = given.subset(rows) if moments.empty else given
    mean, columns = model.mean(labels, given.count, rows)
    _check_shared_component(mean, structures, labels)

    observed = _Survey(blocks=blocks, rows=rows, moments=moments, labels=labels)
    dataset, grams = _in_its_subspace(observed, mean, structures, stated)
    _check_combinations(dataset, stated)
    _check_pooling(dataset, stated)
    # Heavy tails give outliers little weight, so they need no warning.
    with withheld(OutlierWarning) if model.tails.has_weights else nullcontext():
        is_ordinary = not has_outliers(dataset)
    if is_ordinary:  # Outliers would set off these checks too.
        check_constant_levels(dataset)
        hidden = {} if model.noise else ranks_above_noise(dataset, grams, stated)
        if hidden:
            with withheld(RankWarning):
                dataset = _in_its_subspace(observed, mean, structures, stated | hidden).dataset
            _check_pooling(dataset, stated | hidden)
    return replace(dataset, columns=columns, checksum=blocks.checksum())


def _checked_scatter(scatter: ArrayLike, dims: Dims, precision: float) -> Array:
    """A caller's matrix, which must be positive semi-definite but for rounding."""
    matrix = symmetric_matrix(scatter, "S")
    order = len(matrix)
    if order != math.prod(dims):
        raise ValueError(f"S has order {order}, and dims {dims} need {math.prod(dims)}.")
    spread = spreads(matrix)
    ridge = _SCATTER_ROUNDINGS * order * precision
    try:
        cholesky(matrix / spread / spread[:, None] + np.eye(order) * ridge)
    except np.linalg.LinAlgError:
        raise ValueError("S is not positive semi-definite, as a scatter matrix must be.") from None
    return matrix


def _without_observations(squares: Array, freedom: float, model: Model) -> Dataset:
    """A dataset of a zero mean, of which only each cell's sum of squares is known."""
    labels = Labels(squares.shape)
    zero = np.zeros(squares.shape)
    moments = Moments(empty=[], counts=freedom, mean=zero, squares=squares)
    varies = varying_cells(moments, squares, EPS)
    live = live_levels(varies, moments, EPS, labels)
    metadata = Metadata(
        labels=labels,
        subspace=live,
        structures=_on_levels(model.structures(labels), labels, live),
        count=freedom,
        freedom=freedom,
    )
    return Dataset(
        metadata=metadata,
        source=ArrayBlocks(zero[None]),
        rows=np.arange(0),
        moments=moments,
        mean=Known(0, zero),
        coefficients=zero[None],
        constant=~varies,
    )


def from_scatter(scatter: ArrayLike, n: float, dims: Sequence[int], model: Model) -> Dataset:
    """The dataset of a caller's p×p scatter matrix, with `n` degrees of freedom."""
    sizes = mode_sizes(dims)
    freedom = positive_number(n, "n")
    dtype = np.result_type(getattr(scatter, "dtype", float), np.float32)
    precision = float(np.finfo(dtype).eps)
    matrix = _checked_scatter(scatter, sizes, precision)

    def scatter_of(dataset: Dataset) -> Scatter:
        subspace = dataset.metadata.subspace
        cells = subspace.select(np.arange(len(matrix)).reshape(sizes)).ravel()
        block = matrix[np.ix_(cells, cells)]
        return DenseScatter(block, subspace.ranks, dataset.metadata.statistic_types)

    squares = matrix.diagonal().reshape(sizes)
    dataset = _without_observations(squares, freedom, model)
    limits = Resolution(math.sqrt(precision) / _SCATTER_PRECISION_GAIN, magnitude=1, sample=None)
    return _complete(dataset, scatter_of, squares, limits, stated={}).dataset


def _variances(dataset: Dataset, squares: Array) -> list[Array]:
    """The diagonal fit at the kept levels, from every cell's sum of squared residuals."""
    metadata = dataset.metadata
    select = metadata.subspace.select
    freedom: Array | float = metadata.freedom
    if metadata.cell_counts is not None:
        freedom = select(np.maximum(metadata.cell_counts - dataset.mean.spent, 0.0))
    heterogeneous = [structure.heterogeneous for structure in metadata.structures]
    return diagonal_fit(select(squares), freedom, heterogeneous)


def _with_pilot(dataset: Dataset, scatter_of: ScatterOf, squares: Array) -> Dataset:
    """Complete data with their diagonal fit, their scatter and its pilot estimate."""
    metadata = dataset.metadata
    scatter = scatter_of(dataset)
    if isinstance(scatter, ObservationScatter) and scatter.dense_is_cheaper():
        scatter = DenseScatter(scatter.dense([]), metadata.subspace.ranks, metadata.statistic_types)
    variances = _variances(dataset, squares)
    diagonal = [DiagonalFactor(of_mode) for of_mode in variances]
    pilot = Pilot(
        metadata=metadata,
        trace=float(metadata.subspace.select(squares).sum()),
        diagonal=diagonal,
        statistics=scatter.statistics(diagonal),
    )
    return replace(dataset, variances=variances, scatter=scatter, pilot=pilot)


def _well_conditioned(dataset: Dataset, scatter_of: ScatterOf) -> Dataset:
    """The dataset with an ill-conditioned dense scatter formed anew, from whitened data."""
    metadata = dataset.metadata
    pilot = dataset.pilot
    if pilot is None or not isinstance(dataset.scatter, DenseScatter):
        return dataset
    basis = pilot.centre if metadata.undersampled_modes() else pilot.unshrunk()
    if math.prod(factor.inflation for factor in basis) <= _MAX_DENSE_INFLATION:
        return dataset
    white = scatter_of(dataset).dense(basis)
    scatter = DenseScatter(white, metadata.subspace.ranks, metadata.statistic_types, basis)
    return replace(dataset, scatter=scatter)


def _within_rank(
    dataset: Dataset, grams: Grams, limits: Resolution, stated: Mapping[int, int]
) -> Dataset | None:
    """The dataset in a smaller subspace, if its levels obey linear relations."""
    metadata = dataset.metadata
    scales = [np.sqrt(variances) for variances in dataset.variances]
    magnitude = magnitude_of(metadata.subspace.select(dataset.moments.mean), scales)
    limits = limits._replace(magnitude=magnitude)
    observed = [metadata.observed_fibres(mode) for mode in range(len(scales))]
    inner = spanned_subspace(grams, scales, metadata.freedom, limits, stated, observed)
    metadata = confined(metadata, inner, stated)  # It warns of flat levels in either case.
    return None if inner is None else replace(dataset, metadata=metadata)


def _pilot_grams(dataset: Dataset) -> Grams:
    assert dataset.pilot is not None
    pairs = zip(dataset.metadata.structures, dataset.pilot.statistics, strict=True)
    return [statistic if structure.can_lose_rank else None for structure, statistic in pairs]


def _complete(
    dataset: Dataset,
    scatter_of: ScatterOf,
    squares: Array,
    limits: Resolution,
    stated: Mapping[int, int],
) -> _Prepared:
    """Find the rank of data with no gaps, and their pilot estimate within it."""
    dataset = _with_pilot(dataset, scatter_of, squares)
    smaller = _within_rank(dataset, _pilot_grams(dataset), limits, stated)
    if smaller is not None:
        dataset = _with_pilot(smaller, scatter_of, squares)
    return _Prepared(_well_conditioned(dataset, scatter_of), _pilot_grams(dataset))


def _surveyed(dataset: Dataset) -> dict[int, Fibres]:
    """What the fibres of each mode that can lose rank show, over the diagonal fit."""
    metadata = dataset.metadata
    live = metadata.subspace
    spread = np.ones(live.dims)
    spread[np.ix_(*live.kept)] = outer([np.sqrt(variances) for variances in dataset.variances])
    residuals = dataset.source.mapped(partial(dataset.mean.residuals, dataset.coefficients))
    levels = {mode: live.kept[mode] for mode in metadata.reducible_modes}
    return survey(residuals, dataset.mean, spread, levels)


def _check_stated_ranks(
    metadata: Metadata, unjudged: Sequence[int], stated: Mapping[int, int]
) -> None:
    for mode in unjudged:
        if mode in stated and stated[mode] < metadata.subspace.ranks[mode]:
            raise ValueError(
                f"rank is given for {metadata.labels.describe(mode)}, but too few of its fibres "
                "are complete to show which levels the others determine. Drop those levels instead."
            )


def _with_gaps(
    dataset: Dataset, squares: Array, limits: Resolution, stated: Mapping[int, int]
) -> _Prepared:
    """Find the rank of data with gaps from their complete fibres, and which levels are paired."""
    metadata = replace(dataset.metadata, cell_counts=dataset.moments.counts)
    dataset = replace(dataset, metadata=metadata)
    dataset = replace(dataset, variances=_variances(dataset, squares))
    surveyed = _surveyed(dataset)
    unjudged = [mode for mode, fibres in surveyed.items() if fibres.gram is None]
    _check_stated_ranks(metadata, unjudged, stated)

    dims = metadata.subspace.dims
    values = metadata.count * math.prod(dims)
    shares: list[Array | None] = [None] * len(dims)
    grams: list[Array | None] = [None] * len(dims)
    for mode, fibres in surveyed.items():
        shares[mode] = fibres.pair_counts * dims[mode] / values
        grams[mode] = fibres.gram
    dataset = replace(
        dataset,
        metadata=replace(metadata, pair_information=shares),
        offsets={mode: fibres.offset for mode, fibres in surveyed.items()},
    )
    smaller = _within_rank(dataset, grams, limits, stated)
    if smaller is None:
        return _Prepared(dataset, grams)
    # The Gram matrices were those of the larger subspace.
    return _Prepared(replace(smaller, variances=_variances(smaller, squares)), [None] * len(dims))


def _carried_over(pilot: Pilot, metadata: Metadata) -> Pilot:
    """A pilot estimate for other observations, with its sums scaled to their freedom."""
    share = metadata.freedom / pilot.metadata.freedom
    return Pilot(
        metadata=metadata,
        trace=pilot.trace * share,
        diagonal=pilot.diagonal,
        statistics=[statistic * share for statistic in pilot.statistics],
        near=pilot.centre,
    )


def resampled(data: Dataset, source: Blocks, mean: Mean, keep_pilot: bool = False) -> Dataset:
    """Other observations of the same kind: a subset, or a simulation. Nothing is checked anew.

    With `keep_pilot`, complete data keep the prior's centre, which saves two passes.
    """
    metadata = replace(data.metadata, count=mean.count, freedom=mean.count - mean.spent)
    data = replace(data, metadata=metadata, source=source, rows=np.arange(mean.count), mean=mean)
    if keep_pilot and data.pilot is not None and not mean.pooled:
        pilot = _carried_over(data.pilot, metadata)
        data = replace(data, coefficients=mean.refit(source, data.coefficients), pilot=pilot)
        return replace(data, scatter=data.residual_scatter())

    moments = cell_moments(source)
    coefficients, squares = first_fit(mean, source, moments, metadata.labels, metadata.structures)
    data = replace(data, moments=moments, coefficients=coefficients)
    if not data.has_gaps:
        data = _with_pilot(data, Dataset.residual_scatter, squares)
        return _well_conditioned(data, Dataset.residual_scatter)
    cell_counts = np.broadcast_to(moments.counts, squares.shape)
    data = replace(data, metadata=replace(metadata, cell_counts=cell_counts))
    return replace(data, variances=_variances(data, squares))
