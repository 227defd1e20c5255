"""Names, fill values, covariates and suggestions of files that hold arrays."""

import shlex
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._cli.main import main
from tests.support import simulate

Y = simulate((3, 2), 12)
ARMS = ["placebo", "drug"] * 6


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """The command reads and fits, but draws no figures, which take most of its time."""
    monkeypatch.setitem(sys.modules, "kronmanifold.plot", None)


def test_an_exact_name_beats_a_longer_one():
    rdata.write_rda("a.rda", {"wind": Y, "wind.loc": 2 * Y, "rain": Y[:, 0, 0], "rain.loc": Y})
    for name in "wind", "WIND":
        assert_array_equal(km.read("a.rda", name=name, sample=0), Y)
    with pytest.raises(ValueError, match="'rain' is neither a table nor"):
        km.read("a.rda", name="rain", sample=0)


def read_hdf5(stored, fillvalue=None, **attrs):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=stored.reshape(2, 2), fillvalue=fillvalue).attrs.update(attrs)
    return km.read("a.h5", sample=0).values.ravel()


def test_hdf5_fill_values_packing_and_ranges():
    stored = np.array([1, 2, 9, 65535], np.uint16)
    assert_array_equal(read_hdf5(stored), stored)
    assert_array_equal(read_hdf5(stored, fillvalue=0), stored)
    unpacked = read_hdf5(stored, _FillValue=[9], missing_value=2, scale_factor=0.5, add_offset=10)
    assert_allclose(unpacked, [10.5, np.nan, np.nan, 32777.5])
    single = np.array([1, 2, -999.9, 4], np.float32)
    assert_array_equal(read_hdf5(single, missing_value=-999.9), [1, 2, np.nan, 4])
    with pytest.warns(km.ReadWarning, match="outside the valid range"):
        assert_array_equal(read_hdf5(stored, valid_max=9, scale_factor=2), [2, 4, 18, np.nan])
    with pytest.warns(km.ReadWarning, match="never written"):
        assert_array_equal(read_hdf5(stored, fillvalue=9), [1, 2, np.nan, 65535])


def test_a_covariate_keeps_its_own_dimension_though_its_length_fits_another():
    values = np.ones((3, 3, 2))
    variables = {
        "x": (("t", "a", "b"), values),
        "height": ("a", [1, 2, 3]),
        "far": ("c", [1, 2, 3]),
    }
    xr.Dataset(variables, {"depth": ("a", [1, 2, 3])}).to_netcdf("a.nc")
    with h5py.File("a.h5", "w") as file:
        file["x"] = values
        file["height"] = [1, 2, 3]
        file["x"].dims[1].label = "a"
        file["height"].dims[0].label = "a"
    for path, name in ("a.nc", "height"), ("a.nc", "depth"), ("a.h5", "height"):
        assert km.read(path, sample=0, covariates=name)[name].dims == ("a",)
    with pytest.raises(ValueError, match="'far' lies along 'c'"):
        km.read("a.nc", sample=0, covariates="far")
    assert_array_equal(km.read("a.nc", sample="a", covariates="height").height, [1, 2, 3])


def write_text_73(path):
    def write_char(file, name, rows):
        width = max(map(len, rows))
        file[name] = np.array([list(map(ord, row.ljust(width))) for row in rows], np.uint16).T
        file[name].attrs["MATLAB_class"] = np.bytes_("char")
        return file[name].ref

    with h5py.File(path, "w", userblock_size=512) as file:
        file["Y"] = Y.T
        write_char(file, "rows", ARMS)
        references = [write_char(file, f"#refs#/{i}", [arm]) for i, arm in enumerate(ARMS)]
        file["cells"] = np.array([references], h5py.ref_dtype)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_matlab_text_is_a_covariate():
    write_text_73("new.mat")
    scipy.io.savemat("old.mat", {"Y": Y, "cells": np.array(ARMS, object), "rows": np.array(ARMS)})
    for path in "old.mat", "new.mat":
        array = km.read(path, sample=0, covariates=["cells", "rows"])
        assert_array_equal(array, Y)
        assert array.cells.values.tolist() == array.rows.values.tolist() == ARMS


def test_a_parquet_folder_has_its_levels_in_their_true_order():
    coords = {"id": np.arange(12), "week": [1, 2, 10], "site": ["006", "010"]}
    table = xr.DataArray(Y, coords).to_dataframe("y").reset_index()
    table["diet"] = pd.Categorical(table.id % 3)
    table.to_parquet("parts", partition_cols=["week", "site"])
    array = km.read("parts", sample="id", modes=["week", "site"], value="y", covariates="diet")
    assert_array_equal(array, Y)
    assert array.week.values.tolist() == [1, 2, 10]
    assert array.site.values.tolist() == ["006", "010"]
    assert array.diet.attrs["factor_levels"] == '["0", "1", "2"]'
    assert main(shlex.split("fit parts --sample id --modes week site --value y")) == 0


LAST = np.moveaxis(Y, 0, -1)
NAMED = xr.Dataset({name: (("a", "t", "b"), Y.swapaxes(0, 1)) for name in ("rain", "wind")})


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": LAST, "B": LAST}), ""),
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": Y[:, :, 0]}), ""),
        ("a.rda", lambda path: rdata.write_rda(path, {"A": LAST, "B": LAST}), "--sample day"),
        ("a.nc", NAMED.to_netcdf, "--modes a b"),
    ],
)
def test_a_suggested_command_works(name, write, options, capsys):
    write(name)
    assert main(["fit", name, *options.split()]) == 2
    suggestion = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert main([*suggestion[1:], "--no-diagnose"]) == 0
