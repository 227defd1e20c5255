"""Finding linear relations among levels, and warning of lost rank."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._checks import whole_number
from kronmanifold._data.labels import Labels
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._matrices.linalg.modes import contract_others
from kronmanifold._matrices.structures.full import FullMode
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

from .metadata import Metadata
from .rounding import grid_step, rounding_variances
from .subspace import Subspace

# A direction with more than this share of its levels' variance is never taken for rounding noise.
_MOST_ROUNDING = 0.01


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


def stated_ranks(rank: Any, labels: Labels) -> dict[int, int]:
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
    weights = [scale**-2.0 for scale in scales]
    with np.errstate(over="ignore"):
        return 1 + float(contract_others(mean**2, weights, 0) @ weights[0]) / mean.size


def _rounding_noise(scales: Sequence[Array], mode: int, level: int, limits: Resolution) -> Array:
    """The share of each level's variance that is rounding to a grid, if `level` shows one."""
    sample = limits.sample() if limits.sample else None
    if sample is None or not grid_step(sample.take(level, mode + 1), limits.precision):
        return np.zeros(len(scales[mode]))
    others = math.prod(np.mean(scale**-2.0) for k, scale in enumerate(scales) if k != mode)
    return rounding_variances(sample, mode, limits.precision) * others / scales[mode] ** 2


def _null_directions(
    gram: Array, scales: Sequence[Array], mode: int, fibres: float, limits: Resolution
) -> Array:
    """Eigenvectors of the correlations whose eigenvalues rounding alone could explain."""
    size = len(gram)
    relative = min(max((100 * limits.precision) ** 2, 1e-12), 1e-4)
    absolute = min(4 * size * limits.precision**2 * limits.magnitude, 1e-4)
    if not has_eigenvalue_below(gram, max(_MOST_ROUNDING, relative * size) + absolute):
        return np.empty((size, 0))
    correlation = correlation_matrix(gram)
    try:
        # The trace of the inverse bounds the least eigenvalue, at a fraction of eigh's cost.
        inflations = np.square(Cholesky.of(correlation).whitener).sum(axis=0)
    except np.linalg.LinAlgError:
        inflations = np.full(size, np.inf)
    noise = np.zeros(size)
    if inflations.sum() * _MOST_ROUNDING > 1 and fibres > 2 * size:
        noise = _rounding_noise(scales, mode, int(inflations.argmax()), limits)
        noise *= 1.5 * (1 + math.sqrt(size / fibres)) ** 2  # Room for its sampling error.
    if inflations.sum() * (relative * size + absolute + noise.max()) < 1:
        return np.empty((size, 0))
    values, vectors = np.linalg.eigh(correlation)
    floors = np.minimum(noise @ vectors**2, _MOST_ROUNDING)
    return vectors[:, values < relative * values[-1] + absolute + floors]


def _levels_to_drop(null: Array, observed: Array) -> Array:
    """As many levels as there are relations, which the others determine well.

    A dropped level's values are not used, so one with more gaps goes first. Among equals, such as
    two copies, it is the later one, so that rounding does not decide.
    """
    preference = (1 + 1e-6 * np.linspace(0, 1, len(null))) / np.maximum(observed, 1)
    _, order = scipy.linalg.qr(null.T * preference, mode="r", pivoting=True)
    return order[: null.shape[1]]


def _embedding(null: Array, kept: Array, dropped: Array, units: Array) -> Array:
    """The matrix E with `y = E y[kept]`, given that `nullᵀ (y / units) = 0`."""
    embedding = np.eye(len(null))[:, kept]
    weights = -np.linalg.solve(null[dropped].T, null[kept].T)
    embedding[dropped] = weights * units[dropped, None] / units[kept]
    return embedding


def spanned_subspace(
    grams: Sequence[Array | None],
    scales: Sequence[Array],
    n: float,
    limits: Resolution,
    stated: Mapping[int, int],
    observed: Sequence[Array],
) -> Subspace | None:
    """The subspace left by linear relations among levels, or None if there are none.

    A Gram matrix that is singular only because it sums too few fibres shows no relation.

    Args:
        grams: Each mode's Gram matrix, or None where it tells nothing.
        scales: What each mode's levels were divided by.
        n: The degrees of freedom of the data.
        limits: What counts as zero.
        stated: The ranks that the user knows, by mode.
        observed: For each mode, how many values each level has.
    """
    nulls, cells = [], math.prod(map(len, scales))
    for mode, (gram, scale) in enumerate(zip(grams, scales, strict=True)):
        if gram is None:
            nulls.append(np.empty((len(scale), 0)))
        elif mode in stated:
            vectors = np.linalg.eigh(correlation_matrix(gram))[1]
            nulls.append(vectors[:, : max(len(gram) - stated[mode], 0)])
        else:
            nulls.append(_null_directions(gram, scales, mode, n * cells / len(gram), limits))
    ranks = [len(null) - null.shape[1] for null in nulls]
    related = [
        0 < rank < len(null) and (mode in stated or rank**2 < n * math.prod(ranks))
        for mode, (rank, null) in enumerate(zip(ranks, nulls, strict=True))
    ]
    if not any(related):
        return None
    kept = [np.arange(len(scale)) for scale in scales]
    embeddings: list[Array | None] = [None] * len(scales)
    for mode, gram in enumerate(grams):
        if related[mode] and gram is not None:
            dropped = _levels_to_drop(nulls[mode], observed[mode])
            kept[mode] = np.setdiff1d(kept[mode], dropped)
            units = scales[mode] * spreads(gram)
            embeddings[mode] = _embedding(nulls[mode], kept[mode], dropped, units)
    return Subspace(kept, embeddings)


def confined(metadata: Metadata, inner: Subspace | None, stated: Mapping[int, int]) -> Metadata:
    """The metadata in its final subspace, with a warning for each rank that is news to the user."""
    subspace = metadata.subspace if inner is None else metadata.subspace.narrowed(inner)
    for mode, (size, rank) in enumerate(zip(subspace.dims, subspace.ranks, strict=True)):
        if rank < stated.get(mode, size):
            flat = metadata.subspace.dropped(mode)
            related = np.setdiff1d(subspace.dropped(mode), flat)
            causes = [
                f"{cause}: {metadata.labels.describe_levels(mode, levels)}"
                for cause, levels in (("flat", flat), ("determined by the others", related))
                if len(levels)
            ]
            warn(
                f"The data's {metadata.labels.describe(mode)} has rank {rank} of {size} "
                f"({'; '.join(causes)}). The fit is in the subspace that the data span.",
                RankWarning,
            )
    if inner is None:
        return metadata
    pairs = zip(metadata.structures, subspace.ranks, strict=True)
    structures = [old if old.size == rank else FullMode(rank) for old, rank in pairs]
    return replace(metadata, subspace=subspace, structures=structures)


def warn_of_hidden_relations(metadata: Metadata, factors: Factors, modes: Sequence[int]) -> None:
    """A relation that gaps hid shows in the fit, as one eigenvalue far below the rest."""
    for mode in modes:
        values = np.linalg.eigvalsh(correlation_matrix(factors[mode].matrix))
        if len(values) > 1 and values[0] < min(0.02, values[1] / 10):
            warn(
                f"The data's {metadata.labels.describe(mode)} seems to lack rank, as after an "
                "average reference, but too few of its fibres are complete to be sure. If so, the "
                "other modes are biased towards the prior: drop one of its levels.",
                RankWarning,
            )
