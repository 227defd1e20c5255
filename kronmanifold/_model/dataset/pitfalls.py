"""Warnings of data that give a wrong answer without any sign of it.

Each check first asks a cheap question of a few observations, so that sound data pay little.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial

import numpy as np

from kronmanifold._data.labels import Labels, some
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._matrices.linalg.modes import contract_others, mode_gram, mode_product, outer
from kronmanifold._types import Array
from kronmanifold._warnings import (
    ConstantLevelWarning,
    FewObservationsWarning,
    OutlierWarning,
    RankWarning,
    UnidentifiedWarning,
    warn,
)

from .dataset import Dataset
from .metadata import Metadata

# The largest of many t(3) draws is this many times the next in one dataset of a thousand.
_WILD_GAP = 10
_CODE_GAP = 3
_MISSING_CODES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768]
_CLIFF = 100
# A wild value in a group of two or more keeps at least half of its deviation as a residual.
_UNEXPLAINED_SHARE = 0.25


def _warn_of_constant_levels(labels: Labels, sample: Array, live: Sequence[Array]) -> None:
    """Warn of a level whose changes along another mode are the same in every observation."""
    order = len(labels.dims)
    for along in (mode for mode in range(order) if len(live[mode]) > 1):
        changes = np.diff(sample.astype(float), axis=along + 1)
        spread = np.fmax.reduce(changes) - np.fmin.reduce(changes)
        spread[(~np.isnan(changes)).sum(axis=0) < 2] = np.nan
        scale = (np.fmax.reduce(sample).astype(float) - np.fmin.reduce(sample)).take(
            range(1, labels.dims[along]), along
        )
        moves, stays = spread > 1e-6 * scale, (spread <= 1e-6 * scale) & (scale > 0)
        for mode in set(range(order)) - {along}:
            others = tuple(set(range(order)) - {mode})
            levels = np.flatnonzero(stays.any(axis=others) & ~moves.any(axis=others))
            levels = np.intersect1d(levels, live[mode])  # The others are not fitted.
            if 0 < len(levels) < len(live[mode]):
                warn(
                    f"In {labels.describe(mode)}, {labels.describe_levels(mode, levels)} is "
                    f"constant along {labels.describe(along)}, as a baseline value is. That drives "
                    "all of the latter's correlations to 1. Leave it out of the values.",
                    ConstantLevelWarning,
                )


def _may_have_constant_levels(sample: Array) -> bool:
    """Whether two observations differ alike at both ends of all of a level's fibres."""
    change = np.subtract(sample[0], sample[-1], dtype=float)
    for along in (change.swapaxes(0, k) for k in range(change.ndim) if change.shape[k] > 1):
        differs = np.abs(along[0] - along[-1]) > 1e-6 * np.abs(along[0])
        if not differs.all():
            axes = set(range(differs.ndim))
            if not all(differs.any(axis=tuple(axes - {k})).all() for k in axes):
                return True
    return False


def _may_have_wild_values(scores: Array, excess: Array) -> bool:
    """Whether a level's values are mostly far inside its deviation, or one cell outweighs a level.

    Args:
        scores: Residuals of a few observations, over the diagonal fit's standard deviations.
        excess: Each cell's variance, over the diagonal fit's.
    """
    seen = ~np.isnan(scores)
    bounded = np.fmin(np.square(scores), seen).sum(axis=0)  # 0.52 for each normal value.
    least = 0.33 if excess.max() * max(excess.shape) > 0.3 * excess.size else 0.12
    shortfall, ones = bounded - least * seen.sum(axis=0), list(map(np.ones, bounded.shape))
    return any(contract_others(shortfall, ones, k).min() < 0 for k in range(bounded.ndim))


def _robust_scales(sample: Array) -> tuple[Array, Array]:
    """Each cell's median, and a spread that is no less than its levels' typical one."""
    counts = (~np.isnan(sample)).sum(axis=0)

    def quantile(values: Array, share: float) -> Array:
        position = (share * np.maximum(counts - 1, 0)).astype(int)
        return np.take_along_axis(np.sort(values, axis=0), position[None], 0)[0]

    median = quantile(sample.astype(float), 0.5)
    spread = quantile(np.abs(sample - median), 0.75)
    known = spread > 0
    logs = np.log(np.where(known, spread, 1))
    pooled = np.zeros(spread.shape)
    for mode in range(spread.ndim):
        others = tuple(set(range(spread.ndim)) - {mode})
        sums, total = (
            ((logs - pooled) * known).sum(others, keepdims=True),
            known.sum(others, keepdims=True),
        )
        pooled = pooled + sums / np.maximum(total, 1)
    return median, np.where(known, np.maximum(spread, np.exp(pooled)), np.nan)


