"""`noise=` in `diagnose`, `select` and `gibbs`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.calibration import noise_checks
from tests.calibration.noise_checks import noisy, uneven_noise
from tests.support import with_gaps, words

Y = noisy(80, 0)


def test_select_ranks_noise_by_the_held_out_density_of_plain_fits():
    selection = km.select(Y, noise=[None, "constant"], folds=3, rng=0)
    options = {"family": "joint", "tails": "normal", "structure": None, "noise": "constant"}
    assert (selection.options, selection.method) == (options, "held-out observations")
    assert_allclose(selection.best.covariance, km.fit(Y, **options).covariance)
    best, plain = selection.rows
    folds = np.random.default_rng(0).permutation(80) % 3
    fits = [km.fit(Y[folds != fold], noise="constant") for fold in range(3)]
    densities = [fit.log_predictive(Y[folds == fold]) for fold, fit in enumerate(fits)]
    assert best.log_density == pytest.approx(np.concatenate(densities).mean(), abs=1e-3)
    assert best.parameters == plain.parameters + 1
    residuals = (Y - Y.mean(axis=0)).reshape(80, -1)
    estimate = km.mle(Y, noise="constant").to_dense()
    deviance = 80 * np.linalg.slogdet(2 * np.pi * estimate)[1]
    deviance += np.vdot(residuals.T, np.linalg.solve(estimate, residuals.T))
    assert best.aic == pytest.approx(deviance + 2 * best.parameters, abs=0.01)


def test_noise_that_is_refused_or_undetected_is_a_row():
    families = ["mean-field", "joint"]
    selection = km.select(noisy(40, 0, 0), family=families, noise=[None, "constant"], rng=0)
    assert selection.options["noise"] is None
    *_, refused, undetected = selection.rows
    assert "does not take noise='constant'" in refused.reason
    assert "cannot tell this noise from none" in undetected.reason
    with pytest.warns(km.BoundaryWarning):
        assert km.select(noisy(40, 0, 0), noise="constant", rng=0).options["noise"] == "constant"
    with pytest.raises(ValueError, match="noise, if not None, must be one of"):
        km.select(Y, noise=[None, "white"])


def test_select_scores_the_exact_family_with_gaps_as_fit_gives_it():
    gappy = with_gaps(noise_checks.with_a_component(60, 0)[:, :3, :3], 0.2)
    [row] = km.select(gappy, family="exact", folds=2, rng=0).rows
    folds = np.random.default_rng(0).permutation(60) % 2
    fits = [km.fit(gappy[folds != fold], family="exact") for fold in range(2)]
    densities = [fit.log_predictive(gappy[folds == fold]) for fold, fit in enumerate(fits)]
    assert row.log_density == pytest.approx(np.concatenate(densities).mean(), abs=2e-3)


def test_diagnose_names_the_simplest_noise_that_helps():
    diagnosis = km.diagnose(Y, draws=19, rng=0)
    assert diagnosis.noise == "constant" and words(diagnosis).endswith("noise='constant')")
    assert "NOT separable" in words(diagnosis)
    plain, fit = (km.fit(Y, tails="t", noise=noise) for noise in (None, "constant"))
    shift = max(np.abs(fit.correlation(k) - plain.correlation(k)).max() for k in range(2))
    assert diagnosis.details.noise.shift == pytest.approx(shift, abs=2e-3)
    assert km.diagnose(uneven_noise(80, 0), draws=1, rng=0).noise == "diagonal"


def test_diagnose_seldom_names_noise_where_there_is_none():
    assert noise_checks.named_noises(lambda seed: noisy(30, seed, 0), 12).count(None) >= 11


def test_diagnose_says_why_it_could_not_look_for_noise():
    with pytest.warns(km.RankWarning):
        referenced = km.diagnose(Y - Y.mean(axis=1, keepdims=True), draws=1, rng=0)
    assert referenced.noise is None and "noise not checked. The levels" in words(referenced)


def test_diagnose_judges_a_model_with_noise():
    many = uneven_noise(300, 0)
    right, wrong = (km.diagnose(many, noise=kind, draws=19, rng=0) for kind in ("diagonal", None))
    assert wrong.covariance_p <= 0.05 < right.covariance_p
    assert "No sign of a fault" in words(right) and right.noise == "diagonal"
    exact = km.fit(many, family="exact", tails="t", noise="diagonal")
    assert right.separability == pytest.approx(exact.separability, abs=1e-3)
    assert "signal's" in right.plot()[0].figure.axes[2].texts[0].get_text()

    other = km.diagnose(noise_checks.with_a_component(80, 0), noise="constant", draws=19, rng=0)
    assert other.covariance_p <= 0.05
    needless = km.diagnose(noisy(30, 0, 0), noise="constant", draws=1, rng=0)
    assert needless.noise is None and "cannot tell the model's from none" in words(needless)


def test_gibbs_refuses_noise():
    with pytest.raises(ValueError, match="gibbs does not take noise="):
        km.gibbs(Y, noise="constant")
