"""What `diagnose` says of few draws, slight misfit, volatility, relations and correlations."""

import re
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold._cli.wording import in_flags
from tests.calibration.diagnoses import two_sources, with_uneven_gaps, with_volatility_clusters
from tests.support import data_file, heavy_tailed, labelled, simulate, with_gaps, words

Y = simulate((4, 3), 60, 1)


def with_constant_sum(Y):
    return Y - Y.mean(axis=(1, 2), keepdims=True) + 5


def test_the_smallest_p_value_is_never_an_all_clear():
    heavy = heavy_tailed(Y, 2)
    enough = km.diagnose(heavy, draws=19, rng=0)
    assert enough.tails_p == 0.05
    assert "HEAVIER" in words(enough)
    too_few = words(km.diagnose(heavy, draws=18, rng=0))
    assert "No sign" not in too_few
    assert "Use draws=19" in too_few


def test_a_slight_departure_is_told_from_a_gross_one():
    rng = np.random.default_rng(0)
    slight = rng.normal(size=(3000, 3, 3)) * np.exp(0.1 * np.eye(3))
    assert "nearly separable: the departure is significant" in words(
        km.diagnose(slight, draws=19, rng=0)
    )
    gross = rng.normal(size=(8, 20, 20)) * np.exp(0.4 * rng.normal(size=(20, 20)))
    diagnosis = km.diagnose(gross, draws=19, rng=0)
    assert diagnosis.separability > 0.9
    assert "NOT separable" in words(diagnosis)


def test_the_misfit_is_the_spread_of_the_whitened_eigenvalues():
    variances = 1 + 0.4 * np.array([[1, -1], [-1, 1]])
    data = np.random.default_rng(0).normal(size=(5000, 2, 2)) * np.sqrt(variances)
    details = km.diagnose(data, draws=3, rng=0).details
    assert_allclose(details.variances.misfit, 0.4, atol=0.05)
    assert_allclose(details.misfit, 0.4, atol=0.05)


def test_volatility_that_clusters_is_found_and_shuffling_removes_it():
    data = with_volatility_clusters(Y, 0.5)
    found = km.diagnose(data, draws=19, rng=0)
    assert found.volatility_p == 0.05
    assert "RUNS" in words(found)
    shuffled = km.diagnose(np.random.default_rng(0).permutation(data), draws=19, rng=0)
    assert shuffled.volatility_p > 0.05


