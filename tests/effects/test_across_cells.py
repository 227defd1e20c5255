"""Effects across cells: their values, their joint covariance and their degrees of freedom."""

import pickle

import dask.array
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._model import least_squares
from kronmanifold._results import contrasts, sandwich, standard_errors
from tests.calibration import across as calibration
from tests.support import ar_factors, data_file, draw, heavy_tailed, simulate, with_gaps

COUNT = 40
DIMS = (4, 3)
ARM = np.repeat([0.0, 1.0], [28, 12])
AGE = np.random.default_rng(0).normal(size=COUNT)
DESIGN = {"arm": ARM, "age": AGE}
X = np.column_stack([np.ones(COUNT), ARM, AGE])
Y = simulate(DIMS, COUNT)
GAPPY = with_gaps(Y, 0.2)
WEIGHTS = np.random.default_rng(1).normal(size=(3, *DIMS))


def assert_same(found, expected, rtol=1e-6):
    for name in "value", "standard_error", "df":
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=rtol, err_msg=name)


def hotelling(values, covariance, df):
    count = len(values)
    statistic = values @ np.linalg.solve(covariance, values) * (df - count + 1) / (df * count)
    return scipy.stats.f.sf(statistic, count, df - count + 1)


def test_with_complete_data_it_is_hc3_of_the_combined_outcome():
    effect = km.fit(Y, design=DESIGN).contrast("arm", cells=WEIGHTS, data=Y)
    fits = [sm.OLS(y, X).fit(cov_type="HC3") for y in np.tensordot(WEIGHTS, Y, ([1, 2], [1, 2]))]
    assert_allclose(effect.value, [fit.params[1] for fit in fits])
    assert_allclose(effect.standard_error, [fit.bse[1] for fit in fits])
    assert effect.method == "HC3"

    spare = 1 - fits[0].get_influence().hat_matrix_diag
    parts = np.array([fit.resid * np.linalg.pinv(X)[1] / spare for fit in fits])
    assert_allclose(effect.joint_p_value, hotelling(effect.value, parts @ parts.T, effect.df[0]))


def test_the_joint_test_of_a_plain_mean_is_hotellings_but_for_hc3s_divisor():
    outcomes = Y.mean(axis=2)
    effect = km.fit(Y).contrast("intercept", cells={1: "mean"}, data=Y)
    expected = hotelling(outcomes.mean(axis=0), np.cov(outcomes.T) / (COUNT - 1), COUNT - 1)
    assert_allclose(effect.joint_p_value, expected)


@pytest.mark.parametrize("pattern", ["scattered", "whole levels"])
def test_with_gaps_it_is_the_jackknife_of_dense_generalised_least_squares(pattern):
    """Refitting without each observation has the exact leverages, which the sandwich averages."""
    count = 150
    design = np.column_stack([np.ones(count), np.arange(count) % 3 == 0])
    data = simulate(DIMS, count) * np.exp(WEIGHTS[0] / 2)
    shape = data.shape if pattern == "scattered" else (count, 4, 1)
    data = data + with_gaps(np.zeros(shape), 0.25)
    posterior = km.fit(data, design={"arm": design[:, 1]})
    covariance = km.fit(data, design={"arm": design[:, 1]}, family="exact").covariance.to_dense()
    informations = []
    scores = []
    for x, y in zip(design, data.reshape(count, -1), strict=True):
        seen = np.ix_(~np.isnan(y), ~np.isnan(y))
        precision = np.zeros((12, 12))
        precision[seen] = np.linalg.inv(covariance[seen])
        informations.append(np.kron(np.outer(x, x), precision))
        scores.append(np.kron(x, precision @ np.nan_to_num(y))[:, None])
    target = np.kron([0, 1], WEIGHTS.reshape(3, -1))
    values = target @ np.linalg.solve(sum(informations), sum(scores))[:, 0]
    refits = np.linalg.solve(sum(informations) - np.array(informations), sum(scores) - scores)
    moves = refits[..., 0] @ target.T - values

    effect = posterior.contrast("arm", cells=WEIGHTS, data=data)
    assert_allclose(effect.value, values, rtol=1e-5)
    assert_allclose(effect.standard_error, np.linalg.norm(moves, axis=0), rtol=0.01)
    joint = effect.joint_test
    distance = joint.statistic * 3 * (joint.denominator_df + 2) / joint.denominator_df
    assert_allclose(distance, values @ np.linalg.solve(moves.T @ moves, values), rtol=0.02)


