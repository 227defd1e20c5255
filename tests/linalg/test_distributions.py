import numpy as np
import pytest
import scipy.stats
import threadpoolctl
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._results.intervals import correlation_quantiles
from tests.support import correlation_of, kron, wishart_factors

FACTORS = wishart_factors((2, 3))
SCALE = km.KroneckerMatrix(FACTORS)


def test_tensor_normal_has_scipys_density_and_covariance():
    mean = np.arange(6.0).reshape(2, 3)
    law = km.TensorNormal(SCALE, mean)
    rows = law.rvs(100_000, rng=0).reshape(-1, 6)
    reference = scipy.stats.multivariate_normal(mean.ravel(), kron(FACTORS))
    assert_allclose(law.logpdf(rows[:9].reshape(9, 2, 3)), reference.logpdf(rows[:9]))
    assert_allclose(np.cov(rows.T), kron(FACTORS), atol=0.01)
    assert_allclose(rows.mean(axis=0), mean.ravel(), atol=0.01)
    assert law.rvs(rng=0).shape == (2, 3)


def test_a_singular_tensor_normal_has_scipys_density():
    factors = [np.ones((2, 2)), FACTORS[1]]
    law = km.TensorNormal(km.KroneckerMatrix(factors))
    Y = law.rvs(5, rng=0)
    reference = scipy.stats.multivariate_normal(cov=kron(factors), allow_singular=True)
    assert_allclose(law.logpdf(Y), reference.logpdf(Y.reshape(5, 6)))


@pytest.mark.parametrize("scale", [SCALE, kron(FACTORS)], ids=["kronecker", "dense"])
def test_inverse_wishart_agrees_with_scipy(scale):
    law, reference = km.InverseWishart(12.5, scale), scipy.stats.invwishart(12.5, kron(FACTORS))
    ours, theirs = law.rvs(5000, rng=0), reference.rvs(5000, random_state=0)
    assert_allclose(law.logpdf(theirs[:4]), [reference.logpdf(one) for one in theirs[:4]])
    other = wishart_factors((2, 3), 1)
    assert_allclose(law.logpdf(km.KroneckerMatrix(other)), reference.logpdf(kron(other)))
    assert_allclose(np.asarray(law.mean()), reference.mean())
    for cell in [(0, 0), (5, 5), (1, 4)]:
        assert scipy.stats.ks_2samp(ours[:, *cell], theirs[:, *cell]).pvalue > 1e-3
    # SciPy's own `entropy` is off by a constant, so its density is the reference.
    densities = reference.logpdf(np.moveaxis(theirs, 0, -1))
    assert law.entropy() == pytest.approx(-densities.mean(), abs=4 * scipy.stats.sem(densities))


def test_precision_factors_give_wishart_draws():
    G = km.InverseWishart(8, SCALE).rvs_precision_factor(4000, rng=0)
    ours = G @ G.transpose(0, 2, 1)
    theirs = scipy.stats.wishart(8, np.linalg.inv(kron(FACTORS))).rvs(4000, random_state=0)
    for cell in [(0, 0), (5, 5), (2, 3)]:
        assert scipy.stats.ks_2samp(ours[:, *cell], theirs[:, *cell]).pvalue > 1e-3


def test_a_large_precision_factor_is_a_bartlett_factor_for_any_thread_count():
    factors = wishart_factors((20, 25))
    law = km.InverseWishart(520, km.KroneckerMatrix(factors))
    G = law.rvs_precision_factor(rng=0)
    T = kron([np.linalg.cholesky(f).T for f in factors]) @ G
    assert_allclose(np.triu(T, 1), 0, atol=1e-9)
    assert scipy.stats.kstest(T[np.tril_indices(500, -1)], "norm").pvalue > 1e-3
    ranks = scipy.stats.chi2.cdf(np.diag(T) ** 2, 520 - np.arange(500))
    assert scipy.stats.kstest(ranks, "uniform").pvalue > 1e-3
    with threadpoolctl.threadpool_limits(1):
        assert_allclose(law.rvs_precision_factor(rng=0), G)


@pytest.mark.parametrize("df", [3.01, 12.5, 5000])
def test_correlation_quantiles_are_those_of_inverse_wishart_draws(df):
    tails = np.array([0.025, 0.975])
    for rho in (-0.3, 0.995):
        draws = scipy.stats.invwishart(df, [[1, rho], [rho, 1]]).rvs(200_000, random_state=0)
        bounds = correlation_quantiles(np.array([rho, 0]), np.array([df, 40]), tails)[:, 0]
        assert_allclose(
            (correlation_of(draws)[:, 0, 1, None] < bounds).mean(axis=0), tails, atol=1.2e-3
        )


def test_uncorrelated_quantiles_are_students():
    t = scipy.stats.t.ppf(0.995, 6)
    assert_allclose(
        correlation_quantiles(np.zeros(1), 7, np.array([0.995])), t / np.hypot(t, 6**0.5), rtol=1e-5
    )


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="df must be above 5"):
        km.InverseWishart(5, SCALE)
    with pytest.raises(ValueError, match="positive definite"):
        km.InverseWishart(5, np.ones((2, 2)))
    with pytest.raises(ValueError, match="mean exists only"):
        km.InverseWishart(7, SCALE).mean()
    with pytest.raises(TypeError, match="KroneckerMatrix"):
        km.TensorNormal(np.eye(6))
