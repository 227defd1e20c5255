"""The level, power and coverage of fits to observations that come in clusters."""

from typing import NamedTuple

import numpy as np

import kronmanifold as km
from kronmanifold._warnings import withheld
from tests.support import ar_factors, draw, with_gaps

# Four visits and three outcomes, of which only the last has an effect.
DIMS = (4, 3)
CORRELATION = 0.5
EFFECT = 0.8
WITHOUT_EFFECT = [0.5, 0.5, 0]
# A cluster's covariance in each mode is a Wishart draw with so many degrees of freedom.
WISHART_DF = 12


class Study(NamedTuple):
    """Clusters of these sizes, in two groups."""

    sizes: tuple[int, ...] = (5,) * 20
    is_matched: bool = False  # The group varies within each cluster.
    missing: float = 0.0
    options: dict | None = None
    autocorrelation: float = 0.0  # If it is not zero, the clusters are runs of an AR(1) series.
    repeats: int = 400


STUDIES = {
    "20 of 5": Study(),
    "20 of 5, 20% missing": Study(missing=0.2, repeats=100),
    '20 of 5, `tails="t"`': Study(options={"tails": "t"}, repeats=100),
    "20 of 5, pooled along the visits": Study(options={"pool_mean": 0}, repeats=100),
    "20 of 1 to 20": Study((1, 2, 2, 3, 3, 4, 5, 8, 12, 20) * 2),
    "20 matched pairs": Study((2,) * 20, is_matched=True),
    "6 of 5": Study((5,) * 6),
    "a series of 200, in runs of 5": Study((5,) * 40, autocorrelation=0.6, repeats=200),
    "a series of 200, in runs of 10": Study((10,) * 20, autocorrelation=0.6, repeats=200),
    "a series of 200, in runs of 20": Study((20,) * 10, autocorrelation=0.6, repeats=200),
}


class Rates(NamedTuple):
    """The shares of tests with p < 0.05, and of 95% intervals that cover."""

    cells: float  # of an absent effect, in single cells
    average: float  # of its average over the cells
    joint: float  # of all four visits together
    power: float  # of the average of the effect that is present
    means: float
    correlations: float
    autocorrelation: float  # the parameters of the visits' AR(1) structure
    variance: float


def _own_factor(factor, rng):
    """A random factor whose mean is the given one."""
    columns = np.linalg.cholesky(factor) @ rng.normal(size=(len(factor), WISHART_DF))
    return columns @ columns.T / WISHART_DF


def simulate(study, seed):
    """Observations with the covariance `ar_factors`, each one's group, and each one's cluster."""
    rng = np.random.default_rng(seed)
    factors = ar_factors(DIMS, CORRELATION)
    clusters = np.repeat(np.arange(len(study.sizes)), study.sizes)
    count = len(clusters)
    group = np.arange(count) % 2 if study.is_matched else clusters * 2 // len(study.sizes)
    if study.autocorrelation:
        Y = draw(factors, count, rng)
        fresh = np.sqrt(1 - study.autocorrelation**2)
        for time in range(1, count):
            Y[time] = study.autocorrelation * Y[time - 1] + fresh * Y[time]
    else:
        # Half of the variance is between the clusters.
        within = [draw([_own_factor(f, rng) for f in factors], size, rng) for size in study.sizes]
        Y = (draw(factors, len(study.sizes), rng)[clusters] + np.concatenate(within)) / np.sqrt(2)
    Y[:, :, -1] += EFFECT * group[:, None]
    return with_gaps(Y, study.missing, seed + 9000), group, clusters


def _covers(bounds, truth):
    lower, upper = bounds
    return (lower <= truth) & (truth <= upper)


def _of_one_dataset(study, seed, is_clustered):
    Y, group, clusters = simulate(study, seed)
    with withheld(km.JointTestWarning), withheld(km.OutlierWarning):
        posterior = km.fit(
            Y,
            design={"group": group},
            structure={0: "ar1"},
            cluster=clusters if is_clustered else None,
            tol=1e-3,
            **study.options or {},
        )
        average, joint, present = (
            posterior.contrast("group", cells=cells).joint_p_value
            for cells in ({0: "mean", 1: WITHOUT_EFFECT}, {1: WITHOUT_EFFECT}, {0: "mean", 1: -1})
        )
    pairs_covered = _covers(posterior.correlation_interval(1), ar_factors(DIMS, CORRELATION)[1])
    parameters = posterior.parameters(0)
    return Rates(
        cells=np.mean(posterior.contrast("group").p_value[:, :-1] < 0.05),
        average=average < 0.05,
        joint=np.nan if np.isnan(joint) else joint < 0.05,
        power=present < 0.05,
        means=_covers(posterior.contrast("intercept").interval(), 0).mean(),
        correlations=pairs_covered[np.triu_indices(DIMS[1], 1)].mean(),
        autocorrelation=_covers(parameters["correlation"].interval(), CORRELATION),
        variance=_covers(parameters["variance"].interval(), 1),
    )


def rates(study, repeats, is_clustered=True):
    """The `Rates` over so many datasets. That of the joint test is NaN if none has one."""
    found = [_of_one_dataset(study, seed, is_clustered) for seed in range(repeats)]
    return Rates(*np.ma.masked_invalid(np.array(found, float)).mean(axis=0).filled(np.nan))
