"""What `compare_groups` takes and refuses, and how its result reads."""

import pickle
import sys
from xml.etree import ElementTree

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kronmanifold as km
from kronmanifold._model.solution import Settings
from tests.support import labelled, simulate, with_gaps

CODES = np.arange(60) % 2
ARMS = np.array(["placebo", "drug"])[CODES]
Y = np.random.default_rng(0).normal(size=(60, 4, 6))
Y[CODES == 1, 1] += Y[CODES == 1, 0]
UNEVEN = np.where(CODES[:, None, None], with_gaps(Y, 0.3), Y)


def compare(data=Y, groups=CODES, **options):
    return km.compare_groups(data, groups, **{"draws": 99, "rng": 0, **options})


def assert_same(found, expected, sign=1):
    assert_array_equal(found.tests().p_value, expected.tests().p_value)
    for mode in 0, 1:
        assert_allclose(
            found.difference(mode), sign * np.array(expected.difference(mode)), atol=1e-6
        )
        assert_array_equal(found.difference_p(mode), expected.difference_p(mode))


def test_groups_come_as_codes_text_a_series_or_a_coordinate():
    expected = compare()
    declared = pd.Categorical(ARMS, ["placebo", "unused", "drug"])
    data = labelled(Y).assign_coords(arm=("day", declared))
    shuffled = pd.Series(declared, pd.Index(range(60), name="day")).sample(frac=1, random_state=0)
    for groups in "arm", shuffled, declared:
        found = compare(data, groups)
        assert found.counts == {"placebo": 30, "drug": 30}
        assert_same(found, expected)
    assert_same(compare(data.transpose("site", "day", "hour"), "arm", sample="day"), expected)
    assert_same(compare(groups=CODES > 0), expected)
    assert_same(compare(groups=list(ARMS)), expected, sign=-1)
    assert compare(groups=np.array([10.0, 9.0])[CODES]).groups == ["9", "10"]


def test_labelled_data_give_labelled_results():
    found = compare(labelled(Y), ARMS)
    assert found.modes == ["site", "hour"]
    pair = {"site": "site a", "site_other": "site b"}
    assert found.difference_p("site").sel(pair) == 0.01
    apart = found.correlation("site", "placebo") - found.correlation("site", "drug")
    assert found.difference("site").equals(apart)
    with pytest.raises(ValueError, match="'Drug' is not a group"):
        found.correlation("site", "Drug")


def test_units_and_means_change_nothing():
    units = np.array([1e-13, 1, 5, 1e6])[:, None]
    means = np.random.default_rng(1).normal(size=(2, 4, 6))[CODES]
    data = (Y + 100 * means) * units
    before = data.copy()
    assert_same(compare(data), compare())
    assert_array_equal(data, before)


def test_a_further_design_is_removed():
    age = np.random.default_rng(1).normal(size=60) * (1 + 3 * CODES)
    null = simulate((4, 6), 60)
    aged = null + 5 * age[:, None, None]
    assert compare(aged).p_value == 0.01
    expected = compare(null, design=age)
    assert expected.p_value > 0.05
    assert_same(compare(aged, design=age), expected)
    data = labelled(aged).assign_coords(arm=("day", CODES), age=("day", age))
    assert_same(compare(data, "arm", design=["arm", "age"]), expected)


