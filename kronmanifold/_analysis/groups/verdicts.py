"""A comparison of groups in words, for a terminal and for a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kronmanifold import _html
from kronmanifold._data.covariate import number_in
from kronmanifold._data.labels import Labels, some
from kronmanifold._text import printable
from kronmanifold._types import Array

from .permutation import chance_of_the_true_split

if TYPE_CHECKING:
    from .group_comparison import GroupComparison

LEVEL = 0.05
UNEVEN_GAPS = (
    "The groups differ in their gaps. So each p-value is the larger of two: one with the gaps "
    "filled by draws, and one with cells hidden to make the gaps alike. The p-values are valid if "
    "the covariance is separable, or if the gaps do not depend on the values, but they have little "
    "power. The correlations assume that it is separable."
)
_MOST_PAIRS = 5
_MOST_GROUPS = 8
_WIDTH = 100
_MOST_TOPIC_LETTERS = 24


class _Finding(NamedTuple):
    """A topic, and one or more lines on it. They are plain text, whatever the labels hold."""

    topic: str
    lines: list[str]


def p_text(p_value: float) -> str:
    return f"p = {p_value:.3f}" if p_value >= 0.001 else f"p = {p_value:.2g}"


def group_names(result: "GroupComparison") -> list[str]:
    """The groups in a sentence, where a bare code would read as a number."""
    return [name if number_in(name) is None else f"group {name}" for name in result.groups]


def structure_caveat(labels: Labels, modes: Sequence[int]) -> str:
    """What it means that these modes' gaps were filled under their structures."""
    named = some([labels.describe(mode) for mode in modes])
    return (
        f"In {named}, the data cannot be fitted without the structure, so it filled the gaps. That "
        "would draw the correlations towards the structure, so they are NaN, and the mode is "
        "tested only as a whole. To compare its pairs, drop or average some levels."
    )


def _heading(result: "GroupComparison") -> str:
    counts = zip(group_names(result), result.counts.values(), strict=True)
    groups = [f"{name} (n = {count:,})" for name, count in counts]
    return f"Covariance of {some(groups, _MOST_GROUPS)}, from {result.draws:,} shuffles"


def _shortage(result: "GroupComparison") -> str | None:
    """Why no p-value can reach the level, if none can."""
    if 1 / (result.draws + 1) > LEVEL:
        return f"TOO FEW draws for any p-value to reach {LEVEL}. Leave draws= at its default"
    if chance_of_the_true_split(np.array(list(result.counts.values()))) > LEVEL:
        return f"TOO FEW observations for any p-value to reach {LEVEL}"
    return None


def _has_small_part(result: "GroupComparison") -> bool:
    p_values = [result.scale_p]
    for found in result.details.by_mode.values():
        p_values += [found.p_value, found.least_pair_p]
    return any(p_value <= LEVEL for p_value in p_values)


def _overall(result: "GroupComparison") -> str:
    p_value = p_text(result.p_value)
    shortage = _shortage(result)
    if shortage:
        return f"{shortage} ({p_value})."
    if result.p_value <= LEVEL:
        return f"the groups DIFFER in covariance ({p_value})."
    verdict = f"no sign that the groups differ in covariance ({p_value})."
    if _has_small_part(result):
        return f"{verdict} Among so many tests, a small p-value below may be chance."
    return verdict


def _part(result: "GroupComparison", p_value: float) -> str:
    """A part is said to differ only if the overall test agrees."""
    if p_value > LEVEL:
        return f"no sign of a difference ({p_text(p_value)})."
    verb = "DIFFERS" if result.p_value <= LEVEL else "may differ"
    return f"{verb} ({p_text(p_value)})."


def _scale(result: "GroupComparison") -> str:
    names = group_names(result)
    scales = zip(names, result.scales.values(), strict=True)
    ratios = [f"{scale:.3g} in {name}" for name, scale in scales]
    return (
        f"{_part(result, result.scale_p)} Relative to {names[0]}, the variance is "
        f"{some(ratios[1:], _MOST_GROUPS)}."
    )


