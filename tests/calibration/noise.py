"""Coverage of a signal's intervals under noise, and how often a noise is detected."""

import math
import warnings
from typing import NamedTuple

import numpy as np

import kronmanifold as km
from tests.support import ar_factors, draw, heavy_tailed, with_gaps

DIMS = (8, 10)
SIGNAL = [*ar_factors([8], 0.8), *ar_factors([10], 0.7)]


class Setting(NamedTuple):
    """Data from AR(0.8) ⊗ AR(0.7) plus white noise, and how they are fitted."""

    count: int
    noise: str | None = "diagonal"
    deviation: float = 0.7
    missing: float = 0.0
    df: float = math.inf
    structure: str = "full"
    intervals: str | None = "model"

    def observations(self, seed):
        rng = np.random.default_rng([seed, self.count])
        Y = draw(SIGNAL, self.count, rng) + self.deviation * rng.normal(size=(self.count, *DIMS))
        if math.isfinite(self.df):
            Y = heavy_tailed(Y, self.df, rng)
        return with_gaps(Y, self.missing, rng)

    def fit(self, seed):
        with warnings.catch_warnings(action="ignore", category=km.BoundaryWarning):
            warnings.simplefilter("ignore", km.UnidentifiedWarning)
            return km.fit(
                self.observations(seed),
                noise=self.noise,
                structure=[self.structure] * 2,
                tails="t" if math.isfinite(self.df) else "normal",
                intervals=self.intervals,
                tol=1e-5,
            )


class Coverage(NamedTuple):
    """Averages over datasets, for the first mode's correlations between neighbours."""

    detected: float
    estimate: float
    covered: float
    width: float
    variance_covered: float


def _of_one(posterior):
    lower, upper = (np.diag(bound, 1) for bound in posterior.correlation_interval(0))
    variance_covered = math.nan
    if parameters := posterior.parameters(0):
        lower, upper = parameters["correlation"].interval()
        least, most = parameters["variance"].interval()
        variance_covered = least < 1 < most
    return Coverage(
        detected=posterior.fitted.distribution.has_noise,
        estimate=np.diag(posterior.correlation(0), 1).mean(),
        covered=np.mean((lower < 0.8) & (upper > 0.8)),
        width=np.mean(upper - lower),
        variance_covered=variance_covered,
    )


def coverage(setting, repeats):
    return Coverage(*np.mean([_of_one(setting.fit(seed)) for seed in range(repeats)], axis=0))


def detections(setting, repeats):
    """The share of datasets whose fit keeps its noise."""
    return np.mean([setting.fit(seed).fitted.distribution.has_noise for seed in range(repeats)])
