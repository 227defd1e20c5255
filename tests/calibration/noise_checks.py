"""Whether `diagnose` finds noise, and judges a model with it; and `select` on hidden cells."""

import warnings

import numpy as np

import kronmanifold as km
from tests.support import ar_factors, draw, heavy_tailed, simulate, with_gaps

DIMS = (8, 6)
LEVEL = 0.05


def noisy(n, seed, deviation=0.7, dims=DIMS):
    """AR(0.8) ⊗ AR(0.7) plus independent noise, whose deviation may be an array."""
    rng = np.random.default_rng(seed)
    factors = ar_factors(dims[:1], 0.8) + ar_factors(dims[1:], 0.7)
    return draw(factors, n, rng) + deviation * rng.normal(size=(n, *dims))


def uneven_noise(n, seed):
    return noisy(n, seed, np.geomspace(0.3, 1.2, DIMS[0])[:, None])


def with_a_component(n, seed):
    """A departure that is no noise: one pattern over the cells, at a random strength."""
    rng = np.random.default_rng([seed, 1])
    return noisy(n, seed, 0) + 0.5 * rng.normal(size=(n, 1, 1)) * rng.normal(size=DIMS)


WITHOUT_NOISE = {
    "no noise, n = 60": lambda seed: noisy(60, seed, 0),
    "no noise, n = 10": lambda seed: noisy(10, seed, 0),
    "no noise, Wishart factors": lambda seed: simulate(DIMS, 30, seed),
    "no noise, t(3) tails": lambda seed: heavy_tailed(noisy(30, seed, 0), 3, seed + 1),
    "no noise, 20% missing": lambda seed: with_gaps(noisy(30, seed, 0), 0.2, seed + 1),
}
WITH_NOISE = {
    "constant noise, n = 60": lambda seed: noisy(60, seed),
    "constant noise, n = 20": lambda seed: noisy(20, seed),
    "constant noise, t(3) tails": lambda seed: heavy_tailed(noisy(60, seed), 3, seed + 1),
    "constant noise, 20% missing": lambda seed: with_gaps(noisy(60, seed), 0.2, seed + 1),
    "uneven noise, n = 60": lambda seed: uneven_noise(60, seed),
    "a component, but no noise": lambda seed: with_a_component(60, seed),
}


def named_noises(make, repeats):
    """The kind that `diagnose` names for each dataset. That takes no simulation."""
    return [km.diagnose(make(seed), draws=1, rng=0).noise for seed in range(repeats)]


def rejections_with_noise(make, repeats, noise="constant"):
    """The shares of datasets in which the covariance and the tails are rejected."""
    found = [
        km.diagnose(make(seed), noise=noise, draws=19, rng=seed + 10**6) for seed in range(repeats)
    ]
    return np.mean([[one.covariance_p <= LEVEL, one.tails_p <= LEVEL] for one in found], axis=0)


def cell_choices(n, dims, deviation, repeats, **options):
    """How `select` does among two structures, with and without noise.

    Returns:
        The share of datasets in which the true model comes first, and the spread over the datasets
        of the wrong structure's difference from it, over the standard error that is reported.
    """
    structures = [["ar1", "ar1"], ["ar1", "exchangeable"]]
    noise = "constant" if deviation else None
    hits, differences, errors = [], [], []
    for seed in range(repeats):
        Y = noisy(n, seed, deviation, dims)
        with warnings.catch_warnings(action="ignore", category=km.BoundaryWarning):
            found = km.select(
                Y, structure=structures, noise=[None, "constant"], rng=seed, **options
            )
        hits.append(found.options["structure"] == structures[0] and found.options["noise"] == noise)
        [wrong] = [
            row for row in found.rows if "exchangeable" in row.structure and row.noise == "none"
        ]
        differences.append(wrong.difference)
        errors.append(wrong.standard_error)
    return np.mean(hits), np.std(differences, ddof=1) / np.mean(errors)
