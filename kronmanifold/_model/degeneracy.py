"""Degenerate data: flat levels, and linear relations among a mode's levels.

The prior alone would fill a direction in which the data never vary, and would bias every other
mode. So the fit is confined to the subspace that the data span.

Flat levels show in the cells' sums of squares. Relations show in one spectrum for each mode, that
of its correlations. An eigenvector is a relation if rounding could explain its eigenvalue, or if it
lies below a cliff in the spectrum and holds only noise. Small eigenvalues alone prove nothing,
since smooth levels have them too. Under a separable covariance, though, every direction of a mode
has the same correlations along the other modes, and noise lacks them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.linalg

from kronmanifold._checks import whole_number
from kronmanifold._data.blocks import Moments
from kronmanifold._data.labels import Labels
from kronmanifold._linalg.dense import EPS, correlation_matrix, has_eigenvalue_below, spreads
from kronmanifold._linalg.modes import level_sums, mode_product
from kronmanifold._structures.base import FullMode, Structure
from kronmanifold._types import Array
from kronmanifold._warnings import RankWarning, warn

from .dataset import Dataset
from .mean import Mean
from .metadata import Metadata, Subspace

# Arithmetic, such as fitting a mean or an average reference, may leave this many roundings.
_ROUNDINGS = 100
# Whatever the dtype, the share of a variance that is put down to arithmetic lies between these.
_LEAST_TOLERANCE = 1e-12
_MOST_TOLERANCE = 1e-4
# A smaller sum of squares is too near underflow to divide by, and is taken for zero.
_NEGLIGIBLE_SQUARES = 1e-280
# Values within a range this narrow may have such a sum although they vary.
_TINY_RANGE = 1e-130
# With no more fibres than this for each level, small eigenvalues come by chance.
FIBRES_PER_LEVEL = 2
# Noise has an eigenvalue below this. At a cliff it is also below this share of the next one.
_FAINT = 0.01
# A grid is judged from at most this many changes, with at least this many distinct sizes.
_MOST_CHANGES = 2000
_LEAST_SIZES = 10
# Correlations along another mode are compared among this many consecutive levels at a time.
_WINDOW = 32


@cache
def precision_of(dtype: np.dtype) -> float:
    """The relative rounding error of data, which are worked on in float64."""
    return max(float(np.finfo(dtype).eps), EPS) if dtype.kind == "f" else EPS


def stated_ranks(rank: object, labels: Labels) -> dict[int, int]:
    """The caller's `rank=`, checked, by the index of each mode."""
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


@np.errstate(over="ignore")
def varying_cells(moments: Moments, squares: Array, precision: float) -> Array:
    """Whether each cell's sum of squared residuals is more than rounding.

    Rounding n values near m, each with the relative error ε, leaves squares of up to `n (ε m)²`.
    """
    rounding = moments.counts * (precision * moments.mean) ** 2
    if squares is not moments.squares:
        # A fitted mean leaves the rounding of the offset and of the variance that it explains.
        rounding += moments.counts * (_ROUNDINGS * EPS * moments.mean) ** 2
        rounding += (_ROUNDINGS * precision) ** 2 * moments.squares
    return squares > rounding + _NEGLIGIBLE_SQUARES


def _is_tiny(moments: Moments) -> Array:
    """Whether each cell varies, but so little that its squares may be negligible."""
    if moments.sample is None:
        return np.zeros(moments.mean.shape, bool)
    sample = moments.sample.astype(float)
    ranges = np.fmax.reduce(sample) - np.fmin.reduce(sample)
    exceeds_rounding = ranges > 4 * precision_of(moments.sample.dtype) * np.abs(moments.mean)
    return exceeds_rounding & (ranges < _TINY_RANGE)