def test_runs_of_gaps_and_small_groups_are_not_taken_for_calm_spells():
    data = simulate((4, 3), 200, 2)
    gappy = km.diagnose(with_uneven_gaps(data), draws=1, rng=0)
    assert abs(gappy.volatility_autocorrelation) < 2.5 / np.sqrt(200)
    groups = np.r_[0, np.arange(60) // 2 + 1, np.full(139, 99)].astype(str)
    grouped = km.diagnose(data, design={"group": groups}, draws=1, rng=0)
    assert abs(grouped.volatility_autocorrelation) < 0.25


def test_volatility_clusters_in_real_economies():
    diagnosis = km.diagnose(np.load(data_file("macro.npz"))["Y"], draws=19, rng=0)
    assert diagnosis.volatility_p == 0.05
    assert diagnosis.volatility_autocorrelation > 0.6


@pytest.mark.parametrize(
    "data",
    [
        with_constant_sum(Y),
        with_constant_sum(Y) * 1e-13,
        with_constant_sum(Y).round(2),
        with_constant_sum(Y).astype(np.float32),
        with_gaps(with_constant_sum(Y), 0.05),
        with_constant_sum(simulate((8, 9), 10)),
    ],
    ids=["plain", "tiny", "rounded", "float32", "gaps", "p > n"],
)
def test_a_constant_sum_is_reported(data):
    diagnosis = km.diagnose(data, draws=1, rng=0)
    assert diagnosis.relations == 1
    assert "the sum of all cells is constant" in words(diagnosis)
    assert "NOT separable" in words(diagnosis)


def test_a_relation_is_named_by_its_cells_and_the_remedy_removes_it():
    trend = np.arange(60.0)
    data = labelled(Y.copy())
    data[:, 0, 0] = data[:, 1, 1] - 2 * data[:, 3, 2] + trend
    diagnosis = km.diagnose(data, design=trend, draws=1, rng=0)
    assert diagnosis.relations == 1
    named = set(re.findall(r"cell \(site=site (\w), hour=(\d+)\)", words(diagnosis)))
    assert named == {("a", "0"), ("b", "6"), ("d", "12")}
    data[:, 0, 0] = np.nan
    assert km.diagnose(data, design=trend, draws=1, rng=0).relations == 0


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_lost_rank_quiet_cells_and_few_observations_are_no_relation():
    quiet = Y.copy()
    quiet[:, 0, 0] = 3
    quiet[:, 1, 1] *= 1e-4
    referenced = Y - Y.mean(axis=1, keepdims=True)
    for data in quiet, referenced, Y[:13]:
        assert "passed relations" in words(km.diagnose(data, draws=1, rng=0))
    assert "takes 13 complete observations, and there are 12" in words(
        km.diagnose(Y[:12], draws=1, rng=0)
    )


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("lacks_rank", [False, True])
def test_the_gap_is_between_the_fit_and_pearsons_correlation(lacks_rank):
    trend = np.linspace(0, 9, 100)
    data = two_sources(100) + trend[:, None, None]
    if lacks_rank:
        data[:, 0] = data[:, 1] + data[:, 2]
        data[:, :, 5] = data[:, :, 3] - data[:, :, 4]
    diagnosis = km.diagnose(labelled(data), design=trend, draws=19, rng=0)

    design = np.column_stack([np.ones(100), trend])
    residuals = data - np.tensordot(design @ np.linalg.pinv(design), data, 1)
    pearson = np.corrcoef(residuals.swapaxes(0, 1).reshape(8, -1))
    whitened = km.fit(data, design=trend).correlation(0)
    differences = np.abs(pearson - whitened)
    first, second = sorted(np.unravel_index(differences.argmax(), differences.shape))
    assert diagnosis.correlation_p == 0.05
    assert_allclose(diagnosis.details.shifts[0].size, differences.max(), atol=1e-3)
    shift = diagnosis.details.shifts[0]
    assert shift.worst_levels == [first, second]
    found = shift.whitened[shift.worst], shift.ordinary[shift.worst]
    assert_allclose(found, [whitened[first, second], pearson[first, second]], atol=1e-3)
    if not lacks_rank:  # The verdict is on the mode with the widest shift.
        assert (
            f"levels 'site {'abcdefgh'[first]}', 'site {'abcdefgh'[second]}' have "
            f"{found[0]:+.2f} in the model and {found[1]:+.2f} ordinarily"
        ) in words(diagnosis)
    advised = km.fit(labelled(data), design=trend, structure={"hour": "identity"})
    assert_allclose(advised.correlation("site"), pearson, atol=1e-8)


def test_the_gap_is_found_through_missing_cells():
    data = two_sources(100)
    complete = km.diagnose(data, draws=1, rng=0).details.shifts[0]
    diagnosis = km.diagnose(with_gaps(data, 0.05), draws=19, rng=0)
    assert diagnosis.correlation_p == 0.05
    assert_allclose(diagnosis.details.shifts[0].ordinary, complete.ordinary, atol=0.03)


def test_sampling_noise_is_not_called_a_gap():
    diagnosis = km.diagnose(Y[:8], draws=19, rng=0)
    assert diagnosis.correlation_shift > 0.1
    assert "correlations" in words(diagnosis).partition("passed")[2]


def test_following_the_advice_ends_with_the_covariance_allowed_for():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(200, 4, 3)) + rng.normal(size=(200, 1, 1)) * rng.normal(size=(4, 3))
    first = km.diagnose(data, draws=19, rng=0)
    assert "covariance" in str(first).splitlines()[0] and "family='exact'" in words(first)
    second = km.diagnose(data, family="exact", draws=19, rng=0)
    assert "covariance" not in str(second).splitlines()[0]
    assert "as the exact family allows" in words(second) and "family='exact'" in words(second)
    assert second.covariance_p == first.covariance_p


def test_a_model_that_whitens_nothing_has_no_gap():
    for data, structure in (Y, {1: "identity"}), (Y[:, :1], None):
        diagnosis = km.diagnose(data, structure=structure, draws=1, rng=0)
        assert (diagnosis.correlation_shift, diagnosis.correlation_p) == (0, 1)


def test_a_long_mode_gets_no_matrix():
    data = np.random.default_rng(0).normal(size=(6, 5000, 2))
    tracemalloc.start()
    diagnosis = km.diagnose(data, structure={0: "ar1"}, draws=1, rng=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 5000**2 / 4
    assert diagnosis.correlation_shift < 0.05


def test_the_command_line_gives_the_remedy_as_its_flag():
    advice = "fit with structure={'time of day':\n    'identity', 2: 'identity'} and"
    assert in_flags(advice) == "fit with --structure 'time of day=identity' 2=identity and"
