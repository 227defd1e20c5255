"""One suite that every kind of factor passes against its dense twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._linalg.factors import Factor, SavedFactor
from tests.linalg.covariance_kinds import concrete_kinds

from .kinds import KINDS, D

FORMS = {
    "plain": lambda factor, matrix: (factor, matrix),
    "scaled": lambda factor, matrix: (factor.scaled(3), 3 * matrix),
    "inverse": lambda factor, matrix: (factor.inverse(), np.linalg.pinv(matrix)),
    "scaled inverse": lambda factor, matrix: (
        factor.inverse().scaled(3),
        3 * np.linalg.pinv(matrix),
    ),
}


@pytest.fixture(params=[(kind, form) for kind in KINDS for form in FORMS], ids=", ".join)
def twins(request):
    kind, form = request.param
    return FORMS[form](KINDS[kind].make(), KINDS[kind].matrix)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def close(ours, theirs):
    assert_allclose(ours, theirs, atol=1e-10 * max(1, np.abs(theirs).max()), rtol=0)


@pytest.mark.parametrize("axis", range(3))
def test_it_multiplies_solves_whitens_and_colours_along_any_axis(twins, axis, rng):
    factor, matrix = twins
    array = np.moveaxis(rng.normal(size=(D, 2, 3)), 0, axis).copy()

    def applied(dense):
        return np.moveaxis(np.tensordot(dense, array, (1, axis)), 0, axis)

    close(factor.multiply(array, axis), applied(matrix))
    close(factor.solve(array, axis), applied(np.linalg.pinv(matrix)))
    close(factor.whiten(factor.multiply(array, axis), axis), factor.colour(array, axis, True))
    if factor.rank == D:
        close(factor.colour(factor.whiten(array, axis), axis), array)
        block, spare = array.copy(), np.empty_like(array)
        close(factor.move()(block, axis, spare), factor.whiten(array, axis))


def test_its_entries_and_determinant_are_the_dense_ones(twins, rng):
    factor, matrix = twins
    rows = rng.integers(D, size=(9, 1))
    columns = rng.integers(D, size=7)
    close(factor.entries(rows, columns), matrix[rows, columns])
    close(factor.precision_entries(rows, columns), np.linalg.pinv(matrix)[rows, columns])
    close(factor.variances, matrix.diagonal())
    close(factor.matrix, matrix)
    close(factor.logdet, np.log(np.linalg.eigvalsh(matrix)[-factor.rank :]).sum())
    if isinstance(factor, SavedFactor):
        close(type(factor).from_array(factor.to_array()).matrix, matrix)


def test_its_root_and_whitener_have_their_shapes_and_undo_each_other(twins):
    factor, matrix = twins
    assert factor.root.shape == factor.whitener.T.shape == (D, np.linalg.matrix_rank(matrix))
    assert factor.pivots.shape == (factor.rank,)
    close(factor.whitener @ factor.root, np.eye(factor.rank))
    close(factor.precision, np.linalg.pinv(matrix))


def test_every_kind_is_in_the_table():
    factors = [kind.make() for kind in KINDS.values()]
    listed = {type(form) for factor in factors for form in (factor, factor.inverse())}
    assert concrete_kinds(Factor) <= listed
