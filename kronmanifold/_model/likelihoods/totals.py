"""One pass of the E-step: what each block of observations adds to the expected scatter."""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._data.blocks import Blocks, add
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._model.gaps.routes import Gaps
from kronmanifold._model.means.base import Mean, pseudo_inverse
from kronmanifold._model.scatter.reading import Reading, Sums
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .base import Likelihood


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
