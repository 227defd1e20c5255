"""Simulated data, real data and plain references for the tests and benchmarks."""

import os
import warnings
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("KRONMANIFOLD_DATA", "no-folder")).resolve()
PAPER_DIMS = (5, 6, 4, 3)
FAMILIES = ["joint", "mean-field"]
ALL_FAMILIES = [*FAMILIES, "exact"]
METRICS = ["pullback", "product", "log-cholesky", "log-euclidean", "bures-wasserstein"]


def kron(factors):
    return reduce(np.kron, factors)


def wishart_factors(dims, rng=0):
    rng = np.random.default_rng(rng)
    halves = [rng.normal(size=(size, 2 * size)) / np.sqrt(2 * size) for size in dims]
    return [half @ half.T for half in halves]


def ar_factors(dims, rho=0.99):
    return [scipy.linalg.toeplitz(rho ** np.arange(size)) for size in dims]


def draw(factors, n, rng=1):
    """Tensor-normal observations, made without the package."""
    Y = np.random.default_rng(rng).normal(size=(n, *map(len, factors)))
    for axis, factor in enumerate(factors, 1):
        Y = np.moveaxis(np.tensordot(np.linalg.cholesky(factor), Y, (1, axis)), 0, axis)
    return np.ascontiguousarray(Y)


def simulate(dims, n, rng=0):
    return draw(wishart_factors(dims, rng), n, rng + 1000)


def with_gaps(Y, share, rng=2):
    return np.where(np.random.default_rng(rng).random(Y.shape) < share, np.nan, Y)


def heavy_tailed(Y, df, rng=3):
    """Normal observations made multivariate t."""
    shape = (len(Y), *[1] * (Y.ndim - 1))
    return Y / np.sqrt(np.random.default_rng(rng).chisquare(df, shape) / df)


def serology():
    from tensorly.datasets import load_covid19_serology

    return np.asarray(load_covid19_serology().tensor)


def scatter_of(Y, center=True):
    rows = (Y - center * Y.mean(axis=0)).reshape(len(Y), -1)
    return rows.T @ rows


def correlation_of(matrix):
    spread = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    return matrix / spread[..., None, :] / spread[..., :, None]


def error(first, second):
    """The affine-invariant distance between two Kronecker products, over the root of p."""
    first, second = (getattr(one, "factors", one) for one in (first, second))
    logs = [np.log(scipy.linalg.eigvalsh(a, b)) for a, b in zip(first, second, strict=True)]
    return np.sqrt(sum(log.var() for log in logs) + sum(log.mean() for log in logs) ** 2)


def textbook_flip_flop(Y, sweeps):
    """The maximum-likelihood factors after so many sweeps, as a good NumPy user writes it."""
    Y = Y - Y.mean(axis=0)
    dims = Y.shape[1:]
    factors = [np.eye(size) for size in dims]
    whiteners = list(factors)
    for _ in range(sweeps):
        for mode, size in enumerate(dims):
            Z = Y
            for other, whitener in enumerate(whiteners):
                if other != mode:
                    Z = np.moveaxis(np.tensordot(whitener, Z, (1, other + 1)), 0, other + 1)
            unfolded = np.moveaxis(Z, mode + 1, 0).reshape(size, -1)
            factors[mode] = unfolded @ unfolded.T / unfolded.shape[1]
            whiteners[mode] = np.linalg.inv(np.linalg.cholesky(factors[mode]))
    return factors


def data_file(name):
    path = DATA / name
    if not path.is_file():
        pytest.skip(f"{name} is not in the folder that KRONMANIFOLD_DATA names")
    return path


def trade_array():
    """Years first, with the cells of a country with itself missing."""
    import rdata

    with warnings.catch_warnings(action="ignore"):
        return np.moveaxis(rdata.read_rda(data_file("comtrade.RData"))["comtrade"].values, -1, 0)


def labelled(Y):
    """Observations of two modes, with text labels on one and numbers on the other."""
    import xarray as xr

    coords = {
        "day": np.arange(len(Y)),
        "site": [f"site {letter}" for letter in "abcdefghij"[: Y.shape[1]]],
        "hour": 6 * np.arange(Y.shape[2]),
    }
    return xr.DataArray(Y, coords, list(coords))


def trial_with_dropout(n, rng=0):
    """Four visits of two outcomes of unlike memory. A high first outcome makes a patient leave.

    Returns:
        The whole data, the same with gaps, and each patient's arm, which has no effect.
    """
    rng = np.random.default_rng(rng)
    whole = np.stack([draw(ar_factors([4], rho), n, rng) for rho in (0.9, 0.3)], axis=2)
    arm = np.arange(n) % 2
    Y = whole.copy()
    has_left = np.zeros(n, bool)
    for visit in 1, 2, 3:
        has_left |= rng.logistic(size=n) < 1.5 * (whole[:, visit - 1, 0] + arm) - 3
        Y[has_left, visit] = np.nan
    return whole, Y, arm


def words(result):
    """What a result prints, on one line, so that a test does not depend on where it wraps."""
    return " ".join(str(result).split())
