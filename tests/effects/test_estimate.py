"""An estimate as a table."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import labelled, simulate

DATA = labelled(simulate((4, 3), 30))


def test_a_dataframe_has_each_entry_under_its_labels():
    estimate = km.fit(DATA).contrast("intercept")
    frame = estimate.to_dataframe(0.9)
    lower, upper = estimate.interval(0.9)
    columns = [estimate.value, estimate.standard_error, lower, upper, estimate.p_value, estimate.df]
    for name, expected in zip(frame, columns, strict=True):
        pd.testing.assert_series_equal(frame[name], expected.to_series(), check_names=False)
    assert frame.index.names == ["site", "hour"]


def test_without_labels_the_rows_are_positions_along_the_kept_modes():
    posterior = km.fit(DATA.values, structure={0: "ar1"})
    frame = posterior.contrast("intercept", cells={0: "mean"}, data=DATA.values).to_dataframe()
    assert (frame.index.name, list(frame.index)) == ("mode_1", [0, 1, 2])
    single = posterior.parameters(0)["correlation"]
    assert single.to_dataframe().p_value.tolist() == [single.joint_p_value]
    assert str(single).split()[6] == f"{single.value:.4g}"


def test_the_printed_table_has_the_numbers_the_method_and_the_joint_test():
    estimate = km.fit(DATA).contrast("intercept", cells={"site": "mean"}, data=DATA)
    table, notes = str(estimate).split("\n\n")
    heading, *rows = map(str.split, table.splitlines())
    frame = estimate.to_dataframe().reset_index()
    assert heading == list(frame)
    assert_allclose(np.array(rows, float), frame, rtol=5e-3)
    assert "HC3" in notes and f"p = {estimate.joint_p_value:.3g}" in notes
    assert "on 3 and 27.0 df" in notes


def test_a_long_table_shows_its_ends():
    text = repr(km.fit(labelled(simulate((10, 9), 30))).contrast("intercept"))
    lines = text.splitlines()
    assert lines[1].startswith("site a  0 ") and lines[17].startswith("site j  48 ")
    assert lines[9].startswith("...") and "16 of 90 rows" in text


@pytest.mark.parametrize("label", ["<script>alert(1)</script>", "a & b\n</td>"])
def test_a_label_stays_text(label):
    data = DATA.assign_coords(site=[label, "b", "c", "d"]).rename(site=label)
    estimate = km.fit(data).contrast("intercept", cells={"hour": "mean"}, data=data)
    page = ElementTree.fromstring(estimate._repr_html_())
    assert page.find(".//thead//th").text == page.find(".//tbody//th").text == label
    assert len(str(estimate).split("\n\n")[0].splitlines()) == 5
