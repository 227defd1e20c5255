"""The two-loop recursion against BFGS's update of a dense inverse Hessian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kronmanifold._optimizers.two_loop import SecantPair, inverse_hessian_product
from tests.support import wishart_factors

SIZE = 5


@pytest.mark.parametrize("memory", [0, 1, 4])
@pytest.mark.parametrize("is_euclidean", [True, False])
def test_it_multiplies_by_the_dense_update(memory, is_euclidean):
    rng = np.random.default_rng(0)
    hessian, first_guess, metric = wishart_factors([SIZE] * 3)
    if is_euclidean:
        metric = np.eye(SIZE)
    initial = first_guess @ metric

    pairs = []
    dense = initial
    for step in rng.normal(size=(memory, SIZE)):
        change = np.linalg.solve(metric, hessian @ step)
        curvature = step @ metric @ change
        pairs.append(SecantPair(step, change, curvature))
        left = np.eye(SIZE) - np.outer(step, metric @ change) / curvature
        right = np.eye(SIZE) - np.outer(change, metric @ step) / curvature
        dense = left @ dense @ right + np.outer(step, metric @ step) / curvature

    vector = rng.normal(size=SIZE)
    expected = dense @ vector
    product = inverse_hessian_product(vector, pairs, initial.dot, lambda a, b: a @ metric @ b)
    assert_allclose(product, expected, rtol=1e-10)
