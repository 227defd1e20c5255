"""`kronmanifold fit`: from the options to a model, its fit, its checks and its files.

By default a check runs if it should be quick. Its time is guessed from a count of operations and
never measured, so that every machine makes the same choice.
"""

import csv
import re
import sys
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import kronmanifold as km
from kronmanifold._data.covariates import as_covariate, number_in
from kronmanifold._data.formula import variables
from kronmanifold._data.labels import coordinate_values, level_texts
from kronmanifold._data.request import named
from kronmanifold._model.model import FAMILIES
from kronmanifold._model.noise import NO_NOISE
from kronmanifold._results.contrasts import contrasts
from kronmanifold._structures.registry import NAMED
from kronmanifold._tools.group_comparison import GroupComparison
from kronmanifold._tools.group_statistics import MOST_LEVELS
from kronmanifold._tools.select import Selection
from kronmanifold._warnings import SkippedWarning, warn

from . import report
from .answers import answer_tables, compared_factors
from .folder import ResultsFolder
from .tables import Effect, Results, all_tables
from .wording import STRUCTURES, one_line, optional, spaced

Model = dict[str, Any]  # the arguments that `fit`, `diagnose` and `select` share

_ROLES = ("sample", "modes", "value", "decimal", "sheet", "name", "duplicates", "categorical")
_WITH_ORDER = {
    "ar": km.structures.Autoregressive,
    "antedependent": km.structures.Antedependent,
    "low-rank": km.structures.LowRank,
}
_REPORT = "report.html"

_MOST_SECONDS = 15
_FLOPS_PER_SECOND = 2e10
_DIAGNOSIS_FITS = 130  # its bootstrap replicates, and its two fits with noise
_FITS_PER_SOLVE = 0.01
_LEAST_RESIDUAL_DF = 3
# After --design, more cells than this have their coefficients' maps, and no marginal means.
_MOST_TABULATED_CELLS = 1000


# The options' values


def _by_mode(words: list[str] | None, flag: str, modes: list[str]) -> dict[str | int, str]:
    """The values in the words `MODE=VALUE` that follow a flag."""
    values = {}
    for word in words or ():
        mode, _, value = word.rpartition("=")
        if not mode or not value:
            raise ValueError(f"{flag} takes MODE=VALUE, not {word}.")
        values[_mode(mode, modes)] = value
    return values


def _mode(text: str, modes: list[str]) -> str | int:
    """A mode's name or, if no mode has that name, its index."""
    return int(text) if text.isdecimal() and text not in modes else text


def _levels(word: str) -> tuple[str, Any]:
    """The mode and the levels in `MODE=A,B,C`, a row of CSV. Each label may end in `=POSITION`."""
    mode, _, text = word.partition("=")
    if not mode or not text:
        raise ValueError(f"--levels takes MODE=A,B,C, not {word}.")
    [labels] = csv.reader([text], skipinitialspace=True)
    pairs = [label.rpartition("=") for label in labels]
    positions = {label: number_in(position) for label, _, position in pairs}
    if "" in positions or None in positions.values():
        return mode, labels
    if len(positions) < len(labels):
        raise ValueError(f"--levels names a label twice, in {text}.")
    return mode, positions


def _structure(text: str) -> str | km.structures.Structure:
    if text in NAMED:
        return text
    if text == "exchangeable-h":
        return km.structures.Exchangeable(heterogeneous=True)
    if found := re.fullmatch(r"ar(\d+)-h", text):
        return km.structures.Autoregressive(int(found[1]), heterogeneous=True)
    if found := re.fullmatch(rf"({'|'.join(_WITH_ORDER)})(\d+)", text):
        return _WITH_ORDER[found[1]](int(found[2]))
    raise ValueError(f"No structure is named {text!r}. Choose from: {STRUCTURES}.")


def _cluster(options: Namespace) -> str | int | None:
    text = options.cluster
    return int(text) if text and text.isdecimal() else text


def _read(options: Namespace) -> xr.DataArray:
    """The data, with every column that the options name."""
    needed = variables(options.formula) if options.formula else []
    if isinstance(_cluster(options), str):
        needed.append(options.cluster)
    keys = [*(options.sample or ()), *(options.modes or ())]
    if len(options.value or ()) > 1:
        keys.append("variable")
    covariates = [*(options.covariates or ()), *(options.design or ())]
    covariates += [name for name in needed if not named([name], keys)]
    if options.groups is not None:
        covariates.append(options.groups)
    roles = {name: getattr(options, name) for name in _ROLES}
    levels = dict(map(_levels, options.levels or ()))
    data = km.read(options.file, covariates=covariates, levels=levels, **roles)
    if data.ndim < 3 and "sample" not in data.attrs:
        raise ValueError(
            f"The array has one mode, {data.dims[1]!r}, or is one observation of two. Add an "
            "axis of size 1 to say which, or give the data as a long table."
        )
    if options.groups is not None and data[options.groups].dims != data.dims[:1]:
        raise ValueError(
            f"--groups needs one value for each observation, and {options.groups!r} has several."
        )
    return data


