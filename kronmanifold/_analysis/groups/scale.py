"""Whether the groups differ in the overall size of their residuals."""

from functools import partial

import numpy as np
from scipy.special import digamma

from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.linalg.dense import EPS, along
from kronmanifold._model.means.base import LONE, Mean, cell_grams, pseudo_inverse
from kronmanifold._types import Array

from .grouping import Grouping
from .permutation import memberships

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
