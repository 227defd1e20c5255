"""Finding linear relations among levels, and warning of lost rank.

A lost rank that faint noise hides: the eigenvalues fall off a cliff, into white noise.

Small eigenvalues alone prove nothing, since smooth or nearly collinear levels have them too. Under
a separable covariance, though, every direction of a mode has the same correlations along the other
modes. Noise does not, and a fit that keeps it draws those correlations towards zero.

Refusing a structure that an exact relation among its levels would make singular.

A full mode is fitted in the subspace that the data span. A structure has no form on a subspace,
and if it can shrink a direction in which the data never vary, its likelihood has no maximum.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._checks import whole_number
from kronmanifold._data.blocks import BLOCK_CELLS, Moments
from kronmanifold._data.labels import Labels
from kronmanifold._linalg.dense import EPS, correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.modes import contract_others, mode_product, outer
from kronmanifold._structures.base import FullMode, Span
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

from .dataset import Dataset
from .mean import Mean
from .metadata import Metadata, Subspace

# The arithmetic behind a relation, such as an average reference, may leave this many roundings.
RELATION_ROUNDINGS = 100
# Whatever the dtype, the share of a variance that is put down to its rounding lies between these.
LEAST_TOLERANCE = 1e-12
MOST_TOLERANCE = 1e-4

# A grid is judged from this many changes between observations,
_LEAST_CHANGES = 12
_MOST_CHANGES = 2000
# and from at least this many gaps between their sizes.
_LEAST_GAPS = 10
# The narrowest gap may be up to this many steps wide.
_MOST_DIVISOR = 3
# A gap is never allowed to miss the grid by more than this share of a step.
_MOST_SLACK = 0.1
# A gap this many steps wide has gathered too much rounding error to judge.
_MOST_STEPS = 300


def precision_of(dtype: np.dtype) -> float:
    """The relative rounding error of data, which are worked on in float64."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def grid_step(values: Array, precision: float) -> float:
    """The spacing of the grid that holds each cell's values, or 0 if there is none.

    On a grid, a cell changes between observations by whole steps, whatever its offset. So the gaps
    between the sorted sizes of the changes are whole steps too, and the narrowest is one or a few.

    Args:
        values: Observations of some cells, whose grids may be offset from each other.
        precision: The relative rounding error of their dtype.
    """
    changes = _sorted_changes(values)
    if len(changes) < _LEAST_CHANGES:
        return 0.0
    # A gap is a difference of two differences, so it has the rounding errors of four values.
    error = 4 * precision * float(np.nanmax(np.abs(values)))
    gaps = np.diff(changes)
    gaps = np.sort(gaps[gaps > error])
    if len(gaps) < _LEAST_GAPS:
        return 0.0
    for divisor in range(1, _MOST_DIVISOR + 1):
        step = float(gaps[0]) / divisor
        if _are_multiples(gaps, step, error):
            return step
    return 0.0


def _sorted_changes(values: Array) -> Array:
    """The sizes of the first changes from one observation to the next, in increasing order."""
    with np.errstate(invalid="ignore"):
        changes = np.diff(values.astype(float), axis=0).ravel()
    candidates = changes[: 4 * _MOST_CHANGES]  # Some of them may be missing.
    observed = candidates[np.isfinite(candidates)]
    return np.sort(np.abs(observed[:_MOST_CHANGES]))


def _are_multiples(gaps: Array, step: float, error: float) -> bool:
    """Whether the narrower of the sorted `gaps` are whole steps, if each may be off by `error`."""
    narrow_count = np.searchsorted(gaps, _MOST_STEPS * step)
    multiples = gaps[: max(_LEAST_GAPS, narrow_count)] / step
    # The step has that error too, and a gap of m steps gathers it m times.
    slack = np.minimum(error / step * (1 + multiples), _MOST_SLACK)
    misses = np.abs(multiples - multiples.round())
    return bool((misses <= slack).all())


def rounding_variances(sample: Array, mode: int, precision: float) -> Array:
    """The variance that rounding adds to each level of a mode, which may have its own grid.

    An error that is uniform over one step has the variance `step² / 12`.
    """
    levels = np.moveaxis(sample, mode + 1, 0)
    steps = np.array([grid_step(level, precision) for level in levels])
    return steps**2 / 12


