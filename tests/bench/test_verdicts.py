"""When a run on a user's own cost counts as converged, and the search for its optimum."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._tools import recording
from tests.support import ar_factors, error

from .own import IDENTITIES, RESIDUALS, Y, logdet, normal, problem_of, tyler, with_mean

MLE = km.mle(Y)
QUICK = {"optimizers": "l-bfgs", "metrics": "pullback"}


def mean_problem(data):
    return problem_of(lambda m, a, b: normal(a, b, data - m), with_mean())


@pytest.mark.parametrize("weight", [1e7, 1e10])
def test_a_stiff_factor_does_not_hide_a_soft_one(weight):
    problem = problem_of(lambda a, b: normal(a, b) + weight * anp.sum((b - np.eye(3)) ** 2))
    best = [np.einsum("nac,nbc->ab", RESIDUALS, RESIDUALS) / 120, np.eye(3)]
    [run] = km.compare(problem, max_iterations=3, **QUICK).traces
    assert not run.converged and run.residual.min() > 0.1
    assert run.distance[0] == pytest.approx(error(IDENTITIES, best), rel=1e-4)


def test_a_stiff_scale_does_not_hide_a_shape():
    problem = problem_of(lambda a, b: tyler(a, b) + 1e9 * (logdet(a, b) - 1e-8) ** 2)
    [run] = km.compare(problem, max_iterations=1, **QUICK).traces
    assert run.residual[0] > 0.1


def test_a_stiff_split_does_not_hide_the_overall_scale():
    def cost(a, b):
        imbalance = anp.linalg.slogdet(a)[1] / 4 - anp.linalg.slogdet(b)[1] / 3
        return normal(a, b) + 1e9 * imbalance**2

    manifold = km.KroneckerSPD((4, 3), metric="product")
    start = [2 * factor for factor in manifold.normalize(MLE, split="even")]
    options = {"optimizers": "l-bfgs", "metrics": "product", "max_iterations": 1}
    [run] = km.compare(problem_of(cost, manifold), start=start, **options).traces
    assert run.residual[0] > 0.1


def test_a_factor_that_the_cost_ignores_does_not_prevent_convergence():
    problem = problem_of(lambda a, b: normal(a, np.eye(3)) + anp.linalg.slogdet(b)[1])
    start = [np.eye(4), MLE.factors[1]]
    runs = km.compare(problem, start=start, tol=1e-5, **QUICK)
    assert runs.traces[0].converged and "No unique optimum" in str(runs)


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_a_plateau_beside_a_distant_mean_is_not_converged():
    data = Y + 1000
    flat = km.FlipFlop(tol=1e-6).run(km.LikelihoodProblem(data, center=False)).point
    start = [np.zeros((4, 3)), flat]
    runs = km.compare(mean_problem(data), start=start, tol=1e-2, max_iterations=3, **QUICK)
    [run] = runs.traces
    assert run.cost[0] > normal(*MLE.factors) + 10 and run.residual[0] > 1
    assert not run.converged


@pytest.mark.parametrize("start", [[0, 0, 1], [0, 0.6, 0.8]])
def test_a_saddle_or_a_maximum_of_a_cost_with_no_covariance_is_not_converged(start):
    problem = problem_of(lambda x: anp.sum(np.arange(1, 4) * x**2), pymanopt.manifolds.Sphere(3))
    [run] = km.compare(problem, optimizers="l-bfgs", start=np.array(start, float)).traces
    assert not run.converged and run.excess[-1] == pytest.approx(run.cost[-1] - 1)


@pytest.mark.parametrize("truth", [None, IDENTITIES])
def test_a_saddle_of_a_mean_of_rank_one_is_not_converged(truth):
    data = RESIDUALS + np.outer([1, 2, 3, 4], [1, -1, 2])
    vectors = [pymanopt.manifolds.Euclidean(size) for size in (4, 3)]
    manifold = pymanopt.manifolds.Product([*vectors, km.KroneckerSPD((4, 3))])
    problem = problem_of(lambda u, v, a, b: normal(a, b, data - anp.outer(u, v)), manifold)
    start = [np.zeros(4), np.zeros(3), IDENTITIES]
    [run] = km.compare(problem, start=start, truth=truth, **QUICK).traces
    assert not run.converged and run.excess[-1] > 1


def test_the_search_starts_from_the_best_run():
    class Informed(km.LBFGS):
        def run(self, problem, *, initial_point):
            return super().run(problem, initial_point=IDENTITIES)

    is_far = []

    def cost(a, b):
        is_far.append(anp.trace(a) > 1e3)
        return normal(a, b)

    start = [1e12 * np.eye(4), np.eye(3)]
    options = {"optimizers": Informed(), "metrics": "pullback", "start": start}
    [run] = km.compare(problem_of(cost), **options).traces
    assert run.distance[0] == pytest.approx(error(start, MLE))
    assert sum(is_far[is_far.index(False) :]) <= 1  # The start's slope is measured once.


def uneven_wells(a, b):
    log_scale = logdet(a, b) / 12
    return tyler(a, b) + (log_scale**2 - 9) ** 2 + log_scale


def test_a_local_minimum_is_not_converged_once_a_lower_one_is_known():
    class Jumps(km.LBFGS):
        def run(self, problem, *, initial_point):
            return super().run(problem, initial_point=[np.eye(4) / 20, np.eye(3)])

    class Moves(km.LBFGS):
        def run(self, problem, *, initial_point, callback):
            super().run(problem, initial_point=initial_point, callback=callback)
            lower = [np.eye(4) / 20, np.eye(3)]
            result = super().run(problem, initial_point=lower, callback=callback)
            result.iterations = 1000
            return result

    runs = km.compare(
        problem_of(uneven_wells),
        optimizers=["l-bfgs", Jumps(), Moves()],
        metrics="pullback",
        start=[20 * np.eye(4), np.eye(3)],
        tol=1e-4,
    )
    stuck, jumped, moved = runs.summary().itertuples()
    assert (stuck.converged, jumped.converged, moved.converged) == (False, True, True)
    assert stuck.place == 3 and stuck.distance > 5 and jumped.distance < 1e-3
    # Its work counts up to the lower minimum, and so includes all that it spent on the other.
    path = runs.traces[2]
    at_the_local_minimum = path.evaluations[np.isclose(path.cost, stuck.cost)]
    assert moved.excess < 1e-5 and moved.evaluations > at_the_local_minimum.max()


def test_rounding_in_a_large_cost_is_not_another_stationary_point():
    problem = problem_of(lambda a, b: normal(a, b) + 1e12)
    runs = km.compare(problem, optimizers=["l-bfgs", "trust-regions"], metrics="pullback")
    assert runs.summary().converged.all()


def test_the_search_is_bounded_and_gives_no_distance_if_it_fails():
    class Waits(km.LBFGS):
        def run(self, problem, *, initial_point):
            problem.cost(initial_point)
            return self._return_result(
                start_time=0, point=initial_point, cost=0, iterations=0, stopping_criterion="done"
            )

    calls = []

    def valley(m, a, b):
        calls.append(None)
        x = m.ravel()
        return normal(a, b) + anp.sum(1e6 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    start = [np.full((4, 3), -1.0), IDENTITIES]
    problem = problem_of(valley, with_mean())
    runs = km.compare(problem, optimizers=Waits(), metrics="pullback", start=start, budget=1)
    # At each of its 1,003 points, the search asks for the gradient and for the cost.
    assert len(calls) < 2 * 1003 + 100 and runs.traces[0].excess[-1] > 1
    assert runs.summary().distance.isna().all() and "ran out of work" in str(runs)
    assert not runs.traces[0].converged and "unknown" in runs.traces[0].stopping_criterion


def test_a_long_run_keeps_some_of_its_distances(monkeypatch):
    options = {"optimizers": "l-bfgs", "metrics": "log-cholesky"}
    [whole] = km.compare(problem_of(normal), **options).traces
    monkeypatch.setattr(recording, "_MOST_BYTES", 1000)
    runs = km.compare(problem_of(normal), **options)
    is_kept = ~np.isnan(runs.traces[0].distance)
    assert 3 < is_kept.sum() <= 7 < len(is_kept) and is_kept[0] and is_kept[-1]
    assert_allclose(runs.traces[0].distance[is_kept], whole.distance[is_kept])


@pytest.mark.parametrize(
    ("unit", "multiple", "constant"),
    [(1e-13, 1, 0), (1e13, 1, 0), (1, 1e-30, 0), (1, 1e30, 0), (1, 1, 1e6), (1, 1, -1e6)],
)
def test_no_unit_multiple_or_constant_changes_a_verdict(unit, multiple, constant):
    problem = problem_of(lambda a, b: multiple * normal(a, b, unit * RESIDUALS) + constant)
    options = {"metrics": "pullback", "start": [unit**2 * np.eye(4), np.eye(3)], "tol": 1e-3}
    optimizers = ["conjugate-gradient", km.LBFGS(max_iterations=2)]
    whole, cut = km.compare(problem, optimizers=optimizers, **options).summary().itertuples()
    assert whole.converged and whole.distance < 2e-3 and not cut.converged
    assert whole.iterations == plain_iterations()


@pytest.mark.parametrize("multiple", [1e-30, 1e30])
def test_l_bfgs_converges_in_any_unit_of_the_cost(multiple):
    problem = problem_of(lambda a, b: multiple * normal(a, b))
    [run] = km.compare(problem, optimizers="l-bfgs", metrics="pullback").traces
    assert run.converged and run.distance[-1] < 1e-5


def plain_iterations():
    options = {"optimizers": "conjugate-gradient", "metrics": "pullback", "tol": 1e-3}
    return km.compare(problem_of(normal), **options).summary().iterations[0]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_mean_that_its_unit_holds_back_is_not_converged(unit):
    start = [np.zeros((4, 3)), [unit**2 * np.eye(4), np.eye(3)]]
    [run] = km.compare(mean_problem(unit * (Y + 1)), start=start, budget=30, **QUICK).traces
    least = normal(*MLE.factors) + 24 * np.log(unit)
    assert run.excess[-1] == pytest.approx(run.cost[-1] - least) and not run.converged


def test_a_converged_run_is_at_the_least_cost_of_an_ill_conditioned_problem():
    truth = km.KroneckerMatrix(ar_factors((4, 3), 0.99))
    rows = km.TensorNormal(truth).rvs(60, rng=0).reshape(60, 12)
    rearranged = (rows.T @ rows / 60).reshape(4, 3, 4, 3).swapaxes(1, 2).reshape(16, 9)
    problem = problem_of(lambda a, b: anp.sum((anp.outer(a.ravel(), b.ravel()) - rearranged) ** 2))
    options = {"metrics": ["pullback", "bures-wasserstein"], "max_iterations": 35}
    runs = km.compare(problem, optimizers="trust-regions", **options).summary()
    least = np.sum(np.linalg.svd(rearranged, compute_uv=False)[1:] ** 2)
    assert runs.converged.any()
    assert_allclose(runs.cost[runs.converged], least, rtol=1e-5)


def test_a_wrong_gradient_converges_nowhere():
    right = problem_of(normal)
    function = pymanopt.function.numpy(right.manifold)
    uphill = function(lambda *point: [-part for part in right.euclidean_gradient(point)])
    problem = pymanopt.Problem(right.manifold, function(normal), euclidean_gradient=uphill)
    assert not km.compare(problem, metrics="pullback").summary().converged.any()


@pytest.mark.parametrize(("count", "is_unique"), [(2, False), (6, True)])
def test_a_likelihood_has_a_distance_only_if_its_maximum_is_unique(count, is_unique):
    data = np.random.default_rng(1).normal(size=(count, 4, 4))
    runs = km.compare(km.LikelihoodProblem(data, center=False), **QUICK)
    assert runs.traces[0].converged and runs.summary().distance.notna().all() == is_unique


def test_a_cost_that_fails_away_from_the_runs_does_not_lose_them():
    calls = []

    def cost(a, b):
        calls.append(None)
        if len(calls) > 20:
            raise RuntimeError("out of licences")
        return normal(a, b)

    [run] = km.compare(problem_of(cost), max_iterations=1, **QUICK).traces
    assert not run.error and run.cost[1] < run.cost[0]
    assert not run.converged and run.target == "no optimum found"
