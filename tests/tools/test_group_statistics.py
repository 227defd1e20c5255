"""The numbers of `compare_groups`, against plain loops and against simulation."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import digamma
from scipy.stats import binom, ttest_ind

import kronmanifold as km
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.solution import Settings
from kronmanifold._model.solve import solve
from kronmanifold._tools import group_statistics
from kronmanifold._tools.group_missing import evened_out
from kronmanifold._tools.group_statistics import (
    GroupMatrices,
    Pairs,
    log_scales,
    mode_statistics,
    welch_statistics,
    whitened,
)
from kronmanifold._tools.permutation import Grouping, combined_p_value, p_value
from tests.benchmarks.timing import peak_bytes
from tests.calibration import groups as calibration
from tests.support import correlation_of, heavy_tailed, kron, simulate, with_gaps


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


def first_mode_grams(layers, weights, factors):
    """Each observation's weighted matrix of the first mode, summed over its layers."""
    precision = np.linalg.inv(factors[1])
    return np.einsum("i,ilab,bc,ildc->iad", weights, layers, precision, layers)


def spread_terms(layers, weights, groups, factors):
    """Each observation's squared deviation and squared trace, which make its group's spread."""
    whitener = np.linalg.inv(scipy.linalg.sqrtm(factors[0]))
    owns = whitener @ first_mode_grams(layers, weights, factors) @ whitener
    terms = []
    for own, group in zip(owns, groups, strict=True):
        is_mate = groups == group
        centred = layers[is_mate] - np.average(layers[is_mate], 0, weights[is_mate])
        total = whitener @ first_mode_grams(centred, weights[is_mate], factors).sum(0) @ whitener
        from_shared = np.sum((own - own.trace() * np.eye(len(own)) / len(own)) ** 2)
        from_group = np.sum((own - own.trace() * total / total.trace()) ** 2)
        correction = (is_mate.sum() - 1) / (is_mate.sum() - 2)
        has_missing = layers.shape[1] > 1
        deviation = from_shared if has_missing else (from_shared + correction * from_group) / 2
        terms.append([deviation, own.trace() ** 2])
    return np.array(terms)


def first_mode_by_loops(layers, weights, terms, labelling, factors):
    """The mode's statistic, each pair's before it is standardised, and the groups' correlations."""
    whitener = np.linalg.inv(scipy.linalg.sqrtm(factors[0]))
    whites = []
    correlations = []
    precisions = []
    for group in np.unique(labelling):
        own = labelling == group
        centred = layers[own] - np.average(layers[own], 0, weights[own])
        gram = first_mode_grams(centred, weights[own], factors).sum(axis=0)
        white = whitener @ gram @ whitener
        whites.append(white / white.trace())
        correlations.append(correlation_of(gram))
        deviations, traces = terms[own].sum(axis=0)
        precisions.append((own.sum() - 1) * traces / deviations)

    def between(values):
        return np.tensordot(precisions, (values - np.average(values, 0, precisions)) ** 2, 1)

    pairs = np.array(correlations)[:, *np.triu_indices(len(whitener), 1)]
    return between(np.array(whites)).sum(), between(np.arctanh(pairs)), correlations


def first_mode_tests(layers, weights, labellings, factors):
    """The mode's p-value, those of its pairs, and the true groups' correlations."""
    terms = spread_terms(layers, weights, labellings[0], factors)
    by_labelling = [first_mode_by_loops(layers, weights, terms, one, factors) for one in labellings]
    wholes, pairs, correlations = map(np.array, zip(*by_labelling, strict=True))
    pairs /= pairs.mean(axis=0)
    pair_p = (pairs.max(axis=1)[:, None] >= pairs[0]).mean(axis=0)
    return np.mean(wholes >= wholes[0]), pair_p, correlations[0]


def with_shuffles(groups, seed):
    """The true labelling, and the 199 that `compare_groups` draws first from this seed."""
    return [groups, *np.random.default_rng(seed).permuted(np.tile(groups, (199, 1)), axis=1)]


@pytest.mark.parametrize("counts", [(8, 20), (6, 9, 14)])
def test_p_values_and_correlations_equal_those_of_plain_loops(counts):
    groups = np.repeat(np.arange(len(counts)), counts)
    Y = heavy_tailed(simulate((4, 3), len(groups)), 3) + groups[:, None, None]
    Y[groups == 0, 1] += 0.4 * Y[groups == 0, 0]
    found = km.compare_groups(Y, groups, draws=199, rng=5)

    design = groups.astype(str)
    factors = km.fit(Y, design=design, tails=1, family="mean-field").covariance.factors
    weights, residuals = weights_and_residuals(Y, groups, factors)
    labellings = with_shuffles(groups, 5)
    mode_p, pair_p, correlations = first_mode_tests(
        residuals[:, None], weights, labellings, factors
    )

    # The fit's tolerance may move a few of the 200 statistics past one another.
    assert_allclose(found.mode_p(0), mode_p, atol=0.011)
    assert_allclose(found.difference_p(0)[np.triu_indices(4, 1)], pair_p, atol=0.011)
    for group, expected in enumerate(correlations):
        assert_allclose(found.correlation(0, group), expected, atol=0.01)


