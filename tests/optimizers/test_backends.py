"""Costs in JAX and PyTorch. These skip without their library, which `nox -s backends` installs."""

import doctest
import re

import numpy as np
import pymanopt
import pytest
from numpy.testing import assert_allclose
from pymanopt.optimizers import TrustRegions

import kronmanifold as km
from tests.support import METRICS, ROOT, error, kron, simulate

Y = simulate((4, 3), 60)


@pytest.fixture(params=["jax", "pytorch"])
def backend(request):
    """pymanopt's decorator, and the library of arrays."""
    library = pytest.importorskip({"jax": "jax.numpy", "pytorch": "torch"}[request.param])
    return getattr(pymanopt.function, request.param), library


def likelihood(backend, manifold, observations):
    """Minus twice the mean log likelihood, up to a constant."""
    decorator, xp = backend
    data = xp.asarray(observations)

    @decorator(manifold)
    def cost(A, B):
        squares = xp.sum((xp.linalg.inv(A) @ data @ xp.linalg.inv(B)) * data) / len(data)
        return squares + 3 * xp.linalg.slogdet(A)[1] + 4 * xp.linalg.slogdet(B)[1]

    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("metric", METRICS)
def test_gradients_and_hessian_products_equal_those_by_formula(backend, metric):
    ours = km.LikelihoodProblem(Y, center=False, metric=metric)
    manifold = ours.manifold
    theirs = likelihood(backend, manifold, Y)
    point = manifold.random_point()
    vector = manifold.random_tangent_vector(point)
    for derivative in (
        lambda problem: problem.riemannian_gradient(point),
        lambda problem: problem.riemannian_hessian(point, vector),
    ):
        difference = derivative(theirs) - derivative(ours)
        assert manifold.norm(point, difference) < 1e-9 * manifold.norm(point, derivative(ours))


@pytest.mark.parametrize("optimizer", [km.LBFGS, TrustRegions])
def test_the_optimum_is_the_maximum_likelihood_estimate(backend, optimizer):
    problem = likelihood(backend, km.KroneckerSPD((4, 3)), Y)
    result = optimizer(verbosity=0).run(problem, initial_point=[np.eye(4), np.eye(3)])
    assert_allclose(kron(result.point), np.asarray(km.mle(Y, center=False)), atol=1e-5)


@pytest.mark.parametrize("optimizer", [km.StochasticGradient, km.Adam])
def test_stochastic_optimizers_come_near_it(backend, optimizer):
    problem = likelihood(backend, km.KroneckerSPD((4, 3)), Y)
    problem.resample = lambda rng: likelihood(backend, problem.manifold, rng.choice(Y, 30))
    result = optimizer(max_iterations=200, rng=0).run(problem, initial_point=[np.eye(4), np.eye(3)])
    assert error(result.point, km.mle(Y, center=False)) < 0.05


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_the_manuals_example_finds_the_maximum_likelihood_estimate(library):
    pytest.importorskip(library)
    page = (ROOT / "docs" / "optimizers.md").read_text(encoding="utf-8")
    first_example = re.findall(r"```pycon\n(.*?)```", page, re.DOTALL)[0]
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    [example] = [code for code in examples if f"import {library}" in code]
    names = {"pymanopt": pymanopt}
    exec(doctest.script_from_examples(first_example) + example, names)
    expected = np.asarray(km.mle(names["Y"], center=False))
    assert_allclose(kron(names["result"].point), expected, atol=1e-5)
