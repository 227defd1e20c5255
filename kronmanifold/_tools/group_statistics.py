"""Whether the groups differ in a mode: as a whole, and in each pair of its levels.

Shuffled labels, and the p-values that they give.

A labelling is a group for each observation. In any stack of labellings, or of their statistics,
the first is the true one.

How far the observations' own matrices of a mode scatter, in each group.

Correlation along the other modes leaves an observation fewer independent fibres. A group that has
more of it has a noisier matrix than shuffled groups have, which would pass for a difference.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from kronmanifold._linalg.dense import EPS, along, correlation_matrix
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.modes import row_squares
from kronmanifold._model.mean import LONE, Mean, cell_grams, pseudo_inverse
from kronmanifold._model.solution import Solution
from kronmanifold._progress import Tick
from kronmanifold._types import Array

from .group_fit import Whitened
from .grouping import Grouping

# Labellings that only swap two groups of one size give the same statistic, but for rounding.
_TIE = 1e-9


def labellings_of(grouping: Grouping, draws: int, rng: np.random.Generator) -> Array:
    """The true labelling and `draws` shuffles of it, of shape `(1 + draws, n)`."""
    codes = grouping.codes.astype(np.min_scalar_type(len(grouping.names)))
    labellings = np.tile(codes, (1 + draws, 1))
    rng.permuted(labellings[1:], axis=1, out=labellings[1:])
    return labellings


def memberships(labellings: Array, groups: int) -> Array:
    """Whether each observation is in each group, of shape `(labellings, groups, n)`."""
    return labellings[:, None, :] == np.arange(groups)[:, None]


def between_groups(values: Array, weights: Array) -> Array:
    """`Σ_g w_g (v_g − v̄)²`, where v̄ is the weighted mean of the groups' values.

    Args:
        values: Of shape `(labellings, groups, m)`.
        weights: Of shape `(labellings, groups)`.

    Returns:
        An array of shape `(labellings, m)`.
    """
    rows = weights[:, None]
    deviations = values - (rows / rows.sum(axis=2, keepdims=True)) @ values
    return (rows @ np.square(deviations, out=deviations))[:, 0]


def shares_reaching(statistics: Array, values: Array | float) -> Array:
    """For each value, the share of the labellings' statistics that are at least as large."""
    below = np.searchsorted(np.sort(statistics), values - _TIE * np.abs(values))
    return (len(statistics) - below) / len(statistics)


def p_value(statistics: Array) -> float:
    """`(1 + exceedances) / (1 + draws)`, from a statistic for each labelling."""
    return float(shares_reaching(statistics, statistics[0]))


def combined_p_value(tests: list[Array]) -> float:
    """The p-value of the least p-value of some tests, each with a statistic for each labelling.

    Each test has a labelling of its own at the least possible p-value. Such ties go to the largest
    standardised statistic, or else a plain difference could not reach that p-value.
    """
    least = np.min([shares_reaching(test, test) for test in tests], axis=0)
    varying = [test for test in tests if test.std() > _TIE * test.mean()]
    if not varying:
        return 1.0
    largest = np.max([(test - test.mean()) / test.std() for test in varying], axis=0)
    is_no_smaller = largest >= largest[0] - _TIE * abs(largest[0])
    return float(np.mean((least < least[0]) | ((least == least[0]) & is_no_smaller)))


def chance_of_the_true_split(counts: Array) -> float:
    """How often a shuffle parts the observations as they are. No p-value is far below it.

    It is `Π n_g! · Π m_s! / n!`, where `m_s` groups have the size s.
    """
    _, alike = np.unique(counts, return_counts=True)
    log_ways = sum(math.lgamma(count + 1) for count in [*counts, *alike])
    return math.exp(log_ways - math.lgamma(counts.sum() + 1))


# The numbers that one block of observations, or one batch of labellings, may hold.
_WORKING_VALUES = 2**22
# The observations' own Gram matrices are kept if they hold no more numbers than this.
_KEPT_VALUES = 2**23
# Larger batches only leave the cache.
_MOST_LABELLINGS = 50


