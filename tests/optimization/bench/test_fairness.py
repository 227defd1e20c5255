"""`compare` reports what can be known of any optimizer, on one cost and from one start."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers import SteepestDescent
from pymanopt.optimizers.optimizer import Optimizer

import kronmanifold as km
from tests.support import METRICS, error, simulate, with_gaps

Y = simulate((4, 3), 40)
NAMES = ["flip-flop", "steepest-descent", "conjugate-gradient", "trust-regions", "l-bfgs"]


class Own(Optimizer):
    def __init__(self, step):
        super().__init__()
        self.step = step

    def run(self, problem, **options):
        point = options["initial_point"]
        for _ in range(40):
            point[:] = self.step(problem, point)
        return self._return_result(
            start_time=0, point=point, cost=0, iterations=40, stopping_criterion="done"
        )


def descend(problem, point):
    problem.riemannian_gradient(problem.manifold.random_point())  # As a line search's trial is.
    return problem.manifold.exp(point, -0.8 * problem.riemannian_gradient(point))


def test_an_optimizer_of_ones_own_is_counted_by_its_calls_and_its_own_word():
    runs = km.compare(Y, optimizers={"own": Own(descend)}, metrics="pullback")
    [run], [row] = runs.traces, runs.summary().itertuples()
    assert run.iteration.tolist() == [0, 40] and run.stopping_criterion == "done"
    assert (run.cost_calls[-1], run.gradient_calls[-1], run.hessian_calls[-1]) == (0, 80, 0)
    problem, steps = km.VariationalProblem(Y), 1
    point = problem.initial_point()
    while problem.residual(point) > 1e-6:
        point, steps = descend(problem, point), steps + 1
    assert row.converged and row.gradient_calls == 2 * steps < 80


@pytest.mark.parametrize("name", NAMES)
def test_a_named_optimizer_stops_at_the_tolerance_or_its_limit(name):
    [run] = km.compare(Y, optimizers=name, metrics="product").traces
    assert (
        run.residual[-1] <= 1e-6 < run.residual[:-1].min() and "residual" in run.stopping_criterion
    )
    [run] = km.compare(Y, optimizers=name, metrics="product", max_iterations=1).traces
    assert run.iteration.tolist() == [0, 1] and run.cost[1] < run.cost[0]
    assert "max iterations" in run.stopping_criterion


def test_an_instance_is_judged_where_it_first_met_the_tolerance():
    optimizers = {"named": "steepest-descent", "instance": SteepestDescent(verbosity=0)}
    runs = km.compare(Y, optimizers=optimizers, metrics="pullback", tol=1e-3)
    assert runs.summary().evaluations.nunique() == 1
    assert runs.traces[1].iteration[-1] > runs.traces[0].iteration[-1]


def test_all_metrics_race_on_one_cost_from_one_start_unless_scales_are_free():
    metrics = {name: name for name in METRICS} | {"own": SymmetricPositiveDefinite}
    options = {"optimizers": "l-bfgs", "families": "mean-field", "repeats": 2, "rng": 0}
    runs = km.compare(Y, metrics=metrics, **options)
    starts = np.reshape([run.cost[0] for run in runs.traces], (2, -1))
    assert np.ptp(starts, axis=1).max() < 1e-10 < np.ptp(starts) and runs.summary().converged.all()
    again = km.compare(Y, metrics=metrics, **options).summary()
    assert again.drop(columns="time").equals(runs.summary().drop(columns="time"))
    solved, free = km.compare(
        Y,
        optimizers="steepest-descent",
        families="mean-field",
        metrics="product",
        scales=["solved", "free"],
    ).traces
    assert 3 * solved.iteration[-1] < free.iteration[-1]


def test_a_failure_is_a_row_and_ours_can_run_inside_another():
    def sweep(problem, point):
        return km.FlipFlop(max_iterations=1).run(problem, initial_point=point).point

    optimizers = {"broken": Own(lambda problem, point: 1 / 0), "nested": Own(sweep)}
    runs = km.compare(
        {"whole": Y, "gappy": with_gaps(Y, 0.1)}, optimizers=optimizers, metrics="pullback"
    )
    assert runs.summary().converged.tolist() == [False, True] * 2
    assert "ZeroDivisionError" in str(runs) and runs.traces[3].problem == "gappy"
    assert len(km.plot.performance_profile(runs).lines) == 2


def test_a_cost_of_ones_own_is_raced_across_metrics_by_one_gradient_norm():
    manifold, residuals = km.KroneckerSPD((4, 3)), Y - Y.mean(axis=0)

    @pymanopt.function.autograd(manifold)
    def cost(a, b):
        white = anp.linalg.inv(a) @ residuals @ anp.linalg.inv(b)
        return (
            3 * anp.linalg.slogdet(a)[1]
            + 4 * anp.linalg.slogdet(b)[1]
            + anp.sum(white * residuals) / 40
        )

    problem = pymanopt.Problem(manifold, cost)
    runs = km.compare(problem, optimizers=["l-bfgs", "trust-regions"], metrics=METRICS[:3])
    start = [np.eye(4), np.eye(3)]
    for run in runs.traces:
        assert run.residual[0] == pytest.approx(
            manifold.norm(start, problem.riemannian_gradient(start))
        )
        assert run.converged and error(run.point, km.mle(Y)) < 1e-5 and run.distance[-1] < 1e-5
