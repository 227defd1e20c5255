"""Figures of how runs converge."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from kronmanifold._checks import check_choice
from kronmanifold._results.posterior import Posterior
from kronmanifold._tools.comparison import (
    ANY_METRIC,
    MEASURES,
    WORK,
    Comparison,
    Trace,
    column,
    distinct_runs,
    grouped,
    has_distance,
    outcome,
    repeats_of,
    varying,
)
from kronmanifold._types import Array

from ._bands import draw_repeats, draw_run
from ._style import INK, PLAIN, all_clipped, axes, clipped, open_frame

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3))]
_AXIS_NAMES = {"time": "seconds", "elbo": "ELBO", "excess": "cost above the least"}
_MOST_IN_LEGEND = 12
_MOST_OPAQUE = 30
# If one run is this many times as long as the median, the x axis becomes logarithmic.
_LONG_RUN = 8
_MOST_COLUMNS = 3
# A profile that ends below this ratio has too few powers of 2 for its ticks.
_FEW_DOUBLINGS = 8
# As shares: the gap between a profile's curves along zero, and the most that they take together.
_CURVE_GAP = 0.012
_MOST_DEPTH = 0.1
# These may be negative, so their axis is not logarithmic.
_SIGNED = ("elbo", "cost")
# These have no unit, so panels can share their axis.
_UNITLESS = ("distance", "residual")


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
        names = all_clipped(entries, 48)
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 3}
        legend = ax.legend(handles, names, fontsize=8, frameon=False, **place)
        for text in legend.get_texts():
            text.set(**PLAIN)


def _new_panels(count: int, shares_y: bool) -> list[Axes]:
    if count == 1:
        return [axes(None, (8, 4))]
    import matplotlib.pyplot as plt

    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(3.4 * columns + 2.2, 2.9 * rows + 0.3), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    shared = {"sharex": first, "sharey": first if shares_y else None}
    others = [figure.add_subplot(rows, columns, place, **shared) for place in range(2, count + 1)]
    return [first, *others]


def _panels(ax: Axes | Sequence[Axes] | None, count: int, shares_y: bool) -> list[Axes]:
    """The axes of each problem. A single one that is given takes them all."""
    if ax is None:
        return _new_panels(count, shares_y)
    if isinstance(ax, Axes):
        return [ax] * count
    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) < count:
        raise ValueError(f"ax has {len(given)} axes for {count} problems. Give one for each.")
    return given[:count]


def _top_right(panels: Sequence[Axes]) -> Axes:
    """The panel beside which the legend goes."""
    corners = [ax.get_position().corners()[-1].round(2) for ax in panels]
    return panels[int(np.argmax([right + top for right, top in corners]))]


def _widen_for_long_runs(ax: Axes, traces: Sequence[Trace], x: str) -> None:
    lengths = [np.nanmax(column(run, x), initial=0) for run in traces]
    typical = np.median(lengths)
    if typical > 0 and max(lengths) > _LONG_RUN * typical:
        ax.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(typical)))
        ax.set_xlim(left=0)


def _draw_problem(
    ax: Axes, traces: list[Trace], styles: _Styles, x: str, y: str, each_run: bool
) -> None:
    alpha = 1 if len(traces) <= _MOST_OPAQUE else 0.6
    methods = [[run] for run in traces] if each_run else repeats_of(traces)
    for repeats in methods:
        look = styles.of(repeats[0])
        if len(repeats) == 1:
            draw_run(ax, repeats[0], x, y, look | {"alpha": alpha})
        else:
            draw_repeats(ax, repeats, x, y, look, is_logarithmic=y not in _SIGNED)
    if y == "distance" and not has_distance(traces):
        ax.text(0.5, 0.5, "no unique optimum", ha="center", color="0.4", transform=ax.transAxes)


def _counts_fractions(run: Trace) -> bool:
    """Whether it reads part of the data at a time, so that its iterations are not like others'."""
    return bool((run.evaluations % 1).any())


