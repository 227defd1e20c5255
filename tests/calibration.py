"""Coverage and error rates over repeated simulations. Tests run a few, and benchmarks many."""

import warnings

import numpy as np

import kronmanifold as km

from .support import (
    ar_factors,
    correlation_of,
    draw,
    heavy_tailed,
    simulate,
    wishart_factors,
    with_gaps,
)

DIMS, COUNT = (8, 6), 40
TRUTHS = {"Wishart": wishart_factors, "AR(0.99)": lambda dims, seed: ar_factors(dims)}


def dataset(kind, share, seed):
    truth = TRUTHS[kind](DIMS, seed)
    return truth, with_gaps(draw(truth, COUNT, seed + 10_000), share, seed + 20_000)


def pairs(matrices):
    return np.concatenate([m[..., *np.triu_indices(m.shape[-1], 1)] for m in matrices], axis=-1)


def intervals(Y):
    posterior = km.fit(Y, family="mean-field", tol=1e-4)
    return pairs(np.array(posterior.correlation_interval(mode)) for mode in range(2))


def coverage(kind, share, repeats):
    hits = []
    for seed in range(repeats):
        truth, Y = dataset(kind, share, seed)
        (lower, upper), true = intervals(Y), pairs(map(correlation_of, truth))
        hits.append((lower < true) & (true < upper))
    return np.mean(hits)


def width_over_gibbs(kind, share, draws):
    _, Y = dataset(kind, share, 0)
    sampled = km.gibbs(Y, draws=draws, chains=1, rng=0)
    reference = np.quantile(
        pairs(sampled.correlation(k)[0] for k in range(2)), [0.025, 0.975], axis=0
    )
    return np.mean(np.ptp(intervals(Y), axis=0) / np.ptp(reference, axis=0))


def parameter_coverage(name, share, repeats):
    """For each parameter of a structured mode of 12 levels, beside a full one of 4."""
    lags = np.abs(np.subtract.outer(range(12), range(12)))
    x = np.sqrt(3) * lags / 3
    factor, truth = {
        "ar1": (0.7**lags, {"correlation": 0.7}),
        "exchangeable": (np.where(lags, 0.4, 1), {"correlation": 0.4}),
        "matern": (0.8 * (1 + x) * np.exp(-x) + 0.2 * (lags == 0), {"length": 3, "nugget": 0.2}),
    }[name]
    hits = {key: [] for key in truth}
    for seed in range(repeats):
        Y = with_gaps(
            draw([factor, *wishart_factors([4], seed)], 30, seed + 1), share, seed + 10_000
        )
        estimates = km.fit(Y, structure={0: name}, tol=1e-4).parameters(0)
        for key, value in truth.items():
            lower, upper = estimates[key].interval()
            hits[key].append(lower < value < upper)
    return {key: np.mean(own) for key, own in hits.items()}


NULLS = {
    "not separable": lambda Y, seed: Y * np.exp(np.random.default_rng(0).normal(size=Y.shape[1:])),
    "not separable, 20% missing": lambda Y, seed: with_gaps(
        NULLS["not separable"](Y, seed), 0.2, seed
    ),
    "t(4) tails": lambda Y, seed: heavy_tailed(Y, 4, seed),
    "t(4) tails, 20% missing": lambda Y, seed: with_gaps(heavy_tailed(Y, 4, seed), 0.2, seed + 1),
}


def false_discoveries(name, repeats):
    """The share of cells with p < 0.05 for an effect that is absent."""
    shares, design = (
        [],
        {"arm": np.arange(100) % 2, "age": np.random.default_rng(0).normal(size=100)},
    )
    for seed in range(repeats):
        Y = NULLS[name](simulate(DIMS, 100, seed), seed + 5000)
        posterior = km.fit(Y, design=design, tails="t" if "tails" in name else "normal", tol=1e-4)
        shares.append((posterior.contrast("arm").p_value < 0.05).mean())
    return np.mean(shares)


def _covers(posterior, truth):
    lower, upper = pairs(np.array(posterior.correlation_interval(k)) for k in range(2))
    return np.mean((lower < truth) & (truth < upper)), np.mean(upper - lower)


def _both_intervals(Y, truth):
    with warnings.catch_warnings(action="ignore", category=km.OutlierWarning):
        fits = km.fit(Y, intervals="jackknife"), km.fit(Y, family="mean-field")
    return [_covers(fit, truth) for fit in fits]


def resampled_coverage(Y, repeats):
    """How often the jackknife and mean-field cover the whole data's correlations, from 60 draws."""
    rng, truth = np.random.default_rng(0), pairs(map(km.fit(Y).correlation, range(2)))
    return np.mean([_both_intervals(rng.choice(Y, 60), truth) for _ in range(repeats)], axis=0)[
        :, 0
    ]


def separable_coverage(repeats):
    """The jackknife's coverage, and its width over mean-field's."""
    cases = (dataset("Wishart", 0, seed) for seed in range(repeats))
    means = np.mean(
        [_both_intervals(Y, pairs(map(correlation_of, truth))) for truth, Y in cases], axis=0
    )
    return means[0, 0], means[0, 1] / means[1, 1]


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
