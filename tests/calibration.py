"""Coverage of mean-field intervals over repeated simulations."""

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
