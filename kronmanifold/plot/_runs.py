"""Figures of how runs converge."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._checks import check_choice
from .._posterior.posterior import Posterior
from .._research.comparison import COLUMNS, Comparison
from ._style import INK, axes, open_frame

_DASHES = ["-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3))]
_AXIS_NAMES = {"time": "seconds", "elbo": "ELBO", "gradient_norm": "gradient norm"}


def _draw_comparison(ax: Axes, comparison: Comparison, x: str, y: str) -> None:
    """An optimizer has a colour; a family with a metric has a dash."""
    traces = comparison.traces
    optimizers = list(dict.fromkeys(trace.optimizer for trace in traces))
    settings = dict.fromkeys((trace.family, trace.metric) for trace in traces)
    dashes = dict(zip(settings, itertools.cycle(_DASHES), strict=False))
    varying = [name for name in ("family", "metric") if len({getattr(t, name) for t in traces}) > 1]
    lines, names = [], []
    for trace in traces:
        colour, dash = f"C{optimizers.index(trace.optimizer)}", dashes[trace.family, trace.metric]
        lines += ax.plot(
            getattr(trace, x), getattr(trace, y), color=colour, linestyle=dash, linewidth=1.3
        )
        names.append(", ".join(getattr(trace, name) for name in ("optimizer", *varying)))
    legend = ax.legend(
        lines, names, fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text in legend.get_texts():
        text.set(parse_math=False, usetex=False)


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
        x: `"iteration"`; for a comparison also `"time"` or `"evaluations"`.
        y: `"residual"` (a posterior's default) or `"elbo"`; for a comparison also `"distance"`
            (its default) or `"gradient_norm"`.
        ax: The axes to draw on.
    """
    if isinstance(result, Comparison):
        y = y or "distance"
        check_choice(x, "x", COLUMNS[:3])
        check_choice(y, "y", COLUMNS[3:])
        ax = axes(ax, (8, 4))
        _draw_comparison(ax, result, x, y)
    else:
        y = y or "residual"
        check_choice(x, "x", ["iteration"])
        check_choice(y, "y", ["residual", "elbo"])
        values = np.array([getattr(step, y) for step in result.history], dtype=float)
        if np.isnan(values).all():
            raise ValueError(f"This posterior has no history of its {y}.")
        ax = axes(ax, (5, 3.4))
        ax.plot(values, "o-", color=INK, markersize=3, linewidth=1)
        ax.set_title("Convergence")
    if x != "time":
        ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    if y != "elbo" and any(np.any(np.asarray(line.get_ydata()) > 0) for line in ax.lines):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel=_AXIS_NAMES.get(x, x), ylabel=_AXIS_NAMES.get(y, y))
    open_frame(ax)
    return ax
