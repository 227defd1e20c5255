"""The standard errors of structures' parameters, against dense algebra and simulation."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._results import parameter_errors
from kronmanifold.structures import LowRank
from tests.calibration.parameters import CASES, SIZE, Setting, fitted, parameter_coverage
from tests.support import ar_factors, draw, wishart_factors

pytestmark = pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
CORRELATED = Setting(other_size=12, other_correlation=0.95, other_structure="ar1")


def dense_standard_errors(covariance_of, point, count):
    """From the information of `count` normal vectors, with numerical derivatives."""
    steps = 1e-6 * np.eye(len(point))
    slopes = [(covariance_of(point + step) - covariance_of(point - step)) / 2e-6 for step in steps]
    relative = np.linalg.solve(covariance_of(point), np.array(slopes))
    information = count / 2 * np.einsum("aij,bji->ab", relative, relative)
    return np.sqrt(np.linalg.inv(information).diagonal())


def test_a_variance_has_the_error_of_the_whole_model_beside_a_structured_mode():
    Y = draw([*ar_factors([5], 0.3), *ar_factors([6], 0.9)], 40)
    posterior = km.fit(Y, structure=["ar1", "ar1"], center=False, intervals="model")
    first = posterior.parameters(0)
    second = posterior.parameters(1)
    estimates = [first["variance"], first["correlation"], second["correlation"]]

    def covariance_of(point):
        return point[0] * np.kron(*ar_factors([5], point[1]), *ar_factors([6], point[2]))

    expected = dense_standard_errors(covariance_of, np.array([e.value for e in estimates]), 40)
    assert_allclose([e.standard_error for e in estimates], expected, rtol=1e-5)
    assert_allclose(second["variance"].interval(), first["variance"].interval(), rtol=1e-6)


def test_a_variance_has_the_error_of_the_whole_model_beside_a_full_mode(monkeypatch):
    # The information is the limit of many fibres, in which a full mode absorbs none of them.
    monkeypatch.setattr(parameter_errors, "_whitening_efficiency", lambda metadata, mode: 1)
    Y = draw([np.diag([1.0, 2, 5]), *wishart_factors([4])], 40)
    posterior = km.fit(Y, structure={0: "diagonal"}, center=False, intervals="model")
    variance = posterior.parameters(0)["variance"]
    full = posterior.covariance.factors[1]
    rows, columns = (indices[1:] for indices in np.tril_indices(4))

    def covariance_of(point):
        other = np.ones((4, 4))
        other[rows, columns] = other[columns, rows] = point[3:]
        return np.kron(np.diag(point[:3]), other / other.diagonal().mean())

    point = np.append(variance.value, full[rows, columns] / full[0, 0])
    expected = dense_standard_errors(covariance_of, point, 40)
    assert_allclose(variance.standard_error, expected[:3], rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_every_parameter_covers_beside_a_correlated_mode(name):
    """The bound is 11 misses in 80. A coverage of 80% would exceed it with probability 0.9."""
    repeats = 80
    # The quantile is high because some 30 parameters are held to it.
    most_misses = scipy.stats.binom.ppf(0.999, repeats, 0.05)
    coverage = min(parameter_coverage(CASES[name], CORRELATED, repeats).values())
    assert round((1 - coverage) * repeats) <= most_misses


def test_intervals_cover_beside_a_full_mode_with_few_fibres():
    setting = Setting(family="joint", other_size=30, count=8)
    assert parameter_coverage(CASES["AR(1)"], setting, 100)["correlation"] >= 0.9


def test_a_variance_covers_despite_the_bias_of_a_mean_field_mean():
    assert parameter_coverage(CASES["identity"], Setting(other_size=20), 40)["variance"] >= 0.9


def test_theta_carries_the_errors_of_a_scale_that_it_holds():
    setting = CORRELATED._replace(tails=5)
    scale = fitted(CASES["parametric"], setting, 0).parameters(0)["scale"]
    theta = fitted(CASES["parametric, own scale"], setting, 0).parameters(0)["theta"]
    assert_allclose(np.exp(theta.interval())[:, 1], scale.interval(), rtol=1e-3)


def test_a_level_that_is_seldom_observed_has_a_wider_interval():
    Y = draw([np.eye(10), np.eye(1)], 100)
    Y[10:, 0] = np.nan
    variance = km.fit(
        Y, structure=["diagonal", "identity"], center=False, intervals="model"
    ).parameters(0)["variance"]
    counts = np.isfinite(Y).sum(axis=(0, 2))
    assert_allclose(variance.standard_error / variance.value, np.sqrt(2 / counts), rtol=0.05)


def test_loadings_have_the_errors_of_their_principal_axes():
    case = CASES["low rank 2"]
    setting = Setting(count=300, other_structure="identity", other_correlation=0)
    loadings = [fitted(case, setting, seed).parameters(0)["loadings"] for seed in range(100)]
    spread = np.std([one.value for one in loadings], axis=0)
    assert_allclose(np.mean([one.standard_error for one in loadings], axis=0), spread, rtol=0.2)


@pytest.mark.parametrize("unit", [1e-13, 1e13])
def test_the_errors_of_loadings_follow_the_units(unit):
    Y = draw([CASES["low rank 2"].matrix, np.eye(3)], 30)
    plain, scaled = (
        km.fit(data, family="mean-field", structure={0: LowRank(2)}, intervals="model")
        for data in (Y, Y * unit)
    )
    expected = plain.parameters(0)["loadings"].standard_error * unit
    assert_allclose(scaled.parameters(0)["loadings"].standard_error, expected, rtol=1e-4)
    assert_allclose(scaled.correlation_interval(0), plain.correlation_interval(0), atol=1e-6)


@pytest.mark.parametrize(
    "setting",
    [
        CORRELATED,
        CORRELATED._replace(tails=5),
        Setting(other_structure="identity", other_correlation=0),
        Setting(other_correlation=0.9),
    ],
)
@pytest.mark.parametrize("name", ["identity", "AR(1)"])
def test_mean_field_draws_count_each_error_once(name, setting):
    posterior = fitted(CASES[name], setting, 0)
    variance = posterior.parameters(0)["variance"]
    draws = np.array([one.trace() for one in posterior.sample(500, rng=0)])
    draws /= SIZE * setting.other_size
    assert np.log(draws).std() == pytest.approx(variance.standard_error / variance.value, rel=0.12)
    assert draws.mean() == pytest.approx(variance.value, rel=0.03)


@pytest.mark.parametrize(
    "setting", [Setting(missing=0.2, tails=5), Setting(count=10, intervals="jackknife"), CORRELATED]
)
def test_a_loaded_posterior_has_the_same_intervals_and_draws(setting):
    posterior = fitted(CASES["antedependent"], setting, 0)
    posterior.save("posterior.npz")
    loaded = km.load("posterior.npz")
    for name, estimate in posterior.parameters(0).items():
        assert_allclose(loaded.parameters(0)[name].interval(), estimate.interval(), rtol=1e-9)
    assert_allclose(loaded.sample(1, rng=0)[0].to_dense(), posterior.sample(1, rng=0)[0].to_dense())


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_unique_variance_of_zero_leaves_sound_intervals_and_draws():
    """These correlations would need a first loading above 1."""
    correlation = np.array([[1, 0.8, 0.8], [0.8, 1, 0.4], [0.8, 0.4, 1]])
    Y = draw([correlation, np.eye(2)], 100)
    posterior = km.fit(
        Y, family="mean-field", structure={0: LowRank(1)}, intervals="model", tol=1e-5
    )
    assert posterior.parameters(0)["unique_variance"].value[0] < 1e-4
    lower, upper = posterior.correlation_interval(0)
    factors = [one.factors[0] for one in posterior.sample(300, rng=0)]
    draws = [factor[0, 1] / np.sqrt(factor[0, 0] * factor[1, 1]) for factor in factors]
    assert 0.05 < upper[0, 1] - lower[0, 1] < 0.2
    assert_allclose(np.quantile(draws, [0.025, 0.975]), [lower[0, 1], upper[0, 1]], atol=0.02)
