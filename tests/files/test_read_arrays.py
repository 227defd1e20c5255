import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import xarray as xr
from numpy.testing import assert_array_equal

import kronmanifold as km
from tests.support import data_file, labelled, simulate

Y = simulate((4, 3), 5)
LAST = np.moveaxis(Y, 0, -1)


def write_mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["Y"] = LAST.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npy": lambda path: np.save(path, LAST),
    "a.npz": lambda path: np.savez(path, Y=LAST, rate=250),
    "a.mat": lambda path: scipy.io.savemat(path, {"Y": LAST, "rate": 250}),
    "new.mat": write_mat_73,
    "a.rds": lambda path: rdata.write_rds(path, LAST),
    "a.RData": lambda path: rdata.write_rda(path, {"Y": LAST}),
    "a.nc": lambda path: xr.DataArray(LAST, name="Y").to_netcdf(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_and_a_cut_off_one_is_refused(name):
    WRITERS[name](name)
    array = km.read(name, sample=-1, modes=["site", "hour"])
    assert array.dims[1:] == ("site", "hour")
    assert_array_equal(array, Y)
    Path(name).write_bytes(Path(name).read_bytes()[:150])
    with pytest.raises(ValueError, match=f"Cannot read {name}"):
        km.read(name, sample=-1)


def test_named_dimensions_are_ordered_and_several_arrays_make_a_mode():
    xr.Dataset({"rain": labelled(Y), "wind": labelled(2 * Y).T}).to_netcdf("a.nc")
    array = km.read("a.nc", sample="day", modes=["hour", "site"], value=["wind", "rain"])
    assert array.dims == ("day", "hour", "site", "variable")
    assert array.loc[1, 6, "site c"].values.tolist() == [2 * Y[1, 2, 1], Y[1, 2, 1]]
    for options, message in [
        ({"sample": "day"}, "several arrays.*rain.*wind"),
        ({"value": "rain"}, "needs the dimension that counts"),
        ({"value": "rain", "sample": "week"}, "No dimension is named 'week'"),
        ({"value": "rain", "sample": 3}, "from 0 to 2"),
        ({"value": "rain", "sample": 0, "modes": ["site"]}, "2 distinct names"),
    ]:
        with pytest.raises(ValueError, match=message):
            km.read("a.nc", **options)


def test_an_r_data_frame_is_a_long_table():
    frame = (
        labelled(Y)
        .to_dataframe("value")
        .reset_index()
        .astype({"day": float, "hour": float, "site": "string[python]"})
    )
    rdata.write_rds("table.rds", pd.DataFrame(frame))
    assert_array_equal(km.read("table.rds", sample="day", modes=["site", "hour"], value="value"), Y)


def test_the_trade_array_keeps_its_labels():
    trade = km.read(data_file("comtrade.RData"), sample=3, modes=["exporter", "importer", "good"])
    assert trade.shape == (10, 30, 30, 6) and int(trade.isnull().sum()) == 1800
    assert trade.sel(exporter="Brazil", importer="Brazil").isnull().all()


class LeavesATrace:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_no_reader_unpickles():
    np.save("objects.npy", np.array([LeavesATrace()]))
    np.savez("objects.npz", Y=np.array([LeavesATrace()]), format_version=1)
    Path("pickle.npy").write_bytes(pickle.dumps(LeavesATrace()))
    for name in "objects.npy", "objects.npz", "pickle.npy":
        for reader in km.read, km.load:
            with pytest.raises(ValueError, match=name):
                reader(name)
    assert not Path("unpickled").exists()
