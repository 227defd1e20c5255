"""Names of axes, fill values, packing and types, as each format of arrays states them."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from tests.support import simulate

Y = simulate((4, 3), 30)


def test_labels_and_scales_name_the_axes_of_hdf5():
    with h5py.File("a.h5", "w") as file:
        file["y"], file["site"], file["age"] = Y, ["N", "E", "S", "W"], np.arange(30)
        file["site"].make_scale()
        file["y"].dims[1].attach_scale(file["site"])
        file["y"].dims[0].label = "person"
        file["y"].attrs["units"] = np.bytes_("µV".encode("latin-1"))
    array = km.read("a.h5", sample="person", modes=["hour", "site"], covariates="age")
    assert array.dims == ("person", "hour", "site")
    assert_array_equal(array.sel(site="S"), Y[:, 2])
    assert_array_equal(array.age, np.arange(30))
    with pytest.raises(ValueError, match="No dimension is named"):
        km.read("a.h5", sample=0, modes=["hour", "town"])


def test_a_zarr_store_is_unpacked_and_labelled():
    stored = np.arange(24, dtype="i2").reshape(4, 3, 2)
    packing = {"scale_factor": 0.5, "missing_value": 7}
    variables = {"y": (("day", "site", "hour"), stored, packing)}
    xr.Dataset(variables, {"hour": [6, 18]}).to_zarr("a.zarr", zarr_format=2)
    array = km.read("a.zarr", sample="day")
    assert_array_equal(array, np.where(stored == 7, np.nan, stored / 2))
    assert_array_equal(array.hour, [6, 18])


def write_netcdf(stored, **attrs):
    with scipy.io.netcdf_file("a.nc", "w") as file:
        for name, size in zip("nab", stored.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("y", stored.dtype, tuple("nab"))
        variable[:] = stored
        for name, value in attrs.items():
            setattr(variable, name, value)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767), ("i4", -2147483647)]
)
def test_unwritten_cells_and_values_out_of_range_are_missing(dtype, fill):
    stored = (100 * Y).astype(dtype)
    stored[5, 1, 2], stored[6, 0, 0] = fill, 20000
    packing = {"scale_factor": np.float32(2**-10), "add_offset": np.float32(90000)}
    write_netcdf(stored, valid_max=np.array(10000, dtype), **packing)
    with (
        pytest.warns(km.ReadWarning, match="1 of the 360 values of 'y' are outside"),
        pytest.warns(km.ReadWarning, match="1 of the 360 values .* never written"),
    ):
        array = km.read("a.nc", sample="n")
    expected = 90000 + stored.astype(float) / 1024
    expected[5, 1, 2] = expected[6, 0, 0] = np.nan
    assert_allclose(array, expected, rtol=1e-12)


def test_a_real_range_on_packed_integers_is_in_the_unpacked_units():
    stored = np.array([-500, 0, 500, 3000], "i2").reshape(2, 2, 1)
    write_netcdf(stored, scale_factor=0.125, add_offset=250.0, valid_range=np.array([150.0, 350]))
    with pytest.warns(km.ReadWarning, match="1 of the 4"):
        assert_array_equal(km.read("a.nc", sample=0).values.ravel(), [187.5, 250, 312.5, np.nan])


def test_an_array_from_xarray_loses_only_what_cannot_be_data():
    counts = np.minimum(np.round(65000 + 500 * Y / Y.std()), 65535).astype("u2")
    assert (counts == 65535).sum() > 10
    xr.DataArray(counts, name="y").to_netcdf("counts.nc", engine="h5netcdf")
    assert_allclose(km.fit(xr.load_dataarray("counts.nc")).mean, counts.mean(axis=0))

    stored = Y.astype("f4")
    stored[5, 1, 2] = 9.969209968386869e36
    write_netcdf(stored, scale_factor=np.float32(0.3))
    expected = 0.3 * Y
    expected[5, 1, 2] = np.nan
    assert_allclose(km.fit(xr.load_dataarray("a.nc")).mean, km.fit(expected).mean, atol=1e-5)


def test_matlab_doubles_stay_doubles_when_they_are_stored_as_bytes():
    counts = np.arange(24, dtype="u1").reshape(2, 3, 4)
    scipy.io.savemat("a.mat", {"counts": counts, "spectrum": 1j * Y})
    # MATLAB stores small whole doubles in bytes. Only the class in the array's flags tells.
    uint8_flags, double_flags = (struct.pack("<4I", 6, 8, code, 0) for code in (9, 6))
    Path("a.mat").write_bytes(Path("a.mat").read_bytes().replace(uint8_flags, double_flags))
    array = km.read("a.mat", name="counts", sample=0)
    assert_array_equal(array[0] - array[1], np.full((3, 4), -12))
    with pytest.raises(ValueError, match="complex"):
        km.read("a.mat", name="spectrum", sample=0)
