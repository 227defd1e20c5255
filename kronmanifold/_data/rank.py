"""Finding flat levels and exact linear relations among levels, and warning of them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from .._linalg.modes import contract_others
from .._linalg.roots import Cholesky, Frame, correlation_matrix, spreads
from .._types import Array
from .._warnings import RankWarning, warn
from .layout import Layout
from .moments import Moments
from .subspace import Subspace


def live_levels(moments: Moments, precision: float) -> Subspace:
    with np.errstate(over="ignore"):
        varies = moments.squares > moments.counts * (precision * moments.mean) ** 2
    if not varies.any() or moments.squares.max() < 1e-280:
        raise ValueError(
            "data does not vary around its mean, or too little to square in float64, so it has "
            "no covariance to fit."
        )
    modes = range(varies.ndim)
    return Subspace.of_levels([varies.any(axis=tuple(j for j in modes if j != k)) for k in modes])


def magnitude_of(mean: Array, scales: list[Array]) -> float:
    weights = [scale**-2.0 for scale in scales]
    with np.errstate(over="ignore"):
        return 1 + float(contract_others(mean**2, weights, 0) @ weights[0]) / mean.size


def _null_directions(gram: Array, precision: float, magnitude: float) -> Array:
    """Eigenvectors of the correlations whose eigenvalues rounding alone could explain."""
    size, spread = len(gram), spreads(gram)
    correlation = gram / spread / spread[:, None]
    relative = min(max((100 * precision) ** 2, 1e-12), 1e-4)
    absolute = min(4 * size * precision**2 * magnitude, 1e-4)
    try:
        # The trace of the inverse bounds the least eigenvalue, at a fraction of eigh's cost.
        whitener = Cholesky.of(correlation).whitener
        if np.vdot(whitener, whitener) * (relative * size + absolute) < 1:
            return np.empty((size, 0))
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(correlation)
    return vectors[:, values < relative * values[-1] + absolute]


def spanned_subspace(
    grams: Sequence[Array | None],
    scales: Sequence[Array],
    n: float,
    precision: float,
    magnitude: float,
) -> Subspace | None:
    """The subspace left by exact linear relations among levels, or None if there are none.

    A Gram matrix that is singular only because it sums too few fibres shows no relation.

    Args:
        grams: Each mode's Gram matrix, or None where it tells nothing.
        scales: What each mode's levels were divided by.
        n: The degrees of freedom of the data.
        precision: The relative rounding error of the data's dtype.
        magnitude: The mean square of the scaled data before centring, which is what was rounded.
    """
    nulls = [
        np.empty((len(scale), 0)) if gram is None else _null_directions(gram, precision, magnitude)
        for gram, scale in zip(grams, scales, strict=True)
    ]
    ranks = [len(null) - null.shape[1] for null in nulls]
    related = [
        rank < min(len(null), n * math.prod(ranks) / max(rank, 1)) and rank > 0
        for rank, null in zip(ranks, nulls, strict=True)
    ]
    if not any(related):
        return None
    kept, embeddings = [], []
    for gram, null, scale, is_related in zip(grams, nulls, scales, related, strict=True):
        levels, embedding = np.arange(len(scale)), np.eye(len(scale))
        if is_related and gram is not None:
            dropped = scipy.linalg.qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
            levels = np.setdiff1d(levels, dropped)
            units = scale * spreads(gram)
            embedding = embedding[:, levels]
            weights = -np.linalg.solve(null[dropped].T, null[levels].T)
            embedding[dropped] = weights * units[dropped, None] / units[levels]
        kept.append(levels)
        embeddings.append(embedding)
    return Subspace(kept, embeddings)


def confined(layout: Layout, inner: Subspace | None) -> Layout:
    """The layout in its final subspace, with a warning for each mode that lacks rank."""
    subspace = layout.subspace if inner is None else layout.subspace.narrowed(inner)
    for mode, (size, rank) in enumerate(zip(subspace.dims, subspace.ranks, strict=True)):
        if rank < size:
            flat = layout.subspace.dropped(mode)
            related = np.setdiff1d(subspace.dropped(mode), flat)
            causes = [
                f"{cause}: {layout.labels.describe_levels(mode, levels)}"
                for cause, levels in (("flat", flat), ("determined by the others", related))
                if len(levels)
            ]
            warn(
                f"The data's {layout.labels.describe(mode)} has rank {rank} of {size} "
                f"({'; '.join(causes)}). The fit is in the subspace that the data span.",
                RankWarning,
            )
    return replace(layout, subspace=subspace)


def warn_of_hidden_relations(layout: Layout, frame: Frame, modes: Sequence[int]) -> None:
    """A relation that gaps hid shows in the fit, as one eigenvalue far below the rest."""
    for mode in modes:
        values = np.linalg.eigvalsh(correlation_matrix(frame[mode].matrix))
        if len(values) > 1 and values[0] < min(0.02, values[1] / 10):
            warn(
                f"The data's {layout.labels.describe(mode)} seems to lack rank, as after an "
                "average reference, but too few of its fibres are complete to be sure. If so, the "
                "other modes are biased towards the prior: drop one of its levels.",
                RankWarning,
            )
