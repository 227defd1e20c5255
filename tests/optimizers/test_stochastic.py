"""Stochastic gradient and Adam: their formulas, their default steps, and their runs."""

import math

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt import manifolds

import kronmanifold as km
from tests.support import (
    METRICS,
    ar_factors,
    draw,
    error,
    kron,
    scatter_of,
    simulate,
    wishart_factors,
    with_gaps,
)

BOTH = [km.StochasticGradient, km.Adam]
SMALL = simulate((3, 2), 200)


class Mean(pymanopt.Problem):
    """The mean of a loss over the rows of the data, which remembers the batches asked of it."""

    def __init__(self, manifold, loss, data):
        cost = pymanopt.function.autograd(manifold)(lambda *point: loss(data, *point) / len(data))
        super().__init__(manifold, cost)
        self.loss = loss
        self.data = data
        self.count = len(data)
        self.batches = []

    def minibatch(self, indices):
        self.batches.append(indices)
        return Mean(self.manifold, self.loss, self.data[indices])


def squares(data, centre):
    return anp.sum((data - centre) ** 2) / 2


def centre_problem(count=50):
    data = np.random.default_rng(0).normal(size=(count, 3)) * [1, 10, 0.1] + 5
    return Mean(manifolds.Euclidean(3), squares, data)


def identity(problem):
    return [np.eye(size) for size in problem.manifold.dims]


def optimum(problem):
    return km.FlipFlop().run(problem).point


@pytest.mark.parametrize(("optimizer", "allowed"), [(km.StochasticGradient, 1), (km.Adam, 3)])
@pytest.mark.parametrize("seed", range(4))
def test_three_passes_of_work_come_within_the_statistical_error(optimizer, allowed, seed):
    truth = wishart_factors((8, 6), seed) if seed % 2 else ar_factors((8, 6), 0.5 + seed / 5)
    problem = km.VariationalProblem(draw(truth, 4000, seed))
    within_budget = []

    def keep(point):
        if problem.objective.work.evaluations <= 3:
            within_budget.append(point)

    result = optimizer(max_passes=3, rng=seed).run(
        problem, initial_point=identity(problem), callback=keep
    )
    best = optimum(problem)
    assert error(result.point, best) < allowed * error(best, truth)
    assert error(within_budget[-1], best) < allowed * error(best, truth)


def test_steps_of_one_over_t_give_the_running_mean():
    problem = centre_problem()
    optimizer = km.StochasticGradient(lambda t: 1 / (t + 1), batch_size=5, max_passes=2)
    result = optimizer.run(problem)
    assert_allclose(result.point, problem.data.mean(axis=0))
    assert result.cost == problem.cost(result.point)


def test_adam_on_an_array_is_the_textbooks():
    problem = centre_problem()
    optimizer = km.Adam(0.1, beta1=0.8, beta2=0.95, batch_size=10, max_passes=4)
    result = optimizer.run(problem, initial_point=np.zeros(3))
    x, m, v = np.zeros((3, 3))
    for t, rows in enumerate(problem.batches[:20], 1):
        gradient = x - problem.data[rows].mean(axis=0)
        m = 0.8 * m + 0.2 * gradient
        v = 0.95 * v + 0.05 * gradient**2
        x = x - 0.1 * m / (1 - 0.8**t) / np.sqrt(v / (1 - 0.95**t))
    assert_allclose(result.point, x)


def test_adam_transports_its_mean_and_standardises_each_factor():
    problem = km.VariationalProblem(SMALL, metric="product")
    start = identity(problem)
    result = km.Adam(0.2, batch_size=200, max_passes=4).run(problem, initial_point=start)
    point = start
    means = [0 * factor for factor in start]
    mean_squares = [0, 0]
    for t in range(1, 5):
        gradients = problem.euclidean_gradient(point)
        moved = []
        for k, (A, G) in enumerate(zip(point, gradients, strict=True)):
            dimension = len(A) * (len(A) + 1) / 2
            means[k] = 0.9 * means[k] + 0.1 * A @ G @ A
            mean_squares[k] = 0.999 * mean_squares[k] + 0.001 * np.trace(G @ A @ G @ A) / dimension
            step = -0.2 * means[k] / (1 - 0.9**t) / np.sqrt(mean_squares[k] / (1 - 0.999**t))
            carrier = scipy.linalg.expm(step @ np.linalg.inv(A) / 2)
            moved.append(carrier @ A @ carrier.T)
            means[k] = carrier @ means[k] @ carrier.T
        point = moved
    assert_allclose(kron(result.point), kron(point), atol=1e-10)