def test_degrees_of_freedom_with_gaps_are_a_little_below_those_of_dense_algebra():
    data = GAPPY.copy()
    data[31:, 0, 0] = np.nan
    posterior = km.fit(data, design=DESIGN, family="mean-field")
    weights = np.zeros((2, *DIMS))
    weights[0] = 1
    weights[1, :2, 0] = [1, -1]
    expected = []
    for combination in weights:
        shares = combination.ravel() ** 2 * posterior.covariance.diagonal()
        parts = np.zeros((COUNT, COUNT))
        for share, y in zip(shares, data.reshape(COUNT, -1).T, strict=True):
            own = X * ~np.isnan(y)[:, None]
            maker = np.eye(COUNT) - own @ np.linalg.pinv(own)
            influences = np.linalg.pinv(own)[1] / maker.diagonal()
            parts += share * np.outer(influences, influences) * maker
        expected.append(parts.trace() ** 2 / np.square(parts).sum())
    ratios = posterior.contrast("arm", cells=weights, data=data).df / expected
    assert (ratios <= 1).all() and (ratios > 0.8).all()


def awkward(name):
    """Data with gaps, and the options to fit them with."""
    data = GAPPY.copy()
    options = {"design": DESIGN}
    if name == "a constant cell and a constant group":
        data[:, 0, 0] = data[:, 0, 0] * 0 + 37.2
        data[:28, 1, 1] = data[:28, 1, 1] * 0 + 5
    elif name == "lone observations":
        data[29:, 0, 0] = data[:38, 1, 1] = np.nan
        data[28, 0, 0] = 1
    elif name == "a cell that is never seen":
        data[:, 0, 0] = data[28:, 1, 1] = data[5] = np.nan
    elif name == "lost rank":
        data = with_gaps(Y - Y.mean(axis=1, keepdims=True), 0.05)
    elif name == "noise":
        signal = 3 * draw(ar_factors(DIMS, 0.95), COUNT)
        data = with_gaps(signal + np.random.default_rng(5).normal(size=Y.shape), 0.2)
        options["noise"] = "constant"
    elif name == "t tails":
        data = heavy_tailed(data, 4)
        options["tails"] = "t"
    else:
        options = {"pooled": options | {"pool_mean": 0}, "exact": options | {"family": "exact"}}
        options = options.get(name, {})
    return data, options


AWKWARD = [
    "no design",
    "a constant cell and a constant group",
    "lone observations",
    "a cell that is never seen",
    "lost rank",
    "noise",
    "t tails",
    "pooled",
    "exact",
]


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.filterwarnings("ignore::kronmanifold.UnidentifiedWarning")
@pytest.mark.parametrize("name", AWKWARD)
def test_each_single_cell_is_as_without_data_from_a_file_and_by_either_solve(name, monkeypatch):
    data, options = awkward(name)
    fitted = km.fit(data, tol=1e-4, **options)
    fitted.save("fit.npz")
    for posterior in fitted, km.load("fit.npz"):
        for column in posterior.fitted.mean.names[:2]:
            assert_same(posterior.contrast(column, cells={}, data=data), posterior.contrast(column))
        solve_iteratively(monkeypatch)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (COUNT, {"tails": 4}),
        (COUNT, {"pool_mean": 1}),
        (COUNT, {"design": {"lone": np.arange(COUNT) == 0}}),
        (COUNT, {"center": False}),
        (4, {"pool_mean": 0, "structure": {0: "ar1"}}),
    ],
)
def test_each_single_cell_of_complete_data_is_as_without_data(count, options):
    posterior = km.fit(Y[:count], tol=1e-4, **options)
    column = posterior.fitted.mean.names[-1]
    expected = posterior.contrast(column)
    found = pickle.loads(pickle.dumps(posterior)).contrast(column, data=Y[:count])
    assert_same(found, expected)
    assert found.method == expected.method


