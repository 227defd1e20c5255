"""The numbers of `compare_groups`, against plain loops and against simulation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

import kronmanifold as km
from kronmanifold._analysis.groups import matrices, shapes
from kronmanifold._analysis.groups.completion import completions
from kronmanifold._analysis.groups.permutation import combined_p_value
from kronmanifold._analysis.groups.pooled import FILLING, fitted
from kronmanifold._model.dataset.preparation import from_observations
from tests.benchmarks.timing import peak_bytes
from tests.calibration import groups as calibration
from tests.support import correlation_of, draw, heavy_tailed, kron, simulate, with_gaps


def weights_and_residuals(Y, groups, factors):
    """The t(1) weights and the residuals from each group's weighted mean, by dense iteration."""
    rows = Y.reshape(len(Y), -1)
    cells = rows.shape[1]
    precision = np.linalg.inv(kron(factors))
    is_mate = groups[:, None] == groups
    weights = np.ones(len(Y))
    for _ in range(200):
        totals = is_mate @ weights
        residuals = rows - (is_mate * weights) @ rows / totals[:, None]
        distances = np.einsum("ij,jk,ik->i", residuals, precision, residuals)
        weights = (1 + cells) / (1 + distances + cells / totals)
    return weights, residuals.reshape(Y.shape)


def first_mode_by_loops(residuals, weights, labelling, factors):
    """The mode's statistic, each pair's before it is standardised, and the groups' correlations."""
    whitener = np.linalg.inv(scipy.linalg.sqrtm(factors[0]))
    whites = []
    correlations = []
    for group in np.unique(labelling):
        own = labelling == group
        centred = residuals[own] - np.average(residuals[own], 0, weights[own])
        gram = np.einsum(
            "i,iab,bc,idc->ad", weights[own], centred, np.linalg.inv(factors[1]), centred
        )
        white = whitener @ gram @ whitener
        whites.append(white / white.trace())
        correlations.append(correlation_of(gram))
    freedom = np.bincount(labelling) - 1

    def spread(values):
        return np.average((values - np.average(values, 0, freedom)) ** 2, 0, freedom)

    pairs = np.array(correlations)[:, *np.triu_indices(len(whitener), 1)]
    return spread(np.array(whites)).sum(), spread(np.arctanh(pairs)), correlations


@pytest.mark.parametrize("counts", [(8, 20), (6, 9, 14)])
def test_p_values_and_correlations_equal_those_of_plain_loops(counts):
    groups = np.repeat(np.arange(len(counts)), counts)
    Y = heavy_tailed(simulate((4, 3), len(groups)), 3) + groups[:, None, None]
    Y[groups == 0, 1] += 0.4 * Y[groups == 0, 0]
    found = km.compare_groups(Y, groups, draws=199, rng=5)

    design = groups.astype(str)
    factors = km.fit(Y, design=design, tails=1, family="mean-field").covariance.factors
    weights, residuals = weights_and_residuals(Y, groups, factors)
    shuffles = np.random.default_rng(5).permuted(np.tile(groups, (199, 1)), axis=1)
    by_labelling = [
        first_mode_by_loops(residuals, weights, labelling, factors)
        for labelling in [groups, *shuffles]
    ]
    wholes, pairs, correlations = map(np.array, zip(*by_labelling, strict=True))
    pairs /= pairs.mean(axis=0)
    pair_p = (pairs.max(axis=1)[:, None] >= pairs[0]).mean(axis=0)

    # The fit's tolerance may move a few of the 200 statistics past one another.
    assert_allclose(found.mode_p(0), np.mean(wholes >= wholes[0]), atol=0.011)
    assert_allclose(found.difference_p(0)[np.triu_indices(4, 1)], pair_p, atol=0.011)
    for group, expected in enumerate(correlations[0]):
        assert_allclose(found.correlation(0, group), expected, atol=0.01)


@pytest.mark.filterwarnings("ignore::kronmanifold.UnevenGapsWarning")
@pytest.mark.parametrize("missing", [0, 0.3, (0.5, 0.1)])
def test_estimates_are_not_drawn_together_by_gaps(missing):
    case = calibration.Case((600, 600), (3, 4), missing=missing, variance=2, correlation=0.6)
    found = km.compare_groups(**case.arguments(0), draws=39, rng=0)
    truth = np.zeros((3, 3))
    truth[0, 1] = truth[1, 0] = -0.6
    assert_allclose(found.difference(0), truth, atol=0.12)
    # Whitened by the shared fit, the correlation takes a little from the first group's variance.
    shared = np.eye(3) - truth / 2
    ratio = np.trace(np.linalg.inv(shared)) / np.trace(
        np.linalg.solve(shared, 2 * (np.eye(3) - truth))
    )
    assert_allclose(found.scales["1"], ratio, rtol=0.1)
    assert (
        found.p_value == found.scale_p == found.mode_p(0) == found.difference_p(0)[0, 1] == 1 / 40
    )


