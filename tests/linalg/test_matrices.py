"""Each structured covariance against its dense twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, cg

import kronmanifold as km
from tests.support import kron, scatter_of, simulate, wishart_factors


def assert_acts_as(matrix, dense):
    right = np.random.default_rng(0).normal(size=(len(dense), 3))
    inverse, values = np.linalg.pinv(dense, 1e-12), np.linalg.eigvalsh(dense)
    close = {"rtol": 1e-8, "atol": 1e-8}
    assert matrix.shape == dense.shape
    assert_allclose(matrix.to_dense(), dense, **close)
    assert_allclose(matrix @ right, dense @ right, **close)
    assert_allclose(right.T @ matrix, right.T @ dense, **close)
    assert_allclose(aslinearoperator(matrix) @ right[:, 0], dense @ right[:, 0], **close)
    assert_allclose(matrix.solve(right), inverse @ right, **close)
    assert_allclose(matrix.inverse().to_dense(), inverse, **close)
    assert_allclose((np.float64(2) * matrix * 3 / 4).to_dense(), 1.5 * dense, **close)
    assert_allclose(matrix.diagonal(), dense.diagonal(), **close)
    assert_allclose(matrix.trace(), dense.trace(), **close)
    assert_allclose(matrix.logdet(), np.log(values[values > 1e-12 * values[-1]]).sum(), **close)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(0, 99))
def test_kronecker_matrix_acts_as_np_kron(dims, seed):
    factors = [f + 0.1 * np.eye(len(f)) for f in wishart_factors(dims, seed)]
    assert_acts_as(km.KroneckerMatrix(factors), kron(factors))


def test_a_singular_factor_acts_on_its_subspace():
    half = np.random.default_rng(0).normal(size=(4, 2)) * [[1], [0], [3], [1]]
    factors = [half @ half.T, *wishart_factors([3])]
    assert_acts_as(km.KroneckerMatrix(factors), kron(factors))


@pytest.mark.parametrize("n", [5, 40])
def test_kronecker_plus_low_rank_acts_as_its_dense_form(n):
    Y, factors = simulate((3, 4), n), wishart_factors((3, 4), 5)
    prior = km.InverseWishart(15, km.KroneckerMatrix(factors))
    covariance = km.fit(Y, family="exact", prior=prior).covariance
    assert_acts_as(covariance, (kron(factors) + scatter_of(Y)) / (n + 1))


def test_scipy_solves_with_it():
    matrix, right = km.KroneckerMatrix(wishart_factors((3, 4))), np.arange(12.0)
    assert_allclose(cg(aslinearoperator(matrix), right, rtol=1e-12)[0], matrix.solve(right))


def test_it_shares_no_memory_with_its_caller():
    factors = [np.eye(2), np.eye(3)]
    matrix = km.KroneckerMatrix(factors)
    factors[0] *= 5
    matrix.factors[1] *= 5
    assert matrix.trace() == 6


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        (np.ones((2, 3)), "square"),
        ([[1, 2], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0], [0, -1e-30]], "not positive definite"),
        ([[np.nan]], "finite"),
    ],
)
def test_a_bad_factor_is_named(factor, message):
    with pytest.raises(ValueError, match=f"Factor 1 .*{message}"):
        km.KroneckerMatrix([np.eye(2), factor])


def test_a_huge_dense_result_and_a_wrong_operand_are_refused():
    matrix = km.KroneckerMatrix([np.eye(100)] * 3)
    with pytest.raises(ValueError, match=r"8,000.0 GB.*solve"):
        matrix.to_dense()
    with pytest.raises(ValueError, match="ravel"):
        matrix @ np.ones((100, 100, 100))
