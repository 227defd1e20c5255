import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import labelled, simulate, with_gaps

Y = with_gaps(simulate((4, 3), 30), 0.1)
DATA = labelled(Y)
POSTERIOR = km.fit(DATA.transpose("site", "day", "hour"), sample="day")


def test_results_are_the_plain_ones_with_labels():
    plain = km.fit(Y)
    correlation = POSTERIOR.correlation("site")
    assert correlation.dims == ("site", "site_other")
    assert correlation.loc["site b", "site d"] == pytest.approx(plain.correlation(0)[1, 3])
    assert POSTERIOR.correlation_interval(1)[0].hour.values.tolist() == [0, 6, 12]
    assert_allclose(POSTERIOR.mean.sel(hour=6), plain.mean[:, 1])
    assert POSTERIOR.sample_predictive(2).dims == DATA.dims
    assert_allclose(POSTERIOR.mahalanobis(DATA).sel(day=4), plain.mahalanobis(Y[4]))
    assert " / site " in str(POSTERIOR)


def test_new_data_is_aligned_by_label_and_comes_back_in_its_own_order():
    def shuffle(array):
        return array.isel(site=[2, 0, 3, 1], hour=[1, 2, 0]).transpose("hour", "day", "site")

    xr.testing.assert_allclose(
        POSTERIOR.log_predictive(shuffle(DATA)), POSTERIOR.log_predictive(DATA)
    )
    xr.testing.assert_allclose(POSTERIOR.whiten(shuffle(DATA)), shuffle(POSTERIOR.whiten(DATA)))
    xr.testing.assert_allclose(
        POSTERIOR.impute(shuffle(DATA))[1], shuffle(POSTERIOR.impute(DATA)[1])
    )
    assert POSTERIOR.mahalanobis(shuffle(DATA).isel(day=3)) == pytest.approx(
        POSTERIOR.mahalanobis(DATA)[3]
    )


def test_a_known_mean_is_aligned_too():
    mean = DATA.mean(["day", "site"])
    posterior = km.fit(DATA, center=mean[::-1])
    assert_allclose(posterior.mean[2], mean)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (DATA.isel(site=[0, 1, 2]), "mode 'site', Y lacks 'site d'"),
        (DATA.assign_coords(hour=[0, 6, 13]), "lacks '12'; and has '13'"),
        (DATA.assign_coords(hour=["0", "6", "12"]), "text against numbers"),
        (DATA.isel(site=[0, 1, 2, 3, 3]), "repeat"),
        (DATA.rename(site="place"), "must have .'site', 'hour'."),
    ],
)
def test_a_difference_in_labels_is_named(new, message):
    with pytest.raises(ValueError, match=message):
        POSTERIOR.mahalanobis(new)


def test_matching_by_position_is_never_silent():
    for posterior, new in (POSTERIOR, Y), (POSTERIOR, DATA.drop_vars("site")), (km.fit(Y), DATA):
        with pytest.warns(UserWarning, match="by position"):
            posterior.mahalanobis(new)


def test_messages_use_labels():
    with pytest.raises(ValueError, match="mode 'site', level 'site b' is never observed"):
        km.fit(DATA.where(DATA.site != "site b"))
    with pytest.warns(km.RankWarning, match="mode 'hour' has rank 2 of 3 .flat: level '6'"):
        km.fit(DATA.where(DATA.hour != 6, 1))
    with pytest.raises(ValueError, match="'site', 'hour'"):
        POSTERIOR.correlation("place")


LABELS = {
    "time zone": pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
    "fixed offset": pd.date_range("2020-03-28T00:00+05:30", periods=3),
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    "periods": pd.period_range("2020Q1", periods=3, freq="Q"),
    "intervals": pd.interval_range(0, 3),
    "categories": pd.CategoricalIndex(["low", "mid", "high"]),
    "bytes": np.array([b"a", b"\xff", b"c"]),
    "float32": np.array([0.1, 0.2, 0.3], "f4"),
    "NaN": [1.5, np.nan, 3],
    "mixed": np.array([1, "a", 2.5], object),
    "model calendar": xr.date_range("2000-02-29", periods=3, calendar="360_day"),
}


@pytest.mark.parametrize("kind", LABELS)
def test_results_combine_with_their_input_whatever_the_labels(kind):
    data = labelled(simulate((4, 3), 20)).assign_coords(hour=LABELS[kind])
    km.fit(data).save("saved.npz")
    for posterior in km.fit(data), km.load("saved.npz"):
        assert (data - posterior.mean).shape == data.shape
        assert posterior.mean.indexes["hour"].equals(data.indexes["hour"])
        shuffled = data.isel(hour=[2, 0, 1])
        assert_allclose(posterior.mahalanobis(shuffled), posterior.mahalanobis(data))
        assert posterior.correlation("hour").shape == (3, 3) and str(posterior)


def test_a_stacked_mode_keeps_its_parts():
    data = labelled(simulate((4, 3), 20)).expand_dims(side=["l"]).stack(place=["side", "site"])
    km.fit(data).save("saved.npz")
    posterior = km.load("saved.npz")
    assert (data - posterior.mean).unstack().shape == (20, 3, 1, 4)
    assert posterior.correlation("place").shape == (4, 4)


def test_times_that_differ_never_match():
    days = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], "M8[s]")
    posterior = km.fit(DATA.assign_coords(hour=days))
    for other in days + np.timedelta64(1, "ms"), pd.DatetimeIndex(days, tz="Asia/Tokyo"):
        with pytest.raises(ValueError, match="lacks"):
            posterior.mahalanobis(DATA.assign_coords(hour=other))
    assert posterior.mahalanobis(DATA.assign_coords(hour=days.astype("M8[ns]"))).shape == (30,)


def test_results_inherit_no_packing_and_only_the_units_that_they_have():
    data = DATA.assign_attrs(units="K", valid_range=[-9, 9])
    data.encoding = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -1}
    data.attrs["valid_range"] = [-900, 900]
    white, (filled, _) = POSTERIOR.whiten(data), POSTERIOR.impute(data)
    assert (white.attrs, filled.attrs) == ({}, {"units": "K"})
    assert not white.encoding and not filled.encoding


@pytest.mark.parametrize("limits", [{"valid_range": [-2.0, 40]}, {"valid_min": -2.0}])
def test_a_valid_range_is_not_applied_to_values_that_were_changed(limits):
    values = 15 + 3 * simulate((4, 3), 60)
    xr.DataArray(values, dims=list("tab"), name="sst", attrs=limits).to_netcdf("sst.nc")
    expected = km.fit(values).covariance.to_dense()

    anomalies = km.read("sst.nc", sample="t")
    anomalies -= anomalies.mean("t")
    posterior = km.fit(anomalies)
    assert np.allclose(posterior.covariance.to_dense(), expected)
    assert not posterior.impute(anomalies)[1].any()

    anomalies.to_netcdf("anomalies.nc")
    assert km.read("anomalies.nc", sample="t").notnull().all()

    opened = xr.load_dataarray("sst.nc")
    opened -= opened.mean("t")
    assert np.allclose(km.fit(opened).covariance.to_dense(), expected)
