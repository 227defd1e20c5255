"""The posterior from one call."""

from collections.abc import Mapping
from dataclasses import replace

from pymanopt.optimizers.optimizer import Optimizer

from kronmanifold._checks import check_choice
from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.assembly import assemble, for_prediction
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._inference.posterior.prediction import log_density
from kronmanifold._inference.posterior.report import warn_unless_converged
from kronmanifold._inference.solving.loop import Status
from kronmanifold._inference.solving.refill import refilled
from kronmanifold._inference.solving.solution import Settings, Solution
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._matrices.structures.matern import MaternMode
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.pitfalls import (
    warn_if_undersampled,
    warn_of_seldom_observed_levels,
    warn_of_unpaired_levels,
)
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.families import FAMILIES
from kronmanifold._model.families.base import Prior
from kronmanifold._model.families.joint import Joint
from kronmanifold._model.model import Model
from kronmanifold._model.noise.kinds import stated_noise
from kronmanifold._model.options import Center, Design, Modes, Structures
from kronmanifold._model.tails.registry import stated_tails
from kronmanifold._progress import progress_bar
from kronmanifold._types import Array, Data

from .jackknife import jackknife, least_observations
from .settings import stated_settings


def check_intervals(intervals: str | None) -> None:
    if intervals is not None:
        check_choice(intervals, "intervals", ("model", "jackknife"))


def _log_likelihood(solution: Solution) -> float:
    """That of a solution's own observations, under its signal and noise."""
    fitted = for_prediction(replace(solution, model=replace(solution.model, family=Joint)))

    def on_block(block: Array, rows: slice) -> list[Array]:
        return [log_density(fitted, block, solution.data.mean.rows(rows), is_predictive=False)]

    [densities] = solution.data.source.gather(on_block)
    return float(densities.sum())


def _noise_for_nuggets(solution: Solution, settings: Settings) -> Solution:
    """Given a fit that found no noise, the fit without its default nuggets, if that is likelier.

    A nugget takes up independent noise, and so hides it from the test. It also weakens the other
    modes' correlations in the separable fit, on which the noise's penalty is centred. Yet it cannot
    just be dropped: in real fields it holds what is lasting and peculiar to each place.
    """
    data = solution.data
    structures = [
        one.without_nugget() if isinstance(one, MaternMode) and one.has_optional_nugget else one
        for one in data.metadata.structures
    ]
    if structures == list(data.metadata.structures):
        return solution
    metadata = replace(data.metadata, structures=structures)
    pilot = data.pilot and replace(data.pilot, metadata=metadata)
    model = replace(solution.model, noise=solution.undetected_noise)
    rival = solve(replace(data, metadata=metadata, pilot=pilot), model, settings)
    if rival.is_noise_detected and _log_likelihood(rival) > _log_likelihood(solution):
        return rival
    return solution


def posterior_at(
    data: Dataset, model: Model, settings: Settings, intervals: str | None, progress: bool | None
) -> Posterior:
    """`fit`, from its checked arguments."""
    can_refit = data.mean.count >= least_observations(data)
    if intervals == "jackknife" and not can_refit:
        raise ValueError(
            f"intervals='jackknife' needs at least {least_observations(data)} observations, and "
            f"there are {data.mean.count}. Use intervals='model'."
        )
    warn_if_undersampled(data.metadata, model.advice)
    warn_of_seldom_observed_levels(data.metadata)
    warn_of_unpaired_levels(data.metadata)
    with serial_blas():
        with progress_bar(progress, "fit") as tick:
            settings = settings._replace(tick=tick)
            solution = solve(data, model, settings)
            if solution.undetected_noise:
                solution = _noise_for_nuggets(solution, settings)
            final = refilled(solution, settings)
        if final.status is Status.SINGULAR:
            raise ValueError(
                "The fit broke down as a factor became singular. The data are too few for this "
                "model, or hold an exact relation: drop redundant levels, or use a structure=."
            )
        warn_unless_converged(final)
        fitted = assemble(final)
    solution.release()
    if intervals == "model" or not can_refit:
        return Posterior(fitted)
    refits = jackknife(solution, fitted, progress)
    if intervals == "jackknife":
        refits.spreads.get()
    return Posterior(replace(fitted, jackknife=refits))


