"""Structures, and the laws of their parameters, in a saved file."""

import math
from collections.abc import Sequence

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._types import Dims

from .base import ModeStructure
from .full import FullMode
from .parametrised import Parametrised
from .registry import SAVED
from .uncertainty import ParameterUncertainty


def save_structures(saved: Archive, laws: Sequence[ParameterUncertainty | None]) -> None:
    saved.header["structures"] = entries = list[dict | None]()
    for mode, law in enumerate(laws):
        if law is None:
            entries.append(None)
            continue
        arguments = law.structure.arguments
        arrays = {name: value for name, value in arguments.items() if isinstance(value, np.ndarray)}
        saved.arrays |= {f"structure_{mode}_{name}": array for name, array in arrays.items()}
        saved.arrays |= {f"parameters_{mode}": law.values, f"spread_{mode}": law.spread}
        fibres = None if math.isinf(law.fibres) else law.fibres
        entries.append(
            {
                "kind": law.structure.kind,
                "arguments": arguments | dict.fromkeys(arrays),
                "fibres": fibres,
            }
        )


def load_structures(
    saved: Archive, ranks: Dims
) -> tuple[list[ModeStructure], list[ParameterUncertainty | None]]:
    structures: list[ModeStructure] = list(map(FullMode, ranks))
    laws: list[ParameterUncertainty | None] = [None] * len(saved.header["structures"])
    for mode, entry in enumerate(saved.header["structures"]):
        if entry is None:
            continue
        names = {
            name: f"structure_{mode}_{name}" for name, v in entry["arguments"].items() if v is None
        }
        arrays = {
            name: saved.array(key, [None] * saved.arrays[key].ndim) for name, key in names.items()
        }
        structures[mode] = structure = SAVED[entry["kind"]](**entry["arguments"] | arrays)
        assert isinstance(structure, Parametrised)
        values = saved.array(f"parameters_{mode}", [None])
        require(
            structure.factor(values).size == ranks[mode],
            f"the structure of mode {mode} does not fit it",
        )
        spread = saved.array(f"spread_{mode}", [None, len(values)])
        laws[mode] = ParameterUncertainty(structure, values, spread, entry["fibres"] or math.inf)
    return structures, laws
