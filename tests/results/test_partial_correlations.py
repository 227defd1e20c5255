"""Partial correlations and their intervals."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.calibration.correlations import noisy_partial_coverage, partial_coverage, partial_of
from tests.support import ALL_FAMILIES, ar_factors, draw, labelled, simulate, with_gaps

Y = simulate((4, 3), 60)


@pytest.mark.parametrize("family", ALL_FAMILIES)
def test_each_is_the_correlation_that_is_left_given_the_other_levels(family):
    posterior = km.fit(labelled(Y), family=family)
    factor = posterior.signal.factors[0]
    left = factor[:2, :2] - factor[:2, 2:] @ np.linalg.solve(factor[2:, 2:], factor[2:, :2])
    partial = posterior.correlation("site", partial=True)
    assert_allclose(partial[0, 1], left[0, 1] / np.sqrt(left[0, 0] * left[1, 1]))
    assert_allclose(np.diagonal(partial), 1)
    assert partial.dims == posterior.correlation("site").dims


def test_the_joint_familys_interval_is_that_of_its_draws():
    posterior = km.fit(Y[:20], intervals="model")
    fibres = posterior.sample(6000, rng=0)[:, ::3, ::3]
    expected = np.quantile([partial_of(fibre) for fibre in fibres], [0.05, 0.95], axis=0)
    assert_allclose(posterior.correlation_interval(0, 0.9, partial=True), expected, atol=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "mean-field", "intervals": "model"},
        {"family": "mean-field", "intervals": "model", "share": 0.2},
        {"family": "mean-field", "intervals": "model", "dims": (20, 4), "count": 15},
        {"intervals": "jackknife"},
    ],
    ids=["complete", "20% missing", "few fibres", "jackknife"],
)
@pytest.mark.filterwarnings("ignore::kronmanifold.FewObservationsWarning")
def test_intervals_cover(options):
    assert 0.93 <= partial_coverage(25, **options) <= 0.97


def test_those_of_a_signal_cover_through_its_noise():
    assert 0.92 <= noisy_partial_coverage(12) <= 0.98


@pytest.mark.parametrize("intervals", ["model", "jackknife"])
def test_an_autoregression_links_only_neighbours(intervals):
    truth = ar_factors((6, 3), 0.6)
    options = {"family": "mean-field", "structure": {0: "ar1"}, "intervals": intervals}
    lower, upper = km.fit(draw(truth, 80), **options).correlation_interval(0, 0.99, partial=True)
    assert_allclose([np.triu(lower, 2), np.triu(upper, 2)], 0, atol=1e-9)
    true = np.diag(partial_of(truth[0]), 1)
    assert (np.diag(lower, 1) < true).all() and (true < np.diag(upper, 1)).all()


@pytest.mark.parametrize("options", [{"family": "mean-field"}, {"intervals": "jackknife"}])
def test_a_flat_level_changes_nothing_and_a_file_keeps_all(options):
    gappy = with_gaps(Y, 0.1)
    with pytest.warns(km.RankWarning):
        km.fit(np.insert(gappy, 1, 7.0, axis=1), **options).save("flat.npz")
    bounds = np.array(km.load("flat.npz").correlation_interval(0, partial=True))
    expected = km.fit(gappy, **options).correlation_interval(0, partial=True)
    assert_allclose(np.delete(np.delete(bounds, 1, 1), 1, 2), expected, atol=2e-3)
    assert_allclose(bounds[:, 1, [0, 2, 3]], 0)


def test_what_has_none_is_refused_by_name():
    with pytest.warns(km.RankWarning):
        posterior = km.fit(Y - Y.mean(axis=1, keepdims=True))
    with pytest.raises(ValueError, match="linear relation"):
        posterior.correlation(0, partial=True)
    assert posterior.correlation(1, partial=True).shape == (3, 3)


def test_a_file_from_before_they_were_saved_says_so():
    km.fit(Y, intervals="jackknife").save("new.npz")
    with np.load("new.npz") as saved:
        np.savez("old.npz", **{k: v for k, v in saved.items() if not k.startswith("partial")})
    with pytest.raises(ValueError, match="Refit"):
        km.load(Path("old.npz")).correlation_interval(0, partial=True)


def test_the_figures_draw_them():
    posterior = km.fit(Y, family="mean-field")
    partial = posterior.correlation(0, partial=True)
    [image] = km.plot.correlation(posterior, 0, partial=True).images
    assert_allclose(image.get_array()[0, 1:], partial[0, 1:])
    ax = km.plot.intervals(posterior, 0, partial=True)
    assert_allclose(ax.lines[-1].get_xdata(), np.sort(partial[np.triu_indices(4, 1)]))
    assert ax.get_title().startswith("Partial")
