"""Cells and levels that never vary, under each model of the mean."""

import numpy as np
import pytest

import kronmanifold as km
from tests.support import error, simulate, with_gaps, words


def covariates(seed):
    rng = np.random.default_rng(seed)
    return {"age": rng.normal(50, 10, 60).round(), "arm": rng.choice(["a", "b"], 60)}


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.parametrize("tails", ["normal", "t"])
@pytest.mark.parametrize("slope", [0, 0.003])
def test_a_level_that_the_design_explains_is_left_out(slope, tails, share):
    for seed, offset in enumerate([1, 100, 37.2, -1e6 / 3]):
        design = covariates(seed)
        Y = simulate((4, 5), 60, seed)
        Y[:, 0] = offset + slope * design["age"][:, None]
        Y = with_gaps(Y, share)
        with pytest.warns(km.RankWarning, match="flat: level 0"):
            whole = km.fit(Y, design=design, tails=tails)
        rest = km.fit(Y[:, 1:], design=design, tails=tails)
        first, second = whole.covariance.factors
        assert error([first[1:, 1:], second], rest.covariance) < 1e-6


def test_a_small_variance_beside_a_large_offset_is_kept():
    Y = simulate((4, 5), 60)
    Y[:, 0] = 1 + 1e-11 * Y[:, 0]
    assert km.fit(Y, design=covariates(0)).ranks == (4, 5)


def test_constant_cells_are_those_that_could_have_varied():
    design = covariates(0)
    Y = simulate((4, 5), 60)
    Y[:, 0, 0] = 37.2
    Y[:, 1, 1] = design["age"] / 7
    Y[3:, 2, 2] = np.nan  # Three coefficients fit what is left, whatever it is.
    report = words(km.diagnose(Y, design=design, draws=1, rng=0))
    assert "constant: cell (0, 0), cell (1, 1). " in report


def test_a_value_that_equals_a_pooled_mean_is_no_constant_cell():
    series = np.array([1.0, 2, 4, 3, 5, 3])[None, :, None]
    posterior = km.fit(series, structure={0: "ar1"}, pool_mean=0)
    assert np.isfinite(posterior.contrast("intercept").p_value).all()


@pytest.mark.parametrize("share", [0, 0.15])
@pytest.mark.parametrize("structure", ["full", "diagonal", "antedependent"])
@pytest.mark.parametrize("value", [0, 37.2])
def test_pooling_along_a_flat_level_is_refused(value, structure, share):
    Y = simulate((4, 5), 60)
    Y[:, :, 1] = value
    with pytest.raises(ValueError, match=r"pool_mean= cannot pool along mode 1.* level 1 or"):
        km.fit(with_gaps(Y, share), structure={1: structure}, pool_mean=1)


def test_pooling_along_levels_of_which_one_is_a_sum_is_refused():
    Y = 5 + simulate((4, 5), 60)
    Y[:, :, 2] = Y[:, :, 0] + Y[:, :, 1]
    with pytest.raises(ValueError, match="pool_mean= cannot pool along mode 1"):
        km.fit(Y, pool_mean=1)


def test_a_stationary_structure_pools_along_series_that_start_at_zero():
    Y = simulate((12, 2), 30)
    Y[:, 0] = 0
    assert km.fit(Y, structure={0: "ar1"}, pool_mean=0).converged


@pytest.mark.parametrize("tails", ["normal", "t"])
def test_gaps_give_a_constant_no_other_value_and_no_error(tails):
    Y = simulate((4, 3), 30).cumsum(axis=1)
    Y[:15, 0, 0] = 5
    Y[:, 1, 1] = 7
    Y = with_gaps(Y, 0.1)
    posterior = km.fit(Y, design={"arm": ["a"] * 15 + ["b"] * 15}, tails=tails)
    first_arm = posterior.contrast("intercept")
    assert np.isclose(first_arm.value[1, 1], 7)
    lower, upper = first_arm.interval()
    assert lower[0, 0] < 5 < upper[0, 0]  # A cell that varies in one arm borrows from the others.
    assert np.argwhere(np.isnan(first_arm.p_value)).tolist() == [[1, 1]]
    assert np.argwhere(np.isnan(posterior.contrast("arm[b]").p_value)).tolist() == [[1, 1]]
    assert np.isclose(km.fit(Y, tails=tails).mean[1, 1], 7)


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_a_flat_level_feigns_no_relation_among_missing_values(unit):
    Y = simulate((6, 5, 3), 60)
    Y[:, 0] = 3.3
    with pytest.warns(km.RankWarning, match="flat: level 0"):
        assert km.fit(with_gaps(unit * Y, 0.02), pool_mean=1).ranks == (5, 5, 3)


def test_a_relation_is_found_among_gaps_when_another_mode_is_pooled():
    Y = simulate((6, 3), 40)
    Y = with_gaps(Y - Y.mean(axis=1, keepdims=True), 0.1)
    with pytest.warns(km.RankWarning, match="mode 0 has rank 5 of 6"):
        assert km.fit(Y, pool_mean=1).converged