def _own_grams(arrays: Array, mode: int) -> Array:
    """`Z Zᵀ` for each of m arrays, where Z has a row for each of the mode's d levels.

    The shapes are `(m, layers, *ranks)` and `(m, d²)`.
    """
    axis = mode + 2
    unfolded = np.moveaxis(arrays, axis, 1).reshape(len(arrays), arrays.shape[axis], -1)
    return (unfolded @ unfolded.transpose(0, 2, 1)).reshape(len(arrays), -1)


class GroupMatrices:
    """`Σ w (Z − M)(Z − M)ᵀ` over a group's observations, divided by its trace.

    Z is a whitened residual with a row for each level of the mode, w is its weight, and M is the
    group's weighted mean. The true groups have lost their means already, so shuffled ones must too.
    The sum is `Σ w Z Zᵀ − (Σ w) M Mᵀ`, whose sums are matrix products for a whole batch.

    Attributes:
        covariance: What has whitened the residuals.
        weights: The observations' weights.
        has_gaps: Whether any cells were filled.
    """

    def __init__(self, white: Whitened, modes: Sequence[int], groups: int) -> None:
        self.covariance = white.covariance
        self.weights = white.weights
        self.has_gaps = white.values.shape[1] > 1
        self._white = white
        self._modes = modes
        self._groups = groups
        count = len(white.values)
        ranks = white.covariance.ranks
        gram_values = sum(ranks[mode] ** 2 for mode in modes)
        step = max(_WORKING_VALUES // (white.values[0].size + gram_values), 1)
        self._blocks = [slice(start, start + step) for start in range(0, count, step)]
        most_groups = min(step, _WORKING_VALUES // count)
        self._batch = min(max(most_groups // groups, 1), _MOST_LABELLINGS)
        self._kept: list[list[Array]] | None = None
        if count * gram_values <= _KEPT_VALUES:
            self._kept = list(self._grams_by_block())

    def _grams_by_block(self) -> Iterator[list[Array]]:
        for rows in self._blocks:
            yield [_own_grams(self._white.values[rows], mode) for mode in self._modes]

    def _weighted_sums(self, weights: Array) -> list[Array]:
        """`Σ w Z`, and then each mode's `Σ w Z Zᵀ`, flattened, for each row of weights."""
        sums: list[Array] = []
        for rows, grams in self.of_observations():
            block = self._white.values[rows]
            parts = [weights[:, rows] @ terms for terms in [block.reshape(len(block), -1), *grams]]
            for part, earlier in zip(parts, sums, strict=False):
                part += earlier
            sums = parts
        return sums

    def _of_batch(self, labellings: Array) -> list[Array]:
        count, layers, *ranks = self._white.values.shape
        weights = memberships(labellings, self._groups).reshape(-1, count) * self.weights
        totals, *grams = self._weighted_sums(weights)
        totals /= np.sqrt(weights.sum(axis=1))[:, None]
        scaled_means = totals.reshape(-1, layers, *ranks)
        matrices = []
        for mode, gram in zip(self._modes, grams, strict=True):
            gram -= _own_grams(scaled_means, mode)
            matrix = gram.reshape(len(labellings), self._groups, ranks[mode], ranks[mode])
            traces = matrix.trace(axis1=2, axis2=3)
            matrix /= np.where(traces > 0, traces, 1)[..., None, None]
            matrices.append(matrix)
        return matrices

    def by_batch(self, labellings: Array) -> Iterator[tuple[Array, list[Array]]]:
        """A few labellings at a time, with each mode's matrices, of shape `(few, groups, d, d)`."""
        for start in range(0, len(labellings), self._batch):
            few = labellings[start : start + self._batch]
            yield few, self._of_batch(few)

    def of_groups(self, labelling: Array) -> list[Array]:
        """Each mode's matrices under one labelling, of shape `(groups, d, d)`."""
        return [of_mode[0] for of_mode in self._of_batch(labelling[None])]

    def of_observations(self) -> Iterator[tuple[slice, list[Array]]]:
        """A few observations at a time, with each mode's `Z Zᵀ`, of shape `(few, d²)`."""
        return zip(self._blocks, self._kept or self._grams_by_block(), strict=True)


# The most levels of a mode that is compared. Each draw costs the cube of this.
MOST_LEVELS = 1000
# A correlation this near to ±1 is an exact relation, whose Fisher's z is all rounding.
_PERFECT = 1 - 1e-11
# A level with less than this share of its shared variance is flat in the group.
_FLAT = 1e-12


class Pairs:
    """The pairs whose correlation can differ: no flat level's, and no level with its own copy.

    Args:
        factor: The mode's factor in the shared fit, at the kept levels.
        embedding: What gives all the levels from the kept ones, if the mode lacks rank.
    """

    def __init__(self, factor: Factor, embedding: Array | None) -> None:
        self._root = factor.root if embedding is None else embedding @ factor.root
        shared = self._root @ self._root.T
        self._least_variances = _FLAT * shared.diagonal() / factor.rank
        varies = shared.diagonal() > 0
        is_free = np.abs(correlation_matrix(shared)) < _PERFECT
        self._rows, self._columns = np.nonzero(np.triu(is_free & varies & varies[:, None]))

    def __len__(self) -> int:
        return len(self._rows)

    def _coloured(self, matrices: Array) -> Array:
        """`L S Lᵀ` for each whitened matrix S, where L is the mode's root."""
        size, rank = self._root.shape
        halves = matrices.reshape(-1, rank) @ self._root.T
        return self._root @ halves.reshape(*matrices.shape[:-1], size)

    def fisher_z(self, matrices: Array) -> Array:
        """From whitened matrices of trace 1 and shape `(..., d, d)`, to shape `(..., pairs)`.

        A level that is flat in a group counts as uncorrelated there.
        """
        covariances = self._coloured(matrices)
        variances = covariances.diagonal(0, -2, -1)
        scales = np.where(variances > self._least_variances, variances, np.inf) ** -0.5
        covariances *= scales[..., None]
        covariances *= scales[..., None, :]
        flat = covariances.reshape(*covariances.shape[:-2], -1)
        correlations = flat.take(self._rows * len(self._root) + self._columns, axis=-1)
        np.clip(correlations, -_PERFECT, _PERFECT, out=correlations)
        return np.arctanh(correlations, out=correlations)

    def correlations(self, matrices: Array) -> Array:
        """From the same matrices, to all the levels' correlations. A flat level's are NaN."""
        covariances = self._coloured(matrices)
        varies = covariances.diagonal(0, -2, -1) > self._least_variances
        symmetric = (covariances + covariances.swapaxes(-2, -1)) / 2
        is_defined = varies[..., None] & varies[..., None, :]
        return np.where(is_defined, correlation_matrix(symmetric), np.nan)

    def as_matrix(self, values: Array) -> Array:
        """A value for each pair, as a symmetric matrix that is NaN elsewhere."""
        size = len(self._root)
        matrix = np.full((size, size), np.nan)
        matrix[self._rows, self._columns] = values
        matrix[self._columns, self._rows] = values
        return matrix


def _squared_deviations(owns: Array, traces: Array, centres: Array) -> Array:
    """`‖A − tr(A) C‖²` for m flattened matrices A and k centres C, of shape `(m, k)`."""
    flat = centres.reshape(len(centres), -1)
    return (
        row_squares(owns)[:, None]
        - 2 * traces[:, None] * (owns @ flat.T)
        + np.outer(traces**2, row_squares(flat))
    )


class Spreads:
    """A group's spread in a mode is `Σ u / Σ tr(A)²`, where A is an observation's `w Z Zᵀ`.

    The term u is the mean of two squared deviations of A, and shuffles move it as it is.

    - One is from the identity, which all groups share. Alone it costs power, since it takes a true
      difference for noise.
    - One is from the matrix of its true group of n, times `(n − 1)/(n − 2)` for that group's fitted
      mean and matrix. Alone it rejects a little too often. That correction falls short with gaps,
      so there u is the first deviation alone.
    """

    def __init__(self, matrices: GroupMatrices, codes: Array) -> None:
        self._counts = np.bincount(codes)
        of_groups = matrices.of_groups(codes)
        corrections = ((self._counts - 1) / (self._counts - 2))[codes]
        own_share = 0 if matrices.has_gaps else 0.5
        self._terms = np.empty((len(codes), len(of_groups)))
        self._squared_traces = np.empty_like(self._terms)
        for rows, by_mode in matrices.of_observations():
            for mode, owns in enumerate(by_mode):
                identity = np.eye(of_groups[mode].shape[1])
                traces = owns @ identity.ravel()
                from_shared = _squared_deviations(owns, traces, identity[None] / len(identity))
                from_groups = _squared_deviations(owns, traces, of_groups[mode])
                from_own = corrections[rows] * from_groups[np.arange(len(owns)), codes[rows]]
                self._terms[rows, mode] = (1 - own_share) * from_shared[:, 0] + own_share * from_own
                self._squared_traces[rows, mode] = traces**2
        self._terms *= matrices.weights[:, None] ** 2
        self._squared_traces *= matrices.weights[:, None] ** 2

    def precisions(self, labellings: Array) -> Array:
        """Each group's count less one, over its spread, of shape `(modes, labellings, groups)`."""
        members = memberships(labellings, len(self._counts))
        sizes = members @ self._squared_traces
        spreads = members @ self._terms / np.where(sizes > 0, sizes, 1)
        return (self._counts - 1) / np.maximum(spreads, EPS).transpose(2, 0, 1)


# Past this many statistics of pairs, they are worked out twice and not kept.
_KEPT_DIFFERENCES = 2**23


class Shape(NamedTuple):
    """One mode's statistics.

    Attributes:
        whole: For each labelling, the squared differences of the groups' matrices.
        widest_pair: For each labelling, the largest of the pairs' standardised statistics.
        pair_p: The true labelling's family-wise p-values, as a matrix.
    """

    whole: Array
    widest_pair: Array
    pair_p: Array


class _Batch(NamedTuple):
    """One mode's statistics for some labellings."""

    whole: Array  # of shape (labellings,)
    by_pair: Array  # of shape (labellings, pairs)


def _measured(matrices: Array, pairs: Pairs, precisions: Array) -> _Batch:
    entries = matrices.reshape(*matrices.shape[:2], -1)
    return _Batch(
        whole=between_groups(entries, precisions).sum(axis=1),
        by_pair=between_groups(pairs.fisher_z(matrices), precisions),
    )


def shapes(
    matrices: GroupMatrices, pairs: Sequence[Pairs], labellings: Array, tick: Tick
) -> list[Shape]:
    """The statistics of each mode, from the groups' matrices `S_g` and Fisher's `z_g` of a pair.

    With `π_g` a group's precision, the mode has `Σ π_g ‖S_g − S̄‖²`. A pair has `Σ π_g (z_g − z̄)²`
    over its mean for all labellings, and is judged against the largest of those.
    """
    spreads = Spreads(matrices, labellings[0])

    def batches() -> Iterator[list[_Batch]]:
        for few, by_mode in matrices.by_batch(labellings):
            of_modes = zip(by_mode, pairs, spreads.precisions(few), strict=True)
            yield [_measured(*of_mode) for of_mode in of_modes]
            tick("")

    can_keep = len(labellings) * sum(map(len, pairs)) <= _KEPT_DIFFERENCES
    kept = list(batches()) if can_keep else None
    totals = [np.zeros(len(of_mode)) for of_mode in pairs]
    for by_mode in kept or batches():
        for total, batch in zip(totals, by_mode, strict=True):
            total += batch.by_pair.sum(axis=0)
    means = [np.where(total > 0, total / len(labellings), 1) for total in totals]

    wholes: list[list[Array]] = [[] for _ in pairs]
    widest: list[list[Array]] = [[] for _ in pairs]
    observed: dict[int, Array] = {}
    for by_mode in kept or batches():
        for mode, batch in enumerate(by_mode):
            standardised = batch.by_pair / means[mode]
            observed.setdefault(mode, standardised[0])
            wholes[mode].append(batch.whole)
            widest[mode].append(standardised.max(axis=1, initial=0))

    results = []
    for mode, of_mode in enumerate(pairs):
        widest_pair = np.concatenate(widest[mode])
        pair_p = of_mode.as_matrix(shares_reaching(widest_pair, observed[mode]))
        results.append(Shape(np.concatenate(wholes[mode]), widest_pair, pair_p))
    return results


# A group of three has 2 degrees of freedom, and a further design may take a little of them.
_LEAST_FREEDOM = 1.5
_BATCH_VALUES = 2**20


def _weighted_grams(mean: Mean, weights: Array, block: Array, rows: slice) -> Array:
    """Each cell's `XᵀWX`, over the observations of a block that have it."""
    seen = ~np.isnan(block)
    return cell_grams(mean.rows(rows), seen * along(weights[rows], 0, seen.ndim))


def _summed_leverages(mean: Mean, inverses: Array, block: Array, rows: slice) -> list[Array]:
    """`Σ_c xᵀ G_c⁻¹ x` for each observation of a block, over its observed cells c."""
    seen = ~np.isnan(block)
    summed = np.tensordot(seen, inverses, seen.ndim - 1)
    design = mean.rows(rows)
    return [np.einsum("ij,ijk,ik->i", design, summed, design)]


def _leverages(solution: Solution) -> Array:
    """`w xᵀ (XᵀWX)⁻¹ x`. With gaps each cell has its own, and they are averaged."""
    data = solution.data
    mean = data.mean
    weights = solution.e_step.weights
    if not data.has_gaps:
        return weights * mean.leverages(pseudo_inverse(mean.gram(weights)), slice(0, mean.count))
    inverses = pseudo_inverse(data.blocks.total(partial(_weighted_grams, mean, weights)))
    [summed] = data.blocks.gather(partial(_summed_leverages, mean, inverses))
    return weights * summed / np.maximum(solution.e_step.cells, 1)


def _check_freedom(freedom: Array, grouping: Grouping) -> None:
    least = int(freedom.argmin())
    if freedom[least] < _LEAST_FREEDOM:
        raise ValueError(
            f"The group {grouping.names[least]!r} has too little left once its mean is fitted: its "
            f"{grouping.counts[least]} observations keep {freedom[least]:.1f} degrees of freedom "
            "in a typical cell. Merge it with another, drop it, or use fewer columns in design=."
        )


class Scales:
    """Each observation's log scale: `log(δ / (1 − h)) − ψ(m/2)`, less a constant.

    Here δ is its squared distance on its m observed cells, and h its leverage. The two corrections
    keep a small group, or one with many gaps, from seeming calm.

    Attributes:
        ratios: Each group's variance over the first group's, as a geometric mean.
    """

    def __init__(self, solution: Solution, grouping: Grouping) -> None:
        self._grouping = grouping
        distances = solution.e_step.distances
        cells = solution.e_step.cells
        spare = 1 - _leverages(solution)
        self._freedom = np.bincount(grouping.codes, spare)
        _check_freedom(self._freedom, grouping)

        # An observation that the mean fits exactly says nothing, so it gets a typical scale.
        has_scale = (spare > LONE) & (distances > EPS * np.median(distances))
        known = np.log(distances[has_scale] / spare[has_scale]) - digamma(cells[has_scale] / 2)
        self._logs = np.zeros(len(distances))
        self._logs[has_scale] = known - np.median(known)
        self._means = grouping.means(self._logs)
        self.ratios = np.exp(self._means - self._means[0])

    def _scores(self) -> Array:
        """The log scales, spread out about each group's mean as in O'Brien's test.

        Residuals about one mean share their errors, so their spread understates that of their
        average. For n normal ones with f degrees of freedom, the ratio of the variances is
        `n² (n − 1) / (f² (f − 1))`.
        """
        codes = self._grouping.codes
        counts = self._grouping.counts
        stretch = counts / self._freedom * np.sqrt((counts - 1) / (self._freedom - 1))
        return self._means[codes] + stretch[codes] * (self._logs - self._means[codes])

    def statistics(self, labellings: Array) -> Array:
        """For each labelling, Welch's `Σ_g π_g (s̄_g − s̄)²` of the scores s.

        `π_g` is the group's count over its variance, and s̄ the π-weighted mean of the means. So
        the groups need not vary alike, as they do not when one has more gaps.
        """
        scores = self._scores()
        counts = self._grouping.counts
        powers = np.column_stack([scores, scores**2])
        batches = 1 + labellings.size * len(counts) // _BATCH_VALUES
        sums = np.concatenate(
            [
                memberships(some, len(counts)) @ powers
                for some in np.array_split(labellings, batches)
            ]
        )
        means = sums[..., 0] / counts
        variances = (sums[..., 1] - counts * means**2) / (counts - 1)
        precisions = counts / np.maximum(variances, EPS)  # Logs have no units.
        centre = np.average(means, axis=1, weights=precisions, keepdims=True)
        return (precisions * (means - centre) ** 2).sum(axis=1)
