"""Structures, and the distributions of their parameters, in a saved file.

The header's list `structures` has an entry for each mode that reports parameters, and null for a
full mode. It may be empty if all modes are full.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._types import Dims

from .base import ModeStructure
from .full import FullMode
from .parametrised import Parametrised
from .registry import SAVED
from .uncertainty import ParameterUncertainty

# An entry of the header, as JSON holds it.
Entry = dict[str, Any]


def _save_mode(saved: Archive, mode: int, uncertainty: ParameterUncertainty) -> Entry:
    """Add a mode's arrays, and return its entry, which has null for an argument among them."""
    structure = uncertainty.structure
    saved_type = SAVED.get(getattr(structure, "kind", ""))
    if saved_type is None or not isinstance(structure, saved_type):
        raise ValueError(
            f"A posterior with a {structure.name} structure cannot be saved, since the format does "
            "not know that kind. Pickle it, or state the structure with km.structures.Parametric."
        )
    arguments = dict(structure.arguments)
    for name, value in structure.arguments.items():
        if isinstance(value, np.ndarray):
            saved.arrays[f"structure_{mode}_{name}"] = value
            arguments[name] = None
    saved.arrays[f"parameters_{mode}"] = uncertainty.values
    saved.arrays[f"spread_{mode}"] = uncertainty.spread
    fibres = None if math.isinf(uncertainty.fibres) else uncertainty.fibres
    return {"kind": structure.kind, "arguments": arguments, "fibres": fibres}


def save_structures(saved: Archive, uncertainties: Sequence[ParameterUncertainty | None]) -> None:
    saved.header["structures"] = [
        None if uncertainty is None else _save_mode(saved, mode, uncertainty)
        for mode, uncertainty in enumerate(uncertainties)
    ]


def _load_structure(saved: Archive, mode: int, entry: Entry) -> Parametrised:
    arguments = dict(entry["arguments"])
    for name, value in entry["arguments"].items():
        if value is None:
            key = f"structure_{mode}_{name}"
            any_shape = [None] * saved.arrays[key].ndim
            arguments[name] = saved.array(key, any_shape)
    return SAVED[entry["kind"]](**arguments)


def _load_mode(saved: Archive, mode: int, entry: Entry, rank: int) -> ParameterUncertainty:
    structure = _load_structure(saved, mode, entry)
    values = saved.array(f"parameters_{mode}", [None])
    require(structure.factor(values).size == rank, f"the structure of mode {mode} does not fit it")
    return ParameterUncertainty(
        structure=structure,
        values=values,
        spread=saved.array(f"spread_{mode}", [None, len(values)]),
        fibres=entry["fibres"] or math.inf,
    )


def load_structures(
    saved: Archive, ranks: Dims
) -> tuple[list[ModeStructure], list[ParameterUncertainty | None]]:
    """Each mode's structure, and what `save_structures` was given."""
    uncertainties = [
        None if entry is None else _load_mode(saved, mode, entry, ranks[mode])
        for mode, entry in enumerate(saved.header["structures"])
    ]
    structures: list[ModeStructure] = [FullMode(rank) for rank in ranks]
    for mode, uncertainty in enumerate(uncertainties):
        if uncertainty is not None:
            structures[mode] = uncertainty.structure
    return structures, uncertainties
