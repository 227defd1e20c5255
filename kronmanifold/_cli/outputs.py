"""The files that `kronmanifold fit` writes. A label stays text in each of them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from kronmanifold._atomic import replacing
from kronmanifold._checks import optional_module
from kronmanifold._inference.posterior.posterior import Posterior
from kronmanifold._warnings import SkippedWarning, warn

from . import tables
from .results import Results

# A file's name, its size in inches, its number of panels, and what draws on those.
Drawing = tuple[str, tuple[float, float], int, Callable[..., Any]]


def _stem(index: int, name: str) -> str:
    """The index keeps apart the names that differ only in what a file name cannot hold."""
    return f"{index}-" + (re.sub(r"\W+", "_", name)[:40].strip("_") or "mode")


def _inert(label: str) -> str:
    """The label, behind an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = re.match(r"[\t\r]|\s*[=+\-@＝＋－＠]", label) and not re.fullmatch(
        r"-[\d.]+(e[-+]\d+)?", label
    )
    return "'" + label if is_formula else label


def _write_table(path: Path, rows: Iterable[Sequence[Any]]) -> Path:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_inert(v) if isinstance(v, str) else v for v in row] for row in rows)
        text.detach()
    return path


def _mode_drawings(plot: Any, posterior: Posterior, mode: int, level: float) -> Iterator[Drawing]:
    size, stem = posterior.dims[mode], _stem(mode, posterior.fitted.metadata.labels.name(mode))
    side, intervals = min(4 + size / 10, 8.0), partial(plot.intervals, posterior, mode, level=level)
    if posterior.fitted.is_long(mode):
        yield f"{stem}-correlation", (6, 3.6), 1, intervals
    elif size > 1:
        sizes = {
            "correlation": (side + 1, side),
            "eigenvalues": (5, 3.4),
            "eigenvectors": (side + 0.5, side - 1),
        }
        for kind, inches in sizes.items():
            yield f"{stem}-{kind}", inches, 1, partial(getattr(plot, kind), posterior, mode)
        yield f"{stem}-intervals", (7, 1.4 + 0.22 * min(size * (size - 1) / 2, 20)), 1, intervals


def _drawings(results: Results, level: float) -> Iterator[Drawing]:
    plot, posterior = optional_module("kronmanifold.plot", "plot"), results.posterior
    yield "convergence", (5, 3.4), 1, partial(plot.convergence, posterior)
    for mode in range(len(posterior.dims)):
        yield from _mode_drawings(plot, posterior, mode, level)
    for index, name in enumerate(
        posterior.fitted.mean.names if posterior.fitted.mean.columns.coding else ()
    ):
        yield (
            f"coefficient-{_stem(index, name)}",
            (7, 4.5),
            1,
            partial(plot.contrast, posterior, name, level=level),
        )
    if diagnosis := results.diagnosis:
        yield "diagnosis", (13, 4), 3, lambda ax: diagnosis.plot(ax)


def _write_figures(results: Results, folder: Path, level: float) -> Iterator[Path]:
    for name, inches, panels, draw in _drawings(results, level):
        from matplotlib.figure import Figure

        figure = Figure(inches, layout="compressed")
        draw(ax=figure.subplots(1, panels))
        for suffix in ("png", "pdf"):
            with replacing(folder / f"{name}.{suffix}") as file:
                figure.savefig(file, format=suffix, dpi=200, bbox_inches="tight")
            yield folder / f"{name}.{suffix}"


def write_all(results: Results, folder: Path, level: float) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    posterior, files = results.posterior, [folder / "posterior.npz"]
    posterior.save(files[0])
    fitted, contents = posterior.fitted, {"cells": tables.cell_rows(posterior)}
    for mode in range(len(posterior.dims)):
        name = f"{_stem(mode, fitted.metadata.labels.name(mode))}-correlation"
        contents[name] = tables.correlation_rows(posterior, mode, level)
    if fitted.mean.columns.coding:
        contents["coefficients"] = tables.coefficient_rows(posterior, level)
    if fitted.distribution.parameters:
        contents["parameters"] = tables.parameter_rows(posterior, level)
    if results.selection:
        contents["selection"] = iter([results.selection.rows[0]._fields, *results.selection.rows])
    files += [_write_table(folder / f"{name}.csv", rows) for name, rows in contents.items()]
    try:
        files += _write_figures(results, folder, level)
    except ImportError as error:
        warn(f"No figures were drawn. {error}", SkippedWarning)
    return files
