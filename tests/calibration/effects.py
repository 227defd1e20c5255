"""The level of the tests of effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

import kronmanifold as km
from kronmanifold._warnings import withheld
from tests.support import heavy_tailed, simulate, with_gaps

DIMS = (8, 6)


class Null(NamedTuple):
    """Data on which the column `x` of the design has no effect."""

    x: np.ndarray
    spoil: Callable = lambda Y, x, seed: Y
    missing: float = 0
    tails: str = "normal"
    pooled: tuple = ()
    age: bool = False
    dims: tuple = DIMS


def groups(first, second):
    return np.repeat([0.0, 1.0], [first, second])


def inseparable(Y, x, seed):
    return Y * np.exp(np.random.default_rng(0).normal(size=Y.shape[1:]))


def t4(Y, x, seed):
    return heavy_tailed(Y, 4, seed)


def spread(ratio):
    """The second group's standard deviation over the first's."""
    return lambda Y, x, seed: Y * np.where(x, ratio, 1)[:, None, None]


BALANCED = groups(50, 50)
SMALL = groups(37, 3)
ONE_FAR_OUT = np.append(np.linspace(-1, 1, 29), 8)
NULLS = {
    "not separable": Null(BALANCED, inseparable, age=True),
    "not separable, 20% missing": Null(BALANCED, inseparable, 0.2, age=True),
    "t(4) tails": Null(BALANCED, t4, tails="t", age=True),
    "t(4) tails, 20% missing": Null(BALANCED, t4, 0.2, "t", age=True),
}
SMALL_NULLS = {
    "3 against 37": Null(SMALL),
    "3 against 37, the 3 with three times the spread": Null(SMALL, spread(3)),
    "3 against 37, the 3 with a third of the spread": Null(SMALL, spread(1 / 3)),
    "3 against 37, 20% missing": Null(SMALL, missing=0.2),
    "3 against 37, t(4) tails": Null(SMALL, t4, tails="t"),
    "3 against 37, pooled along a mode": Null(SMALL, pooled=(0,)),
    "8 against 32, 40% missing": Null(groups(32, 8), missing=0.4),
    "8 against 32, 20% missing, pooled along a mode": Null(groups(32, 8), missing=0.2, pooled=(0,)),
    "1 against 39": Null(groups(39, 1)),
    "30 with one covariate far out": Null(ONE_FAR_OUT),
    "4 against 4": Null(groups(4, 4)),
    "6 against 6, 20% missing": Null(groups(6, 6), missing=0.2),
    "6 against 6, t(4) tails": Null(groups(6, 6), t4, tails="t"),
    "2 against 2, pooled along a mode": Null(groups(2, 2), pooled=(0,)),
    "15 against 15, pooled along 16 levels": Null(groups(15, 15), pooled=(0,), dims=(16, 1)),
}


def p_values(null, repeats):
    """Those of all the cells that have one, over this many datasets."""
    design = {"x": null.x}
    if null.age:
        design["age"] = np.random.default_rng(0).normal(size=len(null.x))
    found = []
    for seed in range(repeats):
        Y = null.spoil(simulate(null.dims, len(null.x), seed), null.x, seed + 5000)
        Y = with_gaps(Y, null.missing, seed + 9000)
        with withheld(km.UnidentifiedWarning), withheld(km.RankWarning):
            posterior = km.fit(Y, design=design, tails=null.tails, pool_mean=null.pooled, tol=1e-4)
        found.append(posterior.contrast("x").p_value)
    return np.extract(~np.isnan(found), found)


def false_discoveries(name, repeats):
    """The share of cells with p < 0.05 for an effect that is absent."""
    return np.mean(p_values(NULLS[name], repeats) < 0.05)


def p_values_of_a_series(repeats):
    """Those of the mean of one autoregressive series of 48, whose true mean is zero."""
    root = np.linalg.cholesky(scipy.linalg.toeplitz(0.7 ** np.arange(48)))
    found = []
    for seed in range(repeats):
        series = root @ np.random.default_rng(seed).normal(size=(1, 48, 1))
        posterior = km.fit(series, structure={0: "ar1"}, pool_mean=0, tol=1e-4)
        found.append(posterior.contrast("intercept").p_value[0, 0])
    return np.array(found)
