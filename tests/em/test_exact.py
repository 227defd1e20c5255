import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.special import multigammaln

import kronmanifold as km
from tests.support import ar_factors, draw, kron, scatter_of, simulate, wishart_factors

DIMS, P = (4, 3), 12


def dense_evidence(Y, df, scale):
    n, logdet = len(Y) - 1, lambda matrix: np.linalg.slogdet(matrix)[1]
    gammas = multigammaln((df + n) / 2, P) - multigammaln(df / 2, P) - n * P / 2 * np.log(np.pi)
    return gammas + df / 2 * logdet(scale) - (df + n) / 2 * logdet(scale + scatter_of(Y))


def with_a_component(dims, n, strength):
    rng = np.random.default_rng(5)
    return simulate(dims, n) + strength * np.tensordot(
        rng.normal(size=(n, 3)), rng.normal(size=(3, *dims)), 1
    )


@pytest.mark.parametrize("n", [6, 40])
@pytest.mark.parametrize("wrap", [km.KroneckerMatrix, kron])
def test_a_given_prior_has_the_dense_posterior_and_the_gap_is_the_kl_divergence(n, wrap):
    Y, factors = simulate(DIMS, n), wishart_factors(DIMS, 4)
    prior = km.InverseWishart(16, wrap(factors))
    exact, joint = km.fit(Y, family="exact", prior=prior), km.fit(Y, prior=prior)
    total = kron(factors) + scatter_of(Y)
    assert exact.df == n + 15
    assert exact.elbo == pytest.approx(dense_evidence(Y, 16, kron(factors)))
    assert_allclose(exact.covariance.to_dense(), total / (n + 2))
    assert_allclose(exact.correlation_interval(0), joint.correlation_interval(0))
    q = scipy.stats.invwishart(joint.df, joint.covariance.to_dense() * (n + 2))
    draws = np.moveaxis(q.rvs(3000, random_state=0), 0, -1)
    gaps = q.logpdf(draws) - scipy.stats.invwishart(exact.df, total).logpdf(draws)
    assert exact.elbo - joint.elbo == pytest.approx(gaps.mean(), abs=4 * scipy.stats.sem(gaps))


@pytest.mark.parametrize("n", [8, 40])
def test_empirical_bayes_maximises_the_dense_evidence(n):
    Y = with_a_component(DIMS, n, 1)
    exact, centre = km.fit(Y, family="exact"), km.fit(Y).covariance.to_dense()
    weight = exact.df - (n - 1) - P - 1
    evidences = [
        dense_evidence(Y, P + 1 + w, w * centre) for w in weight * np.array([1, 0.98, 1.02])
    ]
    assert exact.elbo == pytest.approx(evidences[0]) and np.argmax(evidences) == 0
    assert exact.separability == pytest.approx(weight / (weight + n - 1))
    assert_allclose(
        exact.covariance.to_dense(), (weight * centre + scatter_of(Y)) / (weight + n - 1)
    )


def test_separability_falls_as_a_non_separable_part_grows():
    values = [
        km.fit(with_a_component((8, 6), 60, s), family="exact").separability for s in (0, 0.3, 1, 3)
    ]
    assert values[0] > 0.9 and values[-1] < 0.3
    assert values == sorted(values, reverse=True)


@pytest.mark.parametrize("dims", [(8, 6), (20, 15, 6)])
@pytest.mark.parametrize("repeated", [1, 12])
def test_duplicated_observations_do_not_collapse_it(dims, repeated):
    Y = simulate(dims, 12)
    assert km.fit(np.concatenate([Y, Y[:repeated]]), family="exact").separability > 0.8


def test_an_improper_exact_posterior_is_refused():
    with pytest.raises(ValueError, match="improper"):
        km.fit(simulate(DIMS, 6), family="exact", prior="sample-covariance")


def test_an_observation_alone_in_its_group_does_not_set_the_tails():
    Y = simulate((3, 2), 25)
    group = np.arange(25) == 0
    with_it = km.fit(Y + 100 * group[:, None, None], family="exact", tails=5, design=group)
    without = km.fit(Y[1:], family="exact", tails=5)
    assert np.isclose(with_it.covariance.trace(), without.covariance.trace(), rtol=0.05)
    distances = km.diagnose(Y, design=group, draws=1, rng=0).distances
    assert np.isnan(distances).tolist() == group.tolist()


def test_with_noise_the_order_of_exchangeable_levels_does_not_matter():
    rng = np.random.default_rng(0)
    Y = draw([np.eye(4) + 3, *ar_factors([3], 0.9)], 200) + rng.normal(size=(200, *DIMS))
    Y *= np.exp(0.3 * rng.normal(size=DIMS))
    options = {"family": "exact", "structure": {0: "exchangeable"}, "noise": "constant"}
    order = [2, 0, 3, 1]
    first, second = (km.fit(A, **options).covariance.to_dense() for A in (Y, Y[:, order]))
    cells = np.arange(P).reshape(DIMS)[order].ravel()
    assert_allclose(second, first[np.ix_(cells, cells)], rtol=1e-5)