@pytest.mark.parametrize("optimizer", BOTH)
def test_default_steps_follow_the_units_exactly(optimizer):
    ends = []
    for unit in 1, 1e-9, 1e9:
        problem = km.VariationalProblem(SMALL * unit)
        start = [unit**2 * np.eye(3), np.eye(2)]
        point = optimizer(max_passes=3, rng=0).run(problem, initial_point=start).point
        ends.append(kron(point) / unit**2)
    assert_allclose(ends[1:], [ends[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_default_steps_are_safe_from_the_identity_in_any_units(optimizer, metric, unit):
    truth = ar_factors((3, 2), 0.5)
    problem = km.VariationalProblem(draw(truth, 640) * unit, metric=metric)
    truth[0] *= unit**2
    start = identity(problem)
    result = optimizer(max_passes=5, rng=0).run(problem, initial_point=start)
    best = optimum(problem)
    assert "max passes" in result.stopping_criterion
    assert result.cost < problem.cost(start) and error(result.point, best) < error(start, best)
    has_units = metric in ("log-cholesky", "bures-wasserstein")
    if unit == 1 or not has_units:
        assert error(result.point, best) < error(best, truth)


def normal_loss(Y, first, second, mean):
    residuals = Y - mean
    white = anp.linalg.inv(first) @ residuals @ anp.linalg.inv(second)
    logdet = 2 * anp.linalg.slogdet(first)[1] + 3 * anp.linalg.slogdet(second)[1]
    return len(Y) * logdet + anp.sum(white * residuals)


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_mean_and_a_covariance_on_a_product_each_find_their_step(optimizer, unit):
    truth = ar_factors((3, 2), 0.5)
    Y = (draw(truth, 1000) + 1) * unit
    truth[0] *= unit**2
    product = manifolds.Product([km.KroneckerSPD((3, 2)), manifolds.Euclidean(3, 2)])
    start = [[np.eye(3), np.eye(2)], np.zeros((3, 2))]
    result = optimizer(rng=0).run(Mean(product, normal_loss, Y), initial_point=start)
    factors, mean = result.point
    assert error(factors, km.mle(Y)) < error(km.mle(Y), truth)
    assert np.linalg.norm(mean - Y.mean(axis=0)) < np.linalg.norm(Y.mean(axis=0) - unit)
    assert_array_equal(start[1], 0)


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    "manifold",
    [
        manifolds.Sphere(4),
        manifolds.Stiefel(4, 2),
        manifolds.SpecialOrthogonalGroup(3),
        manifolds.SymmetricPositiveDefinite(2),
        manifolds.Positive(2, 2),
        manifolds.PoincareBall(3),
    ],
    ids=lambda manifold: type(manifold).__name__,
)
def test_they_find_the_nearest_point_on_pymanopts_manifolds(optimizer, scale, manifold):
    target = manifold.random_point()
    if isinstance(manifold, manifolds.Positive):
        target = np.ones((2, 2))  # Its metric makes entries of unlike sizes ill-conditioned.
    noise = 0.1 * np.random.normal(size=(320, *target.shape))
    data = target + noise - noise.mean(axis=0)
    problem = Mean(manifold, lambda rows, point: scale * squares(rows, point), data)
    start = manifold.retraction(target, manifold.random_tangent_vector(target) * 0.5)
    result = optimizer(rng=0).run(problem, initial_point=start)
    assert np.abs(result.point - target).max() < 0.1 / np.sqrt(320)


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize("seed", range(3))
def test_a_default_step_out_of_the_domain_is_taken_back(optimizer, seed):
    def loss(rows, variance):
        return anp.sum(anp.log(variance) + rows**2 / variance)

    data = 1e-3 * np.random.default_rng(seed).normal(size=(320, 1))
    seen = []
    result = optimizer(batch_size=4, rng=seed).run(
        Mean(manifolds.Euclidean(1), loss, data), initial_point=np.ones(1), callback=seen.append
    )
    assert "max passes" in result.stopping_criterion and np.min(seen) > 0
    assert_allclose(result.point, np.mean(data**2), rtol=np.sqrt(2 / 320))


@pytest.mark.parametrize("optimizer", BOTH)
def test_a_riemannian_gradient_may_be_a_plain_list(optimizer):
    whole = km.VariationalProblem(SMALL)
    decorate = pymanopt.function.numpy(whole.manifold)

    def plain(problem):
        return pymanopt.Problem(
            whole.manifold,
            decorate(lambda *point: problem.cost(point)),
            riemannian_gradient=decorate(lambda *point: list(problem.riemannian_gradient(point))),
        )

    own = plain(whole)
    own.count = whole.count
    own.minibatch = lambda indices: plain(whole.minibatch(indices))
    runs = [optimizer(rng=0).run(one, initial_point=identity(whole)) for one in (own, whole)]
    assert_array_equal(kron(runs[0].point), kron(runs[1].point))


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (SMALL, {"family": "mean-field"}),
        (SMALL, {"structure": {0: "ar1"}}),
        (SMALL, {"metric": ["log-euclidean", "pullback"]}),
        (SMALL[:, :, :1], {}),
        (with_gaps(SMALL, 0.05), {}),
    ],
    ids=["mean-field", "structure", "mix", "one level", "gaps"],
)
def test_they_close_most_of_the_gap_on_other_models(optimizer, data, options):
    problem = km.VariationalProblem(data, **options)
    start = problem.manifold.normalize([10 * np.eye(size) for size in data.shape[1:]])
    result = optimizer(rng=0).run(problem, initial_point=start)
    # The optimum's statistical error is worth about dim / n in the cost.
    assert result.cost - problem.cost(optimum(problem)) < problem.manifold.dim / len(data)


