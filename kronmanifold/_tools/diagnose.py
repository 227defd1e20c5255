"""`diagnose`: tests of whether data meet a model's assumptions."""

import ast
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kronmanifold._checks import check_choice, whole_number
from kronmanifold._data.blocks import Blocks
from kronmanifold._data.clusters import Cluster
from kronmanifold._data.labels import Mode
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.exact import Exact, refilled
from kronmanifold._model.family import Family
from kronmanifold._model.mean import Center, Design, Modes
from kronmanifold._model.model import FAMILIES, Model, Structures
from kronmanifold._model.preparation import from_observations, resampled
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Settings, Solution
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import stated_tails
from kronmanifold._types import Array, Data, Seed
from kronmanifold._warnings import withheld

from .bootstrap import bootstrap
from .correlation_shift import correlation_shifts
from .diagnosis import Details, Diagnosis
from .misfit import cell_variances, described_cell, helpful_noise, left_out_distances, noise_in
from .relations import linear_relations

_LEAST_RESIDUAL_DF = 3
_SETTINGS = Settings(1e-5)
# The simulations that measure the misfit's sampling noise, where no p-value rests on them.
_MISFIT_DRAWS = 3
# In the recommended call, an argument that would take more letters is shown by its name.
_MOST_LETTERS = 80


def _in_memory(data: Data, model: Model) -> Dataset:
    dataset = from_observations(data, model)
    least = dataset.mean.spent + _LEAST_RESIDUAL_DF
    if dataset.mean.count < least:
        raise ValueError(
            f"diagnose needs at least {least} observations, and there are {dataset.mean.count}. "
            "km.select can still compare models, by holding out cells."
        )
    if dataset.source.in_memory:
        return dataset
    return replace(dataset, source=Blocks(np.array(dataset.source.load())))


def _fit_of_independent(fit: Solution, clusters: Array, rng: np.random.Generator) -> Solution:
    """The fit of one random observation from each cluster, in the order of the clusters.

    Those are independent whatever relates a cluster's observations, which no simulation could copy.
    """
    data = fit.data
    shuffled = rng.permutation(len(clusters))
    rows = shuffled[np.unique(clusters[shuffled], return_index=True)[1]]
    mean = data.mean.subset(rows)
    try:
        if len(rows) < mean.spent + _LEAST_RESIDUAL_DF:
            raise ValueError(f"This mean needs at least {mean.spent + _LEAST_RESIDUAL_DF}.")
        with withheld():  # The fit of all the data has given the warnings.
            chosen = resampled(data, data.source.subset(rows), mean)
            return solve(chosen, fit.model, _SETTINGS._replace(may_drop_noise=False), near=fit)
    except ValueError as error:
        raise ValueError(
            f"diagnose tests one observation from each cluster, and {len(rows):,} are too few. "
            f"{error} Give smaller clusters, or cluster=1 to test all as if they were independent."
        ) from error


def _as_typed(options: Mapping[str, object]) -> dict[str, str]:
    """The options that are not at their defaults, as they would be typed in a call."""
    defaults = diagnose.__kwdefaults__ or {}
    typed = {}
    for name, value in options.items():
        text = repr(value)
        if text == repr(defaults[name]):
            continue
        try:
            ast.literal_eval(text[:_MOST_LETTERS])
        except (ValueError, SyntaxError):
            text = name
        typed[name] = text
    return typed


def _under_exact_family(fit: Solution) -> Family:
    solution = solve(fit.data, replace(fit.model, family="exact"), _SETTINGS, near=fit)
    solution = replace(solution, undetected_noise=fit.undetected_noise)
    return Exact.at(refilled(solution, _SETTINGS))


