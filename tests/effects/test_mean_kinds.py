"""What every kind of mean must do, against dense algebra on the flattened observations."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._data.blocks import Blocks, cell_moments
from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.operators import Kronecker, Unstructured
from kronmanifold._model.mean import Known, Mean, Pooled, Regression

COUNT = 14
DIMS = (3, 2, 4)
CELLS = 24
ALL_ROWS = slice(0, COUNT)
SOME_ROWS = slice(3, 9)

RNG = np.random.default_rng(0)
Y = 5 + RNG.normal(size=(COUNT, *DIMS))
Y_WITH_GAPS = np.where(RNG.random(Y.shape) < 0.15, np.nan, Y)
STATED = RNG.normal(size=DIMS)
ONES = np.ones((COUNT, 1))
DESIGN = np.column_stack([ONES, RNG.normal(size=(COUNT, 2))])
MATRICES = [np.cov(RNG.normal(size=(size, 3 * size))) for size in DIMS]
COVARIANCE = reduce(np.kron, MATRICES)
PRECISION = np.linalg.inv(COVARIANCE)
every_form = pytest.mark.parametrize(
    "covariance",
    [Kronecker(list(map(Cholesky.of, MATRICES))), Unstructured(Cholesky.of(COVARIANCE), DIMS)],
    ids=["kronecker", "unstructured"],
)


class Case(NamedTuple):
    """A mean, and the same in dense form: `offset + design B basisᵀ`, for any matrix B."""

    mean: Mean
    design: np.ndarray
    basis: np.ndarray
    offset: np.ndarray = np.zeros(DIMS)

    @property
    def regressors(self):
        return np.kron(self.design, self.basis)


def constant_along(*modes):
    parts = [np.ones((size, 1)) if k in modes else np.eye(size) for k, size in enumerate(DIMS)]
    return reduce(np.kron, parts)


CASES = {
    "known": Case(Known(COUNT, STATED), ONES, np.empty((CELLS, 0)), STATED),
    "cell means": Case(Regression(COUNT), ONES, np.eye(CELLS)),
    "regression": Case(Regression(COUNT, DESIGN), DESIGN, np.eye(CELLS)),
    "pooled": Case(Pooled(COUNT, None, [1], DIMS), ONES, constant_along(1)),
    "pooled regression": Case(Pooled(COUNT, DESIGN, [0, 2], DIMS), DESIGN, constant_along(0, 2)),
}
pytestmark = pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))


def hat_matrix(regressors, precision):
    weighted = regressors.T @ precision
    return regressors @ np.linalg.solve(weighted @ regressors, weighted)


@pytest.mark.parametrize("data", [Y, Y_WITH_GAPS], ids=["complete", "gaps"])
def test_the_start_leaves_the_residuals_of_least_squares(case, data):
    values = (data - case.offset).ravel()
    seen = ~np.isnan(values)
    solution = np.linalg.pinv(case.regressors[seen]) @ values[seen]
    expected = (values - case.regressors @ solution).reshape(data.shape)

    blocks = Blocks(data)
    coefficients, squares = case.mean.start(blocks, cell_moments(blocks))
    residuals = case.mean.residuals(coefficients, data[SOME_ROWS], SOME_ROWS)
    assert_allclose(residuals, expected[SOME_ROWS], atol=1e-11)
    assert_allclose(squares, np.nansum(expected**2, axis=0), rtol=1e-11)


@pytest.mark.parametrize("weights", [None, np.linspace(0.5, 2, COUNT)], ids=["equal", "weighted"])
def test_a_leverage_is_an_observations_mean_diagonal_of_the_hat_matrix(case, weights):
    each = np.ones(COUNT) if weights is None else weights
    hat = hat_matrix(case.regressors, np.kron(np.diag(each), PRECISION))
    expected = hat.diagonal().reshape(COUNT, CELLS).mean(axis=1) / each

    inverse_gram = np.linalg.inv(case.mean.gram(weights))
    assert_allclose(case.mean.leverages(inverse_gram, SOME_ROWS), expected[SOME_ROWS], atol=1e-11)


@every_form
def test_the_projection_is_orthogonal_in_the_covariances_metric(case, covariance):
    columns = case.design.shape[1]
    change = np.random.default_rng(1).normal(size=(columns, *DIMS))
    expected = change.reshape(columns, CELLS) @ hat_matrix(case.basis, PRECISION).T
    projected = case.mean.project(change, covariance)
    assert_allclose(projected, expected.reshape(change.shape), atol=1e-11)


@every_form
def test_spent_and_error_account_for_what_the_fit_hides_of_the_scatter(case, covariance):
    hat = hat_matrix(case.regressors, np.kron(np.eye(COUNT), PRECISION))
    fitted_covariance = hat @ np.kron(np.eye(COUNT), COVARIANCE)
    expected = np.einsum("iaib->ab", fitted_covariance.reshape(COUNT, CELLS, COUNT, CELLS))

    hidden = case.mean.spent * COVARIANCE
    error = case.mean.error(covariance)
    if error is not None:
        hidden += case.design.shape[1] * error.dense()
    assert_allclose(hidden, expected, atol=1e-10)


def test_a_subset_keeps_its_own_rows_of_the_design(case):
    rows = np.array([0, 4, 5, 9, 13])
    subset = case.mean.subset(rows)
    assert subset.count == len(rows)
    assert_allclose(subset.gram(), case.design[rows].T @ case.design[rows])
    assert_allclose(case.mean.rows(ALL_ROWS), case.design)