# A direction with more than this share of its levels' variance is never taken for rounding noise.
_MOST_ROUNDING = 0.01
# A grid is looked for only if there are more than this many fibres for each level.
_FIBRES_PER_LEVEL = 2
# The noise of a grid is allowed to be this many times what is expected.
_NOISE_MARGIN = 1.5
# Levels that are otherwise equal are told apart by this share of their weight.
_TIE_BREAK = 1e-6


class Resolution(NamedTuple):
    """What limits the least variance that the data can show.

    Attributes:
        precision: The relative rounding error of their dtype.
        magnitude: The mean square of the scaled data before centring, which is what was rounded.
        sample: Gives some observations, in which to look for a grid; None if there are none.
    """

    precision: float
    magnitude: float
    sample: Callable[[], Array] | None


def stated_ranks(rank: object, labels: Labels) -> dict[int, int]:
    """The user's `rank=`, checked, by the index of each mode."""
    if rank is None:
        return {}
    if not isinstance(rank, Mapping):
        raise TypeError(f"rank must be a dict by mode, such as {{0: 7}}, not {rank!r}.")
    ranks = {labels.index(mode): whole_number(value, "rank") for mode, value in rank.items()}
    for mode, value in ranks.items():
        if value > labels.dims[mode]:
            raise ValueError(
                f"rank is {value} for {labels.describe(mode)}, of {labels.dims[mode]} levels."
            )
    return ranks


def magnitude_of(mean: Array, scales: list[Array]) -> float:
    """The mean square of the scaled data before centring: 1 plus the cells' average `(mean / s)²`.

    `mean` has the shape `dims`, and a cell's s is the product of its levels' `scales`.
    """
    weights = [scale**-2.0 for scale in scales]
    with np.errstate(over="ignore"):
        scaled_squares = float(contract_others(mean**2, weights, 0) @ weights[0])
        return 1 + scaled_squares / mean.size


def _rounding_noise(scales: Sequence[Array], mode: int, level: int, limits: Resolution) -> Array:
    """The share of each level's variance that is rounding to a grid, if `level` shows one."""
    sample = limits.sample() if limits.sample else None
    if sample is None or not grid_step(sample.take(level, mode + 1), limits.precision):
        return np.zeros(len(scales[mode]))
    other_scales = [scale for other, scale in enumerate(scales) if other != mode]
    other_weight = math.prod(np.mean(scale**-2.0) for scale in other_scales)
    variances = rounding_variances(sample, mode, limits.precision)
    return variances * other_weight / scales[mode] ** 2


def _inflations(correlation: Array) -> Array:
    """The diagonal of the inverse, which is large for a level that the others determine well."""
    try:
        return np.square(Cholesky.of(correlation).whitener).sum(axis=0)
    except np.linalg.LinAlgError:
        return np.full(len(correlation), np.inf)


def _null_directions(
    gram: Array, scales: Sequence[Array], mode: int, fibres: float, limits: Resolution
) -> Array:
    """Eigenvectors of the correlations whose eigenvalues rounding alone could explain.

    The threshold for an eigenvector v is `relative · λ_max + absolute + Σ noise_i v_i²`. The terms
    allow for rounding in arithmetic, of values far from zero, and to a grid. The result has a row
    for each level and a column for each eigenvector below its threshold.
    """
    size = len(gram)
    no_directions = np.empty((size, 0))
    relative = (RELATION_ROUNDINGS * limits.precision) ** 2
    relative = min(max(relative, LEAST_TOLERANCE), MOST_TOLERANCE)
    absolute = min(4 * size * limits.precision**2 * limits.magnitude, MOST_TOLERANCE)
    # The eigenvalues of correlations sum to `size`, so it stands for λ_max until that is known.
    if not has_eigenvalue_below(gram, max(_MOST_ROUNDING, relative * size) + absolute):
        return no_directions

    correlation = correlation_matrix(gram)
    inflations = _inflations(correlation)
    # No eigenvalue is below 1 over this trace, which costs a fraction of what eigh does.
    inverse_trace = inflations.sum()
    noise = np.zeros(size)
    may_be_rounding = inverse_trace * _MOST_ROUNDING > 1
    if may_be_rounding and fibres > _FIBRES_PER_LEVEL * size:
        best_determined = int(inflations.argmax())
        noise = _rounding_noise(scales, mode, best_determined, limits)
        # Sampling error raises the eigenvalues of white noise by up to this factor.
        sampling_factor = (1 + math.sqrt(size / fibres)) ** 2
        noise *= _NOISE_MARGIN * sampling_factor
    highest_threshold = relative * size + absolute + noise.max()
    if inverse_trace * highest_threshold < 1:
        return no_directions

    values, vectors = np.linalg.eigh(correlation)
    noise_floors = np.minimum(noise @ vectors**2, _MOST_ROUNDING)
    thresholds = relative * values[-1] + absolute + noise_floors
    return vectors[:, values < thresholds]


