"""t tails, against SciPy's density, and the exact family with tails and gaps."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import (
    ALL_FAMILIES,
    correlation_of,
    draw,
    error,
    heavy_tailed,
    serology,
    simulate,
    wishart_factors,
    with_gaps,
)

TRUTH = wishart_factors((8, 6))


@pytest.mark.parametrize("share", [0, 0.2])
def test_mle_is_a_stationary_point_of_the_t_likelihood(share):
    Y = with_gaps(heavy_tailed(simulate((3, 2), 40), 4), share)
    best, manifold = km.mle(Y, tails=4, center=False).factors, km.KroneckerSPD((3, 2))

    def likelihood(point):
        dense, rows = np.kron(*point), Y.reshape(40, 6)
        pairs = zip(rows, ~np.isnan(rows), strict=True)
        return sum(
            scipy.stats.multivariate_t(shape=dense[s][:, s], df=4).logpdf(y[s]) for y, s in pairs
        )

    for direction in manifold.basis(best):
        ahead, behind = (likelihood(manifold.exp(best, t * direction)) for t in (1e-4, -1e-4))
        assert abs(ahead - behind) / 2e-4 < 1e-5


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_the_tails_are_found_and_predictions_use_them(family):
    Y = heavy_tailed(draw(TRUTH, 1000), 4)
    posterior = km.fit(Y, tails="t", family=family, center=False)
    assert posterior.tail_df == pytest.approx(4, rel=0.15) and posterior.iterations < 20
    law = scipy.stats.multivariate_t(shape=posterior.covariance.to_dense(), df=posterior.tail_df)
    assert_allclose(posterior.log_predictive(Y[:5]), law.logpdf(Y[:5].reshape(5, -1)))
    distances = posterior.mahalanobis(posterior.sample_predictive(2000, rng=0))
    assert (
        scipy.stats.kstest(distances / 48, scipy.stats.f(48, posterior.tail_df).cdf).pvalue > 0.01
    )
    values, deviations = posterior.impute(gappy := with_gaps(Y, 0.1))
    assert np.std(
        ((values - Y) / np.where(deviations, deviations, 1))[np.isnan(gappy)]
    ) == pytest.approx(1, abs=0.07)


def test_wild_observations_get_the_least_weight_and_do_little_harm():
    def miss(Y, **options):
        fit = km.fit(Y, **options)
        gaps = [fit.correlation(k) - correlation_of(truth) for k, truth in enumerate(TRUTH)]
        return np.linalg.norm(np.concatenate(gaps, axis=None)), fit

    clean = draw(TRUTH, 200)
    wild = np.concatenate([10 * np.random.default_rng(5).normal(size=(20, 8, 6)), clean[20:]])
    (robust, fit), (plain, normal), (on_clean, t) = (
        miss(wild, tails="t"),
        miss(clean),
        miss(clean, tails="t"),
    )
    assert robust < 1.5 * plain and set(np.argsort(fit.weights)[:20]) == set(range(20))
    assert on_clean < 1.02 * plain and error(t.covariance, normal.covariance) < 0.02
    assert normal.tail_df == np.inf and (normal.weights == 1).all()


def test_with_many_cells_the_mean_does_not_collapse():
    Y = heavy_tailed(simulate((20, 30), 8), 3)
    assert km.fit(Y, tails="t").converged
    with pytest.warns(km.LeverageWarning):
        assert error(km.mle(Y, tails="t"), wishart_factors((20, 30))) < 2


def held_out(Y, train, **options):
    folds = np.arange(len(Y)) % 5
    scores = [km.fit(train[folds != f], **options).log_predictive(Y[folds == f]) for f in range(5)]
    return np.concatenate(scores).mean()


def test_the_exact_family_predicts_serology_with_tails_and_with_gaps():
    Y = serology()
    assert held_out(Y, Y, family="exact", tails="t") > -45.5
    gappy = with_gaps(Y, 0.3)
    assert held_out(Y, gappy, family="exact", tol=1e-3) > held_out(Y, gappy, tol=1e-3) + 5


def test_left_out_distances_are_those_of_dropping_each_observation():
    Y = heavy_tailed(simulate((4, 3), 10), 5)
    posterior = km.fit(Y, family="exact", tails=5)
    rows, weights = Y.reshape(10, -1), posterior.weights / posterior.weights.mean()
    share = posterior.separability
    prior, expected = 9 * share / (1 - share) * posterior.fitted.centre.dense(), []
    for row in range(10):
        rest = weights * (np.arange(10) != row)
        residuals = rows - rest @ rows / rest.sum()
        expected.append(
            residuals[row] @ np.linalg.solve(prior + residuals.T * rest @ residuals, residuals[row])
        )
    ratios = posterior.fitted.distribution.left_out / expected
    assert_allclose(ratios, ratios[0], rtol=1e-6)


@pytest.mark.parametrize("tails", ["cauchy", 0, -1, None])
def test_other_tails_are_refused(tails):
    with pytest.raises((ValueError, TypeError), match="tails"):
        km.fit(simulate((3, 2), 9), tails=tails)


@pytest.mark.parametrize("family", ["joint", "mean-field", "exact"])
def test_huge_degrees_of_freedom_give_the_limit(family):
    Y = simulate((3, 2), 50)
    densities = [
        km.fit(Y, family=family, tails=df).log_predictive(Y[0] + 0.1)
        for df in (1e8, 1e15, 1e20, 1e308)
    ]
    assert np.ptp(densities) < 1e-5


def test_an_observation_with_only_a_dropped_level_leaves_the_standard_errors_known():
    Y = simulate((3, 1), 40)
    Y[:, 2] = 5
    Y[0, :2] = np.nan
    with pytest.warns(km.RankWarning):
        errors = km.fit(Y, tails="t").contrast("intercept").standard_error
    assert (errors[:2] > 0).all()
