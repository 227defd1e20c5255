"""Text labels are read as the days, months or durations that they spell."""

import numpy as np
import pandas as pd
import pytest

import kronmanifold as km
from kronmanifold._data.positions import readings


def written(start, periods, step, form="%b-%d"):
    return list(pd.date_range(start, periods=periods, freq=step).strftime(form))


def levels_read(labels):
    table = pd.DataFrame({"id": 1, "t": sorted(labels), "y": 1.0})
    return km.read(table, sample="id", modes="t", value="y").t.values.tolist()


@pytest.mark.parametrize(
    "labels",
    [
        written("2023-01-01", 90, "D"),
        written("2024-01-01", 366, "D"),
        written("2023-01-27", 8, "D"),
        written("2023-01-03", 9, "7D"),
        written("2023-01-02", 30, "B"),
        written("2023-01-20", 30, "D", "%B %d"),
        written("2021-01-01", 12, "MS", "%b-%y"),
        written("2019-11-01", 30, "MS", "%b-%y"),
        written("2019-10-01", 12, "MS", "%b-%y"),
        written("1998-11-01", 30, "MS", "%b %y"),
        written("2010-01-01", 12, "QS", "%b-%y"),
        ["Jan-9", "Jan-10", "Feb-1"],
        ["Dec'19", "Jan'20", "Jan'21"],
        ["6:00:00", "12:00:00", "1 day, 0:00:00", "2 days, 0:00:00"],
        ["-1:30", "6:00", "24:00", "100:00"],
    ],
    ids=lambda labels: f"{labels[0]} to {labels[-1]}",
)
def test_labels_sort_by_time(labels):
    assert levels_read(labels) == labels


@pytest.mark.parametrize(
    "labels",
    [["Jan-05", "Jan-19", "Feb-02", "Mar-20"], ["Jan-10", "Feb-11", "Mar-10", "Apr-12"]],
    ids=str,
)
def test_an_order_that_is_in_doubt_is_pointed_out(labels):
    with pytest.warns(km.ReadWarning, match="order"):
        levels_read(labels)


@pytest.mark.parametrize("start", ["2022-12-20", "2023-12-20"])
def test_days_with_no_year_run_over_new_year(start):
    labels = written(start, 80, "D")
    with pytest.warns(km.ReadWarning, match="order"):
        assert levels_read(labels) == labels
    assert (np.diff(readings(labels)[0]) == 86400).all()


def test_names_have_no_reading():
    assert readings([]) == []
    assert readings(["Marker-01", "Decoy-02"]) == []