def shared_fit(Y, groups):
    model = Model.of(family="mean-field", tails=1, design=groups.astype(str))
    return solve(from_observations(Y, model), model, Settings(1e-3))


def test_the_layers_of_gaps_are_the_conditional_mean_and_a_draw_of_its_error():
    groups = np.repeat([0, 1], [10, 20])
    Y = with_gaps(heavy_tailed(simulate((4, 3), 30), 3), 0.3) + groups[:, None, None]
    shared = shared_fit(Y, groups)
    covariance = shared.filling_covariance
    factors = [factor.root @ factor.root.T for factor in covariance.factors]
    weights = shared.e_step.weights
    white = whitened(shared, covariance, np.random.default_rng(0))

    seed = np.random.default_rng(0).integers(2**63)
    noise = np.random.default_rng([seed, 0]).standard_normal((30, 12))
    dense = kron(factors)
    errors = noise @ kron([factor.root for factor in covariance.factors]).T
    errors /= np.sqrt(weights)[:, None]
    residuals = shared.data.mean.residuals(shared.e_step.given.coefficients, Y, slice(0, 30))
    layers = []
    for residual, error in zip(residuals.reshape(30, -1), errors, strict=True):
        seen = ~np.isnan(residual)
        regression = dense[:, seen] @ np.linalg.inv(dense[np.ix_(seen, seen)])
        layers.append([regression @ residual[seen], error - regression @ error[seen]])
    layers = np.reshape(layers, (30, 2, 4, 3))
    for layer in 0, 1:
        assert_allclose(covariance.colour(white[:, layer]), layers[:, layer], atol=1e-8)

    labellings = np.array(with_shuffles(groups, 0))
    pairs = [Pairs(covariance.factors[0], None)]
    [found] = mode_statistics(GroupMatrices(white, weights, [0]), pairs, labellings, str)
    mode_p, pair_p, _ = first_mode_tests(layers, weights, labellings, factors)
    assert_allclose(p_value(found.whole), mode_p)
    assert_allclose(found.pair_p[np.triu_indices(4, 1)], pair_p)


def scale_scores(Y, groups, shared):
    """The corrected log distances, stretched about each group's mean, one observation at a time."""
    dense = kron([factor.root @ factor.root.T for factor in shared.filling_covariance.factors])
    weights = shared.e_step.weights
    rows = slice(0, len(Y))
    residuals = shared.data.mean.residuals(shared.e_step.given.coefficients, Y, rows)
    residuals = residuals.reshape(len(Y), -1)
    seen = ~np.isnan(residuals)
    logs = np.empty(len(Y))
    spare = np.empty(len(Y))
    for row, own in enumerate(seen):
        is_mate = groups == groups[row]
        spare[row] = 1 - np.mean(weights[row] / (weights[is_mate] @ seen[is_mate])[own])
        residual = residuals[row, own]
        distance = residual @ np.linalg.solve(dense[np.ix_(own, own)], residual)
        logs[row] = np.log(distance / spare[row]) - digamma(own.sum() / 2)
    for group in np.unique(groups):
        own = groups == group
        count = own.sum()
        residual_df = spare[own].sum()
        stretch = np.sqrt(count**2 * (count - 1) / (residual_df**2 * (residual_df - 1)))
        logs[own] = logs[own].mean() + stretch * (logs[own] - logs[own].mean())
    return logs


@pytest.mark.parametrize("missing", [0, 0.3])
def test_the_scale_has_welch_statistic(missing):
    groups = np.repeat([0, 1], [8, 20])
    Y = with_gaps(heavy_tailed(simulate((4, 3), 28), 3), missing)
    Y[:8] *= 1.5
    shared = shared_fit(Y, groups)
    scores = scale_scores(Y, groups, shared)
    labellings = np.array(with_shuffles(groups, 5))
    by_group = [[scores[one == group] for one in labellings] for group in (0, 1)]
    welch = ttest_ind(*by_group, axis=1, equal_var=False).statistic ** 2
    logs = log_scales(shared, Grouping.of(("0", "1"), groups, None))
    assert_allclose(welch_statistics(logs, labellings), welch, rtol=1e-6)
    ratio = km.compare_groups(Y, groups, draws=1, rng=0).scales["1"]
    assert_allclose(ratio, np.exp(scores[8:].mean() - scores[:8].mean()))
    if not missing:  # The test of the gaps would draw first.
        found = km.compare_groups(Y, groups, draws=199, rng=5)
        assert_allclose(found.scale_p, np.mean(welch >= welch[0]))


