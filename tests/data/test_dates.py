"""Text labels are put in order only if all their meanings agree on it."""

import pandas as pd
import pytest

import kronmanifold as km


def written(start, periods, step, form):
    return list(pd.date_range(start, periods=periods, freq=step).strftime(form))


def coordinate(labels):
    table = pd.DataFrame({"id": 1, "t": sorted(labels), "y": 1.0})
    return km.read(table, sample="id", modes="t", value="y").t


@pytest.mark.parametrize(
    "labels",
    [
        written("2023-01-20", 30, "D", "%d/%m/%Y"),
        written("2023-01-20", 30, "D", "%m/%d/%Y %H:%M"),
        written("2023-01-01", 3, "MS", "%Y.%m.%d"),
        written("2023-12-20", 30, "D", "%d%b%Y"),
        written("2021-01-01", 12, "MS", "%b-%Y"),
        written("2021-01-01", 12, "MS", "%B"),
        written("1998-11-01", 30, "MS", "%b %Y"),
        ["11am", "12pm", "1pm"],
        ["6:00:00", "12:00:00", "1 day, 0:00:00", "2 days, 0:00:00"],
        ["-1:30", "6:00", "24:00", "100:00"],
        ["30 min", "2 h", "1 day"],
        ["-100ms", "-50ms", "0ms", "50ms"],
        ["D-14", "D-7", "D1"],
        ["1 week", "2 weeks", "10 weeks"],
        ["FEV1_t2", "FEV1_t9", "FEV1_t10"],
    ],
    ids=lambda labels: f"{labels[0]} to {labels[-1]}",
)
def test_labels_sort_by_what_they_spell(labels):
    read = coordinate(labels)
    assert read.values.tolist() == labels
    assert "order" not in read.attrs


@pytest.mark.parametrize(
    "labels",
    [
        ["01/02/2021", "02/01/2021", "03/01/2021"],
        ["Dec-21", "Jan-22", "Feb-22"],
        ["Jan-9", "Jan-10", "Feb-1"],
        ["Nov", "Dec", "Jan"],
        ["22:00", "23:00", "01:00"],
        ["D-21", "D-14", "D-7"],
        ["250 mg", "500 mg", "1,000 mg"],
        ["250 mg", "500 mg", "1.000 mg"],
        ["1,25 h", "1,5 h", "1,75 h"],
        ["1d", "1w", "1m"],
        ["v1.2", "v1.9", "v1.10"],
        ["Marker-01", "Decoy-02", "Marker-03"],
    ],
    ids=str,
)
def test_labels_with_several_meanings_or_none_have_no_known_order(labels):
    assert coordinate(labels).attrs["order"] == "unknown"
