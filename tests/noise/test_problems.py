"""A signal and its noise as a problem for any optimizer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import kronmanifold as km
from tests.support import METRICS, heavy_tailed, kron, scatter_of, with_gaps

from .dense import NOISES, close, deviance, noisy

DIMS = (3, 3, 2)
PROBLEMS = [km.VariationalProblem, km.LikelihoodProblem]
OPTIONS = {
    "plain": {},
    "structured": {"structure": {0: "ar1", 1: "exchangeable"}},
    "gaps": {},
    "tails": {"tails": 4},
    "pooled": {"pool_mean": 0},
}


def observations(kind="diagonal", name="plain"):
    Y = noisy(DIMS, 300, kind)
    if name == "tails":
        return heavy_tailed(Y, 4)
    return with_gaps(Y, 0.03) if name == "gaps" else Y


def problem_named(problem_type, name, kind="diagonal"):
    return problem_type(observations(kind, name), noise=kind, **OPTIONS[name])


def random_point(problem, seed=0):
    np.random.seed(seed)  # pymanopt draws from the global generator.
    return problem.manifold.random_point()


@pytest.mark.parametrize("problem_type", PROBLEMS)
@pytest.mark.parametrize("name", ["plain", "gaps", "tails", "pooled"])
@pytest.mark.parametrize("kind", NOISES)
def test_its_derivatives_are_those_of_its_cost(problem_type, kind, name):
    check = km.check_derivatives(problem_named(problem_type, name, kind), rng=0)
    assert check.passed, check


@pytest.mark.parametrize("problem_type", PROBLEMS)
def test_with_structures_its_gradient_holds_anywhere_and_its_hessian_at_the_optimum(problem_type):
    """A structure's manifold leaves out the connection's term, which vanishes with the gradient."""
    problem = problem_named(problem_type, "structured")
    assert km.check_derivatives(problem, rng=0).gradient_slope == pytest.approx(2, abs=0.15)
    optimum = km.LBFGS(min_gradient_norm=1e-9).run(problem, initial_point=problem.initial_point())
    assert km.check_derivatives(problem, optimum.point, rng=0).passed


@pytest.mark.parametrize("metric", METRICS)
def test_its_derivatives_hold_under_every_metric(metric):
    problem = km.VariationalProblem(observations(), noise="separable", metric=metric)
    check = km.check_derivatives(problem, rng=0)
    assert check.passed, check


@pytest.mark.parametrize("name", OPTIONS)
def test_the_likelihood_s_cost_is_the_dense_one(name):
    problem = problem_named(km.LikelihoodProblem, name)
    residuals = (observations(name=name) - problem.mean).reshape(300, -1)
    df = OPTIONS[name].get("tails", np.inf)
    points = [random_point(problem, seed) for seed in range(2)]
    dense = [
        deviance(np.nan_to_num(residuals), np.isfinite(residuals), covariance.to_dense(), df)
        for covariance in map(problem.covariance, points)
    ]
    assert np.diff(list(map(problem.cost, points))) == pytest.approx(np.diff(dense), rel=1e-9)


def test_a_point_is_the_signal_s_factors_and_then_the_noise_s():
    problem = km.LikelihoodProblem(observations(), noise="diagonal")
    point = random_point(problem)
    expected = kron(point[:3]) + np.diag(kron([np.exp(logs) for logs in point[3:]]))
    close(problem.covariance(point).to_dense(), expected, 1e-12)


@pytest.mark.parametrize("problem_type", PROBLEMS)
@pytest.mark.parametrize("name", OPTIONS)
def test_equal_minibatches_average_to_the_gradient_and_a_pickle_keeps_it(problem_type, name):
    problem = problem_named(problem_type, name)
    point = random_point(problem)
    whole = problem.riemannian_gradient(point)
    batches = [problem.minibatch(rows) for rows in np.arange(300).reshape(100, 3).T]
    gradients = [batch.riemannian_gradient(point) for batch in batches]
    assert not np.allclose(gradients[0][0], whole[0])
    copied = pickle.loads(pickle.dumps(problem)).riemannian_gradient(point)
    for index, expected in enumerate(whole):
        assert_allclose(np.mean([one[index] for one in gradients], axis=0), expected, atol=1e-10)
        assert_allclose(copied[index], expected, atol=1e-12)


@pytest.mark.parametrize("name", ["plain", "structured"])
@pytest.mark.parametrize("kind", NOISES)
def test_the_preconditioner_is_symmetric_definite_and_near_the_inverse_hessian(kind, name):
    Y = noisy(DIMS, 20_000, kind)
    structure = {0: "ar1"} if name == "structured" else None
    problem = km.VariationalProblem(Y, noise=kind, structure=structure)
    manifold = problem.manifold
    point = (
        km.LBFGS(min_gradient_norm=1e-8).run(problem, initial_point=problem.initial_point()).point
    )
    first, second = (manifold.random_tangent_vector(point) for _ in range(2))
    one_way = manifold.inner_product(point, problem.preconditioner(point, first), second)
    other_way = manifold.inner_product(point, first, problem.preconditioner(point, second))
    assert one_way == pytest.approx(other_way, rel=1e-5)
    product = problem.riemannian_hessian(point, first)
    curvature = manifold.inner_product(point, product, first)
    ours = manifold.inner_product(point, product, problem.preconditioner(point, product))
    assert ours == pytest.approx(curvature, rel=0.1)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize(
    "optimizer", ["l-bfgs", "steepest-descent", "conjugate-gradient", "trust-regions"]
)
def test_named_optimizers_reach_the_default_s_optimum(optimizer, kind):
    Y = observations(kind)
    ours = km.fit(Y, noise=kind, optimizer=optimizer)
    default = km.fit(Y, noise=kind)
    close(ours.signal.to_dense(), default.signal.to_dense(), 1e-3)
    close(ours.covariance.to_dense(), default.covariance.to_dense(), 1e-4)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("stock", [ConjugateGradient, TrustRegions])
def test_stock_optimizers_reach_the_optimum_of_fit_from_a_random_point(stock, name):
    problem = problem_named(km.VariationalProblem, name)
    point = stock(verbosity=0).run(problem, initial_point=random_point(problem)).point
    ours = problem.posterior(point, tol=1e-5)
    default = km.fit(observations(name=name), noise="diagonal", intervals="model", **OPTIONS[name])
    close(ours.signal.to_dense(), default.signal.to_dense(), 1e-4)
    close(ours.noise.to_dense(), default.noise.to_dense(), 1e-4)
    close(ours.correlation_interval(0), default.correlation_interval(0), 1e-4)


@pytest.mark.parametrize("name", OPTIONS)
def test_the_likelihood_s_optimum_is_that_of_mle(name):
    problem = problem_named(km.LikelihoodProblem, name)
    point = km.LBFGS().run(problem, initial_point=problem.initial_point()).point
    best = km.mle(observations(name=name), noise="diagonal", **OPTIONS[name])
    close(problem.covariance(point).to_dense(), best.to_dense(), 1e-5)


@pytest.mark.parametrize("name", ["plain", "gaps", "tails"])
@pytest.mark.parametrize("estimate", [km.fit, km.mle])
def test_an_outside_optimizer_serves_with_e_steps_and_for_mle(estimate, name):
    Y = observations(name=name)
    ours = estimate(Y, noise="diagonal", optimizer="l-bfgs", **OPTIONS[name])
    default = estimate(Y, noise="diagonal", **OPTIONS[name])
    close(ours.signal.to_dense(), default.signal.to_dense(), 1e-4)


def test_a_scatter_matrix_gives_the_problem_of_its_observations():
    Y = observations()
    ours = km.VariationalProblem.from_scatter(scatter_of(Y), 299, DIMS, noise="diagonal")
    theirs = km.VariationalProblem(Y, noise="diagonal")
    point = random_point(theirs)
    assert ours.elbo(point) == pytest.approx(theirs.elbo(point), rel=1e-10)


@pytest.mark.parametrize("problem_type", [None, *PROBLEMS])
def test_a_race_measures_its_runs_against_the_optimum(problem_type):
    Y = observations()
    options = {"optimizers": ["l-bfgs", "trust-regions"], "metrics": ["pullback", "product"]}
    if problem_type:
        runs = km.compare(problem_type(Y, noise="diagonal"), **options)
    else:
        runs = km.compare(Y, noise="diagonal", **options)
    table = runs.summary().set_index(["optimizer", "metric"])
    assert table.converged.all() and table.distance.max() < 1e-3
    assert table.evaluations["l-bfgs", "pullback"] < table.evaluations["l-bfgs", "product"] / 2


@pytest.mark.parametrize("optimizer", ["sgd", "adam"])
def test_stochastic_optimizers_come_near_the_optimum(optimizer):
    problem = km.VariationalProblem(observations(), noise="diagonal")
    runs = km.compare(problem, optimizers=optimizer, metrics="pullback", budget=5, rng=0)
    costs = runs.to_dataframe().excess
    assert costs.iloc[-1] < costs.iloc[0] / 3
