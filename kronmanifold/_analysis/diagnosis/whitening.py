"""How far whitening the other modes takes a mode's correlations from the ordinary ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._data.labels import Mode
from kronmanifold._inference.posterior.report import Report
from kronmanifold._inference.solving.solution import Settings
from kronmanifold._inference.solving.solve import solve
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.linalg.dense import correlation_matrix
from kronmanifold._matrices.linalg.modes import mode_gram
from kronmanifold._matrices.structures.diagonal import Independent
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.dataset.preparation import from_observations
from kronmanifold._model.dataset.rank import stated_ranks
from kronmanifold._model.model import Model
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array, Data
from kronmanifold._warnings import withheld

_MOST_LEVELS = 100
_SETTINGS = Settings(1e-4)


class CorrelationShift(NamedTuple):
    """A mode's correlations in the model, and with "identity" on the other modes.

    Attributes:
        mode: Its index.
        is_structured: Whether it has a structure, which it keeps in both fits.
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

    @property
    def flipped_share(self) -> float:
        return float(np.mean(self.whitened * self.ordinary < 0))


def _affected_modes(metadata: Metadata) -> list[int]:
    """The modes that have correlations, and some other mode to whiten."""
    correlated = []
    whitened = set()
    for mode, structure in enumerate(metadata.structures):
        if structure.size == 1:
            continue
        if not isinstance(structure, Independent):
            correlated.append(mode)
        if not isinstance(structure, Independent) or structure.heterogeneous:
            whitened.add(mode)
    return [mode for mode in correlated if whitened - {mode}]


def _few_enough(levels: Array, factor: Factor) -> Array:
    """All of the levels or, for a long mode whose matrix is never formed, a run in the middle."""
    if factor.is_dense:
        return levels
    start = max(len(levels) - _MOST_LEVELS, 0) // 2
    return levels[start : start + _MOST_LEVELS]


def _above_diagonal(covariance: Array) -> Array:
    """The correlation of each pair."""
    return correlation_matrix(covariance)[np.triu_indices(len(covariance), 1)]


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
    whitening the other modes. Under a separable covariance both estimate one number.

    Args:
        metadata: That of the data.
        covariance: The fit, on the kept levels.
        residuals: Of shape `(n, *ranks)`, complete, and each times the root of its weight.
        white: Those, whitened along every mode.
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


def _fitted_factors(data: Dataset, tails: Tails) -> list[Factor]:
    """Those of `fit`'s default family."""
    with withheld():
        solution = solve(data, Model(tails=tails), _SETTINGS)
    report = Report(solution.residual, 1e-2)
    report.warn_unless_converged("So the correlations in the diagnosis are only a guide.")
    return list(solution.estimate)


def _fitted_correlations(data: Dataset, factor: Factor, mode: int, levels: Array) -> Array:
    embedding = data.metadata.subspace.embeddings[mode]
    if embedding is None:
        return _above_diagonal(factor.entries(*np.meshgrid(levels, levels, indexing="ij")))
    return _above_diagonal(embedding[levels] @ factor.multiply(embedding[levels].T, 0))


def _with_identity_elsewhere(data: Data, dataset: Dataset, model: Model, mode: int) -> Dataset:
    labels = dataset.metadata.labels
    structures = [
        structure if index == mode else "identity"
        for index, structure in enumerate(model.structures(labels))
    ]
    stated = stated_ranks(model.rank, labels)
    rank: dict[Mode, int] | None = {mode: stated[mode]} if mode in stated else None
    with withheld():  # The caller has been warned of these data already.
        return from_observations(data, replace(model, structure=structures, rank=rank))


def correlation_shifts(
    data: Data, dataset: Dataset, model: Model, tails: Tails
) -> list[CorrelationShift]:
    """Fit the model in question, and again with "identity" on all modes but each one in turn.

    These are the fits that a user would make, so the numbers in a verdict can be reproduced.
    """
    modes = _affected_modes(dataset.metadata)
    if not modes:
        return []
    factors = _fitted_factors(dataset, tails)
    subspace = dataset.metadata.subspace
    shifts = []
    for mode in modes:
        embedding = subspace.embeddings[mode]
        varying = subspace.kept[mode] if embedding is None else np.flatnonzero(embedding.any(1))
        levels = _few_enough(varying, factors[mode])
        plain = _with_identity_elsewhere(data, dataset, model, mode)
        plain_factor = _fitted_factors(plain, tails)[mode]
        whitened = _fitted_correlations(dataset, factors[mode], mode, levels)
        ordinary = _fitted_correlations(plain, plain_factor, mode, levels)
        is_structured = mode in dataset.metadata.structured_modes
        shifts.append(CorrelationShift(mode, is_structured, levels, whitened, ordinary))
    return shifts
