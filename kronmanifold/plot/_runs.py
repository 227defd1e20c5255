"""Figures of optimizers' runs: curves of convergence, and the performance profile."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from kronmanifold._checks import check_choice
from kronmanifold._results.posterior import Posterior
from kronmanifold._tools.comparison import (
    ANY_METRIC,
    MEASURES,
    WORK,
    Comparison,
    Trace,
    distinct_runs,
    grouped,
    has_distance,
    outcome,
    repeats_of,
    varying,
)
from kronmanifold._types import Array

from . import _style as style
from ._style import INK, PLAIN

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3))]
_DOTS: dict[str, Any] = {"linestyle": "none", "marker": "o", "markersize": 4}
_AXIS_NAMES = {"time": "seconds", "elbo": "ELBO", "excess": "cost above the least"}
_SIGNED = ("elbo", "cost")  # Their axis is not logarithmic.
_UNITLESS = ("distance", "residual")  # Panels can share their axis.
_MOST_IN_LEGEND = 12
_MOST_OPAQUE = 30
_MOST_POINTS = 500
_MOST_COLUMNS = 3
# If one run is this many times as long as the median, the x axis becomes logarithmic.
_LONG_RUN = 8
# As shares: the space between a profile's curves along zero, and the most that they take together.
_CURVE_SPACING = 0.012
_MOST_DEPTH = 0.1


class _Styles:
    """A colour for each optimizer, and a dash for each combination of the settings that vary."""

    def __init__(self, panels: list[list[Trace]], settings: tuple[str, ...]) -> None:
        """A setting counts only if it tells two runs of one panel apart."""
        traces = list(itertools.chain(*panels))
        self._traces = traces
        self._settings = [name for name in settings if any(name in varying(own) for own in panels)]
        optimizers = dict.fromkeys(run.optimizer for run in traces)
        palette = colormaps["tab10" if len(optimizers) <= 10 else "tab20"]
        self._colours = {name: palette(index % palette.N) for index, name in enumerate(optimizers)}
        self._first_metric = next((run.metric for run in traces if run.metric != ANY_METRIC), "")
        combinations = dict.fromkeys(map(self._dash_key, traces))
        self._dashes = dict(zip(combinations, itertools.cycle(_DASHES), strict=False))

    def _dash_key(self, run: Trace) -> str:
        """A run that has no metric is drawn as those under the first one are."""
        is_under_any = run.metric == ANY_METRIC
        return self._setting(replace(run, metric=self._first_metric) if is_under_any else run)

    def _setting(self, run: Trace) -> str:
        words = [
            f"{run.scales} scales" if name == "scales" else str(getattr(run, name))
            for name in self._settings
            if name != "metric" or run.metric != ANY_METRIC
        ]
        return ", ".join(words)

    def _name(self, run: Trace) -> str:
        return ", ".join(part for part in (run.optimizer, self._setting(run)) if part)

    def of(self, run: Trace) -> dict[str, Any]:
        return {
            "color": self._colours[run.optimizer],
            "linestyle": self._dashes[self._dash_key(run)],
            "linewidth": 1.3,
        }

    def draw_legend(self, ax: Axes) -> None:
        """Many runs have a key of the colours and of the dashes, in place of an entry each."""
        entries = {self._name(run): self.of(run) for run in self._traces}
        if len(entries) > _MOST_IN_LEGEND:
            entries = {name: {"color": colour} for name, colour in self._colours.items()}
            for name, dash in self._dashes.items():
                if name:
                    entries[name] = {"color": "0.3", "linestyle": dash}
        handles = [Line2D([], [], **look) for look in entries.values()]
        beside = {"bbox_to_anchor": (1, 1), "handlelength": 3, "frameon": False}
        style.legend(ax, handles, style.clipped(entries, 48), fontsize=8, **beside)


def _draw_method(ax: Axes, runs: list[Trace], x: str, y: str, look: dict[str, Any]) -> None:
    """One run's curve, or the median of several in a band from the least to the greatest."""
    # A run that raised has no end to hold, so it is left out unless there is no other.
    runs = [run for run in runs if not run.error] or runs
    if all(len(run.iteration) <= 2 and not run.iteration[-1] <= 2 for run in runs):
        # The iterates between the start and the end are unknown, so no line joins those two.
        places = np.median([getattr(run, x)[[0, -1]] for run in runs], axis=0)
        ends = np.array([getattr(run, y)[[0, -1]] for run in runs])
        ax.plot(places, np.median(ends, axis=0), **look | _DOTS)
        ax.vlines(places, ends.min(axis=0), ends.max(axis=0), color=look["color"], alpha=0.4)
        return
    if len(runs) == 1:
        # A long run has a distance at only some iterates.
        is_known = ~np.isnan(getattr(runs[0], y))
        ax.plot(getattr(runs[0], x)[is_known], getattr(runs[0], y)[is_known], **look)
        return

    # Between its iterates a run is a straight line on the axis's scale, and beyond them constant.
    to_scale, from_scale = (np.positive, np.positive) if y in _SIGNED else (np.log, np.exp)
    curves = []
    for run in runs:
        with np.errstate(divide="ignore", invalid="ignore"):
            curve = np.array([getattr(run, x), to_scale(getattr(run, y))])
        is_drawn = np.isfinite(curve).all(axis=0)
        if is_drawn.any():
            curves.append(curve[:, is_drawn])
    if not curves:
        ax.plot([], [], **look)
        return
    grid = np.unique(np.hstack(curves)[0])
    if len(grid) > _MOST_POINTS:
        grid = np.quantile(grid, np.linspace(0, 1, _MOST_POINTS))
    rows = from_scale([np.interp(grid, places, values) for places, values in curves])
    ax.plot(grid, np.median(rows, axis=0), **look)
    ax.fill_between(grid, rows.min(axis=0), rows.max(axis=0), color=look["color"], alpha=0.15, lw=0)


