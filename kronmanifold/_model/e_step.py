"""The E-step: the scatter that the data are expected to have, given the current fit.

With r an observation's residuals, completed by the conditional means of its gaps, w its weight, h
its leverage and V the conditional covariance of its gaps, that scatter is

    Σ w r rᵀ / level  +  Σ (1 − w h) V  +  what the error of a pooled mean hides.

The level is the tails' `weight_level`, which is 1 for normal tails and the mean weight for t.
One pass gives all that a round of EM needs of it, and nothing the size of the data is kept.

How much the observed cells tell of each correlation of a mode, under a separable model.

The share of fibres in which both levels are observed is the answer when cells are independent.
When they are strongly correlated, the other fibres make up for much of what is missing, and that
share alone would make intervals too wide.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, Blocks, add
from kronmanifold._linalg import kernel
from kronmanifold._linalg.dense import along, correlation_matrix, spreads
from kronmanifold._linalg.factors import DiagonalFactor, Factors
from kronmanifold._linalg.modes import outer
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array
from kronmanifold._variational.scatter import (
    KroneckerScatter,
    Modes,
    Reading,
    Scatter,
    StatisticTypes,
    Sums,
    white_statistics,
    whitened_block,
)

from .dataset import Dataset
from .expectation import Expectation, Residuals
from .least_squares import by_coefficients, by_missing_cells, can_solve_directly, directly
from .mean import Mean, pseudo_inverse
from .missing import Gaps, NoGaps, Plan, Routing, gaps_by_block
from .missing_base import Effort
from .tails import Tails


class ByFactors(Reading):
    """Each mode's statistic, relative to each of some sets of factors in turn.

    Attributes:
        sets: The sets of factors.
        statistic_types: What to take of each mode.
        scale: The covariance over the product of the first set.
    """

    def __init__(
        self, sets: Sequence[Factors], statistic_types: StatisticTypes, scale: float = 1.0
    ) -> None:
        self.sets = sets
        self.statistic_types = statistic_types
        self.scale = scale

    def by_set(self, sums: Sums) -> list[list[Array]]:
        """The sums, as one list of the modes' statistics for each set."""
        modes = len(self.statistic_types)
        return [sums[start : start + modes] for start in range(0, len(sums), modes)]

    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        white = _whitened(residuals, self.sets[0])
        return white, kernel.products(white, white) / self.scale

    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        first, *others = self.sets
        sums = self._of_white(white, weights, first)
        for factors in others:
            sums += self._of_white(_whitened(residuals, factors), weights, factors)
        return sums

    def _of_white(self, white: Array, weights: Array | None, factors: Factors) -> Sums:
        if weights is not None:
            white *= np.sqrt(weights)[:, None]
        return white_statistics(white, factors, self.statistic_types, range(len(factors)))

    def of_gaps(self, gaps: Gaps, weights: Array) -> Sums:
        sums = []
        for factors in self.sets:
            sums += gaps.statistics(weights, factors, self.statistic_types)
        return sums

    def of_covariance(self, covariance: Operator) -> Sums:
        assert isinstance(covariance, Kronecker)
        scatter = KroneckerScatter(covariance.factors, self.statistic_types)
        return [statistic for factors in self.sets for statistic in scatter.statistics(factors)]


def _whitened(residuals: Array, factors: Factors) -> Array:
    """A copy in the kernel's layout, where the observations lie along the last axis but one."""
    return whitened_block(kernel.arrange(residuals, None), factors)


