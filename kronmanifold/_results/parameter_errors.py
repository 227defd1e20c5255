"""The standard errors of a structure's parameters, from their Fisher information.

A mode's own distribution has the inverse of the information in its fibres, less what the other
modes' fits, heavy tails and missing values take.

Parameters are reported for a fibre of average variance. Write `Σ = c ⊗ G_k`, where each `G_k` has
determinant 1. The errors of c and of each `G_k` are independent in large samples. Mode k reports
the parameters of `c G_k ∏_{j≠k} tr(G_j) / d_j`, and its own distribution covers only `c G_k`, so
each other mode adds the variance of `log tr G_j` along the direction of the scale. That stays out
of the distribution, since a draw of Σ moves every mode.
"""

import math
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from kronmanifold._deferred import Deferred
from kronmanifold._linalg.factors import Factor, Factors
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.conditional import Effort
from kronmanifold._model.dataset import Dataset
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.missing import missing_by_block
from kronmanifold._model.tails import Tails
from kronmanifold._structures.base import ModeStructure
from kronmanifold._structures.parametrised import Parametrised
from kronmanifold._structures.uncertainty import ParameterUncertainty, Spread
from kronmanifold._types import Array

# With more parameters than this, the information that missing values take is one share for all.
_FEW = 8
# That share is measured on simulated arrays with about this many cells in all.
_PROBE_CELLS = 200_000
_LEAST_PROBES = 4
_MOST_PROBES = 4000
_PROBE_EFFORT = Effort(accuracy=1e-4, exact_limit=1000)
# An eigenvalue of the information is taken to be at least this share of the largest.
_LEAST_EIGENVALUE = 1e-12
# A full mode with too few fibres rests on its prior, which leaves the others something.
_LEAST_EFFICIENCY = 0.1
# The step of the finite difference through `frozen`, in standard errors.
_GAUGE_STEP = 1e-7


class Errors(NamedTuple):
    """For each parameter, its standard error and the degrees of freedom of its interval."""

    standard_errors: Array
    df: Array
    method: str


def tail_efficiency(metadata: Metadata, tails: Tails) -> float:
    """The information on a shape under these tails, over that under normal ones."""
    return tails.shape_efficiency(math.prod(metadata.subspace.ranks) * metadata.observed_share)


def _tail_variance(metadata: Metadata, tails: Tails) -> float:
    """The variance that the tails add to log c, since an observation has only one weight."""
    return tails.scale_variance() / metadata.residual_df


def tail_error(estimate: ParameterUncertainty, metadata: Metadata, tails: Tails) -> Array:
    """The standard deviation that the tails add along the direction of the scale."""
    along_scale = estimate.structure.scale_direction(estimate.values)
    return along_scale * math.sqrt(_tail_variance(metadata, tails))


def typical(structure: ModeStructure, factors: Factors, mode: int) -> ParameterUncertainty | None:
    """A mode's parameters, if any, for a fibre of average variance, whoever carries the scale."""
    if not isinstance(structure, Parametrised):
        return None
    log_scale = sum(
        math.log(factor.variances.mean()) for other, factor in enumerate(factors) if other != mode
    )
    rescaled = structure.rescaled(structure.parameters(factors[mode]), log_scale)
    frozen, values = structure.frozen(rescaled)
    no_spread = Spread(np.empty((0, len(values))))
    return ParameterUncertainty(frozen, values, Deferred.known(no_spread))


def _precision_times(covariance: Kronecker, arrays: Array, missing: Array) -> Array:
    """Multiply each array by the precision of its observed cells."""
    arrays = np.where(missing, np.nan, arrays)
    for rows, conditional in missing_by_block(arrays, covariance, _PROBE_EFFORT):
        conditional.fill(arrays[rows])
    return covariance.inverse().multiply(arrays)