def test_hiding_gives_every_group_the_same_gaps():
    groups = np.repeat([0, 1, 2], 1000)
    Y = simulate((3, 2), len(groups))
    shares = np.array([[0.5, 0, 0], [0.2, 0.4, 0], [0, 0, 0]])
    Y[np.random.default_rng(1).random((len(Y), 3)) < shares[groups]] = np.nan
    data = from_observations(Y, Model(design=groups.astype(str)))
    hidden, _ = evened_out(data, Grouping.of(tuple("abc"), groups, None), np.random.default_rng(0))
    values = hidden.source.load()
    is_hidden = np.isnan(values)
    assert_array_equal(values[~is_hidden], Y[~is_hidden])
    by_group = is_hidden[..., 0].reshape(3, 1000, 3).mean(axis=1)
    assert_allclose(by_group, [1 - (1 - shares).prod(axis=0)] * 3, atol=0.06)


@pytest.mark.parametrize(
    "case",
    [
        calibration.NotSeparable(1000),
        calibration.ErraticDropout(500),
        calibration.Case((500, 500), dropout=True),
    ],
)
def test_uneven_gaps_make_no_difference_in_large_groups(case):
    # At these sizes a bias gives the least p-value. Completion alone has one in the first case, and
    # hiding alone in the second.
    assert min(calibration.p_values(case, seed=0)) > 1 / (1 + calibration.DRAWS)


@pytest.mark.filterwarnings("ignore::kronmanifold.UnevenGapsWarning")
@pytest.mark.parametrize(("structure", "missing"), [("ar1", (0.3, 0.3)), ("identity", (0, 0.3))])
def test_gaps_do_not_draw_the_correlations_to_a_structure(structure, missing):
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1], 100)
    Y = rng.normal(size=(200, 4, 5))
    Y[:, 3] = 0.8 * Y[:, 0] + 0.6 * Y[:, 3]
    Y[rng.random(Y.shape) < np.take(missing, groups)[:, None, None]] = np.nan
    found = km.compare_groups(Y, groups, structure={0: structure}, draws=39, rng=0)
    assert_allclose([found.correlation(0, group)[0, 3] for group in (0, 1)], 0.8, atol=0.06)
    assert found.p_value > 0.05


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
    monkeypatch.setattr(group_statistics, "_WORKING_VALUES", 800)
    monkeypatch.setattr(group_statistics, "_KEPT_VALUES", 0)
    in_parts = km.compare_groups(Y, groups, draws=49, rng=0)
    assert_array_equal(in_parts.tests().p_value, whole.tests().p_value)
    assert_array_equal(in_parts.to_dataframe().p_value, whole.to_dataframe().p_value)


def test_memory_does_not_hold_a_matrix_for_each_observation():
    count, size = 2000, 150
    Y = np.random.default_rng(0).normal(size=(count, size, 2))
    peak = peak_bytes(lambda: km.compare_groups(Y, np.arange(count) % 2, draws=3))
    assert peak < 8 * count * size**2 / 3


# Fits with gaps are too slow to show a level here. They have plain loops above, and a benchmark.
QUICK_NULLS = [
    (calibration.COMPLETE["8 and 40, t(3)"], 100),
    (calibration.COMPLETE["6, 12 and 30, t(3)"], 100),
    (calibration.COMPLETE["8 and 40, a covariate"], 100),
    (calibration.EEG["EEG, 96 epochs"], 50),
]


@pytest.mark.parametrize(("case", "repeats"), QUICK_NULLS)
def test_each_p_value_holds_its_level(case, repeats):
    most = binom.ppf(0.999, repeats, 0.05) / repeats
    assert max(calibration.rejections(case, repeats).values()) <= most


def test_a_small_group_that_differs_in_one_mode_is_not_blamed_for_another():
    [case] = calibration.OTHER_MODE.values()
    shares = calibration.rejections(case, 60)
    assert shares["mode 1"] == 1
    # Without each group's own spread, the first is 40%.
    assert max(shares["mode 0"], shares["pairs 0"]) <= binom.ppf(0.999, 60, 0.05) / 60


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
