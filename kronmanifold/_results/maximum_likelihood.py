"""The results of `mle`: a covariance that also holds the fitted mean, tails and weights."""

from dataclasses import replace

from kronmanifold._linalg.covariance import Covariance, KroneckerMatrix, wrap
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Solution
from kronmanifold._types import Data

from .fitted import mean_of


class _Estimate(Covariance):
    """A maximum-likelihood covariance, with the rest of its fit."""

    def __init__(self, solution: Solution) -> None:
        data = solution.data
        expectation = solution.expectation
        self._terms = solution.terms
        self._embeddings = data.metadata.subspace.embeddings
        self._labels = replace(data.metadata.labels, covariates={})
        self._mean = mean_of(expectation)
        self._tail_df = expectation.tails.df
        self._weights = data.for_every_row(expectation.weights)
        self._report = Report.of(solution)
        self.operator = self._terms.total().embedded(self._embeddings)

    @property
    def signal(self) -> KroneckerMatrix:
        """The Kronecker product, without any noise."""
        return wrap(self._terms.signal.embedded(self._embeddings), KroneckerMatrix)

    @property
    def noise(self) -> KroneckerMatrix | None:
        """The covariance of the noise, or None if the model has none."""
        noise = self._terms.noise
        return None if noise is None else wrap(noise.embedded(self._embeddings), KroneckerMatrix)

    # It is not named `mean`, which `np.mean` of the matrix would call.
    @property
    def fitted_mean(self) -> Data:
        """The mean of each cell, at the average row of any design; NaN if it is undetermined."""
        return self._labels.arrays(self._mean.at(self._mean.average[None])[0])

    @property
    def coefficients(self) -> Data:
        """Each column of the design's effect on each cell, of shape `(q, *dims)`.

        A formula's coefficients have the shape `(q,)`.
        """
        return self._mean.labelled_coefficients(self._labels)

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
        """The number of the optimizer's iterations, or of EM's."""
        return self._report.iterations


class MaximumLikelihood(_Estimate, KroneckerMatrix):
    """The `KroneckerMatrix` that `mle` returns, with the rest of its fit.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(200, 4, 3)) / np.sqrt(rng.chisquare(4, (200, 1, 1)) / 4)
        >>> estimate = km.mle(Y, tails="t")
        >>> round(estimate.tail_df), estimate.converged
        (4, True)
    """


class NoisyMaximumLikelihood(_Estimate):
    """The `Covariance` that `mle` returns with `noise=`: the sum of its `signal` and its `noise`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> signal = km.KroneckerMatrix([np.eye(4) + 3, np.eye(3) + 2])
        >>> Y = km.TensorNormal(signal).rvs(5000, rng=rng) + 2 * rng.normal(size=(5000, 4, 3))
        >>> round(km.mle(Y, noise="constant").noise.diagonal().mean())
        4
    """


def estimate_of(solution: Solution) -> MaximumLikelihood | NoisyMaximumLikelihood:
    """The result of `mle`, from its solution."""
    has_noise = solution.terms.noise is not None
    return NoisyMaximumLikelihood(solution) if has_noise else MaximumLikelihood(solution)
