"""Figures of a posterior: the correlations of one mode, and an effect on each cell."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from kronmanifold._checks import whole_number
from kronmanifold._data.labels import Labels, Mode
from kronmanifold._results.estimate import adjusted
from kronmanifold._results.intervals import intervals as bounds
from kronmanifold._results.posterior import Posterior

from . import _style as style
from ._point_labels import PointLabels
from ._style import ALERT, GUIDE, INK, MOST_LABELS, PLAIN

# If all correlations are above this, a scale that reaches zero would hide their differences.
_ALL_STRONG = 0.5
_MOST_MAP_TICKS = 24
_CROWDED_CELLS = 200


def _checked_mode(posterior: Posterior, mode: Mode, least: int = 1) -> tuple[Labels, int]:
    """The labels and the index of a mode that has correlations to draw, and `least` levels."""
    labels = posterior.fitted.metadata.labels
    index = labels.index(mode)
    if labels.dims[index] < least:
        raise ValueError(f"This figure needs {least} levels, and {labels.describe(index)} has one.")
    if posterior.fitted.is_undetermined(index):
        raise ValueError(
            f"The data do not determine the signal's correlations in {labels.describe(index)}. "
            "Fit with a simpler noise=."
        )
    return labels, index


def _side(levels: int) -> float:
    """The height in inches of a figure that names so many levels."""
    return min(4 + levels / 10, 8)


def _titled(ax: Axes, subject: str, posterior: Posterior, mode: int) -> Axes:
    """The axes under a title, whose second line says which correlations are shown."""
    title = f"{subject}: {style.mode_name(posterior.fitted.metadata.labels, mode)}"
    kind = posterior.fitted.correlation_kind
    ax.set_title(f"{title}\n({kind})" if kind else title, fontsize="medium", **PLAIN)
    if not ax.images:
        style.open_frame(ax)
    return ax


def _by_lag(posterior: Posterior, mode: int, level: float, partial: bool, ax: Axes | None) -> Axes:
    """A long mode's mean correlation at each lag, with a band for its interval."""
    if partial:
        name = style.mode_name(posterior.fitted.metadata.labels, mode)
        raise ValueError(
            f"{name} is so long that it is drawn by lag, which shows only plain correlations. "
            "Its structure's `parameters` say which levels are directly linked."
        )
    middle, lower, upper = posterior.fitted.by_lag(mode, level)
    lags = np.arange(1, len(middle) + 1)
    ax = style.axes(ax, (6, 3.6))
    ax.axhline(0, **GUIDE)
    ax.fill_between(lags, lower, upper, color=INK, alpha=0.25, linewidth=0)
    ax.plot(lags, middle, color=INK, linewidth=1.2)
    ax.set(xlabel="lag, in levels", xlim=(0, lags[-1]))
    ax.set_ylabel(f"correlation, with {100 * level:g}% interval")
    return _titled(ax, "Correlation by lag", posterior, mode)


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
    labels, mode = _checked_mode(posterior, mode)
    if posterior.fitted.is_long(mode):
        return _by_lag(posterior, mode, 0.95, partial, ax)
    matrix = posterior.fitted.correlation(mode, partial)
    is_grey = posterior.fitted.is_unknown(mode, partial) | np.eye(len(matrix), dtype=bool)
    shown = np.where(is_grey, np.nan, matrix)
    limit = style.colour_limit(shown)
    low, high = (matrix.min(), 1.0) if _ALL_STRONG < matrix.min() < 1 else (-limit, limit)
    quantity = "partial correlation" if partial else "correlation"
    span = "" if low == -1 else f" (colours span only {low:.3g} to {high:g})"

    ax = style.axes(ax, (_side(len(matrix)) + 1, _side(len(matrix))))
    style.heat_map(ax, shown, low, high, quantity + span)
    style.label_levels(ax, labels.texts(mode))
    return _titled(ax, f"{quantity.capitalize()}s", posterior, mode)


