"""Structures take a mode's levels in their true order, spacing and places."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from kronmanifold.structures import LowRank, Matern

pytestmark = pytest.mark.filterwarnings("ignore::kronmanifold.BoundaryWarning")

VISITS = ["Baseline", "Follow-up", "Screening"]
DAYS = np.array([0, 1, 3, 7, 8, 14])
SITES = list("uvwxyz")
PLACES = pd.Series(DAYS, SITES)
SHUFFLED = [3, 0, 5, 1, 4, 2]


def along(labels):
    values = np.random.default_rng(0).normal(size=(40, len(labels), 2)).cumsum(axis=1)
    return xr.DataArray(values, {"t": labels}, ["id", "t", "b"])


def correlation(data, structure):
    return np.asarray(km.fit(data, structure={0: structure}).correlation(0))


def without_leap_day(dates):
    return dates[(dates.month != 2) | (dates.day != 29)]


@pytest.mark.parametrize(
    "labels",
    [
        pd.bdate_range("2024-01-03", periods=12),
        pd.bdate_range("2024-01-03", periods=12)[::-1],
        pd.bdate_range("2024-03-27", periods=8, tz="Europe/Paris"),
        pd.date_range("2021-03-20", periods=12, tz="Europe/Berlin"),
        [str(day) for day in pd.date_range("2021-03-20", periods=12, tz="Europe/Berlin")],
        pd.period_range("2021-12-06", periods=6, freq="W"),
        [20211230, 20211231, 20220101, 20220102],
        ["2020-W52", "2020-W53", "2021-W01", "2021-W02"],
        ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021"],
        ["22:00", "23:00", "00:00", "01:00"],
        ["D-14", "D-7", "D0", "D7"],
        ["2023M11", "2023M12", "2024M01", "2024M02"],
        ["Nov", "Dec", "Jan", "Feb"],
        ["11 AM", "12 PM", "1 PM", "2 PM"],
        ["Apr 2021", "May 2021", "Jun 2021", "Jul 2021"],
        ["30/01/2021", "31/01/2021", "01/02/2021", "02/02/2021"],
        without_leap_day(pd.date_range("2024-02-24", periods=10)),
        xr.date_range("2024-02-24", periods=10, calendar="noleap", use_cftime=True),
        xr.date_range("2024-01-01", periods=6, freq="ME", calendar="noleap", use_cftime=True),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_steps_of_a_calendar_are_even(labels):
    data = along(labels)
    assert_allclose(correlation(data, "ar1"), correlation(data.values, "ar1"))


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-05", "2024-01-08"]),
        [1, 2, 3, 4, 99],
        [0, 1, 2, 3, 4.5],
        [0, 1, 2, 2, 3, 4, 5],
        ["2024-01-01", "2024-01-02", "2024-01-05"],
        xr.date_range("2024-01-01", periods=70, calendar="noleap", use_cftime=True)[[0, 57, 60]],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_labels_with_no_plain_step_are_refused(labels):
    with pytest.raises(ValueError, match="evenly spaced"):
        correlation(along(labels), "ar1")


@pytest.mark.parametrize("structure", ["ar1", "antedependent"])
@pytest.mark.parametrize(
    "labels",
    [
        VISITS,
        pd.CategoricalIndex(VISITS),
        ["Baseline", "Week 2", "Week 12"],
        ["Visit A", "Visit B", "Visit C"],
        ["D-7", "D-14", "D-21"],
        ["s1t1", "s1t2", "s2t1"],
        xr.Variable("t", ["t1", "t2", "t3"], {"order": "unknown"}),
    ],
    ids=lambda labels: str(np.asarray(labels)),
)
def test_an_unknown_order_is_refused_with_the_argument_that_states_it(labels, structure):
    first = np.asarray(labels)[0]
    with pytest.raises(ValueError, match=rf"order.*'{first}'.*levels=\{{'t': \[\.\.\.\].*`sel`"):
        correlation(along(labels), structure)


@pytest.mark.parametrize("structure", ["ar1", "matern"])
@pytest.mark.parametrize(
    "labels",
    [
        [100 * year + week for year in (2021, 2022) for week in range(1, 53)],
        [202110, 202111, 202112, 202201],
        [2110, 2111, 2112, 2201],
        [20211, 20212, 20213, 20214, 20221, 20222, 20223, 20224],
        ["w202151", "w202152", "w202201"],
        [211230, 211231, 220101],
        [211217, 211224, 211231, 220107],
        [2021364, 2021365, 2022001],
        [2021123122, 2021123123, 2022010100],
        [2023.11, 2023.12, 2024.01],
        [f"01/0{month}/2024" for month in range(1, 7)],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_a_spacing_that_can_be_read_in_two_ways_is_refused(labels, structure):
    with pytest.raises(ValueError, match=f"spacing.*'{labels[0]}'.*several ways.*levels="):
        correlation(along(labels), structure)


def test_the_refusal_names_the_step_that_is_in_doubt():
    with pytest.raises(ValueError, match="from '202152' to '202201'"):
        correlation(along([*range(202101, 202153), 202201]), "ar1")


@pytest.mark.parametrize(
    "labels",
    [
        ["t1", "t10", "t2"],
        pd.CategoricalIndex(["t1", "t10", "t2"], ordered=True),
        ["Apr", "Feb", "Mar"],
        [1, 3, 2],
    ],
    ids=str,
)
def test_numbers_out_of_order_are_refused(labels):
    with pytest.raises(ValueError, match="not in that of their numbers"):
        correlation(along(labels), "antedependent")


def test_an_autoregression_says_that_even_levels_are_out_of_order():
    with pytest.raises(ValueError, match="Put them in that order"):
        correlation(along(sorted(f"t{step}" for step in range(1, 12))), "ar1")


def test_an_order_that_was_chosen_or_plays_no_part_is_accepted():
    chosen = [
        ["Screening", "Baseline", "Follow-up"],
        ["VIS1", "VIS2", "VIS10"],
        ["D-21", "D-14", "D-7"],
        xr.Variable("t", ["Screening", "Baseline", "Follow-up"], {"order": "unknown"}),
        pd.CategoricalIndex(VISITS, ordered=True),
        xr.Variable("t", VISITS, {"order": "declared"}),
    ]
    expected = correlation(along(VISITS).values, "antedependent")
    for labels in chosen:
        assert_allclose(correlation(along(labels), "antedependent"), expected)
    for structure in "exchangeable", "diagonal", "full", LowRank(1):
        correlation(along([*VISITS, "Washout"]), structure)


def test_two_levels_need_no_order():
    data = along(["after", "before"])
    for structure in "ar1", "antedependent":
        assert_allclose(correlation(data, structure), correlation(data.values, structure))


def read_with(data, levels):
    table = data.to_dataframe("y").reset_index()
    return km.read(table, sample="id", modes=["t", "b"], value="y", levels={"t": levels})


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (VISITS, VISITS),
        (["z", "a", "m"], ["z", "a", "absent", "m"]),
        ([0.1, 0.2, 3 * 0.1], ["0.1", "0.2", "0.3"]),
        ([202151, 202152, 202201], {202201: 53, 202151: 51, 202152: 52}),
        ([22, 23, 0], {22: 22, 23: 23, 0: 24}),
    ],
    ids=str,
)
def test_levels_states_an_order(labels, levels):
    data = along(labels)
    stated = read_with(data, levels)
    assert stated.t.values.tolist() == labels
    assert_allclose(correlation(stated, "ar1"), correlation(data.values, "ar1"))


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (VISITS[:2], "lacks or repeats 'Screening'"),
        ([*VISITS, "Baseline"], "lacks or repeats 'Baseline'"),
        (dict.fromkeys(VISITS, 1), "no two the same"),
    ],
)
def test_levels_that_do_not_fit_are_refused(levels, message):
    with pytest.raises(ValueError, match=message):
        read_with(along(VISITS), levels)


@pytest.mark.parametrize("structure", ["ar1", "matern"])
@pytest.mark.parametrize("labels", [[*range(7, 13), *range(1, 7)], [51, 52, 1, 2], [11, 12, 2]])
def test_numbers_against_their_declared_order_need_positions(labels, structure):
    with pytest.raises(ValueError, match="levels=") as refusal:
        correlation(read_with(along(labels), labels), structure)
    assert "'matern'" not in str(refusal.value)


@pytest.mark.parametrize(
    "labels",
    [
        [0, 2, 12, 52],
        [0.1, 0.25, 1, 10, 100],
        [1000, 1250, 2000, 10000],
        [1950, 1951, 2000, 2001, 2010],
        [2019.5, 2019.75, 2020, 2021],
    ],
    ids=str,
)
def test_uneven_quantities_are_positions(labels):
    data = along(labels)
    assert_allclose(correlation(data, "matern"), correlation(data, Matern(coordinates=labels)))


@pytest.mark.parametrize(
    "labels",
    [
        list(pd.date_range("2023-07-01", periods=12, freq="MS").strftime("%b")),
        ["Nov-23", "Dec-23", "Jan-24", "Feb-24"],
        ["Jan-24", "Feb-24", "Mar-24", "Apr-24"],
        ["Feb 27", "Feb 28", "Mar 1", "Mar 2"],
        ["11.2023", "12.2023", "01.2024"],
        ["01/01/2024", "01/02/2024", "01/03/2024"],
        ["2019/20", "2020/21", "2021/22"],
        ["1950-1955", "1955-1960", "1960-1965"],
        ["1952 [YR1952]", "1953 [YR1953]", "1954 [YR1954]"],
        ["Visit 1 (Week 0)", "Visit 2 (Week 4)", "Visit 3 (Week 8)"],
        ["Week-1", "Week-2", "Week-3", "Week-4"],
    ],
    ids=lambda labels: labels[0],
)
def test_a_list_of_text_labels_is_enough_for_an_autoregression(labels):
    data = along(labels)
    assert_allclose(correlation(read_with(data, labels), "ar1"), correlation(data.values, "ar1"))


def test_reversing_an_unknown_order_does_not_state_it():
    data = along(xr.Variable("t", ["mid", "post", "pre"], {"order": "unknown"}))
    with pytest.raises(ValueError, match="order"):
        correlation(data.isel(t=slice(None, None, -1)), "ar1")


def test_levels_labels_a_bare_axis_whose_name_is_in_another_case(tmp_path):
    along(VISITS).drop_vars("t").to_netcdf(tmp_path / "bare.nc")
    data = km.read(tmp_path / "bare.nc", sample="id", levels={"T": ["z", "a", "m"]})
    assert data.t.values.tolist() == ["z", "a", "m"]
    assert_allclose(data, along(VISITS).values)


def test_declared_positions_survive_selection_and_files(tmp_path):
    read_with(along(SITES), PLACES.to_dict()).to_netcdf(tmp_path / "data.nc")
    data = xr.load_dataarray(tmp_path / "data.nc").drop_sel(t="w")
    numbered = data.assign_coords(t=PLACES.drop("w").to_numpy())
    km.fit(data, structure={"t": "matern"}).save(tmp_path / "fit.npz")
    posterior = km.load(tmp_path / "fit.npz")
    expected = km.fit(numbered, structure={"t": "matern"}).predict(numbered, {"t": [3, 7]})
    assert_allclose(posterior.predict(data, {"t": [3, 7]}), expected)
    with pytest.raises(ValueError, match="has none for 'w'"):
        posterior.predict(data, {"t": ["w"]})


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_labels_match_up_to_rounding(dtype):
    data = along(np.arange(-3, 5) * 0.1 + 0.3)
    typed = np.array([0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7], dtype)
    places = pd.Series(np.arange(8.0), typed).iloc[::-1]
    assert_allclose(
        correlation(data, Matern(coordinates=places)), correlation(data.values, "matern")
    )
    posterior = km.fit(data, structure={"t": "ar1"})
    retyped = data.assign_coords(t=typed)
    assert_allclose(posterior.mahalanobis(retyped), posterior.mahalanobis(data))
    assert_allclose(posterior.predict(data, {"t": typed[[0, 3]]})[0], data[:, [0, 3]])
    mean = posterior.contrast("intercept", cells={"t": typed[3]}, data=retyped)
    assert_allclose(mean.value, data[:, 3].mean("id"))
    with pytest.raises(ValueError, match="lacks"):
        posterior.mahalanobis(data.assign_coords(t=typed + dtype(0.001)))


DATES = pd.Timestamp("2024-02-25") + pd.to_timedelta(DAYS, "D")


@pytest.mark.parametrize(
    "coordinates",
    [
        DATES,
        DATES.to_numpy().astype("datetime64[D]"),
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_period("D"),
        list(DATES.date),
        list(DATES.strftime("%Y-%m-%d")),
        (24 * DAYS).astype("timedelta64[h]"),
        [datetime.timedelta(days=int(day)) for day in DAYS],
        pd.Series(DATES, SITES).iloc[SHUFFLED],
        pd.DataFrame({"when": DATES}, SITES).iloc[SHUFFLED],
        PLACES.iloc[SHUFFLED],
        PLACES.iloc[SHUFFLED].to_dict(),
        {site: (PLACES[site], 1.0) for site in SITES[::-1]},
        PLACES.set_axis(pd.CategoricalIndex(SITES)).iloc[SHUFFLED],
        xr.DataArray([DAYS, 0 * DAYS], {"t": SITES}, ["axis", "t"]).isel(t=SHUFFLED),
        pd.Series(DAYS),
    ],
    ids=lambda coordinates: type(coordinates).__name__,
)
def test_coordinates_are_days_and_are_matched_by_their_index(coordinates):
    data = along(SITES)
    fit = km.fit(data, structure={0: Matern(coordinates=coordinates)})
    expected = km.fit(data, structure={0: Matern(coordinates=DAYS)})
    assert fit.parameters(0)["length"].value == pytest.approx(
        expected.parameters(0)["length"].value
    )


def test_an_index_from_zero_is_matched_if_it_has_the_modes_name():
    data = along(SHUFFLED)
    named = pd.Series(DAYS).rename_axis("t")
    expected = correlation(data, Matern(coordinates=DAYS[SHUFFLED]))
    assert_allclose(correlation(data, Matern(coordinates=named)), expected)


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        (PLACES.drop("w"), "lacks 'w'"),
        (PLACES.rename({"u": "U"}).to_dict(), "has 'U'"),
        (pd.Series(DAYS).rename_axis("t"), "lacks 'u'"),
        (DATES.insert(0, pd.NaT)[:6], "finite"),
        (pd.DataFrame({"t": [f"s{day}" for day in DAYS], "x": DAYS}), "belong in the index"),
        ([f"01/0{month}/2024" for month in range(1, 7)], "several ways"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_coordinates_that_do_not_fit_are_refused(coordinates, message):
    with pytest.raises((ValueError, TypeError), match=message):
        correlation(along(SITES), Matern(coordinates=coordinates))


def test_an_index_is_not_ignored_in_silence():
    values = along(SITES).values
    expected = correlation(values, Matern(coordinates=DAYS))
    with pytest.warns(km.LabelWarning, match="by position"):
        assert_allclose(correlation(values, Matern(coordinates=PLACES)), expected)
    by_number = {level: DAYS[level] for level in SHUFFLED}
    assert_allclose(correlation(values, Matern(coordinates=by_number)), expected)


def test_an_index_that_may_or_may_not_hold_labels_is_refused():
    places = pd.Series([0.0, 1, 2, 4])
    with pytest.raises(ValueError, match="by position or by label"):
        correlation(along([3, 2, 0, 1]), Matern(coordinates=places))
    with pytest.raises(ValueError, match="by position or by label"):
        correlation(along(range(4)).values, Matern(coordinates=places.iloc[[2, 0, 1, 3]]))