def _draw_comparison(
    traces: list[Trace],
    x: str | None,
    y: str | None,
    ax: Axes | Sequence[Axes] | None,
    each_run: bool,
) -> Axes:
    """Draw a panel for each problem, and give the first."""
    if x is None:
        is_by_work = traces[0].budget is not None or any(map(_counts_fractions, traces))
        x = "evaluations" if is_by_work else "iteration"
    if y is None:
        y = "distance" if all(map(has_distance, grouped(traces, ["problem"]))) else "residual"
    check_choice(x, "x", WORK)
    check_choice(y, "y", [*MEASURES, "excess"])
    if not each_run and y != "gradient_norm":  # Even flip-flop's depends on the metric.
        traces = distinct_runs(traces)
    problems = grouped(traces, ["problem"])
    panels = _panels(ax, len(problems), shares_y=y in _UNITLESS)
    styles = _Styles([traces] if isinstance(ax, Axes) else problems, ("family", "metric", "scales"))
    for panel, runs in zip(panels, problems, strict=True):
        _draw_problem(panel, runs, styles, x, y, each_run)
        if panel is not ax and len(problems) > 1:
            panel.set_title(clipped(runs[0].problem, 36), fontsize=10, **PLAIN)
    for panel in panels:
        _widen_for_long_runs(panel, traces, x)
        _finish(panel, x, y)
    styles.draw_legend(_top_right(panels))
    return panels[0]


def _draw_fit(posterior: Posterior, x: str, y: str, ax: Axes | None) -> Axes:
    check_choice(x, "x", ["iteration"])
    check_choice(y, "y", ["residual", "elbo"])
    values = np.array([getattr(step, y) for step in posterior.history], dtype=float)
    if np.isnan(values).all():
        raise ValueError(f"This posterior has no history of its {y}.")
    ax = axes(ax, (5, 3.4))
    iterations = [step.iteration for step in posterior.history]
    ax.plot(iterations, values, "o-", color=INK, markersize=3, linewidth=1)
    ax.set_title("Convergence")
    _finish(ax, x, y)
    return ax


def _finish(ax: Axes, x: str, y: str) -> None:
    """Set the scales and the names of the axes."""
    if x != "time" and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    has_positive = any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines)
    if has_positive and y not in _SIGNED:
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=_axis_name(x), ylabel=_axis_name(y))
    open_frame(ax)


def _axis_name(quantity: str) -> str:
    return _AXIS_NAMES.get(quantity, quantity.replace("_", " "))


def _solver_of(run: Trace) -> tuple[object, ...]:
    return run.optimizer, run.metric, run.scales


def _problem_of(run: Trace) -> tuple[object, ...]:
    return run.problem, run.family, run.repeat


def _work_ratios(traces: list[Trace], measure: str) -> Array:
    """Each solver's work on each problem, over the least that any needed; infinite if it failed.

    The rows are the solvers and the columns the problems, each in the order of their first runs.
    """
    key = "iteration" if measure == "iterations" else measure
    solvers = list(dict.fromkeys(map(_solver_of, traces)))
    problems = list(dict.fromkeys(map(_problem_of, traces)))
    work = np.full((len(solvers), len(problems)), np.inf)
    for run in traces:
        amount = outcome(run)[key]
        if run.converged and not math.isnan(amount):
            row = solvers.index(_solver_of(run))
            problem = problems.index(_problem_of(run))
            work[row, problem] = amount or 1
    least = work.min(axis=0)
    return work / np.where(np.isfinite(least), least, 1)


def _floors(ratios: Array) -> Array:
    """The height at which each solver's share of zero is drawn. The last to leave is the lowest."""
    least = ratios.min(axis=1)
    at_zero = [row for row in np.argsort(least, kind="stable") if least[row] > 1]
    gap = min(_CURVE_GAP, _MOST_DEPTH / max(len(at_zero), 1))
    floors = np.zeros(len(ratios))
    floors[at_zero] = -gap * np.arange(len(at_zero))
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
    ratios = _work_ratios(traces, measure)
    end = max(1.3 * max(ratios[np.isfinite(ratios)], default=1), 2)
    ax = axes(ax, (8, 4))
    styles = _Styles([traces], ("metric", "scales"))
    styles.draw_legend(ax)
    run_by_solver = {_solver_of(run): run for run in traces}
    floors = _floors(ratios)
    for run, own, floor in zip(run_by_solver.values(), ratios, floors, strict=True):
        corners = np.unique([1, *own[np.isfinite(own)], end])
        shares = (own <= corners[:, None]).mean(axis=1)
        ax.step(corners, np.where(shares > 0, shares, floor), where="post", **styles.of(run))
    ax.set_xscale("log", base=2)
    if end < _FEW_DOUBLINGS:
        ax.xaxis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set(xlim=(1, end), ylim=(floors.min() - 0.02, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{measure.replace('_', ' ')}, over the best solver's")
    open_frame(ax)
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
    if isinstance(result, Comparison):
        return _draw_comparison(result.traces, x, y, ax, each_run)
    panel = None if ax is None else _panels(ax, 1, shares_y=False)[0]
    return _draw_fit(result, x or "iteration", y or "residual", panel)
