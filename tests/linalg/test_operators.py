"""One suite that every kind of covariance `Operator` passes against its dense twin.

A new kind joins by a line in `KINDS`: a function that gives an operator and its dense matrix.
"""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from kronmanifold._linalg import common_basis as in_basis
from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.operators import Kronecker, KroneckerPlusLowRank, Operator, Unstructured
from tests.linalg.covariance_kinds import concrete_kinds
from tests.linalg.kinds import KINDS as FACTORS
from tests.support import kron, wishart_factors


def kronecker(*names):
    """The product of the named kinds of factor."""
    factors = [FACTORS[name].make() for name in names]
    return Kronecker(factors), kron([FACTORS[name].matrix for name in names])


def plus_low_rank(excess, *names):
    base, dense = kronecker(*names)
    root = kron([factor.root for factor in base.factors])
    columns, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(root.shape[1], len(excess))))
    loadings = root @ columns
    operator = KroneckerPlusLowRank(base, columns.T, np.array(excess))
    return operator, dense + (loadings * excess) @ loadings.T


def unstructured(*dims):
    order = math.prod(dims)
    dense = np.cov(np.random.default_rng(0).normal(size=(order, 3 * order)))
    return Unstructured(Cholesky.of(dense), dims), dense


def with_noise(*names):
    signal, dense = kronecker(*names)
    noise = wishart_factors(signal.dims)
    common = CommonBasis(signal.factors, list(map(Cholesky.of, noise)))
    return common.covariance, dense + kron(noise)


def with_noise_and_low_rank(excess, *names):
    base, dense = with_noise(*names)
    columns, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(len(dense), len(excess))))
    loadings = rows_of(base.colour(columns.T.reshape(-1, *base.ranks))).T
    operator = KroneckerPlusLowRank(base, columns.T, np.array(excess))
    return operator, dense + (loadings * excess) @ loadings.T


KINDS = {
    "unstructured": lambda: unstructured(3, 4),
    "one mode": lambda: kronecker("banded"),
    "kronecker": lambda: kronecker("cholesky", "equicorrelated"),
    "three modes": lambda: kronecker("diagonal", "cholesky", "banded"),
    "singular kronecker": lambda: kronecker("subspace", "cholesky"),
    "plus low rank": lambda: plus_low_rank([4.0, 0.5, 2.0], "cholesky", "diagonal"),
    "minus low rank": lambda: plus_low_rank([-0.6, 1.0], "banded", "equicorrelated"),
    "singular plus low rank": lambda: plus_low_rank([4.0, 0.5], "diagonal", "subspace"),
    "one mode with noise": lambda: with_noise("banded"),
    "with noise": lambda: with_noise("cholesky", "equicorrelated"),
    "three modes with noise": lambda: with_noise("diagonal", "cholesky", "banded"),
    "with noise and low rank": lambda: with_noise_and_low_rank([4.0, -0.5], "banded", "cholesky"),
}


def pseudo_inverse(dense):
    return np.linalg.pinv(dense, rcond=1e-12, hermitian=True)


def embedded(operator, dense):
    """The first mode gains two levels, and the others stay as they are."""
    size, *other_sizes = operator.dims
    embedding = np.random.default_rng(1).normal(size=(size + 2, size))
    whole = np.kron(embedding, np.eye(math.prod(other_sizes)))
    return operator.embedded([embedding] + [None] * len(other_sizes)), whole @ dense @ whole.T


# Each operator that a method returns must pass the whole suite too.
FORMS = {
    "plain": lambda operator, dense: (operator, dense),
    "scaled": lambda operator, dense: (operator.scaled(3), 3 * dense),
    "inverse": lambda operator, dense: (operator.inverse(), pseudo_inverse(dense)),
    "embedded": embedded,
}


@pytest.fixture(params=[(kind, form) for kind in KINDS for form in FORMS], ids=", ".join)
def twins(request):
    kind, form = request.param
    return FORMS[form](*KINDS[kind]())


@pytest.fixture
def rng():
    return np.random.default_rng(2)


def close(ours, theirs):
    assert np.shape(ours) == np.shape(theirs)
    assert_allclose(ours, theirs, atol=1e-9 * np.abs(theirs).max(initial=0), rtol=0)


def rows_of(arrays):
    return arrays.reshape(len(arrays), math.prod(arrays.shape[1:]))


def test_every_kind_is_in_the_table():
    listed = {type(operator) for operator, _ in (make() for make in KINDS.values())}
    assert concrete_kinds(Operator) <= listed


def test_its_matrix_and_variances_are_the_dense_ones(twins):
    operator, dense = twins
    assert operator.order == len(dense)
    close(operator.dense(), dense)
    close(operator.diagonal(), dense.diagonal().reshape(operator.dims))


