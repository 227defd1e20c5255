"""The library's messages, with their remedies as this command's options."""

import argparse
import ast
import csv
import io
import re
import shlex
from collections.abc import Callable
from typing import TYPE_CHECKING

from kronmanifold._data.labels import level_texts
from kronmanifold._data.request import IncompleteRequestError, Request

if TYPE_CHECKING:
    import xarray

# The options that say what is read and fitted, which a suggested command must keep.
_REPEATED = [
    "sheet",
    "decimal",
    "levels",
    "covariates",
    "categorical",
    "design",
    "groups",
    "family",
    "structure",
    "noise",
    "pool_mean",
    "tails",
    "rank",
]
_REPEATED_SWITCHES = ["no_center", "select"]
_QUOTED = r"'[^']*'|\"[^\"]*\""
# A message shows a label in quotes, or in the name of a cell.
_AROUND_LABELS = rf"(?<![\w=])(?:{_QUOTED})(?!\w)|\bcell\s+\([^()]*\)"
_FLAGS = {
    r"categorical=\s+of\s+km\.read\s+\(--categorical\s+on\s+the\s+command\s+line\)"
    r"(,\s+or\s+make\s+it\s+a\s+pandas\s+Categorical)?": "--categorical",
    r"center=False, or a known mean as center": "--no-center",
    r"rank=\{'?(.*?)'?: (\d+)\}": r"--rank \1=\2",
    r"max_iterations": "--max-iterations",
    r"Raise tol": "Raise --tol",
    r"the option `(\w+)`": r"--\1",
    r"\b(family|duplicates|tails|intervals|noise)='([\w-]+)'": r"--\1 \2",
    r"\b(design|covariates|categorical|structure|levels|name|rank|noise)=(?![\w'])": r"--\1",
    r"\bpool_mean=": "--pool-mean",
    r"\bcenter=(?!\w)": "--no-center",
    r"km\.(select|diagnose)\b": r"--\1",
}


def _structure_flag(written: re.Match[str]) -> str:
    """`structure={'year': 'identity'}` as `--structure year=identity`."""
    pairs = re.findall(r"'?([^\s',][^':]*)'?:\s+'([\w-]+)'", written[1])
    return shlex.join(
        ["--structure", *(f"{' '.join(mode.split())}={name}" for mode, name in pairs)]
    )


def _categorical_flag(written: re.Match[str]) -> str:
    """`categorical='site'` or `categorical=['site', 'arm']` as `--categorical site arm`."""
    names = [quoted[1:-1] for quoted in re.findall(_QUOTED, written[1])]
    return shlex.join(["--categorical", *names])


def _levels_flag(written: re.Match[str]) -> str:
    """`levels={'t': ['a', 'b']}` as `--levels t=a,b`, and a dict of positions likewise."""
    try:
        [(mode, levels)] = ast.literal_eval(written[1]).items()
    except (ValueError, SyntaxError):
        return "--levels MODE=A,B,C"
    suffix = "=POSITION" if isinstance(levels, dict) else ""
    row = io.StringIO()
    csv.writer(row).writerow("..." if level is ... else f"{level}{suffix}" for level in levels)
    return shlex.join(["--levels", f"{mode}={row.getvalue().strip()}"])


def labels_in(data: "xarray.DataArray") -> str:
    """All the names and the labels of the data that are text, with a line for each."""
    labels = [*map(str, data.dims), *map(str, data.coords)]
    for coordinate in data.coords.values():
        if coordinate.dtype.kind not in "fiubM":
            labels += set(level_texts(coordinate.values.ravel()))
    return "\n".join(map(_spaced, labels))


def _spaced(text: str) -> str:
    return " ".join(text.split())


def _replaced(
    text: str, pattern: str, flag: str | Callable[[re.Match[str]], str], labels: str
) -> str:
    """Like `re.sub`, but whatever may be part of a label stays."""
    spans = [range(*found.span()) for found in re.finditer(_AROUND_LABELS, text)]

    def replacement(found: re.Match[str]) -> str:
        if _spaced(found[0]) in labels or any(found.start() in span for span in spans):
            return found[0]
        return found.expand(flag) if isinstance(flag, str) else flag(found)

    return re.sub(pattern, replacement, text)


def in_flags(text: str, labels: str = "") -> str:
    """The text, with each of the library's arguments replaced by the command's flag.

    An argument that is also among the `labels_in` the data is left as it is, wherever it stands.
    """
    categorical = rf"\bcategorical=({_QUOTED}|\[(?:(?:{_QUOTED}),?\s*)+\])"
    text = re.sub(r"Pass `km\.read` (?=levels=|their)", "Pass ", text)
    text = re.sub(r"(?<=\.) For a DataArray, .*", "", text)
    text = _replaced(text, r"\blevels=(\{.*[\]}]\})", _levels_flag, labels)
    text = _replaced(text, categorical, _categorical_flag, labels)
    text = _replaced(text, r"\bstructure=\{([^{}]+:\s+'[\w-]+')\}", _structure_flag, labels)
    for pattern, flag in _FLAGS.items():
        text = _replaced(text, pattern, flag, labels)
    return text


def one_line(message: str, labels: str = "") -> str:
    if message.startswith("Glyph"):  # Matplotlib warns once for each character.
        return "The figures' font lacks some characters of the labels; set another in matplotlibrc."
    return _spaced(in_flags(message, labels))


def _flags_of(request: Request) -> str:
    """The flags that make this request, quoted for a shell."""
    options = {
        "--name": [request.name],
        "--sample": [request.sample],
        "--modes": request.modes,
        "--value": request.values,
    }
    words = []
    for flag, names in options.items():
        given = [str(name) for name in names if name is not None]
        if given:
            # A word that starts with a hyphen passes for a flag, unless it has a space.
            words += [flag, *(f" {name}" if _is_like_a_flag(name) else name for name in given)]
    return shlex.join(words)


def _is_like_a_flag(name: str) -> bool:
    return name.startswith("-") and not name[1:].isdecimal()


def guidance(options: argparse.Namespace, error: IncompleteRequestError) -> str:
    """What the file holds, and the call to try."""
    lines = [f"kronmanifold: {error.need}", f"{options.file} holds:"]
    lines += [f"  {item}" for item in error.contents]
    if error.guess is None:
        usage = "Name them with --sample NAME --modes NAME... --value NAME..."
        return "\n".join([*lines, usage])

    call = f"kronmanifold fit {shlex.quote(options.file)} {_flags_of(error.guess)}"
    for name in _REPEATED:
        given = getattr(options, name)
        if given is not None:
            words = given if isinstance(given, list) else [str(given)]
            call += f" --{name.replace('_', '-')} {shlex.join(words)}"
    for name in _REPEATED_SWITCHES:
        if getattr(options, name):
            call += f" --{name.replace('_', '-')}"
    if error.guess.duplicates != "error":
        call += f" --duplicates {error.guess.duplicates}"
    return "\n".join([*lines, "Check the roles, then try:", f"  {call}"])
