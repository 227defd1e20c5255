"""Figures of one mode of a posterior."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from kronmanifold._checks import whole_number
from kronmanifold._data.labels import Mode
from kronmanifold._results.intervals import intervals as bounds
from kronmanifold._results.posterior import Posterior
from kronmanifold._types import Array

from ._point_labels import PointLabels
from ._style import GUIDE, INK, PLAIN, all_clipped, all_wrapped, axes, clipped, open_frame

_MOST_LABELS = 40
# With more levels than this, a label is cut short and not wrapped.
_MOST_WRAPPED = 8
# Labels along the x axis stay level if they have no more letters than this in all.
_MOST_LEVEL_LETTERS = 36
# If all correlations are above this, a scale that reaches zero would hide their differences.
_ALL_STRONG = 0.5


class _ColourScale(NamedTuple):
    palette: str
    low: float
    high: float


def _mode_index(posterior: Posterior, mode: Mode) -> int:
    return posterior.fitted.metadata.labels.index(mode)


def _mode_name(posterior: Posterior, index: int) -> str:
    labels = posterior.fitted.metadata.labels
    return clipped(labels.name(index), 40) if labels.names else f"mode {index}"


def _mode(
    posterior: Posterior, mode: Mode, least: int = 1, partial: bool = False
) -> tuple[Array, list[str], str]:
    """A mode's correlations, the labels of its levels, and its name."""
    labels = posterior.fitted.metadata.labels
    index = labels.index(mode)
    if labels.dims[index] < least:
        raise ValueError(f"This figure needs {least} levels, and {labels.describe(index)} has one.")
    if posterior.fitted.is_undetermined(index):
        raise ValueError(
            f"The data do not determine the signal's correlations in {labels.describe(index)}. "
            "Fit with a simpler noise=."
        )
    matrix = posterior.fitted.correlation(index, partial)
    return matrix, labels.texts(index), _mode_name(posterior, index)


def _set_title(ax: Axes, title: str, posterior: Posterior) -> None:
    """The second line says which correlations are shown."""
    kind = posterior.fitted.correlation_kind
    ax.set_title(f"{title}\n({kind})" if kind else title, fontsize="medium", **PLAIN)


def _quantity(partial: bool) -> str:
    return "partial correlation" if partial else "correlation"


def _is_by_lag(posterior: Posterior, index: int, partial: bool) -> bool:
    is_long = posterior.fitted.is_long(index)
    if is_long and partial:
        raise ValueError(
            f"{_mode_name(posterior, index)} is so long that it is drawn by lag, which shows only "
            "plain correlations. Its structure's `parameters` say which levels are directly linked."
        )
    return is_long


def _by_lag(posterior: Posterior, mode: int, level: float, ax: Axes | None) -> Axes:
    """A long mode's mean correlation at each lag, with a band for its interval."""
    middle, lower, upper = posterior.fitted.by_lag(mode, level)
    lags = np.arange(1, len(middle) + 1)
    ax = axes(ax, (6, 3.6))
    ax.axhline(0, **GUIDE)
    ax.fill_between(lags, lower, upper, color=INK, alpha=0.25, linewidth=0)
    ax.plot(lags, middle, color=INK, linewidth=1.2)
    ax.set(
        xlabel="lag, in levels",
        ylabel=f"correlation, with {100 * level:g}% interval",
        xlim=(0, lags[-1]),
    )
    _set_title(ax, f"Correlation by lag: {_mode_name(posterior, mode)}", posterior)
    open_frame(ax)
    return ax


def _colour_scale(matrix: Array) -> _ColourScale:
    """Red and blue out to the strongest correlation, rounded up to a tenth; or only reds."""
    if _ALL_STRONG < matrix.min() < 1:
        return _ColourScale("Reds", matrix.min(), 1.0)
    off_diagonal = matrix[~np.eye(len(matrix), dtype=bool)]
    tenths = math.ceil(10 * np.abs(off_diagonal).max(initial=0))
    limit = max(tenths, 1) / 10
    return _ColourScale("RdBu_r", -limit, limit)


def _label_levels(ax: Axes, texts: list[str]) -> None:
    """Name the rows and the columns of a heat map, or evenly spaced ones if they are many."""
    ticks = range(0, len(texts), math.ceil(len(texts) / _MOST_LABELS))
    shorten = all_wrapped if len(texts) <= _MOST_WRAPPED else all_clipped
    names = shorten(texts)[:: ticks.step]
    is_roomy = len(names) * max(map(len, names)) <= _MOST_LEVEL_LETTERS
    ax.set_yticks(ticks, names, fontsize=8, **PLAIN)
    ax.set_xticks(ticks, names, fontsize=8, rotation=0 if is_roomy else 90, **PLAIN)
    ax.tick_params(length=0)


