"""The command's results for a reader: as text, as JSON, and as one page with their figures.

The page, `report.html`, needs no network and no script.
"""

import base64
import itertools
import json
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path
from types import ModuleType
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from kronmanifold import __version__
from kronmanifold._checks import optional_module
from kronmanifold._results.posterior import Posterior
from kronmanifold._results.shared_mean import SharedMean
from kronmanifold._results.summary import summary
from kronmanifold._text import WIDTH
from kronmanifold._tools.diagnosis import findings, next_call
from kronmanifold._warnings import SkippedWarning, warn

from . import tables
from .tables import Effect, Results, Table
from .wording import in_flags, optional

_ROUNDED: dict[str, Any] = {"index": False, "float_format": "{:.4g}".format, "na_rep": "nan"}
_MOST_PRINTED_ROWS = 40
# The page shows a table whole up to so many rows. Of a longer one it shows the first rows or, if
# the table has blocks, the first of each.
_MOST_ROWS = 30
_ABRIDGED_ROWS = 12
_ROWS_PER_BLOCK = 4
_DIAGNOSIS_KEYS = (
    "covariance_p",
    "tails_p",
    "independence_p",
    "tail_df",
    "separability",
    "autocorrelation",
    "volatility_p",
    "volatility_autocorrelation",
    "correlation_p",
    "correlation_shift",
    "relations",
    "noise",
)
_DOTS_PER_INCH = 200
_PAGE_PIXELS_PER_INCH = 72  # Two figures of 7 inches fit side by side.
_MARGIN_INCHES = 0.1
# All text is escaped. This policy also has the browser refuse any script and any request.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; }
h1, h3, figcaption, li { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem; }
h3 { font-size: 1rem; margin: 1.6rem 0 0.4rem; }
nav a { margin-right: 1rem; }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 13px; }
pre, div { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.6rem; text-align: right; }
thead th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f5f5; }
figure { display: inline-block; vertical-align: top; margin: 0 1.5rem 1.5rem 0; max-width: 100%; }
img { max-width: 100%; }
figcaption, .source { color: #555; font-size: 13px; margin: 0.3rem 0; }
"""


# Text


def _printed(result: object, results: Results) -> str:
    """One of the library's results, with its remedies as flags."""
    return in_flags(str(result), results.labels) if result else ""


def _summary(results: Results) -> str:
    """The posterior's summary, which leaves the effects to the answer if that gives them."""
    has_effects = any("method" in table.frame for table in results.answers)
    return _printed(summary(results.posterior.fitted, with_effects=not has_effects), results)


def _diagnosis(results: Results) -> str:
    """The diagnosis, without its last line if that recommends the fit that was just made."""
    if not results.diagnosis:
        return ""
    diagnosis = results.diagnosis
    is_made = next_call(diagnosis) == ("fit", diagnosis.details.options)
    return _printed(findings(diagnosis) if is_made else diagnosis, results)


def _choice(results: Results) -> str:
    """How `--select` chose the model, which the summary describes."""
    if not results.selection:
        return ""
    method = results.selection.method
    return f"This model predicted {method} best. selection.csv has the others."


def _effect_in_words(effect: Effect, level: float) -> str:
    """A single average with its interval, or the joint test of several entries."""
    _, over, estimate = effect
    count = np.size(estimate.value)
    if count == 1:
        subject = "the one cell" if over is None else f"average over {over}"
        [value], _, [lower], [upper] = tables.measures(estimate, level).values()
        [p_value] = np.ravel(estimate.p_value)
        interval = f"{100 * level:g}% interval {lower:.4g} to {upper:.4g}"
        return f"{subject}: {value:.4g} ({interval}), p = {p_value:.3g}"
    subject = f"all {count:,} cells" if over is None else f"{count:,} averages over {over}"
    statistic, numerator_df, denominator_df, p_value, note = tables.joint_test(estimate)
    if np.isnan(numerator_df):
        return f"{subject}: no joint test, as {note}"
    test = f"F = {statistic:.4g} on {numerator_df} and {denominator_df:.1f} df"
    remark = f"; it {note}" if note else ""
    return f"{subject}: joint p = {p_value:.3g} ({test}){remark}"


def _effects_in_words(results: Results) -> str:
    """A line for each effect, but for the intercept's and those that the answer has."""
    tabulated = tuple(f"{factor}[" for factor in results.compared)

    def is_news(effect: Effect) -> bool:
        is_difference = effect.coefficient.startswith(tabulated)
        is_in_answer = is_difference and np.size(effect.estimate.value) == 1
        return effect.coefficient != "intercept" and not is_in_answer

    lines = []
    news = filter(is_news, results.effects)
    for coefficient, effects in itertools.groupby(news, lambda own: own.coefficient):
        lines.append(coefficient)
        lines += [f"  {_effect_in_words(effect, results.level)}" for effect in effects]
    return "\n".join(lines)


def _shown(table: Table, most_rows: int) -> tuple[pd.DataFrame, str]:
    """A table as a reader sees it, abridged and without columns that say nothing, and its note."""
    _, _, shown, keys, note = table
    if len(shown) > most_rows:
        blocks = list(shown.columns[:keys])
        shown = shown.groupby(blocks).head(_ROWS_PER_BLOCK) if keys else shown.head(_ABRIDGED_ROWS)
    shown = shown.loc[:, ((shown != "") & shown.notna()).any()]
    if list(shown.columns[-1:]) == ["method"] and shown["method"].nunique() == 1:
        note = f"Standard errors: {shown['method'].iloc[0]}. {note}".strip()
        shown = shown.drop(columns="method")
    return shown, note


def _answer_as_text(table: Table) -> str:
    shown, note = _shown(table, _MOST_PRINTED_ROWS)
    if len(shown) < len(table.frame):
        note += f" These are {len(shown)} of {len(table.frame):,} rows. {table.name}.csv has all."
    lines = [table.title, shown.to_string(**_ROUNDED), *textwrap.wrap(note.strip(), WIDTH)]
    return "\n".join(lines)


def as_text(results: Results) -> str:
    """The command's output: what was asked for, then the fit, and then its checks."""
    coefficients = ""
    count = results.posterior.fitted.mean.coefficients.size
    if results.has_design and not results.answers and count <= _MOST_PRINTED_ROWS:
        # The posterior's summary names the method, which is the same in each row.
        coefficients = tables.coefficients(results).drop(columns="method").to_string(**_ROUNDED)
    parts = [
        *map(_answer_as_text, results.answers),
        coefficients,
        _effects_in_words(results),
        _printed(results.groups, results),
        _summary(results),
        _choice(results),
        _diagnosis(results),
        "\n".join(results.skipped),
    ]
    return "\n\n".join(part for part in parts if part)


# JSON


def _about_mode(posterior: Posterior, mode: int) -> dict[str, object]:
    fitted = posterior.fitted
    eigenvalues = None
    if not (fitted.is_long(mode) or fitted.is_undetermined(mode)):
        eigenvalues = np.linalg.eigvalsh(fitted.correlation(mode))[::-1].tolist()
    return {
        "name": fitted.metadata.labels.name(mode),
        "levels": fitted.metadata.labels.texts(mode),
        "eigenvalues": eigenvalues,
        "structure": fitted.metadata.structures[mode].name,
    }


def _about_effects(posterior: Posterior) -> dict[str, object] | None:
    """The method, and the range of each coefficient's degrees of freedom over the cells."""
    mean = posterior.fitted.mean
    if not isinstance(mean, SharedMean) and (not mean.columns.coding or mean.errors is None):
        return None
    ranges = {}
    for name in mean.names:
        estimate = posterior.contrast(name)
        df = np.ravel(estimate.df)
        known = df[np.isfinite(df)]
        ranges[name] = [float(known.min()), float(known.max())] if len(known) else None
    return {"method": estimate.method, "df": ranges}


def as_json(results: Results, files: Sequence[Path], warnings: Sequence[str]) -> str:
    """The facts of the fit for a program to read."""
    posterior = results.posterior
    fitted = posterior.fitted
    tails = fitted.distribution.tails
    noise = fitted.distribution.noise
    facts: dict[str, Any] = {
        "family": posterior.family,
        "observations": fitted.metadata.count,
        "dims": posterior.dims,
        "ranks": posterior.ranks,
        "missing_share": 1 - fitted.metadata.observed_share,
        "converged": posterior.converged,
        "iterations": posterior.iterations,
        "elbo": posterior.elbo,
        "df": np.asarray(posterior.df).tolist(),
        "separability": posterior.separability,
        "tail_df": tails.df if tails.has_weights else None,
        "noise": {"kind": noise.kind, "at_boundary": noise.is_at_boundary} if noise else None,
        "intervals": "jackknife" if fitted.jackknife else "model",
        "effects": _about_effects(posterior),
        "answers": {table.name: table.frame.to_dict("records") for table in results.answers},
        "joint_tests": tables.joint_tests(results).to_dict("records"),
        "modes": [_about_mode(posterior, mode) for mode in range(len(posterior.dims))],
        **dict.fromkeys(["groups", "diagnosis", "selection", "selection_method"]),
        "skipped": results.skipped,
        "files": list(map(str, files)),
        "warnings": warnings,
    }
    if groups := results.groups:
        facts["groups"] = {key: getattr(groups, key) for key in ("counts", "scales", "draws")}
        facts["groups"]["tests"] = tables.group_tests(groups).to_dict("records")
    if diagnosis := results.diagnosis:
        facts["diagnosis"] = {key: getattr(diagnosis, key) for key in _DIAGNOSIS_KEYS}
        facts["diagnosis"]["outliers"] = list(map(str, diagnosis.outliers))
    if selection := results.selection:
        facts["selection"] = [row._asdict() for row in selection.rows]
        facts["selection_method"] = selection.method
    # JSON has neither NaN nor infinity, so they become null.
    finite = json.loads(json.dumps(facts), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2)


# Figures


def _drawings(results: Results, plot: ModuleType) -> Iterator[tuple[str, str, Callable[[], Any]]]:
    """Each figure's file name, its title, and the call that draws it and returns its axes."""
    posterior = results.posterior
    fitted = posterior.fitted
    for index, (factor, by) in enumerate(results.compared.items()):
        draw = partial(plot.marginal_means, posterior, factor, by, level=results.level)
        yield f"means-{tables.file_stem(index, factor)}", f"Marginal means of {factor}", draw
    for index, name in enumerate(fitted.mean.names if results.has_design else []):
        draw = partial(plot.contrast, posterior, name, level=results.level)
        yield f"coefficient-{tables.file_stem(index, name)}", f"Coefficient {name}", draw
    for mode, name in enumerate(results.modes):
        if posterior.dims[mode] == 1 or fitted.is_undetermined(mode):
            continue
        stem = tables.file_stem(mode, name)
        intervals = partial(plot.intervals, posterior, mode, level=results.level)
        if fitted.is_long(mode):
            yield f"{stem}-correlation", f"{name}: correlation by lag", intervals
            continue
        for kind in "correlation", "eigenvalues", "eigenvectors":
            yield f"{stem}-{kind}", f"{name}: {kind}", partial(getattr(plot, kind), posterior, mode)
        yield f"{stem}-intervals", f"{name}: intervals", intervals
    yield "convergence", "Convergence", partial(plot.convergence, posterior)
    if results.diagnosis:
        yield "diagnosis", "Diagnosis", results.diagnosis.plot
    if results.groups and results.groups.modes:
        yield "groups", "Differences between the groups' correlations", results.groups.plot


def write_figures(results: Results, folder: Path) -> dict[str, str]:
    """Write each figure as PNG and as PDF, and give its HTML for the page, by its name."""
    try:
        plot = optional_module("kronmanifold.plot", "plot")
    except ImportError as error:
        warn(f"No figures were drawn. {error}", SkippedWarning)
        return {}
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    elements = {}
    for name, title, draw in _drawings(results, plot):
        with optional(f"the figure {name}.png"):
            figure = np.ravel(draw())[0].figure
            plt.close(figure)
            # The layout takes longer than the drawing, so it is worked out once for both files.
            figure.set_dpi(_DOTS_PER_INCH)
            figure.draw_without_rendering()
            figure.set_layout_engine(None)
            bounds = figure.get_tightbbox().padded(_MARGIN_INCHES)
            for suffix in "png", "pdf":
                figure.savefig(folder / f"{name}.{suffix}", dpi=_DOTS_PER_INCH, bbox_inches=bounds)
            elements[name] = _figure(folder / f"{name}.png", title, figure.get_figwidth())
    return elements


# The page


def _link(name: str) -> str:
    """A link to a file in the page's own folder."""
    return f'<a href="{quote(name)}">{escape(name)}</a>'


def _figure(png: Path, title: str, inches: float) -> str:
    encoded = base64.b64encode(png.read_bytes()).decode("ascii")
    return (
        f'<figure style="width: {round(_PAGE_PIXELS_PER_INCH * inches)}px">'
        f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}"/>'
        f"<figcaption>{escape(title)} ({_link(f'{png.stem}.pdf')})</figcaption></figure>"
    )