def _panels(ax: Axes | Sequence[Axes] | None, count: int, shares_y: bool) -> list[Axes]:
    """The axes of each problem. A single one that is given takes them all."""
    if isinstance(ax, Axes):
        return [ax] * count
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) < count:
            raise ValueError(f"ax has {len(given)} axes for {count} problems. Give one for each.")
        return given[:count]
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    inches = (8, 4) if count == 1 else (3.4 * columns + 2.2, 2.9 * rows + 0.3)
    panels = style.new_panels(count, columns, inches)
    for panel in panels[1:]:
        panel.sharex(panels[0])
        if shares_y:
            panel.sharey(panels[0])
    return panels


def _set_scales(ax: Axes, x: str, y: str) -> None:
    """Set the scales and the names of the axes."""
    if x != "time" and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    has_positive = any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines)
    if has_positive and y not in _SIGNED:
        ax.set_yscale("log", nonpositive="mask")
    xlabel, ylabel = (_AXIS_NAMES.get(name, name.replace("_", " ")) for name in (x, y))
    ax.set(xlabel=xlabel, ylabel=ylabel)
    style.open_frame(ax)


def _draw_fit(posterior: Posterior, x: str, y: str, ax: Axes | None) -> Axes:
    check_choice(x, "x", ["iteration"])
    check_choice(y, "y", ["residual", "elbo"])
    values = np.array([getattr(step, y) for step in posterior.history], dtype=float)
    if np.isnan(values).all():
        raise ValueError(f"This posterior has no history of its {y}.")
    ax = style.axes(ax, (5, 3.4))
    iterations = [step.iteration for step in posterior.history]
    ax.plot(iterations, values, "o-", color=INK, markersize=3, linewidth=1)
    ax.set_title("Convergence")
    _set_scales(ax, x, y)
    return ax


def convergence(
    result: Posterior | Comparison,
    *,
    x: str | None = None,
    y: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    each_run: bool = False,
) -> Axes:
    """How a fit converged, or each method of a comparison.

    A comparison has a panel for each problem. With repeats, a method's curve is their median, and
    its band runs from the least to the greatest. A run that has ended keeps its last value.

    Args:
        result: A `Posterior`, or the result of `compare`.
        x: `"iteration"`; for a comparison also `"time"`, `"evaluations"` (the default if it had a
            budget, or if a run counts fractions of one) or a count of calls.
        y: `"residual"` or `"elbo"`; for a comparison also `"distance"` (the default if every
            problem has one), `"gradient_norm"`, `"cost"` or `"excess"`.
        ax: The axes to draw on. For a suite, either one for all its problems, or one for each.
        each_run: Whether to draw a curve for every single run of a comparison.

    Returns:
        The axes, or the first panel's. Its `figure.axes` has the others.
    """
    if not isinstance(result, Comparison):
        panel = None if ax is None else _panels(ax, 1, shares_y=False)[0]
        return _draw_fit(result, x or "iteration", y or "residual", panel)

    traces = result.traces
    if x is None:
        # An iteration on a minibatch is not like the others.
        has_minibatches = any((run.evaluations % 1).any() for run in traces)
        x = "evaluations" if traces[0].budget is not None or has_minibatches else "iteration"
    if y is None:
        y = "distance" if all(map(has_distance, grouped(traces, ["problem"]))) else "residual"
    check_choice(x, "x", WORK)
    check_choice(y, "y", [*MEASURES, "excess"])
    if not each_run and y != "gradient_norm":  # Even flip-flop's depends on the metric.
        traces = distinct_runs(traces)
    problems = grouped(traces, ["problem"])
    panels = _panels(ax, len(problems), shares_y=y in _UNITLESS)
    styles = _Styles([traces] if isinstance(ax, Axes) else problems, ("family", "metric", "scales"))

    titles = style.clipped((runs[0].problem for runs in problems), 36)
    for panel, runs, title in zip(panels, problems, titles, strict=True):
        methods = [[run] for run in runs] if each_run else repeats_of(runs)
        alpha = 1 if len(methods) <= _MOST_OPAQUE else 0.6
        for repeats in methods:
            _draw_method(panel, repeats, x, y, styles.of(repeats[0]) | {"alpha": alpha})
        if y == "distance" and not has_distance(runs):
            note = "no unique optimum"
            panel.text(0.5, 0.5, note, ha="center", color="0.4", transform=panel.transAxes)
        if panel is not ax and len(problems) > 1:
            panel.set_title(title, fontsize=10, **PLAIN)

    lengths = [np.nanmax(getattr(run, x), initial=0) for run in traces]
    typical = np.median(lengths)
    for panel in panels:
        if max(lengths) > _LONG_RUN * typical > 0:
            panel.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(typical)))
            panel.set_xlim(left=0)
        _set_scales(panel, x, y)
    top_right = max(panels, key=lambda panel: np.round(panel.get_position().max, 2).sum())
    styles.draw_legend(top_right)
    return panels[0]