def _weakest_directions(gram: Array, rank: int) -> Array:
    """The eigenvectors of the correlations, as columns, but for the `rank` leading ones."""
    _, vectors = np.linalg.eigh(correlation_matrix(gram))
    relations = max(len(gram) - rank, 0)
    return vectors[:, :relations]


def _levels_to_drop(null: Array, observed: Array) -> Array:
    """As many levels as there are relations, which the others determine well.

    A dropped level's values are not used, so one with more gaps goes first. Among equals, such as
    two copies, it is the later one, so that rounding does not decide.
    """
    levels, relations = null.shape
    lateness = np.linspace(0, 1, levels)
    preference = (1 + _TIE_BREAK * lateness) / np.maximum(observed, 1)
    _, order = scipy.linalg.qr(null.T * preference, mode="r", pivoting=True)
    return order[:relations]


def _embedding(null: Array, kept: Array, dropped: Array, units: Array) -> Array:
    """The matrix E with `y = E y[kept]`, given that `nullᵀ (y / units) = 0`.

    With `z = y / units` and N for `null`, `z[dropped] = −N[dropped]⁻ᵀ N[kept]ᵀ z[kept]`. E has a
    row for each level and a column for each kept one.
    """
    embedding = np.eye(len(null))[:, kept]
    weights = -np.linalg.solve(null[dropped].T, null[kept].T)
    embedding[dropped] = weights * units[dropped, None] / units[kept]
    return embedding


def spanned_subspace(
    grams: Sequence[Array | None],
    scales: Sequence[Array],
    freedom: float,
    limits: Resolution,
    stated: Mapping[int, int],
    observed: Sequence[Array],
) -> Subspace | None:
    """The subspace left by linear relations among levels, or None if there are none.

    A Gram matrix that is singular only because it sums too few fibres shows no relation.

    Args:
        grams: Each mode's Gram matrix, or None where it tells nothing.
        scales: What each mode's levels were divided by.
        freedom: The degrees of freedom of the data.
        limits: What counts as zero.
        stated: The ranks that the user knows, by mode.
        observed: For each mode, how many values each level has.
    """
    dims = [len(scale) for scale in scales]
    cells = math.prod(dims)
    nulls = []
    for mode, (gram, size) in enumerate(zip(grams, dims, strict=True)):
        if gram is None:
            nulls.append(np.empty((size, 0)))
        elif mode in stated:
            nulls.append(_weakest_directions(gram, stated[mode]))
        else:
            fibres = freedom * cells / size
            nulls.append(_null_directions(gram, scales, mode, fibres, limits))

    ranks = [len(null) - null.shape[1] for null in nulls]
    has_relation = []
    for mode, rank in enumerate(ranks):
        lacks_rank = 0 < rank < dims[mode]
        # The mode's `freedom · Π ranks / rank` fibres in the subspace must exceed its rank.
        has_spare_fibres = rank**2 < freedom * math.prod(ranks)
        has_relation.append(lacks_rank and (mode in stated or has_spare_fibres))
    if not any(has_relation):
        return None

    kept = [np.arange(size) for size in dims]
    embeddings: list[Array | None] = [None] * len(scales)
    for mode, gram in enumerate(grams):
        if has_relation[mode] and gram is not None:
            dropped = _levels_to_drop(nulls[mode], observed[mode])
            kept[mode] = np.setdiff1d(kept[mode], dropped)
            units = scales[mode] * spreads(gram)
            embeddings[mode] = _embedding(nulls[mode], kept[mode], dropped, units)
    return Subspace(kept, embeddings)


