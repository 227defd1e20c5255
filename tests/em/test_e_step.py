"""The E-step, with and without missing values, against dense conditioning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.operators import Kronecker, Unstructured
from kronmanifold._model.conditioning import Conditioning
from kronmanifold._model.e_step import ByFactors, Conditions, EStep
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.tails import Student
from tests.support import kron, simulate, wishart_factors, with_gaps

DIMS = (3, 4)
COUNT = 30
FACTORS = wishart_factors(DIMS, 7)
ROOTS = [Cholesky.of(factor) for factor in FACTORS]
PRECISION = np.linalg.inv(kron(FACTORS))
TAILS = Student(5.0, needs_leverage=False)
DATA = {"complete": simulate(DIMS, COUNT), "with gaps": with_gaps(simulate(DIMS, COUNT), 0.2)}
COVARIANCES = {
    "kronecker": Kronecker(ROOTS),
    "unstructured": Unstructured(Cholesky.of(kron(FACTORS)), DIMS),
}


@pytest.fixture(params=DATA)
def Y(request):
    return DATA[request.param]


@pytest.fixture(params=COVARIANCES)
def e_step(request, Y):
    """At a mean of zero."""
    data = from_observations(Y, Model(tails=TAILS))
    given = Conditions(
        covariance=COVARIANCES[request.param],
        coefficients=np.zeros((1, *DIMS)),
        gram=data.mean.gram(),
        tails=TAILS,
        is_restricted=False,
    )
    conditioning = Conditioning(data).under(given.covariance, 1e-9)
    return EStep(data, conditioning, given, ByFactors([ROOTS], data.metadata.statistic_types))


def dense_conditioning(Y):
    """The completed rows, the conditional covariance of each, and their weights."""
    rows = Y.reshape(COUNT, -1).copy()
    covariances = np.zeros((COUNT, *PRECISION.shape))
    cells = (~np.isnan(rows)).sum(axis=1)
    for row, covariance in zip(rows, covariances, strict=True):
        gaps = np.isnan(row)
        block = np.linalg.inv(PRECISION[np.ix_(gaps, gaps)])
        covariance[np.ix_(gaps, gaps)] = block
        row[gaps] = -block @ PRECISION[np.ix_(gaps, ~gaps)] @ row[~gaps]
    distances = np.einsum("ia,ab,ib->i", rows, PRECISION, rows)
    return rows, covariances, (5 + cells) / (5 + distances)


def test_the_expected_scatter_is_the_dense_one(Y, e_step):
    rows, covariances, weights = dense_conditioning(Y)
    scatter = rows.T * weights @ rows / weights.mean() + covariances.sum(axis=0)
    whitener = kron([np.linalg.inv(np.linalg.cholesky(factor)) for factor in FACTORS])
    white = (whitener @ scatter @ whitener.T).reshape(*DIMS, *DIMS)

    assert_allclose(e_step.weights, weights)
    assert_allclose(e_step.completed_residuals().reshape(rows.shape), rows)
    assert_allclose(e_step.squares.ravel(), scatter.diagonal())
    for statistics in e_step.sums, e_step.scatter.statistics(ROOTS):
        assert_allclose(statistics[0], np.einsum("ajbj->ab", white))
        assert_allclose(statistics[1], np.einsum("iaib->ab", white))


def test_batches_add_up_to_the_whole(e_step):
    halves = [e_step.of_rows(rows, 1.0) for rows in np.split(np.arange(COUNT), 2)]
    first, second = (half.statistics(ROOTS) for half in halves)
    for mode, whole in enumerate(e_step.sums):
        assert_allclose(first[mode] + second[mode], whole)


def test_the_step_of_the_mean_nears_generalised_least_squares(Y, e_step):
    rows, covariances, weights = dense_conditioning(Y)
    observed_precisions = PRECISION - PRECISION @ covariances @ PRECISION
    information = np.tensordot(weights, observed_precisions, 1)
    best = np.linalg.solve(information, PRECISION @ (weights @ rows))
    miss = e_step.mean_change().ravel() - best
    assert miss @ information @ miss < 0.02 * best @ information @ best


def test_draws_fill_the_missing_cells_and_only_the_mean_moves_the_others(Y, e_step):
    drawn = e_step.residuals().values
    assert np.isfinite(drawn).all()
    assert_allclose(np.nanstd(drawn - Y, axis=0), 0, atol=1e-12)
