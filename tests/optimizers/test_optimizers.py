import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import (
    ConjugateGradient,
    NelderMead,
    ParticleSwarm,
    SteepestDescent,
    TrustRegions,
)

import kronmanifold as km
from tests.support import FAMILIES, METRICS, PAPER_DIMS, error, simulate, trade_array

GRADIENT_BASED = [SteepestDescent, ConjugateGradient, TrustRegions]
Y = simulate(PAPER_DIMS, 50)


def optimum(problem):
    return km.FlipFlop(tol=1e-11).run(problem).point


@pytest.mark.parametrize("optimizer", GRADIENT_BASED)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("units", [1, 1e-12, 1e6])
@pytest.mark.parametrize("source", ["simulated", "trade"])
def test_stock_optimizers_reach_the_optimum_with_their_defaults(optimizer, family, units, source):
    data = Y if source == "simulated" else np.nan_to_num(trade_array())
    problem = km.VariationalProblem(data * units, family=family)
    result = optimizer(verbosity=0).run(problem)
    assert error(result.point, optimum(problem)) < 1e-6
    assert result.iterations <= 60
    assert problem.posterior(result.point).converged


@pytest.mark.parametrize("optimizer", GRADIENT_BASED)
@pytest.mark.parametrize("units", [1e-12, 1e6])
def test_they_get_there_from_a_start_in_the_wrong_units(optimizer, units):
    problem = km.VariationalProblem(Y * units)
    result = optimizer(verbosity=0).run(
        problem, initial_point=km.KroneckerSPD(PAPER_DIMS).random_point()
    )
    assert error(result.point, optimum(problem)) < 1e-6


@pytest.mark.parametrize("optimizer", GRADIENT_BASED)
@pytest.mark.parametrize("metric", METRICS[1:])
def test_they_work_under_the_other_metrics(optimizer, metric):
    problem = km.VariationalProblem(simulate((3, 2), 50), metric=metric)
    assert error(optimizer(verbosity=0).run(problem).point, optimum(problem)) < 1e-5


@pytest.mark.parametrize(
    ("optimizer", "metric"),
    [
        (NelderMead(max_cost_evaluations=200, verbosity=0), "pullback"),
        (ParticleSwarm(verbosity=0), "log-cholesky"),
    ],
    ids=str,
)
def test_derivative_free_optimizers_come_near(optimizer, metric):
    problem = km.VariationalProblem(simulate((2, 2), 50), metric=metric)
    assert error(optimizer.run(problem).point, optimum(problem)) < 0.05


@pytest.mark.parametrize("optimizer", [*GRADIENT_BASED, km.FlipFlop, km.GeodesicDescent])
@pytest.mark.parametrize(
    "start",
    [
        [np.eye(3)],
        [np.eye(2), np.eye(3)],
        [np.eye(3), 2 * np.eye(2)],
        [-np.eye(3), np.eye(2)],
        [np.tri(3), np.eye(2)],
    ],
)
def test_a_bad_initial_point_points_to_normalize(optimizer, start):
    with pytest.raises(ValueError, match="normalize"):
        optimizer(verbosity=0).run(km.VariationalProblem(simulate((3, 2), 9)), initial_point=start)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("accelerate", [True, False])
def test_flip_flop_never_lowers_the_bound_far_from_separable(family, accelerate):
    levels = np.indices((5, 5, 5))
    data = simulate((5, 5, 5), 30) * (0.02 + (np.ptp(levels, axis=0) <= 1))
    problem, elbos = km.VariationalProblem(data, family=family), []
    result = km.FlipFlop(accelerate=accelerate, log_verbosity=1).run(
        problem,
        initial_point=problem.manifold.random_point(),
        callback=lambda x: elbos.append(problem.elbo(x)),
    )
    assert np.diff(elbos).min() > -1e-12 * abs(elbos[-1])
    assert len(result.log["iterations"]["cost"]) == len(elbos) == result.iterations + 1
    assert error(result.point, TrustRegions(verbosity=0).run(problem).point) < 1e-6