def _by_group(result: "GroupComparison", correlations: Array) -> str:
    texts = ["unknown" if np.isnan(value) else f"{value:.2f}" for value in correlations]
    named = [f"{text} in {name}" for text, name in zip(texts, group_names(result), strict=True)]
    return some(named, _MOST_GROUPS)


def _mode(result: "GroupComparison", index: int) -> _Finding:
    labels = result.details.labels
    found = result.details.by_mode[index]
    topic = labels.name(index) if labels.names else f"mode {index}"
    rows, columns = found.ranked_pairs()
    count = int(np.count_nonzero(found.pair_p[rows, columns] <= LEVEL))
    verdict = _part(result, found.p_value)
    if not count:
        if found.p_value <= LEVEL and index not in result.details.filled_by_structure:
            verdict += (
                " No one pair stands out: it may lie in the levels' variances, or in many pairs."
            )
        return _Finding(topic, [verdict])

    pairs = "1 pair stands" if count == 1 else f"{count:,} pairs stand"
    lines = [f"as a whole, {verdict} In correlation, {pairs} out, of {len(rows):,}:"]
    texts = labels.texts(index)
    for row, column in list(zip(rows[:count], columns[:count], strict=True))[:_MOST_PAIRS]:
        correlations = _by_group(result, found.correlations[:, row, column])
        p_value = p_text(found.pair_p[row, column])
        lines.append(f"{texts[row]} / {texts[column]}: {correlations} ({p_value})")
    if count > _MOST_PAIRS:
        lines.append(f"and {count - _MOST_PAIRS:,} more, which to_dataframe() lists.")
    return _Finding(topic, lines)


def _gaps(result: "GroupComparison") -> list[str]:
    details = result.details
    missing = f"{100 * details.missing_share:.2g}% of the values are missing"
    if details.has_uneven_gaps:
        lines = [f"{missing}. {UNEVEN_GAPS}"]
    else:
        lines = [f"{missing}, with no sign that the groups differ in their gaps."]
    if details.filled_by_structure:
        lines.append(structure_caveat(details.labels, details.filled_by_structure))
    return lines


def _findings(result: "GroupComparison") -> list[_Finding]:
    findings = [_Finding("overall", [_overall(result)]), _Finding("scale", [_scale(result)])]
    findings += [_mode(result, index) for index in result.details.by_mode]
    if result.details.missing_share:
        findings.append(_Finding("gaps", _gaps(result)))
    return findings


def in_words(result: "GroupComparison") -> str:
    findings = _findings(result)
    topics = [printable(finding.topic)[:_MOST_TOPIC_LETTERS] for finding in findings]
    indent = " " * (max(map(len, topics)) + 2)
    paragraphs = [textwrap.fill(printable(_heading(result)), _WIDTH)]
    for topic, finding in zip(topics, findings, strict=True):
        starts = [topic.ljust(len(indent)), *[f"{indent}  "] * (len(finding.lines) - 1)]
        for start, line in zip(starts, finding.lines, strict=True):
            hanging = " " * len(start)
            paragraphs.append(
                textwrap.fill(
                    printable(line), _WIDTH, initial_indent=start, subsequent_indent=hanging
                )
            )
    return "\n".join(paragraphs)


def in_html(result: "GroupComparison") -> str:
    style = 'style="text-align: left; vertical-align: top"'
    rows = []
    for finding in _findings(result):
        lines = _html.lines(finding.lines)
        rows.append(
            f"<tr><th {style}>{html.escape(finding.topic)}</th><td {style}>{lines}</td></tr>"
        )
    caption = f"<caption {style}>{html.escape(_heading(result))}</caption>"
    return f'<table class="{_html.NO_MATH}">{caption}{"".join(rows)}</table>'