def eigenvalues(posterior: Posterior, mode: Mode, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of a mode's correlations, largest first, beside the 1 of independence.

    Args:
        posterior: The posterior.
        mode: The mode's index or name.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    _, mode = _checked_mode(posterior, mode)
    values = np.linalg.eigvalsh(posterior.fitted.correlation(mode))[::-1]
    components = np.arange(1, len(values) + 1)
    ax = style.axes(ax, (5, 3.4))
    ax.axhline(1, **GUIDE)
    ax.plot(components, values, "o-", color=INK, markersize=4, linewidth=1, clip_on=False)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="component", ylabel="eigenvalue", ylim=(0, 1.08 * values[0]))
    return _titled(ax, "Eigenvalues", posterior, mode)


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
    labels, mode = _checked_mode(posterior, mode, least=2)
    values, vectors = np.linalg.eigh(posterior.fitted.correlation(mode))
    shares = values[::-1] / len(values)
    leading = vectors[:, [-1, -2]]
    largest_entries = leading[np.abs(leading).argmax(axis=0), [0, 1]]
    points = leading * np.sign(largest_entries)
    from_centre = np.linalg.norm(points - points.mean(axis=0), axis=1)
    named = np.argsort(-from_centre)[:MOST_LABELS]
    texts = labels.texts(mode)

    ax = style.axes(ax, (_side(len(points)) + 0.5, _side(len(points)) - 1))
    ax.scatter(points[:, 0], points[:, 1], s=16, color=INK, zorder=3)
    ax.margins(0.15)
    ax.locator_params(nbins=6)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # The guides must not widen the view.
    ax.axhline(0, **GUIDE)
    ax.axvline(0, **GUIDE)
    ax.add_artist(PointLabels(ax, points[named], style.wrapped(texts[level] for level in named)))
    ax.set_xlabel(f"first eigenvector ({shares[0]:.0%} of variance)")
    ax.set_ylabel(f"second eigenvector ({shares[1]:.0%})")
    return _titled(ax, "Eigenvectors", posterior, mode)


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
    labels, mode = _checked_mode(posterior, mode, least=2)
    if posterior.fitted.is_long(mode):
        return _by_lag(posterior, mode, level, partial, ax)
    lower, upper = bounds(posterior.fitted, mode, level, partial)
    matrix = posterior.fitted.known_correlation(mode, partial)
    first, second = np.triu_indices(len(matrix), 1)
    values = matrix[first, second]
    strongest = np.argsort(-np.abs(values), kind="stable")[: whole_number(top, "top")]
    ascending = strongest[np.argsort(values[strongest], kind="stable")]
    pairs = first[ascending], second[ascending]
    texts = style.clipped(labels.texts(mode), 24)
    names = [f"{texts[one]} / {texts[other]}" for one, other in zip(*pairs, strict=True)]
    rows = np.arange(len(names))
    quantity = "partial correlation" if partial else "correlation"

    ax = style.axes(ax, (7, 1.4 + 0.22 * len(rows)))
    if lower[pairs].min() < _ALL_STRONG:
        ax.axvline(0, **GUIDE)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    ax.hlines(rows, lower[pairs], upper[pairs], color=INK, linewidth=1.2)
    ax.plot(matrix[pairs], rows, "o", color=INK, markersize=4)
    style.label_ticks(ax, "y", names, most=len(names))
    ax.set(xlabel=f"{quantity}, with {100 * level:g}% interval", ylim=(-0.7, len(rows) - 0.3))
    subject = quantity if len(rows) == len(values) else f"the {len(rows)} strongest {quantity}"
    return _titled(ax, f"{subject.capitalize()}s", posterior, mode)


def _label_cells(ax: Axes, axis: str, labels: Labels, modes: range, most: int) -> None:
    """Name an axis that runs through the combinations of these modes' levels, in C order."""
    levels = [style.clipped(labels.texts(mode), 16) for mode in modes]
    style.label_ticks(ax, axis, list(map(" / ".join, itertools.product(*levels))), most)
    names = [style.mode_name(labels, mode, 20) for mode in modes]
    set_label = ax.set_xlabel if axis == "x" else ax.set_ylabel
    set_label(" / ".join(names), **PLAIN)


def contrast(
    posterior: Posterior,
    weights: str | ArrayLike | Mapping[str, float],
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """An effect on each cell: with its interval for a few cells or one mode, else as a heat map.

    A cell is marked if it is a discovery at a false discovery rate of `1 − level`. A cell
    with no standard error, such as a constant one, is grey and does not count towards that rate.

    Args:
        posterior: A posterior that was fitted with a design.
        weights: As for `Posterior.contrast`.
        level: The probability of each interval.
        ax: The axes to draw on.

    Returns:
        The axes.
    """
    labels = posterior.fitted.metadata.labels
    modes = range(len(labels.dims))
    estimate = posterior.contrast(weights)
    lower, upper = map(np.ravel, estimate.interval(level))
    values = np.ravel(estimate.value)
    p_values = np.ravel(estimate.p_value)
    is_found = adjusted(p_values) < 1 - level
    is_untested = np.isnan(p_values)

    if len(values) <= MOST_LABELS or len(values) == max(labels.dims):
        mark = "Red"
        places = np.arange(len(values))
        width, area = (1.2, 16) if len(values) < _CROWDED_CELLS else (0.3, 2)
        colours = np.select([is_untested, is_found], ["#aaaaaa", ALERT], INK)
        ax = style.axes(ax, (7, 4.5))
        ax.axhline(0, **GUIDE)
        ax.vlines(places, lower, upper, colors=list(colours), linewidth=width)
        ax.scatter(places, values, s=area, c=colours)
        ax.set(xlim=(-0.6, len(values) - 0.4), ylabel=f"effect, with {100 * level:g}% interval")
        _label_cells(ax, "x", labels, modes, MOST_LABELS)
        style.open_frame(ax)
    else:
        mark = "Dots"
        grid = np.where(is_untested, np.nan, values).reshape(labels.dims[0], -1)
        limit = np.nanmax(np.abs(grid), initial=0) or 1
        rows, columns = np.nonzero(is_found.reshape(grid.shape))
        ax = style.axes(ax, (7, 4.5))
        style.heat_map(ax, grid, -limit, limit, "effect")
        ax.set_aspect("auto")
        ax.scatter(columns, rows, s=min(10, 4000 / grid.size), color="black", linewidths=0)
        _label_cells(ax, "y", labels, modes[:1], _MOST_MAP_TICKS)
        _label_cells(ax, "x", labels, modes[1:], _MOST_MAP_TICKS)

    name = "a contrast"
    if isinstance(weights, str):  # It stays distinct from the other columns, in figures nearby.
        name = style.clipped([*posterior.fitted.mean.names, weights], 40)[-1]
    key = f"{mark}: discoveries at a false discovery rate of {100 - 100 * level:.3g}%"
    if is_untested.any():
        key += ". Grey: no standard error"
    ax.set_title(f"Effect of {name}\n{key}", fontsize=10, **PLAIN)
    return ax
