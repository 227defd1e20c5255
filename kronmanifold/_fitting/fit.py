"""The posterior from one call."""

from typing import Any

from .._checks import check_choice
from .._data.options import ModelOptions
from .._data.pitfalls import warn_if_undersampled, warn_of_unpaired_levels
from .._data.preparation import from_observations
from .._families import FAMILIES
from .._linalg.threads import serial_blas
from .._posterior.assembly import assemble
from .._posterior.posterior import Posterior
from .._solvers.solve import Model
from .settings import Settings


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
    check_choice(family, "family", FAMILIES)
    model, settings = (
        Model(FAMILIES[family], prior),
        Settings.checked(optimizer, tol, max_iterations, progress),
    )
    with serial_blas():
        dataset = from_observations(data, ModelOptions(center, rank, sample))
        warn_if_undersampled(dataset.metadata, model.family.advice)
        warn_of_unpaired_levels(dataset.metadata)
        solution = settings.solve(dataset, model)
    return Posterior(assemble(dataset, model, solution, settings.report(solution)))
