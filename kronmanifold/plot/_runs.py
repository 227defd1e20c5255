"""Figures of how runs converge."""

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from kronmanifold._checks import check_choice
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._optimization.bench.comparison import (
    MEASURES,
    WORK,
    Comparison,
    Trace,
    varying,
    work_of,
)
from kronmanifold._types import Array

from ._style import INK, PLAIN, axes, clipped, open_frame

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3))]
_AXIS_NAMES = {"time": "seconds", "elbo": "ELBO"}
_MOST_IN_LEGEND = 12
_MOST_OPAQUE = 30
# If one run is this many times as long as the median, the x axis becomes logarithmic.
_LONG_RUN = 8


class _Styles:
    """A colour for each optimizer, and a dash for each combination of the settings that vary."""

    def __init__(self, traces: list[Trace], settings: tuple[str, ...]) -> None:
        self._traces = traces
        self._settings = [name for name in varying(traces) if name in settings]
        optimizers = dict.fromkeys(run.optimizer for run in traces)
        palette = colormaps["tab10" if len(optimizers) <= 10 else "tab20"]
        self._colours = {name: palette(index % palette.N) for index, name in enumerate(optimizers)}
        combinations = dict.fromkeys(map(self._setting, traces))
        self._dashes = dict(zip(combinations, itertools.cycle(_DASHES), strict=False))

    def _setting(self, run: Trace) -> str:
        words = [
            f"{run.scales} scales" if name == "scales" else str(getattr(run, name))
            for name in self._settings
        ]
        return ", ".join(words)

    def _name(self, run: Trace) -> str:
        return ", ".join(part for part in (run.optimizer, self._setting(run)) if part)

    def of(self, run: Trace) -> dict[str, Any]:
        return {
            "color": self._colours[run.optimizer],
            "linestyle": self._dashes[self._setting(run)],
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
        names = [clipped(name, 48) for name in entries]
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 3}
        legend = ax.legend(handles, names, fontsize=8, frameon=False, **place)
        for text in legend.get_texts():
            text.set(**PLAIN)


def _draw_comparison(ax: Axes, traces: list[Trace], x: str, y: str) -> None:
    styles = _Styles(traces, ("family", "metric", "scales"))
    styles.draw_legend(ax)
    alpha = 1 if len(traces) <= _MOST_OPAQUE else 0.6
    for run in traces:
        look = styles.of(run)
        has_only_ends = len(run.iteration) <= 2 and run.iteration[-1] > 2
        if has_only_ends:
            look |= {"linestyle": "none", "marker": "o", "markersize": 4}
        ax.plot(getattr(run, x), getattr(run, y), alpha=alpha, **look)
    lengths = [getattr(run, x)[-1] for run in traces]
    typical = np.median(lengths)
    if typical > 0 and max(lengths) > _LONG_RUN * typical:
        ax.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(typical)))
        ax.set_xlim(left=0)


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
        if run.converged:
            row = solvers.index(_solver_of(run))
            column = problems.index(_problem_of(run))
            work[row, column] = work_of(run)[key] or 1
    least = work.min(axis=0)
    return work / np.where(np.isfinite(least), least, 1)


def performance_profile(
    comparison: Comparison, *, measure: str = "evaluations", ax: Axes | None = None
) -> Axes:
    """For each solver, the share of problems that it solves within a factor of the best one's work.

    A solver is an optimizer under a metric. A problem is a dataset, with a family and a repeat.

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
    traces = comparison.traces
    ratios = _work_ratios(traces, measure)
    end = 1.3 * max(ratios[np.isfinite(ratios)], default=1)
    ax = axes(ax, (8, 4))
    styles = _Styles(traces, ("metric", "scales"))
    styles.draw_legend(ax)
    run_by_solver = {_solver_of(run): run for run in traces}
    for run, own in zip(run_by_solver.values(), ratios, strict=True):
        corners = np.unique([1, *own[np.isfinite(own)], end])
        shares = (own <= corners[:, None]).mean(axis=1)
        ax.step(corners, shares, where="post", **styles.of(run))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.set(xlim=(1, end), ylim=(-0.02, 1.02), ylabel="share of problems solved")
    ax.set_xlabel(f"{measure.replace('_', ' ')}, over the best solver's")
    open_frame(ax)
    return ax


def convergence(
    result: Posterior | Comparison,
    *,
    x: str = "iteration",
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How a fit converged, or each run of a comparison.

    Args:
        result: A `Posterior`, or the result of `compare`.
        x: `"iteration"`; for a comparison also `"time"`, `"evaluations"` or a count of calls.
        y: `"residual"` (a posterior's default) or `"elbo"`; for a comparison also `"distance"`
            (its default), `"gradient_norm"` or `"cost"`.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    if isinstance(result, Comparison):
        y = y or "distance"
        check_choice(x, "x", WORK)
        check_choice(y, "y", MEASURES)
        ax = axes(ax, (8, 4))
        _draw_comparison(ax, result.traces, x, y)
    else:
        y = y or "residual"
        check_choice(x, "x", ["iteration"])
        check_choice(y, "y", ["residual", "elbo"])
        values = np.array([getattr(step, y) for step in result.history], dtype=float)
        if np.isnan(values).all():
            raise ValueError(f"This posterior has no history of its {y}.")
        ax = axes(ax, (5, 3.4))
        iterations = [step.iteration for step in result.history]
        ax.plot(iterations, values, "o-", color=INK, markersize=3, linewidth=1)
        ax.set_title("Convergence")
    if x != "time" and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    has_positive = any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines)
    if has_positive and y not in ("elbo", "cost"):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=_axis_name(x), ylabel=_axis_name(y))
    open_frame(ax)
    return ax
