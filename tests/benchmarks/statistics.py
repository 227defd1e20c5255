"""The measurements behind the choice of a family."""

import warnings

import numpy as np
import scipy.linalg
import scipy.stats
from sklearn.covariance import LedoitWolf
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_covid19_serology

import kronmanifold as km
from tests.calibration.correlations import TRUTHS, coverage, pairs, width_over_gibbs
from tests.support import (
    ALL_FAMILIES,
    DATA,
    FAMILIES,
    correlation_of,
    draw,
    error,
    simulate,
    wishart_factors,
    with_gaps,
)

from .timing import heading, row
from .workloads import trade


def _ledoit_wolf(train, test):
    train, test = train.reshape(len(train), -1), test.reshape(len(test), -1)
    scale = StandardScaler().fit(train).scale_
    model = LedoitWolf(store_precision=False).fit(train / scale)
    root = scipy.stats.Covariance.from_cholesky(
        scipy.linalg.cholesky(model.covariance_, lower=True)
    )
    densities = scipy.stats.multivariate_normal(model.location_, root).logpdf(test / scale)
    return np.atleast_1d(densities) - np.log(scale).sum()


def real_arrays():
    if (Y := trade()) is not None:
        yield "trade, zeros filled in", Y
        values = ["lifeExp", "pop", "gdpPercap"]
        countries = km.read(DATA / "gapminder.tsv", sample="country", modes="year", value=values)
        yield "gapminder", countries.values
        yield "log gapminder", np.log(countries.values)
    yield "serology", np.asarray(load_covid19_serology().tensor)


def held_out():
    models = {f: {"family": f} for f in ALL_FAMILIES} | {
        f"{f}, t": {"family": f, "tails": "t"} for f in ALL_FAMILIES[1:]
    }
    models["exact, t, noise"] = {"family": "exact", "tails": "t", "noise": "diagonal"}
    heading("Held-out log density per observation", "data", "shape", *models, "Ledoit-Wolf")
    for name, Y in real_arrays():
        folds, scores = np.arange(len(Y)) % 5, []
        for train, test in ((Y[folds != f], Y[folds == f]) for f in range(5)):
            with warnings.catch_warnings(action="ignore", category=km.OutlierWarning):
                warnings.simplefilter("ignore", km.BoundaryWarning)
                ours = [
                    km.fit(train, **options).log_predictive(test) for options in models.values()
                ]
            scores.append([*ours, _ledoit_wolf(train, test)])
        row(
            name,
            Y.shape,
            *(f"{score:,.1f}" for score in np.concatenate(scores, axis=1).mean(axis=1)),
        )


def structures():
    choices = [
        "full",
        "identity",
        "exchangeable",
        "ar1",
        "matern",
        km.structures.LowRank(1),
        km.structures.Antedependent(2),
    ]
    heading(
        "Held-out log density by one mode's structure",
        "data, mode",
        "fitted to",
        *map(str, choices),
    )
    real, rng = dict(real_arrays()), np.random.default_rng(0)
    for name, mode, meaning in ("log gapminder", 0, "year"), ("serology", 1, "receptor"):
        for count in (5, 100) if name in real else ():
            scores = []
            for Y in (rng.permutation(real[name]) for _ in range(10)):
                with warnings.catch_warnings(action="ignore", category=UserWarning):
                    options = {"family": "mean-field", "tails": "t", "tol": 1e-4}
                    fits = [km.fit(Y[:count], structure={mode: one}, **options) for one in choices]
                scores.append([fit.log_predictive(Y[100:]).mean() for fit in fits])
            row(f"{name}, {meaning}", count, *(f"{score:.1f}" for score in np.mean(scores, axis=0)))


def many_gaps():
    heading(
        "Error on dims (12, 20), n = 30, over 5 datasets", "missing", *FAMILIES, "most iterations"
    )
    for share in 0.2, 0.4, 0.6, 0.85:
        with warnings.catch_warnings(action="ignore", category=km.RankWarning):
            data = [with_gaps(simulate((12, 20), 30, seed), share, seed) for seed in range(5)]
            fits = [[km.fit(Y, family=family) for Y in data] for family in FAMILIES]
        errors = [
            [error(f.covariance, wishart_factors((12, 20), s)) for s, f in enumerate(own)]
            for own in fits
        ]
        row(
            f"{share:.0%}",
            *(f"{np.mean(own):.2f}" for own in errors),
            max(f.iterations for f in fits[0]),
        )


