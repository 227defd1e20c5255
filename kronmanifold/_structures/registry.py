"""The structures by name, and their parameters and factors in a saved file.

The header's list `structures` has an entry for each mode that reports parameters, and null for a
full mode. It may be empty if all modes are full.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor, Factors, SavedFactor
from kronmanifold._types import Dims

from .antedependent import Antedependent, AntedependentMode
from .autoregressive import Autoregressive, AutoregressiveMode
from .banded import Banded
from .base import Full, FullMode, ModeStructure, Structure
from .diagonal import Diagonal, Identity, Independent
from .exchangeable import Equicorrelated, Exchangeable, ExchangeableMode
from .low_rank import LowRankMode
from .matern import Matern, MaternMode
from .parametric import Linearised
from .parametrised import Parametrised
from .uncertainty import ParameterUncertainty, Spread

NAMED: dict[str, Structure] = {
    "full": Full(),
    "identity": Identity(),
    "diagonal": Diagonal(),
    "exchangeable": Exchangeable(),
    "ar1": Autoregressive(),
    "antedependent": Antedependent(),
    "matern": Matern(),
}
_SAVED: list[type[Parametrised]] = [
    AntedependentMode,
    AutoregressiveMode,
    ExchangeableMode,
    Independent,
    Linearised,
    LowRankMode,
    MaternMode,
]
SAVED = {structure_type.kind: structure_type for structure_type in _SAVED}
_FACTORS: dict[str, type[SavedFactor]] = {
    kind.name: kind for kind in (Banded, Cholesky, DiagonalFactor, Equicorrelated)
}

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
    saved.arrays[f"spread_{mode}"] = uncertainty.parts.rows
    fibres = None if math.isinf(uncertainty.parts.fibres) else uncertainty.parts.fibres
    return {"kind": structure.kind, "arguments": arguments, "fibres": fibres}


def save_structures(saved: Archive, uncertainties: Sequence[ParameterUncertainty | None]) -> None:
    saved.header["structures"] = [
        None if uncertainty is None else _save_mode(saved, mode, uncertainty)
        for mode, uncertainty in enumerate(uncertainties)
    ]


def _load_mode(saved: Archive, mode: int, entry: Entry, rank: int) -> ParameterUncertainty:
    arguments = dict(entry["arguments"])
    for name, value in entry["arguments"].items():
        if value is None:
            key = f"structure_{mode}_{name}"
            any_shape = [None] * saved.arrays[key].ndim
            arguments[name] = saved.array(key, any_shape)
    structure = SAVED[entry["kind"]](**arguments)
    values = saved.array(f"parameters_{mode}", [None])
    require(structure.factor(values).size == rank, f"the structure of mode {mode} does not fit it")
    spread = Spread(saved.array(f"spread_{mode}", [None, len(values)]), entry["fibres"] or math.inf)
    return ParameterUncertainty(structure, values, Deferred.known(spread))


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


def save_factors(archive: Archive, name: str, factors: Factors) -> None:
    kinds = []
    for mode, factor in enumerate(factors):
        assert isinstance(factor, SavedFactor)
        kinds.append(factor.name)
        archive.arrays[f"{name}_{mode}"] = factor.to_array()
    archive.header[f"{name}_kinds"] = kinds


def load_factors(archive: Archive, name: str, sizes: Dims) -> Factors:
    """Undo `save_factors`. A file that names no kinds holds Cholesky roots."""
    kinds = archive.header.get(f"{name}_kinds", [Cholesky.name] * len(sizes))
    return [
        _FACTORS[kind].from_array(archive.array(f"{name}_{mode}", [size, None]))
        for mode, (kind, size) in enumerate(zip(kinds, sizes, strict=True))
    ]
