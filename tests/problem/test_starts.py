"""How a problem's initial point splits its scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import METRICS, kron, simulate

Y = 100 * simulate((4, 3, 2), 30)


def log_scales(point):
    return np.array([np.linalg.slogdet(factor)[1] / len(factor) for factor in point])


@pytest.mark.parametrize("kind", [km.VariationalProblem, km.LikelihoodProblem])
def test_it_is_even_among_the_free_factors(kind):
    first = kind(Y).initial_point()
    total = log_scales(first).sum()
    for metric in METRICS[1:]:
        point = kind(Y, metric=metric).initial_point()
        assert_allclose(log_scales(point), total / 3)
        assert_allclose(kron(point), kron(first))
    mixed = ["product", "pullback", "bures-wasserstein"]
    for metric in mixed, km.KroneckerSPD((4, 3, 2), metric=mixed):
        point = kind(Y, metric=metric).initial_point()
        assert_allclose(log_scales(point), [total / 2, 0, total / 2], atol=1e-12)


def test_mean_fields_free_scales_keep_their_balance():
    free, solved = (
        km.VariationalProblem(Y, family="mean-field", metric="product", scales=scales)
        for scales in ("free", "solved")
    )
    assert free.cost(free.initial_point()) == pytest.approx(solved.cost(solved.initial_point()))
    assert np.ptp(log_scales(solved.initial_point())) < 1e-12


def test_the_papers_algorithm_runs_alike_from_either_split():
    problem = km.VariationalProblem(Y, metric="product", df="free")
    *factors, z = problem.initial_point()
    first = [*km.KroneckerSPD((4, 3, 2)).normalize(factors), z]
    optimizer = km.GeodesicDescent(max_iterations=10)
    assert optimizer.run(problem).cost == pytest.approx(
        optimizer.run(problem, initial_point=first).cost, rel=1e-10
    )
