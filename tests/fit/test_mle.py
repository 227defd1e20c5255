"""What `mle` gives beside the covariance."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import heavy_tailed, labelled, simulate


def test_the_coefficients_of_complete_data_are_least_squares_with_labels():
    Y = simulate((3, 2), 40)
    dose = np.linspace(0, 1, 40)
    estimate = km.mle(labelled(Y), design={"dose": dose})
    design = np.column_stack([np.ones(40), dose])
    expected = np.linalg.lstsq(design, Y.reshape(40, -1))[0].reshape(2, 3, 2)
    assert_allclose(estimate.coefficients, expected)
    assert_allclose(estimate.coefficients.sel(coefficient="dose", site="site b"), expected[1, 1])
    assert_allclose(estimate.fitted_mean, Y.mean(axis=0))
    assert estimate.tail_df == np.inf


def test_the_weights_and_the_mean_are_those_of_the_fitted_tails():
    Y = heavy_tailed(simulate((3, 2), 300), 4)
    estimate = pickle.loads(pickle.dumps(km.mle(Y, tails="t")))
    residuals = (Y - estimate.fitted_mean).reshape(300, 6)
    distances = np.einsum("ia,ai->i", residuals, estimate.solve(residuals.T))
    assert 3 < estimate.tail_df < 5.5
    assert_allclose(estimate.weights, (estimate.tail_df + 6) / (estimate.tail_df + distances))
    assert_allclose(estimate.weights @ residuals, 0, atol=1e-4)


def test_it_says_whether_it_converged():
    Y = simulate((3, 4), 20)
    assert km.mle(Y).converged
    with pytest.warns(km.ConvergenceWarning):
        estimate = km.mle(Y, max_iterations=1)
    assert (estimate.converged, estimate.iterations) == (False, 1)


def test_its_inverse_and_its_multiples_are_plain_matrices():
    estimate = km.mle(simulate((3, 2), 20))
    assert {type(estimate.inverse()), type(2 * estimate), type(estimate / 2)} == {
        km.KroneckerMatrix
    }


def test_the_estimate_still_serves_as_a_plain_matrix():
    estimate = km.mle(np.random.default_rng(0).normal(size=(40, 4, 3)))
    assert_allclose(np.mean(estimate), estimate.to_dense().mean())
    assert_allclose(km.KroneckerMatrix(estimate.factors).to_dense(), estimate.to_dense())
