import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import (
    FAMILIES,
    ar_factors,
    draw,
    error,
    simulate,
    trade_array,
    wishart_factors,
    with_gaps,
)


@pytest.mark.parametrize("estimate", [lambda Y: km.fit(Y).covariance, km.mle], ids=["fit", "mle"])
def test_trade_eigenvalues_are_the_published_ones(estimate):
    expected = [[3.74, 1.30, 1.19], [3.05, 1.70, 1.26], [1.33, 1.00, 0.98]]
    for factor, values in zip(estimate(trade_array()).factors, expected, strict=True):
        spread = np.sqrt(factor.diagonal())
        assert_allclose(
            np.linalg.eigvalsh(factor / np.outer(spread, spread))[:-4:-1], values, atol=0.01
        )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(3))
def test_a_fifth_missing_costs_little_and_imputation_is_calibrated(family, seed):
    truth = wishart_factors((8, 6, 5), seed)
    Y = draw(truth, 60, seed + 10) + 3
    gappy = with_gaps(Y, 0.2, seed)
    posterior, complete = km.fit(gappy, family=family), km.fit(Y, family=family)
    assert posterior.converged and posterior.iterations <= 40 and posterior.elbo is None
    assert error(posterior.covariance, truth) < 1.35 * error(complete.covariance, truth)
    values, deviations = posterior.impute(gappy)
    missing = np.isnan(gappy)
    assert 0.92 < (np.abs(values - Y) < 1.96 * deviations)[missing].mean() < 0.97
    assert (values == Y)[~missing].all() and not deviations[~missing].any()
    assert np.all(posterior.df < complete.df)


@pytest.mark.parametrize("center", [True, False])
def test_mle_is_a_stationary_point_of_the_observed_likelihood(center):
    Y = with_gaps(simulate((3, 2), 25), 0.25)
    rows, manifold = Y.reshape(25, 6), km.KroneckerSPD((3, 2))

    def profile_likelihood(point):
        dense = np.kron(*point)
        precisions = np.zeros((25, 6, 6))
        for precision, seen in zip(precisions, ~np.isnan(rows), strict=True):
            precision[np.ix_(seen, seen)] = np.linalg.inv(dense[np.ix_(seen, seen)])
        pull = np.einsum("nab,nb->a", precisions, np.nan_to_num(rows))
        mean = center * np.linalg.solve(precisions.sum(axis=0), pull)
        return sum(
            scipy.stats.multivariate_normal(mean[seen], dense[np.ix_(seen, seen)]).logpdf(row[seen])
            for row, seen in zip(rows, ~np.isnan(rows), strict=True)
        )

    best = km.mle(Y, center=center).factors
    for _ in range(4):
        direction = manifold.random_tangent_vector(best)
        ahead, behind = (
            profile_likelihood(manifold.exp(best, t * direction)) for t in (1e-4, -1e-4)
        )
        assert abs(ahead - behind) / 2e-4 < 1e-5


@pytest.mark.parametrize(("share", "rho"), [(0.5, 0.5), (0.2, 0.99), (0.6, 0.9)])
@pytest.mark.parametrize("family", FAMILIES)
def test_em_converges_when_much_is_missing_or_correlations_are_strong(share, rho, family):
    truth = ar_factors((6, 5, 4), rho)
    posterior = km.fit(with_gaps(draw(truth, 50), share), family=family)
    assert posterior.converged and error(posterior.covariance, truth) < 0.4


def test_em_converges_far_from_separable():
    data = simulate((5, 5, 5), 30) * (0.02 + (np.ptp(np.indices((5, 5, 5)), axis=0) <= 1))
    assert km.fit(with_gaps(data, 0.1)).converged


def test_masks_empty_observations_and_other_optimizers_change_nothing():
    Y = with_gaps(simulate((4, 3), 30), 0.1)
    expected = km.fit(Y)
    masked = np.ma.masked_array(np.nan_to_num(Y, nan=99), np.isnan(Y))
    padded = np.concatenate([Y, np.full((5, 4, 3), np.nan)])
    for posterior in km.fit(masked), km.fit(padded), km.fit(Y, optimizer="trust-regions"):
        assert error(posterior.covariance, expected.covariance) < 1e-5
        assert posterior.df == pytest.approx(expected.df)


def test_a_cell_that_is_never_observed_has_no_mean():
    Y = simulate((4, 3), 30)
    gappy = Y.copy()
    gappy[:, 1, 2] = np.nan
    posterior = km.fit(gappy)
    never = np.isnan(gappy[0])
    assert (np.isnan(posterior.mean) == never).all()
    assert all((np.isnan(part) == never).all() for part in posterior.impute(gappy))
    assert_allclose(posterior.log_predictive(Y), posterior.log_predictive(gappy))
    assert np.isfinite(km.fit(gappy, center=False).impute(gappy)).all()


@pytest.mark.parametrize("family", FAMILIES)
def test_an_interval_widens_with_its_own_pairs_gaps(family):
    Y = draw(ar_factors((4, 6), 0.0), 100)
    gappy = Y.copy()
    gappy[:75, 0] = np.nan
    full, widths = (
        np.ptp(km.fit(data, family=family, intervals="model").correlation_interval(0), axis=0)
        for data in (Y, gappy)
    )
    assert widths[0, 1] / full[0, 1] == pytest.approx(2, rel=0.1)
    assert widths[2, 3] / full[2, 3] == pytest.approx(1, rel=0.02)


def test_what_cannot_be_fitted_is_refused_by_name():
    Y = simulate((4, 3), 30)
    Y[:, :, 1] = np.nan
    with pytest.raises(ValueError, match="mode 1, level 1 is never observed"):
        km.fit(Y)
    with pytest.raises(ValueError, match="No maximum-likelihood"):
        km.mle(with_gaps(simulate((6, 3), 4), 0.3), max_iterations=300)


@pytest.mark.parametrize("seed", [0, 1, 4, 6])
def test_an_erratic_run_to_a_singular_factor_is_no_estimate(seed):
    with pytest.raises(ValueError, match="No maximum-likelihood"):
        km.mle(with_gaps(simulate((6, 3), 4, seed), 0.3, seed), max_iterations=300)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"tails": "t"}, {"pool_mean": 0}], ids=str)
def test_a_problem_with_gaps_is_that_of_the_last_round(family, options):
    gappy = with_gaps(simulate((4, 3), 30), 0.1)
    problem, expected = (
        f(gappy, family=family, **options) for f in (km.VariationalProblem, km.fit)
    )
    posterior = problem.posterior(km.LBFGS(min_gradient_norm=1e-8).run(problem).point)
    assert error(posterior.covariance, expected.covariance) < 1e-6 and posterior.elbo is None
    assert_allclose(posterior.mean, expected.mean)
    assert_allclose(posterior.df, expected.df)
    assert km.check_derivatives(problem, rng=0)


def test_long_doubles_with_gaps_are_fitted_in_float64():
    Y = with_gaps(simulate((3, 2), 30), 0.1)
    wide = Y.astype(np.longdouble)
    values, _ = km.fit(wide, design=np.arange(30)).impute(wide, design=np.arange(30))
    expected, _ = km.fit(Y, design=np.arange(30)).impute(Y, design=np.arange(30))
    assert values.dtype == np.float64
    assert np.array_equal(values, expected)
