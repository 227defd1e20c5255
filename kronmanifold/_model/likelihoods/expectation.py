"""The E-step: the scatter that the data are expected to have, given the current fit.

It is the weighted scatter of the completed residuals, plus the conditional covariance `V` of each
observation's missing cells, plus what the error of the mean hides. One pass gives all that a round
of EM needs, and nothing the size of the data is kept.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._data.blocks import BLOCK_CELLS, add
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg import kernel
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.gaps.routes import Gaps, Plan
from kronmanifold._model.means.base import Mean, pseudo_inverse
from kronmanifold._model.scatter import arranged
from kronmanifold._model.scatter.base import Modes, Scatter, StatisticTypes
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

_MAX_KEPT_BLOCKS = 16


class Conditions(NamedTuple):
    """What an E-step is conditioned on.

    Attributes:
        factors: The point `B_k` of the bound.
        scale: The covariance over their product.
        coefficients: Those of the mean.
        gram: `XᵀWX`, from which the leverages come.
        tails: The tails.
        is_restricted: Whether the error of the mean counts, as in REML.
        error_scale: The covariance under which that is taken, over the product of the factors.
    """

    factors: Factors
    scale: float
    coefficients: Array
    gram: Array
    tails: Tails
    is_restricted: bool = True
    error_scale: float = 1.0

    @property
    def covariance(self) -> Kronecker:
        return Kronecker(self.factors).scaled(self.scale)


class Totals(NamedTuple):
    """Sums over observations, and a column of `rows` for each observation."""

    sums: Array  # `XᵀW` times the completed residuals
    squares: Array  # each cell's weighted sum of their squares
    seen: list[list[Array]]  # their statistics, relative to each set of factors
    variances: Array  # the diagonal of the weighted sum of the `V`
    unseen: list[list[Array]]  # its statistics
    entropy: float  # the weighted sum of the log-determinants of the `V`
    rows: list[Array]  # distances, observed cells, weights, leverages and whether simulated

    def merged(self, other: "Totals") -> "Totals":
        parts: list[Any] = [*map(add, self[:-1], other[:-1]), self.rows + other.rows]
        return Totals(*parts)


class _OnBlock:
    """The E-step on one block. It travels to workers, so it holds no data."""

    def __init__(
        self,
        mean: Mean,
        statistic_types: StatisticTypes,
        given: Conditions,
        effort: Effort | None,
        keeps: bool,
    ) -> None:
        self.mean, self.statistic_types, self.given, self.effort = (
            mean,
            statistic_types,
            given,
            effort,
        )
        self.covariance, self.inverse_gram = given.covariance, pseudo_inverse(given.gram)
        self.kept: dict[int, Gaps] | None = {} if keeps else None

    def gaps(self, block: Array, rows: slice) -> Gaps | None:
        if self.effort is None:
            return None
        if (gaps := (self.kept or {}).get(rows.start)) is None:
            known = self.effort.seeds
            effort = self.effort._replace(
                seeds=np.arange(rows.start, rows.stop) if known is None else known[rows]
            )
            gaps = Gaps(np.isnan(block), self.covariance, effort)
        if self.kept is not None:
            self.kept[rows.start] = gaps
        return gaps

    def __call__(
        self, sets: Sequence[Factors], known: Array | None, block: Array, rows: slice
    ) -> Totals:
        """The first set of factors must be the given ones, unless the weights are `known`."""
        given, gaps, modes = self.given, self.gaps(block, rows), range(len(self.statistic_types))
        residuals = self.mean.residuals(given.coefficients, block, rows)
        cells = np.full(len(block), residuals[0].size) - (gaps.counts if gaps else 0)
        residuals = gaps.fill(residuals) if gaps else residuals
        leverages = self.mean.leverages(self.inverse_gram, rows)
        weights, seen = None if known is None else known[rows], []
        distances = np.zeros(len(block))
        for factors in sets:
            white = arranged.whitened(kernel.arrange(residuals, None), factors)
            if weights is None:
                slabs = white.reshape(-1, *white.shape[-2:])
                distances = np.einsum("aij,aij->i", slabs, slabs) / given.scale
                guarded = distances + cells * leverages * given.tails.needs_leverage
                weights = given.tails.weights(guarded, cells)
            if given.tails.has_weights:
                white *= np.sqrt(weights)[:, None]
            seen.append(arranged.of_white(white, factors, self.statistic_types, modes))
        assert weights is not None
        flat = residuals.reshape(len(block), -1)
        sums = (self.mean.rows(rows).T * weights) @ flat
        squares = weights @ np.square(flat, out=flat)
        hidden: list[Any] = [0.0, [[0.0] * len(modes)] * len(sets), 0.0]
        if gaps and gaps.parts:
            shares = np.maximum(1 - weights * leverages * given.is_restricted, 0)
            hidden = [
                gaps.total_variances(shares),
                [gaps.statistics(shares, factors, self.statistic_types) for factors in sets],
                math.nan if gaps.is_simulated else shares @ gaps.logdets(),
            ]
        simulated = np.full(len(block), bool(gaps and gaps.is_simulated))
        columns = np.array([distances, cells, weights, leverages, simulated])
        return Totals(sums, squares, seen, hidden[0], hidden[1], hidden[2], [columns])


class _Computed(Scatter):
    def __init__(
        self, statistic_types: StatisticTypes, function: Callable[[Factors], list[Array]]
    ) -> None:
        self.statistic_types, self._function = statistic_types, function

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics = self._function(factors)
        return statistics if modes is None else [statistics[mode] for mode in modes]


class Expectation(Scatter):
    """One E-step, and then the scatter matrix that it stands for.

    Attributes:
        distances: Each observation's squared distance, on its observed cells.
        cells: The number of those.
        weights: Its weight.
        leverages: `xᵀ(XᵀWX)⁻¹x`.
        sums: `XᵀW` times the completed residuals, shaped as the coefficients.
        squares: The diagonal of the scatter.
        results: Its statistics relative to the given factors, and then to the `others`.
        unseen: The conditional covariances' part of the first of those.
        deviance: −2 times the log likelihood, less that of the covariance's determinant.
    """

    def __init__(
        self, data: Dataset, given: Conditions, others: Sequence[Factors], plan: Plan | None
    ) -> None:
        self.data, self.given, self.statistic_types = data, given, data.metadata.statistic_types
        self.blocks = blocks = data.blocks
        self.block_cells = plan.block_cells if plan else BLOCK_CELLS
        most = math.inf if plan and plan.is_simulated else _MAX_KEPT_BLOCKS
        keeps = blocks.in_memory and blocks.count <= most * blocks.step(self.block_cells)
        self.on_block = _OnBlock(
            data.mean, self.statistic_types, given, plan.effort if plan else None, keeps
        )
        self._error = data.mean.error(given.factors) if given.is_restricted else None

        sets = [given.factors, *others]
        totals = self._pass(sets, None)
        self.distances, self.cells, self.weights, self.leverages, simulated = np.hstack(totals.rows)
        self.is_simulated = bool(simulated.any())
        self.sums, self.unseen = totals.sums.reshape(given.coefficients.shape), totals.unseen[0]
        self.results = self._combined(sets, totals)
        self.gap_variances = totals.variances
        self.squares = (
            totals.squares / given.tails.weight_level(self.weights) + totals.variances
        ).reshape(blocks.dims)
        self.deviance = given.tails.deviance(self.distances, self.cells) - totals.entropy
        if self._error:
            self.squares += Kronecker(self._error[0]).diagonal() * given.error_scale
            self.deviance -= self._error[1]

    def _pass(self, sets: Sequence[Factors], weights: Array | None) -> Totals:
        on_block = partial(self.on_block, sets, weights)
        return self.blocks.total(on_block, Totals.merged, self.block_cells)

    def _combined(
        self, sets: Sequence[Factors], totals: Totals, weight: float = 1
    ) -> list[list[Array]]:
        # Dividing by the mean weight, which is 1 at the fixed point, takes EM there much sooner.
        level, results = self.given.tails.weight_level(self.weights), []
        for factors, seen, unseen in zip(sets, totals.seen, totals.unseen, strict=True):
            results.append([(a / level + b) * weight for a, b in zip(seen, unseen, strict=True)])
            if self._error:
                hidden = KroneckerScatter(self._error[0], self.statistic_types).statistics(factors)
                results[-1] = add(results[-1], [part * self.given.error_scale for part in hidden])
        return results

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        [statistics] = self._combined([factors], self._pass([factors], self.weights))
        return statistics if modes is None else [statistics[mode] for mode in modes]

    def release(self) -> None:
        """Free the conditioned gaps. They are worked out again if they are needed."""
        self.on_block.kept = None

    def gaps(self) -> Iterator[tuple[slice, Gaps]]:
        """Each block of observations in memory, with its gaps as this step conditioned them."""
        if self.on_block.kept:
            for start, kept in sorted(self.on_block.kept.items()):
                yield slice(start, start + len(kept.counts)), kept
            return
        values, step = self.blocks.load(), self.blocks.step(self.block_cells)
        for start in range(0, len(values), step):
            rows = slice(start, min(start + step, len(values)))
            if gaps := self.on_block.gaps(values[rows], rows):
                yield rows, gaps

    def of_rows(self, rows: Array, weight: float) -> Scatter:
        """The scatter of some of the observations, times `weight`."""
        data, on_block = self.data, self.on_block
        blocks = data.source.subset(rows).restricted(data.metadata.subspace.kept)
        effort = on_block.effort and on_block.effort._replace(seeds=rows, warm=None)
        own = _OnBlock(
            data.mean.subset(rows), self.statistic_types, self.given, effort or None, True
        )
        on_rows, weights = partial(blocks.total, combine=Totals.merged), self.weights[rows]

        def statistics(factors: Factors) -> list[Array]:
            totals = on_rows(partial(own, [factors], weights), cells=self.block_cells)
            return self._combined([factors], totals, weight)[0]

        return _Computed(self.statistic_types, statistics)

    @property
    def guarded_distances(self) -> Array:
        return self.distances + self.cells * self.leverages * self.given.tails.needs_leverage

    def refitted_tails(self) -> Tails:
        return self.given.tails.refitted(self.guarded_distances, self.cells)

    def mean_step(self) -> Array:
        """The change that takes the coefficients to their fit to the completed data: EM's own."""
        mean = self.data.mean
        change = np.tensordot(pseudo_inverse(mean.gram(self.weights)), self.sums, 1)
        return mean.project(change, self.given.factors)
