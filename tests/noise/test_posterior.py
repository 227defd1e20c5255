"""What a posterior with noise answers, against dense conditioning, and after it is saved."""

import json
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._results import imputation
from kronmanifold._results import prediction as covariance_error
from tests.calibration.gap_intervals import regression_inflation
from tests.structures.kinds import KINDS
from tests.support import ROOT, ar_factors, correlation_of, draw, heavy_tailed, labelled, with_gaps

from .dense import NOISES, close, noisy

DIMS = (3, 3, 2)


def dense_denoised(signal, noise, residuals):
    """The signal's conditional means and variances, the noise's variances given the same, and δ."""
    total = signal + noise
    for row in residuals.reshape(len(residuals), -1):
        seen = ~np.isnan(row)
        precision = np.linalg.pinv(total[np.ix_(seen, seen)], hermitian=True)
        gain = np.zeros_like(total)
        gain[:, seen] = signal[:, seen] @ precision
        kept = np.eye(len(total)) - gain
        yield (
            gain @ np.nan_to_num(row),
            np.diagonal(kept @ signal),
            np.diagonal(kept @ total @ kept.T),
            row[seen] @ precision @ row[seen],
        )


def with_awkward_gaps(Y):
    new = with_gaps(Y[:6], 0.3)
    new[0] = Y[0]
    new[1] = np.nan
    new[2, 0] = np.nan
    new[3] = np.where(np.isnan(new[4]), np.nan, Y[3])
    return new


@pytest.mark.parametrize("family", ["joint", "exact"])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("kind", NOISES)
def test_denoising_is_dense_conditioning_with_the_error_of_the_mean(kind, center, family):
    Y = noisy(DIMS, 300, kind) + center
    posterior = km.fit(Y, noise=kind, center=center, family=family)
    new = with_awkward_gaps(Y)
    before = new.copy()
    terms = posterior.signal.to_dense(), posterior.noise.to_dense()
    means, variances, of_mean, distances = map(
        np.array, zip(*dense_denoised(*terms, new - posterior.mean), strict=True)
    )
    values, deviations = posterior.denoise(new)
    close(values, means.reshape(new.shape) + posterior.mean, 1e-10)
    inflations = [
        regression_inflation(posterior, *pair) for pair in zip(new, distances, strict=True)
    ]
    variances += (np.multiply(inflations, 1 + center / 300) - 1) * of_mean
    close(deviations**2, variances.reshape(new.shape), 1e-10)
    close(posterior.denoise(new[4]), [values[4], deviations[4]], 1e-10)
    np.testing.assert_array_equal(new, before)


def test_denoising_under_t_tails_scales_with_the_observation():
    Y = heavy_tailed(noisy(DIMS, 300), 4)
    posterior = km.fit(Y, noise="diagonal", center=False, tails=4)
    new = with_awkward_gaps(Y)
    terms = posterior.signal.to_dense(), posterior.noise.to_dense()
    expected = dense_denoised(*terms, new)
    for row, values, deviations, dense in zip(new, *posterior.denoise(new), expected, strict=True):
        means, variances, of_remainder, distance = dense
        inflation = (4 + distance) / (4 + np.isfinite(row).sum() - 2)
        of_error = regression_inflation(posterior, row, distance / inflation) - 1
        variances = variances + of_error * of_remainder
        assert_allclose(values.ravel(), means, atol=1e-10)
        assert_allclose(deviations.ravel() ** 2, variances * inflation, rtol=1e-10)


def test_denoising_follows_a_design_and_its_intervals_cover_the_signal():
    x = np.random.default_rng(0).normal(size=(800, 1))
    signal = draw(ar_factors((6, 5), 0.8), 800) + 2 * x[:, :, None]
    Y = with_gaps(signal + 0.7 * np.random.default_rng(7).normal(size=signal.shape), 0.05)
    posterior = km.fit(Y[:400], noise="constant", design=x[:400])
    values, deviations = posterior.denoise(Y[400:], design=x[400:])
    errors = values - signal[400:]
    assert np.mean(np.abs(errors) < 1.96 * deviations) == pytest.approx(0.95, abs=0.015)
    assert errors.std() < 0.7 * 0.7


def test_denoising_very_many_gaps_simulates_only_their_variances(monkeypatch):
    Y = noisy((6, 5), 300)
    posterior = km.fit(Y, noise="diagonal")
    new = with_gaps(Y[:20], 0.3)
    values, deviations = posterior.denoise(new)
    monkeypatch.setattr(imputation, "_MOST_EXACT_MISSING", 0)
    simulated = posterior.denoise(new)
    close(simulated[0], values, 1e-7)
    assert 1e-6 < np.abs(simulated[1] / deviations - 1).mean() < 0.05


