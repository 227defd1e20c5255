"""Coverage of the intervals of every parameter that a structure reports."""

import warnings
from collections import defaultdict
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import scipy.linalg

import kronmanifold as km
from kronmanifold import structures
from tests.support import ar_factors, draw, heavy_tailed, with_gaps

SIZE = 8
LAGS = np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
VARIANCES = np.geomspace(0.5, 4, SIZE)
SCALES = np.sqrt(np.outer(VARIANCES, VARIANCES))


class Case(NamedTuple):
    """A structure, a matrix of it, and the parameters that it should report for that matrix."""

    structure: object
    matrix: np.ndarray
    truth: dict


class Setting(NamedTuple):
    """How data are made and fitted. The second mode is AR(1), with unit variances.

    Attributes:
        count: The number of observations.
        missing: The share of cells that are missing: one number, or one for each level.
        tails: The degrees of freedom of t tails, which the fit estimates.
        other_size: The number of levels of the second mode.
        other_correlation: The correlation of its neighbouring levels.
        other_structure: The structure that it is fitted with.
        family: As in `fit`.
        intervals: As in `fit`.
    """

    count: int = 30
    missing: float | np.ndarray = 0.0
    tails: float | None = None
    other_size: int = 4
    other_correlation: float = 0.6
    other_structure: str = "full"
    family: str = "mean-field"
    intervals: str = "model"


def _second_order():
    first, second = 0.6, -0.3
    slope = first * (1 - second)
    correlations = [1, first]
    while len(correlations) < SIZE:
        correlations.append(slope * correlations[-1] + second * correlations[-2])
    truth = {"variance": 2, "correlation": first, "partial_correlations": [first, second]}
    return Case(structures.Autoregressive(2), 2 * scipy.linalg.toeplitz(correlations), truth)


def _antedependent():
    slopes = np.linspace(0.3, 0.9, SIZE - 1)
    colouring = np.linalg.inv(np.eye(SIZE) - np.diag(slopes, -1))
    truth = {"innovation_variance": VARIANCES, "coefficients": np.append(np.nan, slopes)[:, None]}
    return Case(structures.Antedependent(1), colouring * VARIANCES @ colouring.T, truth)


def _low_rank(rank):
    """The columns are orthogonal, and each has a clear largest entry, which fixes its sign."""
    first = np.array([1, 1, 1, 1, 1, 1, 1.5, 1.5])
    second = np.array([1.5, 0.6, 0.6, -0.6, -0.6, 0, -0.5, -0.5])
    loadings = np.column_stack([first, second])[:, :rank]
    unique = np.linspace(1, 0.5, SIZE)
    truth = {"loadings": loadings, "unique_variance": unique}
    return Case(structures.LowRank(rank), loadings @ loadings.T + np.diag(unique), truth)


def _matern():
    scaled = np.sqrt(3) * LAGS / 3
    correlation = 0.8 * (1 + scaled) * np.exp(-scaled) + 0.2 * np.eye(SIZE)
    return Case("matern", 2 * correlation, {"variance": 2, "length": 3, "nugget": 0.2})


def _power_law(theta):
    return (1.0 + LAGS) ** -anp.exp(theta[0])


def _scaled_power_law(theta):
    return anp.exp(theta[1]) * _power_law(theta)


_EXCHANGEABLE = np.where(LAGS, 0.4, 1)
CASES = {
    "identity": Case("identity", 2 * np.eye(SIZE), {"variance": 2}),
    "diagonal": Case("diagonal", np.diag(VARIANCES), {"variance": VARIANCES}),
    "exchangeable": Case("exchangeable", 2 * _EXCHANGEABLE, {"variance": 2, "correlation": 0.4}),
    "exchangeable, heterogeneous": Case(
        structures.Exchangeable(heterogeneous=True),
        SCALES * _EXCHANGEABLE,
        {"variance": VARIANCES, "correlation": 0.4},
    ),
    "AR(1)": Case("ar1", 2 * 0.7**LAGS, {"variance": 2, "correlation": 0.7}),
    "AR(1), heterogeneous": Case(
        structures.Autoregressive(1, heterogeneous=True),
        SCALES * 0.7**LAGS,
        {"variance": VARIANCES, "correlation": 0.7},
    ),
    "AR(2)": _second_order(),
    "antedependent": _antedependent(),
    "low rank 1": _low_rank(1),
    "low rank 2": _low_rank(2),
    "Matérn": _matern(),
    "parametric": Case(
        structures.Parametric(_power_law, [0.0]), 2 / (1 + LAGS), {"theta": [0], "scale": 2}
    ),
    "parametric, own scale": Case(
        structures.Parametric(_scaled_power_law, [0.0, 0.0]),
        2 / (1 + LAGS),
        {"theta": [0, np.log(2)]},
    ),
}


def fitted(case, setting, seed):
    """The posterior of one simulated dataset."""
    [other] = ar_factors([setting.other_size], setting.other_correlation)
    Y = draw([case.matrix, other], setting.count, seed)
    if setting.tails:
        Y = heavy_tailed(Y, setting.tails, seed + 20_000)
    Y = with_gaps(Y, np.reshape(setting.missing, (-1, 1)), seed + 10_000)
    with warnings.catch_warnings(action="ignore", category=km.BoundaryWarning):
        return km.fit(
            Y,
            structure=[case.structure, setting.other_structure],
            family=setting.family,
            tails="t" if setting.tails else "normal",
            intervals=setting.intervals,
            tol=1e-4,
        )


def parameter_coverage(case, setting, repeats):
    """For each parameter, the share of 95% intervals that cover, over datasets and entries."""
    hits = defaultdict(list)
    for seed in range(repeats):
        estimates = fitted(case, setting, seed).parameters(0)
        assert estimates.keys() == case.truth.keys()
        for name, estimate in estimates.items():
            truth = np.asarray(case.truth[name], float)
            lower, upper = estimate.interval()
            covers = (lower < truth) & (truth < upper)
            hits[name].extend(covers[~np.isnan(truth)])
    return {name: np.mean(own) for name, own in hits.items()}
