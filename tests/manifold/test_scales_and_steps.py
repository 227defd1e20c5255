"""The split of the scale, a metric for each mode, broken steps, and arithmetic by entry."""

import operator
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import SymmetricPositiveDefinite
from pymanopt.optimizers import TrustRegions

import kronmanifold as km
from kronmanifold._metrics.pullback import UnitDeterminant
from kronmanifold.manifold import metric_name
from tests.support import FAMILIES, METRICS, error, kron, simulate, wishart_factors

DIMS = (3, 2, 4)
MIXES = [
    ("pullback", "log-cholesky", "pullback"),
    ("bures-wasserstein", "pullback", SymmetricPositiveDefinite),
]


def scales(point):
    return np.array([np.exp(np.log(np.linalg.eigvalsh(factor)).mean()) for factor in point])


@pytest.mark.parametrize("metric", METRICS[1:])
@pytest.mark.parametrize("unit", [1, 1e-40])
def test_an_even_split_gives_every_factor_the_same_scale(metric, unit):
    factors = wishart_factors(DIMS)
    factors[1] *= unit
    point = km.KroneckerSPD(DIMS, metric=metric).normalize(factors, split="even")
    assert_allclose(kron(point), kron(factors), rtol=1e-12)
    assert_allclose(scales(point), scales(factors).prod() ** (1 / 3))


@pytest.mark.parametrize(("metric", "free"), [("pullback", [0]), (MIXES[0], [0, 1])])
def test_an_even_split_leaves_fixed_scales_alone(metric, free):
    factors = wishart_factors(DIMS)
    point = km.KroneckerSPD(DIMS, metric=metric).normalize(factors, split="even")
    expected = np.ones(3)
    expected[free] = scales(factors).prod() ** (1 / len(free))
    assert_allclose(scales(point), expected)
    assert_allclose(kron(point), kron(factors), rtol=1e-12)


def test_a_structured_problem_splits_evenly_too():
    Y = 100 * simulate(DIMS, 30)
    problem = km.VariationalProblem(Y, structure={1: "ar1"}, metric="product")
    covariance = km.fit(Y, structure={1: "ar1"}).covariance
    point = problem.manifold.normalize(covariance, split="even")
    assert_allclose(scales(point[::2]), scales(covariance.factors).prod() ** (1 / 3))
    assert problem.cost(point) == pytest.approx(
        problem.cost(problem.manifold.normalize(covariance))
    )
    with pytest.raises(ValueError, match="split must be one of 'first', 'even'"):
        problem.manifold.normalize(covariance, split="last")


@pytest.mark.parametrize("metric", METRICS)
def test_one_metric_for_each_mode_is_that_metric(metric):
    alone, listed = (km.KroneckerSPD(DIMS, metric=m) for m in (metric, [metric] * 3))
    x, y = alone.random_point(), alone.random_point()
    assert (listed.dim, listed.dist(x, y)) == (alone.dim, alone.dist(x, y))


def test_a_mix_adds_up_each_modes_own_squared_distance():
    mixed = km.KroneckerSPD(DIMS, metric=MIXES[1])
    x, y = (mixed.normalize(wishart_factors(DIMS, seed)) for seed in (0, 1))
    roots = np.sqrt(np.linalg.eigvals(x[0] @ y[0]).real)
    bures = np.trace(x[0] + y[0]) - 2 * roots.sum()
    second, third = (SymmetricPositiveDefinite(DIMS[k]).dist(x[k], y[k]) ** 2 for k in (1, 2))
    assert mixed.dist(x, y) ** 2 == pytest.approx(bures + 12 * second + third)
    name = "bures-wasserstein × pullback × SymmetricPositiveDefinite"
    assert metric_name(mixed) == name and name in str(mixed)


@pytest.mark.parametrize("metric", MIXES, ids=metric_name)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_problem_under_a_mix_has_the_same_optimum(metric, family):
    Y = 3 * simulate(DIMS, 40)
    problem = pickle.loads(pickle.dumps(km.VariationalProblem(Y, family=family, metric=metric)))
    posterior = problem.posterior(TrustRegions(verbosity=0).run(problem).point)
    assert error(posterior.covariance, km.fit(Y, family=family).covariance) < 1e-5


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (["product"], "1 metrics, and there are 2 modes"),
        (["product", "flat"], "metric of mode 1"),
        (["product", ["product"]], "metric of mode 1"),
        ([lambda size: UnitDeterminant(size, 1), "product"], "overall scale"),
    ],
)
def test_a_bad_mix_is_named(metric, message):
    with pytest.raises(ValueError, match=message):
        km.KroneckerSPD((3, 2), metric=metric)
    with pytest.raises(ValueError, match=message):
        km.VariationalProblem(simulate((3, 2), 9), metric=metric)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_step_that_is_not_finite_is_never_silent(metric, bad):
    manifold = km.KroneckerSPD(DIMS, metric=metric)
    x = manifold.random_point()
    step = manifold.random_tangent_vector(x)
    step[1][0, 0] = bad
    with pytest.warns(km.StepWarning, match="NaN or infinite"):
        assert_array_equal(kron(manifold.retraction(x, step)), kron(x))
    with pytest.raises(ValueError, match="NaN or infinite"):
        manifold.exp(x, step)


@pytest.mark.parametrize("metric", METRICS)
def test_a_step_whose_length_overflows_is_shortened_like_any_long_one(metric):
    manifold = km.KroneckerSPD(DIMS, metric=metric)
    x = manifold.random_point()
    u = manifold.random_tangent_vector(x)
    assert manifold.dist(x, manifold.retraction(x, 1e300 * u)) > 0.01


def test_a_point_that_cannot_move_says_so():
    manifold = km.KroneckerSPD((2, 2))
    x = [1e-290 * np.eye(2), np.eye(2)]
    with pytest.warns(km.StepWarning, match="float64"):
        manifold.retraction(x, [-x[0], np.zeros((2, 2))])


@pytest.mark.parametrize("operation", [operator.mul, operator.truediv, operator.add, operator.sub])
def test_vectors_combine_entry_by_entry(operation):
    manifold = km.KroneckerSPD((3, 3))
    x = manifold.random_point()
    u, v = manifold.random_tangent_vector(x), manifold.random_tangent_vector(x)
    for first, second in (u, v), (list(u), v), (u, list(v)), (u, 0.3), (np.float64(2), v):
        result = operation(first, second)
        assert isinstance(result, km.TangentVector)
        assert_array_equal(result, operation(np.array(first), np.array(second)))
    assert_allclose((u**2) ** 0.5, np.abs(np.array(u)))
    with pytest.raises(ValueError, match="2 arrays"):
        operation(u, [u[0]])
