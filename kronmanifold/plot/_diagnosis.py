"""The figure of a diagnosis."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import fdtri

from .._assessment.diagnosis import MOST_SHOWN, Diagnosis
from ._point_labels import PointLabels
from ._style import ALERT, INK, clipped, open_frame

_MOST_POINTS = 20_000


def _log_axes(ax: Axes, first: np.ndarray, second: np.ndarray) -> None:
    # A stationary model has one variance, and its line would shrink to a point.
    span = second if np.allclose(first, first[0], atol=0) else first
    ends = np.min(span), np.max(span)
    ax.plot(ends, ends, color="0.4", linewidth=0.8)
    ax.set(xscale="log", yscale="log")
    for axis, values in (ax.xaxis, first), (ax.yaxis, second):
        if values.max() < 10 * values.min():
            axis.set_major_locator(MaxNLocator(4))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(NullLocator())
    open_frame(ax)


def diagnosis(result: Diagnosis, axes: Sequence[Axes] | None) -> Sequence[Axes]:
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")[1]
    (left, right), details = axes, result.details
    distances = np.sort(details.distances)
    shares = (np.arange(len(distances)) + 0.5) / len(distances)
    expected = details.cells * fdtri(details.cells, details.df, shares)
    is_out = distances > details.cutoff
    left.scatter(expected, distances, s=12, c=np.where(is_out, ALERT, INK), linewidths=0)
    _log_axes(left, expected, distances)
    left.margins(0.08)
    if named := [clipped(str(label), 20) for label in result.outliers[:MOST_SHOWN]]:
        points = np.column_stack([expected, distances])[::-1][: len(named)]
        left.add_artist(PointLabels(left, points, named))
    law = "normal" if details.assumes_normal else "t"
    left.set(xlabel=f"expected under {law} tails", ylabel="squared distance, left out")
    left.set_title("Observations" + ", with outliers in red" * bool(named))

    step, varies = len(details.own_variances) // _MOST_POINTS + 1, details.own_variances > 0
    model, own = details.model_variances[varies][::step], details.own_variances[varies][::step]
    right.scatter(model, own, s=12 if len(own) < 500 else 3, color=INK, alpha=0.6, linewidths=0)
    _log_axes(right, model, own)
    right.set(xlabel="the model's variance", ylabel="the cell's own variance", title="Cells")
    return axes