def _model(options: Namespace, modes: list[str]) -> Model:
    ranks = _by_mode(options.rank, "--rank", modes)
    if not all(rank.isdecimal() for rank in ranks.values()):
        raise ValueError(f"--rank takes whole numbers, not {' '.join(options.rank)}.")
    structures = _by_mode(options.structure, "--structure", modes)
    return {
        "center": not options.no_center,
        "rank": {mode: int(rank) for mode, rank in ranks.items()},
        "structure": {mode: _structure(name) for mode, name in structures.items()},
        "noise": None if options.noise == NO_NOISE else options.noise,
        "design": options.design,
        "formula": options.formula,
        "cluster": _cluster(options),
        "pool_mean": [_mode(mode, modes) for mode in options.pool_mean or ()] or None,
        "tails": options.tails or "normal",
    }


# Which checks run


def _design_columns(data: xr.DataArray, model: Model) -> int:
    """One for the intercept, one for each number, and one for each level but a factor's first."""
    columns = 1
    for name in model["design"] or ():
        covariate = as_covariate(name, coordinate_values(data[name]))
        columns += len(covariate.levels()) - 1 if covariate.is_factor else 1
    return columns


def _seconds_per_fit(data: xr.DataArray, model: Model) -> float:
    """A guess at the time of a fit. Its numbers are only orders of magnitude."""
    structured = {mode for mode, structure in model["structure"].items() if structure != "full"}
    sizes = np.array(data.shape[1:], float)
    if not model["noise"]:  # Then a structured mode costs as much as a small full one.
        sizes[[bool({*mode} & structured) for mode in enumerate(data.dims[1:])]] = 10
    # Whitening a mode of size d takes 2d operations for each cell, and so does its Gram matrix.
    flops = data.size * (4 * sizes.sum() + 600)
    iterations = 10

    is_missing = np.isnan(data.values).reshape(len(data), -1)
    patterns = {row.tobytes(): float(row.sum()) for row in is_missing if row.any()}
    for missing in patterns.values():  # Each pattern forms and factors a block of the precision.
        flops += missing**2 * (400 * len(sizes) + missing) + 1e5
        iterations = 20
    if model["noise"]:  # Each iteration decomposes every mode's dense matrix.
        flops += 50 * (sizes**3).sum()
        iterations += 60
    overhead = 1e-3 + 3e-3 * len(structured)
    return iterations * (overhead + flops / _FLOPS_PER_SECOND)