def test_few_pooled_observations_take_the_models_covariance():
    posterior = km.fit(Y[:3], pool_mean=0, structure={0: "ar1"})
    effect = posterior.contrast("intercept", cells={0: 0, 1: [1, -1, 0]}, data=Y[:3])
    repeats = np.kron(np.ones((4, 1)), np.eye(3))
    information = 3 * repeats.T @ np.linalg.solve(posterior.covariance.to_dense(), repeats)
    assert_allclose(effect.standard_error**2, [1, -1, 0] @ np.linalg.solve(information, [1, -1, 0]))
    assert "model's covariance" in effect.method


@pytest.mark.filterwarnings("ignore::kronmanifold.FewObservationsWarning")
def test_a_mode_with_too_few_fibres_to_pool_leaves_combinations_no_error():
    data = simulate((12, 1), 10)
    posterior = km.fit(data, design={"arm": np.arange(10) % 2}, pool_mean=0, family="mean-field")
    effect = posterior.contrast("arm", cells={0: "mean"})
    assert np.isfinite(effect.value).all() and np.isnan(effect.standard_error).all()
    assert "fibres are too few" in effect.method


def solve_iteratively(monkeypatch):
    monkeypatch.setattr(least_squares, "_MOST_SMALL", 0)
    monkeypatch.setattr(least_squares, "MOST_DENSE", 0)


def test_the_sandwich_has_no_limit_on_size_and_any_conditioning_method_gives_it(monkeypatch):
    expected = km.fit(GAPPY, design=DESIGN, tol=1e-4).contrast("arm")
    monkeypatch.setattr(standard_errors, "_MOST_COEFFICIENTS", 10)
    posterior = km.fit(GAPPY, design=DESIGN, tol=1e-4)
    assert "too many for a sandwich" in posterior.contrast("arm").method
    iterative = least_squares.EFFORT._replace(exact_limit=4)
    for module in least_squares, sandwich:
        monkeypatch.setattr(module, "EFFORT", iterative)
    solve_iteratively(monkeypatch)
    monkeypatch.setattr(least_squares, "_KEPT_ENTRIES", 0)
    found = posterior.contrast("arm", cells={0: 1, 1: 2}, data=GAPPY)
    assert found.method == "a sandwich across cells"
    assert_allclose(found.standard_error, expected.standard_error[1, 2], rtol=1e-6)


def test_equations_that_are_left_unsolved_are_refused(monkeypatch):
    posterior = km.fit(GAPPY, tol=1e-3)
    solve_iteratively(monkeypatch)
    monkeypatch.setattr(least_squares, "_MOST_STEPS", 1)
    with pytest.raises(ValueError, match="unsolved"):
        posterior.contrast("intercept", cells=WEIGHTS, data=GAPPY)


@pytest.mark.parametrize("values", [Y, GAPPY], ids=["complete", "gaps"])
def test_data_on_disk_or_on_dask_give_the_same(values):
    values = values.copy()
    values[3] = np.nan
    np.save("Y.npy", values)
    chunked = dask.array.from_array(values, chunks=(15, 2, 3))
    in_memory = km.fit(values, design=DESIGN, tol=1e-5)
    expected = in_memory.contrast("arm", cells=WEIGHTS, data=values)
    for data in np.load("Y.npy", mmap_mode="r"), chunked:
        assert_same(in_memory.contrast("arm", cells=WEIGHTS, data=data), expected)
    from_dask = km.fit(chunked, design=DESIGN, tol=1e-5)
    assert_same(from_dask.contrast("arm", cells=WEIGHTS, data=values), expected, rtol=1e-2)


