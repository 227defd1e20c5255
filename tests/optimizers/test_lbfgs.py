"""L-BFGS, on pymanopt's own manifolds and on ours."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Product, Sphere, Stiefel, SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient

import kronmanifold as km
from tests.support import METRICS, error, simulate, wishart_factors

[A] = wishart_factors([8])
VALUES = np.linalg.eigvalsh(A)
CASES = {
    "sphere": (Sphere(8), lambda x: x @ A @ x, VALUES[0]),
    "Stiefel": (
        Stiefel(8, 2),
        lambda X: anp.sum(X * (A @ X) * np.array([2, 1])),
        2 * VALUES[0] + VALUES[1],
    ),
    "SPD": (
        SymmetricPositiveDefinite(8),
        lambda X: anp.sum(X * A) - anp.linalg.slogdet(X)[1],
        8 + np.log(VALUES).sum(),
    ),
    "product": (
        Product([Sphere(8), Sphere(8)]),
        lambda x, y: x @ A @ x - y @ A @ y,
        -np.ptp(VALUES),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_known_minimum_and_never_rises(name):
    manifold, cost, least = CASES[name]
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
    result = km.LBFGS(log_verbosity=1, min_gradient_norm=1e-9).run(problem)
    assert result.cost == pytest.approx(least, abs=1e-12) and result.gradient_norm < 1e-9
    assert np.diff(result.log["iterations"]["cost"]).max() < 1e-11 and result.iterations < 200


@pytest.mark.parametrize("metric", METRICS)
def test_it_needs_fewer_costs_than_conjugate_gradient(metric):
    runs = km.compare(
        simulate((4, 3, 2), 40), optimizers=["l-bfgs", "conjugate-gradient"], metrics=metric
    )
    ours, theirs = runs.traces
    assert ours.converged and ours.cost_calls[-1] < theirs.cost_calls[-1]


@pytest.mark.parametrize(
    "optimizer", [km.LBFGS(), km.FlipFlop(), ConjugateGradient(verbosity=0)], ids=str
)
def test_a_kronecker_matrix_serves_as_a_start(optimizer):
    problem, start = km.VariationalProblem(Y := simulate((4, 3), 40)), wishart_factors((4, 3), 5)
    point = optimizer.run(problem, initial_point=km.KroneckerMatrix(start)).point
    assert error(problem.posterior(point).covariance, km.fit(Y).covariance) < 1e-5


def test_a_line_search_gives_up_early_where_the_transport_makes_its_slopes_wrong():
    manifold = pymanopt.manifolds.SymmetricPositiveDefinite(3)

    @pymanopt.function.autograd(manifold)
    def cost(matrix):
        return anp.linalg.slogdet(matrix)[1] + 1e-8 * anp.trace(anp.linalg.inv(matrix))

    result = km.LBFGS().run(pymanopt.Problem(manifold, cost), initial_point=np.eye(3))
    assert np.allclose(1e8 * result.point, np.eye(3), atol=1e-5)
    assert result.cost_evaluations < 12 * result.iterations


@pytest.mark.parametrize("memory", [1, 4])
def test_its_directions_are_those_of_the_dense_update(memory):
    manifold = pymanopt.manifolds.Euclidean(8)
    problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(lambda x: x @ A @ x))
    points = []
    optimizer = km.LBFGS(memory, max_iterations=6)
    optimizer.run(problem, initial_point=np.ones(8), callback=points.append)
    *steps, last = np.diff(points, axis=0)
    change = 2 * A @ steps[-1]
    inverse = np.eye(8) * (steps[-1] @ change) / (change @ change)
    for step in steps[-memory:]:
        change = 2 * A @ step
        left = np.eye(8) - np.outer(step, change) / (step @ change)
        inverse = left @ inverse @ left.T + np.outer(step, step) / (step @ change)
    expected = -inverse @ A @ points[-2]
    assert np.allclose(last / np.linalg.norm(last), expected / np.linalg.norm(expected))
