"""One suite that every metric passes, and the pullback metric against dense matrices."""

import itertools

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pymanopt.manifolds import Euclidean, Product, SymmetricPositiveDefinite
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

import kronmanifold as km
from kronmanifold import manifold as kronecker_spd
from tests.support import METRICS, error, kron, simulate, wishart_factors

SHAPES = [(3, 2), (1, 3), (2, 1, 4), (2, 3, 2, 2)]
MIX = ("log-cholesky", "pullback", "bures-wasserstein")


@pytest.fixture(params=[*((m, d) for m in METRICS for d in SHAPES), (MIX, (2, 3, 2))], ids=str)
def manifold(request):
    return km.KroneckerSPD(request.param[1], metric=request.param[0])


def sample(manifold):
    x, y = manifold.random_point(), manifold.random_point()
    return x, y, manifold.random_tangent_vector(x), manifold.random_tangent_vector(x)


def assert_same(first, second, atol=1e-10):
    for a, b in zip(first, second, strict=True):
        assert_allclose(a, b, atol=atol, rtol=0)


def test_every_named_metric_is_in_the_suite():
    assert set(METRICS) == set(kronecker_spd.METRICS)


def test_dimension_is_the_rank_of_the_tangent_space(manifold):
    x = manifold.random_point()
    vectors = [np.concatenate(manifold.random_tangent_vector(x), axis=None) for _ in range(40)]
    assert np.linalg.matrix_rank(vectors, 1e-9) == manifold.dim
    assert manifold.typical_dist > 0


def test_projection_is_idempotent_and_self_adjoint(manifold):
    x, _, u, _ = sample(manifold)
    ambient = [a + a.T for a in (np.random.normal(size=f.shape) for f in x)]
    projected = manifold.projection(x, ambient)
    assert_same(manifold.projection(x, projected), projected)
    assert manifold.inner_product(x, ambient, u) == pytest.approx(
        manifold.inner_product(x, projected, u)
    )


def test_log_inverts_exp_and_measures_distance(manifold):
    x, y, u, _ = sample(manifold)
    assert_same(manifold.exp(x, manifold.log(x, y)), y)
    assert_same(manifold.log(x, manifold.exp(x, u)), u)
    assert_same(manifold.retraction(x, u), manifold.exp(x, u), atol=0)
    assert manifold.dist(x, manifold.exp(x, 0.7 * u)) == pytest.approx(0.7)
    assert manifold.dist(x, y) == pytest.approx(manifold.dist(y, x))
    assert_same(manifold.exp(x, manifold.zero_vector(x)), x)


def test_pair_mean_is_halfway(manifold):
    x, y, _, _ = sample(manifold)
    middle = manifold.pair_mean(x, y)
    assert [manifold.dist(middle, end) for end in (x, y)] == pytest.approx(
        [manifold.dist(x, y) / 2] * 2
    )


def test_transport_carries_the_geodesic_and_is_an_isometry_where_it_is_parallel(manifold):
    x, y, u, v = sample(manifold)
    moved = [manifold.transport(x, y, w) for w in (u, v)]
    if "bures-wasserstein" in manifold.metric:
        assert manifold.norm(y, moved[0]) <= manifold.norm(x, u)
    else:
        assert manifold.inner_product(y, *moved) == pytest.approx(manifold.inner_product(x, u, v))
    assert_same(manifold.projection(y, moved[0]), moved[0])
    assert_same(manifold.transport(x, y, manifold.log(x, y)), -manifold.log(y, x))
    end = manifold.exp(x, v)
    fresh = km.KroneckerSPD(manifold.dims, metric=manifold.metric)
    assert_same(manifold.transport(x, end, u), fresh.transport(x, end, u))


def test_transport_is_parallel(manifold):
    """One rung of Schild's ladder, which uses geodesics alone, agrees to second order."""
    x, _, u, v = sample(manifold)
    y, tip = manifold.exp(x, 1e-3 * v), manifold.exp(x, 1e-3 * u)
    across = manifold.exp(x, 2 * manifold.log(x, manifold.pair_mean(tip, y)))
    assert_same(manifold.log(y, across) * 1e3, manifold.transport(x, y, u), atol=1e-6)


def test_bures_wasserstein_transport_in_short_steps_tends_to_an_isometry():
    manifold = km.KroneckerSPD((3, 4), metric="bures-wasserstein")
    x, y, u, _ = sample(manifold)

    def lost_length(steps):
        path = [manifold.geodesic(x, y, t) for t in np.linspace(0, 1, steps + 1)]
        vector = u
        for start, end in itertools.pairwise(path):
            vector = manifold.transport(start, end, vector)
        return 1 - manifold.norm(y, vector)

    assert lost_length(100) == pytest.approx(lost_length(10) / 10, rel=0.05)


