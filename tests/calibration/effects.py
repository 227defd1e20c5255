"""The level of the tests of effects."""

import numpy as np

import kronmanifold as km

from ..support import (
    heavy_tailed,
    simulate,
    with_gaps,
)

DIMS = (8, 6)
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
