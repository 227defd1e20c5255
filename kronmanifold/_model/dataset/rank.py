"""Finding linear relations among levels, and warning of lost rank."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._checks import whole_number
from kronmanifold._data.labels import Labels
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._matrices.linalg.modes import contract_others
from kronmanifold._matrices.structures.full import FullMode
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

from .metadata import Metadata
from .rounding import (
    LEAST_TOLERANCE,
    MOST_TOLERANCE,
    RELATION_ROUNDINGS,
    grid_step,
    rounding_variances,
)
from .subspace import Subspace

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
