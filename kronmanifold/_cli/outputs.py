"""The files that `kronmanifold fit` writes. A label stays text in each of them."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from .._atomic import replacing
from .._checks import optional_module
from .._posterior.posterior import Posterior
from .._warnings import SkippedWarning, warn


def _stem(posterior: Posterior, mode: int) -> str:
    """The index keeps apart the modes whose names differ only in what a file name cannot hold."""
    return f"{mode}-" + (
        re.sub(r"\W+", "_", posterior.fitted.metadata.labels.name(mode))[:40].strip("_") or "mode"
    )


def _inert(label: str) -> str:
    """The label, behind an apostrophe if a spreadsheet would run it as a formula."""
    is_formula = re.match(r"[\t\r]|\s*[=+\-@＝＋－＠]", label) and not re.fullmatch(
        r"-[\d.]+(e[-+]\d+)?", label
    )
    return "'" + label if is_formula else label


def _write_correlations(posterior: Posterior, mode: int, level: float, path: Path) -> Path:
    labels = [_inert(text) for text in posterior.fitted.metadata.labels.texts(mode)]
    columns = [posterior.fitted.correlation(mode), *posterior.fitted.interval(mode, level)]
    text = io.StringIO(newline="")
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["first", "second", "correlation", "lower", "upper"])
    for a, b in itertools.combinations(range(len(labels)), 2):
        writer.writerow([labels[a], labels[b], *(float(column[a, b]) for column in columns)])
    with replacing(path) as file:
        file.write(text.getvalue().encode())
    return path


def _write_figures(posterior: Posterior, folder: Path, level: float) -> Iterator[Path]:
    plot = optional_module("kronmanifold.plot", "plot")
    from matplotlib.figure import Figure

    drawings = [("convergence", (5.0, 3.4), lambda ax: plot.convergence(posterior, ax=ax))]
    for mode, size in enumerate(posterior.dims):
        side = min(4 + size / 10, 8.0)
        kinds = {
            "correlation": (
                (side + 1, side),
                lambda ax, k=mode: plot.correlation(posterior, k, ax=ax),
            ),
            "eigenvalues": ((5.0, 3.4), lambda ax, k=mode: plot.eigenvalues(posterior, k, ax=ax)),
            "eigenvectors": (
                (side + 0.5, side - 1),
                lambda ax, k=mode: plot.eigenvectors(posterior, k, ax=ax),
            ),
            "intervals": (
                (7.0, 1.4 + 0.22 * min(size * (size - 1) / 2, 20)),
                lambda ax, k=mode: plot.intervals(posterior, k, level=level, ax=ax),
            ),
        }
        if size > 1:
            drawings += [
                (f"{_stem(posterior, mode)}-{kind}", *rest) for kind, rest in kinds.items()
            ]
    for name, inches, draw in drawings:
        figure = Figure(inches, layout="compressed")
        draw(figure.add_subplot())
        for suffix in ("png", "pdf"):
            with replacing(folder / f"{name}.{suffix}") as file:
                figure.savefig(file, format=suffix, dpi=200, bbox_inches="tight")
            yield folder / f"{name}.{suffix}"


def write_all(posterior: Posterior, folder: Path, level: float) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / "posterior.npz"]
    posterior.save(files[0])
    for mode in range(len(posterior.dims)):
        path = folder / f"{_stem(posterior, mode)}-correlation.csv"
        files.append(_write_correlations(posterior, mode, level, path))
    try:
        files += _write_figures(posterior, folder, level)
    except ImportError as error:
        warn(f"No figures were drawn. {error}", SkippedWarning)
    return files