@pytest.mark.parametrize(
    "strata",
    [
        np.arange(60) // 2,
        CODES * (np.arange(60) // 6),
        np.where(np.arange(60) < 40, 0, CODES * np.arange(60)),
    ],
    ids=["matched pairs", "sites of three in one group", "sites of one"],
)
def test_many_small_strata_are_refused(strata):
    design = {"age": np.sqrt(np.arange(60)), "site": strata.astype(str)}
    with pytest.raises(ValueError, match=r"'site'.*cannot be shuffled"):
        compare(design=design)


def test_a_larger_mode_bears_fewer_sites_within_a_group():
    design = {"site": (CODES * (np.arange(60) // 12)).astype(str)}
    data = simulate((3, 20), 60)
    assert compare(data, design=design, modes=0).p_value > 0.05
    with pytest.raises(ValueError, match="cannot be shuffled"):
        compare(data, design=design)


def test_an_identity_elsewhere_gives_ordinary_correlations():
    rng = np.random.default_rng(0)
    data = 2 * rng.normal(size=(2000, 1, 1)) + rng.normal(size=(2000, 2, 10))
    groups = np.arange(2000) % 2
    whitened = compare(data, groups).correlation(0, 0)[0, 1]
    plain = compare(data, groups, structure={1: "identity"}).correlation(0, 0)[0, 1]
    # The weights take something from Pearson's 0.8, as they shrink the largest observations.
    assert whitened < 0.3 < 0.6 < plain < 0.8


@pytest.mark.filterwarnings("ignore::kronmanifold.UnevenGapsWarning")
@pytest.mark.parametrize("data", [Y, with_gaps(Y, 0.1), UNEVEN])
class TestWithAndWithoutGaps:
    def test_a_memory_map_gives_the_same(self, data, monkeypatch):
        np.save("data.npy", data)
        # With gaps, EM takes other steps on disk, so the two agree only as they converge.
        monkeypatch.setattr(sys.modules[km.compare_groups.__module__], "_SETTINGS", Settings(1e-7))
        assert_same(compare(np.load("data.npy", mmap_mode="r")), compare(data))

    def test_a_structure_leaves_the_difference_where_it_is(self, data):
        found = compare(data, structure={1: "ar1"})
        assert np.argwhere(found.difference_p(0) <= 0.05).tolist() == [[0, 1], [1, 0]]
        assert found.mode_p(1) > 0.05

    def test_flat_and_repeated_levels(self, data):
        wider = np.concatenate([data, np.full((60, 1, 6), 7.0), -2 * data[:, 3:]], axis=1)
        with pytest.warns(km.RankWarning):
            found = compare(wider)
        p_values = found.difference_p(0)
        assert np.isnan(p_values[4]).all() and np.isnan(found.difference(0)[4]).all()
        assert np.isnan(p_values[3, 5])
        assert_array_equal(p_values[5, :3], p_values[3, :3])
        assert_allclose(found.difference(0)[:4, :4], compare(data).difference(0), atol=0.01)
        assert np.argwhere(p_values <= 0.05).tolist() == [[0, 1], [1, 0]]


def test_only_uneven_gaps_are_warned_of():
    printed = " ".join(repr(compare(with_gaps(Y, 0.2))).split())
    assert "no sign that the groups differ in that" in printed
    with pytest.warns(km.UnevenGapsWarning, match="separable"):
        assert "costs power" in repr(compare(UNEVEN))


def test_uneven_gaps_that_cannot_be_made_alike_are_refused():
    data = simulate((2, 2), 400)
    groups = np.arange(400) % 10
    data[groups > 0] = with_gaps(data[groups > 0], 0.5)
    with pytest.raises(ValueError, match="hiding cells to make those alike leaves too little"):
        compare(data, groups)


def test_a_structure_that_must_fill_the_gaps_is_named():
    data = labelled(with_gaps(simulate((2, 20), 24), 0.05))
    options = {"groups": CODES[:24], "structure": {"hour": "ar1"}}
    with pytest.warns(km.FewObservationsWarning, match="In mode 'hour'.*towards the structure"):
        found = compare(data, **options)
    assert "without the structure" in repr(found)
    assert np.isnan(found.difference("hour")).all() and found.mode_p("hour") > 0.05
    assert np.isfinite(found.difference("site")).all()
    assert "structure" not in repr(compare(data, modes="site", **options))


def test_a_level_that_is_flat_in_one_group_has_no_correlation_there():
    data = simulate((4, 3), 60)
    data[CODES == 0, 2] = 1
    found = compare(data)
    assert found.mode_p(0) == 0.01
    assert np.isnan(found.correlation(0, 0)[2]).all() and np.isnan(found.difference_p(0)[2]).all()
    assert np.isfinite(found.correlation(0, 1)).all()


@pytest.mark.filterwarnings("ignore::kronmanifold.UnevenGapsWarning")
def test_levels_that_a_group_never_has_together_are_not_compared():
    data = Y.copy()
    data[0::4, 2] = np.nan
    data[2::4, 3] = np.nan
    found = compare(data)
    assert np.argwhere(np.isnan(found.difference(0))).tolist() == [[2, 3], [3, 2]]
    assert np.isnan(found.difference_p(0)[2, 3])


def test_an_observation_with_no_cell_needs_no_group():
    data = np.concatenate([np.full((1, 4, 6), np.nan), Y])
    assert_same(compare(data, [np.nan, *CODES]), compare())


def test_modes_can_be_left_out():
    long = np.random.default_rng(0).normal(size=(12, 3, 1200))
    options = {"groups": CODES[:12], "structure": {1: "ar1"}}
    with pytest.raises(ValueError, match=r"1,200 levels.*modes="):
        compare(long, **options)
    found = compare(long, modes=0, **options)
    assert found.modes == [0]
    with pytest.raises(ValueError, match="mode 1 was not compared"):
        found.mode_p(1)
    assert compare(Y[:, :, :1]).modes == [0]
    assert compare(Y[:, :1, :1]).to_dataframe().empty


LACKING = Y.copy()
LACKING[CODES == 1, 2] = np.nan


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"groups": None}, TypeError, "groups must give"),
        ({"groups": 2}, TypeError, "groups must give"),
        ({"groups": "arm"}, ValueError, "groups is read.*'arm', which is not a coordinate"),
        ({"groups": CODES[:50]}, ValueError, "groups is read.*50 values, for 60"),
        ({"groups": np.column_stack([CODES, CODES])}, ValueError, "one column"),
        ({"groups": np.zeros(60)}, ValueError, "only '0'"),
        ({"groups": np.arange(60) < 2}, ValueError, "at least 3 observations, but 'True' has 2"),
        ({"groups": np.linspace(0, 1, 60)}, ValueError, "cut it into ranges"),
        ({"groups": [None, *ARMS[1:]]}, ValueError, "'groups' is missing.*observation 0"),
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"noise": "constant"}, ValueError, "leave noise= out"),
        ({"data": dask.array.from_array(Y)}, TypeError, "Dask"),
        ({"data": LACKING}, ValueError, "group '1'.*level 2 is never observed"),
        (
            {"design": np.eye(60)[:, 0:56:2]},
            ValueError,
            "97% of the degrees of freedom of the group '0'",
        ),
    ],
)
def test_bad_input_is_refused_by_name(arguments, error, message):
    with pytest.raises(error, match=message):
        compare(**arguments)


