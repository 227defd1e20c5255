"""R's classes, compiled code and compression. `r/write.R` wrote the files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._data.labels import coordinate_values

from .test_read_containers import COUNTING, R_FILES

Y = np.array([1, 2, 3, 4, 5, 6, 7, 12]).reshape(4, 2)


def read_trial(value="y", modes="visit", **options):
    return km.read(R_FILES / "columns.rds", sample="id", modes=modes, value=value, **options)


def read_beside(covariate):
    return km.read(R_FILES / "covariates.RData", sample="subject", covariates=covariate)[covariate]


@pytest.mark.parametrize("name", ["compiled.RData", "zstd.RData", "zstd.rds"])
def test_compiled_code_and_zstd_are_read_unless_cut_off(name):
    assert_array_equal(km.read(R_FILES / name, sample=2), COUNTING)
    Path(name).write_bytes((R_FILES / name).read_bytes()[:-12])
    with pytest.raises(ValueError, match=f"Cannot read {name}"):
        km.read(name, sample=2)


def test_columns_that_have_dimensions():
    assert_allclose(read_trial("scaled"), (Y - Y.mean()) / Y.std(ddof=1))
    assert_array_equal(read_trial(covariates="mean")["mean"], Y.mean(axis=1))
    assert_array_equal(read_trial("both.high"), 2 * Y)


def test_posixlt_keeps_the_hour_that_repeats_when_summer_time_ends():
    times = read_trial(modes="clock").indexes["clock"]
    assert list(times) == list(pd.date_range("2020-10-25 00:30:15Z", periods=2, freq="h"))
    seen = pd.to_datetime(read_trial(covariates="seen").seen.values)
    assert_array_equal(seen, pd.to_datetime(["2021-01-31", None, "2020-02-29", "1969-12-31"]))


def test_spss_missing_codes_are_missing_and_labelled_values_stay_numbers():
    array = read_trial("score", covariates=["age", "pain", "town"])
    assert_array_equal(array.values.ravel(), [1, 2, np.nan, 2, np.nan, 1, np.nan, 2])
    assert_array_equal(array.age, [30, np.nan, 50, 60])
    assert_array_equal(array.pain, [0, 3, 10, 5])
    assert pd.isna(array.town.values).tolist() == [False, True, False, False]


def test_factors_and_labelled_covariates_keep_their_levels():
    table = read_trial(covariates=["diet", "arm"])
    for diet in table.diet, read_beside("diet"):
        assert list(coordinate_values(diet).categories) == ["3", "1", "2"]
    for arm in table.arm, read_beside("arm"):
        assert list(coordinate_values(arm).categories) == ["placebo", "drug"]
        assert arm.values[0] == "drug" and pd.isna(arm.values).sum() == 1


def test_a_vector_is_matched_by_its_names():
    assert_array_equal(read_beside("weight"), [10, 20, 30])
    assert_array_equal(read_beside("average"), [10, 20, 30])
    assert_array_equal(read_beside("dose"), [5, 1, 5])
    with pytest.raises(ValueError, match=r"'stranger'.*lacks 'c'"):
        read_beside("stranger")
    for name in "height", "depth":
        assert read_beside(name).dims == ("site",)
