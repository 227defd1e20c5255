"""Whether the deviations of `impute` give intervals that cover."""

import numpy as np

import kronmanifold as km
from kronmanifold._warnings import withheld
from tests.support import ar_factors, draw, with_gaps


def coverage(dims, share, count, repeats, deviation=0, **options):
    """The shares of gaps that 95% intervals cover: in the fitted observations, and in new ones.

    `share` of the cells are missing, and `deviation` is that of white noise.
    """
    covered = np.zeros(2)
    gaps = np.zeros(2)
    for seed in range(repeats):
        Y = draw(ar_factors(dims, 0.7), 2 * count, seed)
        Y += deviation * np.random.default_rng([seed, 1]).normal(size=Y.shape)
        gappy = with_gaps(Y, share, seed + repeats)
        with withheld():
            values, deviations = km.fit(gappy[:count], tol=1e-4, **options).impute(gappy)
        is_covered = np.abs(values - Y) < 1.96 * deviations
        covered += is_covered.reshape(2, -1).sum(axis=1)
        gaps += np.isnan(gappy).reshape(2, -1).sum(axis=1)
    return covered / gaps


def regression_inflation(seen, freedom):
    """What a joint fit's error multiplies the variances of one observation's gaps by, flattened.

    The fit is to ample, complete data, and its prior counts as a hundredth of an observation.
    """
    inflation = np.ones(seen.shape)
    for mode, size in enumerate(seen.shape):
        fibres = (freedom + 0.01) * seen.size / size
        inflation *= (fibres / (fibres - seen.sum(axis=mode, keepdims=True))) ** 2
    return inflation.ravel()