def _missing_patterns(data: Dataset) -> Array:
    """The missing kept cells of evenly spread observations, repeated if they are too few."""
    cells = math.prod(data.metadata.subspace.ranks)
    probes = min(max(_PROBE_CELLS // cells, _LEAST_PROBES), _MOST_PROBES)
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
    missing: Array,
    factors: Factors,
    mode: int,
    uncertainty: ParameterUncertainty,
    directions: Array,
) -> Array:
    """The information along r directions in the observed cells, relative to complete data's.

    An entry of the r×r information is `tr(P ∂Σ P ∂Σ)`, where P is the precision of the observed
    cells. For draws y of Σ, it is the mean of `(∂Σ P y)ᵀ P (∂Σ P y)`. The same fixed draws give
    it with the missing values, as G, and without, as C. The result is `C^-½ G C^-½`.
    """
    # The estimate holds the whole scale. Counted twice, it would overflow in extreme units.
    factors = [factor.scaled(1 / factor.variances.mean()) for factor in factors]
    at_estimate = list(factors)
    at_estimate[mode] = uncertainty.estimate
    covariance = Kronecker(at_estimate)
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

    incomplete = information(missing)
    root = _inverse_root(information(np.zeros_like(missing)))
    return root @ incomplete @ root


def _whitening_efficiency(metadata: Metadata, mode: int) -> float:
    """The share of a mode's information that is left when the other modes are estimated too.

    A factor with r regressors that is fitted to m fibres absorbs `(r + 2) / (m + 2)` of their
    degrees of freedom. A full one of d levels has d − 1.
    """
    efficiency = 1.0
    for other, structure in enumerate(metadata.structures):
        if other != mode and structure.regressors:
            absorbed = (structure.regressors + 2) / (metadata.fibres(other) + 2)
            efficiency *= max(1 - absorbed, _LEAST_EFFICIENCY)
    return efficiency


def _spread(
    estimate: ParameterUncertainty,
    factors: Factors,
    mode: int,
    metadata: Metadata,
    tails: Tails,
    missing: Array | None,
) -> Spread:
    """A mode's covariance for complete normal data, widened for `missing` cells and for tails."""
    fibres = metadata.fibres(mode) * tail_efficiency(metadata, tails)
    fibres *= _whitening_efficiency(metadata, mode)
    rows = estimate.parts.rows
    complete = estimate.with_parts(rows, fibres)
    if len(estimate.values) <= _FEW:
        rows = complete.directions(_FEW)
        fibres = math.inf
        if missing is not None:
            rows = _inverse_root(_retained(missing, factors, mode, estimate, rows)) @ rows
    elif missing is not None:
        fibres *= _retained(missing, factors, mode, estimate, complete.directions(1)).item()
    if tails.has_weights:
        rows = np.vstack([rows, tail_error(estimate, metadata, tails)])
    return Spread(rows, fibres)


def parameter_uncertainties(
    data: Dataset, factors: Factors, tails: Tails
) -> list[ParameterUncertainty | None]:
    """Each mode's distribution with the other modes' shapes held, or None if it reports nothing.

    The covariances are worked out on first use, and keep no observations until then.
    """
    metadata = data.metadata
    missing = _missing_patterns(data) if data.has_missing else None
    uncertainties = []
    for mode, structure in enumerate(metadata.structures):
        estimate = typical(structure, factors, mode)
        if estimate is not None:
            spread = partial(_spread, estimate, factors, mode, metadata, tails, missing)
            estimate = replace(estimate, spread=Deferred(spread))
        uncertainties.append(estimate)
    return uncertainties


def _log_trace_of_shape(factor: Factor) -> Array:
    """`log tr G`, where G is the factor scaled to determinant 1."""
    return np.log(factor.variances.sum()) - factor.logdet / factor.size


def _shape_variance(distribution: Family, metadata: Metadata, mode: int) -> float:
    """The variance of a mode's `log tr G`.

    For a full factor F of order d, fitted to m fibres, it is `(2/m) (tr F² / (tr F)² − 1/d)`.
    With missing values, 1/m is averaged over the levels, each weighted by its part of `tr F²`.
    """
    uncertainty = distribution.parameters_of(mode)
    if uncertainty is not None:
        return float(uncertainty.standard_error(_log_trace_of_shape)) ** 2
    matrix = distribution.centre.factors[mode].matrix
    squares = np.square(matrix / matrix.trace()).sum(axis=1)
    unevenness = max(squares.sum() - 1 / len(matrix), 0.0)
    fibres = metadata.fibres(mode) * tail_efficiency(metadata, distribution.tails)
    observed = fibres * metadata.level_shares(mode)
    return 2 * unevenness * float(np.average(1 / observed, weights=squares))


def _own_variances(uncertainty: ParameterUncertainty) -> Array:
    """The variances that a mode's distribution gives its reported parameters, or else NaN.

    Where many vectors give one matrix, as rotated loadings do, `frozen` picks the one to report.
    The distribution's directions are then carried through the derivative of that choice.
    """
    structure = uncertainty.structure
    values = uncertainty.values
    if structure.count >= len(values):
        return uncertainty.standard_errors**2
    variances = np.zeros(len(values))
    for direction in uncertainty.directions(len(values)):
        _, ahead = structure.frozen(values + _GAUGE_STEP * direction)
        _, behind = structure.frozen(values - _GAUGE_STEP * direction)
        variances += np.square((ahead - behind) / (2 * _GAUGE_STEP))
    return np.where(np.isnan(uncertainty.standard_errors), np.nan, variances)


def _inflation_by_level(uncertainty: ParameterUncertainty, metadata: Metadata, mode: int) -> Array:
    """The factor on each variance from its level's own share of the missing values."""
    structure = uncertainty.structure
    length = len(uncertainty.values)
    inflation = np.ones(length + 1)  # The last position is that of a fixed zero.
    if math.isfinite(uncertainty.parts.fibres):
        shares = metadata.level_shares(mode)
        for name, (positions, _) in structure.quantities().items():
            if structure.is_by_level(name):
                rows = np.reshape(positions, (len(shares), -1))
                inflation[rows] = shares.mean() / shares[:, None]
    return inflation[:length]


def model_errors(
    uncertainty: ParameterUncertainty, distribution: Family, metadata: Metadata, mode: int
) -> Errors:
    """The errors from a mode's own distribution, the other modes, and the bias of the scale.

    The part that t tails add rests on n weights alone, so Satterthwaite's rule gives the whole
    `n (whole / part)²` degrees of freedom. They are infinite for a parameter with no scale.
    """
    others = [other for other in range(len(metadata.structures)) if other != mode]
    if distribution.has_noise:  # Then the modes are not independent, and its own spread has all.
        others = []
    of_scale = sum(_shape_variance(distribution, metadata, other) for other in others)
    of_scale += distribution.scale_bias(metadata) ** 2
    sensitivity = uncertainty.structure.scale_direction(uncertainty.values) ** 2
    own = _own_variances(uncertainty) * _inflation_by_level(uncertainty, metadata, mode)
    variances = own + of_scale * sensitivity

    of_tails = _tail_variance(metadata, distribution.tails) * sensitivity
    with np.errstate(divide="ignore", over="ignore"):
        df = metadata.residual_df * (variances / of_tails) ** 2
    df = np.where(np.isnan(df), math.inf, df)
    return Errors(np.sqrt(variances), df, "the model's information")


def jackknife_errors(
    uncertainty: ParameterUncertainty, distribution: Family, metadata: Metadata
) -> Errors:
    """The errors from refits, which move every mode, and so lack only the bias of the scale."""
    along_scale = uncertainty.structure.scale_direction(uncertainty.values)
    bias = distribution.scale_bias(metadata) * along_scale
    variances = _own_variances(uncertainty) + bias**2
    df = np.full(len(variances), float(uncertainty.df))
    return Errors(np.sqrt(variances), df, f"a jackknife of {len(uncertainty.parts.rows)} groups")
