"""`kronmanifold fit`."""

import argparse
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kronmanifold._data.read import read
from kronmanifold._fit import fit
from kronmanifold._model.model import FAMILIES
from kronmanifold._model.noise import NO_NOISE
from kronmanifold._results.posterior import Posterior
from kronmanifold._tools.diagnose import diagnose
from kronmanifold._tools.select import select
from kronmanifold._tools.selection import Selection

from . import averages, groups
from .extras import optional
from .folder import ResultsFolder
from .model import (
    design_columns,
    model_options,
    seconds_for_averages,
    seconds_per_fit,
    stated_levels,
)
from .outputs import write_all
from .report import write_report
from .results import Results
from .wording import labels_in, one_line

if TYPE_CHECKING:
    import xarray

_ROLES = ("sample", "modes", "value", "decimal", "sheet", "name", "duplicates", "categorical")
_REPORT = "report.html"
_NOISES_TO_TRY = [None, "constant", "diagonal"]
# A check runs by default if it should take no longer than this.
_MOST_SECONDS = 15
# A diagnosis costs about this many fits: its draws, and its two fits with noise.
_DIAGNOSIS_FITS = 130
_LEAST_SPARE_OBSERVATIONS = 3


class _Checks:
    """Decides which optional checks run, and keeps the reasons why any did not."""

    def __init__(self, count: int, columns: int, labels: str) -> None:
        self._are_possible = count >= columns + _LEAST_SPARE_OBSERVATIONS
        self._labels = labels
        self.skipped: list[str] = []

    def skip(self, reason: str) -> None:
        self.skipped.append(one_line(reason, self._labels))

    def is_wanted(self, flag: str, choice: bool | None, seconds: float) -> bool:
        """The user's choice or, if there is none, whether the check is possible and quick."""
        if choice is not None:
            return choice
        if not self._are_possible:
            self.skip(f"There are too few observations for --{flag}.")
            return False
        return self.is_quick(flag, seconds)

    def is_quick(self, flag: str, seconds: float) -> bool:
        if seconds > _MOST_SECONDS:
            self.skip(f"--{flag} was left out, since it could take a while. Pass it to run it.")
            return False
        return True


def _read(options: argparse.Namespace) -> "xarray.DataArray":
    named = [*(options.covariates or ()), *(options.design or ())]
    if options.groups is not None:
        named.append(options.groups)
    roles = {name: getattr(options, name) for name in _ROLES}
    levels = stated_levels(options.levels)
    data = read(options.file, covariates=list(dict.fromkeys(named)), levels=levels, **roles)
    if data.ndim < 3 and "sample" not in data.attrs:
        raise ValueError(
            f"The array has one mode, {data.dims[1]!r}, or is one observation of two. Add an "
            "axis of size 1 to say which, or give the data as a long table."
        )
    return data


def _select(
    data: "xarray.DataArray", options: argparse.Namespace, model: dict[str, Any]
) -> Selection:
    """Try all families, tails and noises that are not given, with and without any structure."""
    families = [options.family] if options.family else list(FAMILIES)
    candidates: dict[str, Any] = {
        "family": families,
        "tails": [options.tails] if options.tails else ["normal", "t"],
        "structure": [model["structure"], None] if model["structure"] else [None],
        "noise": [model["noise"]] if options.noise else _NOISES_TO_TRY,
    }
    selection = select(data, **model | candidates, rng=options.seed)
    # Nobody asked for noise with a family that takes none, so its refusal is no news.
    rows = [
        row for row in selection.rows if row.noise == NO_NOISE or FAMILIES[row.family].takes_noise
    ]
    return replace(selection, rows=rows)


def _intervals(options: argparse.Namespace) -> str | None:
    """What the user chose, by either of the two flags."""
    if options.intervals or options.jackknife is None:
        return options.intervals
    return "jackknife" if options.jackknife else "model"


def _partial_modes(posterior: Posterior, checks: _Checks) -> list[int]:
    """The modes that have partial correlations. Those of two levels are the plain ones."""
    fitted = posterior.fitted
    modes = []
    for mode, size in enumerate(posterior.dims):
        if size <= 2 or fitted.is_long(mode):
            continue
        if fitted.metadata.subspace.has_relation(mode):
            name = fitted.metadata.labels.describe(mode)
            checks.skip(f"The levels of {name} obey a relation, so it has no partial correlations.")
        else:
            modes.append(mode)
    return modes


def _results(data: "xarray.DataArray", options: argparse.Namespace) -> Results:
    """Choose the model if that was asked for, fit it, and check it."""
    modes = [str(dim) for dim in data.dims[1:]]
    model = model_options(options, modes)
    count = int(data.notnull().any(data.dims[1:]).sum())
    columns = design_columns(data, options.design or ())
    labels = labels_in(data)
    checks = _Checks(count, columns, labels)

    family = options.family or "joint"
    selection = None
    if options.select:
        selection = _select(data, options, model)
        family = selection.options["family"]
        model["tails"] = selection.options["tails"]
        model["structure"] = selection.options["structure"] or {}
        model["noise"] = selection.options["noise"]

    limits = {"tol": options.tol, "max_iterations": options.max_iterations}
    posterior = fit(data, family=family, intervals=_intervals(options), **limits, **model)

    diagnosis = None
    seconds = _DIAGNOSIS_FITS * seconds_per_fit(data, model, has_tails=True)
    if checks.is_wanted("diagnose", options.diagnose, seconds):
        try:
            diagnosis = diagnose(data, rng=options.seed, **model)
        except ValueError as error:  # The fit is done, and must not be lost.
            checks.skip(f"--diagnose failed. {error}")

    effects = []
    if options.design and options.averages is not False:
        seconds = seconds_for_averages(data, model, columns)
        if options.averages or checks.is_quick("averages", seconds):
            effects = averages.effects_of(posterior, data)

    comparison = None
    if options.groups is not None:
        with optional("--groups"):
            comparison = groups.compare(data, options.groups, model, options.seed)
    return Results(
        posterior=posterior,
        diagnosis=diagnosis,
        selection=selection,
        effects=effects,
        groups=comparison,
        partial_modes=_partial_modes(posterior, checks),
        skipped=checks.skipped,
        labels=labels,
    )


def _notes(caught: list[warnings.WarningMessage], labels: str) -> list[str]:
    return list(dict.fromkeys(one_line(str(warning.message), labels) for warning in caught))


def run(options: argparse.Namespace) -> None:
    """Read the file, fit it, write the results' files, and print the summary."""
    if not 0 < options.level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.95, not {options.level:g}.")
    source = Path(options.file)
    folder = ResultsFolder(source, options.out, options.overwrite)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        results = _results(_read(options), options)
        with folder.draft() as draft:
            written = write_all(results, draft, options.level)
            names = [path.name for path in written.files]
            with optional(_REPORT):
                notes = _notes(caught, results.labels)
                write_report(draft / _REPORT, source.name, results, written, notes, options.level)
                names.append(_REPORT)
    files = [folder.path / name for name in names]
    notes = _notes(caught, results.labels)
    for note in notes:
        print(f"kronmanifold: warning: {note}", file=sys.stderr)
    if options.json:
        report = results.as_json() | {"files": list(map(str, files)), "warnings": notes}
        print(json.dumps(report, indent=2))
    else:
        print(results.as_text(options.level))
        print(f"\nWrote {len(files)} files to {folder.path}")
        if _REPORT in names:
            print(f"Open {folder.path / _REPORT} to read them in one page.")
