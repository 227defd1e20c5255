"""One suite that every structure passes, against its dense reference."""

import pickle

import autograd
import autograd.numpy as anp
import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import kronmanifold as km
from kronmanifold._linalg.factors import DiagonalFactor
from kronmanifold._structures.levels import ModeLevels
from kronmanifold._structures.registry import NAMED
from tests.support import ALL_FAMILIES, FAMILIES, correlation_of, draw, error, labelled, with_gaps

from .kinds import KINDS, D

OTHER = np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])


@pytest.fixture(params=KINDS)
def kind(request):
    structure, reference, truth = KINDS[request.param]
    return structure, reference, np.array(truth, float)


def observations(kind, n=80):
    return draw([kind[1](kind[2]), OTHER], n) + 1


def stationary_point(cost, start):
    near = scipy.optimize.minimize(cost, start, jac=autograd.grad(cost), method="BFGS").x
    return scipy.optimize.root(autograd.grad(cost), near, tol=1e-14).x


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("other", ["full", "ar1"])
@pytest.mark.parametrize("position", [0, 1])
def test_mle_is_that_of_a_general_optimiser_on_the_dense_likelihood(kind, other, position):
    (structure, reference, truth), Y = kind, observations(kind)
    residuals = Y - Y.mean(axis=0)
    scatter = np.einsum("nab,ncd->abcd", residuals, residuals).reshape(3 * D, -1) / len(Y)

    def matrices(t):
        own, rest = t[: len(truth)], t[len(truth) :]
        if other == "ar1":
            return reference(own), anp.array([1, rest[0], rest[0] ** 2])[
                np.abs(np.subtract.outer(range(3), range(3)))
            ]
        root = anp.array([[1, 0, 0], [rest[0], rest[1], 0], [rest[2], rest[3], rest[4]]])
        return reference(own), root @ root.T

    def cost(t):
        a, b = matrices(t)
        dense = anp.reshape(a[:, None, :, None] * b[None, :, None, :], scatter.shape)
        return anp.linalg.slogdet(dense)[1] + anp.trace(anp.linalg.solve(dense, scatter))

    start = [0.5] if other == "ar1" else np.linalg.cholesky(OTHER)[np.tril_indices(3)][1:]
    best, order = (
        matrices(stationary_point(cost, np.append(truth, start))),
        slice(None, None, 1 - 2 * position),
    )
    ours = km.mle(Y.swapaxes(1, 1 + position), structure=[structure, other][order])
    assert error(ours, best[order]) < 1e-6


def test_its_gradient_and_information_are_those_of_its_matrix(kind):
    given = NAMED[kind[0]] if isinstance(kind[0], str) else kind[0]
    own = given.on(ModeLevels("mode 0", np.arange(D), D))
    unit = DiagonalFactor(np.ones(D))
    factor = own.best(own.statistic.of_matrix(kind[1](kind[2]), unit), unit)
    for _ in range(30):  # One statistic is exact only at the factor that it is relative to.
        factor = own.best(own.statistic.of_matrix(kind[1](kind[2]), factor), factor)
    assert_allclose(factor.matrix, kind[1](kind[2]), atol=1e-6)
    point, U = own.parameters(factor.scaled(2)), np.cov(observations(kind)[:, :, 0].T)
    at = own.factor(point)
    assert_allclose(at.matrix, 2 * factor.matrix, atol=1e-12)
    steps = 1e-6 * np.eye(len(point))
    slopes = np.array(
        [
            at.precision @ (own.factor(point + h).matrix - own.factor(point - h).matrix) / 2e-6
            for h in steps
        ]
    )
    assert_allclose(
        own.information(point).dense(), np.einsum("aij,bji->ab", slopes, slopes), atol=1e-6
    )
    value, gradient = own.loss(statistic := own.statistic.of_matrix(U, at), at, point)
    assert own.statistic.trace(statistic, at) == pytest.approx(np.trace(at.precision @ U))
    assert value == pytest.approx(at.logdet + np.trace(at.precision @ U))
    assert_allclose(
        gradient, np.einsum("aij,ji->a", slopes, np.eye(D) - at.precision @ U), atol=1e-6
    )
    assert np.linalg.matrix_rank(slopes.reshape(len(point), -1), 1e-6) == own.count


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("share", [0, 0.15])
def test_every_method_works_and_survives_a_file(kind, family, share):
    data = labelled(with_gaps(observations(kind), share))
    data["site"].attrs["order"] = "declared"
    intervals = "jackknife" if family == "mean-field" else "model"
    posterior = km.fit(data, family=family, structure={"site": kind[0]}, intervals=intervals)
    assert posterior.converged
    assert np.abs(posterior.correlation("site") - correlation_of(kind[1](kind[2]))).max() < 0.2
    dense, row = posterior.covariance.to_dense(), (data[0] - posterior.mean).values.ravel()
    seen = ~np.isnan(row)
    assert posterior.mahalanobis(data[0]) == pytest.approx(
        row[seen] @ np.linalg.solve(dense[seen][:, seen], row[seen])
    )

    def results(one):
        estimates = [
            np.ravel([e.value, e.standard_error, *e.interval()]) for e in one.parameters(0).values()
        ]
        draws = [np.asarray(draw) for draw in one.sample(2, rng=0)], one.sample_predictive(2, rng=0)
        scores = one.log_predictive(data), one.whiten(data), one.impute(data)
        return np.concatenate(
            [*estimates, *map(np.ravel, [*draws, *scores, one.correlation_interval(0)])]
        )

    posterior.save("fit.npz")
    expected = results(posterior)
    assert np.isfinite(expected).all()
    for copy in km.load("fit.npz"), pickle.loads(pickle.dumps(posterior)):
        assert_allclose(results(copy), expected, rtol=1e-7, atol=1e-9)
        assert str(copy) == str(posterior)


def test_dask_and_other_units_give_the_same_fit(kind):
    for Y in observations(kind), with_gaps(observations(kind), 0.1):
        expected = km.fit(Y, structure={0: kind[0]}).covariance
        assert (
            error(km.fit(da.from_array(Y, (40, D, 3)), structure={0: kind[0]}).covariance, expected)
            < 1e-6
        )
        assert error(km.fit(Y * 1e-13, structure={0: kind[0]}).covariance * 1e26, expected) < 1e-6


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("optimizer", [ConjugateGradient, TrustRegions, km.LBFGS])
def test_stock_optimizers_reach_the_fit(kind, family, optimizer):
    position = optimizer is not TrustRegions
    Y, options = (
        observations(kind).swapaxes(1, 1 + position),
        {"structure": {int(position): kind[0]}, "family": family},
    )
    problem = km.VariationalProblem(Y, **options)
    assert problem.initial_point()[position].ndim == 1
    posterior = problem.posterior(optimizer(verbosity=0).run(problem).point, tol=1e-5)
    assert error(posterior.covariance, km.fit(Y, **options).covariance) < 1e-5
    assert km.check_derivatives(problem, rng=0).gradient_slope == pytest.approx(2, abs=0.15)
