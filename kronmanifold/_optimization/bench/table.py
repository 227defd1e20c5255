"""A comparison as text: a row for each method on each problem, and notes on how to read it."""

import math
import textwrap
from collections.abc import Callable, Sequence

import numpy as np

from kronmanifold._inference.posterior.summary import table

from .trace import LABELS, Trace, distinct_runs, grouped, outcome, repeats_of, varying

_ALWAYS_PRINTED = ("family", "metric", "optimizer")
_MOST_ERROR_CHARACTERS = 70
_NOTE_WIDTH = 100
_ABSENT = "-"
_ELSEWHERE = "at another stationary point"
_TARGET_NOTES = {
    "truth up to scale": (
        "The cost ignores the overall scale, so the distance is to the nearest multiple of the "
        "truth."
    ),
    "no unique optimum": "No unique optimum was found, so there is none to measure from.",
    "no optimum found": (
        "The search for the optimum failed or ran out of work, so there is none to measure from. "
        "A longer race allows it more."
    ),
}

Format = Callable[[float], str]


def _count(value: float) -> str:
    """A median may be a half, and a minibatch is a fraction of an evaluation."""
    if value >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.1f}"


def _cell(values: Sequence[float], text: Format, *, with_range: bool = True) -> str:
    """The median, and the least and greatest if they differ in print."""
    known = [value for value in values if not math.isnan(value)]
    if not known:
        return _ABSENT
    median = text(float(np.median(known)))
    least = text(min(known))
    greatest = text(max(known))
    return f"{median} [{least}, {greatest}]" if with_range and least != greatest else median


def _verdict(run: Trace) -> str:
    """The answer to whether a run converged."""
    if run.converged:
        return "yes"
    if run.error:
        return textwrap.shorten(run.stopping_criterion, _MOST_ERROR_CHARACTERS, placeholder=" …")
    if run.stopped_elsewhere:
        return _ELSEWHERE
    return "diverged" if run.diverged else "no"


def _verdict_on_repeats(runs: Sequence[Trace]) -> str:
    """How many converged, and the first trouble that any had."""
    if len(runs) == 1:
        return _verdict(runs[0])
    count = f"{sum(run.converged for run in runs)} of {len(runs)}"
    troubles = [verdict for verdict in map(_verdict, runs) if verdict not in ("yes", "no")]
    return f"{count}; {len(troubles)}: {troubles[0]}" if troubles else count


def _has_unknown_iteration(run: Trace) -> bool:
    return run.at_tolerance is not None and math.isnan(run.at_tolerance["iteration"])


def _cells(runs: Sequence[Trace]) -> dict[str, str]:
    """Every cell that a method's repeats could have, by heading."""
    # The work of a run that raised says nothing of the method, unless there is no other.
    counted = [run for run in runs if not run.error] or runs
    outcomes = [outcome(run) for run in counted]

    def values(name: str) -> list[float]:
        return [row[name] for row in outcomes]

    iterations = _cell(values("iteration"), _count)
    if iterations != _ABSENT and any(map(_has_unknown_iteration, counted)):
        iterations = f"<={iterations}"
    has_elbo = not np.isnan(values("elbo")).all()
    return {
        "iterations": iterations,
        "evaluations": _cell(values("evaluations"), _count),
        "ms": _cell(values("time"), _milliseconds),
        "ELBO": _cell(values("elbo"), "{:,.3f}".format, with_range=False),
        "cost": _ABSENT if has_elbo else _cell(values("cost"), "{:.7g}".format, with_range=False),
        "excess": _cell(values("excess"), "{:.1e}".format),
        "distance": _cell(values("distance"), "{:.1e}".format),
        "place": _cell([run.place or math.nan for run in runs], _count),
        "converged": _verdict_on_repeats(runs),
    }


def _headings(rows: Sequence[dict[str, str]], has_budget: bool) -> list[str]:
    """Those of the columns that hold anything. A race with a budget is ranked by the excess."""
    left_out = ("ELBO", "cost") if has_budget else ("excess", "place")
    filled = [name for name in rows[0] if any(row[name] != _ABSENT for row in rows)]
    return [name for name in filled if name not in left_out]


def _problem_notes(runs: Sequence[Trace]) -> list[str]:
    """Those on the runs of one problem."""
    notes = []
    if runs[0].is_last_round:
        notes.append(
            "This is a race on EM's last round only. The work of EM itself is not counted."
        )
    variants = grouped(runs, ["variant"])
    if len(variants) > 1:
        groups = [", ".join(dict.fromkeys(run.metric for run in own)) for own in variants]
        notes.append(
            "The cost depends on the split of the scale, so these metrics solve different "
            f"problems, each with its own optimum and places: {'; '.join(groups)}."
        )
    targets = {run.target for run in runs if not run.error}
    return notes + [note for target, note in _TARGET_NOTES.items() if target in targets]


def _notes(traces: Sequence[Trace]) -> list[str]:
    notes = []
    if "repeat" in varying(traces):
        repeats = len({run.repeat for run in traces})
        notes.append(f"Medians of {repeats} repeats, with [least, greatest].")
    if traces[0].budget is not None:
        notes.append(
            f"Each run had a budget of {traces[0].budget:g} evaluations. The excess is its cost "
            "above the least known."
        )
    if any(run.stopped_elsewhere for run in traces):
        notes.append(
            f"A run {_ELSEWHERE} met the tolerance at a cost clearly above the least known: at a "
            "local minimum, at a saddle or on a plateau."
        )
    problems_by_note: dict[str, list[str]] = {}
    for runs in grouped(traces, ["problem"]):
        for note in _problem_notes(runs):
            problems_by_note.setdefault(note, []).append(runs[0].problem)
    is_suite = "problem" in varying(traces)
    for note, problems in problems_by_note.items():
        notes.append(f"{', '.join(problems)}: {note}" if is_suite else note)
    # A failure that its cell cuts short is given in full.
    failures = dict.fromkeys(run.stopping_criterion for run in traces if run.error)
    notes.extend(failure for failure in failures if len(failure) > _MOST_ERROR_CHARACTERS)
    return [textwrap.fill(note, _NOTE_WIDTH) for note in notes]


def printed(traces: Sequence[Trace]) -> str:
    """The table and its notes."""
    runs = distinct_runs(traces)
    shown = {*_ALWAYS_PRINTED, *varying(runs)} - {"repeat"}
    labels = [name for name in LABELS if name in shown]
    rows = []
    for repeats in repeats_of(runs):
        names = {name: str(getattr(repeats[0], name)) for name in labels}
        rows.append(names | _cells(repeats))
    headings = _headings(rows, has_budget=runs[0].budget is not None)
    body = [[row[name] for name in headings] for row in rows]
    return "\n".join([table([headings, *body]), *_notes(runs)])
