"""Data that would mislead a fit: outliers, a level that is constant along a mode, too few fibres.

The first two checks start with a cheap question about a few observations, which clears sound data.
"""

from functools import partial
from itertools import combinations

import numpy as np

from kronmanifold._data.labels import some
from kronmanifold._linalg.modes import level_sums
from kronmanifold._types import Array
from kronmanifold._warnings import FewObservationsWarning, OutlierWarning, UnidentifiedWarning, warn

from .dataset import Dataset
from .metadata import Metadata

# The cheap question about outliers reads about this many values.
_SCREENED_VALUES = 2**11
# A squared normal score that is capped at 1 has a mean of 0.52. A level is suspect below this,
_LEAST_CAPPED_SQUARE = 0.12
# or below this, if one cell holds more than `_HEAVY_SHARE` of a level's variance.
_LEAST_WITH_HEAVY_CELL = 0.33
_HEAVY_SHARE = 0.3
# The largest of many t(3) draws is this many times the next in one dataset of a thousand.
_OUTLIER_JUMP = 10
# A smaller jump will do below values that look like codes for a missing value.
_CODE_JUMP = 3
_MISSING_CODES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768]
# Two numbers whose relative difference is no more than this are the same.
_SAME = 1e-6
_MOST_NAMED = 3


def _may_have_outliers(dataset: Dataset) -> bool:
    """Whether most of some level's values lie far inside its standard deviation."""
    moments = dataset.moments
    select = dataset.metadata.subspace.select
    variances = dataset.cell_spreads() ** 2
    excess = select(moments.squares) / (variances * dataset.metadata.residual_df)
    has_heavy_cell = excess.max() * max(excess.shape) > _HEAVY_SHARE * excess.size
    least = _LEAST_WITH_HEAVY_CELL if has_heavy_cell else _LEAST_CAPPED_SQUARE

    wanted = max(2, _SCREENED_VALUES // variances.size)
    few = moments.sample[:: max(1, len(moments.sample) // wanted)]
    capped_squares = np.minimum(select(few - moments.mean) ** 2 / variances, 1)
    surplus = np.add.reduce(capped_squares - least, where=~np.isnan(capped_squares))
    other_modes = combinations(range(surplus.ndim), surplus.ndim - 1)
    return any(surplus.sum(others).min() < 0 for others in other_modes)


def _quantile(sample: Array, share: float) -> Array:
    """Each cell's quantile among its observed values, rounded down to one of them."""
    counts = (~np.isnan(sample)).sum(axis=0)
    positions = (share * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(sample, axis=0), positions[None], axis=0)[0]


def _robust_spreads(deviations: Array) -> Array:
    """Each cell's upper quartile of deviations, or its levels' typical one if that is more.

    The typical one is a product of one number for each level, fitted to the logs of the quartiles.
    """
    quartiles = _quantile(np.abs(deviations), 0.75)
    is_known = quartiles > 0
    logs = np.log(np.where(is_known, quartiles, 1))
    fitted = np.zeros(logs.shape)
    for mode in range(logs.ndim):
        others = tuple(other for other in range(logs.ndim) if other != mode)
        sums = ((logs - fitted) * is_known).sum(others, keepdims=True)
        fitted += sums / np.maximum(is_known.sum(others, keepdims=True), 1)
    return np.where(is_known, np.maximum(quartiles, np.exp(fitted)), np.nan)


@np.errstate(invalid="ignore")
def _extremes(median: Array, spread: Array, block: Array, _: slice) -> list[Array]:
    """Each observation's highest robust score, its cell and value, and the mean square score."""
    scores = np.nan_to_num(np.abs(block - median) / spread).reshape(len(block), -1)
    cells = scores.argmax(axis=1)
    values = block.reshape(len(block), -1)[np.arange(len(block)), cells]
    return [scores.max(axis=1), cells, values, np.square(scores).mean(axis=1)]


def _above_a_jump(scores: Array, values: Array) -> Array:
    """The observations above the lowest wide jump among the top third of the scores, in order."""
    ranked = np.argsort(-scores)[: len(scores) // 3 + 2]
    upper = ranked[:-1]
    is_code = np.isclose(np.abs(values[upper, None]), _MISSING_CODES, rtol=_SAME).any(axis=1)
    needed = np.where(np.logical_and.accumulate(is_code), _CODE_JUMP, _OUTLIER_JUMP)
    next_scores = np.maximum(scores[ranked[1:]], 2)  # Any score up to 2 is ordinary.
    is_jump = scores[upper] > needed * next_scores
    return ranked[: np.flatnonzero(is_jump).max(initial=-1) + 1]


@np.errstate(invalid="ignore")
def has_outliers(dataset: Dataset, warns: bool) -> bool:
    """Whether a few observations stand apart from the rest, and outweigh a whole level."""
    sample = dataset.moments.sample
    if len(sample) < 5 or not _may_have_outliers(dataset):  # Fewer have no median and quartile.
        return False
    median = _quantile(sample.astype(float), 0.5)
    on_block = partial(_extremes, median, _robust_spreads(sample - median))
    scores, cells, values, mean_squares = dataset.source.gather(on_block)
    rows = _above_a_jump(scores, values)
    ordinary_squares = np.delete(mean_squares, rows).sum()

    if dataset.mean.design is not None and len(rows):
        # The design accounts for a small group that is far off. An outlier in a group of two or
        # more keeps at least half of its deviation as a residual.
        means = dataset.mean.subset(rows).at(dataset.coefficients, slice(0, len(rows)))
        residuals = values[rows] - means.reshape(len(rows), -1)[np.arange(len(rows)), cells[rows]]
        deviations = values[rows] - median.ravel()[cells[rows]]
        rows = rows[np.abs(residuals) >= np.abs(deviations) / 4]
    labels = dataset.metadata.labels
    if mean_squares[rows].sum() * max(labels.dims) <= ordinary_squares:
        return False

    names = [labels.describe_observation(int(row)) for row in dataset.rows[rows]]
    places = []
    for name, row in zip(names[:_MOST_NAMED], rows, strict=False):
        cell = labels.describe_cell(np.unravel_index(cells[row], labels.dims))
        places.append(f"observation {name}, {cell} is {values[row]:g}")
    rest = f", and so on in observations {some(names[_MOST_NAMED:])}" if names[_MOST_NAMED:] else ""
    if warns:
        warn(
            f"A few outliers decide the estimate: {'; '.join(places)}{rest}. "
            "Correct them, or set them to NaN if they stand for missing cells.",
            OutlierWarning,
        )
    return True


def _ranges(values: Array) -> Array:
    """The range of each cell over the observations that have it."""
    return np.fmax.reduce(values) - np.fmin.reduce(values)


@np.errstate(invalid="ignore")
def check_constant_levels(dataset: Dataset) -> None:
    """Refuse a level whose changes along a correlated mode are the same in every observation."""
    metadata = dataset.metadata
    labels = metadata.labels
    kept = metadata.subspace.kept
    sample = dataset.moments.sample
    difference = np.subtract(sample[0], sample[-1], dtype=float)
    for along, structure in enumerate(metadata.structures):
        if structure.size == 1 or structure.name in ("diagonal", "identity"):
            continue
        # In such a level, two observations differ alike at both ends of every fibre.
        first = difference.take([0], along)
        differs = abs(first - difference.take([-1], along)) > _SAME * abs(first)
        modes = [mode for mode in range(len(kept)) if mode != along]
        if differs.all() or all(level_sums(differs, mode).all() for mode in modes):
            continue

        values = sample.astype(float)
        changes = np.diff(values, axis=along + 1)
        is_known = (~np.isnan(changes)).sum(axis=0) > 1
        scale = np.delete(_ranges(values), 0, axis=along)
        moves = is_known & (_ranges(changes) > _SAME * scale)
        stays = is_known & ~moves & (scale > 0)
        for mode in modes:
            is_constant = (level_sums(stays, mode) > 0) & (level_sums(moves, mode) == 0)
            levels = np.intersect1d(np.flatnonzero(is_constant), kept[mode])
            if 0 < len(levels) < len(kept[mode]):
                raise ValueError(
                    f"In {labels.describe(mode)}, {labels.describe_levels(mode, levels)} is "
                    f"constant along {labels.describe(along)}, as a baseline value is. That would "
                    "drive the latter's correlations towards 1. Leave it out of the values. To "
                    "adjust for it, pass it as a covariate in design=."
                )


def warn_if_undersampled(metadata: Metadata, advice: str) -> None:
    """Warn of each mode with too few fibres for its structure."""
    for shortage in metadata.undersampled_modes():
        warn(
            f"Too few observations: {shortage}, so the prior decides the rest of its factor. "
            + advice,
            FewObservationsWarning,
        )


def warn_of_seldom_observed_levels(metadata: Metadata) -> None:
    """Warn of levels that lack most of their fibres, and have too few left to outweigh a prior."""
    if metadata.cell_counts is None:
        return
    for mode, structure in enumerate(metadata.structures):
        fibres = metadata.observed_fibres(mode)
        is_seldom = fibres < min(structure.wishart_order, metadata.fibres(mode) / 2)
        if is_seldom.any():
            labels = metadata.labels
            levels = labels.describe_levels(mode, metadata.subspace.kept[mode][is_seldom])
            warn(
                f"In {labels.describe(mode)}, missing values leave {levels} with as few as "
                f"{fibres.min():g} fibres, for a factor of {structure.size} levels. The prior "
                "draws such a level's correlations towards zero, and its intervals can miss. "
                "Give the mode a structure=, or drop such levels.",
                FewObservationsWarning,
            )


def warn_of_unpaired_levels(metadata: Metadata) -> None:
    """Warn of pairs of levels whose correlation rests on no observation."""
    for mode, shares in enumerate(metadata.pair_information):
        if shares is None:
            continue
        kept = metadata.subspace.kept[mode]
        is_unpaired = np.triu(shares[np.ix_(kept, kept)] == 0)
        if is_unpaired.any():
            texts = metadata.labels.texts(mode)
            levels = kept[np.argwhere(is_unpaired)]
            pairs = [f"{texts[first]} and {texts[second]}" for first, second in levels]
            warn(
                f"In {metadata.labels.describe(mode)}, these levels are never observed together: "
                f"{some(pairs, _MOST_NAMED)}. The data do not "
                "determine their correlation, so it is NaN, and the covariance has only "
                "the prior's value for it.",
                UnidentifiedWarning,
            )
