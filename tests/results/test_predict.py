"""`predict` against dense conditioning, and the ways to say where."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import Matern as Kernel

import kronmanifold as km
from kronmanifold._results import imputation
from kronmanifold.structures import Autoregressive, Exchangeable, LowRank, Matern
from tests.benchmarks import prediction as benchmark
from tests.calibration.gap_intervals import prediction_variances
from tests.support import ALL_FAMILIES, ar_factors, draw, heavy_tailed, kron, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")

PLACES = np.random.default_rng(0).uniform(0, 3, (9, 2))
OLD_PLACES = PLACES[:6]
NEW_PLACES = PLACES[6:]
STRUCTURES = [Matern(coordinates=OLD_PLACES), Autoregressive(2), "exchangeable"]
AT = {0: NEW_PLACES, 1: [7, -2, 3, 10], 2: [3, 1]}
# Where those stand among the levels of `whole_correlations`.
OLD = [np.arange(6), np.arange(2, 9), np.arange(3)]
NEW = [np.arange(6, 9), np.array([9, 0, 5, 12]), np.array([3, 1])]


def observations(n=12):
    space = 0.8 * Kernel(1.5, nu=1.5)(OLD_PLACES) + 0.2 * np.eye(6)
    return draw([space, *ar_factors([7], 0.6), 0.5 + 0.5 * np.eye(3)], n)


def values_of(posterior, mode):
    return {name: one.value for name, one in posterior.parameters(mode).items()}


def ar2_correlations(partials, size):
    first, second = partials
    correlations = [1, first]
    while len(correlations) < size:
        correlations.append(first * (1 - second) * correlations[-1] + second * correlations[-2])
    return scipy.linalg.toeplitz(correlations)


def whole_correlations(posterior):
    """Each mode's matrix on the old and the new levels, from the reported parameters."""
    space, time, replicate = (values_of(posterior, mode) for mode in range(3))
    kernel = Kernel(float(space["length"]), nu=1.5)(PLACES)
    return [
        (1 - space["nugget"]) * kernel + space["nugget"] * np.eye(9),
        ar2_correlations(time["partial_correlations"], 13),
        replicate["correlation"] + (1 - replicate["correlation"]) * np.eye(4),
    ]


class Dense:
    """The joint covariance of the old cells and of those wanted in some modes."""

    def __init__(self, posterior, modes):
        wholes = whole_correlations(posterior)
        variance = values_of(posterior, 0)["variance"]
        new = [NEW[mode] if mode in modes else OLD[mode] for mode in range(3)]

        def block(rows, columns):
            pairs = zip(wholes, rows, columns, strict=True)
            return variance * kron([whole[np.ix_(a, b)] for whole, a, b in pairs])

        self.posterior = posterior
        self.modes = modes
        self.old = block(OLD, OLD)
        self.between = block(new, OLD)
        self.variances = block(new, new).diagonal()

    def given(self, y):
        """The weights of the observed cells, and the variances that they leave."""
        seen = ~np.isnan(y.ravel())
        weights = np.linalg.solve(self.old[np.ix_(seen, seen)], self.between[:, seen].T).T
        return seen, weights, self.variances - (weights * self.between[:, seen]).sum(axis=1)

    def distance(self, residuals):
        seen = ~np.isnan(residuals.ravel())
        cells = residuals.ravel()[seen]
        return cells @ np.linalg.solve(self.old[np.ix_(seen, seen)], cells)

    def widened(self, residuals, multiplier=1):
        """The variances of `given`, with the error of the covariance."""
        *_, variances = self.given(residuals)
        *_, if_complete = self.given(np.zeros(residuals.shape))
        distance = self.distance(residuals) / multiplier
        return prediction_variances(
            self.posterior, residuals, distance, self.modes, if_complete, variances
        )


def at(modes):
    return {mode: AT[mode] for mode in modes}


def gappy(Y):
    """Scattered gaps, a whole level, no cell at all, and no gap."""
    Y = Y[:4].copy()
    Y[0] = with_gaps(Y[0], 0.3)
    Y[1, :, -1] = np.nan
    Y[2] = np.nan
    return Y


