"""A lost rank that faint noise hides: the eigenvalues fall off a cliff, into white noise.

Small eigenvalues alone prove nothing, since smooth or nearly collinear levels have them too. Under
a separable covariance, though, every direction of a mode has the same correlations along the other
modes. Noise does not, and a fit that keeps it draws those correlations towards zero.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial

import numpy as np

from kronmanifold._matrices.linalg.dense import correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._matrices.linalg.modes import mode_product, outer
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

from .dataset import Dataset

# At a cliff, an eigenvalue of the correlations is this many times the next,
_CLIFF = 100
# and that next one is below this.
_HIGHEST_FOOT = 0.5 / _CLIFF
# With no more fibres than this for each level, small eigenvalues come by chance.
_FIBRES_PER_LEVEL = 2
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
        if dataset.metadata.fibres(mode) > _FIBRES_PER_LEVEL * len(gram):
            rank = _rank_above_noise(dataset, gram, mode)
            if rank is not None:
                ranks[mode] = rank
    return ranks
