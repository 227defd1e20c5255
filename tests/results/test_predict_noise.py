"""`predict` through noise, against dense conditioning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._results import prediction as covariance_error
from tests.support import ar_factors, draw, with_gaps

DIMS = (8, 5)
WANTED = [9, 2, 8]


def measured(count, dims=DIMS, seed=0):
    noise = np.random.default_rng(seed + 1).normal(size=(count, *dims))
    return draw(ar_factors(dims, 0.8), count, seed) + noise * np.linspace(0.5, 0.9, dims[-1])


def dense_covariance(posterior):
    """That of ten levels of mode 0, where the last two have the average level's noise."""
    correlation = posterior.parameters(0)["correlation"].value
    [time] = ar_factors([10], correlation)
    first, second = posterior.signal.factors
    by_time, by_site = map(np.diag, posterior.noise.factors)
    noise = np.kron(np.append(by_time, [by_time.mean()] * 2), by_site)
    return np.kron(first[0, 0] * time, second) + np.diag(noise)


@pytest.mark.parametrize("family", ["joint", "exact"])
@pytest.mark.parametrize("noise", ["constant", "diagonal"])
def test_with_a_known_covariance_it_is_dense_conditioning(monkeypatch, family, noise):
    monkeypatch.setattr(covariance_error, "_spent_by_a_cell", lambda fitted, mode: 0)
    options = {"family": family, "structure": {0: "ar1"}, "center": False}
    posterior = km.fit(measured(300), noise=noise, **options)
    covariance = dense_covariance(posterior)
    wanted = np.arange(50).reshape(10, 5)[WANTED].ravel()
    Y = with_gaps(measured(4, seed=5), 0.2)
    for y, values, deviations in zip(Y, *posterior.predict(Y, {0: WANTED}), strict=True):
        seen = np.flatnonzero(~np.isnan(y))
        between = covariance[np.ix_(seen, wanted)]
        gain = np.linalg.solve(covariance[np.ix_(seen, seen)], between)
        assert_allclose(values.ravel(), y.ravel()[seen] @ gain, atol=1e-9)
        left = covariance[wanted, wanted] - (gain * between).sum(axis=0)
        assert_allclose(deviations.ravel() ** 2, left, atol=1e-9)


@pytest.mark.parametrize("pool_mean", [None, 0])
def test_its_intervals_cover_the_next_measurement(pool_mean):
    whole = measured(1200, (9, 5)) + 3
    past = with_gaps(whole[:, :8], 0.1)
    posterior = km.fit(past[:200], structure={0: "ar1"}, noise="diagonal", pool_mean=pool_mean)
    values, deviations = posterior.predict(past[200:], {0: [8]})
    assert 0.935 < np.mean(np.abs(whole[200:, 8:] - values) < 1.96 * deviations) < 0.965


@pytest.mark.filterwarnings("ignore::kronmanifold.UnidentifiedWarning")
def test_correlated_noise_is_refused_at_a_new_level():
    Y = measured(600)
    posterior = km.fit(Y, structure={0: "ar1"}, noise="separable")
    with pytest.raises(ValueError, match="noise='separable'"):
        posterior.predict(Y, {0: [8]})


@pytest.mark.filterwarnings("ignore::kronmanifold.UnidentifiedWarning")
@pytest.mark.parametrize("noise", ["diagonal", "separable"])
def test_a_richer_noise_is_kept_wherever_constant_noise_is_found(noise):
    signal = draw([*ar_factors([6], 0.8), 0.3 * np.eye(3) + 0.7], 60)
    Y = signal + 0.7 * np.random.default_rng(7).normal(size=signal.shape)
    assert km.fit(Y, noise=noise).noise.diagonal().mean() > 0.2


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_denoise_reads_a_redundant_level():
    whole = measured(400, (4, 3, 5))
    whole -= whole.mean(axis=3, keepdims=True)
    posterior = km.fit(whole, noise="separable", tol=1e-3)
    Y = whole[:5].copy()
    Y[range(5), 3, 1, range(5)] = np.nan
    values, deviations = posterior.denoise(Y)
    expected, of_complete = posterior.denoise(whole[:5])
    assert_allclose(values, expected, atol=1e-9)
    assert_allclose(deviations, of_complete, rtol=5e-3)


def two_sensors():
    """One smooth curve, which two sensors measure with a little noise."""
    curve = np.sin(np.linspace(0, 6, 30))
    return np.outer(curve, [1, 2]) + 0.1 * np.random.default_rng(2).normal(size=(30, 2))


@pytest.mark.parametrize("family", ["joint", "exact"])
def test_a_default_nugget_gives_way_to_the_noise_that_it_hides(family):
    whole = two_sensors()
    Y = whole[None].copy()
    Y[0, 20:, 1] = np.nan
    options = {"pool_mean": 0, "noise": "diagonal", "family": family, "tol": 1e-3}
    posterior = km.fit(Y, structure={0: km.structures.Matern(2.5)}, **options)
    values, _ = posterior.denoise(Y)
    assert "nugget" not in posterior.parameters(0)
    assert np.sqrt(np.mean((values[0] - whole)[20:, 1] ** 2)) < 0.5


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_a_stated_nugget_is_kept_beside_the_noise():
    structure = {0: km.structures.Matern(2.5, nugget=True)}
    posterior = km.fit(two_sensors()[None], structure=structure, pool_mean=0, noise="diagonal")
    assert "nugget" in posterior.parameters(0)


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
def test_a_nugget_that_is_correlated_along_another_mode_is_not_taken_for_noise():
    lags = np.sqrt(3) * np.abs(np.subtract.outer(range(10), range(10))) / 4
    Y = draw([0.7 * (1 + lags) * np.exp(-lags) + 0.3 * np.eye(10), *ar_factors([3], 0.8)], 40)
    posterior = km.fit(Y, structure={0: "matern"}, noise="constant", tol=1e-3)
    assert posterior.parameters(0)["nugget"].value == pytest.approx(0.3, abs=0.08)