@pytest.mark.parametrize("family", ALL_FAMILIES)
@pytest.mark.parametrize("modes", [(0,), (1,), (2,), (0, 1), (0, 1, 2), ()], ids=str)
def test_with_a_known_mean_it_is_dense_conditioning(family, modes):
    posterior = km.fit(observations() + 5, structure=STRUCTURES, center=5.0, family=family)
    Y = gappy(observations() + 5)
    dense = Dense(posterior, modes)
    for y, values, deviations in zip(Y, *posterior.predict(Y, at(modes)), strict=True):
        seen, weights, _ = dense.given(y)
        assert_allclose(values.ravel(), 5 + weights @ (y.ravel()[seen] - 5), atol=1e-9)
        assert_allclose(deviations.ravel() ** 2, dense.widened(y - 5), atol=1e-9)


@pytest.mark.parametrize("modes", [(0,), (1,), (0, 1, 2)], ids=str)
def test_a_pooled_mean_adds_its_error(modes):
    arm = np.arange(12.0) % 2
    Y = observations() + 3 * arm[:, None, None, None]
    posterior = km.fit(Y, structure=STRUCTURES, pool_mean=[0, 1, 2], design={"arm": arm})
    dense = Dense(posterior, modes)
    results = posterior.predict(gappy(Y), at(modes), design={"arm": arm[:4]})
    for y, own_arm, values, deviations in zip(gappy(Y), arm, *results, strict=False):
        seen, weights, _ = dense.given(y)
        mean = posterior.contrast([1, own_arm])
        variances = dense.widened(y - mean.value)
        expected = mean.value.flat[0] + weights @ (y.ravel()[seen] - mean.value.flat[0])
        of_mean = (1 - weights.sum(axis=1)) * mean.standard_error.flat[0]
        assert_allclose(values.ravel(), expected, atol=1e-9)
        assert_allclose(deviations.ravel() ** 2, variances + of_mean**2, atol=1e-9)


def ordinary_kriging(whole, old, new, means):
    """By the bordered system with its Lagrange multiplier, for one vector of means."""
    old, means = old[~np.isnan(means)], means[~np.isnan(means)]
    among = whole[np.ix_(old, old)]
    ones = np.ones(len(old))
    right = np.vstack([whole[np.ix_(old, new)], np.ones(len(new))])
    solved = np.linalg.solve(np.block([[among, ones[:, None]], [ones, 0]]), right)
    root = np.linalg.cholesky(among)
    _, [squares], *_ = np.linalg.lstsq(
        np.linalg.solve(root, ones)[:, None], np.linalg.solve(root, means)
    )
    return means @ solved[:-1], (1 - (solved * right).sum(axis=0)) * squares / (len(old) - 1)


@pytest.mark.parametrize("has_unseen_level", [False, True])
@pytest.mark.parametrize("mode", range(3))
def test_a_mean_for_each_cell_is_kriged(mode, has_unseen_level):
    Y = observations() + np.random.default_rng(5).normal(size=(6, 7, 3))
    if has_unseen_level:
        np.moveaxis(Y, mode + 1, 0)[1] = np.nan
    posterior = km.fit(Y, structure=STRUCTURES)
    whole = whole_correlations(posterior)[mode]
    kriged = np.apply_along_axis(
        lambda means: ordinary_kriging(whole, OLD[mode], NEW[mode], means), mode, posterior.mean
    )
    means, of_kriging = np.moveaxis(kriged, mode, 0).reshape(2, -1)
    dense = Dense(posterior, [mode])
    *_, complete_variances = dense.given(np.zeros((6, 7, 3)))
    leverage = 1 / (12 * np.isfinite(Y).mean())
    for y, values, deviations in zip(
        gappy(Y), *posterior.predict(gappy(Y), at([mode])), strict=True
    ):
        seen, weights, variances = dense.given(y)
        of_missing = variances - complete_variances
        residuals = (y - posterior.mean).ravel()[seen]
        assert_allclose(values.ravel(), means + weights @ residuals, atol=1e-9)
        expected = dense.widened(y - posterior.mean) + leverage * of_missing + of_kriging
        assert_allclose(deviations.ravel() ** 2, expected, atol=1e-9)


def test_means_are_kriged_along_two_modes_together():
    Y = observations() + np.random.default_rng(5).normal(size=(6, 7, 3))
    posterior = km.fit(Y, structure=STRUCTURES)
    space, time, _ = whole_correlations(posterior)
    old, new = ((13 * levels[0][:, None] + levels[1]).ravel() for levels in (OLD, NEW))
    values, deviations = posterior.predict(posterior.mean, at([0, 1]))
    variances = Dense(posterior, [0, 1]).widened(np.zeros(posterior.dims))
    for level in range(3):
        own = posterior.mean[..., level].ravel()
        means, of_kriging = ordinary_kriging(np.kron(space, time), old, new, own)
        assert_allclose(values[..., level].ravel(), means)
        assert_allclose(deviations[..., level].ravel() ** 2, variances[level::3] + of_kriging)


