"""The E-step: the scatter that the data are expected to have, given the current fit.

With r an observation's residuals, completed by the conditional means of its gaps, w its weight, h
its leverage and V the conditional covariance of its gaps, that scatter is

    Σ w r rᵀ / mean(w)  +  Σ (1 − w h) V  +  what the error of a pooled mean hides.

One pass gives all that a round of EM needs of it, and nothing the size of the data is kept.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kronmanifold._data.blocks import Blocks, add
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._model.scatter.base import Modes, Scatter, StatisticTypes
from kronmanifold._model.scatter.kronecker import KroneckerScatter
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .base import Likelihood
from .expectation import Expectation, Residuals
from .information import pair_information
from .totals import Conditions, Pass, Statistics, Totals, guarded_distances


class _ComputedScatter(Scatter):
    """A scatter matrix that takes a pass over the data for each set of factors."""

    def __init__(
        self, statistic_types: StatisticTypes, compute: Callable[[Factors], Statistics]
    ) -> None:
        self.statistic_types = statistic_types
        self._compute = compute

    def statistics(self, factors: Factors, modes: Modes = None) -> Statistics:
        statistics = self._compute(factors)
        return statistics if modes is None else [statistics[mode] for mode in modes]


class _Rows:
    """The statistics of some observations' part in an E-step's scatter, times a weight."""

    def __init__(self, e_step: "EStep", one_pass: Pass, blocks: Blocks, weight: float) -> None:
        self._e_step = e_step
        self._pass = one_pass
        self._blocks = blocks
        self._weight = weight

    def __call__(self, factors: Factors) -> Statistics:
        totals = self._pass._replace(relative_to=[factors]).over(self._blocks)
        [statistics] = self._e_step.expected_statistics(totals, [factors], self._weight)
        return statistics


class EStep(Expectation):
    """One pass over the data, and what it shows.

    Args:
        data: The observations.
        likelihood: It must be under the covariance of `given`.
        given: The current fit.
        other_sets: More sets of factors, relative to which the statistics are wanted.

    Attributes:
        distances: Each observation's squared distance, on its observed cells.
        cells: The number of those.
        design_products: `XᵀW` times the completed residuals, shaped as the coefficients.
        statistics: The scatter's, relative to the given factors and then to each other set.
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
        other_sets: Sequence[Factors] = (),
    ) -> None:
        self.data = data
        self.likelihood = likelihood
        self.given = given
        self.tails = given.tails
        sets = [given.factors, *other_sets]
        self._pass = Pass(likelihood, data.mean, given, data.metadata.statistic_types, sets)
        self._mean_error = data.mean.error(given.factors) if given.is_restricted else None
        blocks = data.blocks
        totals = self._pass.over(blocks)

        each = totals.by_observation()
        self.distances = each.distances
        self.cells = each.cells
        self.weights = each.weights
        self._guarded = guarded_distances(self.tails, each.distances, each.cells, each.leverages)
        self._weight_level = self.tails.weight_level(self.weights)
        self.is_simulated = totals.is_simulated
        self.unseen = totals.unseen
        self.design_products = totals.completed.design_products.reshape(given.coefficients.shape)
        self.statistics = self.expected_statistics(totals, sets)

        squares = totals.completed.squares / self._weight_level + totals.unseen.variances
        self.squares = squares.reshape(blocks.dims)
        self.deviance = self.tails.deviance(self.distances, self.cells) - totals.unseen.logdet
        if self._mean_error:
            hidden_factors, hidden_logdet = self._mean_error
            self.squares += Kronecker(hidden_factors).diagonal() * given.error_scale
            self.deviance -= hidden_logdet

    def expected_statistics(
        self, totals: Totals, sets: Sequence[Factors], weight: float = 1.0
    ) -> list[Statistics]:
        """For each set of factors, the sum of the scatter's three terms.

        `weight` multiplies the two that are sums over the observations.
        """
        results = []
        for index, factors in enumerate(sets):
            seen = totals.completed.statistics[index]
            unseen = totals.unseen.statistics[index]
            statistics = [
                (of_residuals / self._weight_level + of_gaps) * weight
                for of_residuals, of_gaps in zip(seen, unseen, strict=True)
            ]
            if self._mean_error:
                hidden_factors, _ = self._mean_error
                hidden = KroneckerScatter(hidden_factors, self._pass.statistic_types)
                scale = self.given.error_scale
                statistics = add(statistics, [part * scale for part in hidden.statistics(factors)])
            results.append(statistics)
        return results

    @property
    def covariance(self) -> Kronecker:
        return self.given.covariance

    @property
    def coefficients(self) -> Array:
        return self.data.at_all_levels(self.given.coefficients)

    @property
    def scatter(self) -> Scatter:
        """The expected scatter, for an optimizer that asks for it at other factors."""
        one_pass = self._pass._replace(known_weights=self.weights)
        compute = _Rows(self, one_pass, self.data.blocks, 1.0)
        return _ComputedScatter(one_pass.statistic_types, compute)

    def of_rows(self, rows: Array, weight: float) -> Scatter:
        blocks = self.data.source.subset(rows).restricted(self.data.metadata.subspace.kept)
        one_pass = self._pass._replace(
            likelihood=self.likelihood.for_rows(rows),
            mean=self.data.mean.subset(rows),
            known_weights=self.weights[rows],
        )
        return _ComputedScatter(one_pass.statistic_types, _Rows(self, one_pass, blocks, weight))

    def refitted_tails(self) -> Tails:
        return self.tails.refitted(self._guarded, self.cells)

    def refitted_mean_change(self) -> Array:
        """`(XᵀWX)⁻¹ XᵀW r`, which takes the coefficients to their fit to the completed data."""
        mean = self.data.mean
        change = np.tensordot(pseudo_inverse(mean.gram(self.weights)), self.design_products, 1)
        return mean.project(change, self.given.factors)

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

    def residuals(self) -> Residuals:
        """The draws have a fixed seed. They move the mean a little, so it is fitted to them."""
        mean = self.data.mean
        everyone = slice(0, mean.count)
        weights = self.weights / self.weights.mean()
        values = self.likelihood.drawn(self._raw_residuals(), weights, np.random.default_rng(0))
        inverse_gram = pseudo_inverse(mean.gram(weights))
        change = np.tensordot(inverse_gram @ mean.rows(everyone).T * weights, values, 1)
        values -= mean.at(mean.project(change, self.given.factors), everyone)
        return Residuals(values, weights, mean.leverages(inverse_gram, everyone))

    def equation_slope(self) -> float:
        """The weights fall as a residual grows, which flattens the estimating equation.

        Its slope is `1 + 2 Σ (δ w′ / p) / Σ w`, for squared distances δ on p cells.
        """
        cells = np.maximum(self.cells, 1)  # An observation may have only dropped levels.
        slopes = self.tails.weight_slopes(self._guarded, cells)
        return 1 + 2 * (slopes * self.distances / cells).sum() / self.weights.sum()

    def pair_information(self) -> Sequence[Array | None]:
        metadata = self.data.metadata
        information = list(metadata.pair_information)
        for mode, shares in enumerate(information):
            if shares is None:
                continue
            root = self.given.factors[mode].root
            # It is a plain zero if the only gaps are in levels that were dropped.
            unseen = np.broadcast_to(self.unseen.statistics[0][mode], root.shape)
            unseen = unseen / (metadata.fibres(mode) * self.given.scale)
            embedding = metadata.subspace.embeddings[mode]
            if embedding is not None:
                root = embedding @ root
            information[mode] = pair_information(shares, root @ root.T, root @ unseen @ root.T)
        return information
