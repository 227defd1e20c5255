"""The level and power of `diagnose`, and the choices of `select`."""

import numpy as np
import xarray as xr

import kronmanifold as km
from tests.support import ar_factors, draw, heavy_tailed, simulate, wishart_factors, with_gaps

DIMS = (8, 6)
TESTS = ["covariance", "correlation", "tails", "independence", "volatility"]


def with_uneven_gaps(Y, rng=0):
    """The first half of the observations lose 70% of their cells, and the rest none."""
    half = len(Y) // 2
    return np.concatenate([with_gaps(Y[:half], 0.7, rng), Y[half:]])


def with_volatility_clusters(Y, spread, rng=0):
    """Each observation times a scale whose log is AR(1), with the coefficient 0.8."""
    lags = np.abs(np.subtract.outer(range(len(Y)), range(len(Y))))
    logs = np.linalg.cholesky(0.8**lags) @ np.random.default_rng(rng).normal(size=len(Y))
    return Y * np.exp(spread * logs)[:, None, None]


def two_sources(n, rng=0):
    """A smooth signal that the rows share, plus rough noise that they do not."""
    rows, columns = DIMS
    shared = 0.8 + 0.2 * np.eye(rows)
    [smooth] = ar_factors([columns], 0.95)
    noise = np.random.default_rng(rng + 1).normal(size=(n, *DIMS))
    return draw([shared, smooth], n, rng) + 0.6 * noise


def in_clusters(clusters, rng=0, dims=(6, 5), share=0.5, spread=0.3):
    """White observations, with the `share` of their variance in their cluster's mean.

    Each cluster also mixes the levels of each mode in a way of its own, by about `spread`.
    """
    rng = np.random.default_rng(rng)
    count = clusters.max() + 1
    left, right = (np.eye(d) + spread * rng.normal(size=(count, d, d)) / d**0.5 for d in dims)
    own = left[clusters] @ rng.normal(size=(len(clusters), *dims)) @ right[clusters]
    return share**0.5 * rng.normal(size=(count, *dims))[clusters] + (1 - share) ** 0.5 * own


def _scales_off(seed):
    scales = np.exp(0.2 * np.random.default_rng(seed + 1).normal(size=DIMS))
    return simulate(DIMS, 30, seed) * scales


def _autocorrelated(seed):
    Y = simulate(DIMS, 31, seed)
    return Y[1:] + 0.1 * Y[:-1]


def with_a_level_for_each_person(seed):
    """20 people's five trials. Only their overall levels are related, which whitening hides."""
    rng = np.random.default_rng(seed)
    Y = draw([0.95 + 0.05 * np.eye(size) for size in (12, 12)], 100, rng)
    levels = Y.mean(axis=(1, 2), keepdims=True)
    return Y - 0.3 * levels + 0.7 * levels[rng.permutation(100)[:20]].repeat(5, axis=0)


def with_a_covariate(seed):
    x = np.random.default_rng(seed + 10**7).normal(size=(30, 4, 3))
    dims = ["person", "site", "hour"]
    coords = {"x": (dims, x), "arm": ("person", ["a"] * 15 + ["b"] * 15), "site": list("pqrs")}
    return xr.DataArray(simulate((4, 3), 30, seed) + 2 * x, coords, dims)


_PEOPLE = np.arange(100) // 5
DIAGNOSED = {
    "n > p": lambda seed: simulate((4, 3), 50, seed),
    "p > n": lambda seed: simulate(DIMS, 20, seed),
    "8 observations": lambda seed: simulate((4, 3), 8, seed),
    "20% missing": lambda seed: with_gaps(simulate((4, 3), 50, seed), 0.2, seed + 1),
    "uneven gaps": lambda seed: with_uneven_gaps(simulate((4, 3), 50, seed), seed + 1),
    "uneven gaps, t(3) tails": lambda seed: with_uneven_gaps(
        heavy_tailed(simulate((4, 3), 50, seed), 3, seed + 2), seed + 1
    ),
    "t(3) tails": lambda seed: heavy_tailed(simulate(DIMS, 30, seed), 3, seed + 1),
    "independent t(5) cells": lambda seed: np.random.default_rng(seed).standard_t(5, (30, *DIMS)),
    "cells' scales off by 20%": _scales_off,
    "smooth signal plus noise": lambda seed: two_sources(30, seed),
    "autocorrelation 0.1": _autocorrelated,
    "volatility clusters": lambda seed: with_volatility_clusters(
        simulate(DIMS, 30, seed), 0.2, seed + 1
    ),
    "a formula": with_a_covariate,
    "20 clusters of 5, with `cluster=`": lambda seed: in_clusters(_PEOPLE, seed),
    "20 clusters of 5, without": lambda seed: in_clusters(_PEOPLE, seed),
    "related in one direction only": with_a_level_for_each_person,
}
_OPTIONS = {
    "a formula": {"formula": "x + arm * site"},
    "20 clusters of 5, with `cluster=`": {"cluster": _PEOPLE},
}


def rejections(case, repeats, draws, first=0):
    """For each test the share of p-values of at most 0.05, and the share with a relation."""
    seeds = range(first, first + repeats)
    options = {**_OPTIONS.get(case, {}), "draws": draws}
    found = [km.diagnose(DIAGNOSED[case](seed), rng=seed + 10**6, **options) for seed in seeds]
    shares = {test: np.mean([getattr(one, f"{test}_p") <= 0.05 for one in found]) for test in TESTS}
    shares["relations"] = np.mean([one.relations > 0 for one in found])
    return shares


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