@pytest.mark.parametrize("family", ["joint", "exact"])
def test_predictions_are_those_of_the_dense_covariance(family):
    Y = noisy(DIMS, 300)
    posterior = km.fit(Y, noise="diagonal", center=False, family=family)
    dense = posterior.covariance.to_dense()
    new = with_gaps(Y[:4], 0.3)
    df = posterior.df - len(dense) + 1
    values, deviations = posterior.impute(new)
    for index, row in enumerate(new.reshape(4, -1)):
        seen = ~np.isnan(row)
        block = dense[np.ix_(seen, seen)]
        law = scipy.stats.multivariate_t(shape=block * (df - 2) / df, df=df)
        gain = np.linalg.solve(block, dense[seen]).T
        distance = row[seen] @ np.linalg.solve(block, row[seen])
        assert posterior.log_predictive(new)[index] == pytest.approx(law.logpdf(row[seen]))
        assert posterior.mahalanobis(new)[index] == pytest.approx(distance)
        assert np.square(posterior.whiten(new)[index]).sum() == pytest.approx(distance)
        close(values[index].ravel(), gain @ row[seen], 1e-9)
        inflation = regression_inflation(posterior, new[index], distance)
        variances = np.diagonal(dense - gain @ dense[seen]) * inflation
        close(deviations[index].ravel() ** 2, variances, 1e-9)
    draws = posterior.sample_predictive(20_000, rng=0).reshape(20_000, -1)
    close(np.cov(draws.T), dense, 0.04)
    close(posterior.sample(400, rng=0).mean(axis=0), dense, 0.02)


def test_the_exact_family_is_conjugate_around_the_joint_fit_with_freed_variances():
    Y = noisy((4, 3), 60) * np.random.default_rng(0).uniform(0.6, 1.4, (4, 3))
    joint, exact = (km.fit(Y, noise="diagonal", family=one) for one in ("joint", "exact"))
    close(exact.signal.to_dense(), joint.signal.to_dense(), 1e-12)
    share = exact.separability
    centre = (exact.covariance.to_dense() - (1 - share) * np.cov(Y.reshape(60, -1).T)) / share
    _, basis = scipy.linalg.eigh(joint.signal.to_dense(), joint.covariance.to_dense())
    in_basis = basis.T @ centre @ basis
    close(in_basis, np.diag(in_basis.diagonal()), 1e-8)
    own = (Y.reshape(60, -1) @ basis).var(axis=0, ddof=1)
    # Each column of the basis is a product of one direction of each mode.
    rows, _, columns = np.linalg.svd(basis.T.reshape(12, 4, 3))
    same_row, same_column = (np.abs(v @ v.T) > 1 - 1e-6 for v in (rows[:, :, 0], columns[:, 0]))
    explained = (same_row @ own / 3) * (same_column @ own / 4) / own.mean()
    own += np.maximum(1 - explained, 0)
    # Each variance moves from 1 towards its own estimate and the prior's part, by the same share.
    moved = (in_basis.diagonal() - 1) / (own - 1)
    assert 0 < moved[0] < 1 and np.ptp(moved) < 1e-7


def example(name):
    """Labelled data under a design, and their posterior."""
    Y = noisy((5, 4), 120, signal=[3 * one for one in ar_factors((5, 4), 0.9)])
    options = {"noise": "diagonal"}
    if name == "no noise":
        Y = draw(ar_factors((5, 4), 0.7), 120)
    if name == "flat level":
        Y[:, 1] = 3
    if name == "gaps and tails":
        Y = with_gaps(heavy_tailed(Y, 5), 0.1)
        options["tails"] = "t"
    options |= {
        "exact": {"family": "exact"},
        "exact, t": {"family": "exact", "tails": 5},
        "separable": {"noise": "separable"},
        "structured": {"structure": {"hour": "ar1"}, "noise": "constant"},
        "jackknife": {"structure": {"hour": "ar1"}, "intervals": "jackknife"},
    }.get(name, {})
    data = labelled(Y).assign_coords(arm=("day", ["a", "b"] * 60))
    with warnings.catch_warnings():
        for category in km.RankWarning, km.BoundaryWarning, km.UnidentifiedWarning:
            warnings.simplefilter("ignore", category)
        return data, km.fit(data, design=["arm"], **options)


