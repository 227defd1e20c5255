"""The uncertainty of the structured modes' parameters, from their information."""

import math
from dataclasses import replace
from operator import methodcaller

import numpy as np

from .._covariances.kronecker import Kronecker
from .._data.dataset import Dataset
from .._factors.base import Factors
from .._gaps.base import Effort
from .._structures.parametrised import Parametrised
from .._structures.uncertainty import ParameterLaw
from .._types import Array
from .scoring import gaps_by_block

# With more parameters than this, what gaps cost them is one share for all.
_FEW = 8
_PROBE_CELLS = 200_000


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
    data: Dataset, factors: Factors, mode: int, law: ParameterLaw, directions: Array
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


def parameter_laws(data: Dataset, factors: Factors, tail_df: float) -> list[ParameterLaw | None]:
    metadata, laws = data.metadata, list[ParameterLaw | None]()
    cells = math.prod(metadata.subspace.ranks) * metadata.observed_share
    for mode, structure in enumerate(metadata.structures):
        if not isinstance(structure, Parametrised):
            laws.append(None)
            continue
        structure, values = structure.frozen(typical(structure, factors, mode))
        fibres = metadata.fibres(mode) * (1 - 2 / (tail_df + cells + 2))
        law = ParameterLaw(structure, values, np.empty((0, len(values))), fibres)
        if len(values) <= _FEW:
            rows = law.directions(_FEW)
            rows = (
                _inverse_root(_retained(data, factors, mode, law, rows)) @ rows
                if data.has_gaps
                else rows
            )
            law = ParameterLaw(structure, values, rows)
        elif data.has_gaps:
            law = replace(
                law, fibres=fibres * _retained(data, factors, mode, law, law.directions(1)).item()
            )
        # Under t tails the overall scale is known far less well than the shape.
        extra = structure.scale_direction(values) * math.sqrt(2 / (metadata.n * tail_df))
        laws.append(replace(law, spread=np.vstack([law.spread, extra])) if extra.any() else law)
    return laws
