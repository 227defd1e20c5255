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
        list(pd.bdate_range("2024-01-03", periods=12).strftime("%b-%d")),
        list(pd.date_range("2023-02-24", periods=10).strftime("%b%d")),
        list(pd.date_range("2024-02-24", periods=10).strftime("%d %b")),
        list(pd.date_range("2024-02-12", periods=6, freq="7D").strftime("%b-%d")),
        list(pd.date_range("2023-07-01", periods=12, freq="MS").strftime("%b")),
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
        ["Jan-01", "Jan-02", "Jan-05"],
        xr.date_range("2024-01-01", periods=70, calendar="noleap", use_cftime=True)[[0, 57, 60]],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_labels_with_no_plain_step_are_refused(labels):
    with pytest.raises(ValueError, match="evenly spaced"):
        correlation(along(labels), "ar1")


@pytest.mark.parametrize("structure", ["ar1", "antedependent"])
@pytest.mark.parametrize(
    "labels", [VISITS, pd.CategoricalIndex(VISITS), ["Baseline", "Week 2", "Week 12"]], ids=str
)
def test_an_alphabetical_order_is_shown(labels, structure):
    with pytest.warns(km.OrderWarning, match=f"'Baseline', '{labels[1]}'.*alphabetical.*`sel`"):
        correlation(along(labels), structure)


@pytest.mark.parametrize(
    "labels",
    [
        ["t1", "t10", "t2"],
        pd.CategoricalIndex(["t1", "t10", "t2"], ordered=True),
        ["s1t1", "s1t10", "s1t2"],
        ["Apr", "Feb", "Mar"],
        [1, 3, 2],
    ],
    ids=str,
)
def test_numbers_out_of_order_are_shown(labels):
    with pytest.warns(km.OrderWarning, match="not that of their numbers"):
        correlation(along(labels), "antedependent")


def test_an_autoregression_says_that_even_levels_are_out_of_order():
    with pytest.raises(ValueError, match="Put them in that order"):
        correlation(along(sorted(f"t{step}" for step in range(1, 12))), "ar1")


@pytest.mark.filterwarnings("error::kronmanifold.LabelWarning")
def test_an_order_that_was_chosen_or_plays_no_part_gets_no_warning():
    chosen = [
        ["Screening", "Baseline", "Follow-up"],
        ["VIS1", "VIS2", "VIS10"],
        ["Visit A", "Visit B", "Visit C"],
        pd.CategoricalIndex(VISITS, ordered=True),
        xr.Variable("t", VISITS, {"order": "declared"}),
    ]
    expected = correlation(along(VISITS).values, "antedependent")
    for labels in chosen:
        assert_allclose(correlation(along(labels), "antedependent"), expected)
    for structure in "exchangeable", "diagonal", "full", LowRank(1):
        correlation(along([*VISITS, "Washout"]), structure)


@pytest.mark.parametrize(
    "call",
    [
        lambda data: km.fit(data, structure={0: "ar1"}, intervals="jackknife"),
        lambda data: km.select(data, structure=[{0: "ar1"}, {0: "antedependent"}], folds=2, rng=0),
        lambda data: km.diagnose(data, structure={0: "ar1"}, draws=19, rng=0),
    ],
    ids=["fit", "select", "diagnose"],
)
def test_a_call_warns_once(call):
    with pytest.warns(km.OrderWarning) as caught:
        call(along(VISITS))
    assert [warning.filename for warning in caught] == [__file__]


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


def test_matern_says_how_it_took_dates_of_several_meanings():
    with pytest.warns(km.LabelWarning, match="span 5 days"):
        correlation(along([f"Jan-{number}" for number in range(15, 21)]), "matern")


def test_numbered_labels_out_of_order_are_shown_beside_an_unnumbered_one():
    with pytest.warns(km.OrderWarning, match="not that of their numbers"):
        correlation(along(["Screening", "Week 2", "Week 12", "Week 4"]), "antedependent")


def test_a_count_of_rows_beside_shuffled_labels_is_pointed_out():
    with pytest.warns(km.LabelWarning, match="taken by position"):
        correlation(along([3, 2, 0, 1]), Matern(coordinates=pd.Series([0.0, 1, 2, 4])))