def _work_ratios(solvers: list[list[Trace]], measure: str) -> Array:
    """Each solver's work on each problem, over the least that any needed; infinite if it failed."""
    key = "iteration" if measure == "iterations" else measure
    by_problem: dict[object, Array] = defaultdict(lambda: np.full(len(solvers), np.inf))
    for solver, runs in enumerate(solvers):
        for run in runs:
            works = by_problem[run.problem, run.family, run.repeat]
            work = outcome(run)[key]
            if run.converged and not math.isnan(work):
                works[solver] = work or 1
    table = np.column_stack(list(by_problem.values()))
    least = table.min(axis=0)
    return table / np.where(np.isfinite(least), least, 1)


def _floors(ratios: Array) -> Array:
    """The height at which each solver's share of zero is drawn. The last to leave is the lowest."""
    least = ratios.min(axis=1)
    at_zero = [row for row in np.argsort(least, kind="stable") if least[row] > 1]
    spacing = min(_CURVE_SPACING, _MOST_DEPTH / max(len(at_zero), 1))
    floors = np.zeros(len(ratios))
    floors[at_zero] = -spacing * np.arange(len(at_zero))
    return floors


def performance_profile(
    comparison: Comparison, *, measure: str = "evaluations", ax: Axes | None = None
) -> Axes:
    """For each solver, the share of problems that it solves within a factor of the best one's work.

    A solver is an optimizer under a metric, and flip-flop is one whatever the metrics. A problem is
    a dataset, with a family and a repeat. Curves at a share of zero are stacked just below it, so
    that each can be seen.

    Args:
        comparison: The result of `compare`.
        measure: The work: `"evaluations"`, `"time"`, `"iterations"`, `"cost_calls"`,
            `"gradient_calls"` or `"hessian_calls"`.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> km.plot.performance_profile(km.compare(Y, repeats=2, rng=0)).get_ylabel()
        'share of problems solved'

    References:
        Dolan and Moré (2002). Benchmarking optimization software with performance profiles.
        Math. Program. 91, 201-213.
    """
    check_choice(measure, "measure", ["iterations", *WORK])
    traces = distinct_runs(comparison.traces)
    solvers = grouped(traces, ["optimizer", "metric", "scales"])
    ratios = _work_ratios(solvers, measure)
    floors = _floors(ratios)
    end = max(1.3 * max(ratios[np.isfinite(ratios)], default=1), 2)

    ax = style.axes(ax, (8, 4))
    styles = _Styles([traces], ("metric", "scales"))
    styles.draw_legend(ax)
    for runs, own, floor in zip(solvers, ratios, floors, strict=True):
        corners = np.unique([1, *own[np.isfinite(own)], end])
        shares = (own <= corners[:, None]).mean(axis=1)
        ax.step(corners, np.where(shares > 0, shares, floor), where="post", **styles.of(runs[0]))
    ax.set_xscale("log", base=2)
    if end < 8:  # The powers of 2 are too few for ticks.
        ax.xaxis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(floors.min() - 0.02, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{measure.replace('_', ' ')}, over the best solver's")
    style.open_frame(ax)
    return ax
