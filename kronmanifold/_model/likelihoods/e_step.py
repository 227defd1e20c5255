"""The E-step: the scatter that the data are expected to have, given the current fit.

With r an observation's residuals, completed by the conditional means of its gaps, w its weight, h
its leverage and V the conditional covariance of its gaps, that scatter is

    Σ w r rᵀ / level  +  Σ (1 − w h) V  +  what the error of a pooled mean hides.

The level is the tails' `weight_level`, which is 1 for normal tails and the mean weight for t.
One pass gives all that a round of EM needs of it, and nothing the size of the data is kept.
"""

import math
from collections.abc import Sequence

import numpy as np

from kronmanifold._data.blocks import Blocks, add
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.linalg.modes import outer
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._model.scatter.base import Modes, Scatter
from kronmanifold._model.scatter.by_factors import ByFactors
from kronmanifold._model.scatter.reading import Reading, Sums
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .base import Likelihood
from .expectation import Expectation, Residuals
from .information import pair_information, partial_information
from .totals import Conditions, Pass, Totals, guarded_distances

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
