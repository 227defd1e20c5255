"""Levels that are observed far less often than the rest."""

import numpy as np
import pytest

import kronmanifold as km
from kronmanifold._model import solve
from tests.support import (
    ALL_FAMILIES,
    ar_factors,
    draw,
    error,
    simulate,
    wishart_factors,
    with_gaps,
)


def mostly_every_fourth_level(seed):
    truth = [*ar_factors([20], 0.98), np.eye(2)]
    Y = draw(truth, 60, seed)
    Y[10:, np.arange(20) % 4 > 0] = np.nan
    return truth, Y


@pytest.mark.parametrize("tails", ["normal", "t"])
@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_seldom_observed_levels_do_not_collapse_the_factor(family, tails):
    truth, Y = mostly_every_fourth_level(seed=0)
    with pytest.warns(km.FewObservationsWarning, match="as few as 18 fibres, for a factor of 20"):
        posterior = km.fit(Y, family=family, tails=tails, max_iterations=150)
    assert posterior.converged
    assert np.linalg.eigvalsh(posterior.correlation(0))[0] > np.linalg.eigvalsh(truth[0])[0] / 3

    complete = draw(truth, 60, 0)
    values, deviations = posterior.impute(Y)
    is_covered = np.abs(values - complete) < 1.96 * deviations
    assert is_covered[np.isnan(Y)].mean() > 0.85


@pytest.mark.filterwarnings("ignore::kronmanifold.FewObservationsWarning")
@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_levels_seen_three_times_keep_their_variance(correlation):
    Y = draw([*ar_factors([12], correlation), np.eye(3)], 142)
    Y[3:, np.arange(12) % 3 > 0] = np.nan
    posterior = km.fit(Y)
    own = np.nanvar(Y, axis=0, ddof=1).mean(axis=1)
    fitted = posterior.covariance.diagonal().reshape(12, 3).mean(axis=1)
    assert (np.abs(np.log(fitted / own)) < np.log(3)).all()
    assert np.diag(posterior.correlation(0), 1).mean() > correlation - 0.3


def test_a_structure_bridges_seldom_observed_levels_without_a_warning():
    Y = draw([*ar_factors([12], 0.95), np.eye(3)], 142)
    Y[3:, np.arange(12) % 3 > 0] = np.nan
    assert abs(km.fit(Y, structure={0: "ar1"}).correlation(0)[0, 1] - 0.95) < 0.01


def test_mle_refuses_levels_that_leave_it_no_maximum():
    _, Y = mostly_every_fourth_level(seed=0)
    with pytest.raises(ValueError, match="No maximum-likelihood estimate"):
        km.mle(Y, max_iterations=220)


def test_one_rare_level_leaves_the_rest_as_they_were():
    truth = ar_factors((10, 4), 0.99)
    Y = draw(truth, 60)
    Y[3:, 0] = np.nan
    with pytest.warns(km.FewObservationsWarning, match="missing values leave level 0"):
        first, second = km.fit(Y).covariance.factors
    assert error([first[1:, 1:], second], km.fit(Y[:, 1:]).covariance) < 0.25
    assert first[0, 1] / np.sqrt(first[0, 0] * first[1, 1]) > 0.9


def test_holding_the_centre_barely_moves_well_observed_data(monkeypatch):
    Y = with_gaps(simulate((4, 3), 200), 0.2)
    following = km.fit(Y)
    monkeypatch.setattr(solve, "_is_crawling", lambda history: len(history) > 8)
    monkeypatch.setattr(solve, "_SETTLED_RESIDUAL", 0)
    with pytest.warns(
        km.UnidentifiedWarning, match="held the prior's centre .* after 8 iterations"
    ):
        held = km.fit(Y)
    assert held.converged
    assert [step.iteration for step in held.history] == list(range(held.iterations + 1))
    assert 0 < error(held.covariance, following.covariance) < 1e-3


def test_too_few_complete_fibres_do_not_collapse_a_factor():
    """Every pair of levels is seen often, but the likelihood has no maximum."""
    Y = with_gaps(simulate((8, 6), 12, 136), 0.2, 9136)
    with pytest.warns(km.HeldCentreWarning):
        posterior = km.fit(Y, design=np.repeat([0, 1], 6))
    assert posterior.converged
    assert error(posterior.covariance, wishart_factors((8, 6), 136)) < 2.5


def test_a_seldom_observed_level_keeps_its_variance_beside_a_long_mode():
    ratios = []
    for seed in range(10):
        Y = np.random.default_rng(seed).normal(size=(100, 3, 10))
        Y[5:, 0] = np.nan
        variances = km.fit(Y).covariance.factors[0].diagonal()
        ratios.append(variances[0] / variances[1:].mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


@pytest.mark.filterwarnings("ignore::kronmanifold.FewObservationsWarning")
def test_a_level_seen_half_as_often_costs_little_accuracy():
    truth = ar_factors((8, 6), 0.6)
    ratios = []
    for seed in range(5):
        even = with_gaps(draw(truth, 30, seed), 0.5, seed)
        uneven = even.copy()
        uneven[15:, 0] = np.nan
        errors = [error(km.fit(Y).covariance, truth) for Y in (uneven, even)]
        ratios.append(errors[0] / errors[1])
    assert np.mean(ratios) < 1.15
