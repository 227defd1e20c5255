"""`kronmanifold fit`."""

import argparse
import json
import math
import sys
import warnings
from pathlib import Path
from typing import Any

from kronmanifold._analysis.diagnosis.diagnose import diagnose
from kronmanifold._analysis.fitting.fit import fit
from kronmanifold._analysis.fitting.jackknife import JackknifeError
from kronmanifold._analysis.selection.select import select
from kronmanifold._files.read import read
from kronmanifold._model.families import FAMILIES

from .model import design_columns, model_options, seconds_per_fit
from .outputs import write_all
from .results import Results
from .wording import in_flags, one_line

_ROLES = ("sample", "modes", "value", "decimal", "sheet", "name", "duplicates", "categorical")
_MOST_SECONDS = 15
_JACKKNIFE_FITS, _DIAGNOSIS_FITS = 20, 100


def _is_wanted(
    choice: bool | None, flag: str, seconds: float, is_possible: bool, skipped: list[str]
) -> bool:
    if choice is not None:
        return choice
    if not is_possible:
        skipped.append(f"There are too few observations for --{flag}.")
    elif seconds > _MOST_SECONDS:
        skipped.append(f"--{flag} was left out, since it could take a while. Pass it to run it.")
    return is_possible and seconds <= _MOST_SECONDS


def _results(data: Any, options: argparse.Namespace) -> Results:
    model, skipped = model_options(options, data.dims[1:]), list[str]()
    count = int(data.notnull().any(data.dims[1:]).sum())
    columns = design_columns(data, options.design or ())
    has_enough = count >= columns + max(3, 1 + math.ceil(count / 20))
    choice = options.jackknife if options.intervals is None else options.intervals == "jackknife"
    seconds = _JACKKNIFE_FITS * seconds_per_fit(data, model, model["tails"] != "normal")
    intervals = (
        "jackknife" if _is_wanted(choice, "jackknife", seconds, has_enough, skipped) else "model"
    )

    family, selection = options.family or "joint", None
    if options.select:
        candidates: dict[str, Any] = {
            "family": [options.family] if options.family else list(FAMILIES),
            "tails": [options.tails] if options.tails else ["normal", "t"],
            "structure": [model["structure"], None] if model["structure"] else [None],
        }
        selection = select(data, **model | candidates, folds=min(5, count), rng=options.seed)
        model |= selection.options | {"structure": selection.options["structure"] or {}}
        family = model.pop("family")
    settings: dict[str, Any] = model | {
        "family": family,
        "tol": options.tol,
        "max_iterations": options.max_iterations,
    }
    try:
        posterior = fit(data, intervals=intervals, **settings)
    except JackknifeError as error:
        if choice:
            raise
        skipped.append(f"--jackknife was left out. {error}")
        posterior = fit(data, **settings)

    seconds, diagnosis = _DIAGNOSIS_FITS * seconds_per_fit(data, model, True), None
    if _is_wanted(options.diagnose, "diagnose", seconds, has_enough, skipped):
        try:
            diagnosis = diagnose(data, rng=options.seed, **model)
        except ValueError as error:  # The fit is done, and must not be lost.
            skipped.append(f"--diagnose failed. {error}")
    return Results(posterior, diagnosis, selection, [one_line(text) for text in skipped])


def run(options: argparse.Namespace) -> None:
    folder = Path(options.out or f"{Path(options.file).stem}-fit")
    if not 0 < options.level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.95, not {options.level:g}.")
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, and {folder} is a file.")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        covariates = list(dict.fromkeys([*(options.covariates or ()), *(options.design or ())]))
        data = read(
            options.file, covariates=covariates, **{name: getattr(options, name) for name in _ROLES}
        )
        if data.ndim < 3 and "sample" not in data.attrs:
            raise ValueError(
                f"The array has one mode, {data.dims[1]!r}, or is one observation of two. Add an "
                "axis of size 1 to say which, or give the data as a long table."
            )
        results = _results(data, options)
        files = write_all(results, folder, options.level)
    notes = list(dict.fromkeys(one_line(str(warning.message)) for warning in caught))
    for note in notes:
        print(f"kronmanifold: warning: {note}", file=sys.stderr)
    if options.json:
        print(
            json.dumps(
                results.as_json() | {"files": list(map(str, files)), "warnings": notes}, indent=2
            )
        )
    else:
        print(f"{in_flags(results.as_text(options.level))}\n\nWrote {len(files)} files to {folder}")
