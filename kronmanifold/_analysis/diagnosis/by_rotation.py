"""Quick refits of complete data with full factors and ample fibres, where no prior is needed.

Such a fit does not depend on the basis of any mode, so it is made on data that the model has
already whitened. A simulated twin is then plain white noise.
"""

import math

import numpy as np

from kronmanifold._inference.solving.loop import FAILURES, strict_arithmetic
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import cholesky, identity, lower_inverse
from kronmanifold._model.likelihoods.totals import guarded_distances
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._model.scatter.cycle import Rotation
from kronmanifold._types import Array

from .refits import Refit, Refits

# A fit ends after a sweep that changes no factor by more than this. The next would do far less.
_TOLERANCE = 5e-3
_MOST_SWEEPS = 200


class ByRotation(Refits):
    """Alternates the weights and the mean with a sweep. An observation is a column of cells."""

    def __init__(self, solution: Solution) -> None:
        data = solution.data
        self._metadata = data.metadata
        self._mean = data.mean
        self._tails = solution.e_step.tails
        self._covariance = covariance = solution.filling_covariance
        self._cells = np.full(data.mean.count, covariance.order)
        white = covariance.whiten(solution.e_step.completed_residuals())
        columns = white.reshape(len(white), -1).T
        self.observed, self._has_converged = self._fit(columns, solution.e_step.weights)

    @classmethod
    def of(cls, solution: Solution) -> "ByRotation | None":
        """Those of a solution, if they suit its model and can fit its data."""
        data = solution.data
        metadata = data.metadata
        is_plain = not (data.has_gaps or data.mean.pooled or solution.model.noise)
        if metadata.structured_modes or not (is_plain and metadata.has_ample_fibres):
            return None
        try:
            with strict_arithmetic():
                refits = cls(solution)
        except FAILURES:
            return None
        return refits if refits._has_converged else None

    def drawn(self, rng: np.random.Generator) -> Refit:
        count = self._mean.count
        noise = rng.standard_normal((count, self._covariance.order))
        refit, _ = self._fit(noise.T, np.ones(count))
        return refit

    def _centred(self, white: Array, weights: Array) -> tuple[Array, Array]:
        """The residuals of weighted least squares, and each observation's leverage."""
        mean = self._mean
        everyone = slice(0, mean.count)
        design = mean.rows(everyone)
        inverse_gram = pseudo_inverse(mean.gram(weights))
        if mean.is_estimated:
            coefficients = white.dot(design.dot(inverse_gram) * weights[:, None])
            white = white - coefficients.dot(design.T)
        return white, mean.leverages(inverse_gram, everyone)

    def _swept(self, white: Array, weights: Array, roots: list[Array]) -> tuple[Array, float]:
        """Update the `roots`, and give the data under them and the largest relative change."""
        scales = np.sqrt(weights / weights.mean())
        rotation = Rotation((white * scales).reshape(*self._covariance.dims, -1))
        largest = 0.0
        for mode, root in enumerate(roots):
            statistic = rotation.gram() / self._metadata.fibres(mode)
            change = statistic - identity(len(root))
            largest = max(largest, math.sqrt(np.vdot(change, change) / len(root)))
            step = cholesky(statistic)
            rotation.advance(lower_inverse(step))
            roots[mode] = root.dot(step)
        return rotation.rows.reshape(white.shape) / scales, largest

    def _fit(self, white: Array, weights: Array) -> tuple[Refit, bool]:
        """The fit of whitened data of shape `(p, n)`, and whether it converged."""
        roots = [factor.root for factor in self._covariance.factors]
        for _ in range(_MOST_SWEEPS):
            white, leverages = self._centred(white, weights)
            white, change = self._swept(white, weights, roots)
            distances = np.einsum("ij,ij->j", white, white)
            guarded = guarded_distances(self._tails, distances, self._cells, leverages)
            tails = self._tails.refitted(guarded, self._cells)
            weights = tails.weights(guarded, self._cells)
            if change <= _TOLERANCE:
                break
        covariance = Kronecker([Cholesky(root) for root in roots])
        arrays = np.ascontiguousarray(white.T).reshape(-1, *covariance.dims)
        residuals = covariance.colour(arrays)
        refit = Refit(covariance, residuals, arrays, weights, distances, self._cells, tails.df)
        return refit, change <= _TOLERANCE