def _warn_of_lost_rank(metadata: Metadata, subspace: Subspace, mode: int) -> None:
    """Name the levels that the final `subspace` drops. `metadata` has dropped only flat ones."""
    labels = metadata.labels
    flat = metadata.subspace.dropped(mode)
    related = np.setdiff1d(subspace.dropped(mode), flat)
    causes = []
    if len(flat):
        causes.append(f"flat: {labels.describe_levels(mode, flat)}")
    if len(related):
        causes.append(f"determined by the others: {labels.describe_levels(mode, related)}")
    warn(
        f"The data's {labels.describe(mode)} has rank {subspace.ranks[mode]} of "
        f"{subspace.dims[mode]} ({'; '.join(causes)}). The fit is in the subspace that the data "
        "span.",
        RankWarning,
    )


def confined(metadata: Metadata, inner: Subspace | None, stated: Mapping[int, int]) -> Metadata:
    """The metadata in its final subspace, with a warning for each rank that is news to the user.

    Args:
        metadata: That of the data without their flat levels.
        inner: What the relations among the remaining levels leave, if there are any.
        stated: The ranks that the user knows, by mode.
    """
    subspace = metadata.subspace if inner is None else metadata.subspace.narrowed(inner)
    for mode, size in enumerate(subspace.dims):
        expected_rank = stated.get(mode, size)
        if subspace.ranks[mode] < expected_rank:
            _warn_of_lost_rank(metadata, subspace, mode)
    if inner is None:
        return metadata
    structures = []
    for structure, rank in zip(metadata.structures, subspace.ranks, strict=True):
        structures.append(structure if structure.size == rank else FullMode(rank))
    return replace(metadata, subspace=subspace, structures=structures)


# At a cliff, an eigenvalue of the correlations is this many times the next,
_CLIFF = 100
# and that next one is below this.
_HIGHEST_FOOT = 0.5 / _CLIFF
# With no more fibres than this for each level, small eigenvalues come by chance.
_CLIFF_FIBRES_PER_LEVEL = 2
# Correlations along another mode are compared among this many consecutive levels at a time.
_WINDOW = 32
# Noise falls short of the signal's correlations by this many standard errors,
_PLAIN_SHORTFALL = 3
# and has less than this share of them.
_MOST_NOISE_SHARE = 0.5


def _below_a_cliff(values: Array) -> int:
    """How many of some ascending eigenvalues lie below the lowest cliff; 0 if there is none."""
    lower = values[:-1]
    upper = values[1:]
    is_foot = (upper > _CLIFF * lower) & (lower > 0) & (lower < _HIGHEST_FOOT)
    return int(is_foot.argmax()) + 1 if is_foot.any() else 0


