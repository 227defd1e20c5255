"""`compare` reports what can be known of any optimizer, on one cost and from one start."""

import autograd.numpy as anp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers import SteepestDescent
from pymanopt.optimizers.optimizer import Optimizer

import kronmanifold as km
from tests.support import FAMILIES, METRICS, kron, simulate, with_gaps

from .own import normal, problem_of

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


def starts(data, **options):
    """The point at which each run begins."""
    seen = []

    class Looks(Optimizer):
        def run(self, problem, *, initial_point):
            seen.append(initial_point)
            return self._return_result(
                start_time=0, point=initial_point, cost=0, iterations=0, stopping_criterion="seen"
            )

    km.compare(data, optimizers=Looks(), **options)
    return seen


def log_scales(point):
    return np.array([np.linalg.slogdet(factor)[1] / len(factor) for factor in point])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("repeats", [1, 2])
def test_the_scale_is_shared_evenly_among_the_free_factors(family, repeats):
    metrics = [*METRICS, ("product", "pullback", "log-cholesky")]
    data = 1e3 * simulate((4, 3, 2), 30)
    points = starts(data, metrics=metrics, families=family, repeats=repeats, rng=0)
    pullback, *free, mixed = points[:6]
    total = log_scales(pullback).sum()
    assert_allclose(log_scales(pullback), [total, 0, 0], atol=1e-12)
    assert_allclose(log_scales(mixed), [total / 2, 0, total / 2], atol=1e-12)
    for point in free:
        assert_allclose(log_scales(point), total / 3)
        assert_allclose(kron(point), kron(pullback))


def test_a_given_start_is_kept_wherever_the_geometry_can_hold_it():
    start = [2 * np.eye(4), 3 * np.eye(3), 5 * np.eye(2)]
    metrics = ["bures-wasserstein", "pullback", ("product", "pullback", "product")]
    points = starts(simulate((4, 3, 2), 30), metrics=metrics, start=start)
    scales = np.exp([log_scales(point) for point in points])
    assert_allclose(scales, [[2, 3, 5], [30, 1, 1], [6, 1, 5]])


@pytest.mark.parametrize("unit", [1e-12, 1e4])
def test_bures_wasserstein_keeps_its_pace_in_other_units(unit):
    options = {"optimizers": "l-bfgs", "metrics": "bures-wasserstein"}
    [plain], [other] = (km.compare(data, **options).traces for data in (Y, unit * Y))
    assert other.converged and other.iteration[-1] < 1.5 * plain.iteration[-1]


def test_a_row_gives_the_measures_of_the_moment_whose_work_it_gives():
    optimizers = {"seen": SteepestDescent(verbosity=0), "unseen": Own(descend)}
    runs = km.compare(Y, optimizers=optimizers, metrics="pullback", tol=1e-2)
    seen, unseen = runs.summary().itertuples()
    trace = runs.traces[0]
    first = np.argmax(trace.residual <= 1e-2)
    assert (seen.evaluations, seen.distance) == (trace.evaluations[first], trace.distance[first])
    assert f"{seen.distance:.1e}" in str(runs)
    for row, run in zip([seen, unseen], runs.traces, strict=True):
        assert 100 * run.distance[-1] < row.distance < 2e-2 and row.excess > run.excess[-1]
    assert "<=40" in str(runs)


def test_a_given_problem_keeps_its_type_and_what_its_constructor_set():
    class Noting(km.VariationalProblem):
        def __init__(self, data):
            super().__init__(data)
            self.sizes = []

        def minibatch(self, indices):
            self.sizes.append(len(indices))
            return super().minibatch(indices)

    problem = Noting(Y)
    km.compare(problem, optimizers=km.StochasticGradient(0.1, batch_size=8, max_passes=1))
    assert set(problem.sizes) == {8}


def test_a_problems_own_split_is_kept_under_its_metric_or_where_the_cost_depends_on_it():
    def scales(cost):
        problem = problem_of(cost, km.KroneckerSPD((4, 3), metric="product"))
        problem.initial_point = lambda: [100 * np.eye(4), np.eye(3)]
        points = starts(problem, metrics=["product", "bures-wasserstein"])
        return np.exp([log_scales(point) for point in points])

    assert_allclose(scales(normal), [[100, 1], [10, 10]])
    assert_allclose(scales(lambda a, b: normal(a, b) + anp.trace(b)), [[100, 1], [100, 1]])
