"""The shift between a mode's correlations in the model and the ordinary ones.

The model's are taken after whitening the other modes. Under a separable covariance both kinds
estimate the same numbers, and under any other they can be far apart.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Mode
from kronmanifold._linalg.dense import correlation_matrix
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.modes import mode_gram
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.degeneracy import stated_ranks
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.model import Model
from kronmanifold._model.preparation import from_observations
from kronmanifold._model.report import Report
from kronmanifold._model.solution import Settings
from kronmanifold._model.solve import solve
from kronmanifold._model.tails import Tails
from kronmanifold._structures.diagonal import Independent
from kronmanifold._types import Array, Data
from kronmanifold._warnings import withheld

# Of a long mode whose matrix is never formed, only this many levels in the middle are compared.
_MOST_LEVELS = 100
_SETTINGS = Settings(1e-4)


class CorrelationShift(NamedTuple):
    """A mode's correlations in the model, and with "identity" on the other modes.

    Attributes:
        mode: The mode's index.
        is_structured: Whether the mode has a structure, which it keeps in both fits.
        levels: The levels that are compared. The pairs are those above their matrix's diagonal.
        whitened: Each pair's correlation in the model.
        ordinary: Each pair's with "identity" on the other modes.
    """

    mode: int
    is_structured: bool
    levels: Array
    whitened: Array
    ordinary: Array

    @property
    def worst(self) -> int:
        """The index of the pair whose two correlations differ most."""
        return int(np.argmax(np.abs(self.whitened - self.ordinary)))

    @property
    def worst_levels(self) -> list[int]:
        pairs = np.triu_indices(len(self.levels), 1)
        return [int(self.levels[side[self.worst]]) for side in pairs]

    @property
    def size(self) -> float:
        return float(abs(self.whitened[self.worst] - self.ordinary[self.worst]))


def _affected_modes(metadata: Metadata) -> list[int]:
    """The modes that have correlations, and some other mode to whiten."""
    structures = {mode: one for mode, one in enumerate(metadata.structures) if one.size > 1}
    correlated = [mode for mode, one in structures.items() if not isinstance(one, Independent)]
    whitened = {mode for mode, one in structures.items() if mode in correlated or one.heterogeneous}
    return [mode for mode in correlated if whitened - {mode}]


def _few_enough(levels: Array, factor: Factor) -> Array:
    if factor.is_dense:
        return levels
    start = max(len(levels) - _MOST_LEVELS, 0) // 2
    return levels[start : start + _MOST_LEVELS]


def _pearson(arrays: Array, mode: int, levels: Array) -> Array:
    """The correlation matrix of some levels, over the fibres of arrays of shape `(*dims, n)`."""
    if len(levels) < arrays.shape[mode]:
        arrays = arrays.take(levels, mode)
    return correlation_matrix(mode_gram(arrays, mode))


def shift_statistic(
    metadata: Metadata, covariance: Kronecker, residuals: Array, white: Array
) -> float:
    """`Σ_k f_k · mean over pairs of (r_white − r)²`, where mode k has `f_k` fibres.

    `r` is Pearson's correlation of two levels over all fibres, and `r_white` is the same after
    whitening the other modes.

    Args:
        metadata: The data's metadata.
        covariance: The fit, on the kept levels.
        residuals: Of shape `(n, *ranks)`, complete, and each times the root of its weight.
        white: The same, whitened along every mode.
    """
    subspace = metadata.subspace
    # With the observations last, every mode's products are wide ones.
    at_all_levels = np.ascontiguousarray(np.moveaxis(subspace.embed(residuals), 0, -1))
    white = np.ascontiguousarray(np.moveaxis(white, 0, -1))
    total = 0.0
    for mode in _affected_modes(metadata):
        factor = covariance.factors[mode]
        compared = _few_enough(np.arange(factor.size), factor)
        whitened = _pearson(factor.colour(white, mode), mode, compared)
        ordinary = _pearson(at_all_levels, mode, subspace.kept[mode][compared])
        pairs = len(compared) * (len(compared) - 1)
        total += metadata.fibres(mode) * float(np.square(whitened - ordinary).sum()) / pairs
    return total


def _fitted_factors(data: Dataset, tails: Tails) -> Factors:
    """The factors of `fit`'s default family."""
    with withheld():
        solution = solve(data, Model(tails=tails), _SETTINGS)
    report = Report(solution.residual, 1e-2)
    report.warn_unless_converged("So the correlations in the diagnosis are only a guide.")
    return solution.estimate


def _correlations(data: Dataset, factor: Factor, mode: int, levels: Array) -> Array:
    """The correlation of each pair of these levels."""
    embedding = data.metadata.subspace.embeddings[mode]
    if embedding is None:
        covariance = factor.entries(*np.meshgrid(levels, levels, indexing="ij"))
    else:
        covariance = embedding[levels] @ factor.multiply(embedding[levels].T, 0)
    return correlation_matrix(covariance)[np.triu_indices(len(levels), 1)]


def correlation_shifts(
    data: Data, dataset: Dataset, model: Model, tails: Tails
) -> list[CorrelationShift]:
    """Fit the model in question, and again with "identity" on all modes but each one in turn.

    These are the fits that a user would make, so the numbers in a verdict can be reproduced.
    """
    metadata = dataset.metadata
    modes = _affected_modes(metadata)
    if not modes:
        return []
    factors = _fitted_factors(dataset, tails)
    structures = model.structures(metadata.labels)
    ranks = stated_ranks(model.rank, metadata.labels)
    shifts = []
    for mode in modes:
        alone = [one if index == mode else "identity" for index, one in enumerate(structures)]
        rank: dict[Mode, int] | None = {mode: ranks[mode]} if mode in ranks else None
        with withheld():  # The caller has been warned of these data already.
            plain = from_observations(data, replace(model, structure=alone, rank=rank))
        embedding = metadata.subspace.embeddings[mode]
        varying = (
            metadata.subspace.kept[mode] if embedding is None else np.flatnonzero(embedding.any(1))
        )
        levels = _few_enough(varying, factors[mode])
        whitened = _correlations(dataset, factors[mode], mode, levels)
        ordinary = _correlations(plain, _fitted_factors(plain, tails)[mode], mode, levels)
        is_structured = mode in metadata.structured_modes
        shifts.append(CorrelationShift(mode, is_structured, levels, whitened, ordinary))
    return shifts
