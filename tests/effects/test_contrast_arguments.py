"""How `cells=` is read, and how `data=` is matched and recognised."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import ROOT, heavy_tailed, labelled, simulate, with_gaps

COUNT = 30
Y = simulate((4, 3), COUNT)
DATA = labelled(Y)
DESIGN = pd.DataFrame({"arm": np.resize(["a", "b", "b"], COUNT), "age": np.arange(COUNT) ** 0.5})
SHUFFLE = np.random.default_rng(0).permutation(COUNT)
CHANGE = (DATA.sel(hour=12) - DATA.sel(hour=0)).mean("day")


def mean_of(cells, data=DATA):
    return km.fit(data).contrast("intercept", cells=cells, data=data)


@pytest.mark.parametrize(
    "weights",
    [
        [-1, 0, 1],
        {12: 1, 0: -1},
        pd.Series({12: 1, 0: -1}),
        xr.DataArray([1, -1], {"hour": [12, 0]}),
    ],
)
def test_weights_on_a_mode_are_matched_by_label_and_the_other_mode_is_kept(weights):
    xr.testing.assert_allclose(mean_of({"hour": weights}).value, CHANGE)


def test_a_level_is_a_label_or_else_a_position():
    assert_allclose(mean_of({"hour": 6, 0: "site c"}).value, Y[:, 2, 1].mean())
    assert_allclose(mean_of({0: -1, 1: "mean"}, Y).value, Y[:, -1].mean())
    dated = DATA.assign_coords(hour=pd.date_range("2001-01-01", periods=3))
    for level in "2001-01-02", pd.Timestamp("2001-01-02"), dated.hour[1]:
        assert_allclose(mean_of({"hour": level}, dated).value, Y[:, :, 1].mean(axis=0))
    stacked = DATA.expand_dims(extra=2, axis=1).copy(data=simulate((2, 4, 3), COUNT))
    stacked = stacked.stack(place=["extra", "site"])
    found = mean_of({"place": (1, "site b")}, stacked).value
    assert_allclose(found, stacked.sel(extra=1, site="site b").mean("day"))


def test_an_array_of_weights_is_matched_by_label_and_names_its_combinations():
    weights = xr.concat([DATA[0], DATA[1] > 0], pd.Index(["first", "second"], name="question"))
    weights = weights.drop_vars("day")
    expected = (weights * DATA.mean("day")).sum(["site", "hour"])
    scrambled = weights.isel(site=[2, 0, 3, 1]).transpose("hour", "question", "site")
    xr.testing.assert_allclose(mean_of(scrambled).value, expected)
    assert_allclose(mean_of(scrambled.sel(question="first")).value, expected[0])
    assert mean_of(weights.values).value.dims == ("combination",)
    with pytest.warns(km.LabelWarning, match="by position"):
        assert_allclose(mean_of(weights, Y).value, expected)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"visit": "mean"}, "one of 'site', 'hour'"),
        ({"hour": 1}, "has no level 1. It has '0', '6', '12'"),
        ({"hour": "average"}, "pass 'mean'"),
        ({"hour": "mean", 1: 6}, "twice"),
        ({"hour": [1, 2]}, "each of its 3 levels"),
        ({"site": ["site a", "site b"]}, "pass a dict"),
        ({"hour": [1, np.nan, 0]}, "NaN"),
        ({"hour": pd.Series([1, 2], [6, 6])}, "at most once"),
        ({"hour": {6: [1, 2]}}, "one number"),
        (np.ones((3, 4)), r"shape \(3, 4\)"),
        (np.ones((0, 4, 3)), "shape"),
        (DATA[0, :3], "lacks 'site d'"),
        ("mean", "which mode"),
        (DATA[0].to_pandas(), "pandas"),
    ],
)
def test_bad_cells_are_refused(cells, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mean_of(cells)


def test_a_level_that_is_called_mean_must_be_asked_for_plainly():
    data = DATA.assign_coords(hour=["least", "mean", "most"])
    with pytest.raises(ValueError, match="also a level"):
        mean_of({"hour": "mean"}, data)
    assert_allclose(mean_of({"hour": {"mean": 1}}, data).value, Y[:, :, 1].mean(axis=0))


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("options", [{}, {"design": DESIGN, "tails": 5}], ids=["plain", "design"])
def test_labelled_data_may_come_in_any_order_to_a_loaded_posterior(share, options):
    values = with_gaps(heavy_tailed(Y, 5), share)
    values[[0, 7]] = np.nan
    data = labelled(values)
    posterior = km.fit(data, tol=1e-3, **options)
    column = posterior.fitted.mean.names[-1]
    expected = posterior.contrast(column, cells={"site": "mean"}, data=data)
    posterior.save("fit.npz")
    scrambled = data.isel(day=SHUFFLE, site=[2, 0, 3, 1]).transpose("hour", "day", "site")
    for same in scrambled, scrambled.chunk(day=11), values, values * (1 + 1e-14):
        found = km.load("fit.npz").contrast(column, cells={"site": "mean"}, data=same)
        pd.testing.assert_frame_equal(found.to_dataframe(), expected.to_dataframe(), rtol=1e-7)


def test_the_order_of_plain_observations_does_not_matter():
    found = km.fit(Y).contrast("intercept", data=Y[SHUFFLE])
    assert_allclose(found.joint_p_value, mean_of({}, Y).joint_p_value)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("options", [{}, {"design": DESIGN}, {"tails": 5}])
def test_any_other_data_are_refused(share, options):
    values = with_gaps(Y, share) * [1e-13, 1, 1e7]
    posterior = km.fit(values, tol=1e-2, **options)
    nudged = values.copy()
    nudged[np.nanargmax(values[:, 1, 0]), 1, 0] *= 1.001
    scrambled = values.copy()
    scrambled[:, 1, 0] = values[SHUFFLE, 1, 0]
    others = [
        (values[1:], "its shape is"),
        (nudged, r"1 of 12 cells, first in cell \(1, 0\)"),
        (values[:, ::-1], "differs in 12 of 12"),
        (np.where(values == np.nanmax(values), np.inf, values), "differs in 1 of"),
        (np.full(Y.shape, np.nan), "differs in 12"),
        (scrambled, "not in the same observations"),
    ]
    if options:
        others.append((values[[1, 0, *range(2, COUNT)]], "not in the same observations"))
    for other, message in others:
        with pytest.raises(ValueError, match=message):
            posterior.contrast("intercept", cells={0: "mean"}, data=other)


def test_labels_that_differ_or_absent_data_are_refused():
    km.fit(DATA).save("fit.npz")
    posterior = km.load("fit.npz")
    for other, message in [
        (None, "combining cells needs data="),
        (DATA.rename(hour="time"), "its dimensions are"),
        (DATA.assign_coords(hour=[0, 6, 18]), "lacks '12'"),
        (DATA.assign_coords(day=DATA.day + 1), "lacks '0'"),
    ]:
        with pytest.raises(ValueError, match=message):
            posterior.contrast("intercept", cells={0: "mean"}, data=other)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_file_asks_for_a_refit(version):
    posterior = km.load(ROOT / "tests" / "saved" / f"format-{version}-joint.npz")
    with pytest.raises(ValueError, match=r"earlier release.*Fit the data again"):
        posterior.contrast("intercept", cells={0: "mean"}, data=DATA)


@pytest.mark.parametrize("name", ["mean", "marks", "design", "seen", "root"])
def test_a_file_with_part_of_its_record_cut_is_refused(name):
    km.fit(with_gaps(Y, 0.1), design=DESIGN, tol=1e-2).save("whole.npz")
    arrays = dict(np.load("whole.npz"))
    np.savez("short.npz", **arrays | {f"record_{name}": arrays[f"record_{name}"][:-1]})
    with pytest.raises(ValueError, match="cut off or damaged"):
        km.load("short.npz")
