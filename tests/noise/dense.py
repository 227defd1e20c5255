"""Data with noise, and the likelihood of their dense covariance, made without the package."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import autograd
import autograd.numpy as anp
import numpy as np
import scipy.optimize
from autograd.scipy.special import gammaln
from autograd.tracer import getval

from tests.support import ar_factors, draw

NOISES = ["constant", "diagonal", "separable"]
# A cost that sends a line search back from where a structure's matrix is not positive definite.
_OUTSIDE = 1e3


def noise_factors(dims, kind):
    """They are unlike a smooth signal's, so that the two terms can be told apart."""
    if kind == "constant":
        return [0.5 * np.eye(dims[0]), *map(np.eye, dims[1:])]
    spreads = [np.linspace(0.7, 1, size) for size in dims]
    correlations = ar_factors(dims, -0.3 if kind == "separable" else 0)
    return [np.outer(own, own) * one for own, one in zip(spreads, correlations, strict=True)]


def noisy(dims, n, kind="diagonal", seed=0, signal=None):
    """Observations of a signal, by default AR(0.7) with variance 2, plus noise."""
    values = (
        draw(signal, n, seed) if signal else math.sqrt(2) * draw(ar_factors(dims, 0.7), n, seed)
    )
    return values + draw(noise_factors(dims, kind), n, seed + 1000)


class Twin(NamedTuple):
    """A factor as a function of a vector, and the vector at which to start."""

    matrix: Callable
    start: np.ndarray


def full(start):
    size = len(start)
    placing = np.eye(size**2)[:, np.flatnonzero(np.tri(size))]

    def matrix(values):
        root = anp.reshape(placing @ values, (size, size))
        return root @ root.T

    return Twin(matrix, np.linalg.cholesky(start)[np.tril_indices(size)])


def noise_twins(dims, kind):
    if kind == "constant":
        return [Twin(lambda t, size=size: anp.exp(t[0]) * np.eye(size), [0.0]) for size in dims]
    if kind == "diagonal":
        return [Twin(lambda t: anp.diag(anp.exp(t)), np.zeros(size)) for size in dims]
    return list(map(full, noise_factors(dims, kind)))


def minimum(cost, start):
    """BFGS, and then Newton's steps in the directions that are not flat."""
    value_and_gradient = autograd.value_and_grad(cost)
    gradient = autograd.grad(cost)
    point = scipy.optimize.minimize(value_and_gradient, start, jac=True, tol=1e-7).x
    hessian = scipy.optimize.approx_fprime(point, gradient)
    for _ in range(3):
        point = point - np.linalg.lstsq(hessian, gradient(point), rcond=1e-6)[0]
    return point


def deviance(residuals, is_seen, covariance, df=math.inf):
    """−2 times the mean log density of each row's observed cells, less a constant.

    A missing cell stands as an independent zero of variance 1, which adds nothing.
    """
    residuals = residuals * is_seen
    if is_seen.all():
        distances = anp.sum(residuals * (residuals @ anp.linalg.inv(covariance)), axis=1)
        logdets = anp.linalg.slogdet(covariance)[1]
    else:
        patterns, which = np.unique(is_seen, axis=0, return_inverse=True)
        pairs = patterns[:, :, None] & patterns[:, None]
        blocks = covariance * pairs + np.eye(len(covariance)) * ~pairs
        inverses = anp.linalg.inv(blocks)[which]
        distances = anp.sum(inverses * residuals[:, :, None] * residuals[:, None], axis=(1, 2))
        logdets = anp.log(anp.linalg.det(blocks))[which]
    if df == math.inf:
        return anp.mean(logdets + distances)
    cells = is_seen.sum(axis=1)
    constants = cells * anp.log(df) + 2 * gammaln(df / 2) - 2 * gammaln((df + cells) / 2)
    return anp.mean(logdets + constants + (df + cells) * anp.log1p(distances / df))


class Maximum(NamedTuple):
    signal: np.ndarray
    noise: np.ndarray
    coefficients: np.ndarray
    df: float


def maximum_likelihood(Y, kind, twins=None, tails="normal", design=None, cell_basis=None):
    """The maximum over the factors, the mean `design @ B @ cell_basis` and any free ν.

    `twins` maps each structured mode to its `Twin`.
    """
    dims = Y.shape[1:]
    rows = np.nan_to_num(Y.reshape(len(Y), -1))
    is_seen = ~np.isnan(Y.reshape(rows.shape))
    design = np.ones((len(Y), 1)) if design is None else design
    cell_basis = np.eye(rows.shape[1]) if cell_basis is None else cell_basis
    of_signal = dict(enumerate(map(full, ar_factors(dims, 0.7)))) | (twins or {})
    every = [*of_signal.values(), *noise_twins(dims, kind)]
    first_mean = np.linalg.pinv(design) @ rows @ np.linalg.pinv(cell_basis)
    starts = [*(twin.start for twin in every), first_mean.ravel(), [math.log(5)]]
    ends = np.cumsum([0, *map(len, starts)])

    def unpacked(values):
        *vectors, mean, log_df = (values[ends[i] : ends[i + 1]] for i in range(len(starts)))
        factors = [twin.matrix(vector) for twin, vector in zip(every, vectors, strict=True)]
        return Maximum(
            signal=reduce(anp.kron, factors[: len(dims)]),
            noise=reduce(anp.kron, factors[len(dims) :]),
            coefficients=anp.reshape(mean, first_mean.shape) @ cell_basis,
            df={"normal": math.inf, "t": anp.exp(log_df[0])}.get(tails, tails),
        )

    def cost(values):
        at = unpacked(values)
        covariance = at.signal + at.noise
        if np.linalg.eigvalsh(getval(covariance))[0] <= 0:
            return _OUTSIDE + anp.sum(values**2)
        return deviance(rows - design @ at.coefficients, is_seen, covariance, at.df)

    return unpacked(minimum(cost, np.concatenate(starts)))


def close(ours, theirs, share):
    """Whether they agree to a share of the largest entry."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=share * np.nanmax(np.abs(theirs)))
