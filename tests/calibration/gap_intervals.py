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


def regression_inflation(posterior, y, distance, modes=None):
    """What the covariance's error multiplies the variance of each cell of `y` by, written out.

    `distance` is that of its observed cells, over any multiplier of heavy tails. The fit has ample
    data and the default prior, which counts as a hundredth of an observation, or as one fibre.
    """
    metadata = posterior.fitted.metadata
    is_mean_field = posterior.family == "mean-field"
    seen = ~np.isnan(y)
    spent = np.zeros(y.shape)
    for mode in range(y.ndim) if modes is None else modes:
        size = y.shape[mode]
        share = metadata.observed_fibres(mode).mean() / metadata.fibres(mode)
        worth = metadata.residual_df * share**2 + (0 if is_mean_field else 0.01)
        fibres = worth * y.size / size + (is_mean_field and mode in metadata.full_modes)
        free_share = 2 * (metadata.structures[mode].count - 1) / max((size - 1) * (size + 2), 1)
        spent += free_share * seen.sum(axis=mode, keepdims=True) / fibres
    assert spent.max() < 0.5
    excess = np.exp(posterior.fitted.distribution.scale_bias(metadata))
    mean_square = np.maximum(excess * distance / max(seen.sum(), 1), 1 / (1 - spent))
    return np.maximum((1 + spent * mean_square) / (1 - spent) / excess, 1).ravel()


def prediction_variances(posterior, y, distance, modes, if_complete, variances):
    """Those of dense conditioning, with the covariance's error.

    `if_complete` is their part that is regressed only along the predicted `modes`.
    """
    missing = np.isnan(y).ravel()
    along_all = regression_inflation(posterior, y, distance)
    of_missing = along_all[missing].mean() if missing.any() else along_all.mean()
    of_new = regression_inflation(posterior, y, distance, modes).mean()
    return of_new * if_complete + of_missing * (variances - if_complete)
