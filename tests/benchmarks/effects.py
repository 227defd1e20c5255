"""Whether the tests of effects hold their level."""

import numpy as np
from scipy.special import expit

import kronmanifold as km
from tests.calibration import effects as calibration

from .timing import heading, row

REPEATS = 200
# Pooling leaves a dataset few distinct tests, or only one.
POOLED_REPEATS = 1000


def _shares(name, p_values):
    row(name, f"{(p_values < 0.05).mean():.1%}", f"{(p_values < 0.001).mean():.2%}")


def effects():
    heading("Cells with a small p-value for an absent effect", "data", "p < 0.05", "p < 0.001")
    for name, null in (calibration.NULLS | calibration.SMALL_NULLS).items():
        repeats = POOLED_REPEATS if null.pooled and not null.missing else REPEATS
        _shares(name, calibration.p_values(null, repeats))
    _shares("the mean of one series", calibration.p_values_of_a_series(POOLED_REPEATS))


def _trial_with_dropout(steepness, threshold, rng):
    """200 subjects, who tend to leave after a value above a threshold, 0.5 lower if treated."""
    arm = np.arange(200) % 2
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    Y = rng.multivariate_normal(np.zeros(4), 0.6**lags, len(arm))
    chances = expit(steepness * (Y[:, :-1] - threshold + arm[:, None] / 2))
    has_left = np.logical_or.accumulate(rng.random(chances.shape) < chances, axis=1)
    Y[:, 1:][has_left] = np.nan
    return Y[..., None], arm


def under_dropout(datasets=400):
    columns = "steepness", "threshold", "lack the last visit", "its mean", "the arms' difference"
    heading(f"Coverage of 95% intervals under dropout, in {datasets} trials", *columns)
    for steepness, threshold in (2, 1), (20, 1), (20, 0.5):
        results = []
        for seed in range(datasets):
            Y, arm = _trial_with_dropout(steepness, threshold, np.random.default_rng(seed))
            posterior = km.fit(Y, design=arm)
            estimates = posterior.contrast([1, 0.5]), posterior.contrast([0, 1])
            covers = [estimate.p_value[-1, 0] > 0.05 for estimate in estimates]
            results.append([np.isnan(Y[:, -1]).mean(), *covers])
        row(steepness, threshold, *(f"{share:.1%}" for share in np.mean(results, axis=0)))