@pytest.mark.parametrize("values", [Y, GAPPY], ids=["complete", "gaps"])
def test_units_change_nothing(values):
    units = np.array([1e-13, 1e-6, 1e3])
    scaled = (values + 100) * units
    expected = km.fit(values, design=DESIGN).contrast("arm", cells=WEIGHTS, data=values)
    found = km.fit(scaled, design=DESIGN).contrast("arm", cells=WEIGHTS / units, data=scaled)
    assert_same(found, expected, rtol=1e-5)
    assert_allclose(found.joint_p_value, expected.joint_p_value, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("share", [0, 0.05])
def test_entries_that_follow_from_the_others_add_nothing_to_the_joint_test(share):
    data = with_gaps(Y - Y.mean(axis=1, keepdims=True), share)
    posterior = km.fit(data, design=DESIGN, tol=1e-5)
    every_level = posterior.contrast("arm", cells={1: "mean"}, data=data)
    three = posterior.contrast("arm", cells=np.eye(4)[:3, :, None] * np.ones(3), data=data)
    assert every_level.joint_test.numerator_df == 3
    assert_allclose(every_level.joint_p_value, three.joint_p_value, rtol=share + 1e-8)
    assert np.isnan(posterior.contrast("arm", cells={0: "mean"}, data=data).p_value).all()


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("noise", [0, 0.05], ids=["exact", "stated"])
@pytest.mark.parametrize("has_gap", [False, True])
def test_an_effect_that_breaks_a_relation_is_not_passed_over(noise, has_gap):
    data = Y - Y.mean(axis=1, keepdims=True) + noise * np.random.default_rng(2).normal(size=Y.shape)
    if has_gap:
        data[0, 0, 0] = np.nan
    options = {"design": DESIGN, "rank": {0: 3} if noise else None, "tol": 1e-4}
    absent = km.fit(data, **options).contrast("arm", cells={1: "mean"}, data=data)
    assert absent.joint_test.numerator_df == 3

    data = data + 5 * ARM[:, None, None]
    posterior = km.fit(data, **options)
    effect = posterior.contrast("arm", cells={1: "mean"}, data=data)
    assert effect.p_value.max() < 1e-4
    with pytest.warns(km.JointTestWarning, match="break a linear relation"):
        assert np.isnan(effect.joint_p_value)
    three = np.eye(4)[:3, :, None] * np.ones(3)
    assert posterior.contrast("arm", cells=three, data=data).joint_p_value < 1e-4


def count_solves(monkeypatch, posterior):
    """The sizes of the solves to come, once each cell has its own standard error."""
    posterior.contrast("intercept")
    sizes = []
    solve = least_squares.NormalEquations.solve

    def counted(self, right, *others):
        sizes.append(len(right))
        return solve(self, right, *others)

    monkeypatch.setattr(least_squares.NormalEquations, "solve", counted)
    return sizes


def test_a_joint_test_of_too_many_cells_is_refused_before_any_solve(monkeypatch):
    posterior = km.fit(GAPPY[:12], tol=1e-2)
    sizes = count_solves(monkeypatch, posterior)
    effect = posterior.contrast("intercept", data=GAPPY[:12])
    assert not sizes and effect.joint_test.reason.startswith("12 entries are too many")
    assert effect.joint_test.remedy == "Combine them into fewer with cells=."
    assert_same(effect, posterior.contrast("intercept", cells={}, data=GAPPY[:12]))


def test_entries_with_no_error_do_not_make_a_joint_test_too_large():
    data = Y[:16].copy()
    data[:8, 1:] = 0
    posterior = km.fit(data, design={"arm": np.arange(16) >= 8})
    for cells in None, {}:
        test = posterior.contrast("intercept", cells=cells, data=data).joint_test
        assert (test.numerator_df, test.left_out) == (3, 9)


def test_several_contrasts_share_their_solves(monkeypatch):
    posterior = km.fit(GAPPY, design=DESIGN, tol=1e-5)
    mean = posterior.fitted.mean
    expected = [posterior.contrast(name, cells={0: "mean"}, data=GAPPY) for name in mean.names]
    sizes = count_solves(monkeypatch, posterior)
    rows = list(map(mean.row_of_contrast, mean.names))
    found = contrasts.contrasts(posterior.fitted, rows, {0: "mean"}, GAPPY)
    assert len(sizes) == 1
    for shared, alone in zip(found, expected, strict=True):
        assert_same(shared, alone, rtol=1e-12)


def test_the_joint_test_of_one_entry_is_its_t_test():
    effect = km.fit(Y, design=DESIGN).contrast("arm", cells=WEIGHTS[0], data=Y)
    peer = sm.OLS(np.tensordot(Y, WEIGHTS[0]), X).fit(cov_type="HC3")
    assert effect.joint_test[:3] == pytest.approx((peer.tvalues[1] ** 2, 1, effect.df))
    assert effect.joint_test.p_value == pytest.approx(effect.p_value)


def test_a_pooled_mode_has_one_value_and_no_differences():
    posterior = km.fit(Y, design=DESIGN, pool_mean=0)
    repeated = posterior.contrast("arm", data=Y)
    once = posterior.contrast("arm", cells={0: "mean"}, data=Y)
    assert_allclose(repeated.joint_p_value, once.joint_p_value)
    difference = posterior.contrast("arm", cells={0: [0.1, 0.2, -0.3, 0]}, data=Y)
    assert np.isnan(difference.p_value).all()


def test_a_constant_cell_adds_its_value_and_no_error():
    data = Y.copy()
    data[:, 0, 0] = 37.2
    posterior = km.fit(data)
    effect = posterior.contrast("intercept", cells={0: [1, 1, 0, 0], 1: 0}, data=data)
    assert_allclose(effect.value, 37.2 + Y[:, 1, 0].mean())
    assert_allclose(effect.standard_error, posterior.contrast("intercept").standard_error[1, 0])
    first_column = posterior.contrast("intercept", cells={1: 0}, data=data)
    assert "but the 1 with no standard error" in str(first_column)
    assert first_column.joint_test.numerator_df == 3


def test_a_cell_that_is_never_seen_spoils_only_what_weighs_it():
    data = GAPPY.copy()
    data[:, 0, 1] = np.nan
    posterior = km.fit(data, tol=1e-4)
    with pytest.warns(km.UnidentifiedWarning, match=r"1 of the 3 .* cell \(0, 1\)"):
        effect = posterior.contrast("intercept", cells={0: "mean"}, data=data)
    assert_array_equal(np.isnan([effect.value, effect.p_value]), [[False, True, False]] * 2)


def test_a_lone_observation_gets_the_classical_error_of_the_combined_outcome():
    lone = (np.arange(COUNT) == 0).astype(float)
    posterior = km.fit(Y, design={"lone": lone})
    effect = posterior.contrast([1, 1], cells=WEIGHTS[0], data=Y)
    ols = sm.OLS(np.tensordot(Y, WEIGHTS[0]), sm.add_constant(lone)).fit()
    assert_allclose(effect.standard_error, ols.t_test([1, 1]).sd.item())

    gappy = np.concatenate([Y[:1], with_gaps(Y[1:], 0.05)])
    rough = km.fit(gappy, design={"lone": lone}).contrast([1, 1], cells=WEIGHTS[0], data=gappy)
    assert "model's correlations" in rough.method
    assert_allclose(rough.standard_error, effect.standard_error, rtol=0.2)


@pytest.mark.parametrize("values", [Y, GAPPY], ids=["complete", "gaps"])
def test_past_the_limit_of_a_joint_test_each_entry_is_the_same(values, monkeypatch):
    posterior = km.fit(values, design=DESIGN, tol=1e-5)
    expected = posterior.contrast("arm", cells={1: "mean"}, data=values)
    monkeypatch.setattr(contrasts, "_MOST_JOINT", 3)
    found = posterior.contrast("arm", cells={1: "mean"}, data=values)
    assert_same(found, expected)
    for estimate in found, posterior.contrast("arm", data=values):
        with pytest.warns(km.JointTestWarning, match="too many for one test"):
            assert np.isnan(estimate.joint_p_value)


@pytest.mark.parametrize("values", [Y, GAPPY], ids=["complete", "gaps"])
def test_only_a_loaded_posterior_needs_the_data_again(values):
    posterior = km.fit(values, design=DESIGN, tol=1e-5)
    posterior.save("fit.npz")
    for cells in None, {0: "mean"}:
        found = posterior.contrast("arm", cells=cells)
        expected = km.load("fit.npz").contrast("arm", cells=cells, data=values)
        assert_same(found, expected)
        assert_allclose(found.joint_p_value, expected.joint_p_value)


def test_the_joint_test_waits_for_its_first_use_and_pickles_without_observations(monkeypatch):
    data = with_gaps(simulate(DIMS, 1000), 0.1)
    posterior = km.fit(data, tol=1e-3)
    sizes = count_solves(monkeypatch, posterior)
    effect = posterior.contrast("intercept")
    effect.to_dataframe()
    assert not sizes
    pickled = pickle.dumps(effect)
    assert len(pickled) < data.nbytes / 20
    assert pickle.loads(pickled).joint_test == effect.joint_test
    assert len(sizes) == 1


@pytest.mark.parametrize("share", [0, 0.05])
def test_a_small_and_variable_group_leaves_the_joint_test_its_own_degrees_of_freedom(share):
    data = with_gaps(Y * np.where(ARM, 100, 1)[:, None, None], share)
    test = km.fit(data, design={"arm": ARM}, tol=1e-3).contrast("arm", cells={0: "mean"}).joint_test
    # Hotelling's test of the 12 alone has 12 − 3, and equal variances would give about 19.
    assert test.denominator_df == pytest.approx(9, abs=1 if share else 0.1)


def test_the_joint_test_holds_its_level_under_unequal_variances():
    arm = np.repeat([0.0, 1.0], 12)
    datasets = np.random.default_rng(0).normal(size=(200, 24, 4, 2)) * (1 + 3 * arm[:, None, None])
    fits = (km.fit(data, design={"arm": arm}, tol=1e-2) for data in datasets)
    rejected = sum(fit.contrast("arm").joint_p_value < 0.05 for fit in fits)
    assert rejected <= scipy.stats.binom.ppf(0.99, len(datasets), 0.05)


def test_a_joint_test_says_why_there_is_none():
    twins = Y.copy()
    twins[:, 0, 0] = twins[:, 1, 1]
    cases = {
        "Pass data=": pickle.loads(pickle.dumps(km.fit(Y))).contrast("intercept"),
        "12 entries are too many for 9.0": km.fit(Y[:10]).contrast("intercept", data=Y[:10]),
        "follow exactly": km.fit(twins).contrast("intercept", data=twins),
        "not known": km.fit(Y, structure={0: "antedependent"}).parameters(0).popitem()[1],
        "no entry has": km.fit(Y).contrast("intercept", cells=np.zeros(DIMS), data=Y),
    }
    for reason, estimate in cases.items():
        with pytest.warns(km.JointTestWarning, match=reason):
            assert np.isnan(estimate.joint_p_value)


def test_the_fev_trial_matches_mmrm():
    """The figures are those of mmrm 0.3.18, with `vcov="Empirical-Jackknife"`."""
    roles = {"sample": "USUBJID", "modes": "AVISIT", "value": "FEV1"}
    trial = km.read(data_file("fev.csv"), covariates=["ARMCD", "FEV1_BL"], **roles)
    posterior = km.fit(trial, design=["ARMCD", "FEV1_BL"])
    average = posterior.contrast("ARMCD[TRT]", cells={"AVISIT": "mean"}, data=trial)
    assert average.value == pytest.approx(4.417, abs=0.01)
    assert average.standard_error == pytest.approx(0.717, rel=0.02)
    joint = posterior.contrast("ARMCD[TRT]", data=trial.values).joint_test
    assert joint[:3] == pytest.approx((11.9, 4, 149), rel=0.05)


@pytest.mark.parametrize(
    ("name", "repeats"), [("6 against 6", 100), ("12 against 40, t(3) tails, 20% missing", 25)]
)
def test_tests_across_cells_hold_their_level(name, repeats):
    found = calibration.p_values(calibration.NULLS[name], repeats)
    most = scipy.stats.binom.ppf(0.99, repeats, 0.05)
    assert np.isfinite(found).all()
    assert (found.average < 0.05).sum() <= most and (found.joint < 0.05).sum() <= most
    assert found.present.mean() < found.joint.mean()
