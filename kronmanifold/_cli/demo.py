"""`kronmanifold demo`."""

import numpy as np
from scipy.linalg import toeplitz

from kronmanifold._fit import fit
from kronmanifold._linalg.covariance import KroneckerMatrix
from kronmanifold._linalg.densities import TensorNormal
from kronmanifold._results.summary import table

_COUNT = 50
# For each mode, its size and the correlation of neighbouring levels.
_NEIGHBOUR_CORRELATIONS = {5: 0.8, 6: -0.5, 4: 0.3, 3: 0.6}


def run() -> None:
    """Fit simulated arrays, and print some correlations beside the true ones."""
    factors = [toeplitz(rho ** np.arange(size)) for size, rho in _NEIGHBOUR_CORRELATIONS.items()]
    truth = KroneckerMatrix(factors)
    print(f"Simulating {_COUNT} arrays of shape {truth.dims}, AR(1) along each mode.\n")
    posterior = fit(TensorNormal(truth).rvs(_COUNT, rng=0), family="mean-field")
    rows = [["mode", "levels", "truth", "estimate", "95% interval"]]
    for mode, factor in enumerate(factors):
        estimate = posterior.correlation(mode)
        lower, upper = posterior.correlation_interval(mode)
        for pair in (0, 1), (0, 2):
            interval = f"{lower[pair]:+.3f} to {upper[pair]:+.3f}"
            rows.append(
                [str(mode), str(pair), f"{factor[pair]:+.3f}", f"{estimate[pair]:+.3f}", interval]
            )
    print(posterior, "Correlations beside the truth\n" + table(rows), sep="\n\n")
    print(
        f"\nTotal variance: truth {truth.trace():.1f}, estimate {posterior.covariance.trace():.1f}"
    )
