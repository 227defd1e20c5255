"""The E-step: the scatter that the data are expected to have, given the current fit.

With r an observation's residuals, completed by the conditional means of its missing cells, w its
weight, h its leverage and V the conditional covariance of those cells, that scatter is

    Σ w r rᵀ / level  +  Σ (1 − w h) V  +  what the error of a pooled or shared mean hides.

The level is the tails' `weight_level`, which is 1 for normal tails and the mean weight for t.
`sum_over_blocks` takes the first two terms in one pass over the data, and `EStep` joins all three.
Only sufficient statistics of the scatter are formed, and nothing the size of the data is kept,
apart from a formula's design. For that the third term is exact, and h is left out of the second.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks, add
from kronmanifold._linalg import kernel
from kronmanifold._linalg.dense import along
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.modes import outer
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.scatter import (
    KroneckerScatter,
    Modes,
    Scatter,
    StatisticTypes,
    SufficientStatistics,
    Sums,
    white_statistics,
    whitened_block,
)

from .conditional import Effort
from .conditioning import Conditioning
from .dataset import Dataset
from .expectation import Expectation, Residuals, blocks_of_rows
from .least_squares import SharedEquations, joint_step, mean_step
from .mean import Held, Mean, Shared, pseudo_inverse
from .missing import MissingCells, missing_by_block
from .missing_information import pair_information
from .tails import Tails

# For each of its coefficients, the error of a pooled mean may hide this many times the scatter.
_MOST_HIDDEN = 2
# One draw does not repay the factorisation of more missing cells than this.
_DRAWING_EFFORT = Effort(exact_limit=2000)


class ExpectedStatistics(SufficientStatistics):
    """Statistics of an expected scatter, with the distances under the covariance Σ behind it."""

    @abstractmethod
    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        """A whitened copy of a stack, in any layout, and each array's distance `rᵀ Σ⁻¹ r`."""

    @abstractmethod
    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        """The statistics of `Σ w r rᵀ`. The copy that `whitened` made may be overwritten."""

    @abstractmethod
    def of_missing(self, unobserved: MissingCells, weights: Array) -> Sums:
        """The statistics of `Σ w V`, for each array's conditional covariance V."""

    def of_arrays(self, arrays: Array) -> Sums:
        white, _ = self.whitened(arrays)
        return self.of_residuals(arrays, white, None)


class Conditions(NamedTuple):
    """The current fit, on which an E-step is conditioned.

    Attributes:
        covariance: The covariance of one observation, at the kept levels.
        coefficients: The mean's coefficients, at the kept levels.
        gram: `XᵀWX`, from which the leverages come.
        tails: The tails.
        is_restricted: Whether the error of the mean counts, as in REML.
        error_scale: The covariance under which that error is taken, over `covariance`.
    """

    covariance: Operator
    coefficients: Array
    gram: Array
    tails: Tails
    is_restricted: bool
    error_scale: float = 1.0


class Term(NamedTuple):
    """One term of the expected scatter."""

    variances: Array  # its diagonal, of shape (p,)
    sums: Sums  # its sufficient statistics


class Totals(NamedTuple):
    """The sums over some blocks of observations."""

    completed: Term  # `Σ w r rᵀ`
    unseen: Term  # `Σ (1 − w h) V`
    logdet: float  # `Σ (1 − w h) log|V|`, or NaN where V is simulated
    design_products: Array  # `XᵀW r`, of shape (q, p)
    by_block: list[tuple[Array, ...]]  # each block's part of `by_observation`

    def merged(self, later: "Totals") -> "Totals":
        return Totals(
            completed=Term._make(map(add, self.completed, later.completed)),
            unseen=Term._make(map(add, self.unseen, later.unseen)),
            logdet=self.logdet + later.logdet,
            design_products=self.design_products + later.design_products,
            by_block=self.by_block + later.by_block,
        )

    def by_observation(self) -> list[Array]:
        """Each one's distance `rᵀ Σ⁻¹ r`, number of observed cells, weight and leverage."""
        return [np.concatenate(parts) for parts in zip(*self.by_block, strict=True)]


