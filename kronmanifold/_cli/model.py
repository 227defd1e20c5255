"""The model's options on the command line, and which extras are quick enough to be defaults."""

import argparse
import csv
import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from kronmanifold import structures
from kronmanifold._data.covariates import as_covariate, number_in
from kronmanifold._data.labels import Mode, coordinate_values
from kronmanifold._model.noise import NO_NOISE
from kronmanifold._results.across_cells import KEPT_ENTRIES
from kronmanifold._structures.registry import NAMED

if TYPE_CHECKING:
    import xarray

# Rough constants of the guess at a fit's time. Work is counted in floating-point operations.
_FLOPS_PER_SECOND = 2e10
_FLOPS_PER_CELL = 600
_FLOPS_PER_PATTERN = 1e5
_FLOPS_PER_GAP_PAIR = 400  # for each mode
_SECONDS_PER_ROUND = 1e-3
_SECONDS_PER_STRUCTURE = 3e-3
_STRUCTURED_SIZE = 10  # A structured mode costs as much as a full one of this size.
_ROUNDS_WITH_GAPS = 20
_ROUNDS_WITH_TAILS = 10
_PLAIN_ROUNDS = 4
_ROUNDS_WITH_NOISE = 60  # more, and each holds every mode's dense matrix
_FLOPS_PER_NOISY_CUBE = 50  # for each mode, times the cube of its size
_FITS_PER_SOLVE = 0.01
_MOST_TESTED_CELLS = 1000


_WITH_ORDER = {
    "ar": structures.Autoregressive,
    "antedependent": structures.Antedependent,
    "low-rank": structures.LowRank,
}
STRUCTURE_HELP = (
    f"{', '.join(NAMED)}, ar2, antedependent2, low-rank2 and so on; -h after ar1 or exchangeable "
    "lets variances differ"
)


def _mode(text: str, names: Sequence[str]) -> Mode:
    """A mode's name or, if no mode has that name, its index."""
    return int(text) if text.isdecimal() and text not in names else text


def _by_mode(pairs: Sequence[str] | None, flag: str, names: Sequence[str]) -> dict[Mode, str]:
    """The values in the words MODE=VALUE that follow a flag."""
    values = {}
    for pair in pairs or ():
        mode, _, value = pair.rpartition("=")
        if not mode or not value:
            raise ValueError(f"{flag} takes MODE=VALUE, not {' '.join(pairs or ())}.")
        values[_mode(mode, names)] = value
    return values


def _levels_of_mode(text: str) -> list[str] | dict[str, float]:
    """Labels between commas, as in a row of a CSV, which may each end in `=POSITION`."""
    [labels] = csv.reader([text], skipinitialspace=True)
    pairs = [label.rpartition("=") for label in labels]
    positions = {label: number_in(position) for label, _, position in pairs}
    if "" in positions or None in positions.values():
        return labels
    if len(positions) < len(labels):
        raise ValueError(f"--levels names a label twice, in {text}.")
    return cast(dict[str, float], positions)


def stated_levels(words: Sequence[str] | None) -> dict[str, list[str] | dict[str, float]] | None:
    """The words that follow `--levels`, as the argument of `read`."""
    levels = {}
    for word in words or ():
        mode, _, text = word.partition("=")
        if not mode or not text:
            raise ValueError(f"--levels takes MODE=A,B,C, not {word}.")
        levels[mode] = _levels_of_mode(text)
    return levels or None


def _structure(text: str) -> str | structures.Structure:
    if text in NAMED:
        return text
    if text == "exchangeable-h":
        return structures.Exchangeable(heterogeneous=True)
    heterogeneous = re.fullmatch(r"ar(?P<order>\d+)-h", text)
    if heterogeneous:
        return structures.Autoregressive(int(heterogeneous["order"]), heterogeneous=True)
    numbered = re.fullmatch(r"(?P<name>[a-z-]+)(?P<order>\d+)", text)
    if numbered and numbered["name"] in _WITH_ORDER:
        return _WITH_ORDER[numbered["name"]](int(numbered["order"]))
    raise ValueError(f"No structure is named {text!r}. Choose from: {STRUCTURE_HELP}.")