class Likelihood(ABC):
    """How the cells that are missing follow from those that are observed, under one covariance.

    It travels to workers with each block, so it holds no observations.

    Attributes:
        block_cells: The cells in a block of one pass over the data.
        least_tolerance: A residual below which it is pointless to go.
        needs_em: Whether it changes the scatter, so that even a normal fit takes rounds of EM.
    """

    block_cells = BLOCK_CELLS
    least_tolerance = 0.0
    needs_em = True

    def __init__(self, data: Dataset, like: Operator | None = None, is_exact: bool = False) -> None:
        """Plan for these data.

        Args:
            data: The observations.
            like: A covariance of the kind that it will be put under, if that is not separable.
            is_exact: Whether to simulate nothing that can be worked out, however dearly.
        """
        return

    @classmethod
    @abstractmethod
    def suits(cls, data: Dataset) -> bool:
        """Whether it is the likelihood of these data."""

    @abstractmethod
    def gaps(self, block: Array, rows: slice) -> Gaps:
        """The gaps of a block of observations, conditioned on its other cells."""

    def under(self, covariance: Operator, accuracy: float) -> Self:
        """The same likelihood under another covariance.

        Args:
            covariance: That of one observation.
            accuracy: The error to allow in a filled cell, in conditional standard deviations.
        """
        return self

    def for_rows(self, rows: Array) -> Self:
        """The same likelihood for some of the observations, which are numbered anew from 0."""
        return self

    def blocks_with_gaps(self, blocks: Blocks) -> Iterator[tuple[slice, Gaps]]:
        """The rows and the conditioned gaps of each block, unless the data have none."""
        return iter(())

    def release(self) -> None:
        """Free what is kept of the gaps. It is worked out again if it is needed."""
        return

    def mean_step(self, e_step: "EStep") -> Array:
        """The change of the mean's coefficients that follows an E-step."""
        return e_step.refitted_mean_change()

    def drawn(self, residuals: Array, weights: Array, rng: np.random.Generator) -> Array:
        """The residuals, with a draw from its conditional distribution written into each gap.

        An observation of weight w has the covariance over w.
        """
        return residuals


def _gain(shares: Array, factor: Array, unseen: Array) -> Array:
    """The information on each correlation, over that if the cells were independent.

    Fisher's z of a pair is half the log ratio of the variances of its sum and its difference.
    The information on those two follows from how much of each is unseen. It is taken relative to
    what independent cells would give, so that `shares` still says how the gaps overlap.

    Args:
        shares: The share of fibres in which both of two levels are observed.
        factor: The mode's covariance.
        unseen: The part of it that is conditional variance of missing cells.
    """
    spread = spreads(factor)
    rho = correlation_matrix(factor)
    unseen = unseen / spread / spread[:, None]
    first = unseen.diagonal()[:, None]
    second = unseen.diagonal()
    with np.errstate(all="ignore"):
        of_sum = (1 - (first + second + 2 * unseen) / (2 + 2 * rho)) ** 2
        of_difference = (1 - (first + second - 2 * unseen) / (2 - 2 * rho)) ** 2
        shared = (first - second) ** 2 / (4 - 4 * rho**2)
        determinant = of_sum * of_difference - shared**2
        information = 2 * determinant / (of_sum + of_difference + 2 * shared)
        gain = information / np.outer(shares.diagonal(), shares.diagonal())
    return np.where(np.isfinite(gain), gain, 1)


def pair_information(shares: Array, factor: Array, unseen: Array) -> Array:
    """The share of complete data's information on each correlation that the data hold."""
    return np.minimum(shares * np.maximum(_gain(shares, factor, unseen), 1), 1)


def partial_information(shares: Array, precision: Array, unseen: Array) -> Array:
    """The same for each partial correlation, which is that of two levels' regression residuals.

    Those are `P y`, with the covariance P and the `unseen` part `P U P`. A gap in any level hides
    some of them, so they can have less information than independent cells would.
    """
    return np.minimum(shares * _gain(shares, precision, unseen), 1)