def guarded_distances(tails: Tails, distances: Array, cells: Array, leverages: Array) -> Array:
    """`δ + p h`, where the tails need it: the distance with what the mean has absorbed of it."""
    return distances + cells * leverages if tails.needs_leverage else distances


def sum_over_blocks(
    blocks: Blocks,
    mean: Mean,
    conditioning: Conditioning,
    given: Conditions,
    statistics: ExpectedStatistics,
    known_weights: Array | None = None,
    log_variances: Array | None = None,
) -> Totals:
    """One pass: fill the missing cells, weigh each observation by its distance, and sum.

    Args:
        blocks: The observations.
        mean: The model of their mean.
        conditioning: Their missing cells, under the covariance of `given`.
        given: The current fit.
        statistics: The sufficient statistics to take.
        known_weights: The observations' weights. If None, they follow from the distances, for
            which `statistics` must belong to the given covariance.
        log_variances: A fixed log variance for each cell, at which the share `w h` of `log|V|` is
            counted. Otherwise the units would decide whether new weights raise EM's objective.
    """
    tails = given.tails
    inverse_gram = pseudo_inverse(given.gram)
    absorbs = given.is_restricted and not isinstance(mean, Shared)
    needs_leverages = absorbs or tails.needs_leverage

    def on_block(block: Array, rows: slice) -> Totals:
        unobserved = conditioning.of_block(block, rows)
        residuals = unobserved.fill(mean.residuals(given.coefficients, block, rows))
        white, distances = statistics.whitened(residuals)
        cells = residuals[0].size - unobserved.counts
        leverages = mean.leverages(inverse_gram, rows) if needs_leverages else np.zeros(len(block))
        if known_weights is None:
            weights = tails.weights(guarded_distances(tails, distances, cells, leverages), cells)
        else:
            weights = known_weights[rows]

        sums = statistics.of_residuals(residuals, white, weights if tails.has_weights else None)
        flat = residuals.reshape(len(block), -1)
        design_products = mean.weighted_products(flat, weights, rows)
        completed = Term(weights @ np.square(flat, out=flat), sums)

        # A mean that is integrated out absorbs the share `w h` of V. `log|V|` takes the same
        # shares, so that EM's objective has the scatter as its gradient.
        absorbed = np.minimum(weights * leverages, 1) * absorbs
        shares = 1 - absorbed
        unseen = Term(unobserved.total_variances(shares), statistics.of_missing(unobserved, shares))
        logdet = math.nan if unobserved.is_simulated else float(shares @ unobserved.logdets())
        if log_variances is not None:
            logdet += float(absorbed @ unobserved.missing.reshape(flat.shape) @ log_variances)
        by_observation = distances, cells, weights, leverages
        return Totals(completed, unseen, logdet, design_products, [by_observation])

    return blocks.total(on_block, Totals.merged, conditioning.block_cells)


