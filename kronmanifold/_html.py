"""Pieces of HTML, for notebooks and the command's report. Each escapes the text that it takes."""

from collections.abc import Iterable, Sequence
from html import escape

# These classes stop Jupyter's MathJax from reading a label with dollar signs as a formula.
NO_MATH = "tex2jax_ignore mathjax_ignore"


def lines(texts: Iterable[str]) -> str:
    return "<br/>\n".join(map(escape, texts))


def preformatted(text: str) -> str:
    """Text that keeps its lines and its columns."""
    return f'<pre class="{NO_MATH}">{escape(text)}</pre>'


def _row(labels: Sequence[str], numbers: Sequence[str]) -> str:
    cells = [f"<th>{escape(label)}</th>" for label in labels]
    cells += [f"<td>{escape(number)}</td>" for number in numbers]
    return f"<tr>{''.join(cells)}</tr>"


def table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Sequence[str] = (),
    label_columns: int = 0,
) -> str:
    """A table with notes below it. The first `label_columns` entries of a row are its headings."""
    head = _row(headings, [])
    body = "\n".join(_row(row[:label_columns], row[label_columns:]) for row in rows)
    below = f"<p>{lines(notes)}</p>\n" if notes else ""
    return (
        f'<div class="{NO_MATH}">\n<table class="dataframe">\n'
        f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>\n{below}</div>"
    )
