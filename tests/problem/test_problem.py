"""A problem's scales, manifolds, preconditioner, minibatches and spectrum."""

import pickle

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.manifolds import Product, Sphere, SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient, SteepestDescent

import kronmanifold as km
from tests.support import FAMILIES, METRICS, error, simulate, with_gaps

Y = simulate((4, 3), 40)


@pytest.mark.parametrize("metric", METRICS[1:])
def test_solved_scales_give_every_metric_the_pullbacks_cost(metric):
    pullback = km.VariationalProblem(Y, family="mean-field")
    solved = km.VariationalProblem(Y, family="mean-field", metric=metric, scales="solved")
    a, b = pullback.manifold.random_point()
    assert solved.cost([3 * a, b / 3]) == pytest.approx(pullback.cost([a, b]))
    assert solved.residual([3 * a, b / 3]) == pytest.approx(pullback.residual([a, b]))
    assert km.check_derivatives(solved, rng=0)
    with pytest.raises(ValueError, match="scales='free' needs"):
        km.VariationalProblem(Y, family="mean-field", scales="free")


def test_a_whole_manifold_and_a_preconditioner_of_ones_own():
    calls = []

    def halved(point, vector):
        calls.append(point)
        return 0.5 * vector

    manifold = Product([SymmetricPositiveDefinite(4), SymmetricPositiveDefinite(3)])
    problem = km.VariationalProblem(Y, metric=manifold, preconditioner=halved)
    point = ConjugateGradient(verbosity=0).run(problem, initial_point=problem.initial_point()).point
    assert problem.manifold is manifold and calls
    assert error(problem.posterior(point).covariance, km.fit(Y).covariance) < 1e-5
    with pytest.raises(ValueError, match="lists of factors"):
        km.VariationalProblem(Y, metric=Sphere(4))


def test_a_manifold_holds_no_data():
    assert len(pickle.dumps(km.VariationalProblem(simulate((4, 3), 5000)[:, :2]).manifold)) < 5000
    wide = simulate((20, 30), 100)
    assert len(pickle.dumps(km.VariationalProblem(wide).manifold)) < wide.nbytes / 10


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (Y, {}),
        (Y, {"design": np.arange(40)}),
        (Y, {"structure": {0: "ar1"}}),
        (with_gaps(Y, 0.1), {"tails": "t"}),
    ],
    ids=["plain", "design", "structure", "gaps and tails"],
)
def test_the_gradients_of_a_partition_average_to_the_whole(family, data, options):
    problem = km.VariationalProblem(data, family=family, **options)
    point, batches = problem.manifold.random_point(), np.random.permutation(40).reshape(4, 10)
    mean = sum(problem.minibatch(rows).riemannian_gradient(point) for rows in batches) / 4
    assert problem.manifold.norm(point, mean - problem.riemannian_gradient(point)) < 1e-10
    for indices in [40], [], [0.5]:
        with pytest.raises(ValueError, match="indices"):
            problem.minibatch(indices)


@pytest.mark.parametrize("metric", METRICS)
def test_the_spectrum_is_that_of_second_differences(metric):
    problem = km.VariationalProblem(Y[:, :2], metric=metric)
    manifold, point = (
        problem.manifold,
        SteepestDescent(verbosity=0, max_iterations=3).run(problem).point,
    )

    def bend(vector):
        ends = [problem.cost(manifold.exp(point, vector * t)) for t in (1e-4, 0, -1e-4)]
        return (ends[0] - 2 * ends[1] + ends[2]) / 1e-8

    basis = manifold.basis(point)
    values = np.linalg.eigvalsh([[(bend(u + v) - bend(u - v)) / 4 for u in basis] for v in basis])
    assert_allclose(km.hessian_spectrum(problem, point), values, atol=1e-5 * values[-1])
    assert_allclose(
        km.hessian_spectrum(problem, point, extremes=True), values[[0, -1]], atol=1e-5 * values[-1]
    )


def test_the_spectrum_on_another_manifold():
    sphere, weights = Sphere(4), np.arange(1.0, 5)
    problem = pymanopt.Problem(
        sphere, pymanopt.function.autograd(sphere)(lambda x: x @ (weights * x))
    )
    assert_allclose(km.hessian_spectrum(problem, np.eye(4)[0]), [2, 4, 6])
