"""Data that would give a wrong number without a word."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import (
    ar_factors,
    data_file,
    draw,
    error,
    heavy_tailed,
    labelled,
    serology,
    simulate,
    trade_array,
    wishart_factors,
    with_gaps,
)

RNG = np.random.default_rng(0)
SMOOTH = 20 * draw([np.eye(8), *ar_factors([10], 0.8)], 400)
REFERENCED = SMOOTH - SMOOTH.mean(axis=1, keepdims=True)


def test_one_constant_cell_leaves_separability_alone():
    Y = simulate((4, 5), 100) * np.exp(RNG.normal(size=(4, 5)))
    before = km.fit(Y, family="exact").separability
    Y[:, 2, 2] = 3
    assert km.fit(Y, family="exact").separability < before < 0.4


def test_cells_in_a_linear_relation_are_pointed_out():
    Y = np.tensordot(RNG.normal(size=(60, 8)), RNG.normal(size=(8, 4, 5)), 1)
    with pytest.warns(km.RankWarning, match="linear relation"):
        assert km.fit(Y, family="exact").separability < 1e-3


@pytest.mark.parametrize("family", ["joint", "mean-field"])
def test_the_prior_puts_no_floor_under_a_filtered_signal(family):
    noise = np.random.default_rng(1).normal(size=(100, 6, 300))
    Y = scipy.signal.sosfiltfilt(scipy.signal.butter(2, 0.3, output="sos"), noise)[..., 140:172]
    assert error(km.fit(Y, family=family).covariance, km.mle(Y)) < 0.1


ROUNDED = {
    "two decimals": REFERENCED.round(2),
    "int16": (10 * REFERENCED).round().astype(np.int16),
    "float32": REFERENCED.round(1).astype(np.float32),
    "a gain for each level": (10 * REFERENCED).round() * np.geomspace(1e-6, 1e-5, 8)[:, None]
    + 1e-3,
    "gaps": with_gaps(REFERENCED.round(2), 0.02),
}


@pytest.mark.parametrize("kind", ROUNDED)
def test_rank_that_rounding_hides_is_found(kind):
    with pytest.warns(km.RankWarning, match="mode 0 has rank 7 of 8"):
        posterior = km.fit(ROUNDED[kind])
    assert posterior.correlation(1)[0, 1] == pytest.approx(0.8, abs=0.02)


def test_coarse_data_of_full_rank_keep_it():
    for Y in (SMOOTH > 30).astype(int), (SMOOTH / 20).round(), SMOOTH.round():
        assert km.fit(Y).ranks == (8, 10)


BLURRED = REFERENCED + 0.05 * RNG.normal(size=REFERENCED.shape)


@pytest.mark.parametrize("structure", ["full", "ar1"])
@pytest.mark.parametrize("share", [0, 0.03])
def test_rank_that_faint_noise_hides_is_applied(share, structure):
    Y = labelled(with_gaps(BLURRED, share))
    with pytest.warns(km.RankWarning, match="rank 7 of 8.*cliff.*rank={'site': 8}"):
        posterior = km.fit(Y, structure={"hour": structure})
    assert posterior.ranks == (7, 10)
    assert posterior.correlation("hour")[0, 1] == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("share", [0, 0.02])
def test_a_cliff_is_found_beside_an_exact_relation(share):
    Y = np.concatenate([BLURRED, BLURRED[:, :1]], axis=1)
    with pytest.warns(km.RankWarning) as caught:
        assert km.fit(with_gaps(Y, share)).ranks == (7, 10)
    assert "rank={0: 8}" in str(caught[0].message)
    assert "determined by the others" in str(caught[1].message)


def test_a_stated_rank_overrides_a_cliff():
    Y = labelled(BLURRED)
    assert km.fit(Y, rank={"site": 8}).ranks == (8, 10)
    assert km.VariationalProblem(Y, rank={0: 7}).manifold.dims == (7, 10)
    with pytest.raises(ValueError, match="rank is 9"):
        km.mle(Y, rank={0: 9})


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
@pytest.mark.parametrize("count", [5, 50])
def test_separable_data_with_nearly_equal_levels_keep_their_rank(count, correlation):
    for seed in range(10):
        Y = draw([np.eye(4), *ar_factors([8], correlation)], count, seed)
        Y[:, 3] = Y[:, 0] + 1e-3 * Y[:, 3]
        assert km.fit(Y).ranks == (4, 8)


@pytest.mark.filterwarnings("ignore::kronmanifold.OutlierWarning")
@pytest.mark.parametrize("name", ["p300", "n170", "macro"])
def test_real_smooth_data_keep_their_rank(name):
    Y = np.load(data_file(f"{name}.npz"))["Y"][:150]
    assert km.fit(Y).ranks == Y.shape[1:]


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_many_gaps_do_not_overfit_the_joint_family(share):
    truth = wishart_factors((12, 20))
    Y = with_gaps(draw(truth, 30), share)
    joint, mean_field = (km.fit(Y, family=f, tol=1e-4).covariance for f in ("joint", "mean-field"))
    assert error(joint, truth) < 1.2 * error(mean_field, truth)


def test_the_joint_family_converges_with_most_cells_missing():
    assert km.fit(with_gaps(simulate((6, 5, 4), 60), 0.85), tol=1e-6).converged


def test_every_entry_point_keeps_a_dask_mask():
    gappy = with_gaps(simulate((4, 3), 30), 0.1)
    lazy = da.ma.masked_equal(da.from_array(np.nan_to_num(gappy, nan=-999), 10), -999)
    posterior = km.fit(labelled(gappy))
    for name in "mahalanobis", "log_predictive", "whiten", "impute":
        method = getattr(posterior, name)
        assert_allclose(method(labelled(lazy)), method(labelled(gappy)))
    ours, theirs = (km.gibbs(Y, draws=3, warmup=0, rng=0)["mode_0"] for Y in (lazy, gappy))
    assert_allclose(ours, theirs, rtol=1e-3)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("drift", [0, 1])
def test_a_level_that_is_constant_along_a_mode_is_refused(share, drift):
    Y = simulate((4, 3), 100)
    Y[:, :, 1] = Y[:, :1, 1] + drift * np.arange(4)
    Y = labelled(with_gaps(Y, share))
    for tails in "normal", "t":
        with pytest.raises(ValueError, match="'hour', level '6' is constant along mode 'site'"):
            km.fit(Y, tails=tails)
    assert km.fit(Y, structure={"site": "diagonal"}).converged


def test_a_constant_level_is_not_taken_for_a_cliff():
    Y = draw(ar_factors((2, 2), 0.995), 40)
    Y[:, :, 0] = Y[:, :1, 1]
    with pytest.raises(ValueError, match="level 0 is constant along mode"):
        km.fit(Y)


def test_one_series_is_told_to_pool_its_mean():
    with pytest.raises(ValueError, match="pool_mean="):
        km.fit(simulate((50, 2), 1), structure={0: "ar1"})


@pytest.mark.parametrize("structure", ["ar1", "exchangeable", "antedependent", "matern"])
def test_a_structure_with_missing_values_follows_extreme_units(structure):
    Y = with_gaps(draw(ar_factors((2, 5), 0.6), 40), 0.1)
    expected = km.fit(Y, structure={1: structure})
    for unit in 1e-100, 1e100:
        found = km.fit(unit * Y, structure={1: structure})
        assert_allclose(found.correlation(1), expected.correlation(1), atol=1e-4)
        assert_allclose(found.correlation_interval(1), expected.correlation_interval(1), atol=1e-3)


@pytest.mark.parametrize(
    "where", [(37, 1, 2), (37, 1), (37,), ([37, 5, 80], 0, [0, 1, 2])], ids=str
)
@pytest.mark.parametrize("spread", [1, 20])
def test_outliers_are_named(where, spread):
    Y = spread * draw(ar_factors((5, 4), 0.5), 100)
    Y[where] = -999
    with pytest.warns(km.OutlierWarning, match="observation 37, cell .* is -999.*NaN"):
        km.fit(Y)


def test_levels_never_seen_together_are_named_at_the_fit_and_at_a_draw():
    Y = simulate((4, 3), 100)
    Y[:50, 2] = Y[50:, 3] = np.nan
    with pytest.warns(km.UnidentifiedWarning, match="site c and site d"):
        posterior = km.fit(labelled(Y), family="mean-field")
    with pytest.warns(km.UnidentifiedWarning):
        posterior.sample(1)


def test_the_exact_family_says_when_it_scores_its_own_observations():
    Y = simulate((8, 9), 16) * np.exp(RNG.normal(size=(8, 9)))
    posterior = km.fit(Y[:12], family="exact")
    posterior.mahalanobis(Y[12:])
    for method in posterior.mahalanobis, posterior.whiten:
        with pytest.warns(km.InSampleWarning, match="Observations 0, 1 of Y are among the fitted"):
            method(Y[10:])


@pytest.mark.filterwarnings("ignore::kronmanifold.InSampleWarning")
def test_the_exact_family_leaves_out_each_of_its_own_observations():
    Y = simulate((8, 9), 12) * np.exp(np.random.default_rng(0).normal(size=(8, 9)))
    posterior = km.fit(Y, family="exact")
    rows = Y.reshape(12, -1)
    share = (1 - posterior.separability) / 11  # Of the scatter, in the posterior mean.
    of_prior = posterior.covariance.to_dense() - share * 11 * np.cov(rows.T)
    for index, distance in enumerate(posterior.mahalanobis(Y)):
        others = np.delete(rows, index, axis=0)
        residual = rows[index] - others.mean(axis=0)
        covariance = of_prior + share * 10 * np.cov(others.T)
        assert distance == pytest.approx(residual @ np.linalg.solve(covariance, residual))
    assert np.square(posterior.whiten(Y[-1])).sum() == pytest.approx(distance)


def test_sound_data_raise_no_warning():
    with warnings.catch_warnings(action="error"):
        for seed in range(40):
            km.fit(heavy_tailed(simulate((5, 4), 60, seed), 3, seed))
            km.fit(np.random.default_rng(seed).standard_t(3, (60, 5, 4)))
        km.fit(serology())
        km.fit(trade_array())
        values = ["lifeExp", "pop", "gdpPercap"]
        table = km.read(data_file("gapminder.tsv"), sample="country", modes="year", value=values)
        assert km.fit(table).converged and km.fit(np.log(table)).converged


def test_what_will_not_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="full factor for mode 1, with its 200,000 levels"):
        km.fit(np.ones((3, 2, 200_000)))
    with pytest.raises(ValueError, match="40 modes"):
        km.fit(np.ones((3, *[1] * 40)))
    assert km.fit(simulate((2, 2), 9).reshape(9, 2, 2, *[1] * 29)).converged


@pytest.mark.parametrize("scale", [1e-160, 1e-200])
def test_a_level_too_small_to_square_is_named_as_that(scale):
    with pytest.raises(ValueError, match="mode 1, the values of level 2 are too small"):
        km.fit(simulate((4, 3), 20) * [1, 1, scale])


def test_mle_suggests_no_option_that_it_lacks():
    with pytest.warns(km.ConvergenceWarning) as said:
        km.mle(with_gaps(simulate((4, 3), 30), 0.3), max_iterations=2)
    with pytest.raises(ValueError) as refusal:
        km.mle(simulate((40, 3), 3))
    assert "family=" not in f"{said[0].message} {refusal.value}"


def test_a_warning_points_at_the_calling_line():
    Y = simulate((4, 3), 40)
    Y[3, 1, 1] = -999
    with pytest.warns(km.OutlierWarning) as caught:
        km.fit(Y)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_small_group_far_off_is_no_outlier_if_the_design_has_it():
    Y = simulate((4, 3), 40)
    group = np.arange(40) < 3
    Y[group] += 1000
    assert km.fit(Y, design={"group": group}).converged
    Y[20, 1, 1] = -99999
    with pytest.warns(km.OutlierWarning, match=r"estimate: observation 20, cell \(1, 1\)"):
        km.fit(Y, design={"group": group})
