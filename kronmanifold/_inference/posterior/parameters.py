"""The law of each structured mode's parameters, from their information."""

import math
from dataclasses import replace
from operator import methodcaller

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.parametrised import Parametrised
from kronmanifold._matrices.structures.uncertainty import ParameterUncertainty
from kronmanifold._model.dataset.dataset import Dataset
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.gaps.base import Effort
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

from .parameter_errors import tail_efficiency, tail_variance
from .scoring import gaps_by_block

# With more parameters than this, what gaps cost them is one share for all.
_FEW = 8
_PROBE_CELLS = 200_000
# A full mode with too few fibres rests on its prior, which leaves the others something.
_LEAST_EFFICIENCY = 0.1


def typical(structure: Parametrised, factors: Factors, mode: int) -> Array:
    """A mode's parameters for a fibre of average variance, whoever carries the scale."""
    others = sum(math.log(f.variances.mean()) for other, f in enumerate(factors) if other != mode)
    return structure.rescaled(structure.parameters(factors[mode]), others)


def _precision_times(covariance: Kronecker, arrays: Array, missing: Array) -> Array:
    """By the precision of each array's observed cells."""
    arrays = np.where(missing, np.nan, arrays)
    for rows, gaps in gaps_by_block(arrays, covariance, Effort(1e-4, exact_limit=1000)):
        gaps.fill(arrays[rows])
    return covariance.inverse().multiply(arrays)


def _retained(
    data: Dataset, factors: Factors, mode: int, law: ParameterUncertainty, directions: Array
) -> Array:
    """The information along some directions that the gaps leave, relative to complete data's.

    Each is a trace, `tr(P ∂Σ P ∂Σ)`, which is estimated from the same fixed draws.
    """
    own = law.structure.factor(law.values)
    covariance = Kronecker([*factors[:mode], own, *factors[mode + 1 :]])
    count = min(max(_PROBE_CELLS // covariance.order, 4), 4000)
    rows, repeats = np.unique(np.arange(count) * data.mean.count // count, return_counts=True)
    sample = data.source.subset(rows).restricted(data.metadata.subspace.kept).load()
    missing = np.repeat(np.isnan(sample), repeats, axis=0)
    draws, totals = covariance.colour(np.random.default_rng(0).normal(size=missing.shape)), []
    for mask in missing, np.zeros_like(missing):
        pulled = _precision_times(covariance, draws, mask)
        for other, factor in enumerate(factors):
            pulled = pulled if other == mode else factor.multiply(pulled, other + 1)
        moved = [law.slope(methodcaller("multiply", pulled, mode + 1), one) for one in directions]
        solved = (_precision_times(covariance, one, mask) for one in moved)
        totals.append(np.array([[np.vdot(one, other) for other in moved] for one in solved]))
    root = _inverse_root(totals[1])
    return root @ totals[0] @ root


def _inverse_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1])) @ vectors.T


def _with_gaps(
    data: Dataset, factors: Factors, mode: int, law: ParameterUncertainty
) -> ParameterUncertainty:
    """A law for complete data, widened by the information that the gaps take."""
    if math.isfinite(law.fibres):
        share = _retained(data, factors, mode, law, law.directions(1)).item()
        return replace(law, fibres=law.fibres * share)
    retained = _retained(data, factors, mode, law, law.spread)
    return replace(law, spread=_inverse_root(retained) @ law.spread)


def _whitening_efficiency(metadata: Metadata, mode: int) -> float:
    """The share of a mode's information that is left when the full modes are estimated too.

    A factor of d levels that is fitted to m fibres absorbs `(d + 1) / (m + 2)` of their freedom.
    """
    efficiency = 1.0
    for other, structure in enumerate(metadata.structures):
        if other != mode and structure.is_full and structure.size > 1:
            absorbed = (structure.size + 1) / (metadata.fibres(other) + 2)
            efficiency *= max(1 - absorbed, _LEAST_EFFICIENCY)
    return efficiency


def _parameter_law(
    data: Dataset, factors: Factors, tails: Tails, mode: int, fitted_structure: Parametrised
) -> ParameterUncertainty:
    metadata = data.metadata
    structure, values = fitted_structure.frozen(typical(fitted_structure, factors, mode))
    fibres = metadata.fibres(mode) * tail_efficiency(metadata, tails)
    fibres *= _whitening_efficiency(metadata, mode)
    law = ParameterUncertainty(structure, values, np.empty((0, len(values))), fibres)
    if len(values) <= _FEW:
        law = ParameterUncertainty(structure, values, law.directions(_FEW))
    if data.has_gaps:
        law = _with_gaps(data, factors, mode, law)
    if tails.has_weights:
        of_tails = structure.scale_direction(values) * math.sqrt(tail_variance(metadata, tails))
        law = replace(law, spread=np.vstack([law.spread, of_tails]))
    return law


def parameter_uncertainties(
    data: Dataset, factors: Factors, tails: Tails
) -> list[ParameterUncertainty | None]:
    """Each mode's law, with the shapes of the other modes held; None for a full mode."""
    return [
        _parameter_law(data, factors, tails, mode, structure)
        if isinstance(structure, Parametrised)
        else None
        for mode, structure in enumerate(data.metadata.structures)
    ]
