"""Coverage of the intervals of a structure's parameters."""

import numpy as np

import kronmanifold as km

from ..support import (
    draw,
    wishart_factors,
    with_gaps,
)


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
