import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import kronmanifold as km
from tests.support import data_file, labelled, simulate

Y = simulate((4, 3), 30)
POSTERIOR = km.fit(labelled(Y))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", ["correlation", "eigenvalues", "eigenvectors", "intervals"])
def test_each_figure_takes_and_returns_axes(name):
    draw, ax = getattr(km.plot, name), plt.subplot()
    assert draw(POSTERIOR, "site", ax=ax) is ax and "site" in ax.get_title()
    other = draw(km.fit(Y), 0)
    other.figure.canvas.draw()
    assert other.figure is not ax.figure


def test_figures_show_the_posteriors_numbers():
    matrix, (lower, _) = POSTERIOR.correlation(0).values, POSTERIOR.correlation_interval(0, 0.8)
    assert_allclose(km.plot.correlation(POSTERIOR, 0).images[0].get_array().filled(1), matrix)
    assert_allclose(
        km.plot.eigenvalues(POSTERIOR, 0).lines[-1].get_ydata()[::-1], np.linalg.eigvalsh(matrix)
    )
    ax = km.plot.intervals(POSTERIOR, 0, level=0.8)
    for label, segment in zip(ax.get_yticklabels(), ax.collections[0].get_segments(), strict=True):
        assert segment[0, 0] == lower.loc[*label.get_text().split(" / ")]
    assert km.plot.convergence(POSTERIOR).lines[0].get_ydata()[-1] == POSTERIOR.history[-1].residual


def test_a_comparison_plots_a_line_for_each_run():
    comparison = km.compare(Y, optimizers={"_$\\odd": "flip-flop", "b": "trust-regions"})
    ax = comparison.plot(x="time", y="gradient_norm")
    ax.figure.canvas.draw()
    assert len(ax.lines) == len(ax.get_legend().get_texts()) == 4


@pytest.mark.parametrize("inches", [(7.5, 6), (5, 4)])
def test_the_thirty_countries_do_not_overprint(inches):
    posterior = km.fit(km.read(data_file("comtrade.RData"), sample=3))
    for mode in 0, 1:
        ax = km.plot.eigenvectors(posterior, mode, ax=plt.subplots(figsize=inches)[1])
        ax.figure.canvas.draw()
        boxes = [Text.get_window_extent(label) for label in ax.texts]
        assert len(boxes) == 30
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_diagnosis_draws_on_two_axes_or_three():
    diagnosis = km.diagnose(Y, draws=1, rng=0)
    observations, _ = diagnosis.plot()
    assert len(observations.figure.axes) == 3
    for count in 2, 3:
        figure, axes = plt.subplots(1, count)
        assert diagnosis.plot(axes) is axes
        figure.canvas.draw()

    pairs = np.triu_indices(4, 1)
    pearson = np.corrcoef((Y - Y.mean(axis=0)).swapaxes(0, 1).reshape(4, -1))
    expected = np.column_stack([pearson[pairs], POSTERIOR.correlation(0).values[pairs]])
    assert_allclose(axes[2].collections[0].get_offsets(), expected, atol=1e-3)
    with pytest.raises(ValueError, match="two or three axes"):
        diagnosis.plot(axes[:1])


def test_marginal_means_are_drawn_along_a_numeric_mode_at_its_values():
    data = labelled(Y)
    data = data.assign_coords(site=[0, 1, 4, 12], arm=(data.dims[0], ["$a", "_b$"] * 15))
    posterior = km.fit(data, design="arm")
    means = posterior.marginal_means("arm", "site")
    ax = km.plot.marginal_means(posterior, "arm", "site", level=0.8)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a", "_b$"]
    for group, (line, bars) in enumerate(zip(ax.lines, ax.collections, strict=True)):
        assert_allclose(line.get_xdata(), [0, 1, 4, 12], atol=0.1)
        assert_allclose(line.get_ydata(), means.value[:, group])
        ends = np.array(bars.get_segments())[..., 1]
        assert_allclose(ends.T, np.array(means.interval(0.8))[..., group])
    for by in None, [1, 0]:
        km.plot.marginal_means(posterior, "arm", by).figure.canvas.draw()
