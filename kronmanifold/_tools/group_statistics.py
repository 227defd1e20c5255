"""The statistics by which groups differ: in a mode, in a pair of its levels, and in scale.

Let Z be a whitened residual with a row for each level of a mode, and w its weight. A group's matrix
`S_g` is `Σ w (Z − M)(Z − M)ᵀ` over its trace, where M is the group's weighted mean: the true groups
have lost their means already, so shuffled ones must too. With `π_g` the group's precision,

    the mode's statistic is   Σ π_g ‖S_g − S̄‖²,
    and a pair's is           Σ π_g (z_g − z̄)²,

where `z_g` is Fisher's z of the pair's correlation in the group. A pair's statistic is divided by
its mean over all labellings, and judged against the largest of those in the mode.
"""

import tempfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from kronmanifold._data.clusters import cluster_sums
from kronmanifold._linalg.dense import EPS, along, correlation_matrix
from kronmanifold._linalg.factors import Factor
from kronmanifold._linalg.modes import row_squares
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.conditioning import Conditioning
from kronmanifold._model.mean import LONE, cell_grams, pseudo_inverse
from kronmanifold._model.solution import Solution
from kronmanifold._progress import Tick
from kronmanifold._types import Array, Dims

from .permutation import Grouping, between_groups, group_sums, memberships, shares_reaching

# The most levels of a mode that is compared. Each draw costs the cube of this.
MOST_LEVELS = 1000
# The numbers that one block of observations, or one batch of labellings, may hold.
_WORKING_VALUES = 2**22
# Intermediate results are kept if they hold no more numbers than this, and else worked out again.
_KEPT_VALUES = 2**23
# Larger batches only leave the cache.
_MOST_LABELLINGS = 50
# A correlation this near to ±1 is an exact relation, whose Fisher's z is all rounding.
_PERFECT = 1 - 1e-11
# A level with less than this share of its shared variance is flat in the group.
_FLAT = 1e-12
# A group of three has 2 residual degrees of freedom, and a further design may take a little.
_LEAST_RESIDUAL_DF = 1.5
# The error to allow in an imputed value, in conditional standard deviations.
_ACCURACY = 1e-3


def room_for(shape: Dims, in_memory: bool, dtype: type = float) -> Array:
    """An empty array, in memory or else in a temporary file."""
    if in_memory:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile() as file:  # The map outlives the handle.
        return np.memmap(file, dtype, "w+", shape=shape)


def whitened(fit: Solution, whitener: Kronecker, rng: np.random.Generator) -> Array:
    """The whitened residuals, of shape `(n, layers, *ranks)`. Complete data have one layer.

    The first layer has each missing value at its conditional mean. The second is a draw of that
    mean's error. It restores the variance that imputed values lack, so that their pattern does not
    drown what the data show.
    """
    data = fit.data
    covariance = fit.filling_covariance
    likelihood = Conditioning(data).under(covariance, _ACCURACY)
    layers = 2 if data.has_missing else 1
    white = room_for((data.mean.count, layers, *covariance.ranks), data.source.in_memory)
    seed = int(rng.integers(2**63))

    def write(block: Array, rows: slice) -> int:
        missing = likelihood.of_block(block, rows)
        residuals = data.mean.residuals(fit.e_step.given.coefficients, block, rows)
        white[rows, 0] = whitener.whiten(missing.fill(residuals))
        if data.has_missing:
            own_rng = np.random.default_rng([seed, rows.start])  # Threads keep no order.
            errors = covariance.colour(own_rng.standard_normal(residuals.shape))
            errors /= along(np.sqrt(fit.e_step.weights[rows]), 0, errors.ndim)
            white[rows, 1] = whitener.whiten(errors - missing.fill(errors.copy()))
        return len(block)

    data.blocks.total(write, cells=likelihood.block_cells)
    return np.asarray(white)


