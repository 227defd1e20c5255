"""One suite that every kind of factor passes against its dense twin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._matrices.factors.banded import Banded
from kronmanifold._matrices.factors.base import SavedFactor
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.factors.equicorrelated import Equicorrelated
from kronmanifold._matrices.factors.subspace import OnSubspace
from tests.support import wishart_factors

D = 6
RNG = np.random.default_rng(0)
[MATRIX], VARIANCES, ROOT = wishart_factors([D]), RNG.uniform(1, 9, D), RNG.normal(size=(D, 4))
ROWS = np.tril(RNG.uniform(0.5, 1, (D, 3)))
WHITENER = sum(np.diag(ROWS[lag:, lag], -lag) for lag in range(3))
SHARED = (np.eye(D) * 0.7 + 0.3) * np.sqrt(np.outer(VARIANCES, VARIANCES))
KINDS = {
    "banded": (lambda: Banded(ROWS), np.linalg.inv(WHITENER.T @ WHITENER)),
    "equicorrelated": (lambda: Equicorrelated(VARIANCES, np.log(2.5 / 0.7)), SHARED),
    "cholesky": (lambda: Cholesky.of(MATRIX), MATRIX),
    "diagonal": (lambda: Diagonal(VARIANCES), np.diag(VARIANCES)),
    "subspace": (lambda: OnSubspace(ROOT), ROOT @ ROOT.T),
}


@pytest.fixture(params=[(k, f) for k in KINDS for f in ("plain", "scaled", "inverse")], ids=str)
def twins(request):
    (make, matrix), form = KINDS[request.param[0]], request.param[1]
    if form == "inverse":
        return make().inverse(), np.linalg.pinv(matrix)
    return (make().scaled(3), 3 * matrix) if form == "scaled" else (make(), matrix)


def close(ours, theirs):
    assert_allclose(ours, theirs, atol=1e-10 * max(1, np.abs(theirs).max()), rtol=0)


@pytest.mark.parametrize("axis", range(3))
def test_it_multiplies_solves_whitens_and_colours_along_any_axis(twins, axis):
    factor, matrix = twins
    array = np.moveaxis(RNG.normal(size=(D, 2, 3)), 0, axis).copy()

    def applied(dense):
        return np.moveaxis(np.tensordot(dense, array, (1, axis)), 0, axis)

    close(factor.multiply(array, axis), applied(matrix))
    close(factor.solve(array, axis), applied(np.linalg.pinv(matrix)))
    close(factor.whiten(factor.multiply(array, axis), axis), factor.colour(array, axis, True))
    if factor.rank == D:
        close(factor.colour(factor.whiten(array, axis), axis), array)
        block, spare = array.copy(), np.empty_like(array)
        close(factor.move()(block, axis, spare), factor.whiten(array, axis))


def test_its_entries_and_determinant_are_the_dense_ones(twins):
    factor, matrix = twins
    rows, columns = RNG.integers(D, size=(9, 1)), RNG.integers(D, size=7)
    close(factor.entries(rows, columns), matrix[rows, columns])
    close(factor.precision_entries(rows, columns), np.linalg.pinv(matrix)[rows, columns])
    close(factor.variances, matrix.diagonal())
    close(factor.matrix, matrix)
    close(factor.logdet, np.log(np.linalg.eigvalsh(matrix)[-factor.rank :]).sum())
    if isinstance(factor, SavedFactor):
        close(type(factor).from_array(factor.to_array()).matrix, matrix)