def test_its_rank_and_determinant_are_those_of_the_non_zero_eigenvalues(twins):
    operator, dense = twins
    values = np.linalg.eigvalsh(dense)
    non_zero = values[values > 1e-12 * values[-1]]
    assert math.prod(operator.ranks) == len(non_zero)
    assert operator.logdet() == pytest.approx(np.log(non_zero).sum(), abs=1e-7)


def check_entries(operator, dense, stack, rng):
    rows = rng.integers(len(dense), size=(*stack, 40))
    for width in (3, 30):  # Small and large blocks are gathered in different ways.
        columns = rng.integers(len(dense), size=(*stack, width))
        blocks = operator.entries(
            np.unravel_index(rows, operator.dims), np.unravel_index(columns, operator.dims)
        )
        close(blocks, dense[rows[..., :, None], columns[..., None, :]])


@pytest.mark.parametrize("stack", [(), (2,)])
def test_its_entries_are_blocks_of_the_matrix(twins, stack, rng):
    check_entries(*twins, stack, rng)


@pytest.mark.parametrize("stack", [(), (2,)])
@pytest.mark.parametrize("form", FORMS)
def test_a_large_sum_gives_its_entries_a_few_rows_at_a_time(form, stack, rng, monkeypatch):
    monkeypatch.setattr(in_basis, "MOST_DENSE_ORDER", 0)
    monkeypatch.setattr(in_basis, "_BATCH_CELLS", 500)
    operator, dense = FORMS[form](*KINDS["with noise"]())
    assert not operator.has_cheap_entries
    check_entries(operator, dense, stack, rng)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_it_multiplies_a_stack(twins, count, rng):
    operator, dense = twins
    arrays = rng.normal(size=(count, *operator.dims))
    close(operator.multiply(arrays), (rows_of(arrays) @ dense).reshape(arrays.shape))


def test_colouring_applies_a_root_that_whitening_undoes(twins):
    operator, dense = twins
    units = np.eye(math.prod(operator.ranks)).reshape(-1, *operator.ranks)
    coloured = operator.colour(units)
    assert coloured.shape == (len(units), *operator.dims)
    close(rows_of(coloured).T @ rows_of(coloured), dense)
    close(operator.whiten(coloured), units)


def test_colouring_applies_the_transposed_root_too(twins, rng):
    operator, dense = twins
    arrays = rng.normal(size=(3, *operator.dims))
    noise = operator.colour(arrays, transpose=True)
    assert noise.shape == (3, *operator.ranks)
    close(rows_of(operator.colour(noise)), rows_of(arrays) @ dense)


def test_whitening_gives_mahalanobis_products(twins, rng):
    operator, dense = twins
    arrays = rng.normal(size=(4, *operator.dims))
    white = rows_of(operator.whiten(arrays))
    close(white @ white.T, rows_of(arrays) @ pseudo_inverse(dense) @ rows_of(arrays).T)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "singular" not in kind])
def test_its_averages_are_those_of_generalised_least_squares(kind, rng):
    operator, dense = KINDS[kind]()
    size, *other_sizes = operator.dims
    repeat = np.kron(np.ones((size, 1)), np.eye(math.prod(other_sizes)))
    weighted = np.linalg.solve(dense, repeat)
    covariance = np.linalg.inv(repeat.T @ weighted)
    arrays = rng.normal(size=(3, *operator.dims))

    close(operator.of_averages([0]).dense(), covariance)
    expected = rows_of(arrays) @ weighted @ covariance
    close(operator.averages(arrays, [0]), expected.reshape(3, 1, *other_sizes))


def test_it_changes_neither_its_arguments_nor_itself(twins, rng):
    operator, dense = twins
    shapes = {"multiply": operator.dims, "whiten": operator.dims, "colour": operator.ranks}
    for method, shape in shapes.items():
        arrays = rng.normal(size=(2, *shape))
        before = arrays.copy()
        getattr(operator, method)(arrays).fill(0)
        assert_array_equal(arrays, before)
    levels = np.unravel_index(np.arange(len(dense)), operator.dims)
    operator.entries(levels, levels).fill(0)
    operator.dense().fill(0)
    operator.scaled(2)
    close(operator.dense(), dense)


@pytest.mark.parametrize("name", FACTORS)
def test_a_kronecker_product_applies_its_transposed_root(name, rng):
    operator, dense = kronecker(name, "cholesky")
    arrays = rng.normal(size=(3, *operator.dims))
    noise = operator.colour(arrays, transpose=True)
    close(rows_of(operator.colour(noise)), rows_of(arrays) @ dense)


def test_rotating_to_the_levels_whitens_by_the_symmetric_root_of_the_correlations(rng):
    operator, dense = kronecker("cholesky", "diagonal")
    arrays = rng.normal(size=(3, *operator.dims))
    spread = np.sqrt(dense.diagonal())
    values, vectors = np.linalg.eigh(dense / spread / spread[:, None])
    expected = (rows_of(arrays) / spread) @ (vectors / np.sqrt(values)) @ vectors.T
    close(rows_of(operator.to_levels(operator.whiten(arrays))), expected)
