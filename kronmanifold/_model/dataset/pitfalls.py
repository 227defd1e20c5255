"""Warnings of data that give a wrong answer without any sign of it.

Each check first asks a cheap question of a few observations, so that sound data pay little.
"""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from kronmanifold._data.labels import some
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._types import Array
from kronmanifold._warnings import FewObservationsWarning, UnidentifiedWarning, warn

from .cliffs import warn_of_cliff
from .constant_levels import may_have_constant_levels, warn_of_constant_levels
from .dataset import Dataset
from .metadata import Metadata
from .wild_values import may_have_wild_values, warn_of_wild_values

# The cheap questions read about this many values, and at least two observations.
_GLANCE_VALUES = 2**11
# With no more fibres than this for each level, small eigenvalues come by chance.
_FIBRES_FOR_CLIFFS = 2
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
                "determine their correlation, so its estimate and its draws mean nothing. "
                "Drop one of each pair, or ignore that correlation.",
                UnidentifiedWarning,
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
    """Warn of wild values, of constant levels and of cliffs among the eigenvalues.

    Args:
        dataset: The data.
        grams: Each mode's Gram matrix of the data over their diagonal fit, where there is one.
        known_ranks: The modes whose rank the caller stated.
        is_robust: Whether the fit gives wild observations little weight, so they need no warning.
    """
    metadata = dataset.metadata
    moments = dataset.moments
    select = metadata.subspace.select
    spread = outer([np.sqrt(variances) for variances in dataset.variances])

    wanted = max(2, _GLANCE_VALUES // spread.size)
    stride = max(1, len(moments.sample) // wanted)
    few = moments.sample[::stride]
    scores = select(few - moments.mean) / spread
    excess = select(moments.squares) / (spread**2 * metadata.freedom)
    if may_have_wild_values(scores, excess) and (is_robust or warn_of_wild_values(dataset)):
        return  # They would set off the other checks too.
    if len(few) > 1 and may_have_constant_levels(few):
        warn_of_constant_levels(metadata.labels, moments.sample, metadata.subspace.kept)

    def scaled_residuals() -> Array:
        return select(_some_residuals(dataset)) / spread

    for mode, size in enumerate(spread.shape):
        if mode not in known_ranks and metadata.fibres(mode) > _FIBRES_FOR_CLIFFS * size:
            warn_of_cliff(metadata.labels, grams, mode, scaled_residuals)