def test_gradient_and_hessian_match_differences_along_geodesics(manifold):
    weights = [np.random.normal(size=(d, d)) for d in manifold.dims]

    @pymanopt.function.autograd(manifold)
    def cost(*factors):
        terms = [anp.sum(anp.sin(w * f)) for w, f in zip(weights, factors, strict=True)]
        return terms[0] * terms[-1] + sum(terms)

    problem = pymanopt.Problem(manifold, cost)
    x, _, u, _ = sample(manifold)
    ahead, behind = manifold.exp(x, 1e-5 * u), manifold.exp(x, -1e-5 * u)
    slope = manifold.inner_product(x, problem.riemannian_gradient(x), u)
    assert slope == pytest.approx((problem.cost(ahead) - problem.cost(behind)) / 2e-5, abs=1e-7)
    there, back = (
        manifold.transport(p, x, problem.riemannian_gradient(p)) for p in (ahead, behind)
    )
    assert_same(problem.riemannian_hessian(x, u), (there - back) / 2e-5, atol=1e-5)
    assert_same(
        manifold.egrad2rgrad(x, problem.euclidean_gradient(x)), problem.riemannian_gradient(x)
    )


def test_retraction_survives_a_huge_step(manifold):
    x, _, u, _ = sample(manifold)
    assert 0 < manifold.dist(x, manifold.retraction(x, 1e9 * u)) < np.inf


def test_tangent_vectors_do_arithmetic_and_plain_lists_serve(manifold):
    x, _, u, v = sample(manifold)
    total = u
    total += v
    total -= list(u)
    total *= np.float64(4)
    total /= 2
    assert_same(total, [2 * part for part in v])
    assert_same(np.float64(2) * u - (list(u) - (-u)), manifold.zero_vector(x))
    assert_same(list(u) + v, u + v)
    assert_same(manifold.exp(x, list(u)), manifold.exp(x, u))
    assert manifold.norm(x, [part.tolist() for part in u]) == pytest.approx(1)


def test_a_point_changed_in_place_is_a_new_point(manifold):
    x, _, u, _ = sample(manifold)
    before = manifold.norm(x, u)
    x[0] *= 2
    fresh = km.KroneckerSPD(manifold.dims, metric=manifold.metric)
    assert manifold.norm(x, u) == fresh.norm(x, u) != before


def test_random_points_obey_numpy_seed(manifold):
    np.random.seed(3)
    first = manifold.random_point()
    np.random.seed(3)
    assert_same(manifold.random_point(), first, atol=0)


def differential(x, u):
    return sum(kron([*x[:k], u[k], *x[k + 1 :]]) for k in range(len(x)))


@pytest.mark.parametrize("dims", SHAPES)
def test_pullback_is_the_dense_affine_invariant_geometry(dims):
    manifold = km.KroneckerSPD(dims)
    x, y, u, v = sample(manifold)
    X, Y, U, V = kron(x), kron(y), differential(x, u), differential(x, v)
    inverse = np.linalg.inv(X)
    close = {"rtol": 0, "atol": 1e-9}
    assert_allclose(manifold.inner_product(x, u, v), np.trace(inverse @ U @ inverse @ V), **close)
    assert_allclose(
        manifold.dist(x, y), np.linalg.norm(np.log(scipy.linalg.eigvalsh(Y, X))), **close
    )
    assert_allclose(kron(manifold.exp(x, u)), X @ scipy.linalg.expm(inverse @ U), **close)
    assert_allclose(
        differential(x, manifold.log(x, y)), X @ scipy.linalg.logm(inverse @ Y), **close
    )
    carrier = scipy.linalg.sqrtm(Y @ inverse)
    assert_allclose(differential(y, manifold.transport(x, y, u)), carrier @ U @ carrier.T, **close)


def test_log_cholesky_distance_is_euclidean_in_its_coordinates():
    manifold = km.KroneckerSPD((3, 4), metric="log-cholesky")
    x, y, _, _ = sample(manifold)

    def coordinates(point):
        roots = map(np.linalg.cholesky, point)
        return np.concatenate(
            [np.tril(L, -1) + np.diag(np.log(np.diag(L))) for L in roots], axis=None
        )

    assert manifold.dist(x, y) == pytest.approx(np.linalg.norm(coordinates(x) - coordinates(y)))


def test_normalize_keeps_the_product_even_where_determinants_underflow():
    factors = [1e-30 * f for f in wishart_factors((2, 30))]
    point = km.KroneckerSPD((2, 30)).normalize(factors)
    assert_allclose(kron(point), kron(factors), rtol=1e-9)
    assert np.linalg.slogdet(point[1])[1] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("dims", "metric", "message"),
    [
        ((3,), "pullback", "two or more"),
        ((3, 0), "pullback", "at least 1"),
        ((2, 2), "flat", "metric"),
    ],
)
def test_bad_arguments_are_named(dims, metric, message):
    with pytest.raises(ValueError, match=message):
        km.KroneckerSPD(dims, metric=metric)


