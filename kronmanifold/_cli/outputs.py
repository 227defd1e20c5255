"""The files that `kronmanifold fit` writes. A label stays text in each of them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from kronmanifold._atomic import replacing
from kronmanifold._checks import optional_module
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._warnings import SkippedWarning, warn

from . import tables
from .results import Results

_STEM_LENGTH = 40
_DOTS_PER_INCH = 200
# The figure of intervals shows so many pairs of levels by default.
_MOST_PAIRS = 20


class _Drawing(NamedTuple):
    """A figure to write. `draw` takes its panel, or an array of its panels, as `ax`."""

    name: str
    inches: tuple[float, float]
    draw: Callable[..., object]
    panels: int = 1


def _stem(index: int, name: str) -> str:
    """The index keeps apart the names that differ only in what a file name cannot hold."""
    safe = re.sub(r"\W+", "_", name)[:_STEM_LENGTH].strip("_")
    return f"{index}-{safe or 'mode'}"


def _mode_stem(posterior: Posterior, mode: int) -> str:
    return _stem(mode, posterior.fitted.metadata.labels.name(mode))


def _inert(label: str) -> str:
    """The label, behind an apostrophe if a spreadsheet would run it as a formula."""
    starts_as_formula = re.match(r"[\t\r]|\s*[=+\-@＝＋－＠]", label)
    is_negative_number = re.fullmatch(r"-[\d.]+(e[-+]\d+)?", label)
    return "'" + label if starts_as_formula and not is_negative_number else label


def _write_table(path: Path, rows: Iterable[Sequence[object]]) -> Path:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            writer.writerow([_inert(entry) if isinstance(entry, str) else entry for entry in row])
        text.detach()
    return path


def _mode_drawings(
    plot: ModuleType, posterior: Posterior, mode: int, level: float
) -> Iterator[_Drawing]:
    """A long mode has one figure, by lag. A mode of one level has none, and any other has four."""
    size = posterior.dims[mode]
    stem = _mode_stem(posterior, mode)
    intervals = partial(plot.intervals, posterior, mode, level=level)
    if posterior.fitted.is_long(mode):
        yield _Drawing(f"{stem}-correlation", (6, 3.6), intervals)
    elif size > 1:
        side = min(4 + size / 10, 8.0)
        inches_by_kind = {
            "correlation": (side + 1, side),
            "eigenvalues": (5, 3.4),
            "eigenvectors": (side + 0.5, side - 1),
        }
        for kind, inches in inches_by_kind.items():
            yield _Drawing(f"{stem}-{kind}", inches, partial(getattr(plot, kind), posterior, mode))
        pairs = min(size * (size - 1) // 2, _MOST_PAIRS)
        yield _Drawing(f"{stem}-intervals", (7, 1.4 + 0.22 * pairs), intervals)


def _drawings(results: Results, level: float) -> Iterator[_Drawing]:
    plot = optional_module("kronmanifold.plot", "plot")
    posterior = results.posterior
    yield _Drawing("convergence", (5, 3.4), partial(plot.convergence, posterior))
    for mode in range(len(posterior.dims)):
        yield from _mode_drawings(plot, posterior, mode, level)
    mean = posterior.fitted.mean
    if mean.columns.coding:
        for index, name in enumerate(mean.names):
            draw = partial(plot.contrast, posterior, name, level=level)
            yield _Drawing(f"coefficient-{_stem(index, name)}", (7, 4.5), draw)
    diagnosis = results.diagnosis
    if diagnosis:
        yield _Drawing("diagnosis", (13, 4), lambda ax: diagnosis.plot(ax), panels=3)


def _write_figures(results: Results, folder: Path, level: float) -> Iterator[Path]:
    for drawing in _drawings(results, level):
        # By now `_drawings` has said how to install Matplotlib, if it is absent.
        from matplotlib.figure import Figure

        figure = Figure(drawing.inches, layout="compressed")
        drawing.draw(ax=figure.subplots(1, drawing.panels))
        for suffix in ("png", "pdf"):
            path = folder / f"{drawing.name}.{suffix}"
            with replacing(path) as file:
                figure.savefig(file, format=suffix, dpi=_DOTS_PER_INCH, bbox_inches="tight")
            yield path


def _tables(results: Results, level: float) -> Iterator[tuple[str, tables.Rows]]:
    """Each table, with the name of its file."""
    posterior = results.posterior
    yield "cells", tables.cell_rows(posterior)
    for mode in range(len(posterior.dims)):
        name = f"{_mode_stem(posterior, mode)}-correlation"
        yield name, tables.correlation_rows(posterior, mode, level)
    if posterior.fitted.mean.columns.coding:
        yield "coefficients", tables.coefficient_rows(posterior, level)
    if posterior.fitted.distribution.parameters:
        yield "parameters", tables.parameter_rows(posterior, level)
    if posterior.fitted.distribution.noise:
        yield "noise", tables.noise_rows(posterior)
    if results.selection:
        yield "selection", tables.selection_rows(results.selection)


def write_all(results: Results, folder: Path, level: float) -> list[Path]:
    """Write the posterior, the tables and the figures, and return their paths."""
    folder.mkdir(parents=True, exist_ok=True)
    saved = folder / "posterior.npz"
    results.posterior.save(saved)
    files = [saved]
    for name, rows in _tables(results, level):
        files.append(_write_table(folder / f"{name}.csv", rows))
    try:
        files += _write_figures(results, folder, level)
    except ImportError as error:
        warn(f"No figures were drawn. {error}", SkippedWarning)
    return files
