import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km

from .support import labelled, simulate, with_gaps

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