class Conditions(NamedTuple):
    """The current fit, on which an E-step is conditioned.

    Attributes:
        covariance: That of one observation, at the kept levels.
        coefficients: Those of the mean, at the kept levels.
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


class Completed(NamedTuple):
    """Weighted sums over the residuals, with each gap at its conditional mean."""

    design_products: Array  # `XᵀW r`, of shape (q, p)
    squares: Array  # the diagonal of `Σ w r rᵀ`, of shape (p,)
    sums: Sums  # what the reading takes of that matrix


class Unseen(NamedTuple):
    """Sums over the conditional covariances V of the gaps, each weighted by `1 − w h`."""

    variances: Array  # the diagonal, of shape (p,)
    sums: Sums  # what the reading takes of them
    logdet: float  # NaN where V is simulated


class ByObservation(NamedTuple):
    """Each has an entry for each observation."""

    distances: Array  # `rᵀ Σ⁻¹ r` on the observed cells
    cells: Array  # the number of those
    weights: Array
    leverages: Array  # `h = xᵀ (XᵀWX)⁻¹ x`


class Totals(NamedTuple):
    """What some blocks of observations add up to."""

    completed: Completed
    unseen: Unseen
    blocks: list[ByObservation]
    is_simulated: bool

    def merged(self, later: "Totals") -> "Totals":
        return Totals(
            completed=Completed._make(map(add, self.completed, later.completed)),
            unseen=Unseen._make(map(add, self.unseen, later.unseen)),
            blocks=self.blocks + later.blocks,
            is_simulated=self.is_simulated or later.is_simulated,
        )

    def by_observation(self) -> ByObservation:
        return ByObservation._make(map(np.concatenate, zip(*self.blocks, strict=True)))


def guarded_distances(tails: Tails, distances: Array, cells: Array, leverages: Array) -> Array:
    """`δ + p h`, where the tails need it: the distance with what the mean has absorbed of it."""
    return distances + cells * leverages if tails.needs_leverage else distances


class Pass(NamedTuple):
    """A pass over the data. It travels to workers, so it holds no observations.

    Attributes:
        likelihood: It conditions the gaps.
        mean: The model of the mean.
        given: The current fit.
        reading: What to take of the scatter.
        known_weights: The observations' weights. If None, they are taken from the distances, for
            which the reading must belong to the given covariance.
        log_variances: A fixed log variance for each cell, of shape `(p,)`, if the weights change
            from one pass to the next while cells are missing.
    """

    likelihood: Likelihood
    mean: Mean
    given: Conditions
    reading: Reading
    known_weights: Array | None = None
    log_variances: Array | None = None

    def over(self, blocks: Blocks) -> Totals:
        return blocks.total(self._on_block, Totals.merged, self.likelihood.block_cells)

    def _on_block(self, block: Array, rows: slice) -> Totals:
        """Fill the gaps, weigh each observation by its distance, and sum."""
        gaps = self.likelihood.gaps(block, rows)
        residuals = gaps.fill(self.mean.residuals(self.given.coefficients, block, rows))
        cells = residuals[0].size - gaps.counts
        leverages = self.mean.leverages(pseudo_inverse(self.given.gram), rows)

        white, distances = self.reading.whitened(residuals)
        tails = self.given.tails
        if self.known_weights is None:
            weights = tails.weights(guarded_distances(tails, distances, cells, leverages), cells)
        else:
            weights = self.known_weights[rows]

        sums = self.reading.of_residuals(residuals, white, weights if tails.has_weights else None)
        flat = residuals.reshape(len(block), -1)
        design_products = (self.mean.rows(rows).T * weights) @ flat
        squares = weights @ np.square(flat, out=flat)
        return Totals(
            completed=Completed(design_products, squares, sums),
            unseen=self._unseen(block, gaps, weights * leverages),
            blocks=[ByObservation(distances, cells, weights, leverages)],
            is_simulated=gaps.is_simulated,
        )

    def _unseen(self, block: Array, gaps: Gaps, absorbed: Array) -> Unseen:
        """A mean that is integrated out absorbs the share `w h` of each observation's V.

        `log|V|` takes the same shares, so that EM's objective has the scatter as its gradient.
        The absorbed share is taken at fixed variances, or the units of the data would decide
        whether a change of the weights raises that objective.
        """
        shares = np.maximum(1 - absorbed, 0) if self.given.is_restricted else np.ones(len(absorbed))
        logdet = math.nan if gaps.is_simulated else float(shares @ gaps.logdets())
        if self.log_variances is not None:
            is_missing = np.isnan(block).reshape(len(block), -1)
            logdet += float((1 - shares) @ is_missing @ self.log_variances)
        return Unseen(
            variances=gaps.total_variances(shares),
            sums=self.reading.of_gaps(gaps, shares),
            logdet=logdet,
        )


# For each of its coefficients, the error of a pooled mean may hide this many times the scatter.
_MOST_HIDDEN = 2


class _ExpectedScatter(Scatter):
    """Some observations' part in an E-step's scatter, times a weight. Each reading takes a pass."""

    def __init__(self, e_step: "EStep", one_pass: Pass, blocks: Blocks, weight: float) -> None:
        self.statistic_types = e_step.data.metadata.statistic_types
        self._e_step = e_step
        self._pass = one_pass
        self._blocks = blocks
        self._weight = weight

    def read(self, reading: Reading) -> Sums:
        totals = self._pass._replace(reading=reading).over(self._blocks)
        return self._e_step.expected_sums(totals, reading, self._weight)

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics = self.read(ByFactors([factors], self.statistic_types))
        return statistics if modes is None else [statistics[mode] for mode in modes]


class EStep(Expectation):
    """One pass over the data, and what it shows.

    Args:
        data: The observations.
        likelihood: It must be under the covariance of `given`.
        given: The current fit.
        reading: What to take of the expected scatter. It must belong to that covariance too.
        known_weights: The observations' weights, if they are not to follow from the distances.

    Attributes:
        sums: What the reading took.
        distances: Each observation's squared distance, on its observed cells.
        cells: The number of those.
        design_products: `XᵀW` times the completed residuals, shaped as the coefficients.
        squares: The diagonal of the scatter, shaped as an observation.
        unseen: The part of the scatter that is conditional covariance.
        deviance: −2 times the log likelihood, less that of the covariance's determinant.
    """

    is_plain = False

    def __init__(
        self,
        data: Dataset,
        likelihood: Likelihood,
        given: Conditions,
        reading: Reading,
        known_weights: Array | None = None,
    ) -> None:
        self.data = data
        self.likelihood = likelihood
        self.given = given
        self.reading = reading
        self.tails = given.tails
        log_variances = None
        if data.has_gaps and given.tails.has_weights:
            log_variances = np.log(outer(data.variances)).ravel()
        self._pass = Pass(likelihood, data.mean, given, reading, known_weights, log_variances)
        self._mean_error = data.mean.error(given.covariance) if given.is_restricted else None
        blocks = data.blocks
        totals = self._pass.over(blocks)

        each = totals.by_observation()
        self.distances = each.distances
        self.cells = each.cells
        self.weights = each.weights
        self._guarded = guarded_distances(self.tails, each.distances, each.cells, each.leverages)
        self._weight_level = self.tails.weight_level(self._guarded, self.cells, self.weights)
        self.is_simulated = totals.is_simulated
        self.unseen = totals.unseen
        self.design_products = totals.completed.design_products.reshape(given.coefficients.shape)

        squares = totals.completed.squares / self._weight_level + totals.unseen.variances
        self.squares = squares.reshape(blocks.dims)
        self.deviance = self.tails.deviance(self.distances, self.cells) - totals.unseen.logdet
        self._mean_error_weight = 0.0
        if self._mean_error:
            self._add_mean_error(self._mean_error)
        self.sums = self.expected_sums(totals, reading)

    def _add_mean_error(self, error: Operator) -> None:
        """Add what a pooled mean's error hides, once for each column of the design.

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
        self._mean_error_weight = share * weight
        self.squares += self._mean_error_weight * variances
        divergence = seen_over_hidden.size * (share - 1 - math.log(share))
        self.deviance += columns * (divergence - error.logdet())

    def expected_sums(self, totals: Totals, reading: Reading, weight: float = 1.0) -> Sums:
        """What a reading takes of the scatter's three terms together.

        `weight` multiplies the two that are sums over the observations.
        """
        pairs = zip(totals.completed.sums, totals.unseen.sums, strict=True)
        sums = [(seen / self._weight_level + unseen) * weight for seen, unseen in pairs]
        if self._mean_error:
            hidden = reading.of_covariance(self._mean_error)
            sums = add(sums, [part * self._mean_error_weight for part in hidden])
        return sums

    @property
    def covariance(self) -> Operator:
        return self.given.covariance

    @property
    def coefficients(self) -> Array:
        return self.data.at_all_levels(self.given.coefficients)

    @property
    def scatter(self) -> Scatter:
        """The expected scatter, for an optimizer that asks for it at other factors."""
        one_pass = self._pass._replace(known_weights=self.weights)
        return _ExpectedScatter(self, one_pass, self.data.blocks, 1.0)

    def of_rows(self, rows: Array, weight: float) -> Scatter:
        blocks = self.data.source.subset(rows).restricted(self.data.metadata.subspace.kept)
        one_pass = self._pass._replace(
            likelihood=self.likelihood.for_rows(rows),
            mean=self.data.mean.subset(rows),
            known_weights=self.weights[rows],
        )
        return _ExpectedScatter(self, one_pass, blocks, weight)

    def refitted_tails(self) -> Tails:
        return self.tails.refitted(self._guarded, self.cells)

    def refitted_mean_change(self) -> Array:
        """`(XᵀWX)⁻¹ XᵀW r`, which takes the coefficients to their fit to the completed data."""
        mean = self.data.mean
        change = np.tensordot(pseudo_inverse(mean.gram(self.weights)), self.design_products, 1)
        return mean.project(change, self.covariance)

    def _raw_residuals(self) -> Array:
        """All of them in memory, with NaN in the gaps."""
        mean = self.data.mean
        everyone = slice(0, mean.count)
        return mean.residuals(self.given.coefficients, self.data.blocks.load(), everyone)

    def completed_residuals(self) -> Array:
        """All of them in memory, with each gap at its conditional mean."""
        residuals = self._raw_residuals()
        for rows, gaps in self.likelihood.blocks_with_gaps(self.data.blocks):
            gaps.fill(residuals[rows])
        return residuals

    def _drawn(self, weights: Array) -> Array:
        """All the residuals in memory, with a conditional draw in each gap."""
        return self.likelihood.drawn(self._raw_residuals(), weights, np.random.default_rng(0))

    def residuals(self) -> Residuals:
        """The draws have a fixed seed. They move the mean a little, so it is fitted to them."""
        mean = self.data.mean
        everyone = slice(0, mean.count)
        weights = self.weights / self.weights.mean()
        values = self._drawn(weights)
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
        assert isinstance(self.reading, ByFactors)
        metadata = self.data.metadata
        information = list(metadata.pair_information)
        for mode, shares in enumerate(information):
            if shares is None:
                continue
            factor = self.reading.sets[0][mode]
            root = factor.whitener.T if partial else factor.root
            # It is a plain zero if the only gaps are in levels that were dropped.
            unseen = np.broadcast_to(self.unseen.sums[mode], root.shape)
            unseen = unseen / (metadata.fibres(mode) * self.reading.scale)
            embedding = metadata.subspace.embeddings[mode]
            if embedding is not None:
                root = embedding @ root
            of_pairs = partial_information if partial else pair_information
            information[mode] = of_pairs(shares, root @ root.T, root @ unseen @ root.T)
        return information


