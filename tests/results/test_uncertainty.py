"""Intervals, draws and prediction against SciPy and simulation."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.calibration.correlations import TRUTHS, coverage, width_over_gibbs
from tests.calibration.gap_intervals import regression_inflation
from tests.support import ALL_FAMILIES, correlation_of, error, simulate, wishart_factors, with_gaps

Y, NEW = simulate((3, 2), 14), simulate((3, 2), 6, 1)


@pytest.mark.parametrize("kind", TRUTHS)
@pytest.mark.parametrize(("share", "low", "high"), [(0, 0.93, 0.97), (0.2, 0.92, 0.99)])
def test_mean_field_intervals_cover_and_match_gibbs(kind, share, low, high):
    assert low <= coverage(kind, share, 60 if share else 150) <= high
    assert width_over_gibbs(kind, share, 600) == pytest.approx(1, abs=0.1)


def test_joint_intervals_are_quantiles_of_dense_draws():
    posterior = km.fit(Y, intervals="model")
    scale = posterior.covariance.to_dense() * (posterior.df - 7)
    draws = correlation_of(scipy.stats.invwishart(posterior.df, scale).rvs(100_000, random_state=0))
    for mode, pair, cells in [(0, (0, 2), (1, 5)), (1, (0, 1), (2, 3))]:
        bounds = [bound[pair] for bound in posterior.correlation_interval(mode, 0.9)]
        assert_allclose(bounds, np.quantile(draws[:, *cells], [0.05, 0.95]), atol=0.005)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_draws_have_the_posterior_and_predictive_means(family):
    posterior = km.fit(Y + 2, family=family)
    dense = posterior.covariance.to_dense()
    assert_allclose(np.mean(posterior.sample(4000, rng=0), axis=0), dense, atol=0.03 * dense.max())
    rows = posterior.sample_predictive(20_000, rng=0).reshape(-1, 6)
    assert_allclose(np.cov(rows.T), dense * (1 + 1 / 14), atol=0.03 * dense.max())
    assert_allclose(rows.mean(axis=0), posterior.mean.ravel(), atol=0.03)
    assert (posterior.sample_predictive(3, rng=1) == posterior.sample_predictive(3, rng=1)).all()


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("share", [0, 0.3])
def test_scores_and_imputations_are_the_dense_ones_on_the_observed_cells(family, share):
    posterior = km.fit(Y * [[1, 1], [1, 4], [1, 1]], family=family)
    new, dense, mean = (
        with_gaps(NEW, share),
        posterior.covariance.to_dense(),
        posterior.mean.ravel(),
    )
    results = posterior.log_predictive(new), posterior.mahalanobis(new), *posterior.impute(new)
    for row, density, distance, filled, deviations in zip(new.reshape(6, 6), *results, strict=True):
        seen = ~np.isnan(row)
        block, residual = dense[np.ix_(seen, seen)], (row - mean)[seen]
        law = scipy.stats.multivariate_normal(cov=block * 15 / 14)
        if family != "mean-field":
            df = posterior.df - 5
            law = scipy.stats.multivariate_t(shape=block * 15 / 14 * (df - 2) / df, df=df)
        assert density == pytest.approx(law.logpdf(residual))
        assert distance == pytest.approx(residual @ np.linalg.solve(block, residual))
        gain = dense[:, seen] @ np.linalg.inv(block)
        assert_allclose(filled.ravel(), mean + gain @ residual)
        variances = np.diag(dense - gain @ dense[seen]) * 15 / 14
        variances *= regression_inflation(
            posterior, np.where(seen, 0, np.nan).reshape(3, 2), distance
        )
        assert_allclose(deviations.ravel() ** 2, variances, atol=1e-12)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_whiten_gives_unit_covariance(family):
    posterior = km.fit(Y * [[1, 1], [1, 4], [1, 1]], family=family)
    whitener = posterior.whiten(np.eye(6).reshape(6, 3, 2) + posterior.mean).reshape(6, 6)
    assert_allclose(whitener.T @ posterior.covariance.to_dense() @ whitener, np.eye(6), atol=1e-10)
    assert posterior.whiten(Y[0]).shape == (3, 2)
    assert posterior.log_predictive(Y[0] * np.nan) == pytest.approx(0, abs=1e-12)


def test_bad_questions_are_named():
    posterior = km.fit(Y)
    for call, message in [
        (lambda: posterior.correlation(2), "from 0 to 1"),
        (lambda: posterior.correlation_interval(0, 95), "between 0 and 1"),
        (lambda: posterior.mahalanobis(np.ones((4, 2, 3))), r"shape \(3, 2\)"),
        (lambda: posterior.impute(Y + np.inf), "infinite in observation 0"),
        (lambda: posterior.sample(-1), "size"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_gibbs_mixes_its_scales_and_goes_into_arviz():
    import arviz  # Its first import writes a file, which parallel workers would race for.

    data = simulate((5, 6, 4), 30)
    draws = km.gibbs(data, draws=400, rng=0)
    assert float(arviz.rhat(draws).to_dataarray().max()) < 1.02
    assert float(arviz.ess(draws).to_dataarray().min()) > 200
    means = [np.mean(correlation_of(factor), axis=(0, 1)) for factor in draws.values()]
    assert error(means, [km.fit(data, family="mean-field").correlation(k) for k in range(3)]) < 0.02


@pytest.mark.parametrize("share", [0, 0.3])
def test_gibbs_agrees_with_importance_sampling_from_the_prior(share):
    data, scales, dfs = with_gaps(simulate((2, 2), 3), share), wishart_factors((2, 2), 3), (6, 9)
    scales = [df * (scale + np.eye(2)) / 3 for df, scale in zip(dfs, scales, strict=True)]
    first, second = (
        scipy.stats.invwishart(df, scale).rvs(200_000, random_state=df)
        for df, scale in zip(dfs, scales, strict=True)
    )
    dense = np.einsum("nab,ncd->nacbd", first, second).reshape(-1, 4, 4)
    logs = np.zeros(len(dense))
    for row in data.reshape(3, 4):
        seen = ~np.isnan(row)
        block = dense[:, seen][:, :, seen]
        logs -= (np.linalg.slogdet(block)[1] + np.linalg.inv(block) @ row[seen] @ row[seen]) / 2
    prior = list(map(km.InverseWishart, dfs, scales))
    draws = km.gibbs(data, prior=prior, center=False, draws=3000, chains=1, rng=0)
    for ours, theirs in zip(draws.values(), (first, second), strict=True):
        expected = np.average(np.linalg.slogdet(theirs)[1], weights=np.exp(logs - logs.max()))
        assert np.linalg.slogdet(ours)[1].mean() == pytest.approx(expected, abs=0.06)
