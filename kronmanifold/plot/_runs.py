"""Figures of how runs converge."""

import itertools
from collections.abc import Callable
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

from ._style import INK, axes, clipped, open_frame

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3))]
_AXIS_NAMES = {"time": "seconds", "elbo": "ELBO"}
_MOST_IN_LEGEND = 12


def _styled(
    ax: Axes, traces: list[Trace], settings: list[str]
) -> Callable[[Trace], dict[str, Any]]:
    """Give an optimizer a colour and a setting a dash, and draw the legend.

    Many runs have a key of the colours and of the dashes, in place of an entry each.
    """

    def setting(run: Trace) -> str:
        return ", ".join(
            f"{getattr(run, name)}{' scales' * (name == 'scales')}" for name in settings
        )

    optimizers = dict.fromkeys(run.optimizer for run in traces)
    palette = map(colormaps["tab10" if len(optimizers) <= 10 else "tab20"], range(20))
    colours = dict(zip(optimizers, itertools.cycle(palette), strict=False))
    dashes = dict(zip(dict.fromkeys(map(setting, traces)), itertools.cycle(_DASHES), strict=False))

    def style(run: Trace) -> dict[str, Any]:
        return {
            "color": colours[run.optimizer],
            "linestyle": dashes[setting(run)],
            "linewidth": 1.3,
        }

    entries = {", ".join(filter(None, [run.optimizer, setting(run)])): style(run) for run in traces}
    if len(entries) > _MOST_IN_LEGEND:
        entries = {name: {"color": colour} for name, colour in colours.items()}
        entries |= {
            name: {"color": "0.3", "linestyle": dash} for name, dash in dashes.items() if name
        }
    handles, names = (
        [Line2D([], [], **look) for look in entries.values()],
        [clipped(n, 48) for n in entries],
    )
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 3}
    for text in ax.legend(handles, names, fontsize=8, frameon=False, **place).get_texts():
        text.set(parse_math=False, usetex=False)
    return style


def _draw_comparison(ax: Axes, traces: list[Trace], x: str, y: str) -> None:
    style = _styled(ax, traces, [n for n in varying(traces) if n in ("family", "metric", "scales")])
    for run in traces:
        # Of a run whose iterates are unknown, only the ends are drawn.
        is_sparse = len(run.iteration) <= 2 and run.iteration[-1] > 2
        look: dict[str, Any] = (
            {"linestyle": "none", "marker": "o", "markersize": 4} if is_sparse else {}
        )
        ax.plot(
            getattr(run, x),
            getattr(run, y),
            alpha=1 if len(traces) <= 30 else 0.6,
            **style(run) | look,
        )
    lengths = [getattr(run, x)[-1] for run in traces]
    if max(lengths) > 8 * np.median(lengths) > 0:
        ax.set_xscale("symlog", linthresh=10.0 ** np.floor(np.log10(np.median(lengths))))
        ax.set_xlim(left=0)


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
    traces, column = (
        comparison.traces,
        measure.removesuffix("s") if measure == "iterations" else measure,
    )
    solvers = {(run.optimizer, run.metric, run.scales): run for run in traces}
    problems = list(dict.fromkeys((run.problem, run.family, run.repeat) for run in traces))
    work = np.full((len(solvers), len(problems)), np.inf)
    for run in (run for run in traces if run.converged):
        row = list(solvers).index((run.optimizer, run.metric, run.scales))
        done = work_of(run)[column]
        work[row, problems.index((run.problem, run.family, run.repeat))] = done or 1
    ratios = work / np.where(np.isfinite(work.min(axis=0)), work.min(axis=0), 1)
    end = 1.3 * max(ratios[np.isfinite(ratios)], default=1)
    ax = axes(ax, (8, 4))
    style = _styled(ax, traces, [name for name in varying(traces) if name in ("metric", "scales")])
    for run, own in zip(solvers.values(), ratios, strict=True):
        corners = np.unique([1, *own[np.isfinite(own)], end])
        ax.step(corners, (own <= corners[:, None]).mean(axis=1), where="post", **style(run))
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
        ax.plot(
            [step.iteration for step in result.history],
            values,
            "o-",
            color=INK,
            markersize=3,
            linewidth=1,
        )
        ax.set_title("Convergence")
    if x != "time" and ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    if y not in ("elbo", "cost") and any(
        np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines
    ):
        ax.set_yscale("log", nonpositive="mask")
    x, y = (_AXIS_NAMES.get(name, name.replace("_", " ")) for name in (x, y))
    ax.set(xlabel=x, ylabel=y)
    open_frame(ax)
    return ax