def errors_of_means(
    white: Array, weights: Array, grouping: Grouping, rng: np.random.Generator
) -> Array:
    """A draw of the errors of the groups' means, of shape `(groups, *ranks)`, under clusters.

    Residuals about one mean correlate negatively, which makes shuffled groups more alike than the
    true ones. That matters where a few clusters decide the mean. Adding its error back undoes it,
    and leaves the true groups' matrices as they are. The errors are white, and their covariance
    among the groups is a sandwich over the clusters.
    """
    clusters = grouping.strata if grouping.strata.any() else grouping.units
    groups = len(grouping.names)
    parts = clusters * groups + grouping.codes
    shares = weights / np.bincount(grouping.codes, weights)[grouping.codes]
    spare = np.maximum(1 - np.bincount(parts, shares)[parts], LONE)
    terms = white.reshape(len(white), -1) * (shares / np.sqrt(spare))[:, None]
    by_group = np.zeros((groups, clusters.max() + 1, terms.shape[1]))
    np.add.at(by_group, (grouping.codes, clusters), terms)
    flat = by_group.reshape(groups, -1)
    covariance = flat @ flat.T / terms.shape[1]
    errors = rng.multivariate_normal(np.zeros(groups), covariance, white.shape[1:])
    return np.moveaxis(errors, -1, 0)


def _own_grams(arrays: Array, mode: int) -> Array:
    """`Z Zᵀ` for each of m arrays, from the shape `(m, layers, *ranks)` to `(m, d²)`."""
    axis = mode + 2
    unfolded = np.moveaxis(arrays, axis, 1).reshape(len(arrays), arrays.shape[axis], -1)
    return (unfolded @ unfolded.transpose(0, 2, 1)).reshape(len(arrays), -1)