def _table(table: Table) -> str:
    """A table's HTML, or nothing if it holds no number."""
    if not table.frame.infer_objects().select_dtypes("number").notna().any(axis=None):
        return ""
    shown, note = _shown(table, _MOST_ROWS)
    link = _link(f"{table.name}.csv")
    source = f"From {link}."
    if len(shown) < len(table.frame):
        source = f"These are {len(shown)} of {len(table.frame):,} rows. {link} has all."
    body = shown.to_html(escape=True, border=0, **_ROUNDED)
    caption = f'<p class="source">{source} {escape(note)}</p>'
    return f"<h3>{escape(table.title)}</h3>\n<div>{body}</div>\n{caption}"


def _list(notes: list[str]) -> list[str]:
    items = "".join(f"<li>{escape(note)}</li>" for note in notes)
    return [f"<ul>{items}</ul>"] if notes else []


def _texts(by_title: dict[str, str]) -> list[str]:
    """The HTML of each text that is not empty, under its title."""
    return [
        f"<h3>{title}</h3><pre>{escape(text)}</pre>" for title, text in by_title.items() if text
    ]


def as_page(
    results: Results,
    source: str,
    written: list[Table],
    figures: dict[str, str],
    warnings: list[str],
) -> str:
    """The page about a fit of the file named `source`."""
    answers = {table.name: figures.get(table.name, "") + _table(table) for table in results.answers}
    summaries = {
        "The fit": _summary(results),
        "Effects across cells": _effects_in_words(results),
    }
    verdicts = {
        "Do the groups differ in covariance?": _printed(results.groups, results),
        "Does the model hold?": _diagnosis(results),
        "Which model predicts best?": _printed(results.selection, results),
    }
    sections = {
        "Warnings": _list(warnings),
        "Answer": list(answers.values()),
        "Summary": _texts(summaries),
        "Verdicts": _texts(verdicts),
        "Tables": list(map(_table, written)),
        "Figures": [figure for name, figure in figures.items() if name not in answers],
        "Skipped": _list(results.skipped),
    }
    links = []
    body = []
    for heading, parts in sections.items():
        if any(parts):
            links.append(f'<a href="#{heading.lower()}">{heading}</a>')
            body += [f'<h2 id="{heading.lower()}">{heading}</h2>', *parts]
    title = escape(f"A fit of {source}")
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8"/>',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"/>',
        '<meta name="viewport" content="width=device-width, initial-scale=1"/>',
        f"<title>{title}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{title}</h1><p>Written by kronmanifold {__version__}.",
        f"In the tables, lower and upper are the ends of a {100 * results.level:g}% interval.</p>",
        f"<nav>{' '.join(links)}</nav>",
        *body,
        "</body></html>\n",
    ]
    return "\n".join(lines)