def _fits_for_averages(data: xr.DataArray, columns: int) -> float:
    """The cost of every coefficient's averages and joint tests, counted in fits."""
    cells = data[0].size
    entries = [cells // size for size in data.shape[1:] if size > 1]
    if cells <= len(data):  # A test of more cells is refused at once.
        entries.append(cells)
    # With missing values, each entry takes a solve for each column of the design.
    solves = columns * sum(entries) if data.isnull().any() else 0
    return columns * (len(entries) + _FITS_PER_SOLVE * solves)


def _should_run(flag: str, choice: bool | None, seconds: float, skipped: list[str]) -> bool:
    """The user's choice or, if there is none, whether the check is quick."""
    if choice is not None:
        return choice
    if seconds > _MOST_SECONDS:
        skipped.append(f"--{flag} was left out, since it could take a while. Pass it to run it.")
    return seconds <= _MOST_SECONDS


# The fit and what follows it


def _select(data: xr.DataArray, options: Namespace, model: Model) -> Selection:
    """Try all families, tails and noises that are not given, with and without any structure."""
    candidates: Model = {
        "family": [options.family] if options.family else list(FAMILIES),
        "tails": [options.tails] if options.tails else ["normal", "t"],
        "structure": [model["structure"], None] if model["structure"] else [None],
        "noise": [model["noise"]] if options.noise else [None, "constant", "diagonal"],
    }
    selection = km.select(data, **model | candidates, rng=options.seed)
    # Nobody asked for noise with a family that takes none, so its refusal is no news.
    rows = [row for row in selection.rows if row.noise == NO_NOISE or row.family != "mean-field"]
    return replace(selection, rows=rows)


def _effects(data: xr.DataArray, results: Results) -> list[Effect]:
    """Each coefficient in every cell, and averaged over each mode of several levels."""
    fitted = results.posterior.fitted
    names = fitted.mean.names
    rows = [fitted.mean.row_of_contrast(name) for name in names]
    effects = []
    for over in [None, *(mode for mode in results.modes if data.sizes[mode] > 1)]:
        with optional("the joint tests" if over is None else f"the averages over {over}"):
            estimates = contrasts(fitted, rows, None if over is None else {over: "mean"}, data)
            effects += [Effect(name, over, own) for name, own in zip(names, estimates, strict=True)]
    return sorted(effects, key=lambda effect: names.index(effect.coefficient))


def _compare_groups(data: xr.DataArray, options: Namespace, model: Model) -> GroupComparison:
    """Compare the groups under the fit's structures, ranks and other covariates."""
    modes = []
    for mode, name in enumerate(data.dims[1:]):
        if data.sizes[name] <= MOST_LEVELS:
            modes.append(mode)
        else:
            message = f"--groups does not compare {name}, which has over {MOST_LEVELS:,} levels."
            warn(message, SkippedWarning)
    covariates = variables(options.formula) if options.formula else options.design or []
    own = [name for name in covariates if data[name].dims == data.dims[:1]]
    # The groups have means of their own already.
    design = [name for name in own if name != options.groups] or None
    shared = {name: model[name] for name in ("structure", "rank", "cluster")}
    return km.compare_groups(
        data, options.groups, modes=modes, design=design, rng=options.seed, **shared
    )


def _labels_in(data: xr.DataArray) -> str:
    """All the names and the labels of the data that are text, with a line for each."""
    labels = [*map(str, data.dims), *map(str, data.coords)]
    for coordinate in data.coords.values():
        if coordinate.dtype.kind not in "fiubM":
            labels += set(level_texts(coordinate.values.ravel()))
    return "\n".join(map(spaced, labels))


def _results(data: xr.DataArray, options: Namespace) -> Results:
    """Choose the model if that was asked for, fit it, and check it."""
    model = _model(options, list(map(str, data.dims[1:])))
    family = options.family or "joint"
    selection = _select(data, options, model) if options.select else None
    if selection:
        best = selection.options
        family = best["family"]
        model.update(tails=best["tails"], structure=best["structure"] or {}, noise=best["noise"])
    intervals = options.intervals or {True: "jackknife", False: "model"}.get(options.jackknife)
    limits = {"tol": options.tol, "max_iterations": options.max_iterations}
    posterior = km.fit(data, family=family, intervals=intervals, **limits, **model)
    results = Results(posterior, options.level, _labels_in(data), selection)

    skipped = results.skipped
    fitted = posterior.fitted
    columns = _design_columns(data, model)
    seconds = _seconds_per_fit(data, model)
    if options.diagnose is None and fitted.metadata.count < columns + _LEAST_RESIDUAL_DF:
        skipped.append("There are too few observations for --diagnose.")
    elif _should_run("diagnose", options.diagnose, _DIAGNOSIS_FITS * seconds, skipped):
        try:
            results.diagnosis = km.diagnose(data, family=family, rng=options.seed, **model)
        except ValueError as error:  # The fit is done, and must not be lost.
            skipped.append(one_line(f"--diagnose failed. {error}", results.labels))
    if options.design:
        fits = _fits_for_averages(data, columns)
        if _should_run("averages", options.averages, fits * seconds, skipped):
            results.effects = _effects(data, results)
            if data[0].size <= _MOST_TABULATED_CELLS:
                results.compared = compared_factors(fitted)
    if options.formula:
        results.compared = compared_factors(fitted)
    if options.formula or results.compared:
        results.answers = list(answer_tables(results))
    if options.groups is not None:
        with optional("--groups"):
            results.groups = _compare_groups(data, options, model)

    for mode, size in enumerate(posterior.dims):
        if size <= 2 or fitted.is_long(mode):  # Two levels' partial correlation is the plain one.
            continue
        if fitted.metadata.subspace.has_relation(mode):
            relation = f"The levels of {fitted.metadata.labels.describe(mode)} obey a relation"
            skipped.append(f"{relation}, so it has no partial correlations.")
        else:
            results.partial_modes.append(mode)
    return results


def run(options: Namespace) -> None:
    """Read the file, fit it, write the results' files, and print the summary."""
    if not 0 < options.level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.95, not {options.level:g}.")
    source = Path(options.file)
    folder = ResultsFolder(source, options.out, options.overwrite)

    def notes() -> list[str]:
        """The distinct warnings so far."""
        return list(dict.fromkeys(one_line(str(own.message), results.labels) for own in caught))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        results = _results(_read(options), options)
        with folder.draft() as draft:
            results.posterior.save(draft / "posterior.npz")
            tables = list(all_tables(results))
            for table in results.answers + tables:
                table.write(draft)
            figures = report.write_figures(results, draft)
            with optional(_REPORT):
                page = report.as_page(results, source.name, tables, figures, notes())
                # A file's name can hold bytes that are no text.
                (draft / _REPORT).write_text(page, "utf-8", "backslashreplace")
            names = sorted(path.name for path in draft.iterdir())

    for note in notes():
        print(f"kronmanifold: warning: {note}", file=sys.stderr)
    if options.json:
        print(report.as_json(results, [folder.path / name for name in names], notes()))
        return
    print(report.as_text(results))
    print(f"\nWrote {len(names)} files to {folder.path}")
    if _REPORT in names:
        print(f"Open {folder.path / _REPORT} to read them in one page.")