def seldom_observed():
    """Stations open and close, so that some are seldom observed, and many never together."""
    if not (DATA / "pm10.npz").is_file():
        return
    heading(
        "Every fourth week of log PM10, scored on the weeks halfway between",
        "stations",
        "converged",
        "iterations",
        "error of hidden cells",
        "coverage",
    )
    values = np.load(DATA / "pm10.npz")["Y"]
    Y = np.log(np.where(values > 0, values, np.nan))
    held_out = Y[2::4]
    is_hidden = np.random.default_rng(0).random(held_out.shape) < 0.1
    for structure in "full", "diagonal":
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            posterior = km.fit(Y[::4], structure={0: structure})
        filled, deviations = posterior.impute(np.where(is_hidden, np.nan, held_out))
        is_scored = is_hidden & np.isfinite(filled - held_out)
        errors = (filled - held_out)[is_scored]
        row(
            structure,
            posterior.converged,
            posterior.iterations,
            f"{np.sqrt(np.mean(errors**2)):.3f}",
            f"{np.mean(np.abs(errors) < 1.96 * deviations[is_scored]):.1%}",
        )


def contamination():
    heading(
        "Error of the correlations on dims (8, 6), n = 200, over 20 datasets",
        "data",
        "normal fit",
        "t fit",
    )
    for name, count in ("clean", 0), ("10% replaced by noise ten times as large", 20):
        errors = []
        for seed in range(20):
            Y, truth = (
                simulate((8, 6), 200, seed),
                pairs(map(correlation_of, wishart_factors((8, 6), seed))),
            )
            Y[:count] = 10 * np.random.default_rng(seed).normal(size=Y[:count].shape)
            fits = [km.fit(Y, tails=tails) for tails in ("normal", "t")]
            errors.append([np.std(pairs(map(fit.correlation, range(2))) - truth) for fit in fits])
        row(name, *(f"{value:.4f}" for value in np.mean(errors, axis=0)))


def intervals():
    heading(
        "Mean-field 95% intervals, dims (8, 6), n = 40",
        "factors",
        "missing",
        "coverage",
        "width over Gibbs's",
    )
    for kind in TRUTHS:
        for share in 0, 0.2, 0.4:
            measures = (
                f"{coverage(kind, share, 300):.1%}",
                f"{width_over_gibbs(kind, share, 4000):.2f}",
            )
            row(kind, f"{share:.0%}", *measures)


def missing_cells():
    columns = [
        "error, complete",
        "error, with missing values",
        "worst ratio",
        "most iterations",
        "imputation coverage",
    ]
    heading("20% missing, dims (8, 6, 5), n = 60, over 20 datasets", "family", *columns)
    for family in FAMILIES:
        results = []
        for seed in range(20):
            truth = wishart_factors((8, 6, 5), seed)
            Y = draw(truth, 60, seed + 100)
            gappy = with_gaps(Y, 0.2, seed + 200)
            fits = km.fit(Y, family=family), km.fit(gappy, family=family)
            values, deviations = fits[1].impute(gappy)
            covered = (np.abs(values - Y) < 1.96 * deviations)[np.isnan(gappy)].mean()
            results.append(
                [*(error(fit.covariance, truth) for fit in fits), fits[1].iterations, covered]
            )
        whole, gaps, rounds, covered = np.transpose(results)
        errors = f"{whole.mean():.3f}", f"{gaps.mean():.3f}", f"{max(gaps / whole):.2f}"
        row(family, *errors, f"{rounds.max():.0f}", f"{covered.min():.1%} to {covered.max():.1%}")


def few_observations():
    heading("Error against the truth on dims (40, 3), over 20 datasets", "n", *FAMILIES)
    for n in 4, 15, 100:
        with warnings.catch_warnings(action="ignore", category=km.FewObservationsWarning):
            errors = [
                [
                    error(
                        km.fit(simulate((40, 3), n, seed), family=f).covariance,
                        wishart_factors((40, 3), seed),
                    )
                    for f in FAMILIES
                ]
                for seed in range(20)
            ]
        row(n, *(f"{value:.2f}" for value in np.mean(errors, axis=0)))