def fit(
    data: Data,
    *,
    family: str = "joint",
    prior: Prior = None,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    noise: str | None = None,
    design: Design = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    intervals: str | None = None,
    optimizer: str | Optimizer | None = None,
    tol: float | None = None,
    max_iterations: int = 1000,
    sample: str | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of the covariance of multiway observations.

    Args:
        data: Observations of shape `(n, d_0, …, d_{D-1})`: an array, a `np.memmap`, a Dask array,
            an h5py dataset, an `xarray.DataArray` or MNE's `Epochs`. NaN or a masked entry is a
            missing cell.
        family: `"joint"` approximates the unstructured posterior by one with a Kronecker scale.
            `"mean-field"` assumes that the covariance is separable. `"exact"` is the unstructured
            posterior itself, and does not take Dask.
        prior: None for the family's default; `"weak"`, `"isotropic"`, `"sample-covariance"` (not
            for mean-field) or `"empirical-bayes"` (exact only); an `InverseWishart`; or for
            mean-field a list of one `InverseWishart` for each mode, or None for a structured one.
        center: True to estimate each cell's mean, False for a mean of zero, or a known mean.
        rank: A dict from modes to their ranks, where rounding or noise hides a lost rank.
        structure: A dict by mode, or a sequence with an entry for each. Each is an object from
            `km.structures`, or `"full"`, `"identity"`, `"diagonal"`, `"exchangeable"`, `"ar1"`,
            `"antedependent"` or `"matern"`.
        noise: A second Kronecker product that is added to the first, which is then the signal:
            `"constant"` for one variance, `"diagonal"` for one that varies by level, or
            `"separable"` for correlated noise. Mean-field does not take it.
        design: Covariates on which each cell's mean depends: an n×q array or DataFrame, or names
            of coordinates along the observations. An intercept comes first, unless the columns
            span one. Text becomes indicators against its first level, as in `arm[treated]`.
        pool_mean: Modes along which the mean is constant.
        tails: `"normal"`, `"t"` to estimate the degrees of freedom, or their number.
        intervals: By default those of the jackknife, which assume neither separability nor
            normality. Its refits, 20 at most, wait until an interval is asked for. With fewer than
            3 observations beyond the mean's columns, as of one series, the default is `"model"`:
            the family's own credible intervals. `"jackknife"` makes the refits at once.
        optimizer: `"flip-flop"`, `"l-bfgs"`, `"steepest-descent"`, `"conjugate-gradient"`,
            `"trust-regions"`, or a pymanopt optimizer, which keeps its own stopping rules. Where
            EM is needed it runs on flip-flop updates, and any other solves its last problem.
            The default is flip-flop or, with noise, L-BFGS on the inverse of the information.
        tol: The bound on the fixed-point residual: by default 1e-8, or 1e-6 for an optimizer other
            than those two, and 1e-4 where gaps are so many that the fit rests on simulated draws.
        max_iterations: The limit on iterations, and on rounds of EM.
        sample: The dimension of a `DataArray` that counts observations; by default its first.
        progress: Whether to show a progress bar; by default only for a long fit in a terminal.

    Returns:
        The `Posterior`, which prints as a summary. It keeps a copy of data that are in memory.

    Warns:
        ConvergenceWarning: If the residual ends above `tol`.
        RankWarning: If a mode lacks rank. The fit is then in the subspace that the data span.
        FewObservationsWarning: If a mode has fewer fibres than its factor needs.
        BoundaryWarning: If the data cannot tell the noise from none. The fit is then separable.
        UnidentifiedWarning: If they determine only the sum of the signal and the noise.
        OutlierWarning: If a few wild values decide the estimate.

    Example:
        >>> truth = km.KroneckerMatrix([[[1, 0.6], [0.6, 1]], np.eye(5)])
        >>> posterior = km.fit(km.TensorNormal(truth).rvs(2000, rng=0))
        >>> posterior.correlation(0).round(1)
        array([[1. , 0.6],
               [0.6, 1. ]])

    References:
        Simonis and Wells (2025). Geodesic variational Bayes for multiway covariances.
        arXiv:2501.04935. Hoff, McCormack and Zhang (2023). Core shrinkage covariance estimation
        for matrix-variate data. J. R. Stat. Soc. B 85, 1659-1679.
    """
    check_choice(family, "family", FAMILIES)
    check_intervals(intervals)
    model = Model(
        family=FAMILIES[family],
        prior=prior,
        tails=stated_tails(tails),
        structure=structure,
        noise=stated_noise(noise),
        rank=rank,
        center=center,
        design=design,
        pool_mean=pool_mean,
        sample=sample,
    )
    settings = stated_settings(optimizer, tol, max_iterations, model.noise)
    with serial_blas():
        dataset = from_observations(data, model, copy=True)
        return posterior_at(dataset, model, settings, intervals, progress)