def results(posterior, data):
    new = data[:5].where(np.random.default_rng(0).random(data[:5].shape) > 0.2)
    effect = posterior.contrast("arm[b]")
    return [
        posterior.covariance.to_dense(),
        posterior.signal.to_dense(),
        posterior.noise.to_dense(),
        posterior.coefficients,
        posterior.weights,
        posterior.correlation("site"),
        posterior.correlation_interval("site"),
        posterior.correlation_interval("hour"),
        [estimate.interval() for estimate in posterior.parameters("hour").values()],
        [effect.value, effect.standard_error],
        posterior.log_predictive(new),
        posterior.mahalanobis(new),
        posterior.whiten(new),
        posterior.impute(new),
        posterior.denoise(new) if posterior.fitted.undetermined_modes is None else 0,
        posterior.sample(2, rng=0),
        posterior.sample_predictive(2, rng=0, design={"arm": "a"}),
    ]


EXAMPLES = [
    "plain",
    "no noise",
    "flat level",
    "gaps and tails",
    "exact",
    "exact, t",
    "separable",
    "structured",
    "jackknife",
]


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_saved_or_pickled_posterior_gives_the_same_results(name):
    data, posterior = example(name)
    assert ("at its boundary" in str(posterior)) == (name == "no noise")
    expected = results(posterior, data)
    posterior.save("result.npz")
    for twin in km.load("result.npz"), pickle.loads(pickle.dumps(posterior)):
        assert str(twin) == str(posterior)
        for ours, theirs in zip(results(twin, data), expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", ["flat level", "structured", "exact"])
def test_the_plots_show_the_signal(name):
    _, posterior = example(name)
    image = km.plot.correlation(posterior, "hour").images[0].get_array()
    assert_allclose(image, posterior.correlation("hour"))
    for plot in km.plot.eigenvalues, km.plot.eigenvectors, km.plot.intervals:
        assert plot(posterior, "site").has_data()
    assert km.plot.contrast(posterior, "arm[b]").has_data()
    plt.close("all")


def test_denoising_matches_labels_and_keeps_them():
    data, posterior = example("plain")
    values, deviations = posterior.denoise(data[:4])
    shuffled = data[:4].isel(site=[3, 0, 4, 2, 1]).transpose("hour", "day", "site")
    for ours, theirs in zip(posterior.denoise(shuffled), (values, deviations), strict=True):
        assert ours.dims == shuffled.dims and (ours.site == shuffled.site).all()
        assert np.abs(ours - theirs).max() < 1e-12


@pytest.mark.parametrize("name", ["noise_0", "z_errors_1", "basis_0", "base_variances"])
def test_an_inconsistent_file_is_refused(name):
    example("exact")[1].save("whole.npz")
    arrays = dict(np.load("whole.npz"))
    for fault in arrays[name][:-1], arrays[name] * np.nan, None:
        np.savez("bad.npz", **{k: v for k, v in (arrays | {name: fault}).items() if v is not None})
        with pytest.raises(ValueError, match="cut off or damaged"):
            km.load("bad.npz")


def test_a_file_with_noise_still_opens(monkeypatch):
    # The recorded deviations take the covariance as known.
    monkeypatch.setattr(covariance_error, "_spent_by_a_cell", lambda fitted, mode: 0)
    posterior = km.load(ROOT / "tests" / "saved" / "format-3-noise.npz")
    expected = json.loads((ROOT / "tests" / "saved" / "format-3.json").read_text())["noise"]
    values, deviations = posterior.denoise(posterior.mean + 1)
    found = {
        "lower": posterior.correlation_interval("site")[0][0],
        "correlation": posterior.parameters("hour")["correlation"].interval(),
        "noise": posterior.noise.diagonal().ravel(),
        "denoised": [values[0], deviations[0]],
        "density_at_mean": posterior.log_predictive(posterior.mean),
    }
    assert set(found) == set(expected)
    for key, value in expected.items():
        assert_allclose(found[key], value)


@pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")
@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("identity", "diagonal")])
def test_each_structure_s_intervals_hold_the_signal_s_correlations(name):
    structure, twin, values = KINDS[name]
    truth = twin(np.array(values, float))
    Y = noisy((6, 4), 2000, signal=[3 * truth, *ar_factors([4], 0.8)])
    posterior = km.fit(Y, noise="diagonal", structure={0: structure})
    lower, upper = posterior.correlation_interval(0, 0.999)
    correlation = correlation_of(truth)
    assert posterior.converged and "signal" in str(posterior)
    assert (lower - 1e-12 <= correlation).all() and (correlation <= upper + 1e-12).all()
    assert (upper - lower).max() < 0.2
    assert all(np.isfinite(one.standard_error).any() for one in posterior.parameters(0).values())
