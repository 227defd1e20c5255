"""Coverage of the intervals of correlations."""

import warnings

import numpy as np

import kronmanifold as km
from tests.support import ar_factors, correlation_of, draw, heavy_tailed, wishart_factors, with_gaps

DIMS, COUNT = (8, 6), 40
TRUTHS = {"Wishart": wishart_factors, "AR(0.99)": lambda dims, seed: ar_factors(dims)}


def dataset(kind, share, seed):
    truth = TRUTHS[kind](DIMS, seed)
    return truth, with_gaps(draw(truth, COUNT, seed + 10_000), share, seed + 20_000)


def pairs(matrices):
    return np.concatenate([m[..., *np.triu_indices(m.shape[-1], 1)] for m in matrices], axis=-1)


def intervals(Y):
    posterior = km.fit(Y, family="mean-field", intervals="model", tol=1e-4)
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


def _covered(posterior, truths):
    """For each of two modes, the share of its intervals that hold the truth."""
    shares = []
    for mode, truth in enumerate(truths):
        lower, upper = pairs([np.array(posterior.correlation_interval(mode))])
        shares.append(np.mean((lower < pairs([truth])) & (pairs([truth]) < upper)))
    return shares


def resampled_coverage(Y, repeats, **options):
    """How often each mode's intervals hold the whole array's correlations, from 60 draws."""
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=km.OutlierWarning):
        whole = km.fit(Y, **options)
        truths = [whole.correlation(mode) for mode in range(2)]
        shares = [_covered(km.fit(rng.choice(Y, 60), **options), truths) for _ in range(repeats)]
    return np.mean(shares, axis=0)


def simulated_coverage(factors, count, repeats, df=None, share=0, **options):
    """The same for separable data, which are normal or t with `df` degrees of freedom."""
    shares = []
    for seed in range(repeats):
        Y = with_gaps(draw(factors, count, seed), share, seed + 20_000)
        Y = heavy_tailed(Y, df, seed + 10_000) if df else Y
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            shares.append(_covered(km.fit(Y, **options), map(correlation_of, factors)))
    return np.mean(shares, axis=0)


def partial_of(matrix):
    return 2 * np.eye(len(matrix)) - correlation_of(np.linalg.inv(matrix))


def partial_coverage(repeats, *, dims=DIMS, count=COUNT, share=0, kind="Wishart", **options):
    """How often the 95% intervals of both modes hold the true partial correlations."""
    hits = []
    for seed in range(repeats):
        truth = TRUTHS[kind](dims, seed)
        Y = with_gaps(draw(truth, count, seed + 10_000), share, seed + 20_000)
        posterior = km.fit(Y, tol=1e-4, **options)
        lower, upper = pairs(
            np.array(posterior.correlation_interval(mode, partial=True)) for mode in range(2)
        )
        true = pairs(map(partial_of, truth))
        hits.append((lower <= true) & (true <= upper))
    return np.mean(hits)


def noisy_partial_coverage(repeats, share=0):
    """The same for the signal of 1,000 observations, under noise of deviation 0.7."""
    truth = ar_factors(DIMS, 0.7)
    true = pairs(map(partial_of, truth))
    hits = []
    for seed in range(repeats):
        noise = 0.7 * np.random.default_rng(seed + 10_000).normal(size=(1000, *DIMS))
        Y = with_gaps(draw(truth, 1000, seed) + noise, share, seed + 20_000)
        posterior = km.fit(Y, noise="constant", intervals="model", tol=1e-4)
        lower, upper = pairs(
            np.array(posterior.correlation_interval(mode, partial=True)) for mode in range(2)
        )
        hits.append((lower <= true) & (true <= upper))
    return np.mean(hits)
