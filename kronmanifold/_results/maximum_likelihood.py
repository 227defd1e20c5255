"""What `mle` returns."""

from dataclasses import replace
from typing import NamedTuple, cast

from kronmanifold._data.labels import Labels
from kronmanifold._linalg.covariance import Covariance, KroneckerMatrix, wrap
from kronmanifold._linalg.operators import Operator
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Solution
from kronmanifold._types import Array, Data
from kronmanifold._variational.bound import Terms

from .fitted_mean import FittedMean
from .standard_errors import fitted_mean


class _Rest(NamedTuple):
    """What a fit found beside the covariance."""

    terms: Terms
    labels: Labels
    mean: FittedMean
    tail_df: float
    weights: Array
    report: Report


class _Estimate(Covariance):
    """What the results of `mle` have beside their matrix."""

    _rest: _Rest

    @property
    def signal(self) -> KroneckerMatrix:
        """The Kronecker product, without any noise."""
        return wrap(self._rest.terms.signal, KroneckerMatrix)

    @property
    def noise(self) -> KroneckerMatrix | None:
        """The covariance of the noise, or None if the model has none."""
        noise = self._rest.terms.noise
        return None if noise is None else wrap(noise, KroneckerMatrix)

    # It is not named `mean`, which `np.mean` of the matrix would call.
    @property
    def fitted_mean(self) -> Data:
        """The mean of each cell, at the average row of any design; NaN if it is undetermined."""
        return self._rest.labels.arrays(self._rest.mean.at(self._rest.mean.average[None])[0])

    @property
    def coefficients(self) -> Data:
        """Each column of the design's effect on each cell, of shape `(q, *dims)`."""
        effects = self._rest.mean.at(self._rest.mean.columns.transform)
        return self._rest.labels.stacked(effects, "coefficient", self._rest.mean.names)

    @property
    def tail_df(self) -> float:
        """The tails' degrees of freedom, ν. They are infinite for normal tails."""
        return self._rest.tail_df

    @property
    def weights(self) -> Data:
        """Each observation's weight: 1 under normal tails, and NaN if it had no cell."""
        labels = self._rest.labels
        return labels.stacked(self._rest.weights.copy(), str(labels.sample), labels.observations)

    @property
    def converged(self) -> bool:
        """Whether the residual is within the tolerance."""
        return self._rest.report.converged

    @property
    def iterations(self) -> int:
        """The optimizer's iterations or the rounds of EM."""
        return self._rest.report.iterations


class MaximumLikelihood(_Estimate, KroneckerMatrix):
    """The `KroneckerMatrix` that `mle` returns, with the rest of its fit.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(200, 4, 3)) / np.sqrt(rng.chisquare(4, (200, 1, 1)) / 4)
        >>> estimate = km.mle(Y, tails="t")
        >>> round(estimate.tail_df), estimate.converged
        (4, True)
    """

    def _holding(self, operator: Operator) -> KroneckerMatrix:  # type: ignore[override]
        """Its inverse and its multiples are not the fit, so they are plain matrices."""
        return wrap(operator, KroneckerMatrix)


class NoisyMaximumLikelihood(_Estimate):
    """The `Covariance` that `mle` returns with `noise=`: the sum of its `signal` and its `noise`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> signal = km.KroneckerMatrix([np.eye(4) + 3, np.eye(3) + 2])
        >>> Y = km.TensorNormal(signal).rvs(5000, rng=rng) + 2 * rng.normal(size=(5000, 4, 3))
        >>> round(km.mle(Y, noise="constant").noise.diagonal().mean())
        4
    """

    def _holding(self, operator: Operator) -> Covariance:  # type: ignore[override]
        return wrap(operator, Covariance)


def estimate_of(solution: Solution) -> MaximumLikelihood | NoisyMaximumLikelihood:
    data = solution.data
    expectation = solution.expectation
    embeddings = data.metadata.subspace.embeddings
    terms = solution.terms
    kind = MaximumLikelihood if terms.noise is None else NoisyMaximumLikelihood
    estimate = cast(
        MaximumLikelihood | NoisyMaximumLikelihood, wrap(terms.total().embedded(embeddings), kind)
    )
    estimate._rest = _Rest(  # noqa: SLF001  (This is its constructor.)
        terms=Terms(
            terms.signal.embedded(embeddings), terms.noise and terms.noise.embedded(embeddings)
        ),
        labels=replace(data.metadata.labels, covariates={}),
        mean=fitted_mean(expectation),
        tail_df=expectation.tails.df,
        weights=data.for_every_row(expectation.weights),
        report=Report.of(solution),
    )
    return estimate
