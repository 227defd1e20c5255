"""The nearest Kronecker product, against a general minimiser and closed forms."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import error, kron, scatter_of, simulate, wishart_factors

LOSSES = {
    "kl": lambda S, K: np.linalg.slogdet(K)[1] + np.trace(np.linalg.solve(K, S)),
    "frobenius": lambda S, K: np.sum((S - K) ** 2),
}


@pytest.mark.parametrize("divergence", LOSSES)
@pytest.mark.parametrize("dims", [(3, 2), (2, 3, 2), (1, 3)])
def test_scipy_finds_the_same_minimum(dims, divergence):
    [S] = wishart_factors([np.prod(dims)])
    loss = LOSSES[divergence]

    def product(entries):
        blocks = np.split(entries, np.cumsum(np.square(dims))[:-1])
        roots = [block.reshape(size, size) for block, size in zip(blocks, dims, strict=True)]
        return kron([root @ root.T for root in roots])

    start = np.concatenate([np.eye(size) for size in dims], axis=None)
    best = scipy.optimize.minimize(lambda entries: loss(S, product(entries)), start, tol=1e-7)
    nearest = km.nearest_kronecker(S, dims, divergence=divergence)
    assert type(nearest) is km.KroneckerMatrix
    assert loss(S, nearest.to_dense()) <= best.fun + 1e-12
    assert_allclose(nearest, product(best.x), atol=1e-5)


@pytest.mark.parametrize("divergence", LOSSES)
@pytest.mark.parametrize("unit", [1e-200, 1e-26, 1e200])
def test_the_result_follows_the_units(divergence, unit):
    [S] = wishart_factors([12])
    plain, scaled = (
        km.nearest_kronecker(matrix, (2, 3, 2), divergence=divergence) for matrix in (S, unit * S)
    )
    assert error(scaled / unit, plain) < 1e-7


@pytest.mark.parametrize("divergence", LOSSES)
def test_a_kronecker_product_is_its_own_nearest(divergence):
    factors = wishart_factors((3, 4, 2))
    scales = np.array([1e-8, 1, 1e8])
    factors[0] *= np.outer(scales, scales)
    assert (
        error(km.nearest_kronecker(kron(factors), (3, 4, 2), divergence=divergence), factors) < 1e-9
    )


def test_a_singular_sample_covariance_gives_the_maximum_likelihood_estimate():
    Y = simulate((4, 3), 8)
    assert error(km.nearest_kronecker(scatter_of(Y) / 8, (4, 3)), km.mle(Y)) < 1e-6


def test_frobenius_tells_two_nearly_equal_candidates_apart():
    nearest = km.nearest_kronecker(np.diag([0.99999, 0, 0, 1]), (2, 2), divergence="frobenius")
    assert_allclose(nearest, np.diag([0, 0, 0, 1]), atol=1e-12)


def test_a_divergence_with_no_minimum_is_refused():
    S = np.diag([1.0, 1, 1, 1, 0, 0, 1, 0, 0])
    with pytest.raises(ValueError, match="too nearly singular"):
        km.nearest_kronecker(S, (3, 3))


@pytest.mark.parametrize("divergence", LOSSES)
@pytest.mark.parametrize(
    ("S", "message"),
    [
        (np.eye(5), "must be 6×6"),
        (np.ones((6, 5)), "square"),
        (np.triu(np.ones((6, 6))), "not symmetric"),
        (np.ones((6, 6)) - 0.5 * np.eye(6), "not positive definite"),
        (np.zeros((6, 6)), "not positive definite"),
        (np.full((6, 6), np.nan), "NaN"),
    ],
)
def test_what_is_no_covariance_is_refused(divergence, S, message):
    with pytest.raises(ValueError, match=message):
        km.nearest_kronecker(S, (3, 2), divergence=divergence)


def test_an_unknown_divergence_is_refused():
    with pytest.raises(ValueError, match="divergence must be one of 'kl', 'frobenius'"):
        km.nearest_kronecker(np.eye(6), (3, 2), divergence="stein")
