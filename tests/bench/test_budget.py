"""Races at equal work, and the counting of minibatches."""

import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import NelderMead, ParticleSwarm, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

import kronmanifold as km
from tests.support import FAMILIES, error

from .own import RESIDUALS, Batched, Y, normal, problem_of


class Endless(Optimizer):
    """Stochastic gradient on quarters of the data, with no callback and no end."""

    def __init__(self):
        super().__init__()
        self.points = []

    def run(self, problem, *, initial_point):
        point = initial_point
        while True:
            for indices in np.split(np.arange(problem.count), 4):
                gradient = problem.minibatch(indices).riemannian_gradient(point)
                self.points.append(point)
                point = problem.manifold.retraction(point, gradient * -0.01)


@pytest.mark.parametrize("make", [lambda: km.VariationalProblem(Y), Batched])
def test_a_budget_stops_an_optimizer_that_shows_nothing(make):
    problem, optimizer = make(), Endless()
    runs = km.compare(problem, optimizers=optimizer, metrics="pullback", budget=2.5)
    [run] = runs.traces
    assert len(optimizer.points) == 10 and run.evaluations[-1] == 2.5
    assert run.cost[-1] == pytest.approx(problem.cost(optimizer.points[-1]))
    assert run.cost[-1] < run.cost[0] and "budget" in run.stopping_criterion
    assert runs.summary().iterations.isna().all() and "Endless" in str(runs)


def test_a_users_own_batches_reach_the_named_optimizers_under_any_metric():
    problem = Batched()
    runs = km.compare(problem, optimizers=["sgd", "adam"], metrics="log-euclidean", budget=8, rng=0)
    assert set(problem.sizes) == {20}
    for run in runs.traces:
        assert 6 <= run.evaluations[-1] <= 8 and run.cost[-1] < run.cost[0]


def test_a_problem_without_batches_is_not_given_any():
    problem = problem_of(normal)
    [run] = km.compare(problem, optimizers="sgd", metrics="pullback", budget=1).traces
    assert "`minibatch(indices)`" in str(run.error)


def test_every_kind_of_optimizer_stops_within_the_budget_and_is_ranked():
    optimizers = [
        *["flip-flop", "l-bfgs", "steepest-descent", "conjugate-gradient", "sgd", "adam"],
        *[TrustRegions(verbosity=0), km.GeodesicDescent(), ParticleSwarm(verbosity=0)],
    ]
    runs = km.compare(Y, optimizers=optimizers, metrics="pullback", budget=8, rng=0)
    rows = runs.summary()
    assert rows.evaluations.between(4, 8).all() and not any(run.error for run in runs.traces)
    order = rows.sort_values("place")
    done, rest = order[order.converged], order[~order.converged]
    assert len(done) and len(rest) > 4 and order.place.tolist() == list(range(1, 10))
    assert done.place.max() < rest.place.min() and rest.cost.is_monotonic_increasing
    assert "place" in str(runs) and "budget of 8" in str(runs)


def test_a_budget_cuts_the_same_run_short():
    options = {"optimizers": "l-bfgs", "metrics": "log-cholesky"}
    [whole], [cut] = (km.compare(Y, budget=budget, **options).traces for budget in (None, 7))
    assert cut.cost.tolist() == whole.cost[whole.evaluations <= 7].tolist()


def test_a_budget_lifts_only_the_default_limit_on_iterations():
    optimizers = {"optimizers": "sgd", "metrics": "pullback", "rng": 0, "budget": 520}
    [run] = km.compare(Y[:, :2, :2], **optimizers).traces
    assert run.iteration[-1] > 1000
    [run] = km.compare(Y, max_iterations=5, **optimizers).traces
    assert run.iteration[-1] == 5


