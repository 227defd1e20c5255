"""The files that `kronmanifold fit` writes. A label stays text in each of them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from kronmanifold._archive import replacing
from kronmanifold._checks import optional_module
from kronmanifold._results.posterior import Posterior
from kronmanifold._warnings import SkippedWarning, warn

from . import averages, groups, tables
from .extras import optional
from .results import Results

_STEM_LENGTH = 40
_DOTS_PER_INCH = 200
_MARGIN_INCHES = 0.1
# The figure of intervals shows so many pairs of levels by default.
_MOST_PAIRS = 20
# The report shows a table whole if it has at most so many rows.
_MOST_ROWS = 30
# Of a longer one it shows the first rows or, if the table has blocks, the first of each.
_ABRIDGED_ROWS = 12
_ROWS_PER_BLOCK = 4


class WrittenTable(NamedTuple):
    """A CSV of `row_count` rows, and as much of it as the report shows."""

    title: str
    path: Path
    headings: Sequence[str | float]
    shown_rows: list[Sequence[str | float]]
    row_count: int


class WrittenFigure(NamedTuple):
    title: str
    png: Path
    pdf: Path
    width_in_inches: float


class Written(NamedTuple):
    """What is in the folder."""

    posterior: Path
    tables: list[WrittenTable]
    figures: list[WrittenFigure]

    @property
    def files(self) -> list[Path]:
        paths = [self.posterior, *(table.path for table in self.tables)]
        for figure in self.figures:
            paths += [figure.png, figure.pdf]
        return paths


class _Table(NamedTuple):
    """A table to write into the file `name`. Rows that share their first `keys` are a block."""

    name: str
    title: str
    rows: tables.Rows
    keys: int = 0


class _Drawing(NamedTuple):
    """A figure to write. `draw` takes its panel, or an array of its panels, as `ax`."""

    name: str
    title: str
    inches: tuple[float, float]
    draw: Callable[..., object]
    panels: int = 1


def _stem(index: int, name: str) -> str:
    """The index keeps apart the names that differ only in what a file name cannot hold."""
    safe = re.sub(r"\W+", "_", name)[:_STEM_LENGTH].strip("_")
    return f"{index}-{safe or 'mode'}"


def _mode_name(posterior: Posterior, mode: int) -> str:
    return posterior.fitted.metadata.labels.name(mode)


def _mode_stem(posterior: Posterior, mode: int) -> str:
    return _stem(mode, _mode_name(posterior, mode))


def _inert(label: str) -> str:
    """The label, behind an apostrophe if a spreadsheet would run it as a formula."""
    starts_as_formula = re.match(r"[\t\r]|\s*[=+\-@＝＋－＠]", label)
    is_negative_number = re.fullmatch(r"-[\d.]+(e[-+]\d+)?", label)
    return "'" + label if starts_as_formula and not is_negative_number else label


def _inert_row(row: Sequence[str | float]) -> list[str | float]:
    return [_inert(entry) if isinstance(entry, str) else entry for entry in row]


def _write_table(table: _Table, folder: Path) -> WrittenTable:
    path = folder / f"{table.name}.csv"
    headings = next(table.rows)
    most_per_block = _ROWS_PER_BLOCK if table.keys else _ABRIDGED_ROWS
    block_sizes: Counter[tuple[str | float, ...]] = Counter()
    first_rows = []
    abridged = []
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(_inert_row(headings))
        for index, row in enumerate(table.rows):
            writer.writerow(_inert_row(row))
            if index < _MOST_ROWS:
                first_rows.append(row)
            block = tuple(row[: table.keys])
            block_sizes[block] += 1
            if block_sizes[block] <= most_per_block:
                abridged.append(row)
        text.detach()
    row_count = block_sizes.total()
    shown_rows = first_rows if row_count <= _MOST_ROWS else abridged
    return WrittenTable(table.title, path, headings, shown_rows, row_count)


def _mode_drawings(
    plot: ModuleType, posterior: Posterior, mode: int, level: float
) -> Iterator[_Drawing]:
    """A long mode has one figure, by lag. A mode of one level has none, and any other has four."""
    size = posterior.dims[mode]
    stem = _mode_stem(posterior, mode)
    name = _mode_name(posterior, mode)
    intervals = partial(plot.intervals, posterior, mode, level=level)
    if posterior.fitted.is_long(mode):
        yield _Drawing(f"{stem}-correlation", f"{name}: correlation by lag", (6, 3.6), intervals)
    elif size > 1:
        side = min(4 + size / 10, 8.0)
        inches_by_kind = {
            "correlation": (side + 1, side),
            "eigenvalues": (5, 3.4),
            "eigenvectors": (side + 0.5, side - 1),
        }
        for kind, inches in inches_by_kind.items():
            draw = partial(getattr(plot, kind), posterior, mode)
            yield _Drawing(f"{stem}-{kind}", f"{name}: {kind}", inches, draw)
        pairs = min(size * (size - 1) // 2, _MOST_PAIRS)
        yield _Drawing(
            f"{stem}-intervals", f"{name}: intervals", (7, 1.4 + 0.22 * pairs), intervals
        )


def _drawings(results: Results, level: float) -> Iterator[_Drawing]:
    plot = optional_module("kronmanifold.plot", "plot")
    posterior = results.posterior
    mean = posterior.fitted.mean
    if mean.columns.coding:
        for index, name in enumerate(mean.names):
            draw = partial(plot.contrast, posterior, name, level=level)
            yield _Drawing(
                f"coefficient-{_stem(index, name)}", f"Coefficient {name}", (7, 4.5), draw
            )
    for mode in range(len(posterior.dims)):
        if not posterior.fitted.is_undetermined(mode):
            yield from _mode_drawings(plot, posterior, mode, level)
    yield _Drawing("convergence", "Convergence", (5, 3.4), partial(plot.convergence, posterior))
    diagnosis = results.diagnosis
    if diagnosis:
        yield _Drawing("diagnosis", "Diagnosis", (13, 4), lambda ax: diagnosis.plot(ax), panels=3)


def _write_figure(drawing: _Drawing, folder: Path) -> WrittenFigure:
    # By now `_drawings` has said how to install Matplotlib, if it is absent.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(drawing.inches, dpi=_DOTS_PER_INCH, layout="compressed")
    FigureCanvasAgg(figure)
    drawing.draw(ax=figure.subplots(1, drawing.panels))
    # The layout takes longer than the drawing, so it is worked out once for both files.
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    bounds = figure.get_tightbbox().padded(_MARGIN_INCHES)
    paths = {suffix: folder / f"{drawing.name}.{suffix}" for suffix in ("png", "pdf")}
    for suffix, path in paths.items():
        with replacing(path) as file:
            figure.savefig(file, format=suffix, dpi=_DOTS_PER_INCH, bbox_inches=bounds)
    return WrittenFigure(drawing.title, paths["png"], paths["pdf"], drawing.inches[0])


def _tables(results: Results, level: float) -> Iterator[_Table]:
    posterior = results.posterior
    yield _Table("cells", "Cells", tables.cell_rows(posterior))
    for mode in range(len(posterior.dims)):
        name = f"{_mode_stem(posterior, mode)}-correlation"
        title = f"{_mode_name(posterior, mode)}: correlations"
        yield _Table(name, title, tables.correlation_rows(posterior, mode, level))
    if posterior.fitted.mean.columns.coding:
        rows = tables.coefficient_rows(posterior, level)
        yield _Table("coefficients", "Coefficients", rows, keys=1)
    if posterior.fitted.distribution.parameters:
        rows = tables.parameter_rows(posterior, level)
        yield _Table("parameters", "Parameters of the structures", rows)
    if posterior.fitted.distribution.noise:
        yield _Table("noise", "Signal and noise", tables.noise_rows(posterior))
    if results.selection:
        yield _Table("selection", "Candidate models", tables.selection_rows(results.selection))


def _extra_tables(results: Results, level: float) -> Iterator[_Table]:
    """The tables whose failure is only a warning."""
    posterior = results.posterior
    if any(effect.over is not None for effect in results.effects):
        rows = averages.average_rows(posterior, results.effects, level)
        yield _Table("averages", "Coefficients averaged over a mode", rows, keys=2)
        rows = averages.joint_test_rows(posterior, results.effects)
        yield _Table(
            "joint-tests", "Joint tests that a coefficient is zero throughout", rows, keys=2
        )
    if results.groups:
        yield _Table("groups", "Groups: tests", groups.group_test_rows(results.groups))
        for mode in results.groups.details.by_mode:
            title = f"Groups: correlations of {_mode_name(posterior, mode)}"
            rows = groups.pair_rows(results.groups, mode)
            yield _Table(f"{_mode_stem(posterior, mode)}-groups", title, rows)
    for mode in results.partial_modes:
        name = f"{_mode_stem(posterior, mode)}-partial-correlation"
        title = f"{_mode_name(posterior, mode)}: partial correlations"
        yield _Table(name, title, tables.partial_correlation_rows(posterior, mode, level))


def _group_drawings(results: Results) -> Iterator[_Drawing]:
    """One figure, so that the modes share a scale of colours."""
    comparison = results.groups
    if comparison and comparison.modes:
        panels = len(comparison.modes)
        title = "Differences between the groups' correlations"
        inches = (5.6 * panels, 4.8)
        yield _Drawing("groups", title, inches, lambda ax: comparison.plot(axes=ax), panels)


def write_all(results: Results, folder: Path, level: float) -> Written:
    """Write the posterior, the tables and the figures."""
    saved = folder / "posterior.npz"
    results.posterior.save(saved)
    written_tables = [_write_table(table, folder) for table in _tables(results, level)]
    for table in _extra_tables(results, level):
        with optional(f"{table.name}.csv"):
            written_tables.append(_write_table(table, folder))
    figures = []
    try:
        for drawing in _drawings(results, level):
            figures.append(_write_figure(drawing, folder))
    except ImportError as error:
        warn(f"No figures were drawn. {error}", SkippedWarning)
    else:
        for drawing in _group_drawings(results):
            with optional(f"the figure {drawing.name}.png"):
                figures.append(_write_figure(drawing, folder))
    return Written(saved, written_tables, figures)
