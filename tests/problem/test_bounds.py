"""The bounds and their derivatives against SciPy's densities and autograd."""

import pickle

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from autograd.scipy.special import digamma, gammaln
from numpy.testing import assert_allclose
from scipy import special, stats

import kronmanifold as km
from tests.support import FAMILIES, error, kron, scatter_of, simulate, wishart_factors

DIMS, P, N = (2, 3, 2), 12, 15
Y = simulate(DIMS, N)
S = scatter_of(Y, center=False)
SCALES, MODE_DFS, JOINT_DF = wishart_factors(DIMS, 7), (4.5, 6.0, 3.5), 14.5
PRIORS = {
    "joint": km.InverseWishart(JOINT_DF, km.KroneckerMatrix(SCALES)),
    "mean-field": list(map(km.InverseWishart, MODE_DFS, SCALES)),
}


def problem_of(family, **options):
    return km.VariationalProblem(Y, family=family, prior=PRIORS[family], center=False, **options)


def dense_kron(factors):
    product = factors[0]
    for factor in factors[1:]:
        size = len(product) * len(factor)
        product = anp.reshape(product[:, None, :, None] * factor[None, :, None, :], (size, size))
    return product


def expected_logdet(df, scale):
    d = len(scale)
    return anp.linalg.slogdet(scale)[1] - d * np.log(2) - anp.sum(digamma((df - np.arange(d)) / 2))


def expected_log_density(df, scale, q_df, q_scale):
    """E_q log IW(Σ; df, scale)."""
    d = len(scale)
    log_gamma = d * (d - 1) / 4 * np.log(np.pi) + anp.sum(gammaln((df - np.arange(d)) / 2))
    constant = df / 2 * (anp.linalg.slogdet(scale)[1] - d * np.log(2)) - log_gamma
    trace = q_df * anp.trace(anp.dot(anp.linalg.inv(q_scale), scale))
    return constant - (df + d + 1) / 2 * expected_logdet(q_df, q_scale) - trace / 2


def dense_elbo(priors, laws):
    """From the definition: the expected log likelihood, less each KL divergence from its prior."""
    precision = dense_kron([df * anp.linalg.inv(scale) for df, scale in laws])
    total = -N * P / 2 * np.log(2 * np.pi) - anp.sum(precision * S) / 2
    for prior, law in zip(priors, laws, strict=True):
        total = total - N * P / len(law[1]) / 2 * expected_logdet(*law)
        total = total + expected_log_density(*prior, *law) - expected_log_density(*law, *law)
    return total


def laws_at(family, df, point):
    """The priors, and the inverse-Wishart laws that a point stands for."""
    if family == "joint":
        nu = N + JOINT_DF if df == "optimal" else P + 1 + anp.exp(point[-1][0])
        return [(JOINT_DF, kron(SCALES))], [
            (nu, dense_kron(point[:3]) * (nu if df == "optimal" else 1))
        ]
    if df == "optimal":
        nus = [nu + N * P / d for nu, d in zip(MODE_DFS, DIMS, strict=True)]
        laws = [(nu, nu * B) for nu, B in zip(nus, point, strict=True)]
    else:
        laws = [(d + 1 + anp.exp(point[-1][k]), point[k]) for k, d in enumerate(DIMS)]
    return list(zip(MODE_DFS, SCALES, strict=True)), laws


def balanced(point):
    """Newton's method on the sharing of scale, unrolled so that autograd can go through it."""
    traces = anp.array(
        [anp.trace(anp.dot(anp.linalg.inv(B), L)) for B, L in zip(point, SCALES, strict=True)]
    )
    strengths, mu = np.multiply(MODE_DFS, DIMS), 6.9
    for _ in range(40):
        mu = mu + anp.sum(anp.log((strengths - mu) / traces)) / anp.sum(1 / (strengths - mu))
    return [B * traces[k] / (strengths[k] - mu) for k, B in enumerate(point)]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("df", ["optimal", "free"])
def test_elbo_agrees_with_monte_carlo_on_scipy_densities(family, df):
    problem = problem_of(family, metric="product", df=df)
    point = problem.manifold.retraction(
        best := km.FlipFlop().run(problem).point, 0.3 * problem.manifold.random_tangent_vector(best)
    )
    terms, draws = np.zeros(1500), []
    for seed, (prior, law) in enumerate(zip(*laws_at(family, df, point), strict=True)):
        draws.append(stats.invwishart(*law).rvs(len(terms), random_state=seed))
        stacked = np.moveaxis(draws[-1], 0, -1)
        terms += stats.invwishart(*prior).logpdf(stacked) - stats.invwishart(*law).logpdf(stacked)
    for index, factors in enumerate(zip(*draws, strict=True)):
        terms[index] += stats.multivariate_normal(cov=kron(factors)).logpdf(Y.reshape(N, P)).sum()
    assert problem.elbo(point) == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))
    assert stats.sem(terms) < 0.5


