"""Arrays and tables found inside files that hold other things too."""

import gzip
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import kronmanifold as km
from tests.support import ROOT, labelled, simulate

Y = simulate((4, 3), 5)
ROLES = {"sample": "day", "modes": ["site", "hour"], "value": "value"}
R_FILES = ROOT / "tests" / "files" / "r"
COUNTING = np.arange(1, 25).reshape(4, 3, 2).transpose(0, 2, 1)


def cell(*items):
    holder = np.empty(len(items), object)
    holder[:] = items
    return holder


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/Y"], file["run/rate"], file["note"] = Y, 250, "text"


def write_mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"], file["EEG/names"] = Y.T, np.ones((3, 3, 3), np.uint16)
        file["EEG/names"].attrs["MATLAB_class"] = np.bytes_("char")
        file["EEG/data"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "struct.mat": lambda path: scipy.io.savemat(path, {"EEG": {"data": Y, "fs": 1}, "t": [1, 2]}),
    "cell.mat": lambda path: scipy.io.savemat(path, {"runs": cell("text", Y)}),
    "new.mat": write_mat_73,
    "a.npz": lambda path: np.savez(path, Y=Y, notes=cell({})),
    "a.h5": write_hdf5,
    "a.nc": lambda path: labelled(Y).rename("Y").to_netcdf(path, group="a/b", engine="h5netcdf"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_one_array_is_found_wherever_it_is(name):
    WRITERS[name](name)
    assert_array_equal(km.read(name, sample=0), Y)


def test_several_are_listed_with_shapes_and_chosen_by_name():
    scipy.io.savemat("a.mat", {"EEG": {"data": Y, "ica": Y[:, :2]}, "old": {"data": 2 * Y}})
    with pytest.raises(ValueError, match=r"EEG.data \(5, 4, 3\); EEG.ica \(5, 2, 3\)"):
        km.read("a.mat", sample=0)
    with pytest.raises(ValueError, match=r"any of EEG\.data, old\.data"):
        km.read("a.mat", sample=0, name="data")
    for name in "old.data", "old/data", "old":
        assert_array_equal(km.read("a.mat", sample=0, name=name), 2 * Y)


def test_a_scalar_or_text_is_never_the_array():
    scipy.io.savemat("a.mat", {"fs": 250.0, "times": np.arange(9.0), "note": "text"})
    with pytest.raises(ValueError, match="holds no table, nor any numeric array"):
        km.read("a.mat", sample=0)


def test_a_vector_of_the_file_is_a_covariate():
    np.savez("a.npz", Y=Y, arm=list("ababa"), short=[1, 2])
    assert km.read("a.npz", covariates="arm").arm.values.tolist() == list("ababa")
    with pytest.raises(ValueError, match="'short' has shape"):
        km.read("a.npz", covariates="short")


@pytest.mark.parametrize("units", ["months since 2000-01-01", "days since 2000-01-01"])
@pytest.mark.parametrize("calendar", ["360_day", "noleap", "standard", "unheard of"])
def test_no_calendar_stops_a_netcdf_file(units, calendar):
    times = "time", np.arange(5.0), {"units": units, "calendar": calendar}
    xr.Dataset({"y": (("time", "a", "b"), Y)}, {"time": times}).to_netcdf("a.nc")
    array = km.read("a.nc", sample="time")
    assert_array_equal(array, Y)
    assert (array.time.dtype.kind == "M") == (calendar == "standard" and "days" in units)


def test_parquet_and_compressed_tables():
    frame = labelled(Y).to_dataframe("value")
    frame.to_parquet("a.parquet")
    for suffix in "gz", "bz2", "xz", "zip":
        frame.to_csv(f"a.csv.{suffix}")
    for path in Path().iterdir():
        assert_array_equal(km.read(path, **ROLES), Y)
    Path("cut.csv.gz").write_bytes(gzip.compress(frame.to_csv().encode())[:-20])
    with zipfile.ZipFile("a.csv.zip", "a") as archive:
        archive.writestr("other.csv", "")
    for name, message in ("cut.csv.gz", "Cannot read cut"), ("a.csv.zip", "Multiple files"):
        with pytest.raises(ValueError, match=message):
            km.read(name, **ROLES)


@pytest.mark.parametrize("name", ["workspace.RData", "slot.rds", "nested.rds", "ascii.rds"])
def test_r_arrays_are_found_beside_models_in_slots_and_in_lists(name):
    array = km.read(R_FILES / name, sample=2)
    assert_array_equal(array, COUNTING)
    assert array.dims == ("dim_2", "site", "site_1") and array.site.values.tolist() == ["é", "b"]


def test_r_tables_keep_dates_zones_orders_and_missing_values():
    roles = {"sample": "id", "modes": ["time", "dose"], "value": "count", "covariates": "born"}
    array = km.read(R_FILES / "tables.RData", **roles)
    assert array.indexes["time"][0] == pd.Timestamp("2020-03-01 10:00", tz="Europe/Paris")
    assert array.dose.values.tolist() == ["low", "high"] and "2001-02-03" in str(array.born.values)
    assert_array_equal(array.values.ravel(), [1, np.nan, 3, 4])
