"""The posterior from one call."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from pymanopt.optimizers.optimizer import Optimizer

from ._checks import check_choice, positive_number, whole_number
from ._data.clusters import Cluster
from ._data.labels import Mode
from ._linalg.threads import serial_blas
from ._model.bound_problem import problem_of
from ._model.dataset import Dataset
from ._model.exact import refilled
from ._model.maximum import likelihood_model, maximum
from ._model.mean import Center, Design, Modes
from ._model.model import Model, Prior, Structures
from ._model.noise import Noise
from ._model.parametrisation import Parametrisation
from ._model.pitfalls import (
    warn_if_undersampled,
    warn_of_seldom_observed_levels,
    warn_of_unpaired_levels,
)
from ._model.preparation import from_observations
from ._model.report import DEFAULT_TOLERANCE, warn_of_boundaries, warn_unless_converged
from ._model.solution import Settings, Solution, Step
from ._model.solve import solve
from ._optimizers.flip_flop import FLIP_FLOP_TOLERANCE, FlipFlop
from ._optimizers.iteration import Status
from ._optimizers.running import CONVERGING, NAMED, check_optimizer, run
from ._progress import progress_bar
from ._results.fitted import assemble, for_prediction
from ._results.jackknife import jackknife, uses_jackknife
from ._results.maximum_likelihood import MaximumLikelihood, NoisyMaximumLikelihood, estimate_of
from ._results.posterior import Posterior
from ._results.prediction import log_density
from ._structures.matern import MaternMode
from ._types import Array, Data, Point
from .problem import VariationalProblem


def _by_optimizer(optimizer: str | Optimizer, start: Solution, settings: Settings) -> Solution:
    """Maximise a bound with a pymanopt optimizer, from the problem's own initial point."""
    problem = problem_of(VariationalProblem, start, Parametrisation())
    history: list[Step] = []

    def record(iteration: int, point: Point) -> float:
        residual = problem.residual(point)
        del history[iteration:]  # The last iterate may have been seen already.
        history.append(Step(iteration, problem.elbo(point), residual))
        settings.tick(f"residual {residual:.1e}")
        return residual

    ending = run(optimizer, problem, record, settings.tol, settings.max_iterations)
    record(ending.iterations, ending.point)
    return replace(
        start,
        factors=problem.objective.state(ending.point).evaluation.factors,
        tol=settings.tol,
        history=history,
        status=ending.status,
        detail=ending.criterion,
    )


def _default_tolerance(optimizer: str | Optimizer | None) -> float:
    if isinstance(optimizer, FlipFlop):
        return optimizer.tol
    return FLIP_FLOP_TOLERANCE if optimizer is None else DEFAULT_TOLERANCE


def stated_settings(
    optimizer: str | Optimizer | None = None,
    tol: float | None = None,
    max_iterations: int = 1000,
    noise: Noise | None = None,
) -> Settings:
    """The settings for these arguments of `fit`."""
    if noise and (optimizer == "flip-flop" or isinstance(optimizer, FlipFlop)):
        raise ValueError(
            "With noise=, no factor has a closed-form update, so there is no flip-flop. Leave "
            "optimizer= out, or name another."
        )
    if optimizer == "flip-flop":  # It is the solver's own method, which None asks for.
        optimizer = None
    if isinstance(optimizer, str) and optimizer in NAMED and optimizer not in CONVERGING:
        raise ValueError(
            f"optimizer={optimizer!r} takes noisy steps, which never reach a fit's tolerance. Use "
            "'l-bfgs' or the default, or try it in km.compare."
        )
    if optimizer is not None:
        check_optimizer(optimizer, CONVERGING)
    return Settings(
        tol=_default_tolerance(optimizer) if tol is None else positive_number(tol, "tol"),
        max_iterations=whole_number(max_iterations, "max_iterations"),
        optimizer=None if optimizer is None else partial(_by_optimizer, optimizer),
        may_loosen=tol is None,
    )


def check_intervals(intervals: str | None) -> None:
    if intervals is not None:
        check_choice(intervals, "intervals", ("model", "jackknife"))


def _log_likelihood(solution: Solution) -> float:
    """The log likelihood of a solution's own observations, under its signal and noise."""
    fitted = for_prediction(replace(solution, model=replace(solution.model, family="joint")))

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
    pilot = data.pilot and replace(data.pilot, structures=structures)
    model = replace(solution.model, noise=solution.undetected_noise)
    rival = solve(replace(data, metadata=metadata, pilot=pilot), model, settings)
    if rival.is_noise_detected and _log_likelihood(rival) > _log_likelihood(solution):
        return rival
    return solution


