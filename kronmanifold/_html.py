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


def _row(entries: Sequence[str], label_columns: int, text_columns: Sequence[int]) -> str:
    cells = []
    for column, entry in enumerate(entries):
        tag = "th" if column < label_columns else "td"
        marking = ' class="text"' if column in text_columns else ""
        cells.append(f"<{tag}{marking}>{escape(entry)}</{tag}>")
    return f"<tr>{''.join(cells)}</tr>"


def table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    notes: Sequence[str] = (),
    label_columns: int = 0,
    text_columns: Sequence[int] = (),
) -> str:
    """A table with notes below it. The first `label_columns` entries of a row are its headings.

    The cells of the `text_columns` have the class `text`, by which a page can align them.
    """
    head = _row(headings, len(headings), text_columns)
    body = "\n".join(_row(row, label_columns, text_columns) for row in rows)
    below = f"<p>{lines(notes)}</p>\n" if notes else ""
    return (
        f'<div class="{NO_MATH}">\n<table class="dataframe">\n'
        f"<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>\n{below}</div>"
    )
