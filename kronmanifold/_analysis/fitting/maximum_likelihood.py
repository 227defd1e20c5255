"""What `mle` returns."""

from dataclasses import replace

from kronmanifold._inference.effects.assembly import fitted_mean
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.covariances.public import KroneckerMatrix, wrap
from kronmanifold._types import Data


class MaximumLikelihood(KroneckerMatrix):
    """The `KroneckerMatrix` that `mle` returns, with the rest of its fit.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(200, 4, 3)) / np.sqrt(rng.chisquare(4, (200, 1, 1)) / 4)
        >>> estimate = km.mle(Y, tails="t")
        >>> round(estimate.tail_df), estimate.converged
        (4, True)
    """

    def __init__(self, solution: Solution) -> None:
        data = solution.data
        self.operator = Kronecker(solution.estimate).embedded(data.metadata.subspace.embeddings)
        self._labels = replace(data.metadata.labels, covariates={})
        self._mean = fitted_mean(solution.expectation)
        self._tail_df = solution.expectation.tails.df
        self._weights = data.for_every_row(solution.expectation.weights)
        self._report = Report.of(solution)

    def _holding(self, operator: Operator) -> KroneckerMatrix:  # type: ignore[override]
        """Its inverse and its multiples are not the fit, so they are plain matrices."""
        return wrap(operator, KroneckerMatrix)

    @property
    def mean(self) -> Data:
        """The mean of each cell, at the average row of any design; NaN if it is undetermined."""
        return self._labels.arrays(self._mean.at(self._mean.average[None])[0])

    @property
    def coefficients(self) -> Data:
        """Each column of the design's effect on each cell, of shape `(q, *dims)`."""
        effects = self._mean.at(self._mean.columns.transform)
        return self._labels.stacked(effects, "coefficient", self._mean.names)

    @property
    def tail_df(self) -> float:
        """The tails' degrees of freedom, ν. They are infinite for normal tails."""
        return self._tail_df

    @property
    def weights(self) -> Data:
        """Each observation's weight: 1 under normal tails, and NaN if it had no cell."""
        labels = self._labels
        return labels.stacked(self._weights.copy(), str(labels.sample), labels.observations)

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance."""
        return self._report.converged

    @property
    def iterations(self) -> int:
        """The optimizer's iterations or the rounds of EM."""
        return self._report.iterations
