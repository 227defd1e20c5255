"""`report.html`: one page with all that the command found. It needs no network and no script."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from urllib.parse import quote

from kronmanifold import __version__, _html
from kronmanifold._archive import replacing

from . import averages
from .outputs import Written, WrittenFigure, WrittenTable
from .results import Results
from .tables import as_texts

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
th.text, td.text { text-align: left; }
thead th { border-bottom: 1px solid #888; }
tbody tr:nth-child(even) { background: #f5f5f5; }
figure { display: inline-block; vertical-align: top; margin: 0 1.5rem 1.5rem 0; max-width: 100%; }
img { max-width: 100%; }
figcaption, .source { color: #555; font-size: 13px; margin: 0.3rem 0; }
"""
# Two figures of 7 inches fit side by side.
_PIXELS_PER_INCH = 72
_LEADING = ["coefficients", "averages", "joint-tests", "groups", "cells"]


def _link(path: Path) -> str:
    """To a file in the report's own folder."""
    return f'<a href="{quote(path.name)}">{escape(path.name)}</a>'


def _subheading(title: str) -> str:
    return f"<h3>{escape(title)}</h3>"


def _printed(title: str, text: str) -> str:
    return _subheading(title) + _html.preformatted(text)


def _notes(notes: Sequence[str]) -> Iterator[str]:
    if notes:
        items = "".join(f"<li>{escape(note)}</li>" for note in notes)
        yield f"<ul>{items}</ul>"


def _summary(results: Results, level: float) -> Iterator[str]:
    yield _printed("The fit", results.printed(results.posterior))
    effects = averages.in_words(results.posterior, results.effects, level)
    if effects:
        yield _printed("Effects across cells", effects)


def _verdicts(results: Results) -> Iterator[str]:
    if results.groups:
        yield _printed("Do the groups differ in covariance?", results.printed(results.groups))
    if results.diagnosis:
        yield _printed("Does the model hold?", results.printed(results.diagnosis))
    if results.selection:
        yield _printed("Which model predicts best?", results.printed(results.selection))


def _table(table: WrittenTable) -> str:
    """Columns that say nothing are dropped: an empty one, and a method that all rows share."""
    shown = len(table.shown_rows)
    source = f"From {_link(table.path)}."
    if shown < table.row_count:
        extent = f"These are {shown} of {table.row_count:,} rows."
        source = f"{extent} {_link(table.path)} has all."
    columns = list(zip(table.headings, *table.shown_rows, strict=True))
    if shown:
        columns = [column for column in columns if set(column[1:]) != {""}]
    heading, *methods = columns[-1]
    if heading == "method" and len(set(methods)) == 1:
        source += f" Standard errors: {escape(str(methods[0]))}."
        columns.pop()
    of_text = [
        index
        for index, column in enumerate(columns)
        if all(isinstance(entry, str) for entry in column)
    ]
    headings, *rows = map(as_texts, zip(*columns, strict=True))
    body = _html.table(headings, rows, text_columns=of_text)
    return f'{_subheading(table.title)}\n{body}\n<p class="source">{source}</p>'


def _answers_first(tables: Sequence[WrittenTable]) -> list[WrittenTable]:
    """The effects lead, and a mode's tables stand together, as their files' names order them."""

    def place(table: WrittenTable) -> tuple[int, str]:
        name = table.path.stem
        return (_LEADING.index(name), "") if name in _LEADING else (len(_LEADING), name)

    return sorted(tables, key=place)


def _figure(figure: WrittenFigure) -> str:
    encoded = base64.b64encode(figure.png.read_bytes()).decode("ascii")
    title = escape(figure.title)
    width = round(_PIXELS_PER_INCH * figure.width_in_inches)
    return (
        f'<figure style="width: {width}px">'
        f'<img alt="{title}" src="data:image/png;base64,{encoded}"/>'
        f"<figcaption>{title} ({_link(figure.pdf)})</figcaption></figure>"
    )


def _page(title: str, introduction: str, sections: dict[str, list[str]]) -> str:
    """The sections are HTML, by their headings. An empty one is left out."""
    links = []
    body = []
    for heading, parts in sections.items():
        if parts:
            anchor = heading.lower()
            links.append(f'<a href="#{anchor}">{heading}</a>')
            body += [f'<h2 id="{anchor}">{heading}</h2>', *parts]
    lines = [
        "<!DOCTYPE html>",
        '<html lang="en"><head><meta charset="utf-8"/>',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}"/>',
        '<meta name="viewport" content="width=device-width, initial-scale=1"/>',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1><p>{escape(introduction)}</p>",
        f"<nav>{' '.join(links)}</nav>",
        *body,
        "</body></html>\n",
    ]
    return "\n".join(lines)


def write_report(
    path: Path, source: str, results: Results, written: Written, notes: Sequence[str], level: float
) -> None:
    """Write the page about the file named `source`. The `notes` are the command's warnings."""
    sections = {
        "Warnings": list(_notes([*notes, *results.skipped])),
        "Summary": list(_summary(results, level)),
        "Verdicts": list(_verdicts(results)),
        "Tables": list(map(_table, _answers_first(written.tables))),
        "Figures": list(map(_figure, written.figures)),
    }
    introduction = (
        f"Written by kronmanifold {__version__}. "
        f"In the tables, lower and upper are the ends of a {100 * level:g}% interval."
    )
    page = _page(f"A fit of {source}", introduction, sections)
    with replacing(path) as file:
        # A file's name can hold bytes that are no text.
        file.write(page.encode("utf-8", "backslashreplace"))