def test_an_ill_conditioned_start_leaves_no_trace_in_flip_flops_result():
    problem = km.VariationalProblem(Y)
    start = problem.manifold.normalize([np.ones((d, d)) + 1e-10 * np.eye(d) for d in PAPER_DIMS])
    assert error(km.FlipFlop().run(problem, initial_point=start).point, optimum(problem)) < 1e-7


@pytest.mark.parametrize("optimizer", [*GRADIENT_BASED, km.FlipFlop, km.GeodesicDescent])
def test_free_degrees_of_freedom_reach_the_default_optimum(optimizer):
    problem, default = km.VariationalProblem(Y, df="free"), km.fit(Y)
    posterior = problem.posterior(optimizer(verbosity=0).run(problem).point)
    assert posterior.df == pytest.approx(49 + 361.01, rel=1e-7)
    assert error(posterior.covariance, default.covariance) < 1e-6
    assert posterior.elbo == pytest.approx(default.elbo, rel=1e-12)


def test_trust_regions_solves_free_mean_field():
    problem = km.VariationalProblem(Y, family="mean-field", metric="product", df="free")
    posterior = problem.posterior(
        TrustRegions(verbosity=0, min_gradient_norm=1e-8).run(problem).point
    )
    default = km.fit(Y, family="mean-field")
    assert posterior.df == pytest.approx(default.df, rel=1e-6)
    assert error(posterior.covariance, default.covariance) < 1e-6


def test_geodesic_descent_steps_on_the_elbo_itself_and_z_first():
    problem = km.VariationalProblem(Y, df="free")
    manifold, start = problem.manifold, problem.initial_point()
    moved = km.GeodesicDescent(1e-4, 1e-5, max_iterations=1).run(problem, initial_point=start).point

    def slope(point, vector):
        ends = [problem.elbo(manifold.exp(point, vector * t)) for t in (1e-4, -1e-4)]
        return (ends[0] - ends[1]) / 2e-4

    along_z = manifold.zero_vector(start)
    along_z[-1] += 1
    assert moved[-1] - start[-1] == pytest.approx(1e-5 * slope(start, along_z), rel=1e-5)
    halfway = [*start[:-1], moved[-1]]
    direction = manifold.random_tangent_vector(halfway)
    direction[-1] *= 0
    step = manifold.inner_product(halfway, manifold.log(halfway, moved), direction)
    assert step == pytest.approx(1e-4 * slope(halfway, direction), rel=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("step", [1e-2, 1e3])
def test_a_diverging_step_ends_the_run_with_that_reason(family, step):
    problem = km.VariationalProblem(Y, family=family, metric="product", df="free")
    result = km.GeodesicDescent(step).run(problem)
    assert "diverged" in result.stopping_criterion
    assert np.isfinite(result.cost)


def test_our_optimizers_refuse_another_problem():
    manifold = km.KroneckerSPD((2, 2))
    problem = pymanopt.Problem(manifold, pymanopt.function.numpy(manifold)(lambda a, b: 0.0))
    with pytest.raises(TypeError, match="VariationalProblem"):
        km.FlipFlop().run(problem)


def test_at_its_largest_stable_step_the_pullback_metric_beats_the_product_metric():
    """The paper's claim, with the degrees of freedom at their optimum."""
    start = [np.eye(size) for size in PAPER_DIMS]
    iterations = {}
    for metric in "pullback", "product":
        problem = km.VariationalProblem(Y, prior="isotropic", center=False, metric=metric)
        for step in 10 ** (np.arange(-20, -60, -1) / 10):
            optimizer = km.GeodesicDescent(step, max_iterations=30, min_gradient_norm=0)
            points = []
            optimizer.run(problem, initial_point=start, callback=points.append)
            elbos = np.array([problem.elbo(point) for point in points])
            if len(points) == 31 and np.diff(elbos).min() > -1e-6:
                break
        shortfalls = problem.elbo(optimum(problem)) - elbos
        iterations[metric] = np.flatnonzero(shortfalls < 1)[0]
    assert 1.5 * iterations["pullback"] < iterations["product"]