def test_t_tails_widen_it_as_the_conditional_t_does():
    Y = heavy_tailed(observations(30), 5)
    posterior = km.fit(Y, structure=STRUCTURES, center=False, tails=5)
    dense = Dense(posterior, [0, 1])
    _, all_deviations = posterior.predict(gappy(Y), at([0, 1]))
    for y, deviations in zip(gappy(Y), all_deviations, strict=True):
        multiplier = (5 + dense.distance(y)) / (3 + np.isfinite(y).sum())
        assert_allclose(deviations.ravel() ** 2, dense.widened(y, multiplier) * multiplier)


@pytest.mark.parametrize("whole_levels", [False, True])
def test_very_many_gaps_are_simulated(monkeypatch, whole_levels):
    posterior = km.fit(observations(), structure=STRUCTURES)
    y = gappy(observations())[int(whole_levels)]
    values, deviations = posterior.predict(y, at([1]))
    monkeypatch.setattr(imputation, "_MOST_EXACT_MISSING", 0)
    drawn_values, drawn_deviations = posterior.predict(y, at([1]))
    assert_allclose(drawn_values, values, atol=1e-7)
    assert_allclose(drawn_deviations, deviations, rtol=4 / np.sqrt(2 * imputation._DRAWS))
    assert (drawn_deviations != deviations).any()


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_another_mode_may_lack_rank():
    Y = draw(ar_factors((6, 3), 0.6), 40)
    Y[0, 5] = np.nan
    related = np.dstack([Y, Y.sum(axis=2), np.full((40, 6), 7.0)])
    values, deviations = km.fit(related, structure={0: "ar1"}).predict(related, {0: [6]})
    expected = km.fit(Y, structure={0: "ar1"}).predict(Y, {0: [6]})
    assert_allclose(values[..., :3], expected[0], atol=1e-3)
    assert_allclose(deviations[..., :3], expected[1], rtol=1e-2)
    assert_allclose(values[..., 3], values[..., :3].sum(axis=2))
    assert_allclose(values[..., 4], 7)
    assert_allclose(deviations[..., 4], 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
@pytest.mark.parametrize("pool_mean", [None, 0])
def test_a_redundant_level_determines_a_missing_cell(pool_mean):
    whole = draw(ar_factors((6, 4), 0.6), 60)
    whole -= whole.mean(axis=2, keepdims=True)
    posterior = km.fit(whole, structure={0: "ar1"}, pool_mean=pool_mean)
    Y = whole[:4].copy()
    Y[range(4), 5, range(4)] = np.nan
    values, deviations = posterior.predict(Y, {0: [5, 6]})
    expected, of_complete = posterior.predict(whole[:4], {0: [5, 6]})
    assert_allclose(values, expected, atol=1e-9)
    assert_array_equal(deviations[:, 0][~np.isnan(Y[:, 5])], 0)
    assert_allclose(deviations[:, 1], of_complete[:, 1], rtol=0.01)
    fitted = values_of(posterior, 0)
    innovations = posterior.covariance.diagonal().reshape(6, 4)[0] * (
        1 - fitted["correlation"] ** 2
    )
    if pool_mean == 0:  # Its error is small at every level, the dropped one included.
        assert_allclose(deviations[0, 1] ** 2, innovations, rtol=0.02)


@pytest.mark.filterwarnings("ignore::kronmanifold.RankWarning")
def test_under_a_relation_it_is_dense_conditioning():
    Y = draw(ar_factors((6, 4), 0.6), 2000)
    Y -= Y.mean(axis=2, keepdims=True)
    posterior = km.fit(Y, structure={0: "ar1"}, center=False)
    y = with_gaps(Y[0], 0.5).ravel()
    seen = ~np.isnan(y)
    covariance = posterior.covariance.to_dense()
    gain = covariance[:, seen] @ np.linalg.pinv(covariance[np.ix_(seen, seen)], 1e-10)
    values, deviations = posterior.predict(y.reshape(6, 4))
    assert_allclose(values.ravel(), gain @ y[seen], atol=1e-9)
    left = (covariance - gain @ covariance[seen]).diagonal()
    assert_allclose(deviations.ravel() ** 2, left, rtol=2e-3, atol=1e-12)


def test_a_long_series_needs_no_matrix():
    size = 50_000
    noise = np.random.default_rng(0).normal(size=size + 1)
    series = (noise[1:] + 0.5 * noise[:-1])[None, :, None]
    posterior = km.fit(series, structure={0: "ar1"}, center=False)
    series[0, -1] = np.nan
    tracemalloc.start()
    values, deviations = posterior.predict(series[0], {0: size + np.arange(2000)})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    fitted = values_of(posterior, 0)
    decay = fitted["correlation"] ** np.arange(2, 2002)
    assert_allclose(values[:, 0], decay * series[0, -2, 0], atol=1e-12)
    assert_allclose(deviations[:, 0] ** 2, fitted["variance"] * (1 - decay**2), rtol=5 / size)
    assert peak < 200 * series.nbytes


def along(labels, n=20):
    values = draw(ar_factors((len(labels), 2), 0.7), n)
    return xr.DataArray(values, {"t": labels, "b": ["x", "y"]}, ["id", "t", "b"], name="level")


SEQUENCES = [
    np.arange(12) * 0.1,
    np.arange(12)[::-1] * 5,
    pd.date_range("2024-02-20", periods=12),
    pd.date_range("2024-03-22", periods=12, tz="Europe/Paris"),
    pd.date_range("2023-05-31", periods=12, freq="ME"),
    pd.date_range("2001-01-01", periods=12, freq="YS"),
    pd.bdate_range("2024-01-03", periods=12),
    pd.period_range("2020Q1", periods=12, freq="Q"),
    pd.to_timedelta(np.arange(12), "h"),
    xr.date_range("2024-02-20", periods=12, calendar="noleap", use_cftime=True),
    pd.Index([f"week {number}" for number in range(12)]),
    pd.date_range("2024-01-25", periods=12).strftime("%Y-%m-%d"),
]


@pytest.mark.parametrize("labels", SEQUENCES, ids=lambda labels: str(labels[1]))
def test_labels_stand_for_their_steps(labels):
    old = [1, 2, 3, 4, 6, 7, 8]
    new = [11, 0, 5, 3, 9, 11]
    data = along(labels[old])
    posterior = km.fit(data, structure={"t": Autoregressive(2)})
    numbered = data.assign_coords(t=old)
    expected = km.fit(numbered, structure={"t": Autoregressive(2)}).predict(numbered, {"t": new})
    for twin in posterior, pickle.loads(pickle.dumps(posterior)):
        for result, reference in zip(twin.predict(data, {"t": labels[new]}), expected, strict=True):
            assert_allclose(result, reference, atol=1e-12)
            assert list(result.indexes["t"]) == list(labels[new])


def test_an_absent_label_is_predicted_from_both_sides():
    steps = np.delete(np.arange(14), [4, 6, 10])
    data = along(steps).isel(b=[0])
    posterior = km.fit(data, structure={"t": Autoregressive(2)}, center=False)
    fitted = values_of(posterior, "t")
    whole = ar2_correlations(fitted["partial_correlations"], 16)
    new = [4, 6, 10, 15]
    weights = np.linalg.solve(whole[np.ix_(steps, steps)], whole[np.ix_(steps, new)])
    values, deviations = posterior.predict(data, {"t": new})
    assert_allclose(values[..., 0], data.values[..., 0] @ weights)
    unexplained = 1 - (weights * whole[np.ix_(steps, new)]).sum(axis=0)
    y = data.values[0]
    distance = y[:, 0] @ np.linalg.solve(fitted["variance"] * whole[np.ix_(steps, steps)], y[:, 0])
    known = fitted["variance"] * unexplained
    expected = prediction_variances(posterior, y, distance, [0], known, known)
    assert_allclose(deviations[0, :, 0] ** 2, expected)


DAYS = np.array([0, 1, 3, 7, 8, 14])
DATES = pd.Timestamp("2024-02-25") + pd.to_timedelta(DAYS, "D")
MODEL_DATES = xr.date_range("2024-02-25", periods=20, calendar="noleap", use_cftime=True)
SITES = list("uvwxyz")
TABLE = pd.DataFrame({"x": DAYS, "y": 0.0}, SITES)


@pytest.mark.parametrize(
    ("labels", "coordinates", "wanted"),
    [
        (DAYS, None, [2, 16]),
        (DATES, None, ["2024-02-27", "2024-03-12"]),
        (MODEL_DATES[DAYS], None, MODEL_DATES[[2, 16]]),
        ([f"{day} h" for day in DAYS], None, ["120 min", "16 h"]),
        (xr.Variable("t", (DAYS + 355) % 360, {"units": "degrees_east"}), None, [-3, 11]),
        (SITES, DAYS, {"p": 2, "q": 16}),
        (SITES, DATES, pd.to_datetime(["2024-02-27", "2024-03-12"])),
        (SITES, MODEL_DATES[DAYS], MODEL_DATES[[2, 16]]),
        (SITES, TABLE, pd.DataFrame({"y": 0, "x": [2, 16]})),
        (SITES, TABLE, [(2, 0), (16, 0)]),
        (SITES, TABLE, xr.DataArray([[0, 0], [2, 16]], {"axis": ["y", "x"]}, ["axis", "t"])),
    ],
)
def test_matern_takes_new_levels_as_it_took_the_old(labels, coordinates, wanted):
    data = along(labels)
    km.fit(data, structure={"t": Matern(coordinates=coordinates)}).save("fit.npz")
    plain = km.fit(data.values, structure={0: Matern(coordinates=DAYS)})
    expected = plain.predict(data.values, {0: [2, 16]})
    assert_allclose(km.load("fit.npz").predict(data, {"t": wanted}), expected, atol=1e-6)


def test_results_have_the_callers_layout_and_the_new_labels():
    data = along(SITES).assign_coords(height=("t", DAYS), id=np.arange(20)).assign_attrs(units="m")
    posterior = km.fit(data, structure={"t": Matern(coordinates=TABLE)})
    new = pd.DataFrame({"x": [2.0, 16], "y": 1.0}, ["p", "q"])
    values, _ = posterior.predict(data, {"t": new})
    assert list(values.t.values) == ["p", "q"] and "height" not in values.coords
    assert values.name == "level" and values.attrs == {"units": "m"}
    shuffled = data.isel(t=[3, 0, 5, 1, 4, 2], b=[1, 0]).transpose("b", "id", "t")
    expected = values.isel(b=[1, 0]).transpose("b", "id", "t")
    xr.testing.assert_allclose(posterior.predict(shuffled, {"t": new})[0], expected)
    xr.testing.assert_allclose(posterior.predict(data[3], {"t": new})[0], values[3])


def test_a_fitted_label_is_that_level_and_its_coordinates_are_a_new_one():
    data = along(SITES) + np.random.default_rng(4).normal(size=(20, 6, 2))
    posterior = km.fit(data, structure={"t": Matern(coordinates=TABLE)})
    values, deviations = posterior.predict(data, {"t": "w"})
    assert_allclose(values, data.sel(t=["w"]))
    assert_array_equal(deviations, 0)
    fitted = values_of(posterior, "t")
    _, deviations = posterior.predict(data, {"t": TABLE.loc[["w"]]})
    assert (deviations**2).mean() > fitted["nugget"] * fitted["variance"] > 0


@pytest.mark.parametrize(("structure", "wanted"), [("ar1", 6), ("exchangeable", "new")])
def test_plain_names_take_positions_or_other_names(structure, wanted):
    data = along(SITES[::-1])
    expected = km.fit(data.values, structure={0: structure}).predict(data.values, {0: [6]})
    assert_allclose(km.fit(data, structure={0: structure}).predict(data, {0: wanted}), expected)


def test_a_matern_from_a_file_with_no_chart_takes_coordinates():
    Y = along(DAYS).values
    posterior = km.fit(Y, structure={0: Matern(coordinates=DAYS)})
    del posterior.fitted.metadata.structures[0].arguments["chart"]
    posterior.save("fit.npz")
    expected = posterior.predict(Y, {0: [2, 16]})
    assert_allclose(km.load("fit.npz").predict(Y, {0: [2, 16]}), expected)


def test_the_units_do_not_matter():
    Y = with_gaps(observations(), 0.1)
    results = [
        np.divide(km.fit(Y * unit, structure=STRUCTURES, pool_mean=1).predict(Y * unit, AT), unit)
        for unit in (1, 1e-13)
    ]
    assert_allclose(*results, atol=1e-5)


@pytest.mark.parametrize(
    "structure",
    [
        "full",
        "diagonal",
        "identity",
        "antedependent",
        LowRank(1),
        Autoregressive(1, True),
        Exchangeable(True),
    ],
    ids=str,
)
def test_other_structures_refuse_by_name(structure):
    data = along(np.arange(6))
    posterior = km.fit(data, structure={"t": structure})
    with pytest.raises(ValueError, match=r"structure of mode 't' says nothing of other levels"):
        posterior.predict(data, {"t": [6]})


@pytest.mark.parametrize(
    ("labels", "structure", "wanted", "message"),
    [
        (np.arange(6), "ar1", [6.5], "whole steps"),
        (np.arange(6), "ar1", ["later"], "do not continue"),
        (np.arange(6), "ar1", [1.7e9], "units"),
        (np.arange(6), "ar1", [np.nan], "missing"),
        (np.arange(6), "ar1", [], "no level"),
        (np.arange(6), "ar1", [[6, 7]], "list of labels"),
        (pd.bdate_range("2024-01-03", periods=6), "ar1", ["2024-01-13"], "whole steps"),
        (DATES, "matern", [20], "not numbers"),
        (DATES, "matern", ["soon"], "labels like"),
        (DATES, "matern", ["03/04/2024"], "labels like"),
        (DATES, "matern", [pd.NaT], "missing"),
        (DAYS, "matern", ["u"], "same kind"),
        (SITES, Matern(coordinates=DATES), [20], "dates or durations"),
        (SITES, Matern(coordinates=DAYS), DATES + pd.Timedelta("1D"), "were numbers"),
        (SITES, Matern(coordinates=TABLE), [1, 2], "a row of 2"),
        (SITES, Matern(coordinates=TABLE), ["u", "p"], "only labels of the fit"),
        (SITES, Matern(coordinates=TABLE), TABLE.rename(columns={"y": "z"}), "rename"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_levels_that_do_not_fit_are_refused(labels, structure, wanted, message):
    data = along(labels)
    with pytest.raises((ValueError, TypeError), match=message):
        km.fit(data, structure={"t": structure}).predict(data, {"t": wanted})


def test_a_correlation_that_no_further_level_can_share_is_refused():
    Y = draw([1.45 * np.eye(3) - 0.45, np.eye(2)], 200)
    with pytest.raises(ValueError, match="no 4 levels can share"):
        km.fit(Y, structure={0: "exchangeable"}).predict(Y, {0: [3]})


def test_left_out_stations_of_ozone_beat_inverse_distance():
    field = benchmark.ozone()
    month = field._replace(data=field.data.isel(day=slice(-25, None)))
    errors = benchmark.left_out(month, fold=0)
    plain = benchmark.root_mean_square(errors.inverse_distance)
    assert benchmark.root_mean_square(errors.predict) < plain
    assert 0.92 < errors.coverage < 0.98


def test_a_label_that_differs_only_by_rounding_is_the_fitted_level():
    Y = xr.DataArray(observations()[..., 0], {"t": np.arange(7) * 0.1}, ["n", "site", "t"])
    values, deviations = km.fit(Y, structure={"t": "matern"}).predict(Y, {"t": [0.3]})
    assert_allclose(values[..., 0], Y[..., 3])
    assert not deviations.any()


def test_a_label_of_another_kind_is_not_blamed_on_the_steps():
    visits = [f"V{number}" for number in range(1, 8)]
    Y = xr.DataArray(observations()[..., 0], {"t": visits}, ["n", "site", "t"])
    with pytest.raises(ValueError, match="do not continue"):
        km.fit(Y, structure={"t": "ar1"}).predict(Y, {"t": ["W8"]})


def test_latitudes_are_known_by_their_names_wherever_they_stand():
    Y = observations()[..., 0]
    lengths = []
    predictions = []
    for columns in ["lon_deg", "lat_deg"], ["lat_deg", "lon_deg"]:
        places = pd.DataFrame(OLD_PLACES + np.array([10, 60]), columns=["lon_deg", "lat_deg"])
        posterior = km.fit(Y, structure={0: Matern(coordinates=places[columns], sphere=True)})
        lengths.append(posterior.parameters(0)["length"].value)
        for place in pd.Series({"lat_deg": 61, "lon_deg": 11}), {"lon_deg": 11, "lat_deg": 61}:
            predictions.append(posterior.predict(Y, {0: {"new": place}})[0])
    assert_allclose(lengths[0], lengths[1])
    assert_allclose(predictions, [predictions[0]] * 4)
