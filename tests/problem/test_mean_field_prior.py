"""Mean-field's weak prior, which is centred on the fit where a mode has few fibres."""

import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions

import kronmanifold as km
from tests.support import ar_factors, draw, error, with_gaps

TRUTH = [*ar_factors([30], 0.5), *ar_factors([8], 0.7)]


@pytest.mark.parametrize(
    ("share", "options"),
    [(0, {}), (0, {"structure": {1: "ar1"}}), (0, {"tails": "t"}), (0.05, {})],
    ids=["plain", "ar1", "t", "missing"],
)
def test_a_mode_with_few_fibres_leaves_the_other_unbiased(share, options):
    found = []
    for seed in range(5):
        Y = with_gaps(draw(TRUTH, 8, seed), share)
        posterior = km.fit(Y, family="mean-field", tol=1e-4, **options)
        found.append(posterior.correlation(1).diagonal(1).mean())
    assert np.mean(found) == pytest.approx(0.7, abs=0.03)


def test_with_four_fibres_for_each_level_the_correlations_are_those_of_maximum_likelihood():
    Y = draw(TRUTH, 20)
    posterior = km.fit(Y, family="mean-field")
    for mode, factor in enumerate(km.mle(Y).factors):
        spreads = np.sqrt(factor.diagonal())
        expected = factor / np.outer(spreads, spreads)
        np.testing.assert_allclose(posterior.correlation(mode), expected, atol=1e-6)


@pytest.mark.parametrize("share", [0, 0.05])
def test_the_optimum_of_the_problem_is_the_fit(share):
    Y = with_gaps(draw(TRUTH, 8), share)
    problem = km.VariationalProblem(Y, family="mean-field")
    result = TrustRegions(verbosity=0).run(problem, initial_point=problem.initial_point())
    fitted = km.fit(Y, family="mean-field")
    assert error(problem.posterior(result.point).covariance, fitted.covariance) < 1e-5
