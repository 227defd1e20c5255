"""Figures of one mode of a posterior."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kronmanifold._checks import whole_number
from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._types import Array

from ._point_labels import PointLabels
from ._style import GUIDE, INK, PLAIN, axes, clipped, open_frame, wrapped

_MOST_LABELS = 40
# If all correlations are above this, a scale that reaches zero would hide their differences.
_ALL_STRONG = 0.5


def _mode(posterior: Posterior, mode: Mode, least: int = 1) -> tuple[Array, list[str], str]:
    """A mode's correlations, the labels of its levels, and its name."""
    labels = posterior.fitted.metadata.labels
    index = labels.index(mode)
    if labels.dims[index] < least:
        raise ValueError(f"This figure needs {least} levels, and {labels.describe(index)} has one.")
    name = clipped(labels.name(index), 40) if labels.names else f"mode {index}"
    return posterior.fitted.correlation(index), labels.texts(index), name


def _by_lag(posterior: Posterior, mode: int, level: float, ax: Axes | None) -> Axes:
    labels, (middle, lower, upper) = (
        posterior.fitted.metadata.labels,
        posterior.fitted.by_lag(mode, level),
    )
    ax, lags = axes(ax, (6, 3.6)), np.arange(1, len(middle) + 1)
    ax.axhline(0, **GUIDE)
    ax.fill_between(lags, lower, upper, color=INK, alpha=0.25, linewidth=0)
    ax.plot(lags, middle, color=INK, linewidth=1.2)
    ax.set(
        xlabel="lag, in levels",
        ylabel=f"correlation, with {100 * level:g}% interval",
        xlim=(0, lags[-1]),
    )
    name = clipped(labels.name(mode), 40) if labels.names else f"mode {mode}"
    ax.set_title(f"Correlation by lag: {name}", **PLAIN)
    open_frame(ax)
    return ax


def correlation(posterior: Posterior, mode: Mode, *, ax: Axes | None = None) -> Axes:
    """A heat map of a mode's correlations, scaled to the strongest; the diagonal is grey.

    A mode of over 100 levels whose structure is not dense is drawn by lag instead.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    if posterior.fitted.is_long(index := posterior.fitted.metadata.labels.index(mode)):
        return _by_lag(posterior, index, 0.95, ax)
    matrix, texts, name = _mode(posterior, mode)
    ax = axes(ax, (7, 6))
    shown = np.ma.masked_array(matrix, np.eye(len(matrix), dtype=bool))
    limit = max(math.ceil(10 * np.abs(shown.filled(0)).max()), 1) / 10
    colours, low, high = "RdBu_r", -limit, limit
    if _ALL_STRONG < matrix.min() < 1:
        colours, low, high = "Reds", matrix.min(), 1.0
    palette = colormaps[colours].with_extremes(bad="0.85")
    image = ax.imshow(shown, cmap=palette, vmin=low, vmax=high, interpolation="nearest")
    ticks = range(0, len(texts), math.ceil(len(texts) / _MOST_LABELS))
    names = [wrapped(texts[i]) if len(texts) <= 8 else clipped(texts[i]) for i in ticks]
    ax.set_yticks(ticks, names, fontsize=8, **PLAIN)
    is_roomy = len(names) * max(map(len, names)) <= 36
    ax.set_xticks(ticks, names, fontsize=8, rotation=0 if is_roomy else 90, **PLAIN)
    ax.tick_params(length=0)
    label = "correlation" if low == -1 else f"correlation (colours span only {low:.3g} to {high:g})"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    ax.set_title(f"Correlations: {name}", **PLAIN)
    return ax


def eigenvalues(posterior: Posterior, mode: Mode, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of a mode's correlations, largest first, beside the 1 of independence.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    matrix, _, name = _mode(posterior, mode)
    ax = axes(ax, (5, 3.4))
    ax.axhline(1, **GUIDE)
    values = np.linalg.eigvalsh(matrix)[::-1]
    ax.plot(
        np.arange(1, len(values) + 1),
        values,
        "o-",
        color=INK,
        markersize=4,
        linewidth=1,
        clip_on=False,
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="component", ylabel="eigenvalue", ylim=(0, 1.08 * values[0]))
    ax.set_title(f"Eigenvalues: {name}", **PLAIN)
    open_frame(ax)
    return ax


def eigenvectors(posterior: Posterior, mode: Mode, *, ax: Axes | None = None) -> Axes:
    """A map of a mode's levels by the two leading eigenvectors of its correlations.

    Each vector's largest entry is made positive. Past 40 levels, the outermost are labelled.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    matrix, texts, name = _mode(posterior, mode, least=2)
    ax = axes(ax, (7.5, 6))
    values, vectors = np.linalg.eigh(matrix)
    points = vectors[:, :-3:-1]
    points = points * np.sign(points[np.abs(points).argmax(axis=0), [0, 1]])
    ax.scatter(points[:, 0], points[:, 1], s=16, color=INK, zorder=3)
    ax.margins(0.15)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    named = np.argsort(-np.linalg.norm(points - points.mean(axis=0), axis=1))[:_MOST_LABELS]
    ax.add_artist(PointLabels(ax, points[named], [wrapped(texts[i]) for i in named]))
    shares = values[::-1] / len(values)
    ax.set(xlabel=f"first eigenvector ({shares[0]:.0%} of variance)", **limits)
    ax.set(ylabel=f"second eigenvector ({shares[1]:.0%})")
    ax.set_title(f"Eigenvectors: {name}", **PLAIN)
    open_frame(ax)
    return ax


def intervals(
    posterior: Posterior, mode: Mode, *, level: float = 0.95, top: int = 20, ax: Axes | None = None
) -> Axes:
    """The strongest correlations of a mode, each with its interval; for a long mode, by lag.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        level: The probability of each interval.
        top: How many to draw.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    if posterior.fitted.is_long(index := posterior.fitted.metadata.labels.index(mode)):
        return _by_lag(posterior, index, level, ax)
    matrix, texts, name = _mode(posterior, mode, least=2)
    lower, upper = posterior.fitted.interval(index, level)
    pairs = np.array(np.triu_indices(len(matrix), 1))
    chosen = pairs[
        :, np.argsort(-np.abs(matrix[*pairs]), kind="stable")[: whole_number(top, "top")]
    ]
    chosen = chosen[:, np.argsort(matrix[*chosen], kind="stable")]
    rows = np.arange(chosen.shape[1])
    ax = axes(ax, (7, 1.4 + 0.22 * len(rows)))
    if lower[*chosen].min() < _ALL_STRONG:
        ax.axvline(0, **GUIDE)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    ax.hlines(rows, lower[*chosen], upper[*chosen], color=INK, linewidth=1.2)
    ax.plot(matrix[*chosen], rows, "o", color=INK, markersize=4)
    names = [f"{clipped(texts[a], 24)} / {clipped(texts[b], 24)}" for a, b in chosen.T]
    ax.set_yticks(rows, names, fontsize=8, **PLAIN)
    ax.set(xlabel=f"correlation, with {100 * level:g}% interval", ylim=(-0.7, len(rows) - 0.3))
    which = (
        "Correlations" if len(rows) == pairs.shape[1] else f"The {len(rows)} strongest correlations"
    )
    ax.set_title(f"{which}: {name}", **PLAIN)
    open_frame(ax)
    return ax