def diagnose(
    data: Data,
    *,
    family: str = "joint",
    center: Center = True,
    rank: Mapping[Mode, int] | None = None,
    structure: Structures = None,
    noise: str | None = None,
    design: Design = None,
    formula: str | None = None,
    pool_mean: Modes = None,
    cluster: Cluster = None,
    tails: str | float = "normal",
    draws: int = 199,
    rng: Seed = None,
    sample: str | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Test a model's covariance, tails and independence, and find outlying observations.

    The data are fitted with t tails. Each p-value compares a statistic of that fit with those of
    normal data simulated under it, so it holds with more cells than observations, and with missing
    values. All but the tails' own also hold under heavy tails. It also looks for volatility that
    clusters, for linear relations among the cells, for a shift between the model's correlations and
    the ordinary ones, and for noise that the model lacks. The data are held in memory.

    Independence and volatility are judged between neighbours, so clusters show only if their
    observations are next to each other. Noise is not checked if a mode has over 500 levels, if its
    levels obey a linear relation, or if values are missing and an observation has over 1,000 cells.

    Args:
        data: As for `fit`, and so are `center`, `rank`, `structure`, `design`, `formula`,
            `pool_mean`, `sample` and `progress`.
        family: The family of the model in question. It changes no test, but the exact family allows
            for a covariance that is not separable, so that is then no fault.
        cluster: As for `fit`. The p-values and the search for noise then use one random
            observation of each cluster, so independence is judged between consecutive clusters.
            The sizes of the faults still come from all the observations.
        noise: The noise of the model in question. Each simulation is then refitted with noise,
            which takes several times as long.
        tails: The tails of the model in question, against which outliers are judged.
        draws: The most simulations to run. A test stops once its p-value cannot end up at 0.05 or
            less. It takes 19 to reach that.
        rng: A seed or a NumPy generator.

    Returns:
        A `Diagnosis`, which has `plot()`. It prints the faults, and one call to make next.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(60, 4, 3)) / rng.chisquare(3, (60, 1, 1)) ** 0.5
        >>> km.diagnose(Y, draws=39, rng=0).tails_p
        0.025

    References:
        Besag and Clifford (1991). Sequential Monte Carlo p-values. Biometrika 78, 301-304.
    """
    draws = whole_number(draws, "draws")
    check_choice(family, "family", FAMILIES)
    assumed = stated_tails(tails)
    if np.isnan(assumed.df):
        raise ValueError(
            "diagnose judges outliers only under normal or t tails. Pass one of those."
        )
    generator = np.random.default_rng(rng)
    options = {
        "center": center,
        "rank": rank,
        "structure": structure,
        "design": design,
        "formula": formula,
        "pool_mean": pool_mean,
        "sample": sample,
        "cluster": cluster,
    }
    refitted_by = "mean-field" if noise is None else "joint"  # Mean-field takes no noise.
    model = Model.of(family=refitted_by, tails="t", noise=noise, **options)
    separable = replace(model, noise=None)
    with serial_blas():
        dataset = _in_memory(data, separable)
        clusters = dataset.clusters
        fit = solve(dataset, model, _SETTINGS)
        Report(fit.residual, 1e-3).warn_unless_converged("So the diagnosis is only a guide.")
        tested = fit if clusters is None else _fit_of_independent(fit, clusters, generator)
        e_step = fit.e_step
        residuals = e_step.completed_residuals()
        exact = _under_exact_family(fit)
        relations, on_relations = linear_relations(dataset, e_step.covariance, e_step.weights)
        found_noise = noise_in(fit) if model.noise else helpful_noise(tested)
        # A signal's correlations are not meant to be the ordinary ones.
        shifts = [] if fit.model.noise else correlation_shifts(data, dataset, separable, assumed)
        simulated = bootstrap(tested, draws, generator, progress)
        misfit = simulated.misfit
        if tested is not fit:  # The size of a fault comes from all the observations.
            misfit = bootstrap(fit, _MISFIT_DRAWS, generator, progress=False).misfit
            if found_noise.kind and not model.noise:
                in_all = helpful_noise(fit)
                found_noise = in_all if in_all.kind else found_noise

    labels = dataset.metadata.labels
    distances = left_out_distances(fit, residuals, exact, assumed)
    names = labels.observations
    outliers = distances.outliers if names is None else names[distances.outliers]
    constant = np.flatnonzero(dataset.metadata.subspace.select(dataset.constant)).tolist()
    plain_autocorrelation, autocorrelation = simulated.autocorrelations
    details = Details(
        labels=labels,
        is_structured=bool(dataset.metadata.structured_modes),
        assumes_separable=family != "exact",
        assumes_normal=not assumed.has_weights,
        assumes_noise=model.noise is not None,
        most_draws=draws,
        misfit=misfit,
        distances=distances,
        variances=cell_variances(fit, residuals),
        constant=[described_cell(dataset, cell) for cell in constant],
        on_relations=on_relations,
        shifts=shifts,
        noise=found_noise,
        clusters=0 if clusters is None else tested.data.mean.count,
        plain_autocorrelation=plain_autocorrelation,
        options=_as_typed({**options, "noise": noise, "family": family, "tails": tails}),
    )
    assert exact.separability is not None
    return Diagnosis(
        covariance_p=simulated.p_values["covariance"],
        tails_p=simulated.p_values["tails"],
        independence_p=simulated.p_values["independence"],
        tail_df=e_step.tails.df,
        separability=exact.separability,
        autocorrelation=autocorrelation,
        distances=labels.stacked(
            dataset.for_every_row(distances.values), str(labels.sample), names
        ),
        # `tolist` would turn times into integers.
        outliers=list(outliers) if outliers.dtype.kind in "mM" else outliers.tolist(),
        draws=simulated.draws,
        volatility_p=simulated.p_values["volatility"],
        volatility_autocorrelation=simulated.volatility,
        correlation_p=simulated.p_values["correlation"],
        correlation_shift=max((shift.size for shift in shifts), default=0.0),
        relations=relations,
        details=details,
        noise=found_noise.kind,
    )