def posterior_at(
    data: Dataset, model: Model, settings: Settings, intervals: str | None, progress: bool | None
) -> Posterior:
    """`fit`, from its checked arguments."""
    has_jackknife = uses_jackknife(data, intervals)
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
    if not has_jackknife:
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
    formula: str | None = None,
    pool_mean: Modes = None,
    cluster: Cluster = None,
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
            missing value, and an observation with no value is left out. A `DataArray`'s
            `valid_range` is not applied, but the default fill values of unwritten floats and large
            integers, such as 9.97e36, count as missing. Pass float32 data as float32, since rank
            is judged by their precision.
        family: `"joint"` approximates the unstructured posterior by one with a Kronecker scale.
            `"mean-field"` assumes that the covariance is separable. `"exact"` is the unstructured
            posterior itself, and does not take Dask.
        prior: None for the family's default; `"weak"`, `"isotropic"`, `"sample-covariance"` (not
            for mean-field) or `"empirical-bayes"` (exact only); an `InverseWishart`; or for
            mean-field a list of one `InverseWishart` for each mode, or None for a structured one.
            A dense scale follows the order of `data[i].ravel()`. Give a prior at the full size,
            even if a mode lacks rank. `"sample-covariance"` is improper with fewer observations
            than cells, and the joint fit then has no ELBO.
        center: True to estimate each cell's mean, False for a mean of zero, or a known mean.
        rank: A dict from modes to their ranks, where rounding or noise hides a lost rank. A mode's
            full size keeps the faint directions that the fit would drop. With missing values, the
            fit finds a lost rank only if a mode has twice as many complete fibres as levels.
        structure: A dict by mode, or a sequence with an entry for each. Each is an object from
            `km.structures`, or `"full"`, `"identity"`, `"diagonal"`, `"exchangeable"`, `"ar1"`,
            `"antedependent"` or `"matern"`. A mode that is left out is full. A structure that
            depends on the order or spacing of the levels is refused if their labels leave that in
            doubt: state it with `levels=` of `read`. So is one that an exact relation among the
            levels would make singular.
        noise: A second Kronecker product that is added to the first, which is then the signal:
            `"constant"` for one variance, `"diagonal"` for one that varies by level, or
            `"separable"` for correlated noise. Mean-field does not take it. Of two modes, only the
            sum is determined if the noise is separable and a mode is full, or if it is diagonal,
            one mode is full and the other identity or diagonal.
        design: Covariates on which each cell's mean depends, with a value for each observation:
            names of the data's coordinates, a dict of columns, a pandas, polars, Arrow or xarray
            table, or a matrix, also from patsy or formulaic. Unnamed columns are `x0`, `x1`, ….

            If the observations have labels, rows are matched to them by the index, or by a column
            with the name of their dimension. Otherwise rows are taken by position, as they are if
            the index is 0 to n − 1 and does not have that name.

            Numbers get a slope. Text and categorical columns become indicators, as in
            `arm[treated]`, against the first declared category, or else the first in the alphabet.
            Unused categories are dropped. An intercept comes first, unless the design has one: a
            column of ones, indicators of every group, or a matrix's columns that add up to one.

            A covariate must be finite wherever its observation has a value. It may not be
            constant, a date, or a combination of the others.
        formula: The right-hand side of an R formula for every cell's mean, as in
            `"baseline + arm * visit"`, with coefficients that the cells share. It takes the place
            of `design`, `pool_mean` and `center`, and has no random effects. Its calls run as
            Python, so pass only a formula that you trust.

            Its variables are the modes and the coordinates of a `DataArray`. A plain array's modes
            are `mode_0`, `mode_1`, …. Put a name with spaces in backticks. Numbers are a slope,
            even as a mode's labels, unless you write `C(visit)`. Dates count days from 1970.

            A covariate may be NaN only where its cell is missing. A transform may not depend on
            other cells, so `I(age / age.max())` is refused. `center`, `scale` and splines are
            fine: they are fitted on the cells that have every covariate, and kept for new data.
        pool_mean: Modes along which the mean is constant. If such a mode is full, the mean has a
            standard error only with more fibres than levels, so give a long one a structure.
        cluster: The independent units, if the observations are not: a coordinate's name, a label
            for each observation, or a number k for runs of k consecutive ones. By default it is
            the first of several `sample` columns that `read` was given, and 1 sets that aside.
            A Series or `DataArray` is matched to labelled observations by its index.

            It changes the intervals and the standard errors, but not the estimates, predictions or
            draws. It needs 3 clusters beyond those that the mean uses up, and does not go with
            `intervals="model"`. An effect that rests on one cluster has no standard error.
        tails: `"normal"`, `"t"` to estimate the degrees of freedom, or their number. t tails are
            refused where most observations share a value in some cells, as at an image's blank
            edge, since the likelihood then has no maximum.
        intervals: By default those of the jackknife, which assume neither separability nor
            normality. Its refits, 20 at most, wait until an interval is asked for. With fewer than
            3 observations beyond the mean's columns, as of one series, the default is `"model"`:
            the family's own credible intervals. `"jackknife"` makes the refits at once.
        optimizer: `"flip-flop"`, `"l-bfgs"`, `"steepest-descent"`, `"conjugate-gradient"`,
            `"trust-regions"`, or a pymanopt optimizer, which keeps its own stopping rules. Where
            EM is needed it runs on flip-flop updates, and any other solves its last problem. Only
            the default searches among a structure's local optima.
            The default is flip-flop or, with noise, L-BFGS on the inverse of the information.
        tol: The bound on the fixed-point residual: by default 1e-8, or 1e-6 for an optimizer other
            than those two, and 1e-4 where so much is missing that the fit rests on simulated draws.
        max_iterations: The limit on iterations, and on those of EM.
        sample: The dimension of a `DataArray` that counts observations; by default its first.
        progress: Whether to show a progress bar; by default only for a long fit in a terminal.

    Returns:
        The `Posterior`, which prints as a summary. It keeps a copy of data that are in memory.
        Data on disk or on Dask are read again for the first interval, so call `remove_data()`
        before you change or delete them.

    Warns:
        ConvergenceWarning: If the residual ends above `tol`.
        RankWarning: If a mode lacks rank. The fit is then in the subspace that the data span.
        FewObservationsWarning: If a mode has fewer fibres than its factor needs.
        BoundaryWarning: If the data cannot tell the noise from none. The fit is then separable.
        UnidentifiedWarning: If they determine only the sum of the signal and the noise, or leave a
            coefficient or a correlation open.
        OutlierWarning: If a few outliers decide the estimate.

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
    check_intervals(intervals)
    model = Model.of(
        family=family,
        prior=prior,
        tails=tails,
        structure=structure,
        noise=noise,
        rank=rank,
        center=center,
        design=design,
        formula=formula,
        pool_mean=pool_mean,
        cluster=cluster,
        sample=sample,
    )
    settings = stated_settings(optimizer, tol, max_iterations, model.noise)
    with serial_blas():
        dataset = from_observations(data, model, copy=True)
        return posterior_at(dataset, model, settings, intervals, progress)


