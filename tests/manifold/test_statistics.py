"""Coordinates, distances and means of many points at once."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from pymanopt.manifolds import SymmetricPositiveDefinite

import kronmanifold as km
from tests.benchmarks.timing import peak_bytes
from tests.support import METRICS, kron, simulate, wishart_factors

MIX = ("log-cholesky", "pullback", SymmetricPositiveDefinite)
CASES = [
    *((metric, dims) for metric in METRICS for dims in [(3, 2), (1, 3), (2, 1, 4)]),
    (SymmetricPositiveDefinite, (3, 2)),
    (MIX, (2, 3, 2)),
]
CLOSE = {"rtol": 0, "atol": 1e-10}


@pytest.fixture(params=CASES, ids=str)
def manifold(request):
    return km.KroneckerSPD(request.param[1], metric=request.param[0])


def random_points(manifold, count):
    return [manifold.random_point() for _ in range(count)]


def one_by_one(manifold, base, points):
    basis = manifold.basis(base)
    logs = [manifold.log(base, point) for point in points]
    return [[manifold.inner_product(base, unit, log) for unit in basis] for log in logs]


def test_coordinates_are_logs_in_the_basis_and_can_be_undone(manifold):
    base, *points = random_points(manifold, 4)
    X = manifold.coordinates(base, points)
    assert_allclose(X, one_by_one(manifold, base, points), **CLOSE)
    for back, point in zip(manifold.from_coordinates(base, X), points, strict=True):
        assert_allclose(np.concatenate(back, None), np.concatenate(point, None), **CLOSE)


def test_distances_are_those_of_each_pair(manifold):
    points = random_points(manifold, 4)
    expected = np.array([[manifold.dist(a, b) for b in points] for a in points])
    distances = manifold.distances(points)
    assert_allclose(distances, expected, **CLOSE)
    assert_array_equal(distances, distances.T)
    assert_allclose(manifold.distances(iter(points[:3]), points), expected[:3], **CLOSE)
    assert_array_equal(manifold.distances(points[:1]), [[0]])


def test_a_kronecker_matrix_stands_for_its_normalized_point(manifold):
    matrices = [km.KroneckerMatrix(wishart_factors(manifold.dims, seed)) for seed in range(3)]
    points = [manifold.normalize(matrix) for matrix in matrices]
    assert_allclose(manifold.distances(matrices), manifold.distances(points), **CLOSE)
    X = manifold.coordinates(matrices[0], matrices)
    assert_allclose(X, manifold.coordinates(points[0], points), **CLOSE)
    assert_allclose(kron(manifold.from_coordinates(matrices[0], X)[1]), matrices[1], **CLOSE)
    X = manifold.coordinates(manifold.mean(matrices), matrices)
    assert_allclose(X.mean(axis=0), 0, **CLOSE)


@pytest.mark.parametrize("dims", [(3, 2), (2, 3, 2)])
@pytest.mark.parametrize("unit", [1e-26, 1, 1e26])
def test_the_pullback_gives_the_dense_affine_invariant_statistics(dims, unit):
    manifold = km.KroneckerSPD(dims)
    factors = [wishart_factors(dims, seed) for seed in range(5)]
    dense = [kron(of_point) for of_point in factors]
    matrices = [km.KroneckerMatrix(of_point) * unit for of_point in factors]
    expected = [[np.linalg.norm(np.log(scipy.linalg.eigvalsh(a, b))) for b in dense] for a in dense]
    assert_allclose(manifold.distances(matrices), expected, **CLOSE)

    mean = manifold.mean(matrices)
    whitener = np.linalg.inv(np.linalg.cholesky(kron(mean) / unit))
    spectra = [np.linalg.eigh(whitener @ matrix @ whitener.T) for matrix in dense]
    logs = np.array([((axes * np.log(values)) @ axes.T).ravel() for values, axes in spectra])
    assert_allclose(logs.mean(axis=0), 0, **CLOSE)
    X = manifold.coordinates(mean, matrices)
    assert_allclose(X @ X.T, logs @ logs.T, rtol=0, atol=1e-9)


def test_points_whose_levels_have_very_different_units_keep_their_digits():
    manifold = km.KroneckerSPD((3, 2))
    base = manifold.normalize(wishart_factors((3, 2), 0))
    near = manifold.normalize(wishart_factors((3, 2), 1))
    scales = np.array([1e-3, 1e3, 1])
    far = [near[0] * scales * scales[:, None], near[1]]
    expected = [manifold.dist(base, near), manifold.dist(base, far)]
    assert_allclose(manifold.distances([base], [near, far])[0], expected, rtol=1e-10)
    lengths = np.linalg.norm(manifold.coordinates(base, [near, far]), axis=1)
    assert_allclose(lengths, expected, rtol=1e-10)


@pytest.mark.parametrize("metric", METRICS)
def test_close_points_keep_their_distance(metric):
    manifold = km.KroneckerSPD((4, 3), metric=metric)
    x = manifold.random_point()
    y = manifold.exp(x, 1e-9 * manifold.random_tangent_vector(x))
    assert manifold.distances([x, y])[0, 1] == pytest.approx(1e-9, rel=1e-4)


def test_a_structured_problems_manifold_has_them_too():
    manifold = km.VariationalProblem(simulate((3, 4), 30), structure={1: "ar1"}).manifold
    base, *points = random_points(manifold, 3)
    assert_allclose(manifold.coordinates(base, points), one_by_one(manifold, base, points), **CLOSE)
    expected = [manifold.dist(base, point) for point in points]
    assert_allclose(manifold.distances([base], points)[0], expected, **CLOSE)


def test_distances_hold_no_matrix_for_each_pair():
    manifold = km.KroneckerSPD((6, 2))
    points = random_points(manifold, 300)
    assert peak_bytes(lambda: manifold.distances(points)) < 4 * 8 * 300**2


@pytest.mark.parametrize("metric", [*METRICS, SymmetricPositiveDefinite])
@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([np.eye(2), np.eye(2)], "shapes"),
        ([np.diag([1.0, -1, 1]), np.eye(2)], "not positive definite"),
        ([np.eye(3) + np.eye(3, k=1), np.eye(2)], "not symmetric"),
        ([np.diag([1, np.nan, 1]), np.eye(2)], "NaN"),
        (km.KroneckerMatrix([np.ones((3, 3)), np.eye(2)]), "singular"),
    ],
)
def test_a_bad_point_is_named(metric, bad, message):
    manifold = km.KroneckerSPD((3, 2), metric=metric)
    good = manifold.random_point()
    for call in manifold.distances, manifold.mean, lambda two: manifold.coordinates(good, two):
        with pytest.raises(ValueError, match=rf"points\[1\].*{message}"):
            call([good, bad])
    with pytest.raises(ValueError, match=rf"others\[0\].*{message}"):
        manifold.distances([good], [bad])
    with pytest.raises(ValueError, match=message):
        manifold.coordinates(bad, [good])


def test_other_bad_arguments_are_refused():
    manifold = km.KroneckerSPD((3, 2))
    point = manifold.random_point()
    with pytest.raises(ValueError, match=r"points\[1\].*determinant 1.*normalize"):
        manifold.distances([point, [point[0], 2 * point[1]]])
    with pytest.raises(ValueError, match=r"points\[0\].*shapes"):
        manifold.coordinates(point, point)
    for call in manifold.distances, manifold.mean, lambda none: manifold.coordinates(point, none):
        with pytest.raises(ValueError, match="points is empty"):
            call([])
    for shape in (8,), (2, 7), (0, 8):
        with pytest.raises(ValueError, match="row of 8 coordinates"):
            manifold.from_coordinates(point, np.zeros(shape))
    with pytest.raises(ValueError, match="too far"):
        manifold.from_coordinates(point, np.full((1, 8), 1e4))


def test_coordinates_past_the_end_of_a_geodesic_are_refused():
    manifold = km.KroneckerSPD((3, 2), metric="bures-wasserstein")
    base, direction = [np.eye(3), np.eye(2)], np.eye(1, manifold.dim)
    near = manifold.from_coordinates(base, -0.9 * direction)
    assert np.allclose(manifold.coordinates(base, near), -0.9 * direction)
    with pytest.raises(ValueError, match="past the end of its geodesic"):
        manifold.from_coordinates(base, -3 * direction)


def test_a_posterior_in_place_of_its_covariance_is_named():
    posterior = km.fit(np.random.default_rng(0).normal(size=(20, 3, 2)))
    with pytest.raises(ValueError, match=r"points\[0\].*`covariance`.*not Posterior"):
        km.KroneckerSPD((3, 2)).distances([posterior])