def test_the_tables_hold_the_results():
    found = compare(labelled(Y), np.array(["a", "b", "a", "c"])[np.arange(60) % 4])
    pairs = found.to_dataframe()
    assert len(pairs) == 6 + 15
    assert pairs[pairs["mode"] == "site"].equals(found.to_dataframe("site"))
    first = pairs.iloc[0]
    assert (first.level, first.other_level) == ("site a", "site b")
    assert first["correlation[c]"] == found.correlation(0, "c")[0, 1]
    assert first.p_value == found.difference_p(0)[0, 1]
    correlations = pairs.filter(like="correlation").to_numpy()
    assert_allclose(pairs.difference, np.ptp(correlations, axis=1))
    expected = [found.p_value, found.scale_p, found.mode_p(0), first.p_value]
    assert found.tests().p_value[:4].tolist() == expected
    assert pickle.loads(pickle.dumps(found)).to_dataframe().equals(pairs)


def test_the_verdict_says_where_the_groups_differ():
    verdict = repr(compare(labelled(Y), ARMS))
    assert "the groups DIFFER" in verdict and "site a / site b" in verdict
    assert "no sign that the groups differ" in repr(compare(simulate((4, 3), 60)))
    assert "TOO FEW draws" in repr(compare(draws=9))


def test_labels_stay_text_in_a_notebook_and_in_the_figure():
    odd = "<b>$\\oops{$ & co"
    data = labelled(Y).assign_coords(site=[odd, "b", "c", "d"]).rename(site="<i>site")
    found = compare(data, np.array([odd, "</table>"])[CODES])
    page = ElementTree.fromstring(found._repr_html_())
    assert {element.tag for element in page.iter()} == {"pre"}
    text = "".join(page.itertext())
    assert f"{odd} / b" in text and "</table>" in text and "<i>site" in text
    figure = found.plot()[0].figure
    figure.canvas.draw()
    plt.close(figure)


def test_the_figure_shows_the_differences_and_marks_the_pairs():
    found = compare()
    figure, axes = plt.subplots(1, 2)
    [ax] = found.plot(0, axes=axes[:1])
    is_pair = ~np.eye(4, dtype=bool)
    assert_allclose(ax.images[0].get_array()[is_pair], found.difference(0)[is_pair])
    assert sorted(ax.collections[0].get_offsets().tolist()) == [[0, 1], [1, 0]]
    with pytest.raises(ValueError, match="axes must hold 2"):
        found.plot(axes=axes[:1])
    plt.close(figure)