class Complete(Likelihood):
    needs_em = False

    @classmethod
    def suits(cls, data: Dataset) -> bool:
        return not data.has_gaps

    def gaps(self, block: Array, rows: slice) -> Gaps:
        return NoGaps(len(block))


# Conditioned gaps can take far more memory than the data, so only so many blocks keep theirs.
_MOST_KEPT_BLOCKS = 16
# Simulated draws move a fit by far more than this.
_SIMULATED_TOLERANCE = 1e-4
# One draw does not repay the factorisation of more gaps than this.
_DRAWING_EFFORT = Effort(exact_limit=2000)


class WithGaps(Likelihood):
    """Conditions each block's gaps by the routes that were planned for the data.

    Where memory allows it keeps them, since the mean's step and later passes need them again. All
    rounds share each block's routing, and the solutions from which an iterative route starts.
    """

    def __init__(self, data: Dataset, like: Operator | None = None, is_exact: bool = False) -> None:
        metadata = data.metadata
        self._covariance = like or Kronecker([DiagonalFactor(own) for own in data.variances])
        sample = metadata.subspace.select(np.isnan(data.moments.sample))
        if is_exact:
            plan = Plan.of(sample, self._covariance, Effort())
        else:
            statistics = metadata.statistic_types
            plan = Plan.for_fitting(sample, self._covariance, statistics, data.mean.count)
        self.block_cells = plan.block_cells
        if plan.is_simulated:
            self.least_tolerance = _SIMULATED_TOLERANCE

        blocks = data.blocks
        has_few_blocks = blocks.count <= _MOST_KEPT_BLOCKS * blocks.step(plan.block_cells)
        self._keeps = blocks.in_memory and (plan.is_simulated or has_few_blocks)
        self._kept: dict[int, Gaps] = {}
        self._routings: dict[int, Routing] = {}
        self._effort = plan.effort._replace(warm={} if blocks.in_memory else None)

    @classmethod
    def suits(cls, data: Dataset) -> bool:
        return data.has_gaps

    def _twin(self, effort: Effort) -> Self:
        twin = copy.copy(self)
        twin.__dict__.update(_effort=effort, _kept={})
        return twin

    def under(self, covariance: Operator, accuracy: float) -> Self:
        twin = self._twin(self._effort._replace(accuracy=accuracy))
        twin._covariance = covariance  # noqa: SLF001  (A copy of this object.)
        return twin

    def for_rows(self, rows: Array) -> Self:
        twin = self._twin(self._effort._replace(seeds=rows, warm=None))
        twin._routings = {}  # noqa: SLF001  (A copy of this object.)
        return twin

    def gaps(self, block: Array, rows: slice) -> Gaps:
        if rows.start in self._kept:
            return self._kept[rows.start]
        own_seeds = self._effort.seeds
        seeds = np.arange(rows.start, rows.stop) if own_seeds is None else own_seeds[rows]
        effort = self._effort._replace(seeds=seeds)
        missing = np.isnan(block)
        routing = self._routings.get(rows.start) or Routing.of(missing, self._covariance, effort)
        gaps = Gaps(missing, self._covariance, effort, routing)
        if self._keeps:
            self._routings[rows.start] = routing
            self._kept[rows.start] = gaps
        return gaps

    def _kept_blocks(self) -> list[tuple[slice, Gaps]]:
        return [
            (slice(start, start + len(gaps.counts)), gaps)
            for start, gaps in sorted(self._kept.items())
        ]

    def blocks_with_gaps(self, blocks: Blocks) -> Iterator[tuple[slice, Gaps]]:
        if self._kept:
            yield from self._kept_blocks()
            return
        values = blocks.load()
        step = blocks.step(self.block_cells)
        for start in range(0, len(values), step):
            rows = slice(start, min(start + step, len(values)))
            yield rows, self.gaps(values[rows], rows)

    def release(self) -> None:
        self._keeps = False
        self._kept = {}

    def mean_step(self, e_step: "EStep") -> Array:
        """To the best coefficients, if the conditioned gaps are at hand. Else it is EM's step."""
        if not self._kept or not e_step.data.mean.is_estimated:
            return e_step.refitted_mean_change()
        blocks = self._kept_blocks()
        if can_solve_directly(e_step, blocks):
            return directly(e_step, blocks)
        if not e_step.is_simulated:
            return by_coefficients(e_step, blocks)
        step = by_missing_cells(e_step, blocks)
        self._move_warm_starts(step.residual_changes)
        return step.change

    def _move_warm_starts(self, changes: list[Array]) -> None:
        """Start the next round's fills from where the mean's step is known to take them."""
        warm = self._effort.warm or {}
        for row, change in enumerate(changes):
            if row in warm:
                warm[row] = warm[row] + change

    def drawn(self, residuals: Array, weights: Array, rng: np.random.Generator) -> Array:
        for rows, gaps in gaps_by_block(residuals, self._covariance, _DRAWING_EFFORT):
            noise = self._covariance.colour(rng.standard_normal(residuals[rows].shape))
            noise /= along(np.sqrt(weights[rows]), 0, noise.ndim)
            residuals[rows] = gaps.draw(residuals[rows], noise)
        return residuals


# The first that suits the data is theirs.
LIKELIHOODS: list[type[Likelihood]] = [WithGaps, Complete]


def likelihood_type(data: Dataset) -> type[Likelihood]:
    return next(kind for kind in LIKELIHOODS if kind.suits(data))


def likelihood_of(
    data: Dataset, like: Operator | None = None, is_exact: bool = False
) -> Likelihood:
    return likelihood_type(data)(data, like, is_exact)
