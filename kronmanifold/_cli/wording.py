"""The library's messages, with their remedies as this command's options."""

import re
import shlex

from .._files.request import IncompleteRequestError

_QUOTED = r"'[^']*'|\"[^\"]*\""
_FLAGS = {
    r"center=False, or a known mean as center": "--no-center",
    r"rank=\{'?(.*?)'?: (\d+)\}": r"--rank \1=\2",
    r"max_iterations": "--max-iterations",
    r"Raise tol": "Raise --tol",
    r"the option `(\w+)`": r"--\1",
    r"\b(family|duplicates|tails|intervals)='([\w-]+)'": r"--\1 \2",
    r"\b(design|covariates|categorical|structure|name|rank)=(?![\w'])": r"--\1",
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


def guidance(file: str, error: IncompleteRequestError) -> str:
    """What the file holds, and the call to try."""
    lines = [
        f"kronmanifold: {error.need}",
        f"{file} holds:",
        *(f"  {item}" for item in error.contents),
    ]
    call = "--sample NAME --modes NAME... --value NAME..."
    if error.guess:
        options = {
            "--name": [error.guess.name] * (error.guess.name is not None),
            "--sample": [error.guess.sample] * (error.guess.sample is not None),
            "--modes": error.guess.modes,
            "--value": error.guess.values,
        }
        call = shlex.join(
            str(word) for flag, names in options.items() if names for word in (flag, *names)
        )
    return "\n".join(
        [*lines, "Check the roles, then try:", f"  kronmanifold fit {shlex.quote(file)} {call}"]
    )