def _extremes(median: Array, spread: Array, block: Array, _: slice) -> list[Array]:
    """For each observation: its largest score, that cell, its value, and the mean square score."""
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num(np.abs(block - median) / spread).reshape(len(block), -1)
    cells = scores.argmax(axis=1)
    at = np.arange(len(block)), cells
    return [scores[at], cells, block.reshape(len(block), -1)[at], np.square(scores).mean(axis=1)]


def _is_explained(
    dataset: Dataset, rows: Array, cells: Array, values: Array, median: Array
) -> Array:
    """Whether the design accounts for each value, as it does for a small group far off."""
    design = dataset.mean.design
    if design is None:
        return np.zeros(len(rows), bool)
    coefficients = dataset.coefficients.reshape(design.shape[1], -1)
    fitted = np.einsum("ij,ji->i", design[rows], coefficients[:, cells])
    return np.abs(values - fitted) < _UNEXPLAINED_SHARE * np.abs(values - median.ravel()[cells])


def _warn_of_wild_values(dataset: Dataset) -> bool:
    """Warn of observations whose extremes stand apart from the rest, and outweigh a whole level."""
    labels = dataset.metadata.labels
    sample = dataset.moments.sample
    if len(sample) < 5:
        return False
    median, spread = _robust_scales(sample)
    largest, cells, values, squares = dataset.source.gather(partial(_extremes, median, spread))
    ranked = np.argsort(-largest)[: len(largest) // 3 + 2]
    is_code = np.isclose(np.abs(values[ranked, None]), _MISSING_CODES, rtol=1e-6).any(axis=1)
    needed = np.where(np.logical_and.accumulate(is_code), _CODE_GAP, _WILD_GAP)[:-1]
    gaps = np.flatnonzero(largest[ranked[:-1]] > needed * np.maximum(largest[ranked[1:]], 2))
    wild = ranked[: gaps[-1] + 1] if len(gaps) else ranked[:0]
    ordinary_squares = np.delete(squares, wild).sum()
    wild = wild[~_is_explained(dataset, wild, cells[wild], values[wild], median)]
    if squares[wild].sum() * max(labels.dims) <= ordinary_squares:
        return False
    names = [labels.describe_observation(int(row)) for row in dataset.rows[wild]]
    places = [
        f"observation {name}, "
        f"{labels.describe_cell(np.unravel_index(cells[row], labels.dims))} is {values[row]:g}"
        for name, row in zip(names[:3], wild, strict=False)
    ]
    rest = f", and so on in observations {some(names[3:])}" if len(wild) > 3 else ""
    warn(
        f"A few wild values decide the estimate: {'; '.join(places)}{rest}. "
        "Correct them, or set them to NaN if they stand for missing cells.",
        OutlierWarning,
    )
    return True


def warn_if_undersampled(metadata: Metadata, advice: str) -> None:
    for shortage in metadata.undersampled_modes():
        warn(
            f"Too few observations: {shortage}, so the prior decides the rest of its factor. "
            + advice,
            FewObservationsWarning,
        )


def warn_of_seldom_observed_levels(metadata: Metadata) -> None:
    """Warn of a full mode's levels that lack most of their fibres, and have few left."""
    for mode, structure in enumerate(metadata.structures):
        fibres = metadata.observed_fibres(mode)
        is_seldom = fibres < min(structure.size, metadata.fibres(mode) / 2)
        if structure.is_full and is_seldom.any():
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
    for mode, shares in enumerate(metadata.pair_information):
        if shares is None:
            continue
        kept, texts = metadata.subspace.kept[mode], metadata.labels.texts(mode)
        pairs = kept[np.argwhere(np.triu(shares[np.ix_(kept, kept)] == 0))]
        if len(pairs):
            warn(
                f"In {metadata.labels.describe(mode)}, these levels are never observed together: "
                f"{some([f'{texts[a]} and {texts[b]}' for a, b in pairs], 3)}. The data do not "
                "determine their correlation, so its estimate and its draws mean nothing. "
                "Drop one of each pair, or ignore that correlation.",
                UnidentifiedWarning,
            )


def _follows_the_other_modes(scores: Array, mode: int, roots: Sequence[Cholesky | None]) -> bool:
    """Whether these fibres are plainly better fitted by the other correlations than by none."""
    gain, scores = 0.0, np.nan_to_num(scores)
    for other, root in enumerate(roots):
        if other != mode and root is not None:
            gram = mode_gram(scores, other + 1)
            ratio = np.vdot(root.precision, gram) / max(gram.trace(), 1e-300)
            gain -= scores.size / 2 * (np.log(max(ratio, 1e-300)) + root.logdet / len(gram))
    return gain > 5


def _warn_of_cliffs(
    metadata: Metadata,
    grams: Sequence[Array | None],
    modes: Sequence[int],
    scores: Callable[[], Array],
) -> None:
    """Warn where eigenvalues fall off a cliff into what looks like noise, as after rounding.

    Args:
        metadata: The data's metadata.
        grams: The Gram matrices of the scaled data, where there are any.
        modes: The modes to judge.
        scores: Gives some observations' scaled residuals.
    """

    def root_of(gram: Array | None) -> Cholesky | None:
        try:
            return None if gram is None else Cholesky.of(correlation_matrix(gram))
        except np.linalg.LinAlgError:
            return None

    for mode in modes:
        if (gram := grams[mode]) is None or not has_eigenvalue_below(gram, 0.5 / _CLIFF):
            continue
        if (root := root_of(gram)) is None:
            continue
        values = np.linalg.eigvalsh(root.matrix)
        cliffs = np.flatnonzero((values[1:] > _CLIFF * values[:-1]) & (values[:-1] < 0.5 / _CLIFF))
        if not len(cliffs):
            continue
        lost, vectors = cliffs[0] + 1, np.linalg.eigh(root.matrix)[1]
        below = mode_product(scores(), vectors[:, :lost].T / spreads(gram), mode + 1)
        if not _follows_the_other_modes(below, mode, list(map(root_of, grams))):
            key = repr(metadata.labels.names[mode]) if metadata.labels.names else mode
            warn(
                f"The eigenvalues of {metadata.labels.describe(mode)} fall off a cliff, from "
                f"{values[lost]:.1e} to {values[lost - 1]:.1e}, so its rank may be "
                f"{len(gram) - lost}. If what is left is rounding or noise, it weakens the other "
                f"modes' correlations: pass rank={{{key}: {len(gram) - lost}}}.",
                RankWarning,
            )


def _some_residuals(dataset: Dataset) -> Array:
    """Those of a sample of the observations, at all levels."""
    mean = dataset.mean
    sample = dataset.moments.sample
    if mean.design is None:
        return sample - dataset.moments.mean
    rows = np.arange(0, mean.count, max(1, mean.count // len(sample)))
    residuals = partial(mean.subset(rows).residuals, dataset.coefficients)
    return dataset.source.subset(rows).mapped(residuals).load()


@np.errstate(invalid="ignore")
def warn_of_pitfalls(
    dataset: Dataset, grams: Sequence[Array | None], known_ranks: Collection[int], is_robust: bool
) -> None:
    """Check data, given the Gram matrices that their diagonal fit scales."""
    metadata = dataset.metadata
    moments = dataset.moments
    select = metadata.subspace.select
    spread = outer([np.sqrt(variances) for variances in dataset.variances])

    few = moments.sample[:: max(1, len(moments.sample) // max(2, 2**11 // spread.size))]
    scores = select(few - moments.mean) / spread
    excess = select(moments.squares) / (spread**2 * metadata.freedom)
    if _may_have_wild_values(scores, excess) and (is_robust or _warn_of_wild_values(dataset)):
        return  # They would set off the other checks too.
    if len(few) > 1 and _may_have_constant_levels(few):
        _warn_of_constant_levels(metadata.labels, moments.sample, metadata.subspace.kept)
    modes = [
        mode
        for mode, size in enumerate(spread.shape)
        if mode not in known_ranks and metadata.freedom * spread.size > 2 * size**2
    ]
    _warn_of_cliffs(metadata, grams, modes, lambda: select(_some_residuals(dataset)) / spread)