@pytest.mark.parametrize("optimizer", BOTH)
def test_a_start_at_the_minimum_of_every_batch_stays_there(optimizer):
    problem = Mean(manifolds.Euclidean(3), squares, np.ones((40, 3)))
    assert_array_equal(optimizer().run(problem, initial_point=np.ones(3)).point, 1)


class GaussianTarget(pymanopt.Problem):
    """The negative ELBO of `N(M, A ⊗ B)` by reparametrised draws. At its optimum, q is the target.

    The target's mean is twice the unit in every cell, and its covariance is Kronecker.
    """

    def __init__(self, rng, factors, unit=1.0, draws=8):
        manifold = manifolds.Product([manifolds.Euclidean(3, 2), km.KroneckerSPD((3, 2))])
        noise = rng.normal(size=(draws, 3, 2))
        P, Q = map(np.linalg.inv, factors)

        @pymanopt.function.autograd(manifold)
        def cost(M, A, B):
            deviations = (M + anp.linalg.cholesky(A) @ noise @ anp.linalg.cholesky(B).T) / unit - 2
            logdet = 2 * anp.linalg.slogdet(A)[1] + 3 * anp.linalg.slogdet(B)[1]
            return (anp.sum(deviations * (P @ deviations @ Q)) / draws - logdet) / 2

        super().__init__(manifold, cost)
        self.resample = lambda rng: GaussianTarget(rng, factors, unit, draws)

    def initial_point(self):
        return [np.zeros((3, 2)), [np.eye(3), np.eye(2)]]


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize(("rho", "unit"), [(0.7, 1), (0.3, 1e-3)])
def test_resampled_draws_find_a_gaussian_target(optimizer, rho, unit):
    truth = ar_factors((3, 2), rho)
    result = optimizer(rng=0).run(GaussianTarget(np.random.default_rng(1), truth, unit))
    mean, factors = result.point
    assert result.iterations == 1000 and "max iterations" in result.stopping_criterion
    assert np.abs(mean / unit - 2).max() < 0.15  # Each cell's standard deviation is 1.
    assert error(factors, [unit**2 * truth[0], truth[1]]) < 0.06


def test_adam_returns_from_a_covariance_that_is_far_too_wide():
    problem = GaussianTarget(np.random.default_rng(1), ar_factors((3, 2), 0.7))
    start = [np.zeros((3, 2)), [1e12 * np.eye(3), np.eye(2)]]
    mean, _ = km.Adam(rng=0).run(problem, initial_point=start).point
    assert np.abs(mean - 2).max() < 0.15


def noisy_centre(rng):
    return Mean(manifolds.Euclidean(3), squares, rng.normal(5, size=(1, 3)))


def test_each_step_has_one_resampled_problem_from_the_optimizers_rng():
    problem = centre_problem()
    problem.resample = noisy_centre
    optimizer = km.StochasticGradient(lambda t: 1 / (t + 1), max_iterations=1200, rng=3)
    draws = np.random.default_rng(3).normal(5, size=(1200, 3))
    assert_allclose(optimizer.run(problem).point, draws.mean(axis=0))
    assert not problem.batches
    with pytest.raises(ValueError, match="Give max_iterations"):
        km.Adam(max_passes=3).run(problem)


@pytest.mark.parametrize("optimizer", BOTH)
@pytest.mark.parametrize("redrawn", ["cost", "gradient"])
@pytest.mark.parametrize("source", ["resample", "minibatch"])
def test_noise_that_is_redrawn_at_each_call_needs_a_given_step(optimizer, redrawn, source):
    manifold = manifolds.Euclidean(3)
    decorate = pymanopt.function.numpy(manifold)

    def noise(where):
        return np.random.normal(scale=0.1, size=3) * (where == redrawn)

    problem = pymanopt.Problem(
        manifold,
        decorate(lambda x: np.sum((x - 5 + noise("cost")) ** 2) / 2),
        euclidean_gradient=decorate(lambda x: x - 5 + noise("gradient")),
    )
    problem.count = 3200
    setattr(problem, source, lambda _: problem)
    with pytest.raises(ValueError, match="resample"):
        optimizer().run(problem)
    assert_allclose(optimizer(0.02).run(problem).point, 5, atol=0.1)


