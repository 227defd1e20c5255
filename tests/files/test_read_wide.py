"""Tables with a row for each observation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import kronmanifold as km

VALUES = [[1, 2], [3, np.nan], [5, 6]]


def read(content, **options):
    Path("wide.csv").write_text(content)
    return km.read("wide.csv", value=["pre", "post"], **options)


def test_each_row_is_an_observation_and_empty_ones_are_none():
    array = read("Title\n\npre,post,arm\n1,2,a\n\n3,,b\n,,\n5,6,a\n", covariates="arm")
    assert array.dims == ("row", "variable")
    assert_array_equal(array, VALUES)
    assert array.arm.values.tolist() == ["a", "b", "a"]


def test_an_identifier_labels_the_rows():
    array = read("id,pre,post\nc,5,6\na,1,2\nb,3,\n", sample="id")
    assert array.id.values.tolist() == ["a", "b", "c"]
    assert_array_equal(array, VALUES)


def test_a_data_frame_keeps_its_rows_and_its_index():
    frame = pd.DataFrame(VALUES, index=[30, 10, 20], columns=["pre", "post"])
    array = km.read(frame, value=["pre", "post"])
    assert array.row.values.tolist() == [30, 10, 20]
    assert_array_equal(array, VALUES)


@pytest.mark.parametrize(
    "content",
    [
        "who,pre,post\na,1,2\nb,3,\nc,5,6\nTotal,9,8\n",
        "pre,post\n1,2\npre,post\n3,\n5,6\n",
        "pre,post\n(kg),[kg]\n1,2\n3,\n5,6\n",
    ],
)
def test_stray_rows_are_no_observations(content):
    with pytest.warns(km.ReadWarning, match="Skipped"):
        assert_array_equal(read(content), VALUES)


def test_a_subject_named_sum_that_does_not_add_up_is_data():
    assert_array_equal(read("id,pre,post\nAli,1,2\nBo,3,\nSum,5,6\n", sample="id"), VALUES)


SUBJECTS = "id,pre,post\na,1,2\nb,3,9\nc,7,6\nd,2,\n"


@pytest.mark.parametrize("sample", ["id", None])
@pytest.mark.parametrize(
    "last", ["Total,13,4", "Mean,3,6\nSD,2.6,3.5", "World,13,17", "All,3.25,5.67\nSD,2.6,3.5"]
)
def test_a_last_row_that_may_be_a_summary_is_refused(last, sample):
    with pytest.raises(ValueError, match=r"row 6 may be a summary"):
        read(f"{SUBJECTS}{last}\n", sample=sample)


def test_rows_with_no_name_are_not_taken_for_observations():
    with pytest.raises(ValueError, match="row 6 may be a summary"):
        read(SUBJECTS + ",13,17\n")
    with pytest.raises(ValueError, match="second header"):
        read(SUBJECTS.replace("\n", "\n,2020,2021\n", 1))
    with pytest.warns(km.ReadWarning, match="row 6: a total"):
        assert len(read(SUBJECTS + "Total (4 people),13,17\n")) == 4


@pytest.mark.parametrize("first", ["ND,<LOD", "<0.5,"])
def test_a_first_row_of_words_is_not_taken_for_units(first):
    with pytest.raises(ValueError, match="row 2, column 'pre' has the text"):
        read(f"pre,post\n{first}\n1,2\n")


def test_a_point_is_a_missing_value():
    assert_array_equal(read("pre,post\n1,2\n3,.\n5,6\n"), VALUES)


def test_a_repeated_header_of_years_is_no_observation():
    Path("years.csv").write_text("id,2001,2002\na,1,2\nid,2001,2002\nb,3,\nc,5,6\n")
    with pytest.warns(km.ReadWarning, match="row 3: the header is repeated"):
        assert_array_equal(km.read("years.csv", sample="id", value=["2001", "2002"]), VALUES)


def test_a_long_table_is_asked_for_its_modes():
    with pytest.raises(ValueError, match=r"Perhaps: sample='id', modes=\['eye'\]"):
        read("id,eye,pre,post\n1,l,1,2\n1,r,3,4\n2,l,5,6\n2,r,7,8\n", sample="id")
