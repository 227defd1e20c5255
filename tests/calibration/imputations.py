"""Whether Rubin's rules on multiple imputations give intervals that cover."""

from typing import NamedTuple

import numpy as np
import scipy.stats

import kronmanifold as km
from kronmanifold._warnings import withheld
from tests.support import ar_factors, draw, heavy_tailed, with_gaps

COPIES = 5


class Pooled(NamedTuple):
    estimate: float
    standard_error: float
    df: float


def rubin(outcomes, design, column):
    """One coefficient of the regression of each row of `outcomes`, pooled over those rows.

    The degrees of freedom are Barnard and Rubin's (1999).
    """
    copies = len(outcomes)
    complete_df = len(design) - design.shape[1]
    coefficients, squares, *_ = np.linalg.lstsq(design, outcomes.T)
    within = squares.mean() / complete_df * np.linalg.inv(design.T @ design)[column, column]
    between = (1 + 1 / copies) * coefficients[column].var(ddof=1)
    lost = between / (within + between)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - lost)
    df = 1 / (lost**2 / (copies - 1) + 1 / observed_df)
    return Pooled(coefficients[column].mean(), np.sqrt(within + between), df)


class Study(NamedTuple):
    """Visits by outcomes, whose mean is zero. The question is the last visit's average."""

    count: int = 60
    dims: tuple = (4, 2)
    family: str = "joint"
    dropout: bool = True
    tails: str = "normal"
    noise: str | None = None
    structure: dict | None = None
    inseparable: bool = False


STUDIES = {
    "joint": Study(),
    "mean-field": Study(family="mean-field"),
    "exact, not separable": Study(family="exact", inseparable=True),
    "joint, t(4) tails": Study(tails="t"),
    "joint, with noise": Study(noise="constant"),
    "joint, AR(1) visits": Study(structure={0: "ar1"}),
    "joint, 20 observations of 20 × 15": Study(count=20, dims=(20, 15)),
    "joint, 15 observations, scattered gaps": Study(count=15, dropout=False),
    "exact, 20 of 8 × 6, not separable, scattered gaps": Study(
        count=20, dims=(8, 6), family="exact", dropout=False, inseparable=True
    ),
}


def observations(study, seed):
    rng = np.random.default_rng(seed + 7000)
    Y = draw(ar_factors(study.dims, 0.6), study.count, seed)
    if study.inseparable:
        Y *= np.exp(np.random.default_rng(0).normal(size=study.dims) / 2)
    if study.noise:
        Y += 0.7 * rng.normal(size=Y.shape)
    if study.tails == "t":
        Y = heavy_tailed(Y, 4, rng)
    if not study.dropout:
        return with_gaps(Y, 0.3, rng)
    # About half leave before the last visit: mostly those who were high at the one before.
    before = Y[:, -2].mean(axis=1)
    leaves = 2 * before / before.std() + rng.normal(size=study.count) > 0
    Y[leaves, -1] = np.nan
    return Y


def pooled(study, seed):
    Y = observations(study, seed)
    with withheld(km.BoundaryWarning):
        posterior = km.fit(
            Y,
            family=study.family,
            tails=study.tails,
            noise=study.noise,
            structure=study.structure,
            tol=1e-3,
        )
    copies = posterior.sample_missing(Y, COPIES, seed + 9000)
    return rubin(copies[:, :, -1].mean(axis=2), np.ones((study.count, 1)), 0)


class Calibration(NamedTuple):
    coverage: float  # of 95% intervals
    ratio: float  # the root mean square of the standard errors, over that of the true errors


def calibration(study, repeats):
    estimates, errors, dfs = np.transpose([pooled(study, seed) for seed in range(repeats)])
    covers = np.abs(estimates) < errors * scipy.stats.t.ppf(0.975, dfs)
    return Calibration(covers.mean(), np.linalg.norm(errors) / np.linalg.norm(estimates))