class EStep(Expectation):
    """The expected scatter under the current fit, from one pass over the data.

    The arguments are those of `sum_over_blocks`.

    Attributes:
        sums: The sufficient statistics of the scatter.
        squares: The diagonal of the scatter, shaped as an observation.
        unseen: The part of `sums` that is conditional covariance.
        distances: Each observation's squared distance, on its observed cells.
        cells: The number of those.
        equations: The normal equations of a formula's mean.
        design_products: `XᵀW` times the completed residuals, shaped as the coefficients.
        deviance: −2 times the log likelihood, less that of the covariance's determinant.
    """

    is_plain = False
    equations: SharedEquations | None = None

    def __init__(
        self,
        data: Dataset,
        conditioning: Conditioning,
        given: Conditions,
        statistics: ExpectedStatistics,
        known_weights: Array | None = None,
    ) -> None:
        self.data = data
        self.conditioning = conditioning
        self.given = given
        self.covariance = given.covariance
        self.tails = tails = given.tails
        self._statistics = statistics

        weights_move = data.has_missing and tails.has_weights
        log_variances = np.log(outer(data.variances)).ravel() if weights_move else None
        totals = sum_over_blocks(
            data.blocks, data.mean, conditioning, given, statistics, known_weights, log_variances
        )
        self.distances, self.cells, self.weights, leverages = totals.by_observation()
        self._guarded = guarded_distances(tails, self.distances, self.cells, leverages)
        self._level = tails.weight_level(self._guarded, self.cells, self.weights)
        self.is_simulated = math.isnan(totals.logdet)
        self.unseen = totals.unseen.sums
        self._unseen_variances = totals.unseen.variances
        self.design_products = totals.design_products.reshape(given.coefficients.shape)
        # The weights are the slopes of this deviance only if both take the same distances.
        self.deviance = tails.deviance(self._guarded, self.cells) - totals.logdet

        squares = totals.completed.variances / self._level + totals.unseen.variances
        self.squares = squares.reshape(self.covariance.dims)
        self._mean_error = data.mean.error(self.covariance) if given.is_restricted else None
        self._mean_error_weight = self._add_mean_error(self._mean_error) if self._mean_error else 0
        if isinstance(data.mean, Shared):
            self.equations = SharedEquations(
                data, given.coefficients, self.weights, self.covariance, conditioning
            )
            if given.is_restricted:
                self._mean_error_weight = self._add_shared_error(self.equations)
        self.sums = self.joined(totals, statistics)

    def _add_mean_error(self, error: Operator) -> float:
        """Add a pooled mean's error to the squares and the deviance, and give its weight.

        The restricted likelihood cannot tell a series' mean from a component that all its levels
        share, so it stays finite as that component's variance grows without end: at a unit root,
        or at an infinite length. The mean's variational distribution is therefore limited to a
        multiple of the variance that is seen. Within that limit this is REML exactly. Beyond it
        the distribution has the share s of REML's variance, which costs `s − 1 − log s` for each
        coefficient.
        """
        pooled = self.data.mean.pooled
        columns = len(self.given.coefficients)
        weight = columns * self.given.error_scale
        variances = error.diagonal()
        seen_over_hidden = self.squares.sum(pooled) / (weight * variances.sum(pooled))
        share = min(1.0, _MOST_HIDDEN * columns * seen_over_hidden.sum())
        self.squares += share * weight * variances
        divergence = seen_over_hidden.size * (share - 1 - math.log(share))
        self.deviance += columns * (divergence - error.logdet())
        return share * weight

    def _add_shared_error(self, equations: SharedEquations) -> float:
        """`_add_mean_error` for a formula's mean, with the same limit on what it may hide."""
        columns = len(equations.root)
        weight = self.given.error_scale
        variances = np.einsum("jn...,jn...->...", equations.columns, equations.columns)
        units = self.covariance.diagonal()
        seen_over_hidden = (self.squares / units).sum() / (weight * (variances / units).sum())
        share = min(1.0, _MOST_HIDDEN * columns * seen_over_hidden)
        self.squares += share * weight * variances
        divergence = columns * (share - 1 - math.log(share))
        logdet = equations.logdet()
        if self.tails.has_weights:  # Their own part in `log|A|` is none of EM's objective.
            logdet -= np.linalg.slogdet(self.data.mean.gram(self.weights))[1]
        self.deviance += weight * (divergence + logdet)
        return share * weight

    def joined(self, totals: Totals, statistics: ExpectedStatistics, weight: float = 1.0) -> Sums:
        """The statistics of all three terms, with `weight` on the two sums over observations."""
        pairs = zip(totals.completed.sums, totals.unseen.sums, strict=True)
        sums = [(seen / self._level + unseen) * weight for seen, unseen in pairs]
        if self._mean_error:
            hidden = statistics.of_covariance(self._mean_error)
        elif self.equations and self.given.is_restricted:
            arrays = Blocks(self.equations.columns.reshape(-1, *self.covariance.dims))
            hidden = arrays.total(lambda block, _: statistics.of_arrays(block))
        else:
            return sums
        return add(sums, [part * self._mean_error_weight for part in hidden])

    @property
    def coefficients(self) -> Array:
        return self.data.at_all_levels(self.given.coefficients)

    @property
    def scatter(self) -> Scatter:
        """The expected scatter, for an optimizer that asks for it at other factors."""
        return _ExpectedScatter(self)

    def of_rows(self, rows: Array, weight: float) -> Scatter:
        return _ExpectedScatter(self, rows, weight)

    def refitted_tails(self) -> Tails:
        return self.tails.refitted(self._guarded, self.cells)

    def mean_change(self) -> Array:
        """The step of the coefficients towards generalised least squares.

        That needs the factorisations. Without them it is EM's own step, `(XᵀWX)⁻¹ XᵀW r`, which
        is exact for complete data and slow otherwise.
        """
        if self.equations:
            return self.equations.step()
        mean = self.data.mean
        blocks = self.conditioning.kept
        if not blocks or not mean.is_estimated:
            change = np.tensordot(pseudo_inverse(mean.gram(self.weights)), self.design_products, 1)
            return mean.project(change, self.covariance)
        if not self.is_simulated:
            has_noise = not mean.pooled and any(cells.has_scattered for _, cells in blocks)
            noise = self._scattered_noise() if has_noise else None
            sums = self.design_products
            return mean_step(mean, self.weights, self.covariance, blocks, sums, noise)
        step = joint_step(mean, self.weights, self.covariance, blocks, self.design_products)
        self.conditioning.move_warm_starts(step.residual_changes)
        return step.change

    def relative(self, change: Array) -> Array:
        """A change of the coefficients, whose length is the means' in standard deviations."""
        if self.equations:
            return self.equations.root @ change / math.sqrt(self.equations.columns[0].size)
        if not self.data.mean.is_estimated:
            return change
        return self.covariance.whiten(change) / math.sqrt(change.size)

    def _scattered_noise(self) -> Array:
        """Scattered missing values act on the mean as noise of about their conditional variance."""
        metadata = self.data.metadata
        assert metadata.cell_counts is not None
        counts = metadata.subspace.select(metadata.cell_counts)
        variances = self._unseen_variances.reshape(counts.shape)
        return np.where(counts > 0, variances / np.maximum(counts, 1), 0)

    def _raw_residuals(self) -> Array:
        """All the residuals in memory, with NaN in the missing cells."""
        mean = self.data.mean
        everyone = slice(0, mean.count)
        return mean.residuals(self.given.coefficients, self.data.blocks.load(), everyone)

    def _by_block(self, residuals: Array) -> Iterator[tuple[slice, MissingCells]]:
        """The rows and the conditioned cells of each block of the raw residuals."""
        step = self.data.blocks.step(self.conditioning.block_cells)
        for start in range(0, len(residuals), step):
            rows = slice(start, min(start + step, len(residuals)))
            yield rows, self.conditioning.of_block(residuals[rows], rows)

    def completed_residuals(self) -> Array:
        """All the residuals in memory, with each missing cell at its conditional mean."""
        residuals = self._raw_residuals()
        for rows, unobserved in self._by_block(residuals):
            unobserved.fill(residuals[rows])
        return residuals

    def _drawn_residuals(self, weights: Array) -> Array:
        """All the residuals, with a conditional draw under Σ / w in each missing cell."""
        residuals = self._raw_residuals()
        rng = np.random.default_rng(0)
        for rows, unobserved in missing_by_block(residuals, self.covariance, _DRAWING_EFFORT):
            noise = self.covariance.colour(rng.standard_normal(residuals[rows].shape))
            noise /= along(np.sqrt(weights[rows]), 0, noise.ndim)
            residuals[rows] = unobserved.draw(residuals[rows], noise)
        return residuals

    def residuals(self) -> Residuals:
        """Missing cells hold draws of a fixed seed. Those move the mean, so it is fitted again.

        A formula's coefficients are drawn too. That puts back what they absorbed, which no one
        leverage for each observation could describe.
        """
        mean = self.data.mean
        everyone = slice(0, mean.count)
        weights = self.weights / self.weights.mean()
        values = self._drawn_residuals(weights)
        if self.equations:
            white = np.random.default_rng(1).standard_normal(len(self.equations.root))
            errors = np.tensordot(white, self.equations.columns, 1)
            values -= errors / along(np.sqrt(self.weights), 0, values.ndim)
        if self.equations or isinstance(mean, Held):
            return Residuals(values, weights, np.zeros(mean.count))
        inverse_gram = pseudo_inverse(mean.gram(weights))
        change = np.tensordot(inverse_gram @ mean.rows(everyone).T * weights, values, 1)
        values -= mean.at(mean.project(change, self.covariance), everyone)
        return Residuals(values, weights, mean.leverages(inverse_gram, everyone))

    def equation_slope(self) -> float:
        """The weights fall as a residual grows, which flattens the estimating equation.

        Its slope is `1 + 2 Σ (δ w′ / p) / Σ w`, for squared distances δ on p cells.
        """
        cells = np.maximum(self.cells, 1)  # An observation may have only dropped levels.
        slopes = self.tails.weight_slopes(self._guarded, cells)
        return 1 + 2 * (slopes * self.distances / cells).sum() / self.weights.sum()

    def pair_information(self, partial: bool = False) -> Sequence[Array | None]:
        assert isinstance(self._statistics, ByFactors)
        unseen = [part / self._statistics.scale for part in self.unseen]
        return pair_information(self.data.metadata, self._statistics.sets[0], unseen, partial)


