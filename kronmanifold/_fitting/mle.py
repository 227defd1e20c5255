"""The maximum-likelihood Kronecker covariance."""

from functools import partial
from typing import Any

from .._data.dataset import from_observations
from .._data.pitfalls import warn_of_unpaired_levels
from .._linalg.kronecker import KroneckerMatrix
from .._linalg.threads import serial_blas
from .._variational.joint import Likelihood
from .solve import Settings, solve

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
        checked = from_observations(data, center, sample, rank)
        layout = checked.layout
        if shortages := layout.starved_modes():
            raise ValueError(f"No maximum-likelihood estimate exists: {shortages[0]}. {_REMEDY}")
        warn_of_unpaired_levels(layout)
        solution = solve(checked, partial(Likelihood, layout.count), settings)
    residuals = [step.residual for step in solution.report.history]
    drifts = len(residuals) > 200 and residuals[-1] > max(0.01, residuals[-100] / 2)
    if solution.is_singular or drifts:
        raise ValueError(
            "No maximum-likelihood estimate exists: the likelihood rises without bound as a "
            f"factor becomes singular. {_REMEDY}"
        )
    solution.warn_unless_converged()
    objective = solution.problem._objective
    estimate = KroneckerMatrix._from_roots(objective.mean_frame(objective.state(solution.point)))
    return estimate._embedded(layout.subspace.embeddings)
