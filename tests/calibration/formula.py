"""The coverage of intervals for a formula's coefficients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

import kronmanifold as km
from kronmanifold._warnings import withheld
from tests.support import ar_factors, draw, heavy_tailed, with_gaps

PLACES = np.random.default_rng(0).random((80, 2))


def trial(n, dims=(4, 1), missing=0.2, seed=0, tail_df=None, correlation=0.6):
    """Two arms with no effect, a covariate for each subject, and one for each visit of each."""
    rng = np.random.default_rng(seed)
    Y = draw(ar_factors(dims, correlation), n, rng)
    if tail_df:
        Y = heavy_tailed(Y, tail_df, rng)
    Y[:, 1:] = with_gaps(Y[:, 1:], missing, rng)
    coords = {
        "visit": [f"V{visit:03}" for visit in range(dims[0])],
        "outcome": [f"O{outcome}" for outcome in range(dims[1])],
        "arm": ("subject", np.array(["placebo", "treated"])[np.arange(n) % 2]),
        "age": ("subject", rng.normal(50, 10, n)),
        "dose": (("subject", "visit"), rng.normal(size=(n, dims[0]))),
    }
    return xr.DataArray(Y, coords, ["subject", "visit", "outcome"])


def series(length, correlation, n=1, seed=0):
    """An autoregression with no trend, and no slope on a covariate."""
    Y = trial(n, (length, 1), 0.1, seed, correlation=correlation)
    return Y.assign_coords(visit=np.arange(length))


def field(seed=0):
    """One map of four months at the `PLACES`, with no slope on elevation."""
    rng = np.random.default_rng(seed)
    distances = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
    Y = draw([np.exp(-distances / 0.3), np.eye(4) + 1], 1, rng)
    coords = {"month": list("abcd"), "elevation": ("site", rng.normal(size=len(PLACES)))}
    return xr.DataArray(Y, coords, ["map", "site", "month"])


class Study(NamedTuple):
    data: Callable
    formula: str
    names: tuple[str, ...]  # coefficients whose true value is zero
    options: dict = {}  # noqa: RUF012


TRIAL = "age + dose + arm * visit"
OUTCOMES = "age + dose + arm + outcome * visit"
OF_TRIAL = "age", "dose", "arm[treated]"
TREND = "visit + dose"
OF_TREND = "intercept", "visit", "dose"
AR1 = {"structure": {"visit": "ar1"}}
STUDIES = {
    "12 subjects, 4 visits": Study(partial(trial, 12), TRIAL, OF_TRIAL),
    "24 subjects, 4 visits": Study(partial(trial, 24), TRIAL, OF_TRIAL),
    "100 subjects, 4 visits": Study(partial(trial, 100), TRIAL, OF_TRIAL),
    "30 subjects, 10 visits": Study(partial(trial, 30, (10, 1)), TRIAL, OF_TRIAL),
    "12 subjects, 4 visits, ar1": Study(partial(trial, 12), TRIAL, OF_TRIAL, AR1),
    "30 subjects, t(4) tails": Study(partial(trial, 30, tail_df=4), TRIAL, OF_TRIAL, {"tails": 4}),
    "10 subjects, 4 x 3": Study(partial(trial, 10, (4, 3)), OUTCOMES, OF_TRIAL),
    "30 subjects, 4 x 3": Study(partial(trial, 30, (4, 3)), OUTCOMES, OF_TRIAL),
    "10 subjects, 4 x 3, exact": Study(
        partial(trial, 10, (4, 3)), OUTCOMES, OF_TRIAL, {"family": "exact"}
    ),
    "4 subjects, 3 x 3": Study(partial(trial, 4, (3, 3), 0), "dose + arm", OF_TRIAL[1:]),
    "one field of 80 x 4": Study(
        field,
        "month + elevation",
        ("intercept", "month[b]", "elevation"),
        {"structure": {"site": km.structures.Matern(0.5, coordinates=PLACES)}},
    ),
    "one series of 40, 0.5": Study(partial(series, 40, 0.5), TREND, OF_TREND, AR1),
    "one series of 200, 0.9": Study(partial(series, 200, 0.9), TREND, OF_TREND, AR1),
    "one series of 60, 0.5, exact": Study(
        partial(series, 60, 0.5), TREND, OF_TREND, AR1 | {"family": "exact"}
    ),
}


def coverage(study, repeats):
    """For each coefficient, the share of its 95% intervals that hold the truth."""
    covers = []
    for seed in range(repeats):
        data = study.data(seed=seed)
        with withheld(km.FewObservationsWarning), withheld(km.OutlierWarning):
            posterior = km.fit(data, formula=study.formula, tol=1e-3, **study.options)
        covers.append([posterior.contrast(name).p_value > 0.05 for name in study.names])
    return np.mean(covers, axis=0)