class _ExpectedScatter(Scatter):
    """An E-step's scatter, or some rows' part in it times a weight. Each use takes a pass."""

    def __init__(self, e_step: EStep, rows: Array | None = None, weight: float = 1.0) -> None:
        data = e_step.data
        self.statistic_types = data.metadata.statistic_types
        self._e_step = e_step
        self._weight = weight
        self._blocks = data.blocks
        self._mean = data.mean
        self._conditioning = e_step.conditioning
        self._weights = e_step.weights
        if rows is not None:
            self._blocks = blocks_of_rows(data, rows)
            self._mean = data.mean.subset(rows)
            self._conditioning = e_step.conditioning.for_rows(rows)
            self._weights = e_step.weights[rows]

    def read(self, statistics: SufficientStatistics) -> Sums:
        assert isinstance(statistics, ExpectedStatistics)
        given = self._e_step.given
        totals = sum_over_blocks(
            self._blocks, self._mean, self._conditioning, given, statistics, self._weights
        )
        return self._e_step.joined(totals, statistics, self._weight)

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics = self.read(ByFactors([factors], self.statistic_types))
        return statistics if modes is None else [statistics[mode] for mode in modes]


class ByFactors(ExpectedStatistics):
    """The sufficient statistics of a separable model: each mode's, for each set of factors in turn.

    Attributes:
        sets: The sets of factors.
        statistic_types: The statistic to take of each mode.
        scale: The covariance over the product of the first set.
    """

    def __init__(
        self, sets: Sequence[Factors], statistic_types: StatisticTypes, scale: float = 1.0
    ) -> None:
        self.sets = sets
        self.statistic_types = statistic_types
        self.scale = scale

    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        white = whitened_block(kernel.arrange(residuals), self.sets[0])
        return white, kernel.products(white, white) / self.scale

    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        sums: Sums = []
        for index, factors in enumerate(self.sets):
            if index:
                white = whitened_block(kernel.arrange(residuals), factors)
            if weights is not None:  # The observations lie along the last axis but one.
                white *= np.sqrt(weights)[:, None]
            sums += white_statistics(white, factors, self.statistic_types, range(len(factors)))
        return sums

    def of_missing(self, unobserved: MissingCells, weights: Array) -> Sums:
        sums = []
        for factors in self.sets:
            sums += unobserved.statistics(weights, factors, self.statistic_types)
        return sums

    def of_covariance(self, covariance: Operator) -> Sums:
        assert isinstance(covariance, Kronecker)
        scatter = KroneckerScatter(covariance.factors, self.statistic_types)
        return [statistic for factors in self.sets for statistic in scatter.statistics(factors)]
