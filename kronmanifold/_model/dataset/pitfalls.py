"""Checks for data that are too few, hold outliers, or have a level that is constant.

Each check first asks a cheap question of a few observations, so that sound data pay little.
"""

import math

import numpy as np

from kronmanifold._data.labels import some
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._types import Array
from kronmanifold._warnings import FewObservationsWarning, UnidentifiedWarning, warn

from .constant_levels import may_have_constant_levels, refuse_constant_levels
from .dataset import Dataset
from .metadata import Metadata
from .wild_values import may_have_wild_values, warn_of_wild_values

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
