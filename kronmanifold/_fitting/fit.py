"""The posterior from one call."""

from functools import partial
from typing import Any

from .._checks import check_choice
from .._data.dataset import CompleteData, IncompleteData, from_observations
from .._data.pitfalls import warn_of_unpaired_levels
from .._linalg.threads import serial_blas
from .._variational.exact import exact_law, is_empirical_bayes
from .._variational.joint import JointBound
from .._variational.posterior import Posterior
from .._variational.problem import FAMILIES, warn_if_starved
from .solve import Settings, Solution, solve


def fit(
    data: Any,
    *,
    family: str = "joint",
    prior: Any = None,
    center: Any = True,
    rank: Any = None,
    optimizer: Any = "flip-flop",
    tol: float | None = None,
    max_iterations: int = 1000,
    sample: str | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the covariance of multiway observations.

    Args:
        data: Observations of shape `(n, d_0, …, d_{D-1})`, with D ≥ 2: an array, a `np.memmap`, a
            Dask array or an `xarray.DataArray`. NaN or a masked entry is a missing cell.
        family: `"joint"` approximates the unstructured posterior by one with a Kronecker scale.
            `"mean-field"` assumes that the covariance is separable. `"exact"` is the unstructured
            posterior itself, and needs complete data that is not in Dask.
        prior: None for the family's default; `"weak"`, `"isotropic"`, `"sample-covariance"` (not
            for mean-field) or `"empirical-bayes"` (exact only); an `InverseWishart`; or for
            mean-field a list of one `InverseWishart` for each mode.
        center: True to estimate each cell's mean, False for a mean of zero, or a known mean.
        rank: A dict from modes to their ranks, where rounding or noise hides a lost rank.
        optimizer: `"flip-flop"`, `"steepest-descent"`, `"conjugate-gradient"`, `"trust-regions"`,
            or a pymanopt optimizer, which keeps its own stopping rules. With missing cells, EM
            runs on flip-flop updates, and any other optimizer solves its last problem.
        tol: The bound on the fixed-point residual: by default 1e-8 for flip-flop, else 1e-6.
        max_iterations: The limit on iterations, and on rounds of EM.
        sample: The dimension of a `DataArray` that counts observations; by default its first.
        progress: Whether to show a progress bar; by default only for a long fit in a terminal.

    Warns:
        ConvergenceWarning: If the residual ends above `tol`.
        RankWarning: If a mode lacks rank. The fit is then in the subspace that the data span.
        FewObservationsWarning: If a mode has fewer fibres than levels.

    Example:
        >>> truth = km.KroneckerMatrix([[[1, 0.6], [0.6, 1]], np.eye(5)])
        >>> posterior = km.fit(km.TensorNormal(truth).rvs(2000, rng=0))
        >>> posterior.correlation(0).round(1)
        array([[1. , 0.6],
               [0.6, 1. ]])
    """
    check_choice(family, "family", [*FAMILIES, "exact"])
    settings = Settings.checked(optimizer, tol, max_iterations, progress)
    with serial_blas():
        checked = from_observations(data, center, sample, rank)
        if family != "exact":
            return _posterior(checked, family, prior, settings)[0]
    return _exact_posterior(checked, prior, settings)


def _posterior(
    data: CompleteData | IncompleteData, family: str, prior: Any, settings: Settings
) -> tuple[Posterior, Solution]:
    warn_if_starved(data.layout, family)
    warn_of_unpaired_levels(data.layout)
    subspace, fill_under = data.layout.subspace, None
    if family == "joint" and (prior is None or isinstance(prior, str)):
        # A named joint prior is too weak to stop EM from fitting its own imputations.
        fill_under = partial(FAMILIES["mean-field"], None, subspace)
    solution = solve(data, partial(FAMILIES[family], prior, subspace), settings, fill_under)
    solution.warn_unless_converged()
    return solution.problem._posterior(solution.point, solution.report), solution


def _exact_posterior(
    data: CompleteData | IncompleteData, prior: Any, settings: Settings
) -> Posterior:
    if isinstance(data, IncompleteData):
        raise ValueError(
            "The exact family needs complete data: with missing cells its posterior has no closed "
            "form. Use family='joint' or 'mean-field', or fill the gaps first, knowing that filled "
            "cells count as observed."
        )
    if data.blocks is not None and not data.blocks.is_local:
        raise TypeError(
            "The exact family's posterior can be as large as the data, so it does not take a Dask "
            "array. Call .compute() first, or use family='joint' or 'mean-field'."
        )
    choose_prior = is_empirical_bayes(prior)
    joint, solution = _posterior(data, "joint", None if choose_prior else prior, settings)
    bound = solution.problem._objective.bound
    assert isinstance(bound, JointBound)
    law, evidence = exact_law(data, bound, joint._law.centre, choose_prior)
    return Posterior(law, data.layout, solution.report._replace(elbo=evidence))