def without_flat_levels(
    varies: Array, moments: Moments, labels: Labels, mean: Mean, structures: Sequence[Structure]
) -> tuple[Subspace, Array]:
    """The subspace without the levels in which no cell `varies`, and the constant cells.

    A cell is constant if it had the degrees of freedom to vary, and did not. Cells that share a
    pooled mean are judged together, since one may equal it by chance.
    """
    if varies.all():
        return Subspace.whole(varies.shape), ~varies

    could_vary = np.broadcast_to(moments.counts > mean.spent, varies.shape)
    is_tiny = _is_tiny(moments)
    live = []
    for mode, structure in enumerate(structures):
        is_flat = (level_sums(varies, mode) == 0) & (level_sums(could_vary, mode) > 0)
        fibres = mean.count * varies.size / varies.shape[mode]
        if not (mean.spent or structure.can_lose_rank) and fibres < 4:
            is_flat[:] = False  # So few residuals may be zero by chance, and a structure bears it.
        tiny = np.flatnonzero(is_flat & (level_sums(is_tiny, mode) > 0))
        if len(tiny):
            raise ValueError(
                f"In {labels.describe(mode)}, the values of {labels.describe_levels(mode, tiny)} "
                "are too small to square in float64. Rescale them."
            )
        live.append(~is_flat)
    if not varies.any():
        raise ValueError("data does not vary around its mean, so it has no covariance to fit.")
    did_vary = varies.any(mean.pooled, keepdims=True)
    is_constant = could_vary.any(mean.pooled, keepdims=True) & ~did_vary
    return Subspace.of_levels(live), np.broadcast_to(is_constant, varies.shape)


def arithmetic_tolerance(precision: float) -> float:
    """The share of a variance that the arithmetic behind a relation could leave."""
    return min(max((_ROUNDINGS * precision) ** 2, _LEAST_TOLERANCE), _MOST_TOLERANCE)


@np.errstate(over="ignore")
def storage_tolerance(dataset: Dataset, precision: float, levels: int = 1) -> float:
    """The share of a variance that the dtype's rounding of some levels' values could leave."""
    scaled_mean = dataset.metadata.subspace.select(dataset.moments.mean) / dataset.cell_spreads()
    mean_square = 1 + float(np.square(scaled_mean).mean())
    return min(4 * levels * precision**2 * mean_square, _MOST_TOLERANCE)


