"""The figures of a comparison."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.bench.own import problem_of, tyler
from tests.support import simulate

SUITE = {"one $": simulate((4, 3), 40), "two": simulate((3, 3), 30)}
RUNS = km.compare(SUITE, optimizers=["flip-flop", "l-bfgs"], repeats=3, rng=0)


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def test_each_problem_has_a_panel_with_a_median_and_a_band_for_each_method():
    first = RUNS.plot()
    first.figure.canvas.draw()
    panels = first.figure.axes
    assert panels[0] is first and [ax.get_title() for ax in panels] == list(SUITE)
    table = RUNS.to_dataframe().query("optimizer == 'l-bfgs' and metric == 'product'")
    for ax, name in zip(panels, SUITE, strict=True):
        assert len(ax.lines) == len(ax.collections) == 3
        values = table[(table.problem == name) & (table.iteration == 2)].distance
        assert ax.lines[2].get_ydata()[2] == pytest.approx(values.median())
        corners = ax.collections[2].get_paths()[0].vertices
        assert_allclose(np.unique(corners[corners[:, 0] == 2, 1]), [values.min(), values.max()])
    legend = [text.get_text() for text in panels[-1].get_legend().get_texts()]
    assert legend == ["flip-flop", "l-bfgs, pullback", "l-bfgs, product"]


def test_every_single_run_can_be_drawn_and_on_given_axes():
    ax = plt.figure().add_subplot()
    assert RUNS.plot(ax=ax, each_run=True) is ax and len(ax.lines) == len(RUNS.traces)
    _, panels = plt.subplots(2, 1)
    assert RUNS.plot(ax=panels) is panels[0] and len(panels[1].lines) == 3
    with pytest.raises(ValueError, match="1 axes for 2 problems"):
        RUNS.plot(ax=panels[:1])


def test_a_profile_has_one_curve_for_flip_flop():
    assert len(km.plot.performance_profile(RUNS).lines) == 3


def test_the_default_axes_suit_a_budget_and_a_cost_with_no_distance():
    runs = km.compare(problem_of(tyler), optimizers="l-bfgs", budget=5, repeats=2, rng=0)
    ax = runs.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("evaluations", "residual")
    ax = runs.plot(y="distance")
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.texts] == ["no unique optimum"]


def test_the_default_axis_is_work_if_a_run_counts_fractions_of_an_evaluation():
    options = {"metrics": "pullback", "max_iterations": 5, "rng": 0}
    runs = km.compare(SUITE["one $"], optimizers=["sgd", "l-bfgs"], **options)
    assert runs.plot().get_xlabel() == "evaluations" and RUNS.plot().get_xlabel() == "iteration"


def test_a_legend_names_a_family_only_if_a_panel_has_several():
    def legend(ax):
        return [text.get_text() for text in ax.get_legend().get_texts()]

    suite = {"bound": SUITE["two"], "likelihood": km.LikelihoodProblem(SUITE["two"])}
    runs = km.compare(suite, optimizers="l-bfgs", metrics="pullback")
    assert legend(runs.plot().figure.axes[-1]) == ["l-bfgs"]
    assert len(legend(runs.plot(ax=plt.figure().add_subplot()))) == 2


def test_a_profile_shows_each_curve_at_zero_and_has_several_ticks():
    optimizers = ["flip-flop", "sgd", "adam"]
    runs = km.compare(SUITE["two"], optimizers=optimizers, metrics="pullback", budget=12, rng=0)
    ax = km.plot.performance_profile(runs)
    solved, *unsolved = (line.get_ydata()[-1] for line in ax.lines)
    assert solved == 1 and ax.get_ylim()[0] < min(unsolved) < max(unsolved) == 0
    left, right = ax.get_xlim()
    assert sum(left <= tick <= right for tick in ax.get_xticks()) >= 4