class GroupMatrices:
    """The groups' matrices of some modes, under any labellings.

    Each is `Σ w Z Zᵀ − (Σ w) M Mᵀ` over its trace. Both sums are matrix products for a whole batch.

    Args:
        white: The whitened residuals, of shape `(n, layers, *ranks)`, in memory or mapped from a
            file. An observation's `Z Zᵀ` is the sum of its layers'.
        weights: The observations' weights.
        modes: The modes that are compared.
    """

    def __init__(self, white: Array, weights: Array, modes: Sequence[int]) -> None:
        self._white = white
        self._weights = weights
        self._modes = modes
        gram_values = sum(white.shape[mode + 2] ** 2 for mode in modes)
        self._step = max(_WORKING_VALUES // (white[0].size + gram_values), 1)
        can_keep = len(white) * gram_values <= _KEPT_VALUES
        self._kept = list(self._blocks()) if can_keep else None

    def _blocks(self) -> Iterator[tuple[slice, list[Array]]]:
        """A few observations at a time, with each mode's `Z Zᵀ`."""
        for start in range(0, len(self._white), self._step):
            rows = slice(start, start + self._step)
            yield rows, [_own_grams(self._white[rows], mode) for mode in self._modes]

    def batch_size(self, groups: int) -> int:
        """The number of labellings to ask for at once."""
        most_groups = min(self._step, _WORKING_VALUES // len(self._white))
        return min(max(most_groups // groups, 1), _MOST_LABELLINGS)

    def under(self, labellings: Array) -> list[Array]:
        """Each mode's matrices, of shape `(labellings, groups, d, d)`."""
        count, layers, *ranks = self._white.shape
        weights = memberships(labellings).reshape(-1, count) * self._weights
        sums: list[Array] = []
        for rows, grams in self._kept or self._blocks():
            block = self._white[rows]
            parts = [weights[:, rows] @ terms for terms in [block.reshape(len(block), -1), *grams]]
            sums = list(map(np.add, sums, parts)) if sums else parts

        totals, *grams = sums
        totals /= np.sqrt(weights.sum(axis=1))[:, None]
        matrices = []
        for mode, gram in zip(self._modes, grams, strict=True):
            gram -= _own_grams(totals.reshape(-1, layers, *ranks), mode)
            matrix = gram.reshape(len(labellings), -1, ranks[mode], ranks[mode])
            traces = matrix.trace(axis1=2, axis2=3)
            matrix /= np.where(traces > 0, traces, 1)[..., None, None]
            matrices.append(matrix)
        return matrices

    def precisions(self, labellings: Array) -> Array:
        """Each group's count less one over its spread, of shape `(labellings, groups, modes)`.

        Correlation along the other modes leaves an observation fewer independent fibres. A group
        with more of it has a noisier matrix than shuffled groups, which would pass for a
        difference. The spread allows for that. It is `Σ u / Σ tr(A)²`, where A is an observation's
        `w Z Zᵀ`, and u is the mean of two squared deviations `‖A − tr(A) C‖²`.

        - In one, C is the identity over d, which all groups share. Alone it costs power, since it
          takes a true difference for noise.
        - In the other, C is the matrix of A's true group of n, and the factor `(n − 1)/(n − 2)`
          allows for its fit. Alone it rejects a little too often. That factor falls short with
          missing values, so u is then the first deviation alone.
        """
        codes = labellings[0]
        counts = np.bincount(codes)
        corrections = (counts - 1) / (counts - 2)
        own_share = 0.5 if self._white.shape[1] == 1 else 0
        true_matrices = self.under(labellings[:1])
        deviations = np.empty((len(codes), len(self._modes)))
        squared_traces = np.empty_like(deviations)
        for rows, by_mode in self._kept or self._blocks():
            for position, grams in enumerate(by_mode):
                [of_groups] = true_matrices[position]
                identity = np.eye(of_groups.shape[1])
                traces = grams @ identity.ravel()
                centres = of_groups.reshape(len(counts), -1)
                own = codes[rows]
                overlaps = (grams @ centres.T)[np.arange(len(own)), own]
                squares = row_squares(grams)
                from_shared = squares - traces**2 / len(identity)
                from_own = squares - 2 * traces * overlaps + traces**2 * row_squares(centres)[own]
                from_own *= corrections[own]
                deviations[rows, position] = (1 - own_share) * from_shared + own_share * from_own
                squared_traces[rows, position] = traces**2

        squared_weights = self._weights[:, None] ** 2
        sizes = group_sums(labellings, squared_weights * squared_traces)
        spreads = group_sums(labellings, squared_weights * deviations)
        spreads /= np.where(sizes > 0, sizes, 1)
        members = group_sums(labellings, np.ones((len(codes), 1)))  # Clusters can differ in size.
        return (members - 1) / np.maximum(spreads, EPS)


class Pairs:
    """The pairs whose correlation can differ: no flat level's, and no level with its own copy.

    Args:
        factor: The mode's factor in the shared fit, at the kept levels.
        embedding: The matrix from the kept levels to all levels, if the mode lacks rank.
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


class ModeStatistics(NamedTuple):
    """One mode's statistics.

    Attributes:
        whole: The mode's statistic, for each labelling.
        widest_pair: The largest of the pairs' standardised statistics, for each labelling.
        pair_p: The true labelling's family-wise p-values, as a matrix.
    """

    whole: Array
    widest_pair: Array
    pair_p: Array


def mode_statistics(
    matrices: GroupMatrices, pairs: Sequence[Pairs], labellings: Array, tick: Tick
) -> list[ModeStatistics]:
    """The statistics of each mode, whose `pairs` are given."""
    precisions = matrices.precisions(labellings)
    step = matrices.batch_size(groups=precisions.shape[1])
    wholes = np.empty((len(pairs), len(labellings)))

    def pair_statistics() -> Iterator[tuple[int, slice, Array]]:
        """Yield them for a mode and a few labellings at a time, and fill in `wholes`."""
        for start in range(0, len(labellings), step):
            few = slice(start, start + step)
            for mode, of_groups in enumerate(matrices.under(labellings[few])):
                weights = precisions[few, :, mode]
                entries = of_groups.reshape(*weights.shape, -1)
                wholes[mode, few] = between_groups(entries, weights).sum(axis=1)
                yield mode, few, between_groups(pairs[mode].fisher_z(of_groups), weights)
            tick("")

    can_keep = len(labellings) * sum(map(len, pairs)) <= _KEPT_VALUES
    kept = list(pair_statistics()) if can_keep else None
    means = [np.zeros(len(of_mode)) for of_mode in pairs]
    for mode, _, by_pair in kept or pair_statistics():
        means[mode] += by_pair.sum(axis=0) / len(labellings)

    widest = np.empty_like(wholes)
    observed: dict[int, Array] = {}
    for mode, few, by_pair in kept or pair_statistics():
        standardised = by_pair / np.where(means[mode] > 0, means[mode], 1)
        widest[mode, few] = standardised.max(axis=1, initial=0)
        observed.setdefault(mode, standardised[0])

    results = []
    for mode, of_mode in enumerate(pairs):
        pair_p = of_mode.as_matrix(shares_reaching(widest[mode], observed[mode]))
        results.append(ModeStatistics(wholes[mode], widest[mode], pair_p))
    return results


def _leverages(fit: Solution) -> Array:
    """`w xᵀ (XᵀWX)⁻¹ x`. With missing values each cell has its own, and they are averaged."""
    data = fit.data
    mean = data.mean
    weights = fit.e_step.weights
    if not data.has_missing:
        return weights * mean.leverages(pseudo_inverse(mean.gram(weights)), slice(0, mean.count))

    def grams(block: Array, rows: slice) -> Array:
        return cell_grams(mean.rows(rows), ~np.isnan(block) * along(weights[rows], 0, block.ndim))

    inverses = pseudo_inverse(data.blocks.total(grams))

    def summed_over_cells(block: Array, rows: slice) -> list[Array]:
        summed = np.tensordot(~np.isnan(block), inverses, block.ndim - 1)
        design = mean.rows(rows)
        return [np.einsum("ij,ijk,ik->i", design, summed, design)]

    [leverages] = data.blocks.gather(summed_over_cells)
    return weights * leverages / np.maximum(fit.e_step.cells, 1)


def _shares_in_means(fit: Solution, units: Array) -> Array:
    """For each unit, the share of its whitened residuals' sum of squares that is in their mean."""
    layers = whitened(fit, fit.filling_covariance, np.random.default_rng(0))
    white = layers[:, 0].reshape(len(units), -1)
    in_means = row_squares(cluster_sums(units, white)) / np.bincount(units)
    totals = np.bincount(units, row_squares(white))
    return in_means / np.where(totals > 0, totals, 1)


def log_scales(fit: Solution, grouping: Grouping) -> Array:
    """Each unit's log scale. An observation's is `log(δ / (1 − h)) − ψ(m/2)`, less a constant.

    Here δ is its squared distance on its m observed cells, and h its leverage. The two corrections
    keep a small group, or one with many missing values, from seeming to vary less. A cluster has
    the mean of its observations' logs and the sum of their leverages. The fit absorbs only from
    the share s of its squares that is in its mean, so `1/(1 − h)` becomes `1 + s h/(1 − h)`.

    Residuals about one mean share their errors, so their spread understates that of their average.
    For n normal ones with f degrees of freedom, the ratio of the variances is
    `n² (n − 1) / (f² (f − 1))`. As in O'Brien's test, the logs are spread out by its root.
    """
    units = grouping.units
    shares = _shares_in_means(fit, units) if grouping.moves_clusters else 1
    kind = "clusters" if grouping.moves_clusters else "observations"
    grouping = grouping.of_units
    codes = grouping.codes
    counts = grouping.counts
    spare = 1 - np.bincount(units, _leverages(fit))
    dfs = np.bincount(codes, spare)
    least = int(dfs.argmin())
    if dfs[least] < _LEAST_RESIDUAL_DF:
        raise ValueError(
            f"The group {grouping.names[least]!r} has too little left once its mean is fitted: its "
            f"{counts[least]} {kind} keep {dfs[least]:.1f} degrees of freedom "
            "in a typical cell. Merge it with another, drop it, or use fewer columns in design=."
        )

    # A unit that the mean fits exactly says nothing, so it gets a typical scale.
    distances = fit.e_step.distances
    rows = np.flatnonzero((spare[units] > LONE) & (distances > EPS * np.median(distances)))
    own_logs = np.log(distances[rows]) - digamma(fit.e_step.cells[rows] / 2)
    sizes = np.bincount(units[rows], minlength=len(codes))
    has_scale = sizes > 0
    restored = 1 + shares * (1 - spare) / np.maximum(spare, LONE)
    known = np.bincount(units[rows], own_logs, len(codes))[has_scale] / sizes[has_scale]
    known += np.log(restored[has_scale])
    logs = np.zeros(len(codes))
    logs[has_scale] = known - np.median(known)
    centres = grouping.means(logs)[codes]
    stretch = counts / dfs * np.sqrt((counts - 1) / (dfs - 1))
    return centres + stretch[codes] * (logs - centres)


def welch_statistics(logs: Array, labellings: Array) -> Array:
    """For each labelling, `Σ π_g (s̄_g − s̄)²` of the log scales s.

    Here `π_g` is the group's count over its variance. So the groups need not vary alike, as they do
    not when one has more missing values.
    """
    counts = np.bincount(labellings[0])
    sums = group_sums(labellings, np.column_stack([logs, logs**2]))
    means = sums[..., 0] / counts
    variances = (sums[..., 1] - counts * means**2) / (counts - 1)
    precisions = counts / np.maximum(variances, EPS)  # Logs have no units.
    return between_groups(means[..., None], precisions)[:, 0]