def test_a_small_group_does_not_seem_calm():
    groups = np.repeat([0, 1], [4, 40])
    Y = simulate((30, 30), len(groups))
    # Without the correction for leverage, the ratio would be 1.3.
    assert_allclose(km.compare_groups(Y, groups, draws=1).scales["1"], 1, atol=0.08)


def test_a_completed_small_group_has_the_variance_of_a_complete_one():
    groups = np.repeat(["few", "many"], [4, 40])
    Y = draw([np.eye(20), np.eye(20)], len(groups))
    Y[:4] = with_gaps(Y[:4], 0.5)
    model = replace(FILLING, design=groups)
    shared = fitted(from_observations(Y, model), model)
    complete = completions(shared, np.ones(len(Y)), np.random.default_rng(0))
    variances = [data.source.load()[:4].var(axis=0, ddof=1).mean() for data in complete]
    # Draws about a fixed mean would give 0.85.
    assert_allclose(np.mean(variances), 1, atol=0.08)


def test_the_overall_p_value_is_uniform_over_the_labellings():
    rng = np.random.default_rng(0)
    tests = np.array([rng.chisquare(df, 60) for df in (1, 5, 50)])
    found = [combined_p_value(list(np.roll(tests, shift, axis=1))) for shift in range(60)]
    assert_allclose(sorted(found), np.arange(1, 61) / 60)


def test_labellings_that_swap_equal_groups_tie():
    Y = simulate((4, 3), 6)
    Y[:3, 0] *= 100
    found = km.compare_groups(Y, [0, 0, 0, 1, 1, 1], rng=0)
    # Two of the twenty labellings are the true split.
    assert min(found.p_value, found.mode_p(0), found.scale_p) > 0.07
    assert "TOO FEW observations" in repr(found)


def test_working_in_small_parts_changes_nothing(monkeypatch):
    Y = simulate((5, 4, 3), 30)
    groups = np.arange(30) % 3
    whole = km.compare_groups(Y, groups, draws=49, rng=0)
    monkeypatch.setattr(matrices, "_WORKING_VALUES", 800)
    monkeypatch.setattr(matrices, "_KEPT_VALUES", 0)
    monkeypatch.setattr(shapes, "_KEPT_VALUES", 0)
    in_parts = km.compare_groups(Y, groups, draws=49, rng=0)
    assert_array_equal(in_parts.tests().p_value, whole.tests().p_value)
    assert_array_equal(in_parts.to_dataframe().p_value, whole.to_dataframe().p_value)


def test_memory_does_not_hold_a_matrix_for_each_observation():
    count, size = 2000, 150
    Y = np.random.default_rng(0).normal(size=(count, size, 2))
    peak = peak_bytes(lambda: km.compare_groups(Y, np.arange(count) % 2, draws=3))
    assert peak < 8 * count * size**2 / 3


QUICK_NULLS = [
    (calibration.COMPLETE["8 and 40, t(3)"], 100),
    (calibration.COMPLETE["6, 12 and 30, t(3)"], 100),
    (calibration.COMPLETE["8 and 40, a covariate"], 100),
    (calibration.EVEN_GAPS["8 and 40, t(3), 20% missing"], 12),
    (calibration.UNEVEN_GAPS["8 and 40, 40% and none missing"], 8),
    (calibration.UNEVEN_GAPS["25 and 25, dropout in one"], 15),
    (calibration.EEG["EEG, 96 epochs"], 50),
]


@pytest.mark.parametrize(("case", "repeats"), QUICK_NULLS)
def test_each_p_value_holds_its_level(case, repeats):
    most = binom.ppf(0.999, repeats, 0.05) / repeats
    assert max(calibration.rejections(case, repeats).values()) <= most


@pytest.mark.parametrize(
    ("case", "tests"),
    [
        (calibration.Case((25, 25), df=3, correlation=0.7), ["mode 0", "pairs 0"]),
        (calibration.Case((25, 25), autocorrelation=0), ["mode 1", "pairs 1"]),
        (calibration.Case(variance=4), ["scale"]),
    ],
)
def test_a_difference_is_found_where_it_is(case, tests):
    shares = calibration.rejections(case, 20)
    assert min(shares[test] for test in ["overall", *tests]) >= 0.9
    others = set(shares) - {"overall", "scale", *tests}
    assert max(shares[test] for test in others) <= 0.25
