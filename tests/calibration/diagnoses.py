"""The level and power of `diagnose`, and the choices of `select`."""

import numpy as np

import kronmanifold as km

from ..support import (
    draw,
    heavy_tailed,
    simulate,
    wishart_factors,
    with_gaps,
)

DIMS = (8, 6)
DIAGNOSED = {
    "n > p": lambda seed: simulate((4, 3), 50, seed),
    "p > n": lambda seed: simulate(DIMS, 20, seed),
    "20% missing": lambda seed: with_gaps(simulate((4, 3), 50, seed), 0.2, seed + 1),
    "t(3) tails": lambda seed: heavy_tailed(simulate(DIMS, 30, seed), 3, seed + 1),
    "t(10) tails": lambda seed: heavy_tailed(simulate(DIMS, 30, seed), 10, seed + 1),
    "cells' scales off by 20%": lambda seed: (
        simulate(DIMS, 30, seed) * np.exp(0.2 * np.random.default_rng(seed + 1).normal(size=DIMS))
    ),
    "autocorrelation 0.1": lambda seed: (Y := simulate(DIMS, 31, seed))[1:] + 0.1 * Y[:-1],
}


def rejections(case, repeats, draws, first=0):
    """The shares of p-values of at most 0.05: for the covariance, the tails and independence."""
    seeds = range(first, first + repeats)
    found = [km.diagnose(DIAGNOSED[case](seed), draws=draws, rng=seed + 10**6) for seed in seeds]
    return np.mean(
        [[d.covariance_p, d.tails_p, d.independence_p] for d in found] <= np.float64(0.05), axis=0
    )


def selections(repeats):
    """How often the true structure and tails are within one standard error of the best."""
    lags, hits = np.abs(np.subtract.outer(range(8), range(8))), []
    truths = {
        "ar1": 0.6**lags,
        "exchangeable": np.where(lags, 0.4, 1),
        "diagonal": np.diag(range(1, 9)),
    }
    for seed in range(repeats):
        name, tails = list(truths)[seed % 3], ["normal", "t"][seed % 2]
        Y = draw([truths[name], *wishart_factors([4], seed)], 60, seed + 1)
        candidates = {"tails": ["normal", "t"], "structure": [None, *({0: one} for one in truths)]}
        table = km.select(
            heavy_tailed(Y, 4, seed) if tails == "t" else Y, rng=seed, **candidates
        ).to_dataframe()
        [row] = table[(table.structure == f"0={name}") & (table.tails == tails)].itertuples()
        hits.append(-row.difference <= row.standard_error)
    return np.mean(hits)