def mle(
    data: Data,
    *,
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    noise: str | None = None,
    design: Design = None,
    formula: str | None = None,
    pool_mean: Modes = None,
    tails: str | float = "normal",
    optimizer: str | Optimizer | None = None,
    tol: float | None = None,
    max_iterations: int = 1000,
    sample: str | None = None,
    progress: bool | None = None,
) -> MaximumLikelihood | NoisyMaximumLikelihood:
    """The maximum-likelihood estimate of a separable covariance.

    Its divisor is the full count of observations, whether or not the mean is estimated. With
    `noise`, it neither tests for the noise nor penalises it, so a factor often ends up singular.

    Args:
        data: As for `fit`, and so are the other arguments.

    Returns:
        The covariance or, under t tails, the scale matrix. It is a `KroneckerMatrix` that also has
        `fitted_mean`, `coefficients`, `tail_df`, `weights`, `converged` and `iterations`.
        With noise it is the sum of its `signal` and its `noise`, and has no `factors`.

    Warns:
        LeverageWarning: If a t likelihood has no maximum, because the mean could collapse onto
            one observation. Distances then include each observation's leverage, as in `fit`.

    Raises:
        ValueError: If the likelihood has no maximum, as happens with too few observations.

    Example:
        >>> km.mle(np.random.default_rng(0).normal(size=(40, 4, 3)))
        KroneckerMatrix(dims=(4, 3))

    References:
        Dutilleul (1999). The MLE algorithm for the matrix normal distribution. J. Stat. Comput.
        Simul. 64, 105-123.
    """
    model = Model.of(
        tails=tails,
        structure=structure,
        noise=noise,
        rank=rank,
        center=center,
        design=design,
        formula=formula,
        pool_mean=pool_mean,
        sample=sample,
    )
    settings = stated_settings(optimizer, tol, max_iterations, model.noise)
    with serial_blas():
        dataset = from_observations(data, model)
        warn_of_unpaired_levels(dataset.metadata)
        model = likelihood_model(dataset, model)
        with progress_bar(progress, "fit") as tick:
            solution = maximum(dataset, model, settings._replace(tick=tick))
        warn_of_boundaries(solution)
        return estimate_of(solution)
