"""What the exact family shrinks towards: a Kronecker product, or one with noise."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln

from kronmanifold._archive import Archive, require
from kronmanifold._matrices.covariances.in_basis import DiagonalInBasis
from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.saving import load_factors, save_factors
from kronmanifold._matrices.factors.subspace import OnSubspace
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.scatter.base import Scatter
from kronmanifold._types import Array, Dims

# The weight of the fitted variances is sought between these numbers of observations.
_LEAST_WEIGHT = 0.01
_MOST_WEIGHT = 1e8
# A parameter at the end of its range gains more than this in one dataset of a hundred.
_CHANCE_DEVIANCE = 5.4
# Variances this near to each other, relatively, differ by no more than a fit's own error.
_TIED = 1e-6


class Freed(NamedTuple):
    """A covariance with free variances, and whether those gain more evidence than by chance."""

    covariance: DiagonalInBasis
    is_significant: bool


def _summed_over_ties(values: Array, variances: Array) -> Array:
    """Each entry's sum over the coordinates that differ from it only by tied levels.

    Two levels of a mode are tied if they have the same ratio of signal to noise, as an exchangeable
    mode's do. They are then neighbours, and their `variances` agree.
    """
    for mode, size in enumerate(variances.shape):
        by_level = np.moveaxis(variances, mode, 0).reshape(size, -1)
        is_tied = np.isclose(by_level[1:], by_level[:-1], rtol=_TIED, atol=0).all(axis=1)
        is_first = np.append(True, ~is_tied)
        sums = np.add.reduceat(values, np.flatnonzero(is_first), axis=mode)
        values = sums.take(np.cumsum(is_first) - 1, axis=mode)
    return values


def _prior_shares(own: Array, modes: list[int]) -> Array:
    """The share of each variance that the fit owes to its prior, from the data's `own` shares.

    With no prior, `own` would average about 1 along each level of a full mode. A level that falls
    short is one that the prior holds up, as where the fibres are too few to span the mode.
    """
    overall = own.mean()
    explained = np.ones(own.shape)
    for mode in modes:
        others = tuple(axis for axis in range(own.ndim) if axis != mode)
        explained *= own.mean(axis=others, keepdims=True) / overall
    return np.maximum(1 - overall * explained, 0)


def with_free_variances(centre: DiagonalInBasis, squares: Array, metadata: Metadata) -> Freed:
    """Let each variance in the common basis leave what the signal and the noise give it.

    Relative to that, each has the prior `IW₁(v + 2, v)`, whose mean is 1. With q its whitened sum
    of squares on n degrees of freedom, its posterior mean is `(v + q) / (v + n)`. The weight v
    maximises the evidence of them all. Among tied levels any rotation of the basis would do, so
    they share one variance. What the fit owes to its prior is added to q, or freeing would undo it.
    """
    ties = _summed_over_ties(np.ones(squares.shape), centre.variances)
    squares = _summed_over_ties(squares, centre.variances)
    counts = metadata.freedom * ties
    squares = squares + counts * _prior_shares(squares / counts, metadata.full_modes)

    def loss(log_weight: float) -> float:
        weight = math.exp(log_weight)
        normalisers = betaln(weight / 2 + 1, counts / 2) + counts / 2 * log_weight
        losses = normalisers + (weight + 2 + counts) / 2 * np.log1p(squares / weight)
        return float((losses / ties).mean())

    bounds = math.log(_LEAST_WEIGHT), math.log(_MOST_WEIGHT)
    best = minimize_scalar(loss, bounds=bounds, method="bounded")
    weight = math.exp(best.x)
    variances = centre.variances * (weight + squares) / (weight + counts)
    deviance = 2 * squares.size * (loss(bounds[1]) - best.fun)
    return Freed(DiagonalInBasis(centre.basis, variances), deviance > _CHANCE_DEVIANCE)


def whitened_dense(scatter: Scatter, base: Operator) -> Array:
    """The p×p matrix of a scatter, whitened by a base."""
    if isinstance(base, DiagonalInBasis):
        spreads = np.sqrt(base.variances).ravel()
        return scatter.dense(base.basis.factors) / spreads / spreads[:, None]
    assert isinstance(base, Kronecker)
    return scatter.dense(base.factors)


def save_base(archive: Archive, base: Operator) -> None:
    if isinstance(base, DiagonalInBasis):
        archive.arrays["base_variances"] = base.variances
        for mode, factor in enumerate(base.basis.factors):
            archive.arrays[f"basis_{mode}"] = factor.root
        return
    assert isinstance(base, Kronecker)
    save_factors(archive, "base", base.factors)


def load_base(archive: Archive, ranks: Dims) -> Operator:
    if "base_variances" not in archive.arrays:
        return Kronecker(load_factors(archive, "base", ranks))
    variances = archive.array("base_variances", ranks)
    require((variances > 0).all(), "a variance of the base is not positive")
    roots = [archive.array(f"basis_{mode}", [rank, rank]) for mode, rank in enumerate(ranks)]
    return DiagonalInBasis(Kronecker([OnSubspace(root) for root in roots]), variances)
