"""The measurements behind the choice of a family."""

import warnings

import numpy as np
import scipy.linalg
import scipy.stats
from sklearn.covariance import LedoitWolf
from sklearn.model_selection import KFold
from sklearn.preprocessing import StandardScaler
from tensorly.datasets import load_covid19_serology

import kronmanifold as km

from ..calibration import TRUTHS, coverage, width_over_gibbs
from ..support import (
    ALL_FAMILIES,
    DATA,
    FAMILIES,
    draw,
    error,
    simulate,
    wishart_factors,
    with_gaps,
)
from .timing import heading, row
from .workloads import trade


def _ledoit_wolf(train, test, standardise):
    train, test = train.reshape(len(train), -1), test.reshape(len(test), -1)
    scale = StandardScaler().fit(train).scale_ if standardise else np.ones(train.shape[1])
    model = LedoitWolf(store_precision=False).fit(train / scale)
    root = scipy.stats.Covariance.from_cholesky(
        scipy.linalg.cholesky(model.covariance_, lower=True)
    )
    densities = scipy.stats.multivariate_normal(model.location_, root).logpdf(test / scale)
    return np.atleast_1d(densities) - np.log(scale).sum()


def _real_arrays():
    if (Y := trade()) is not None:
        yield "trade, zeros filled in", Y
        values = ["lifeExp", "pop", "gdpPercap"]
        yield (
            "gapminder",
            km.read(DATA / "gapminder.tsv", sample="country", modes="year", value=values).values,
        )
    yield "serology", np.asarray(load_covid19_serology().tensor)


def held_out():
    columns = [
        *ALL_FAMILIES,
        "Ledoit-Wolf",
        "Ledoit-Wolf, standardised",
        "exact less the best other",
    ]
    heading("Held-out log density per observation, ten folds", "data", "shape", *columns)
    for name, Y in _real_arrays():
        folds = []
        for train, test in KFold(10, shuffle=True, random_state=0).split(Y):
            ours = [km.fit(Y[train], family=f).log_predictive(Y[test]) for f in ALL_FAMILIES]
            folds.append(
                [*ours, *(_ledoit_wolf(Y[train], Y[test], flag) for flag in (False, True))]
            )
        scores = np.concatenate(folds, axis=1)
        others = np.delete(scores, 2, axis=0)
        lead = scores[2] - others[others.mean(axis=1).argmax()]
        means = [f"{score:,.1f}" for score in scores.mean(axis=1)]
        row(name, Y.shape, *means, f"{lead.mean():+.1f} ± {scipy.stats.sem(lead):.1f}")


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
        "error, with gaps",
        "worst ratio",
        "most rounds",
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
