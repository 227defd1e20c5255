"""Tables of other libraries and of statistical packages."""

import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

import kronmanifold as km
from kronmanifold._data.labels import coordinate_values

ROLES = {"sample": "id", "modes": "visit", "value": "y"}
VISITS = ["Screening", "Baseline", "Final"]
TRIAL = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "visit": [1, 2, 3, 1, 2, 3],
        "y": [0, 4, 10, 5, 99, 7],
        "arm": [2, 2, 2, 1, 1, 1],
        "age": [30, 30, 30, 90, 90, 90],
    }
)
VALUE_LABELS = {
    "visit": dict(enumerate(VISITS, 1)),
    "y": {0: "no pain", 10: "worst pain"},
    "arm": {1: "placebo", 2: "drug"},
    "age": {90: "90 or older"},
}


def write_spss(path):
    pyreadstat.write_sav(
        TRIAL.astype(float),
        path,
        compress=path.endswith(".zsav"),
        variable_value_labels=VALUE_LABELS,
        missing_ranges={"y": [99]},
    )


def write_stata(path):
    trial = TRIAL.assign(y=pd.Series([0, 4, 10, 5, "a", 7], dtype=object))
    pyreadstat.write_dta(
        trial, path, variable_value_labels=VALUE_LABELS, missing_user_values={"y": ["a"]}
    )


@pytest.mark.parametrize(
    ("path", "write"), [("a.sav", write_spss), ("a.zsav", write_spss), ("a.dta", write_stata)]
)
def test_value_labels_name_levels_and_declared_missing_codes_are_missing(path, write):
    write(path)
    array = km.read(path, **ROLES, covariates=["arm", "age"])
    assert_array_equal(array, [[0, 4, 10], [5, np.nan, 7]])
    assert array.id.values.tolist() == [1, 2]
    assert array.visit.values.tolist() == VISITS
    assert array.visit.attrs["order"] == "declared"
    assert array.arm.values.tolist() == ["drug", "placebo"]
    assert list(coordinate_values(array.arm).categories) == ["placebo", "drug"]
    assert array.age.values.tolist() == [30, 90]


def test_a_sas_transport_file():
    pyreadstat.write_xport(TRIAL.rename(columns=str.upper), "a.xpt", file_format_version=5)
    array = km.read("a.xpt", **ROLES)
    assert_array_equal(array, [[0, 4, 10], [5, 99, 7]])
    assert array.visit.values.tolist() == [1, 2, 3]


def with_visits(labels):
    return pd.DataFrame({"id": 1, "visit": labels, "y": [0.0, 1, 2]}).iloc[[2, 0, 1]]


def test_an_arrow_dictionary_declares_its_order():
    table = pyarrow.Table.from_pandas(with_visits(pd.Categorical(VISITS, VISITS, ordered=True)))
    for source in table, table.to_pandas(types_mapper=pd.ArrowDtype):
        array = km.read(source, **ROLES)
        assert array.visit.values.tolist() == VISITS
        assert_array_equal(array, [[0, 1, 2]])


def test_bytes_are_text():
    frame = with_visits([b"t1", b"t2", b"t10"]).assign(arm=b"drug")
    array = km.read(frame, **ROLES, covariates="arm")
    assert array.visit.values.tolist() == ["t1", "t2", "t10"]
    assert array.arm.values.tolist() == ["drug"]


def test_a_period_is_the_time_at_which_it_starts():
    array = km.read(with_visits(pd.period_range("2024-01-01", periods=3, freq="W")), **ROLES)
    assert_array_equal(array.visit, pd.date_range("2024-01-01", periods=3, freq="7D"))
    assert_array_equal(array, [[0, 1, 2]])


def test_times_keep_their_zone():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris")
    assert list(km.read(with_visits(days), **ROLES).indexes["visit"]) == list(days)


def test_what_is_no_table_is_refused():
    with pytest.raises(TypeError, match="not ndarray"):
        km.read(np.ones((2, 2)))
