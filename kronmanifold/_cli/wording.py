"""The library's messages, with their remedies as this command's options."""

import argparse
import re
import shlex

from kronmanifold._files.request import IncompleteRequestError, Request

# The options that say what is read and fitted, which a suggested command must keep.
_REPEATED = [
    "sheet",
    "decimal",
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
_FLAGS = {
    r"categorical=\s+of\s+km\.read\s+\(--categorical\s+on\s+the\s+command\s+line\)"
    r"(,\s+or\s+make\s+it\s+a\s+pandas\s+Categorical)?": "--categorical",
    r"center=False, or a known mean as center": "--no-center",
    r"rank=\{'?(.*?)'?: (\d+)\}": r"--rank \1=\2",
    r"max_iterations": "--max-iterations",
    r"Raise tol": "Raise --tol",
    r"the option `(\w+)`": r"--\1",
    r"\b(family|duplicates|tails|intervals|noise)='([\w-]+)'": r"--\1 \2",
    r"\b(design|covariates|categorical|structure|name|rank|noise)=(?![\w'])": r"--\1",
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


def in_flags(text: str) -> str:
    """The text, with each of the library's arguments replaced by the command's flag."""
    text = re.sub(
        rf"\bcategorical=({_QUOTED}|\[(?:(?:{_QUOTED}),?\s*)+\])", _categorical_flag, text
    )
    text = re.sub(r"\bstructure=\{([^{}]+:\s+'[\w-]+')\}", _structure_flag, text)
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


def one_line(message: str) -> str:
    if message.startswith("Glyph"):  # Matplotlib warns once for each character.
        return "The figures' font lacks some characters of the labels; set another in matplotlibrc."
    return " ".join(in_flags(message).split())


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
