"""The errors of a structure's parameters as they are reported: for a fibre of average variance.

Write `Σ = c ⊗ G_k`, where each `G_k` has determinant 1. The errors of c and of each `G_k` are
independent in large samples. Mode k reports the parameters of `c G_k ∏_{j≠k} tr(G_j) / d_j`, and
its own distribution covers only `c G_k`, so each other mode adds the variance of `log tr G_j` along
the direction of the scale. That stays out of the distribution, since a draw of Σ moves every mode.
"""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.factors import Factor
from kronmanifold._model.family import Family
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.tails import Tails
from kronmanifold._structures.uncertainty import ParameterUncertainty
from kronmanifold._types import Array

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


def tail_variance(metadata: Metadata, tails: Tails) -> float:
    """What the tails add to the variance of log c: an observation has only one weight."""
    return tails.scale_variance() / metadata.freedom


def _log_trace_of_shape(factor: Factor) -> Array:
    """`log tr G`, where G is the factor scaled to determinant 1."""
    return np.log(factor.variances.sum()) - factor.logdet / factor.size


def _shape_variance(distribution: Family, metadata: Metadata, mode: int) -> float:
    """The variance of a mode's `log tr G`.

    For a full factor F of order d, fitted to m fibres, it is `(2/m) (tr F² / (tr F)² − 1/d)`.
    With gaps, 1/m is averaged over the levels, each weighted by its part of `tr F²`.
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


def _inflation_by_gaps(uncertainty: ParameterUncertainty, metadata: Metadata, mode: int) -> Array:
    """What each level's own gaps do to its variances, where they were taken as shared evenly."""
    structure = uncertainty.structure
    length = len(uncertainty.values)
    inflation = np.ones(length + 1)  # The last position is that of a fixed zero.
    if math.isfinite(uncertainty.fibres):
        shares = metadata.level_shares(mode)
        for name, (positions, _) in structure.quantities().items():
            if structure.is_by_level(name):
                rows = np.reshape(positions, (len(shares), -1))
                inflation[rows] = shares.mean() / shares[:, None]
    return inflation[:length]


def model_errors(
    uncertainty: ParameterUncertainty, distribution: Family, metadata: Metadata, mode: int
) -> Errors:
    """From a mode's own distribution, the other modes' errors, and the bias of the scale.

    The part that t tails add rests on n weights alone, so Satterthwaite's rule gives the whole
    `n (whole / part)²` degrees of freedom. They are infinite for a parameter with no scale.
    """
    others = [other for other in range(len(metadata.structures)) if other != mode]
    if distribution.has_noise:  # Then the modes are not independent, and its own spread has all.
        others = []
    of_scale = sum(_shape_variance(distribution, metadata, other) for other in others)
    of_scale += distribution.scale_bias(metadata) ** 2
    sensitivity = uncertainty.structure.scale_direction(uncertainty.values) ** 2
    own = _own_variances(uncertainty) * _inflation_by_gaps(uncertainty, metadata, mode)
    variances = own + of_scale * sensitivity

    of_tails = tail_variance(metadata, distribution.tails) * sensitivity
    with np.errstate(divide="ignore", over="ignore"):
        df = metadata.freedom * (variances / of_tails) ** 2
    df = np.where(np.isnan(df), math.inf, df)
    return Errors(np.sqrt(variances), df, "the model's information")


def jackknife_errors(
    uncertainty: ParameterUncertainty, distribution: Family, metadata: Metadata
) -> Errors:
    """The refits move every mode, so their spread lacks only the bias that they all share."""
    along_scale = uncertainty.structure.scale_direction(uncertainty.values)
    bias = distribution.scale_bias(metadata) * along_scale
    variances = _own_variances(uncertainty) + bias**2
    df = np.full(len(variances), float(uncertainty.df))
    return Errors(np.sqrt(variances), df, f"a jackknife of {len(uncertainty.spread)} groups")