def _sample_scores(dataset: Dataset, mode: int) -> Array:
    """Some observations' residuals over the diagonal fit, from a mean that obeys the relations."""
    mean = dataset.mean
    rows = np.arange(0, mean.count, max(1, mean.count // len(dataset.moments.sample)))
    coefficients = dataset.coefficients + dataset.offsets.get(mode, 0)
    residuals = dataset.source.subset(rows).mapped(
        partial(mean.subset(rows).residuals, coefficients)
    )
    spread = outer([np.sqrt(variances) for variances in dataset.variances])
    return dataset.metadata.subspace.select(residuals.load()) / spread


def _unit_windows(scores: Array, axis: int) -> Array:
    """The fibres along an axis, cut into windows of unit length, as rows. Missing values are 0."""
    fibres = np.moveaxis(np.nan_to_num(scores), axis, -1)
    size = fibres.shape[-1]
    width = min(size, _WINDOW)
    windows = fibres[..., : size - size % width].reshape(-1, width)
    lengths = np.linalg.norm(windows, axis=1)
    return windows[lengths > 0] / lengths[lengths > 0, None]


def _lacks_correlation(below: Array, above: Array, axis: int) -> bool:
    """Whether the scores below a cliff plainly lack the correlations of those above it.

    Half of the windows above give the cross products W of different levels. A two-sample t
    statistic then compares `xᵀWx` between the other half and the windows below.
    """
    signal = _unit_windows(above, axis)
    noise = _unit_windows(below, axis)
    training, held_out = np.array_split(signal, 2)
    if min(len(held_out), len(noise)) < 2:
        return False
    products = training.T @ training
    np.fill_diagonal(products, 0)
    of_signal = np.sum(held_out @ products * held_out, axis=1)
    of_noise = np.sum(noise @ products * noise, axis=1)
    spread = np.concatenate([of_signal, of_noise]).std(ddof=1)
    error = spread * math.sqrt(1 / len(of_signal) + 1 / len(of_noise))
    is_plain = of_signal.mean() - of_noise.mean() > _PLAIN_SHORTFALL * error
    return bool(is_plain and abs(of_noise.mean()) < _MOST_NOISE_SHARE * of_signal.mean())


def _rank_above_noise(dataset: Dataset, gram: Array, mode: int) -> int | None:
    """A mode's rank, if its eigenvalues fall off a cliff into noise."""
    if not has_eigenvalue_below(gram, _HIGHEST_FOOT):
        return None
    values, vectors = np.linalg.eigh(correlation_matrix(gram))
    lost = _below_a_cliff(values)
    # If most directions lie below the cliff, they are the data, beside a strong common signal.
    if not 0 < lost <= len(gram) / 2:
        return None
    scores = mode_product(_sample_scores(dataset, mode), vectors.T / spreads(gram), mode + 1)
    below, above = np.split(scores, [lost], axis=mode + 1)
    other_axes = [axis for axis in range(1, scores.ndim) if axis != mode + 1]
    if not any(_lacks_correlation(below, above, axis) for axis in other_axes):
        return None

    labels = dataset.metadata.labels
    key = repr(labels.names[mode]) if labels.names else mode
    size = labels.dims[mode]
    rank = len(gram) - lost
    warn(
        f"The data's {labels.describe(mode)} has rank {rank} of {size}, but for faint noise: its "
        f"eigenvalues fall off a cliff, from {values[lost]:.1e} to {values[lost - 1]:.1e}. The fit "
        f"is in the subspace above the cliff. To keep the noise, pass rank={{{key}: {len(gram)}}}.",
        RankWarning,
    )
    return rank


def ranks_above_noise(
    dataset: Dataset, grams: Sequence[Array | None], known_ranks: Collection[int]
) -> dict[int, int]:
    """The rank of each mode in which faint noise hides a relation, with a warning for each.

    Args:
        dataset: The data.
        grams: Each mode's Gram matrix of the data over their diagonal fit, where there is one.
        known_ranks: The modes whose rank the caller stated.
    """
    ranks = {}
    for mode, gram in enumerate(grams):
        if gram is None or mode in known_ranks:
            continue
        if dataset.metadata.fibres(mode) > _CLIFF_FIBRES_PER_LEVEL * len(gram):
            rank = _rank_above_noise(dataset, gram, mode)
            if rank is not None:
                ranks[mode] = rank
    return ranks


# Two changes whose relative difference is no more than this are the same.
_SAME = 1e-6


def _each_level_has_any(flags: Array, mode: int) -> Array:
    others = tuple(other for other in range(flags.ndim) if other != mode)
    return np.asarray(flags.any(axis=others))


def may_have_constant_levels(sample: Array) -> bool:
    """Whether two observations differ alike at both ends of all of a level's fibres."""
    difference = np.subtract(sample[0], sample[-1], dtype=float)
    for along, size in enumerate(difference.shape):
        if size == 1:
            continue
        first = difference.take(0, along)
        last = difference.take(-1, along)
        differs = np.abs(first - last) > _SAME * np.abs(first)
        if differs.all():
            continue
        if not all(_each_level_has_any(differs, axis).all() for axis in range(differs.ndim)):
            return True
    return False


def _ranges(values: Array) -> Array:
    """The range of each cell over the observations that have it."""
    return np.fmax.reduce(values) - np.fmin.reduce(values)


def refuse_constant_levels(metadata: Metadata, sample: Array) -> None:
    """Refuse a kept level whose changes along another mode are the same in every observation."""
    labels = metadata.labels
    kept = metadata.subspace.kept
    values = sample.astype(float)
    modes = range(len(labels.dims))
    for along in modes:
        is_uncorrelated = metadata.structures[along].name in ("diagonal", "identity")
        if len(kept[along]) <= 1 or is_uncorrelated:
            continue
        changes = np.diff(values, axis=along + 1)
        spread = _ranges(changes)
        spread[(~np.isnan(changes)).sum(axis=0) < 2] = np.nan
        scale = np.delete(_ranges(values), 0, axis=along)
        # Neither holds where the spread is unknown.
        moves = spread > _SAME * scale
        stays = (spread <= _SAME * scale) & (scale > 0)
        for mode in modes:
            if mode == along:
                continue
            is_constant = _each_level_has_any(stays, mode) & ~_each_level_has_any(moves, mode)
            levels = np.intersect1d(np.flatnonzero(is_constant), kept[mode])
            if 0 < len(levels) < len(kept[mode]):
                raise ValueError(
                    f"In {labels.describe(mode)}, {labels.describe_levels(mode, levels)} is "
                    f"constant along {labels.describe(along)}, as a baseline value is. That would "
                    "drive the latter's correlations towards 1. Leave it out of the values. To "
                    "adjust for it, pass it as a covariate in design=."
                )


# A smaller sum of squares is too near underflow to divide by, and is taken for zero.
_NEGLIGIBLE_SQUARES = 1e-280
# Values within a range this narrow may have such a sum although they vary.
_TINY_RANGE = 1e-130
# Values that differ by no more than this many rounding errors are taken for equal.
_EQUAL_ROUNDINGS = 4
# Fitting a mean leaves residuals of a few rounding errors. This many are taken for none.
_FIT_ROUNDINGS = 100


def varying_cells(moments: Moments, squares: Array, precision: float) -> Array:
    """Whether each cell's residuals are more than rounding.

    Rounding n values near m, each with the relative error ε, leaves squares of up to `n (ε m)²`.

    Args:
        moments: The raw moments of the data.
        squares: Each cell's sum of squared residuals, of shape `dims`.
        precision: The relative rounding error of the data's dtype.
    """
    with np.errstate(over="ignore"):
        rounding = moments.counts * (precision * moments.mean) ** 2
        is_around_fitted_mean = squares is not moments.squares
        if is_around_fitted_mean:
            # A fitted mean leaves the rounding of the offset and of the variance that it explains.
            rounding += moments.counts * (_FIT_ROUNDINGS * EPS * moments.mean) ** 2
            rounding += (_FIT_ROUNDINGS * precision) ** 2 * moments.squares
    return squares > rounding + _NEGLIGIBLE_SQUARES


def constant_cells(varies: Array, moments: Moments, mean: Mean) -> Array:
    """The cells that had the freedom to vary around their mean, and did not.

    Cells that share a pooled mean are judged together, since one may equal it by chance.
    """
    if varies.all():
        return ~varies
    has_freedom = np.broadcast_to(moments.counts > mean.spent, varies.shape)
    could_vary = has_freedom.any(axis=mean.pooled, keepdims=True)
    did_vary = varies.any(axis=mean.pooled, keepdims=True)
    return np.broadcast_to(could_vary & ~did_vary, varies.shape)


def _in_each_level(cells: Array, mode: int) -> Array:
    """Whether each level of a mode has any of these cells."""
    others = tuple(other for other in range(cells.ndim) if other != mode)
    return np.asarray(cells.any(axis=others))


def _check_not_tiny(moments: Moments, live: list[Array], precision: float, labels: Labels) -> None:
    """Refuse a level that seems flat only because its squares underflow."""
    values = moments.sample.astype(float)
    ranges = np.fmax.reduce(values) - np.fmin.reduce(values)
    exceeds_rounding = ranges > _EQUAL_ROUNDINGS * precision * np.abs(moments.mean)
    is_tiny = exceeds_rounding & (ranges < _TINY_RANGE)
    for mode, is_live in enumerate(live):
        tiny = np.flatnonzero(_in_each_level(is_tiny, mode) & ~is_live)
        if len(tiny):
            raise ValueError(
                f"In {labels.describe(mode)}, the values of {labels.describe_levels(mode, tiny)} "
                "are too small to square in float64. Rescale them."
            )


def live_levels(
    varies: Array,
    moments: Moments,
    precision: float,
    labels: Labels,
    whole_modes: Collection[int] = (),
    unseen: Sequence[Array] = (),
) -> Subspace:
    """The subspace of the levels in which any cell `varies`, and of all those of `whole_modes`.

    It also keeps each mode's `unseen` levels, which had no chance to vary.
    """
    if varies.all():
        return Subspace([np.arange(size) for size in varies.shape], [None] * varies.ndim)
    live = []
    for mode in range(varies.ndim):
        is_kept_whole = mode in whole_modes
        live.append(_in_each_level(varies, mode) | is_kept_whole)
    for is_live, levels in zip(live, unseen, strict=False):
        is_live[levels] = True
    has_flat_level = not all(is_live.all() for is_live in live)
    if has_flat_level and moments.sample is not None:
        _check_not_tiny(moments, live, precision, labels)
    if not varies.any():
        raise ValueError("data does not vary around its mean, so it has no covariance to fit.")
    return Subspace.of_levels(live)


# A block is centred by its own mean, so it must hold several observations.
_BLOCK_OBSERVATIONS = 16


def _span_of(
    mode: int, mean: Array | None, scales: Array, tolerance: float, block: Array, _: slice
) -> Span:
    """The complete fibres of a block, over `scales`, around `mean` or else around their own.

    `block` has the shape `(count, *dims)`, and `mean` and `scales` have the shape `dims`.
    """
    values = np.moveaxis(block.astype(float), mode + 1, -1)
    is_complete = ~np.isnan(values).any(axis=-1, keepdims=True)
    counts = is_complete.sum(axis=0)
    if mean is None:
        # Differences from an observed fibre are exactly zero where nothing varies.
        first_complete = is_complete.argmax(axis=0)
        centre = np.take_along_axis(values, first_complete[None], axis=0)
        counts = counts - 1
    else:
        centre = np.moveaxis(mean, mode, -1)
    fibres = np.where(is_complete, values - centre, 0) / np.moveaxis(scales, mode, -1)
    fibres = fibres.reshape(-1, values.shape[-1])
    fibres = fibres[fibres.any(axis=1)]
    freedom = int(np.maximum(counts, 0).sum())
    count = min(len(fibres), freedom)
    return Span(fibres, count, tolerance).compressed()


def _tolerance(dataset: Dataset) -> float:
    """The share of a level's variance that rounding to the data's dtype could explain."""
    precision = precision_of(dataset.source.array.dtype)
    mean = dataset.metadata.subspace.select(dataset.moments.mean)
    scales = [np.sqrt(variances) for variances in dataset.variances]
    # The terms allow for rounding in arithmetic, and of values far from zero.
    share = precision**2 * (RELATION_ROUNDINGS**2 + 4 * magnitude_of(mean, scales))
    return min(max(LEAST_TOLERANCE, share), MOST_TOLERANCE)


def _exact_mean(dataset: Dataset) -> Array | None:
    """The mean at the kept levels, or None if each block must be centred by its own."""
    mean = dataset.mean
    if mean.spent or mean.design is not None:
        return None
    # With gaps, each level's mean comes from other observations, and need not obey the relation.
    if mean.pooled and dataset.has_gaps:
        return None
    return dataset.metadata.subspace.select(dataset.coefficients)[0]


def _cell_scales(dataset: Dataset, mode: int) -> Array:
    """Each cell's spread, but equal along `mode`, so that dividing by it keeps the relations."""
    spreads = [np.sqrt(variances) for variances in dataset.variances]
    size = dataset.metadata.structures[mode].size
    spreads[mode] = np.full(size, spreads[mode].max())
    return outer(spreads)


def check_relations(dataset: Dataset, mode: int) -> None:
    """Raise `ValueError` if a mode's structure would collapse on the data.

    A sample of the observations clears nearly all data. Only the rest cost a pass.
    """
    metadata = dataset.metadata
    structure = metadata.structures[mode]
    if not structure.can_collapse:
        return
    centre = _exact_mean(dataset)
    span_of = partial(_span_of, mode, centre, _cell_scales(dataset, mode), _tolerance(dataset))

    sample = metadata.subspace.select(np.asarray(dataset.moments.sample))
    sample_span = span_of(sample, slice(None))
    if structure.collapse(sample_span) is None:
        return
    block_cells = max(BLOCK_CELLS, _BLOCK_OBSERVATIONS * math.prod(dataset.blocks.dims))
    whole_span = dataset.blocks.total(span_of, Span.joined, block_cells)
    collapse = structure.collapse(whole_span)
    if collapse is None:
        return
    labels = metadata.labels
    levels = labels.describe_levels(mode, metadata.subspace.kept[mode][collapse.levels])
    raise ValueError(
        f"The {structure.name} structure cannot be fitted to {labels.describe(mode)}, whose "
        f"{levels} {collapse.relation}: its matrix would be singular. {collapse.remedy}, or leave "
        "the mode 'full', which is fitted in the subspace that the data span."
    )