def test_a_population_ends_at_the_best_point_that_it_tried():
    costs = []

    class Noting(NelderMead):
        def run(self, problem):
            plain = problem.cost
            problem.cost = lambda point: costs.append(plain(point)) or costs[-1]
            return super().run(problem)

    start = [5 * np.eye(4), np.eye(3)]
    options = {"metrics": "pullback", "start": start, "budget": 10, "rng": 0}
    [run] = km.compare(Y, optimizers=Noting(verbosity=0), **options).traces
    assert len(costs) == 10 and run.cost[-1] == min(costs)


def test_a_budget_below_one_evaluation_leaves_a_run_at_its_start():
    for run in km.compare(Y, budget=0.5).traces:
        assert run.evaluations.tolist() == [0] and not run.error
        assert error(run.point, km.VariationalProblem(Y).initial_point()) < 1e-12


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"scales": "free"}, {"df": "free"}])
def test_the_excess_is_measured_from_the_optimum_that_no_run_reached(family, options):
    problem = km.VariationalProblem(Y, family=family)
    least = km.FlipFlop().run(problem).cost
    runs = km.compare(problem, optimizers="l-bfgs", metrics="product", budget=2, **options)
    [row] = runs.summary().itertuples()
    assert row.excess == pytest.approx(row.cost - least) and row.excess > 1e-4


@pytest.mark.parametrize("budget", [0, -1, np.inf, "3"])
def test_a_budget_is_a_positive_number(budget):
    with pytest.raises((ValueError, TypeError), match="budget"):
        km.compare(Y, budget=budget)


def test_flip_flop_pays_one_evaluation_more_than_its_sweeps_for_its_stopping_rule():
    problem = km.LikelihoodProblem(Y)
    point = start = problem.initial_point()
    options = {"metrics": "pullback", "start": start, "budget": 4}
    [run] = km.compare(problem, optimizers=km.FlipFlop(accelerate=False), **options).traces
    assert run.evaluations.tolist() == (run.iteration + 1).tolist() == [1, 2, 3, 4]
    for mode in [0, 1] * 3:
        point[mode] = problem.contraction(point, mode) / problem.divisor(point, mode)
        point = problem.manifold.normalize(point)
    assert problem.objective.work.evaluations == 3 and error(point, run.point) < 1e-10


def test_a_monte_carlo_cost_is_resampled_and_charged_but_has_no_verdict():
    class MonteCarlo(pymanopt.Problem):
        def resample(self, rng):
            rows = RESIDUALS[rng.integers(40, size=20)]
            return problem_of(lambda a, b: normal(a, b, rows), self.manifold)

    def cost(a, b):
        return normal(a, b, RESIDUALS[noise.integers(40, size=20)])

    noise, manifold = np.random.default_rng(0), km.KroneckerSPD((4, 3))
    problem = MonteCarlo(manifold, pymanopt.function.autograd(manifold)(cost))
    [run] = km.compare(problem, optimizers="adam", metrics="product", budget=30, rng=0).traces
    assert run.evaluations[-1] == 30 and not run.converged and np.isnan(run.distance).all()
    assert normal(*run.point) < normal(np.eye(4), np.eye(3)) - 5


def test_a_stochastic_name_and_its_instance_take_the_same_steps_on_a_monte_carlo_cost():
    class MonteCarlo(pymanopt.Problem):
        def resample(self, rng):
            rows = RESIDUALS[rng.integers(40, size=20)]
            return problem_of(lambda a, b: normal(a, b, rows), self.manifold)

    manifold = km.KroneckerSPD((4, 3))
    problem = MonteCarlo(manifold, pymanopt.function.autograd(manifold)(lambda a, b: normal(a, b)))
    optimizers = {"name": "sgd", "instance": km.StochasticGradient(max_iterations=30)}
    runs = km.compare(problem, optimizers=optimizers, metrics="pullback", max_iterations=30, rng=0)
    name, instance = runs.traces
    assert len(name.cost) == 31 and np.array_equal(name.cost, instance.cost)
    assert np.array_equal(name.evaluations, instance.evaluations)
