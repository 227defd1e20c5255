"""Observations that several columns identify, and covariates along any dimensions."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kronmanifold as km

ROLES = {"sample": ["person", "trial"], "modes": ["channel", "time"], "value": "y"}


def trials(people=8):
    levels = [[f"P{i}" for i in range(people)], [1, 2, 10], ["Cz", "Fz"], [0, 1, 2]]
    index = pd.MultiIndex.from_product(levels, names=["person", "trial", "channel", "time"])
    y = np.random.default_rng(0).normal(size=len(index))
    return pd.DataFrame({"y": y}, index).reset_index()


def test_each_combination_that_occurs_is_an_observation():
    table = trials().iloc[6:]
    table.sample(frac=1, random_state=0).to_csv("eeg.csv", index=False)
    eeg = km.read("eeg.csv", **ROLES)
    assert eeg.dims == ("person_trial", "channel", "time")
    assert eeg.person_trial.values[:3].tolist() == ["P0/2", "P0/10", "P1/1"]
    assert eeg.person.values.tolist() == table.person[::6].tolist()
    assert eeg.trial.values.tolist() == table.trial[::6].tolist()
    np.testing.assert_allclose(eeg.values.ravel(), table.y)
    wide = table.pivot(index=["person", "trial", "channel"], columns="time", values="y")
    columns = ["person", "trial", "channel"]
    assert km.read(wide.reset_index(), sample=columns, value=[0, 1, 2]).shape == (46, 3)


def test_the_first_column_stays_the_cluster():
    eeg = km.read(trials(), **ROLES, categorical=["person", "trial"])
    derived = [
        eeg[3:],
        eeg.sel(channel="Cz"),
        eeg.where(eeg.trial < 10, drop=True),
        eeg - eeg.mean("time"),
        np.exp(2 * eeg),
        xr.concat([eeg[:5], eeg[5:]], "person_trial"),
    ]
    assert all(array.person.attrs["role"] == "cluster" for array in derived)
    assert "role" not in eeg.trial.attrs
    assert json.loads(eeg.trial.attrs["factor_levels"]) == ["1", "2", "10"]


def test_a_saved_fit_takes_new_data_that_were_read_alike():
    posterior = km.fit(km.read(trials(), **ROLES))
    posterior.save("fit.npz")
    new = km.read(trials(10).iloc[-30:-1], **ROLES)
    filled, _ = km.load("fit.npz").impute(new)
    xr.testing.assert_allclose(filled, posterior.impute(new)[0])
    assert filled.person.values.tolist() == ["P8", "P8", "P9", "P9", "P9"]


def test_no_two_pairs_share_a_label():
    parts = ["a", "a/", "/a", "a/a", '"a', 'a"', '"a/a"', '"/"', "/"]
    table = pd.MultiIndex.from_product([parts, parts], names=["a", "b"]).to_frame(index=False)
    table = table.assign(u=np.sin(table.index), v=np.cos(table.index))
    array = km.read(table, sample=["a", "b"], value=["u", "v"])
    assert len(set(array.a_b.values)) == len(table)


def test_each_sample_column_is_checked():
    table = trials()
    with pytest.raises(ValueError, match="column 'trial' has no label"):
        km.read(table.assign(trial=table.trial.where(table.index != 4)), **ROLES)
    with pytest.raises(ValueError, match="'P0' and 'p0' look alike"):
        km.read(table.assign(person=table.person.where(table.index != 4, "p0")), **ROLES)
    with pytest.raises(ValueError, match=r"sample=\['person', 'trial'\], modes=\['channel', 'time"):
        km.read(table, sample=["person", "trial"])
    np.save("array.npy", np.ones((2, 3, 4)))
    with pytest.raises(ValueError, match="one sample dimension"):
        km.read("array.npy", sample=[0, 1])


def test_a_covariate_lies_along_the_fewest_dimensions():
    table = trials(2)
    table["age"] = (table.person == "P1") + 30
    table["depth"] = table.channel.map({"Cz": 1.5, "Fz": 2.5})
    table["dose"] = table.trial * table.time
    table["gain"] = table.depth + table.time
    table["level"] = pd.Categorical(np.where(table.dose > 1, "high", "low"), ["low", "high"])
    names = ["age", "depth", "gain", "level"]
    table = table.drop(index=[1, 4])  # No row is left of the first trial's second time.
    array = km.read(table, **ROLES, covariates=names, categorical="dose")
    assert array.age.dims == ("person_trial",)
    assert array.depth.dims == ("channel",)
    assert array.gain.dims == ("channel", "time")
    assert array.dose.dims == array.level.dims == ("person_trial", "time")
    np.testing.assert_array_equal(array.dose[:2], [[0, np.nan, 2], [0, 2, 4]])
    assert array.level[0].fillna("").values.tolist() == ["low", "", "high"]
    assert json.loads(array.level.attrs["factor_levels"]) == ["low", "high"]
    assert json.loads(array.dose.attrs["factor_levels"]) == ["0", "1", "2", "4", "10", "20"]


def test_merged_rows_must_agree_on_a_covariate():
    table = trials().assign(x=1.0)
    table = pd.concat([table, table[:1].assign(x=2.0)], ignore_index=True)
    with pytest.raises(ValueError, match=r"'x' is 1\.0, but another row with the same keys has 2"):
        km.read(table, **ROLES, covariates="x", duplicates="mean")


def test_a_variable_of_an_array_file_may_lie_along_modes():
    dims = ("day", "lat", "lon")
    height = np.arange(6.0).reshape(2, 3)
    variables = {"rain": (dims, np.ones((4, 2, 3))), "height": (dims[1:], height)}
    xr.Dataset(variables | {"zone": ("lon", [2, 1, 2])}).to_netcdf("field.nc")
    array = km.read("field.nc", sample="day", covariates="height", categorical="zone")
    np.testing.assert_array_equal(array.height, height)
    assert array.zone.dims == ("lon",) and "factor_levels" in array.zone.attrs
