"""`kronmanifold fit`."""

import argparse
import json
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._files.read import read
from .._files.request import IncompleteRequestError
from .._fitting.fit import fit
from .._posterior.posterior import Posterior
from .outputs import write_all

_FLAGS = {
    r"center=False, or a known mean as center": "--no-center",
    r"rank=\{'?(.*?)'?: (\d+)\}": r"--rank \1=\2",
    r"max_iterations": "--max-iterations",
    r"Raise tol": "Raise --tol",
    r"the option `(\w+)`": r"--\1",
    r"\b(family|duplicates|tails|intervals)='([\w-]+)'": r"--\1 \2",
    r"\b(design|covariates|structure|name)=": r"--\1",
}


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


def _as_json(posterior: Posterior, files: list[Path], notes: list[str]) -> dict[str, Any]:
    labels = posterior.fitted.metadata.labels
    return {
        "family": posterior.family,
        "observations": posterior.fitted.metadata.count,
        "dims": posterior.dims,
        "ranks": posterior.ranks,
        "missing_share": 1 - posterior.fitted.metadata.observed_share,
        "converged": posterior.converged,
        "iterations": posterior.iterations,
        "elbo": posterior.elbo,
        "df": np.asarray(posterior.df).tolist(),
        "separability": posterior.separability,
        "modes": [
            {
                "name": labels.name(mode),
                "levels": labels.texts(mode),
                "eigenvalues": np.linalg.eigvalsh(posterior.fitted.correlation(mode))[
                    ::-1
                ].tolist(),
            }
            for mode in range(len(posterior.dims))
        ],
        "files": list(map(str, files)),
        "warnings": notes,
    }


def in_flags(message: str) -> str:
    """A message of the library, with its remedies as this command's options."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return " ".join(message.split())


def _one_line(message: str) -> str:
    if message.startswith("Glyph"):  # Matplotlib warns once for each character.
        return "The figures' font lacks some characters of the labels; set another in matplotlibrc."
    return in_flags(message)


def by_mode(pairs: Sequence[str] | None, flag: str) -> dict[Any, str] | None:
    """The dict of `MODE=VALUE` arguments, where a mode is a name or an index."""
    if pairs is None:
        return None
    split = [pair.rpartition("=") for pair in pairs]
    if not all(mode and value for mode, _, value in split):
        raise ValueError(f"{flag} takes MODE=VALUE, not {' '.join(pairs)}.")
    return {int(mode) if mode.isdecimal() else mode: value for mode, _, value in split}


def run(options: argparse.Namespace) -> None:
    folder = Path(options.out or f"{Path(options.file).stem}-fit")
    if not 0 < options.level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.95, not {options.level:g}.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        roles = {
            name: getattr(options, name)
            for name in (
                "sample",
                "modes",
                "value",
                "decimal",
                "sheet",
                "name",
                "duplicates",
                "covariates",
            )
        }
        data = read(options.file, **roles)
        if data.ndim < 3 and "sample" not in data.attrs:
            raise ValueError(
                f"The data have one mode, {data.dims[1]!r}, and a Kronecker covariance needs two "
                "or more. Name another in --modes, or several values in --value."
            )
        ranks = by_mode(options.rank, "--rank") or {}
        posterior = fit(
            data,
            family=options.family,
            center=not options.no_center,
            rank={mode: int(rank) for mode, rank in ranks.items()},
            tol=options.tol,
            max_iterations=options.max_iterations,
        )
        files = write_all(posterior, folder, options.level)
    notes = list(dict.fromkeys(_one_line(str(warning.message)) for warning in caught))
    for note in notes:
        print(f"kronmanifold: warning: {note}", file=sys.stderr)
    if options.json:
        print(json.dumps(_as_json(posterior, files, notes), indent=2))
    else:
        print(f"{posterior}\n\nWrote {len(files)} files to {folder}")
