"""`compare` on a user's own problem."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, Sphere, Stiefel, SymmetricPositiveDefinite
from pymanopt.optimizers import TrustRegions

import kronmanifold as km
from tests.support import METRICS, error, kron, words

from .own import IDENTITIES, RESIDUALS, Y, logdet, normal, problem_of, tyler, with_mean

MLE = km.mle(Y)
QUICK = {"optimizers": "l-bfgs", "metrics": "pullback"}


def test_every_metric_reaches_the_optimum_and_is_judged_by_one_residual():
    metrics = [*METRICS, ("log-euclidean", "pullback")]
    runs = km.compare(problem_of(normal), optimizers=["l-bfgs", "trust-regions"], metrics=metrics)
    for run in runs.traces:
        assert run.converged and run.residual[0] == pytest.approx(runs.traces[0].residual[0])
        assert run.distance[-1] == pytest.approx(error(run.point, MLE), abs=1e-7)
        assert run.distance[-1] < 1e-5


def test_a_start_at_the_optimum_has_converged():
    for run in km.compare(problem_of(normal), start=MLE).traces:
        assert run.converged and run.at_tolerance["iteration"] == 0


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_far_start_does_not_loosen_the_tolerance(scale):
    [run] = km.compare(problem_of(normal), start=[scale * np.eye(4), np.eye(3)], **QUICK).traces
    assert run.converged and error(run.point, MLE) < 1e-5


def test_a_plateau_is_not_an_optimum():
    problem = problem_of(lambda a, b: anp.sum((anp.kron(a, b) - kron(MLE.factors)) ** 2))
    start = [1e-12 * np.eye(4), np.eye(3)]
    [run] = km.compare(problem, start=start, max_iterations=1, **QUICK).traces
    assert run.gradient_norm[0] < 1e-9 and run.residual[0] > 0.1


def test_a_cost_that_depends_on_the_split_is_two_problems():
    problem = problem_of(lambda a, b: normal(a, b) + anp.trace(a) + 9 * anp.trace(b))
    with pytest.warns(km.SplitWarning, match="scale"):
        comparison = km.compare(problem, optimizers="l-bfgs")
    assert "own optimum and places: pullback; product." in words(comparison)
    runs = comparison.summary()
    assert runs.cost[1] < runs.cost[0] - 1
    assert runs.converged.all() and runs.distance.max() < 1e-4 and runs.excess.max() < 1e-8
    assert runs.place.tolist() == [1, 1]
    assert km.compare(problem, **QUICK).traces[0].converged  # Its own metric needs no warning.


def test_a_penalty_that_vanishes_on_the_pullback_depends_on_the_split_too():
    problem = problem_of(lambda a, b: normal(a, b) + anp.linalg.slogdet(b)[1] ** 2)
    with pytest.warns(km.SplitWarning):
        km.compare(problem, optimizers="l-bfgs", metrics="product")


def test_tylers_cost_has_no_distance_until_its_scale_is_pinned():
    runs = km.compare(problem_of(tyler), optimizers="l-bfgs")
    assert runs.summary().converged.all() and runs.summary().distance.isna().all()
    assert runs.to_dataframe().distance.isna().all()
    assert "distance" not in str(runs) and "No unique optimum" in str(runs)
    pinned = problem_of(lambda a, b: tyler(a, b) + logdet(a, b) ** 2)
    assert km.compare(pinned, **QUICK).summary().distance.notna().all()


@pytest.mark.parametrize(
    "make", [lambda: problem_of(tyler), lambda: km.LikelihoodProblem(Y, tails="tyler")]
)
def test_tylers_distance_to_a_truth_is_up_to_scale(make):
    runs = km.compare(make(), truth=[1e3 * np.eye(4), np.eye(3)], **QUICK)
    [run] = runs.traces
    assert run.distance[-1] == pytest.approx(np.log(np.linalg.eigvalsh(kron(run.point))).std())
    assert "nearest multiple" in str(runs) and "No unique" not in str(runs)


def test_a_cost_that_has_a_scale_is_measured_with_it():
    truth = [1e3 * np.eye(4), np.eye(3)]
    runs = km.compare(problem_of(normal), truth=truth, **QUICK)
    assert runs.traces[0].distance[-1] == pytest.approx(error(runs.traces[0].point, truth))
    assert "multiple" not in str(runs)


def test_runs_that_end_at_two_optima_have_no_distance():
    def two_wells(a, b):
        return tyler(a, b) + ((logdet(a, b) / 12) ** 2 - 9) ** 2

    class Jumps(km.LBFGS):
        def run(self, problem, *, initial_point):
            return super().run(problem, initial_point=[np.eye(4) / 20, np.eye(3)])

    options = {"metrics": "pullback", "start": [20 * np.eye(4), np.eye(3)]}
    alone = km.compare(problem_of(two_wells), optimizers="l-bfgs", **options).summary()
    both = km.compare(problem_of(two_wells), optimizers=["l-bfgs", Jumps()], **options).summary()
    assert alone.distance.notna().all() and both.converged.all() and both.distance.isna().all()


def test_a_cost_without_a_minimum_does_not_converge():
    runs = km.compare(problem_of(lambda a, b: anp.trace(a) * anp.trace(b)), budget=40, **QUICK)
    assert not runs.traces[0].converged and runs.summary().distance.isna().all()


def test_the_metric_is_swapped_within_a_product():
    problem = problem_of(lambda m, a, b: normal(a, b, Y - m), with_mean())
    start = [np.zeros((4, 3)), IDENTITIES]
    metrics = ["pullback", "log-euclidean"]
    runs = km.compare(problem, optimizers=["l-bfgs", "trust-regions"], metrics=metrics, start=start)
    for run in runs.traces:
        manifold = with_mean(run.metric)
        gradient = problem.euclidean_gradient(start)
        length = manifold.norm(start, manifold.euclidean_to_riemannian_gradient(start, gradient))
        assert run.gradient_norm[0] == pytest.approx(length)
        assert run.converged and error(run.point[1], MLE) < 1e-5 and run.distance[-1] < 1e-5
        assert_allclose(run.point[0], Y.mean(axis=0), atol=1e-4)
    assert not start[0].any() and problem.manifold.manifolds[1].centre is None


def test_a_wrong_mean_is_not_converged_whatever_the_factors():
    problem = problem_of(
        lambda m, a, b: normal(a, b) + anp.sum((m - 1e-9) ** 2) * 1e18, with_mean()
    )
    start = [np.zeros((4, 3)), MLE]
    [run] = km.compare(problem, start=start, max_iterations=1, **QUICK).traces
    assert run.residual[0] > 0.1


def test_a_product_may_hold_two_covariances_and_a_curved_manifold():
    manifold = Product([km.KroneckerSPD((4, 3)), Sphere(3), km.KroneckerSPD((4, 3))])

    def cost(a, b, direction, c, d):
        return normal(a, b) + normal(c, d, 2 * RESIDUALS) - direction[0]

    truth = [MLE, km.mle(2 * Y)]
    runs = km.compare(problem_of(cost, manifold), optimizers="l-bfgs", truth=truth)
    for run in runs.traces:
        assert run.converged and run.distance[-1] < 1e-5
        assert_allclose(run.point[1], [1, 0, 0], atol=1e-4)
    assert runs.traces[0].cost[0] == runs.traces[1].cost[0]


def riemannian_only(problem):
    """The same problem, with no Hessian, and with a gradient that returns a flat, plain list."""
    manifold = problem.manifold
    function = pymanopt.function.numpy(manifold)
    if isinstance(manifold, Product):

        def gradient(m, a, b):
            by_mean, by_factors = problem.riemannian_gradient([m, [a, b]])
            return [by_mean, *by_factors]

        cost = function(lambda m, a, b: problem.cost([m, [a, b]]))
    else:

        def gradient(a, b):
            return list(problem.riemannian_gradient([a, b]))

        cost = function(lambda a, b: problem.cost([a, b]))
    return pymanopt.Problem(manifold, cost, riemannian_gradient=function(gradient))


@pytest.mark.parametrize(
    ("metric", "has_mean"),
    [("pullback", True), ("log-cholesky", False), (("bures-wasserstein", "pullback"), False)],
)
def test_a_riemannian_gradient_races_under_its_own_metric(metric, has_mean):
    problem = problem_of(normal, km.KroneckerSPD((4, 3), metric=metric))
    if has_mean:
        problem = problem_of(lambda m, a, b: normal(a, b, Y - m), with_mean(metric))
    runs = km.compare(riemannian_only(problem), max_iterations=3)
    [same] = km.compare(problem, optimizers="l-bfgs", metrics=[metric], max_iterations=3).traces
    assert [run.metric for run in runs.traces] == [same.metric] * 3
    assert not any(run.error for run in runs.traces)
    assert_allclose(runs.traces[0].residual, same.residual, rtol=1e-4)
    assert_allclose(runs.traces[0].distance, same.distance, rtol=1e-4)


def test_a_riemannian_gradient_skips_other_metrics():
    problem = riemannian_only(problem_of(normal))
    with pytest.warns(km.SkippedWarning, match="product metric.*Euclidean gradient"):
        runs = km.compare(problem, optimizers="l-bfgs", metrics=["product", "pullback"])
    assert runs.summary().converged.tolist() == [True]
    with pytest.raises(ValueError, match="only under its own metric"):
        km.compare(problem, metrics="product")
    assert "no Hessian" in str(km.compare(problem, optimizers="trust-regions"))


def test_a_riemannian_hessian_serves_trust_regions():
    full = problem_of(normal)
    function = pymanopt.function.numpy(full.manifold)
    problem = pymanopt.Problem(
        full.manifold,
        function(normal),
        riemannian_gradient=function(lambda *point: full.riemannian_gradient(point)),
        riemannian_hessian=function(lambda a, b, u, v: full.riemannian_hessian([a, b], [u, v])),
    )
    run = km.compare(problem).traces[-1]
    [same] = km.compare(full, optimizers="trust-regions", metrics="pullback").traces
    assert run.converged and run.evaluations.tolist() == same.evaluations.tolist()


def test_a_preconditioner_serves_only_its_own_metric():
    calls = []

    def preconditioner(point, vector):
        calls.append(point)
        return vector

    manifold = km.KroneckerSPD((4, 3))
    cost = pymanopt.function.autograd(manifold)(normal)
    problem = pymanopt.Problem(manifold, cost, preconditioner=preconditioner)
    counts = []
    for metrics in ["product"], ["product", "pullback"]:
        calls.clear()
        km.compare(problem, optimizers="l-bfgs", metrics=metrics)
        counts.append(len(calls))
    assert counts[0] < counts[1]


def test_what_cannot_race_is_named():
    problem = problem_of(lambda m, a, b: normal(a, b, Y - m), with_mean())
    with pytest.raises(ValueError, match="start has 3 entries"):
        km.compare(problem, start=[np.zeros((4, 3)), *IDENTITIES])
    with pytest.raises(ValueError, match="Entry 0 of start"):
        km.compare(problem, start=IDENTITIES)
    manifold = km.KroneckerSPD((4, 3))
    bare = pymanopt.Problem(manifold, pymanopt.function.numpy(manifold)(normal))
    assert "no gradient" in str(km.compare(bare))


@pytest.mark.parametrize(
    ("name", "instance"), [("l-bfgs", km.LBFGS()), ("trust-regions", TrustRegions(verbosity=0))]
)
def test_a_name_and_an_instance_make_the_run_that_they_would_make_alone(name, instance):
    problem = problem_of(lambda m, a, b: 3 * normal(a, b, 10 * Y - m), with_mean())
    start = [np.zeros((4, 3)), [100 * np.eye(4), np.eye(3)]]
    options = {"metrics": "pullback", "start": start, "budget": 25}
    named, given = km.compare(problem, optimizers=[name, instance], **options).traces
    for column in "cost", "evaluations", "cost_calls", "gradient_calls", "hessian_calls":
        assert getattr(named, column).tolist() == getattr(given, column).tolist()
    alone = type(instance)(verbosity=0, max_iterations=3).run(problem, initial_point=start)
    assert named.cost[3] == pytest.approx(alone.cost, rel=1e-9)


def test_a_stopping_rule_that_asks_for_the_residual_pays_for_its_gradients():
    class Asks(km.LBFGS):
        def run(self, problem, *, initial_point):
            assert problem.residual(initial_point) == 1 > 1e6 * problem.residual(list(MLE.factors))
            return self._return_result(
                start_time=0, point=initial_point, cost=0, iterations=0, stopping_criterion="done"
            )

    [run] = km.compare(problem_of(normal), optimizers=Asks(), metrics="pullback").traces
    assert not run.error and (run.evaluations[-1], run.gradient_calls[-1]) == (2, 3)


def test_a_dense_baseline_stands_beside_a_kronecker_problem():
    scatter = np.cov(Y.reshape(40, -1).T, bias=True)

    def cost(matrix):
        return anp.linalg.slogdet(matrix)[1] + anp.sum(anp.linalg.inv(matrix) * scatter)

    suite = {"dense": problem_of(cost, SymmetricPositiveDefinite(12)), "ours": problem_of(normal)}
    dense, ours = km.compare(suite, start=IDENTITIES, **QUICK).traces
    assert (dense.metric, ours.metric) == ("own", "pullback") and dense.converged and ours.converged
    assert dense.cost[0] == pytest.approx(ours.cost[0])
    assert dense.cost[-1] == pytest.approx(np.linalg.slogdet(scatter)[1] + 12)
    assert dense.distance[0] == pytest.approx(error([np.eye(12)], [scatter]), rel=1e-5)


def test_a_problem_with_no_covariance_is_judged_and_has_no_distance():
    scatter = np.cov(Y.reshape(40, -1).T)
    problem = problem_of(lambda basis: -anp.trace(basis.T @ scatter @ basis), Stiefel(12, 2))
    runs = km.compare(problem, repeats=2, rng=0).summary()
    assert len(runs) == 8 and runs.converged.all() and runs.distance.isna().all()
    assert_allclose(runs.cost, -np.linalg.eigvalsh(scatter)[-2:].sum(), rtol=1e-9)
