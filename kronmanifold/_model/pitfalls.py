"""Checks for data that are too few, hold outliers, or have a level that is constant.

Each check first asks a cheap question of a few observations, so that sound data pay little.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import some
from kronmanifold._linalg.modes import contract_others, outer
from kronmanifold._types import Array
from kronmanifold._warnings import FewObservationsWarning, OutlierWarning, UnidentifiedWarning, warn

from .dataset import Dataset
from .degeneracy import may_have_constant_levels, refuse_constant_levels
from .metadata import Metadata

# A squared normal score that is capped at 1 has a mean of 0.52. A level is suspect below this,
_LEAST_CAPPED_SQUARE = 0.12
# or below this, if one cell holds more than `_HEAVY_SHARE` of a level's variance.
_LEAST_WITH_HEAVY_CELL = 0.33
_HEAVY_SHARE = 0.3
# A median and a quartile need this many observations.
_LEAST_SAMPLE = 5
# The largest of many t(3) draws is this many times the next in one dataset of a thousand.
_WILD_GAP = 10
# A smaller gap will do below values that look like codes for a missing cell.
_CODE_GAP = 3
_MISSING_CODES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768]
_CODE_TOLERANCE = 1e-6
# A gap is measured from a score of at least this.
_ORDINARY_SCORE = 2
# A wild value in a group of two or more keeps at least half of its deviation as a residual.
_UNEXPLAINED_SHARE = 0.25
_MOST_DESCRIBED = 3


class _Extremes(NamedTuple):
    """For each observation, its cell that lies the most robust spreads from that cell's median.

    Attributes:
        scores: That number of spreads.
        cells: The cell's flat index.
        values: Its value.
        mean_squares: The mean square score of all the observation's cells.
    """

    scores: Array
    cells: Array
    values: Array
    mean_squares: Array


def may_have_wild_values(scores: Array, excess: Array) -> bool:
    """Whether a level's values are mostly far inside its deviation, or one cell outweighs a level.

    Args:
        scores: Residuals of a few observations, over the diagonal fit's standard deviations.
        excess: Each cell's variance, over the diagonal fit's.
    """
    seen = ~np.isnan(scores)
    capped_squares = np.fmin(np.square(scores), seen).sum(axis=0)
    has_heavy_cell = excess.max() * max(excess.shape) > _HEAVY_SHARE * excess.size
    least = _LEAST_WITH_HEAVY_CELL if has_heavy_cell else _LEAST_CAPPED_SQUARE
    surplus = capped_squares - least * seen.sum(axis=0)
    ones = [np.ones(size) for size in surplus.shape]
    return any(contract_others(surplus, ones, mode).min() < 0 for mode in range(surplus.ndim))


def _quantile(sample: Array, share: float) -> Array:
    """Each cell's quantile among its observed values, rounded down to one of them."""
    counts = (~np.isnan(sample)).sum(axis=0)
    positions = (share * np.maximum(counts - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(sample, axis=0), positions[None], axis=0)[0]


def _typical_spreads(spread: Array) -> Array:
    """A product of one number for each level, fitted to the logs of the positive spreads."""
    is_known = spread > 0
    logs = np.log(np.where(is_known, spread, 1))
    fitted = np.zeros(spread.shape)
    for mode in range(spread.ndim):
        others = tuple(other for other in range(spread.ndim) if other != mode)
        sums = ((logs - fitted) * is_known).sum(others, keepdims=True)
        known_cells = is_known.sum(others, keepdims=True)
        fitted = fitted + sums / np.maximum(known_cells, 1)
    return np.exp(fitted)


def _robust_spreads(sample: Array, median: Array) -> Array:
    """Each cell's upper quartile of deviations, or its levels' typical one if that is more."""
    spread = _quantile(np.abs(sample - median), 0.75)
    return np.where(spread > 0, np.maximum(spread, _typical_spreads(spread)), np.nan)


def _extremes_of_block(median: Array, spread: Array, block: Array, _: slice) -> list[Array]:
    """The fields of `_Extremes`, for some observations."""
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num(np.abs(block - median) / spread).reshape(len(block), -1)
    rows = np.arange(len(block))
    cells = scores.argmax(axis=1)
    extremes = _Extremes(
        scores=scores[rows, cells],
        cells=cells,
        values=block.reshape(len(block), -1)[rows, cells],
        mean_squares=np.square(scores).mean(axis=1),
    )
    return list(extremes)


def _rows_above_a_gap(extremes: _Extremes) -> Array:
    """The observations above the lowest wide gap among the top third of the scores, in order."""
    candidates = len(extremes.scores) // 3 + 2
    ranked = np.argsort(-extremes.scores)[:candidates]
    upper = ranked[:-1]
    lower = ranked[1:]
    magnitudes = np.abs(extremes.values[upper, None])
    is_code = np.isclose(magnitudes, _MISSING_CODES, rtol=_CODE_TOLERANCE).any(axis=1)
    needed = np.where(np.logical_and.accumulate(is_code), _CODE_GAP, _WILD_GAP)
    is_gap = extremes.scores[upper] > needed * np.maximum(extremes.scores[lower], _ORDINARY_SCORE)
    last_above = np.flatnonzero(is_gap).max(initial=-1)
    return ranked[: last_above + 1]


def _is_explained(dataset: Dataset, extremes: _Extremes, rows: Array, median: Array) -> Array:
    """Whether the design accounts for each row's extreme, as it does for a small group far off."""
    design = dataset.mean.design
    if design is None:
        return np.zeros(len(rows), bool)
    cells = extremes.cells[rows]
    values = extremes.values[rows]
    coefficients = dataset.coefficients.reshape(design.shape[1], -1)
    fitted = np.einsum("ij,ji->i", design[rows], coefficients[:, cells])
    return np.abs(values - fitted) < _UNEXPLAINED_SHARE * np.abs(values - median.ravel()[cells])


def _described(dataset: Dataset, extremes: _Extremes, rows: Array) -> str:
    """The first few of these observations' extremes, and the names of the rest."""
    labels = dataset.metadata.labels
    names = [labels.describe_observation(int(row)) for row in dataset.rows[rows]]
    places = []
    for name, row in zip(names[:_MOST_DESCRIBED], rows, strict=False):
        cell = labels.describe_cell(np.unravel_index(extremes.cells[row], labels.dims))
        places.append(f"observation {name}, {cell} is {extremes.values[row]:g}")
    text = "; ".join(places)
    if len(names) > _MOST_DESCRIBED:
        text += f", and so on in observations {some(names[_MOST_DESCRIBED:])}"
    return text


def warn_of_wild_values(dataset: Dataset) -> bool:
    """Warn of observations whose extremes stand apart from the rest, and outweigh a whole level.

    Returns:
        Whether there are any.
    """
    sample = dataset.moments.sample
    if len(sample) < _LEAST_SAMPLE:
        return False
    median = _quantile(sample.astype(float), 0.5)
    spread = _robust_spreads(sample, median)
    extremes = _Extremes._make(dataset.source.gather(partial(_extremes_of_block, median, spread)))
    apart = _rows_above_a_gap(extremes)
    wild = apart[~_is_explained(dataset, extremes, apart, median)]
    ordinary_squares = np.delete(extremes.mean_squares, apart).sum()
    if extremes.mean_squares[wild].sum() * max(dataset.metadata.labels.dims) <= ordinary_squares:
        return False
    warn(
        f"A few wild values decide the estimate: {_described(dataset, extremes, wild)}. "
        "Correct them, or set them to NaN if they stand for missing cells.",
        OutlierWarning,
    )
    return True


# The cheap questions read about this many values, and at least two observations.
_GLANCE_VALUES = 2**11
_MOST_PAIRS_NAMED = 3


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
                f"In {labels.describe(mode)}, gaps leave {levels} with as few as {fibres.min():g} "
                f"fibres, for a factor of {structure.size} levels. The prior draws such a level's "
                "correlations towards zero, and its intervals can miss. Give the mode a "
                "structure=, or drop such levels.",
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
                f"{some(pairs, _MOST_PAIRS_NAMED)}. The data do not "
                "determine their correlation, so it is NaN, and the covariance has only "
                "the prior's value for it.",
                UnidentifiedWarning,
            )


@np.errstate(invalid="ignore")
def has_outliers(dataset: Dataset) -> bool:
    """Whether a few outliers decide the estimate, with a warning that names them."""
    metadata = dataset.metadata
    moments = dataset.moments
    select = metadata.subspace.select
    spread = outer([np.sqrt(variances) for variances in dataset.variances])
    scores = select(_glance(dataset) - moments.mean) / spread
    excess = select(moments.squares) / (spread**2 * metadata.freedom)
    return may_have_wild_values(scores, excess) and warn_of_wild_values(dataset)


@np.errstate(invalid="ignore")
def check_constant_levels(dataset: Dataset) -> None:
    """Refuse a level that is constant along a mode whose correlations are to be fitted."""
    few = _glance(dataset)
    if len(few) > 1 and may_have_constant_levels(few):
        refuse_constant_levels(dataset.metadata, dataset.moments.sample)


def _glance(dataset: Dataset) -> Array:
    """The few observations of which the cheap questions are asked."""
    sample = dataset.moments.sample
    wanted = max(2, _GLANCE_VALUES // math.prod(dataset.metadata.subspace.ranks))
    return np.asarray(sample[:: max(1, len(sample) // wanted)])