@pytest.mark.parametrize(
    ("family", "metric", "df"),
    [
        *(("joint", "pullback", df) for df in ("optimal", "free")),
        *(("mean-field", "product", df) for df in ("optimal", "free")),
        ("mean-field", "pullback", "optimal"),
    ],
)
def test_value_gradient_and_hessian_agree_with_autograd(family, metric, df):
    problem = problem_of(family, metric=metric, df=df)
    point = problem.manifold.random_point()
    vector = list(problem.manifold.random_tangent_vector(point))
    is_profiled = (family, metric) == ("mean-field", "pullback")

    def elbo(point):
        point = [(x + x.T) / 2 for x in point]
        return dense_elbo(*laws_at(family, df, balanced(point) if is_profiled else point))

    def cost(point):
        return -2 * elbo(point) / (N + JOINT_DF if family == "joint" else N)

    def slope(point):
        return sum(anp.sum(g * v) for g, v in zip(autograd.grad(cost)(point), vector, strict=True))

    assert problem.elbo(point) == pytest.approx(elbo(point), rel=1e-11)
    start = problem.initial_point()
    assert problem.cost(point) - problem.cost(start) == pytest.approx(cost(point) - cost(start))
    ours = [*problem.euclidean_gradient(point), *problem.euclidean_hessian(point, vector)]
    theirs = [*autograd.grad(cost)(point), *autograd.grad(slope)(point)]
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=0, atol=1e-8 * np.abs(b).max())


def log_evidence(df, scale, scatter=S, n=N):
    gammas = special.multigammaln((df + n) / 2, P) - special.multigammaln(df / 2, P)
    logdets = df * np.linalg.slogdet(scale)[1] - (df + n) * np.linalg.slogdet(scale + scatter)[1]
    return gammas + logdets / 2 - n * P / 2 * np.log(np.pi)


def test_joint_elbo_stays_below_the_evidence_and_meets_it_when_separable():
    problem = problem_of("joint")
    points = [
        km.FlipFlop().run(problem).point,
        *(problem.manifold.random_point() for _ in range(9)),
    ]
    assert max(map(problem.elbo, points)) < log_evidence(JOINT_DF, kron(SCALES))
    prior = km.InverseWishart(JOINT_DF, S / 1e3)
    scatter = 50 * kron(SCALES) - S / 1e3
    problem = km.VariationalProblem.from_scatter(scatter, N, DIMS, prior=prior)
    best = problem.elbo(km.FlipFlop().run(problem).point)
    assert best == pytest.approx(log_evidence(JOINT_DF, S / 1e3, scatter), rel=1e-11)


def default_centre():
    variances = [np.ones(d) for d in DIMS]
    squares = S.diagonal().reshape(DIMS)
    for k in [0, 1, 2] * 50:
        others = tuple(j for j in range(3) if j != k)
        variances[k] *= (squares / kron(variances).reshape(DIMS)).mean(axis=others) / N
    centre = []
    for k, d in enumerate(DIMS):
        scaled = Y / np.sqrt(
            kron([np.ones(d) if j == k else variances[j] for j in range(3)])
        ).reshape(DIMS)
        fibres, m = np.moveaxis(scaled, k + 1, 0).reshape(d, -1), N * P / d
        share = max(0, (16 * d**2 - m**2) / (16 * (d**2 + m**2)))
        centre.append((1 - share) * fibres @ fibres.T / m + share * np.diag(variances[k]))
    return centre


GAMMA = S.trace() / N


@pytest.mark.parametrize(
    ("family", "name", "stated"),
    [
        ("joint", "weak", km.InverseWishart(P + 1.01, 0.01 * kron(default_centre()))),
        ("joint", "isotropic", km.InverseWishart(P + 2, GAMMA / P * np.eye(P))),
        ("joint", "sample-covariance", km.InverseWishart(P + 2, S / N)),
        ("mean-field", "weak", [km.InverseWishart(len(K) + 2, K) for K in default_centre()]),
        (
            "mean-field",
            "isotropic",
            [km.InverseWishart(d + 2, GAMMA ** (1 / 3) / d * np.eye(d)) for d in DIMS],
        ),
    ],
)
def test_a_named_prior_is_the_stated_one(family, name, stated):
    named, own = (km.fit(Y, family=family, prior=prior, center=False) for prior in (name, stated))
    assert error(named.covariance, own.covariance) < 1e-7
    assert named.elbo == pytest.approx(own.elbo, rel=1e-9)


def test_an_improper_prior_has_no_elbo():
    posterior = km.fit(Y[:6], prior="sample-covariance")
    assert posterior.converged and posterior.elbo is None


@pytest.mark.parametrize("family", FAMILIES)
def test_from_scatter_and_a_pickled_problem_are_the_same_problem(family):
    problem = km.VariationalProblem(Y, family=family)
    dense = km.VariationalProblem.from_scatter(scatter_of(Y), N - 1, DIMS, family=family)
    point = problem.manifold.random_point()
    for twin in dense, pickle.loads(pickle.dumps(problem)):
        assert twin.elbo(point) == pytest.approx(problem.elbo(point), rel=1e-10)
        assert km.check_derivatives(twin, rng=0)


def test_cost_is_infinite_outside_the_domain_and_sees_changes_in_place():
    problem = problem_of("joint")
    point = problem.initial_point()
    before = problem.cost(point)
    point[0] *= 2
    assert problem.cost(point) != before
    for bad in -1, np.nan, np.inf:
        assert problem.cost([bad * point[0], *point[1:]]) == np.inf


def test_free_mean_field_says_that_it_needs_free_scales():
    with pytest.raises(ValueError, match="scales free"):
        problem_of("mean-field", df="free")
