import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._data.blocks import BLOCK_CELLS
from tests.support import (
    ALL_FAMILIES,
    FAMILIES,
    ar_factors,
    draw,
    error,
    scatter_of,
    simulate,
    with_gaps,
)

Y = simulate((8, 16), 20)
REFERENCED = Y - Y.mean(axis=1, keepdims=True)


def changed(level, values):
    data = Y.copy()
    data[:, level] = values
    return data


SINGLE = Y.astype(np.float32) + 50
DEFICIENT = {
    "average reference": REFERENCED,
    "float32": SINGLE - SINGLE.mean(axis=1, keepdims=True),
    "flat": changed(3, 0.1),
    "sum": changed(7, Y[:, :3].sum(axis=1)),
    "mixed units": REFERENCED * 10.0 ** np.arange(8)[:, None],
}


def fit_with_rank_seven(data, **options):
    with pytest.warns(km.RankWarning, match="mode 0 has rank 7 of 8"):
        return km.fit(data, **options)


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("kind", DEFICIENT)
def test_a_deficient_mode_is_fitted_in_its_subspace(family, kind):
    data = DEFICIENT[kind]
    posterior = fit_with_rank_seven(data, family=family)
    dropped = km.fit(np.delete(data, 3 if kind == "flat" else 7, axis=1), family=family)
    assert (posterior.dims, posterior.ranks) == ((8, 16), (7, 16))
    tolerance = 0.02 if family == "mean-field" else 0.001
    assert_allclose(posterior.correlation(1), dropped.correlation(1), atol=tolerance)
    assert_allclose(np.square(posterior.whiten(data)).sum(axis=(1, 2)), posterior.mahalanobis(data))
    results = [
        posterior.elbo,
        posterior.covariance.logdet(),
        posterior.covariance.solve(np.ones(128)),
        posterior.correlation_interval(0),
        posterior.log_predictive(data),
        posterior.sample_predictive(2, rng=0),
        np.asarray(posterior.sample(2, rng=0)),
    ]
    assert all(np.isfinite(result).all() for result in results)


def test_the_full_size_factor_has_the_relation_and_scipys_singular_density():
    posterior = fit_with_rank_seven(REFERENCED, family="mean-field")
    assert_allclose(posterior.covariance.factors[0].sum(axis=0), 0, atol=1e-12)
    dense = posterior.covariance.to_dense() * (1 + 1 / 20)
    law = scipy.stats.multivariate_normal(posterior.mean.ravel(), dense, allow_singular=True)
    assert_allclose(posterior.log_predictive(REFERENCED), law.logpdf(REFERENCED.reshape(20, -1)))
    with pytest.warns(km.RankWarning, match="leaves the subspace"):
        assert_allclose(posterior.mahalanobis(Y), posterior.mahalanobis(REFERENCED))


def test_a_flat_level_has_no_correlation():
    posterior = fit_with_rank_seven(DEFICIENT["flat"])
    for matrix in posterior.correlation(0), *posterior.correlation_interval(0):
        assert matrix[3].tolist() == [0, 0, 0, 1, 0, 0, 0, 0]


def test_the_other_entry_points_use_the_subspace_too():
    expected = km.mle(REFERENCED[:, :7]).factors
    prior = km.InverseWishart(131, km.KroneckerMatrix([np.eye(8), np.eye(16)]))
    with pytest.warns(km.RankWarning):
        first, second = km.mle(REFERENCED).factors
        assert km.VariationalProblem(REFERENCED, prior=prior).manifold.dims == (7, 16)
        dense = km.VariationalProblem.from_scatter(scatter_of(REFERENCED), 19, (8, 16))
        assert km.gibbs(REFERENCED, draws=3, warmup=0)["mode_0"].shape == (2, 3, 8, 8)
    assert dense.manifold.dims == (7, 16)
    assert error([first[:7, :7], second], expected) < 1e-7


def test_data_that_fit_one_block_only_once_a_level_is_dropped_are_counted_once():
    data = simulate((8, 256), 140)
    assert data[:, 1:].size <= BLOCK_CELLS < data.size
    data[:, 0] = 0
    first, second = fit_with_rank_seven(data).covariance.factors
    assert error([first[1:, 1:], second], km.fit(data[:, 1:]).covariance) < 1e-7


def test_two_modes_can_lack_rank_at_once():
    with pytest.warns(km.RankWarning):
        assert km.fit(REFERENCED - REFERENCED.mean(axis=2, keepdims=True)).ranks == (7, 15)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_relation_is_found_among_gaps_and_used_to_impute(family):
    gappy = with_gaps(REFERENCED + np.arange(8)[:, None], 0.1)
    posterior = fit_with_rank_seven(gappy, family=family)
    values, deviations = posterior.impute(gappy)
    assert_allclose(values.sum(axis=1), 28)
    alone = np.isnan(gappy) & (np.isnan(gappy).sum(axis=1, keepdims=True) == 1)
    assert deviations[alone].max() < 1e-6 < deviations[np.isnan(gappy) & ~alone].min()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_relation_that_missing_values_hide_leaves_the_other_mode_unbiased(family):
    data = draw([np.eye(32), *ar_factors([6], 0.8)], 60)
    referenced = with_gaps(data - data.mean(axis=1, keepdims=True), 0.2)
    posterior = km.fit(referenced, family=family, tol=1e-3)
    assert posterior.ranks == (32, 6)
    assert posterior.correlation(1).diagonal(1).mean() == pytest.approx(0.8, abs=0.015)


def test_a_large_block_of_constant_cells_is_refused():
    data = Y.copy()
    data[:, :6, :10] = 0
    with pytest.raises(ValueError, match="no separable covariance"):
        km.fit(data)


def test_too_few_observations_get_their_own_warning():
    data = simulate((40, 3), 4)
    with pytest.warns(km.FewObservationsWarning, match="mode 0 has 40 levels.*mean-field"):
        assert km.fit(data).ranks == (40, 3)
    with pytest.warns(km.FewObservationsWarning):
        assert km.fit(data, family="mean-field").converged


def test_a_strong_correlation_or_a_large_offset_is_not_lost_rank():
    nearly = changed(7, Y[:, 0] + 1e-4 * Y[:, 7])
    assert km.fit(nearly).ranks == km.fit((Y + 1e4).astype(np.float32)).ranks == (8, 16)


@pytest.mark.parametrize("gappy", [0, 3])
def test_of_two_copies_the_one_with_more_gaps_is_dropped(gappy):
    Y = simulate((4, 3), 40)
    Y[:, 3] = Y[:, 0]
    Y[:10, gappy] = np.nan
    with pytest.warns(km.RankWarning, match=f"determined by the others: level {gappy}"):
        km.fit(Y)
