"""The maximum-likelihood Kronecker covariance."""

from typing import Any

from .._covariances.kronecker import Kronecker
from .._covariances.public import KroneckerMatrix, wrap
from .._data.options import ModelOptions
from .._data.pitfalls import warn_of_unpaired_levels
from .._data.preparation import from_observations
from .._families.likelihood import MaximumLikelihood
from .._linalg.threads import serial_blas
from .._solvers.loop import Status
from .._solvers.solve import Model
from .settings import Settings

_REMEDY = "Add observations, or turn to km.fit, whose mean-field prior makes up for them."


def mle(
    data: Any,
    *,
    center: Any = True,
    rank: Any = None,
    optimizer: Any = "flip-flop",
    tol: float | None = None,
    max_iterations: int = 1000,
    sample: str | None = None,
    progress: bool | None = None,
) -> KroneckerMatrix:
    """The maximum-likelihood estimate of a separable covariance.

    Its divisor is the full count of observations, whether or not the mean is estimated. The
    arguments, missing cells and modes that lack rank are as for `fit`.

    Raises:
        ValueError: If the likelihood has no maximum, as happens with too few observations.

    Example:
        >>> km.mle(np.random.default_rng(0).normal(size=(40, 4, 3)))
        KroneckerMatrix(dims=(4, 3))
    """
    settings = Settings.checked(optimizer, tol, max_iterations, progress)
    with serial_blas():
        dataset = from_observations(data, ModelOptions(center, rank, sample))
        if shortages := dataset.metadata.undersampled_modes():
            raise ValueError(f"No maximum-likelihood estimate exists: {shortages[0]}. {_REMEDY}")
        warn_of_unpaired_levels(dataset.metadata)
        solution = settings.solve(dataset, Model(MaximumLikelihood))
    residuals = [step.residual for step in solution.history]
    drifts = len(residuals) > 200 and residuals[-1] > max(0.01, residuals[-100] / 2)
    if solution.status is Status.SINGULAR or drifts:
        raise ValueError(
            "No maximum-likelihood estimate exists: the likelihood rises without bound as a "
            f"factor becomes singular. {_REMEDY}"
        )
    settings.report(solution)
    estimate = Kronecker(solution.bound.mean_factors(solution.factors))
    return wrap(estimate.embedded(dataset.metadata.subspace.embeddings), KroneckerMatrix)
