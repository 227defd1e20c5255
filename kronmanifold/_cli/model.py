"""The model's options on the command line, and which extras are quick enough to be defaults."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmanifold import structures
from kronmanifold._data.covariate import as_covariate
from kronmanifold._data.labels import coordinate_values
from kronmanifold._matrices.structures.registry import NAMED

_WITH_ORDER = {
    "ar": structures.Autoregressive,
    "antedependent": structures.Antedependent,
    "low-rank": structures.LowRank,
}
STRUCTURE_HELP = (
    f"{', '.join(NAMED)}, ar2, antedependent2, low-rank2 and so on; -h after ar1 or exchangeable "
    "lets variances differ"
)


def _mode(text: str, names: Sequence[str]) -> str | int:
    return int(text) if text.isdecimal() and text not in names else text


def _by_mode(pairs: Sequence[str] | None, flag: str, names: Sequence[str]) -> list[tuple[Any, str]]:
    split = [pair.rpartition("=") for pair in pairs or ()]
    if not all(mode and value for mode, _, value in split):
        raise ValueError(f"{flag} takes MODE=VALUE, not {' '.join(pairs or ())}.")
    return [(_mode(mode, names), value) for mode, _, value in split]


def _structure(text: str) -> Any:
    if text in NAMED:
        return text
    if text == "exchangeable-h":
        return structures.Exchangeable(True)
    if match := re.fullmatch(r"ar(\d+)-h", text):
        return structures.Autoregressive(int(match[1]), True)
    if (match := re.fullmatch(r"([a-z-]+)(\d+)", text)) and match[1] in _WITH_ORDER:
        return _WITH_ORDER[match[1]](int(match[2]))
    raise ValueError(f"No structure is named {text!r}. Choose from: {STRUCTURE_HELP}.")


def tails(text: str) -> str | float:
    return text if text in ("normal", "t") else float(text)


def model_options(options: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The arguments that `fit`, `diagnose` and `select` share."""
    ranks = _by_mode(options.rank, "--rank", names)
    if not all(value.isdecimal() for _, value in ranks):
        raise ValueError(f"--rank takes whole numbers, not {' '.join(options.rank)}.")
    return {
        "center": not options.no_center,
        "rank": {mode: int(value) for mode, value in ranks},
        "structure": {
            m: _structure(v) for m, v in _by_mode(options.structure, "--structure", names)
        },
        "design": options.design,
        "pool_mean": [_mode(mode, names) for mode in options.pool_mean or ()],
        "tails": options.tails or "normal",
    }


def design_columns(data: Any, names: Sequence[str]) -> int:
    """One for the intercept, one for each number, and one for each level but a factor's first."""
    columns = 1
    for name in names:
        covariate = as_covariate(name, coordinate_values(data[name]))
        columns += len(covariate.levels()) - 1 if covariate.is_factor else 1
    return columns


def seconds_per_fit(data: Any, model: dict[str, Any], has_tails: bool) -> float:
    """A guess from the data's size. It is no timing, so every machine makes the same choice."""
    names = list(data.dims[1:])
    chosen = {
        names.index(m) if m in names else m: s for m, s in model["structure"].items() if s != "full"
    }
    sizes = [10 if mode in chosen else size for mode, size in enumerate(data.shape[1:])]
    missing = np.isnan(data.values).reshape(len(data), -1)
    counts = [
        float(row.sum())
        for row in {row.tobytes(): row for row in missing[missing.any(axis=1)]}.values()
    ]
    flops = data.size * (4 * sum(sizes) + 600) + sum(
        m**2 * (m + 400 * len(sizes)) + 1e5 for m in counts
    )
    rounds = 20 if counts else 10 if has_tails else 4
    return rounds * (1e-3 * (1 + 3 * len(chosen)) + flops / 2e10)
