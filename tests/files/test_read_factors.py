"""Factors, codes and declared orders, as covariates and as modes."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import kronmanifold as km
from kronmanifold._data.labels import coordinate_values

ROLES = {"sample": "id", "modes": "visit", "value": "y"}
VISITS = ["Screening", "Baseline", "Week 2", "Follow-up"]


def table(covariate):
    count = len(covariate)
    rows = np.repeat(np.arange(count), 2)
    values = np.random.default_rng(0).normal(size=2 * count)
    frame = pd.DataFrame({"id": rows, "visit": ["a", "b"] * count, "y": values})
    return frame.assign(x=pd.Series(covariate).array[rows])


def from_text(entries, **options):
    table(entries).to_csv("table.csv", index=False)
    return km.read("table.csv", **ROLES, covariates="x", **options).x


def levels(coordinate):
    return coordinate_values(coordinate).categories.tolist()


def mode(labels):
    frame = pd.DataFrame({"id": 1, "visit": labels, "y": np.arange(len(labels))})
    return km.read(frame.iloc[::-1], **ROLES)


@pytest.mark.parametrize("declared", [[3, 1, 2], ["3", "1", "2"], ["placebo", "low", "high"]])
def test_a_factor_keeps_its_levels_and_their_order(declared):
    factor = pd.Categorical.from_codes([2, 0, 1, 0], declared)
    array = km.read(table(factor), **ROLES, covariates="x")
    assert levels(array.x) == list(map(str, declared))
    assert array.x.values.tolist() == list(factor)
    assert str(declared[2]) in repr(array[0].x)


def test_parquet_keeps_a_reference_level():
    table(pd.Categorical(["drug", "placebo"], ["placebo", "drug"])).to_parquet("table.parquet")
    assert levels(km.read("table.parquet", **ROLES, covariates="x").x) == ["placebo", "drug"]


def test_codes_stay_text_and_numbers_do_not():
    assert from_text(["006", "12"]).values.tolist() == ["006", "12"]
    assert from_text(["6", "0.5"]).values.tolist() == [6, 0.5]
    assert km.read(table(["6", "12"]), **ROLES, covariates="x").x.values.tolist() == [6, 12]


def test_categorical_makes_one_level_of_each_number():
    coordinate = from_text(["10", "1.0", "2", "1", "NA"], categorical="x")
    assert levels(coordinate) == ["1", "2", "10"]
    assert_array_equal(coordinate.values.astype(float), [10, 1, 2, 1, np.nan])


@pytest.mark.filterwarnings("ignore:.*look alike")
@pytest.mark.parametrize(
    "entries", [["1.1", "1.10"], [10**16, 10**16 + 1], ["None", "1", "2"]], ids=str
)
def test_categorical_loses_no_level(entries):
    assert from_text(entries, categorical="x").values.tolist() == list(map(str, entries))
    assert len(levels(km.read(table(entries), **ROLES, categorical="x").x)) == len(entries)


def test_value_labels_keep_the_spacing_of_their_codes():
    values = np.random.default_rng(0).normal(size=(30, 3)).cumsum(axis=1)
    coded = xr.DataArray(values, {"id": range(30), "visit": [0, 1, 12]}, name="y")
    names = {"visit": {0: "start", 1: "early", 12: "late"}}
    coded.to_dataframe().reset_index().to_stata("a.dta", value_labels=names)
    by_hand = {"visit": {"start": 0, "early": 1, "late": 12}}
    array = km.read("a.dta", **ROLES)
    assert array.identical(km.read("a.dta", **ROLES, levels=by_hand))


def test_categorical_applies_to_the_vectors_of_an_array_file():
    np.savez("data.npz", y=np.ones((4, 2, 3)), site=[7, 2, 7, 3])
    assert levels(km.read("data.npz", categorical="site").site) == ["2", "3", "7"]


def test_an_error_cell_in_a_covariate_is_missing():
    with pytest.warns(km.ReadWarning, match="#DIV/0!"):
        assert_array_equal(from_text(["#DIV/0!", "31"]), [np.nan, 31])
    assert pd.isna(from_text(["#N/A", "None", "low"]).values).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "entries", [["Drug", "drug"], ["arm A", "armA"], ["01", "1"], ["2020-01-31", "31 Jan 2020"]]
)
def test_levels_that_may_be_one_are_refused_unless_they_are_a_factor(entries):
    with pytest.raises(ValueError, match="look alike"):
        from_text(entries)
    with pytest.warns(km.ReadWarning, match="separate levels"):
        assert from_text(entries, categorical="x").values.tolist() == entries


def test_a_word_among_numbers_is_refused_unless_they_are_levels():
    with pytest.raises(ValueError, match=r"row 6.*'3\+'.*categorical='x'"):
        from_text(["1", "09", "3+"])
    assert levels(from_text(["1", "2", "3+"], categorical="x")) == ["1", "2", "3+"]


def test_dates_stay_dates_unless_they_are_named_as_levels():
    frame = table([datetime.date(2020, 2, 1), datetime.date(2020, 1, 2)])
    assert km.read(frame, **ROLES, covariates="x").x.dtype.kind == "M"
    assert levels(km.read(frame, **ROLES, categorical="x").x)[0] == "2020-01-02"


@pytest.mark.parametrize("ordered", [False, True])
def test_a_mode_keeps_its_declared_order(ordered):
    array = mode(pd.Categorical(VISITS, [*VISITS, "unused"], ordered))
    assert array.visit.values.tolist() == VISITS
    assert array.visit.attrs == {"order": "declared"}
    assert_array_equal(array[0], range(4))


@pytest.mark.parametrize(
    ("labels", "default"),
    [
        (["t1", "t2", "t10"], ["t1", "t10", "t2"]),
        (["a2", "a10", "B1"], ["a10", "a2", "B1"]),
        (["-5ms", "-1ms", "0ms", "10ms"], ["0ms", "10ms", "-1ms", "-5ms"]),
        (["-5ms", "-1ms", "0ms", "10ms"], ["-1ms", "-5ms", "0ms", "10ms"]),
    ],
)
def test_the_alphabet_declares_nothing(labels, default):
    array = mode(pd.Categorical(labels, default))
    assert array.visit.values.tolist() == labels
    assert array.visit.attrs.get("order") != "declared"


def test_a_declared_order_against_the_labels_own_is_kept():
    array = mode(pd.Categorical(["1", "4", "12"], ["4", "1", "12"]))
    assert array.visit.values.tolist() == [4, 1, 12]
    assert_array_equal(array[0], [1, 0, 2])


def test_a_text_file_declares_no_order():
    Path("table.csv").write_text("id,visit,y\n1,pre,1\n1,mid,2\n1,post,3\n")
    assert km.read("table.csv", **ROLES).visit.attrs == {"order": "unknown"}


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "h:mm"])
def test_a_spreadsheets_durations_sort_by_time(shown):
    book = openpyxl.Workbook()
    book.active.append(["id", "visit", "y"])
    for row, hours in enumerate([48, 6, 240, 24, 12], 2):
        book.active.append([1, hours / 24, hours])
        book.active.cell(row, 2).number_format = shown
    book.save("table.xlsx")
    array = km.read("table.xlsx", **ROLES)
    assert_array_equal(array[0], [6, 12, 24, 48, 240])
    assert_array_equal(array.visit / np.timedelta64(1, "h"), array[0])


def test_only_an_enum_of_polars_declares_an_order():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"id": [1] * 4, "visit": VISITS[::-1], "y": [3, 2, 1, 0]})
    declared = km.read(frame.cast({"visit": polars.Enum(VISITS)}), **ROLES)
    assert declared.visit.values.tolist() == VISITS
    met = km.read(frame.cast({"visit": polars.Categorical}), **ROLES)
    assert met.visit.values.tolist() == sorted(VISITS)


def test_a_factor_survives_what_xarray_does_with_plain_values():
    ids = np.repeat(np.arange(12), 2)
    frame = pd.DataFrame(
        {
            "id": ids,
            "visit": np.tile([1, 2], 12),
            "y": np.random.default_rng(0).normal(size=24),
            "arm": pd.Categorical.from_codes(ids % 2, ["placebo", "drug"]),
            "Site": ids % 3 + 1,
        }
    )
    array = km.read(frame, **ROLES, covariates=["arm", "Site"], categorical="site")
    assert int((array.Site > 2).sum()) == 4
    xr.concat([array[:5], array[5:]], "id").to_netcdf("joined.nc")
    posterior = km.fit(km.read("joined.nc", sample="id"), design=["arm", "Site"])
    names = posterior.coefficients.coefficient.values.tolist()
    assert names == ["intercept", "arm[drug]", "Site[2]", "Site[3]"]
    logged = array.assign_coords(Site=np.log(array.Site))
    assert len(km.fit(logged, design="Site").coefficients) == 2