def _strongest_pairs(matrix: Array, top: int) -> tuple[Array, Array]:
    """The rows and the columns of the strongest correlations, from the lowest to the highest."""
    rows, columns = np.triu_indices(len(matrix), 1)
    values = matrix[rows, columns]
    strongest = np.argsort(-np.abs(values), kind="stable")[:top]
    ascending = strongest[np.argsort(values[strongest], kind="stable")]
    return rows[ascending], columns[ascending]


def correlation(
    posterior: Posterior, mode: Mode, *, partial: bool = False, ax: Axes | None = None
) -> Axes:
    """A heat map of a mode's correlations, scaled to the strongest; the diagonal is grey.

    A mode of over 100 levels whose structure is not dense is drawn by lag instead.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        partial: Whether to draw the partial correlations.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    index = _mode_index(posterior, mode)
    if _is_by_lag(posterior, index, partial):
        return _by_lag(posterior, index, 0.95, ax)
    matrix, texts, name = _mode(posterior, mode, partial=partial)
    is_unknown = posterior.fitted.is_unknown(index, partial)
    ax = axes(ax, (7, 6))
    shown = np.ma.masked_array(matrix, is_unknown | np.eye(len(matrix), dtype=bool))
    scale = _colour_scale(matrix)
    palette = colormaps[scale.palette].with_extremes(bad="0.85")
    image = ax.imshow(shown, cmap=palette, vmin=scale.low, vmax=scale.high, interpolation="nearest")
    _label_levels(ax, texts)
    label = _quantity(partial)
    if scale.low != -1:
        label += f" (colours span only {scale.low:.3g} to {scale.high:g})"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)
    _set_title(ax, f"{_quantity(partial).capitalize()}s: {name}", posterior)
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
    _set_title(ax, f"Eigenvalues: {name}", posterior)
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
    leading = vectors[:, [-1, -2]]
    largest_entries = leading[np.abs(leading).argmax(axis=0), [0, 1]]
    points = leading * np.sign(largest_entries)
    ax.scatter(points[:, 0], points[:, 1], s=16, color=INK, zorder=3)
    ax.margins(0.15)
    ax.locator_params(nbins=6)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    from_centre = np.linalg.norm(points - points.mean(axis=0), axis=1)
    named = np.argsort(-from_centre)[:_MOST_LABELS]
    ax.add_artist(PointLabels(ax, points[named], all_wrapped(texts[i] for i in named)))
    shares = values[::-1] / len(values)
    ax.set(xlabel=f"first eigenvector ({shares[0]:.0%} of variance)", **limits)
    ax.set(ylabel=f"second eigenvector ({shares[1]:.0%})")
    _set_title(ax, f"Eigenvectors: {name}", posterior)
    open_frame(ax)
    return ax


def intervals(
    posterior: Posterior,
    mode: Mode,
    *,
    level: float = 0.95,
    top: int = 20,
    partial: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The strongest correlations of a mode, each with its interval; for a long mode, by lag.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        level: The probability of each interval.
        top: How many to draw.
        partial: Whether to draw the partial correlations.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    index = _mode_index(posterior, mode)
    if _is_by_lag(posterior, index, partial):
        return _by_lag(posterior, index, level, ax)
    _, texts, name = _mode(posterior, mode, least=2, partial=partial)
    lower, upper = bounds(posterior.fitted, index, level, partial)
    matrix = posterior.fitted.known_correlation(index, partial)
    chosen = _strongest_pairs(matrix, whole_number(top, "top"))
    short = all_clipped(texts, 24)
    names = [f"{short[first]} / {short[second]}" for first, second in zip(*chosen, strict=True)]
    rows = np.arange(len(names))
    quantity = _quantity(partial)
    ax = axes(ax, (7, 1.4 + 0.22 * len(rows)))
    if lower[chosen].min() < _ALL_STRONG:
        ax.axvline(0, **GUIDE)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    ax.hlines(rows, lower[chosen], upper[chosen], color=INK, linewidth=1.2)
    ax.plot(matrix[chosen], rows, "o", color=INK, markersize=4)
    ax.set_yticks(rows, names, fontsize=8, **PLAIN)
    ax.set(xlabel=f"{quantity}, with {100 * level:g}% interval", ylim=(-0.7, len(rows) - 0.3))
    shows_all = len(rows) == math.comb(len(matrix), 2)
    which = f"{quantity.capitalize()}s" if shows_all else f"The {len(rows)} strongest {quantity}s"
    _set_title(ax, f"{which}: {name}", posterior)
    open_frame(ax)
    return ax