@np.errstate(invalid="ignore")
def _grid_step(values: Array, precision: float) -> float:
    """The spacing of the grid that holds some cells' observations, or 0 if there is none.

    On a grid, a cell changes between observations by whole steps, whatever its offset. So the
    sorted sizes of the changes differ by whole steps too, and the least difference is one to three.
    """
    changes = np.diff(values.astype(float), axis=0).ravel()
    sizes = np.sort(np.abs(changes[np.isfinite(changes)][:_MOST_CHANGES]))
    # A difference of two changes has the rounding errors of four values.
    error = 4 * precision * np.fmax.reduce(np.abs(values), axis=None)
    differences = np.diff(sizes)
    differences = np.sort(differences[differences > error])
    if len(differences) < _LEAST_SIZES:
        return 0.0
    narrow = differences[: max(_LEAST_SIZES, len(differences) // 2)]
    for step in narrow[0] / np.arange(1, 4):
        multiples = narrow / step
        # The step has that error too, and m steps gather it m times.
        slack = np.minimum(error / step * (1 + multiples), 0.1)
        if (np.abs(multiples - multiples.round()) <= slack).all():
            return float(step)
    return 0.0


def _grid_noise(dataset: Dataset, mode: int, weakest: Array, precision: float) -> Array:
    """For each level, the most of its variance that can be rounding to a grid of its own.

    An error that is uniform over one step has the variance `step² / 12`. The level that weighs
    most in the `weakest` eigenvector is tried first, which clears most data.
    """
    sample = dataset.metadata.subspace.select(dataset.moments.sample)
    levels = np.moveaxis(sample, mode + 1, 0)
    if not _grid_step(levels[np.abs(weakest).argmax()], precision):
        return np.zeros(len(levels))
    steps = np.array([_grid_step(level, precision) for level in levels])
    mean_precisions = level_sums(dataset.cell_spreads() ** -2, mode) * len(levels) / sample[0].size
    # Sampling error raises the eigenvalues of white noise by up to this factor. Half again is safe.
    sampling_factor = (1 + math.sqrt(len(levels) / dataset.metadata.fibres(mode))) ** 2
    return 1.5 * sampling_factor * mean_precisions * steps**2 / 12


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

    Half of the windows above give the cross products W of different levels. In the windows below,
    the mean of `xᵀWx` must be under half of that in the rest, and three standard errors short.
    """
    training, held_out = np.array_split(_unit_windows(above, axis), 2)
    noise = _unit_windows(below, axis)
    if min(len(held_out), len(noise)) < 2:
        return False
    products = training.T @ training
    np.fill_diagonal(products, 0)
    of_signal = np.sum(held_out @ products * held_out, axis=1)
    of_noise = np.sum(noise @ products * noise, axis=1)
    spread = np.concatenate([of_signal, of_noise]).std(ddof=1)
    error = spread * math.sqrt(1 / len(of_signal) + 1 / len(of_noise))
    is_plain = of_signal.mean() - of_noise.mean() > 3 * error
    return bool(is_plain and abs(of_noise.mean()) < of_signal.mean() / 2)


def _noise_below_cliff(dataset: Dataset, mode: int, values: Array, directions: Array) -> int:
    """How many ascending eigenvalues lie below a cliff and hold only noise, with a warning if any.

    The rows of `directions` take a fibre, over the diagonal fit, to its principal components.
    """
    is_foot = values[:-1] < _FAINT * np.minimum(values[1:], 1)
    count = int(is_foot.argmax()) + 1 if is_foot.any() else 0
    # If most directions lie below the cliff, they are the data, beside a strong common signal.
    if not 0 < count <= len(values) / 2:
        return 0

    mean = dataset.mean
    rows = np.arange(0, mean.count, max(1, mean.count // len(dataset.moments.sample)))
    coefficients = dataset.coefficients + dataset.offsets.get(mode, 0)
    residuals_of = partial(mean.subset(rows).residuals, coefficients)
    residuals = dataset.source.subset(rows).mapped(residuals_of).load()
    scaled = dataset.metadata.subspace.select(residuals) / dataset.cell_spreads()
    below, above = np.split(mode_product(scaled, directions, mode + 1), [count], axis=mode + 1)
    other_axes = [axis for axis in range(1, scaled.ndim) if axis != mode + 1]
    if not any(_lacks_correlation(below, above, axis) for axis in other_axes):
        return 0

    labels = dataset.metadata.labels
    key = repr(labels.names[mode]) if labels.names else mode
    rank = len(values) - count
    warn(
        f"The data's {labels.describe(mode)} has rank {rank} of {labels.dims[mode]}, "
        f"but for faint noise: its eigenvalues fall off a cliff, from {values[count]:.1e} to "
        f"{values[count - 1]:.1e}. The fit is in the subspace above the cliff. To keep the noise, "
        f"pass rank={{{key}: {len(values)}}}.",
        RankWarning,
    )
    return count


def _null_directions(
    dataset: Dataset, mode: int, gram: Array, precision: float, drops_noise: bool
) -> tuple[Array, int]:
    """A mode's relations, as eigenvectors in columns, and how many of them noise had hidden.

    Rounding explains an eigenvalue below `a λ_max + b + Σ noise_i v_i²`, for the eigenvector v.
    The terms allow for arithmetic, for the storage of values far from zero, and for a grid.
    """
    size = len(gram)
    arithmetic = arithmetic_tolerance(precision)
    has_fibres = dataset.metadata.fibres(mode) > FIBRES_PER_LEVEL * size
    shows_noise = has_fibres and dataset.moments.sample is not None
    # One Cholesky factorisation clears most modes. The eigenvalues sum to `size`.
    highest_threshold = arithmetic * size + _MOST_TOLERANCE + _FAINT * shows_noise
    if not has_eigenvalue_below(gram, highest_threshold):
        return gram[:, :0], 0

    values, vectors = np.linalg.eigh(correlation_matrix(gram))
    threshold = arithmetic * values[-1] + storage_tolerance(dataset, precision, size)
    if shows_noise:
        noise = _grid_noise(dataset, mode, vectors[:, 0], precision)
        threshold = threshold + np.minimum(noise @ vectors**2, _FAINT)
    is_null = values < threshold
    hidden = 0
    if shows_noise and drops_noise:
        rest = np.flatnonzero(~is_null)
        hidden = _noise_below_cliff(dataset, mode, values[rest], vectors.T[rest] / spreads(gram))
        is_null[rest[:hidden]] = True
    return vectors[:, is_null], hidden


def _elimination(null: Array, units: Array, observed: Array) -> tuple[Array, Array]:
    """The levels to keep, and the E with `y = E y[kept]`, given that `nullᵀ (y / units) = 0`.

    With `z = y / units` and N for `null`, `z[dropped] = −N[dropped]⁻ᵀ N[kept]ᵀ z[kept]`. Pivoting
    drops levels that the others determine well, and first those that are least `observed`. Among
    equals, such as two copies, it drops the later one, so that rounding does not decide.
    """
    size, relations = null.shape
    preference = np.linspace(1, 1 + 1e-6, size) / np.maximum(observed, 1)
    _, order = scipy.linalg.qr(null.T * preference, mode="r", pivoting=True)
    dropped = order[:relations]
    kept = np.sort(order[relations:])
    embedding = np.eye(size)[:, kept]
    weights = -np.linalg.solve(null[dropped].T, null[kept].T)
    embedding[dropped] = weights * units[dropped, None] / units[kept]
    return kept, embedding


def _warn_of_lost_rank(labels: Labels, live: Subspace, spanned: Subspace, mode: int) -> None:
    flat = live.dropped(mode)
    related = np.setdiff1d(spanned.dropped(mode), flat)
    causes = [
        f"{cause}: {labels.describe_levels(mode, levels)}"
        for cause, levels in [("flat", flat), ("determined by the others", related)]
        if len(levels)
    ]
    warn(
        f"The data's {labels.describe(mode)} has rank {spanned.ranks[mode]} of "
        f"{spanned.dims[mode]} ({'; '.join(causes)}). The fit is in the subspace that the data "
        "span.",
        RankWarning,
    )


def without_relations(
    dataset: Dataset,
    grams: Mapping[int, Array],
    precision: float,
    stated: Mapping[int, int],
    drops_noise: bool,
) -> Metadata:
    """The metadata in the subspace that the data span, with a warning for each rank that is news.

    Args:
        dataset: The data, without their flat levels.
        grams: By mode, the Gram matrices of the residuals over their diagonal fit.
        precision: The relative rounding error of the data.
        stated: The ranks that the caller knows, by mode.
        drops_noise: Whether directions of faint noise count as relations.
    """
    metadata = dataset.metadata
    live = metadata.subspace
    ranks = list(live.ranks)
    announced_ranks = list(live.dims)  # A cliff has a warning of its own.
    nulls = {}
    for mode, gram in grams.items():
        if mode in stated:
            _, vectors = np.linalg.eigh(correlation_matrix(gram))
            nulls[mode] = vectors[:, : -stated[mode]]
        else:
            nulls[mode], hidden = _null_directions(dataset, mode, gram, precision, drops_noise)
            announced_ranks[mode] -= hidden
        ranks[mode] -= nulls[mode].shape[1]

    subspace = live
    for mode, null in nulls.items():
        if not 0 < ranks[mode] < len(null):
            continue
        # A Gram matrix that is singular only because it sums too few fibres shows no relation.
        fibres = metadata.residual_df * math.prod(ranks) / ranks[mode]
        if mode in stated or fibres > ranks[mode]:
            units = np.sqrt(dataset.variances[mode]) * spreads(grams[mode])
            kept, embedding = _elimination(null, units, metadata.observed_fibres(mode))
            subspace = subspace.narrowed(mode, kept, embedding)

    for mode, rank in enumerate(subspace.ranks):
        if rank < stated.get(mode, announced_ranks[mode]):
            _warn_of_lost_rank(metadata.labels, live, subspace, mode)
    if subspace is live:
        return metadata
    structures = [
        structure if structure.size == rank else FullMode(rank)
        for structure, rank in zip(metadata.structures, subspace.ranks, strict=True)
    ]
    return replace(metadata, subspace=subspace, structures=structures)
