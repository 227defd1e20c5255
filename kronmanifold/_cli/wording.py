"""The library's messages in the command's terms: `family='joint'` becomes `--family joint`."""

import ast
import csv
import io
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from kronmanifold._structures.registry import NAMED
from kronmanifold._warnings import SkippedWarning, warn

STRUCTURES = (
    f"{', '.join(NAMED)}, ar2, antedependent2, low-rank2 and so on; -h after ar1 or exchangeable "
    "lets variances differ"
)

_QUOTED = r"""(?:'[^']*'|"[^"]*")"""
_DICT = rf"\{{(?:{_QUOTED}|\{{[^{{}}]*\}}|[^{{}}'\"])*\}}"
_LIST = rf"\[(?:{_QUOTED},?\s*)+\]"
_KEYWORDS = (
    "categorical|cluster|covariates|design|duplicates|family|formula|intervals|levels|name|noise|"
    "pool_mean|rank|structure|tails"
)
# A message shows a label in quotes, or in the name of a cell.
_LABEL = rf"(?<![\w=]){_QUOTED}(?!\w)|\bcell\s+\([^()]*\)"
_ARGUMENT = rf"\b(?P<keyword>{_KEYWORDS})=(?P<value>{_QUOTED}|{_LIST}|{_DICT}|(?!\w))"
# A diagnosis ends with a whole call.
_CALL = r"\bkm\.(?:fit|diagnose)\(data\b.*\)(?=$|\n|  #)"
# These remedies are not of the form `keyword=value`.
_PHRASES = {
    r"\bcenter=(?:False)?(?!\w)": "--no-center",
    r"\bcluster=(\d+|\.\.\.)": r"--cluster \1",
    r"\bmax_iterations": "--max-iterations",
    r"\bRaise tol\b": "Raise --tol",
    r"the option `(\w+)`": r"--\1",
    r"\bkm\.(select|diagnose)\b": r"--\1",
    r"\bcategorical=\s+of\s+km\.read[^.]*": "--categorical",
    r"\b([Pp]ass) `km\.read`": r"\1",
    r" For a DataArray, .*": "",
}
_REMEDY = re.compile("|".join([f"(?P<label>{_LABEL})", f"(?P<call>{_CALL})", *_PHRASES, _ARGUMENT]))


def spaced(text: str) -> str:
    return " ".join(text.split())


def _as_words(value: object) -> list[str]:
    """An argument's value as the words that follow its flag. A dict becomes `MODE=VALUE`s."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [str(value)]
    words = []
    for mode, setting in value.items():
        if isinstance(setting, dict):
            setting = [label if label is ... else f"{label}=POSITION" for label in setting]
        entries = setting if isinstance(setting, list) else [setting]
        row = io.StringIO()
        csv.writer(row).writerow("..." if entry is ... else entry for entry in entries)
        words.append(f"{mode}={row.getvalue().strip()}")
    return words


def _as_command(call: str) -> str:
    """A call of `fit` or `diagnose` as the command, with dots for what the call does not spell."""
    node: Any = ast.parse(call, mode="eval").body
    words = ["kronmanifold", "fit", "..."]
    for keyword in node.keywords:
        is_spelt = not isinstance(keyword.value, ast.Name)
        value = ast.literal_eval(keyword.value) if is_spelt else ...
        flag = keyword.arg.replace("_", "-")
        if value is False:
            words.append(f"--no-{flag}")
        elif value:
            words += [f"--{flag}", *map(str, _as_words("..." if value is ... else value))]
    return shlex.join(words)


def in_flags(text: str, labels: str = "") -> str:
    """The text, with each of the library's arguments replaced by the command's flag.

    Args:
        text: A message, or a printed result.
        labels: The data's names and labels, a line for each. Any part of them is left as it is.
    """

    def as_flag(found: re.Match[str]) -> str:
        if found["label"] or spaced(found[0]) in labels:
            return found[0]
        if found["call"]:
            return _as_command(found[0])
        if not found["keyword"]:
            pattern = next(pattern for pattern in _PHRASES if re.fullmatch(pattern, found[0]))
            return re.sub(pattern, _PHRASES[pattern], found[0])
        flag = "--" + found["keyword"].replace("_", "-")
        try:
            value = ast.literal_eval(spaced(found["value"]))
        except (ValueError, SyntaxError):  # The message names the argument, but no real value.
            is_positions = flag == "--levels" and found["value"]
            return f"{flag} MODE=A=0,B=2,C=8" if is_positions else flag
        return shlex.join([flag, *_as_words(value)])

    return _REMEDY.sub(as_flag, text)


def one_line(message: str, labels: str = "") -> str:
    """A warning or an error as the command prints it."""
    if message.startswith("Glyph"):  # Matplotlib warns once for each character.
        return "The figures' font lacks some characters of the labels; set another in matplotlibrc."
    return spaced(in_flags(message, labels))


@contextmanager
def optional(part: str) -> Iterator[None]:
    """Turn any failure of the block into a warning that names the part, so the fit is not lost."""
    try:
        yield
    except Exception as error:
        is_refusal = isinstance(error, ValueError | TypeError | OSError)
        cause = str(error) if is_refusal else f"{type(error).__name__}: {error}"
        warn(f"Left out {part}, which failed. {cause}", SkippedWarning)
