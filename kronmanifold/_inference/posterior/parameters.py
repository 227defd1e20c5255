"""The distribution of each structured mode's parameters, from their information."""

import math
from dataclasses import replace
from operator import methodcaller

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.base import ModeStructure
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
# That cost is measured on simulated arrays with about this many cells in all.
_PROBE_CELLS = 200_000
_LEAST_PROBES = 4
_MOST_PROBES = 4000
_PROBE_EFFORT = Effort(accuracy=1e-4, exact_limit=1000)
# An eigenvalue of the information is taken to be at least this share of the largest.
_LEAST_EIGENVALUE = 1e-12
# A full mode with too few fibres rests on its prior, which leaves the others something.
_LEAST_EFFICIENCY = 0.1


def typical(structure: ModeStructure, factors: Factors, mode: int) -> ParameterUncertainty | None:
    """A mode's parameters, if any, for a fibre of average variance, whoever carries the scale."""
    log_scale = sum(
        math.log(factor.variances.mean()) for other, factor in enumerate(factors) if other != mode
    )
    return structure.estimate(factors[mode], log_scale)


def _precision_times(covariance: Kronecker, arrays: Array, missing: Array) -> Array:
    """Multiply each array by the precision of its observed cells."""
    arrays = np.where(missing, np.nan, arrays)
    for rows, gaps in gaps_by_block(arrays, covariance, _PROBE_EFFORT):
        gaps.fill(arrays[rows])
    return covariance.inverse().multiply(arrays)


def _gap_patterns(data: Dataset, probes: int) -> Array:
    """Which kept cells are missing in evenly spread observations, repeated if they are too few."""
    positions = np.arange(probes) * data.mean.count // probes
    rows, repeats = np.unique(positions, return_counts=True)
    sample = data.source.subset(rows).restricted(data.metadata.subspace.kept).load()
    return np.repeat(np.isnan(sample), repeats, axis=0)


def _inverse_root(matrix: Array) -> Array:
    """The symmetric inverse square root."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, _LEAST_EIGENVALUE * values.max())
    return vectors / np.sqrt(values) @ vectors.T


def _retained(
    data: Dataset, factors: Factors, mode: int, uncertainty: ParameterUncertainty, directions: Array
) -> Array:
    """The information along r directions that the gaps leave, relative to complete data's.

    An entry of the r×r information is `tr(P ∂Σ P ∂Σ)`, where P is the precision of the observed
    cells. For draws y of Σ, it is the mean of `(∂Σ P y)ᵀ P (∂Σ P y)`. The same fixed draws give
    it with the gaps, as G, and without them, as C. The result is `C^-½ G C^-½`.
    """
    # The estimate holds the whole scale. Counted twice, it would overflow in extreme units.
    factors = [factor.scaled(1 / factor.variances.mean()) for factor in factors]
    at_estimate = list(factors)
    at_estimate[mode] = uncertainty.estimate
    covariance = Kronecker(at_estimate)
    probes = min(max(_PROBE_CELLS // covariance.order, _LEAST_PROBES), _MOST_PROBES)
    missing = _gap_patterns(data, probes)
    draws = covariance.colour(np.random.default_rng(0).normal(size=missing.shape))

    def information(mask: Array) -> Array:
        pulled = _precision_times(covariance, draws, mask)
        for other, factor in enumerate(factors):
            if other != mode:
                pulled = factor.multiply(pulled, other + 1)
        times_pulled = methodcaller("multiply", pulled, mode + 1)
        moved = [uncertainty.slope(times_pulled, direction) for direction in directions]
        solved = (_precision_times(covariance, arrays, mask) for arrays in moved)
        return np.array([[np.vdot(left, right) for right in moved] for left in solved])

    with_gaps = information(missing)
    root = _inverse_root(information(np.zeros_like(missing)))
    return root @ with_gaps @ root


def _with_gaps(
    data: Dataset, factors: Factors, mode: int, complete: ParameterUncertainty
) -> ParameterUncertainty:
    """The distribution for complete data, widened by the information that the gaps take."""
    if math.isfinite(complete.fibres):
        share = _retained(data, factors, mode, complete, complete.directions(1)).item()
        return replace(complete, fibres=complete.fibres * share)
    retained = _retained(data, factors, mode, complete, complete.spread)
    return replace(complete, spread=_inverse_root(retained) @ complete.spread)


def _whitening_efficiency(metadata: Metadata, mode: int) -> float:
    """The share of a mode's information that is left when the other modes are estimated too.

    A factor with r regressors that is fitted to m fibres absorbs `(r + 2) / (m + 2)` of their
    freedom. A full one of d levels has d − 1.
    """
    efficiency = 1.0
    for other, structure in enumerate(metadata.structures):
        if other != mode and structure.regressors:
            absorbed = (structure.regressors + 2) / (metadata.fibres(other) + 2)
            efficiency *= max(1 - absorbed, _LEAST_EFFICIENCY)
    return efficiency


def _of_mode(
    data: Dataset, factors: Factors, tails: Tails, mode: int
) -> ParameterUncertainty | None:
    """One mode's distribution: that of complete normal data, widened for gaps and for tails."""
    metadata = data.metadata
    estimate = typical(metadata.structures[mode], factors, mode)
    if estimate is None:
        return None
    fibres = metadata.fibres(mode) * tail_efficiency(metadata, tails)
    fibres *= _whitening_efficiency(metadata, mode)
    uncertainty = replace(estimate, fibres=fibres)
    if len(estimate.values) <= _FEW:
        uncertainty = replace(estimate, spread=uncertainty.directions(_FEW))
    if data.has_gaps:
        uncertainty = _with_gaps(data, factors, mode, uncertainty)
    if tails.has_weights:
        along_scale = estimate.structure.scale_direction(estimate.values)
        of_tails = along_scale * math.sqrt(tail_variance(metadata, tails))
        uncertainty = replace(uncertainty, spread=np.vstack([uncertainty.spread, of_tails]))
    return uncertainty


def parameter_uncertainties(
    data: Dataset, factors: Factors, tails: Tails
) -> list[ParameterUncertainty | None]:
    """Each mode's distribution with the other modes' shapes held, or None if it reports nothing."""
    return [_of_mode(data, factors, tails, mode) for mode in range(len(factors))]
