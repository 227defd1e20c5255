"""`diagnose` and `select`."""

import dask.array as da
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._tools import misfit
from tests.calibration.diagnoses import rejections, selections
from tests.support import (
    ar_factors,
    draw,
    error,
    heavy_tailed,
    labelled,
    simulate,
    with_gaps,
    words,
)

Y = simulate((4, 3), 60, 1)


@pytest.mark.parametrize(
    ("departure", "failing", "remedy"),
    [
        (lambda Y: Y * np.exp(np.eye(4, 3)), "covariance_p", "family='exact'"),
        (lambda Y: heavy_tailed(Y, 3), "tails_p", "tails='t'"),
        (lambda Y: Y + 0.8 * np.roll(Y, 1, 0), "independence_p", "cluster="),
    ],
    ids=["covariance", "tails", "independence"],
)
@pytest.mark.parametrize("share", [0, 0.1])
def test_each_departure_is_found_and_answered(departure, failing, remedy, share):
    diagnosis = km.diagnose(with_gaps(departure(Y), share), draws=39, rng=0)
    assert getattr(diagnosis, failing) == 1 / 40 and remedy in str(diagnosis).splitlines()[-1]


def test_sound_data_stop_early_and_repeat_exactly():
    first, second = (km.diagnose(data, rng=1) for data in (Y, da.from_array(Y, 30)))
    assert min(first.covariance_p, first.tails_p, first.independence_p) > 0.05 and first.draws < 199
    assert str(first) == str(second) and first.outliers == []
    assert str(first).startswith("No sign of a fault.") and str(first).endswith(" km.fit(data)")
    assert scipy.stats.kstest(first.distances, scipy.stats.chi2(12).cdf).pvalue > 0.05


@pytest.mark.parametrize("case", ["p > n", "t(3) tails"])
def test_a_true_covariance_is_rejected_at_the_nominal_level(case, monkeypatch):
    """The bound is 9 of 80. A true level of 20% would exceed it with probability 0.97."""
    # The fits with noise take most of the time, and no p-value depends on them.
    monkeypatch.setattr(misfit, "_MOST_NOISE_LEVELS", 0)
    repeats = 80
    most_rejections = scipy.stats.binom.ppf(0.99, repeats, 0.05)
    rejected = round(rejections(case, repeats, draws=19)["covariance"] * repeats)
    assert 0 < rejected <= most_rejections


def test_a_wrong_structure_is_found_and_a_design_is_allowed_for():
    data, trend = draw(ar_factors((8, 3), 0.7), 40), np.arange(40.0)
    options = {"design": trend, "draws": 39, "rng": 0}
    right, wrong = (
        km.diagnose(data + trend[:, None, None], structure={0: name}, **options)
        for name in ("ar1", "exchangeable")
    )
    assert wrong.covariance_p < 0.05 < min(right.covariance_p, right.independence_p)


def test_outliers_are_named_with_their_cells_even_with_more_cells_than_observations():
    data = labelled(simulate((8, 9), 20)).assign_coords(day=np.arange(20) + 100)
    data[7, 2, 3] += 30
    data[3] *= 2.5
    diagnosis = km.diagnose(data, draws=19, rng=0)
    assert diagnosis.outliers == [107, 103] and diagnosis.distances.idxmax() == 107
    assert "cell (site=site c, hour=18)" in words(diagnosis)
    assert len(diagnosis.plot()) == 2
    with pytest.raises(ValueError, match="at least 4 observations"):
        km.diagnose(Y[:3])


def test_select_ranks_by_the_held_out_density_of_plain_fits():
    gappy = with_gaps(heavy_tailed(Y, 3), 0.1)
    structures = [None, {0: "diagonal"}, {1: km.structures.LowRank(2)}]
    selection = km.select(
        gappy,
        family="mean-field",
        tails=["normal", "t"],
        structure=structures,
        center=False,
        folds=3,
        rng=0,
    )
    table, folds = selection.to_dataframe(), np.random.default_rng(0).permutation(60) % 3
    assert selection.options == {"family": "mean-field", "tails": "t", "structure": None}
    assert (
        table.reason[4:].str.contains("needs at least").all()
        and len(str(selection).splitlines()) == 7
    )
    assert (
        error(
            selection.best.covariance, km.fit(gappy, center=False, **selection.options).covariance
        )
        < 1e-9
    )

    def held_out(tails):
        fits = [
            km.fit(gappy[folds != f], family="mean-field", tails=tails, center=False)
            for f in range(3)
        ]
        return np.concatenate([fit.log_predictive(gappy[folds == f]) for f, fit in enumerate(fits)])

    best, normal = held_out("t"), held_out("normal")
    [row] = table.query("tails == 'normal' and structure == 'full'").itertuples()
    expected = normal.mean(), (normal - best).mean(), scipy.stats.sem(normal - best)
    assert_allclose([row.log_density, row.difference, row.standard_error], expected, rtol=2e-3)


def test_aic_and_bic_are_those_of_the_maximum_likelihood():
    table = km.select(Y, family=["joint", "exact"], rng=0).to_dataframe().set_index("family")
    deviance = -2 * km.TensorNormal(km.mle(Y), Y.mean(axis=0)).logpdf(Y).sum()
    assert_allclose(
        table.loc["joint", ["parameters", "aic", "bic"]].tolist(),
        [27, deviance + 54, deviance + 27 * np.log(60)],
    )
    assert np.isnan(table.aic["exact"])
    with pytest.raises(ValueError, match="Every candidate failed"):
        km.select(Y, structure=[{1: km.structures.LowRank(2)}])


def test_select_finds_the_truth():
    assert selections(4) >= 0.75


def test_the_line_of_equal_variances_shows_under_a_model_with_one_variance():
    Y = np.random.default_rng(0).normal(size=(30, 4, 3))
    _, cells = km.diagnose(Y, structure=["ar1", "identity"], draws=1, rng=0).plot()
    own = cells.collections[0].get_offsets()[:, 1]
    assert list(cells.lines[0].get_xdata()) == [own.min(), own.max()]