def tails(text: str) -> str | float:
    return text if text in ("normal", "t") else float(text)


def model_options(options: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The arguments that `fit`, `diagnose` and `select` share."""
    ranks = _by_mode(options.rank, "--rank", names)
    if not all(value.isdecimal() for value in ranks.values()):
        raise ValueError(f"--rank takes whole numbers, not {' '.join(options.rank)}.")
    named_structures = _by_mode(options.structure, "--structure", names)
    return {
        "center": not options.no_center,
        "rank": {mode: int(value) for mode, value in ranks.items()},
        "structure": {mode: _structure(name) for mode, name in named_structures.items()},
        "noise": None if options.noise == NO_NOISE else options.noise,
        "design": options.design,
        "pool_mean": [_mode(mode, names) for mode in options.pool_mean or ()],
        "tails": options.tails or "normal",
    }


def design_columns(data: "xarray.DataArray", names: Sequence[str]) -> int:
    """One for the intercept, one for each number, and one for each level but a factor's first."""
    columns = 1
    for name in names:
        covariate = as_covariate(name, coordinate_values(data[name]))
        columns += len(covariate.levels()) - 1 if covariate.is_factor else 1
    return columns


def _gap_counts(data: "xarray.DataArray") -> list[float]:
    """The number of missing cells in each distinct pattern of gaps."""
    is_missing = np.isnan(data.values).reshape(len(data), -1)
    patterns = {row.tobytes(): row for row in is_missing if row.any()}
    return [float(pattern.sum()) for pattern in patterns.values()]


def seconds_for_averages(data: "xarray.DataArray", model: dict[str, Any], columns: int) -> float:
    """A guess like `seconds_per_fit`, for every column's averages and joint tests."""
    dims = data.shape[1:]
    cells = math.prod(dims)
    counts = [cells // size for size in dims if size > 1]
    if cells <= min(_MOST_TESTED_CELLS, len(data)):  # A test of more is refused at once.
        counts.append(cells)
    fits = float(columns * len(counts))
    if _gap_counts(data):
        # With gaps, each entry takes a solve for each column. The columns share the kept ones.
        for count in counts:
            are_kept = count * columns**2 * cells <= KEPT_ENTRIES
            fits += _FITS_PER_SOLVE * columns * count * (1 if are_kept else columns)
    return fits * seconds_per_fit(data, model, has_tails=False)


def seconds_per_fit(data: "xarray.DataArray", model: dict[str, Any], has_tails: bool) -> float:
    """A guess from the data's size. It is no timing, so every machine makes the same choice."""
    names = list(data.dims[1:])
    structured = {
        names.index(mode) if mode in names else mode
        for mode, structure in model["structure"].items()
        if structure != "full"
    }
    sizes = [
        _STRUCTURED_SIZE if mode in structured and not model["noise"] else size
        for mode, size in enumerate(data.shape[1:])
    ]
    # Whitening a mode of size d takes 2d operations for each cell, and so does its Gram matrix.
    flops: float = data.size * (4 * sum(sizes) + _FLOPS_PER_CELL)
    gap_counts = _gap_counts(data)
    for gaps in gap_counts:
        flops += gaps**2 * (gaps + _FLOPS_PER_GAP_PAIR * len(sizes)) + _FLOPS_PER_PATTERN

    if gap_counts:
        rounds = _ROUNDS_WITH_GAPS
    elif has_tails:
        rounds = _ROUNDS_WITH_TAILS
    else:
        rounds = _PLAIN_ROUNDS
    if model["noise"]:
        rounds += _ROUNDS_WITH_NOISE
        flops += _FLOPS_PER_NOISY_CUBE * sum(size**3 for size in sizes)
    overhead = _SECONDS_PER_ROUND + _SECONDS_PER_STRUCTURE * len(structured)
    return rounds * (overhead + flops / _FLOPS_PER_SECOND)
