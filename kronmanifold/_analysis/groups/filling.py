"""The dataset under which gaps are filled: without the structures, wherever it can do without.

A gap that is filled under a structure obeys it, which would draw a group's correlations towards it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronmanifold._matrices.linalg.modes import level_sums
from kronmanifold._matrices.structures.full import Full
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.model import Model
from kronmanifold._types import Data
from kronmanifold._warnings import withheld

from .gaps import cell_counts
from .grouping import Grouping
from .pairs import MOST_LEVELS

# To be fitted alone with no structure, a group needs this many fibres for each level of the mode.
_FIBRES_PER_LEVEL = 2


def structured(data: Dataset, modes: Sequence[int]) -> list[int]:
    """Those of the modes that have a structure."""
    return [mode for mode in modes if mode in data.metadata.structured_modes]


def _bearable_modes(data: Dataset, grouping: Grouping) -> list[int]:
    """The structured modes in which each group has enough fibres for a full factor."""
    subspace = data.metadata.subspace
    freedom = [np.maximum(subspace.select(counts) - 1, 0) for counts in cell_counts(data, grouping)]
    bearable = []
    for mode in structured(data, range(len(subspace.ranks))):
        size = subspace.ranks[mode]
        fibres = min(level_sums(of_group, mode).min() for of_group in freedom)
        if size <= MOST_LEVELS and fibres >= _FIBRES_PER_LEVEL * size:
            bearable.append(mode)
    return bearable


def for_filling(data: Data, model: Model, stated: Dataset, grouping: Grouping) -> Dataset:
    """The `stated` dataset of these data, less the structures that its gaps can do without."""
    freed = _bearable_modes(stated, grouping) if stated.has_gaps else []
    if not freed:
        return stated
    structures = model.structures(stated.metadata.labels)
    for mode in freed:
        structures[mode] = Full()
    try:
        with withheld():  # The stated dataset has given the warnings.
            freer = from_observations(data, replace(model, structure=structures))
    except ValueError:
        return stated
    kept = zip(freer.metadata.subspace.kept, stated.metadata.subspace.kept, strict=True)
    return freer if all(np.array_equal(*levels) for levels in kept) else stated
