"""Pieces of HTML, for notebooks. Each escapes the text that it takes."""

from collections.abc import Iterable, Sequence
from html import escape

# These classes stop Jupyter's MathJax from reading a label with dollar signs as a formula.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def preformatted(text: str) -> str:
    """Text that keeps its lines and its columns."""
    return f'<pre class="{_NO_MATH}">{escape(text)}</pre>'


def _row(entries: Sequence[str], label_columns: int) -> str:
    labels = [f"<th>{escape(entry)}</th>" for entry in entries[:label_columns]]
    values = [f"<td>{escape(entry)}</td>" for entry in entries[label_columns:]]
    return f"<tr>{''.join(labels + values)}</tr>"


def table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], notes: Sequence[str], label_columns: int
) -> str:
    """A table with notes below it. The first `label_columns` entries of a row are its headings."""
    head = _row(headings, len(headings))
    body = "\n".join(_row(row, label_columns) for row in rows)
    lines = "<br/>\n".join(map(escape, notes))
    below = f"<p>{lines}</p>\n" if notes else ""
    return (
        f'<div class="{_NO_MATH}">\n<table class="dataframe">\n'
        f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>\n{below}</div>"
    )
