"""`compare` on a user's own problem."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product, Sphere

import kronmanifold as km
from tests.support import METRICS, error, kron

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


def test_near_the_optimum_the_residual_is_about_the_distance():
    [run] = km.compare(problem_of(normal), **QUICK).traces
    near = run.distance < 0.1
    assert near.sum() > 3
    assert_allclose(run.residual[near], run.distance[near], rtol=0.5)


@pytest.mark.parametrize(
    ("unit", "multiple", "constant"),
    [(1e-13, 1, 0), (1e13, 1, 0), (1, 1e-30, 0), (1, 1e30, 0), (1, 1, 1e4)],
)
def test_no_unit_multiple_or_constant_changes_a_race(unit, multiple, constant):
    def race(unit, multiple, constant):
        problem = problem_of(lambda a, b: multiple * normal(a, b, unit * RESIDUALS) + constant)
        start = [unit**2 * np.eye(4), np.eye(3)]
        return km.compare(problem, metrics="pullback", start=start, tol=1e-4).traces

    for plain, other in zip(race(1, 1, 0), race(unit, multiple, constant), strict=True):
        assert other.converged and other.evaluations.tolist() == plain.evaluations.tolist()
        # Steepest descent amplifies rounding, so only its early iterates are the same points.
        assert_allclose(other.residual[:5], plain.residual[:5], rtol=1e-6)


def test_an_instance_sees_the_cost_as_it_is():
    optimizer = km.LBFGS(max_iterations=3)
    problem = problem_of(lambda a, b: 1e-3 * normal(a, b))
    [run] = km.compare(problem, optimizers=optimizer, metrics="pullback").traces
    assert run.cost[-1] == pytest.approx(optimizer.run(problem, initial_point=IDENTITIES).cost)


def test_a_start_at_the_optimum_has_converged():
    for run in km.compare(problem_of(normal), start=MLE).traces:
        assert run.converged and run.iteration.tolist() == [0]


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
    assert "own optimum and places: pullback; product." in " ".join(str(comparison).split())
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


@pytest.mark.parametrize("unit", [1e-13, 1e6])
def test_the_unit_of_a_mean_changes_neither_residual_nor_distance(unit):
    def first_measures(unit):
        problem = problem_of(lambda m, a, b: normal(a, b, unit * Y - m), with_mean())
        start = [np.zeros((4, 3)), [unit**2 * np.eye(4), np.eye(3)]]
        [run] = km.compare(problem, start=start, max_iterations=1, **QUICK).traces
        return run.residual[0], run.distance[0]

    assert_allclose(first_measures(unit), first_measures(1), rtol=1e-5)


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
    with pytest.raises(TypeError, match="Product that holds one"):
        km.compare(problem_of(lambda m: anp.sum(m**2), Euclidean(3)))
    problem = problem_of(lambda m, a, b: normal(a, b, Y - m), with_mean())
    with pytest.raises(ValueError, match="start has 3 entries"):
        km.compare(problem, start=[np.zeros((4, 3)), *IDENTITIES])
    with pytest.raises(ValueError, match="Entry 0 of start"):
        km.compare(problem, start=IDENTITIES)
    manifold = km.KroneckerSPD((4, 3))
    bare = pymanopt.Problem(manifold, pymanopt.function.numpy(manifold)(normal))
    assert "no gradient" in str(km.compare(bare))
