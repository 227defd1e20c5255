"""One mode's contraction and gradient, and what they are charged."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import (
    FAMILIES,
    METRICS,
    kron,
    labelled,
    scatter_of,
    simulate,
    wishart_factors,
    with_gaps,
)

DIMS = (4, 3, 2)
Y = simulate(DIMS, 30)


def dense_contraction(matrix, factors, mode):
    """The derivative of `tr((⊗P_j) X)` by `P_k`, entry by entry."""
    precisions = [np.linalg.inv(factor) for factor in factors]
    size = DIMS[mode]
    units = np.eye(size * size).reshape(size, size, size, size)
    return np.array(
        [
            [
                np.vdot(kron([*precisions[:mode], unit, *precisions[mode + 1 :]]), matrix)
                for unit in row
            ]
            for row in units
        ]
    )


@pytest.mark.parametrize("df", ["optimal", "free"])
@pytest.mark.parametrize("mode", range(3))
def test_a_contraction_is_the_dense_partial_trace(mode, df):
    scale = wishart_factors(DIMS, 3)
    prior = km.InverseWishart(30, km.KroneckerMatrix(scale))
    problem = km.VariationalProblem(Y, prior=prior, metric="product", df=df)
    factors = wishart_factors(DIMS, 4)
    point = factors if df == "optimal" else [*factors, np.array([0.3])]
    of_data = dense_contraction(scatter_of(Y), factors, mode)
    of_prior = dense_contraction(kron(scale), factors, mode)
    assert_allclose(problem.contraction(point, mode), of_data)
    assert_allclose(problem.contraction(point, mode, prior=True), of_data + of_prior)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("structure", [None, {1: "ar1"}])
def test_a_modes_gradient_is_its_entry_of_the_whole(family, metric, structure):
    problem = km.VariationalProblem(Y, family=family, metric=metric, structure=structure)
    np.random.seed(0)
    point = problem.manifold.random_point()
    by_mode = [problem.mode_gradient(point, mode) for mode in range(3)]
    for own, entry in zip(by_mode, problem.riemannian_gradient(point), strict=True):
        assert_allclose(own, entry, atol=1e-10)


def test_a_mode_is_charged_its_share_and_only_once():
    problem = km.VariationalProblem(labelled(simulate((4, 3), 30)))
    work = problem.objective.work
    point = problem.initial_point()
    problem.contraction(point, "site")
    problem.mode_gradient(point, 0)
    assert work.evaluations == 0.5
    problem.cost(point)
    problem.mode_gradient(point, "hour")
    assert work.evaluations == 1.5


def test_a_contraction_that_is_never_formed_is_refused():
    problem = km.VariationalProblem(Y, structure={0: "ar1"})
    with pytest.raises(ValueError, match="mode_gradient"):
        problem.contraction(problem.initial_point(), 0)


def test_with_gaps_a_mode_is_charged_the_whole_pass_that_it_makes():
    problem = km.LikelihoodProblem(with_gaps(Y, 0.1), tails=5, metric="product")
    point = problem.initial_point()
    before = problem.objective.bound.passes
    for mode in range(3):
        problem.mode_gradient(point, mode)
        point[mode] = problem.contraction(point, mode) / problem.divisor(point, mode)
    assert problem.objective.work.evaluations == problem.objective.bound.passes - before == 3


AWKWARD = {
    "lost rank": Y - Y.mean(axis=1, keepdims=True),
    "empty observations": np.concatenate([Y, np.full((10, *DIMS), np.nan)]),
    "gaps": with_gaps(Y, 0.05),
}


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("data", AWKWARD.values(), ids=list(AWKWARD))
@pytest.mark.parametrize("metric", ["pullback", "product"])
def test_the_manuals_flip_flop_finds_the_maximum_likelihood_estimate(data, metric):
    problem = km.LikelihoodProblem(data, metric=metric)
    point = problem.initial_point()
    for mode in [0, 1, 2] * 20:
        point[mode] = problem.contraction(point, mode, prior=True) / problem.divisor(point, mode)
        point = problem.manifold.normalize(point)
    assert_allclose(problem.covariance(point).to_dense(), km.mle(data).to_dense(), atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("df", ["optimal", "free"])
def test_a_contraction_over_its_divisor_leaves_its_mode_no_gradient(family, df):
    problem = km.VariationalProblem(Y, family=family, metric="product", df=df)
    point = problem.initial_point()
    point[1] = point[1] + np.eye(3)
    point[1] = problem.contraction(point, 1, prior=True) / problem.divisor(point, 1)
    assert_allclose(problem.euclidean_gradient(point)[1] @ point[1], 0, atol=1e-10)