def test_a_pass_takes_every_observation_once_in_nearly_equal_batches():
    problem = centre_problem(50)
    km.StochasticGradient(batch_size=16, max_passes=2).run(problem)
    first, second = problem.batches[:4], problem.batches[4:8]
    for batches in first, second:
        assert sorted(np.concatenate(batches)) == list(range(50))
        assert sorted(map(len, batches)) == [12, 12, 13, 13]
    assert list(first[0]) != list(second[0])


@pytest.mark.parametrize("optimizer", BOTH)
def test_runs_obey_rng_or_else_numpys_seed(optimizer):
    def end(seed, rng):
        np.random.seed(seed)
        return optimizer(max_passes=1, rng=rng).run(km.VariationalProblem(SMALL)).cost

    assert end(0, None) == end(0, None) != end(1, None)
    assert end(0, 5) == end(1, np.random.default_rng(5)) != end(0, 6)


@pytest.mark.parametrize(
    ("limit", "iterations", "reason"),
    [
        ({"max_passes": 1.5}, 15, "max passes"),
        ({"max_iterations": 7}, 7, "max iterations"),
        ({"max_cost_evaluations": 4}, 3, "max cost evals"),
        ({"max_time": 0}, 0, "max time"),
        ({"min_gradient_norm": 1e9}, 0, "min grad norm"),
        ({"min_step_size": 1e9}, 1, "min step_size"),
        ({"max_passes": 101}, 1010, "max passes"),
    ],
)
def test_limits_logs_and_callbacks(limit, iterations, reason):
    seen = []
    optimizer = km.StochasticGradient(0.1, batch_size=5, log_verbosity=1, **limit)
    result = optimizer.run(centre_problem(), callback=seen.append)
    assert result.iterations == iterations and reason in result.stopping_criterion
    log = result.log["iterations"]
    assert_array_equal(log["point"], seen)
    assert_allclose(log["passes"], np.arange(iterations + 1) / 10)
    assert_array_equal(seen[-1], result.point)


def test_a_step_that_diverges_ends_the_run_with_that_reason():
    result = km.StochasticGradient(1e30, max_passes=math.inf).run(centre_problem())
    assert "diverged" in result.stopping_criterion and np.isfinite(result.point).all()


def test_compare_counts_a_step_as_an_iteration_and_its_batches_as_work():
    optimizers = ["sgd", "adam", km.StochasticGradient(0.1, batch_size=20, max_passes=2)]
    first, again = (
        km.compare(SMALL, optimizers=optimizers, metrics=["pullback"], max_iterations=30, rng=0)
        for _ in range(2)
    )
    assert [trace.iteration[-1] for trace in first.traces] == [30, 30, 20]
    assert_allclose(first.traces[2].evaluations, np.arange(1, 22) / 10)
    for trace, repeat in zip(first.traces, again.traces, strict=True):
        assert trace.error is None and not trace.converged
        assert_array_equal(trace.cost, repeat.cost)


def test_fit_refuses_them_by_name_and_warns_of_an_instance():
    with pytest.raises(ValueError, match="'sgd' takes noisy steps"):
        km.fit(SMALL, optimizer="sgd")
    with pytest.raises(ValueError, match="'l-bfgs', not 'newton'"):
        km.fit(SMALL, optimizer="newton")
    for data in SMALL, with_gaps(SMALL, 0.05):
        with pytest.warns(km.ConvergenceWarning, match="max passes"):
            assert not km.fit(data, optimizer=km.Adam(max_passes=2)).converged


def test_count_is_what_minibatch_indexes():
    Y = SMALL.copy()
    Y[3] = np.nan
    problem = km.VariationalProblem(Y)
    assert (problem.count, problem.minibatch([0, 3, 199]).count) == (200, 3)


@pytest.mark.parametrize(
    "options",
    [
        {"step_size": -1},
        {"step_size": "fast"},
        {"step_size": lambda t: np.nan},
        {"batch_size": 0},
        {"max_passes": 0},
        {"beta1": 1},
        {"beta2": "high"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        km.Adam(**options).run(centre_problem())


def test_bad_problems_and_starts_are_named():
    manifold = manifolds.Euclidean(3)
    with pytest.raises(TypeError, match=r"resample.*minibatch"):
        km.Adam().run(pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(lambda x: 0)))
    with pytest.raises(ValueError, match="scatter matrix"):
        km.Adam().run(km.VariationalProblem.from_scatter(scatter_of(SMALL), 199, (3, 2)))
    with pytest.raises(ValueError, match="normalize"):
        km.Adam().run(km.VariationalProblem(SMALL), initial_point=[np.eye(3), 2 * np.eye(2)])
    with pytest.raises(ValueError, match="not finite"):
        km.Adam().run(centre_problem(), initial_point=np.full(3, np.nan))