def likelihood(residuals, first, second):
    white = anp.einsum("ab,nbc,cd->nad", anp.linalg.inv(first), residuals, anp.linalg.inv(second))
    logdet = len(second) * anp.linalg.slogdet(first)[1] + len(first) * anp.linalg.slogdet(second)[1]
    return logdet + anp.sum(white * residuals) / len(residuals)


@pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient, TrustRegions])
def test_an_autograd_cost_converges_alone_and_in_a_product(optimizer):
    Y = simulate((3, 2), 40) + 1
    alone = km.KroneckerSPD((3, 2))
    cost = pymanopt.function.autograd(alone)(lambda a, b: likelihood(Y - Y.mean(axis=0), a, b))
    assert error(optimizer(verbosity=0).run(pymanopt.Problem(alone, cost)).point, km.mle(Y)) < 1e-5

    nested = Product([km.KroneckerSPD((3, 2)), Euclidean(3, 2)])
    cost = pymanopt.function.autograd(nested)(lambda a, b, mean: likelihood(Y - mean, a, b))
    factors, mean = optimizer(verbosity=0).run(pymanopt.Problem(nested, cost)).point
    assert error(factors, km.mle(Y)) < 1e-5
    assert_allclose(mean, Y.mean(axis=0), atol=1e-5)


def test_a_basis_is_orthonormal_and_a_geodesic_keeps_its_speed(manifold):
    x, y, u, _ = sample(manifold)
    basis = manifold.basis(x)
    gram = [[manifold.inner_product(x, a, b) for a in basis] for b in basis]
    assert_allclose(gram, np.eye(manifold.dim), atol=1e-10)
    assert_same(sum(vector * manifold.inner_product(x, vector, u) for vector in basis), u)
    assert manifold.dist(x, manifold.geodesic(x, y, 0.3)) == pytest.approx(
        0.3 * manifold.dist(x, y)
    )


def test_a_mean_balances_its_points(manifold):
    points, weights = [manifold.random_point() for _ in range(4)], [1, 2, 3, 0]
    mean = manifold.mean(points, weights)
    pull = sum(manifold.log(mean, point) * w for point, w in zip(points, weights, strict=True))
    assert manifold.norm(mean, pull) < 1e-9
    assert_same(manifold.mean(points[:2], [3, 1]), manifold.geodesic(*points[:2], 0.25))
    with pytest.raises(ValueError, match="weights"):
        manifold.mean(points, [1, -1, 1, 1])


def test_log_euclidean_and_bures_wasserstein_distances_have_their_closed_forms():
    x, y = wishart_factors((3, 4), 0), wishart_factors((3, 4), 1)
    logs = [scipy.linalg.logm(a) - scipy.linalg.logm(b) for a, b in zip(x, y, strict=True)]
    roots = [np.trace(a + b - 2 * scipy.linalg.sqrtm(a @ b)) for a, b in zip(x, y, strict=True)]
    squares = {
        "log-euclidean": sum(np.sum(log**2) for log in logs),
        "bures-wasserstein": sum(roots),
    }
    for metric, square in squares.items():
        assert km.KroneckerSPD((3, 4), metric=metric).dist(x, y) ** 2 == pytest.approx(square)


def test_pymanopts_own_manifold_gives_the_product_metric():
    own, named = (km.KroneckerSPD((3, 2), metric=m) for m in (SymmetricPositiveDefinite, "product"))
    x, y, u, v = sample(named)
    assert own.inner_product(x, u, v) == pytest.approx(named.inner_product(x, u, v))
    assert own.dist(x, y) == pytest.approx(named.dist(x, y)) and len(own.basis(x)) == 9
    assert_same(own.egrad2rgrad(x, u), named.egrad2rgrad(x, u))
    with pytest.raises(TypeError, match=r"metric\(3\) must be"):
        km.KroneckerSPD((3, 2), metric=Euclidean)


def test_vectors_survive_copy_and_sum_and_autograd_is_told_what_it_cannot_do():
    manifold = km.KroneckerSPD((3, 2))
    x, y, u, _ = sample(manifold)
    assert_same(u.copy() + u.copy(), sum([u, u]))
    for cost in lambda *f: manifold.dist(f, y), lambda *f: km.KroneckerMatrix(f).logdet():
        problem = pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))
        with pytest.raises(TypeError, match="autograd cannot differentiate"):
            problem.euclidean_gradient(x)
