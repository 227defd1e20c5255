"""The errors of a structure's parameters as they are reported: for a fibre of average variance.

Write `Σ = c ⊗ G_k`, where each `G_k` has determinant 1. The errors of c and of each `G_k` are
independent in large samples. Mode k reports the parameters of `c G_k ∏_{j≠k} tr(G_j) / d_j`, and
its own law covers only `c G_k`, so each other mode adds the variance of `log tr G_j` along the
direction of the scale. That stays out of the law itself, because a draw of Σ moves every mode.
"""

import math
from typing import NamedTuple

import numpy as np

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.structures.parametrised import Parametrised
from kronmanifold._matrices.structures.uncertainty import ParameterUncertainty
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family
from kronmanifold._model.families.mean_field import MeanField
from kronmanifold._model.tails.base import Tails
from kronmanifold._types import Array

# A structure with more parameters than this is followed along so many random directions.
_MOST_DIRECTIONS = 400
_GAUGE_STEP = 1e-7


class Errors(NamedTuple):
    """For each parameter, its standard error and the degrees of freedom of its interval."""

    standard_errors: Array
    df: Array
    method: str


def is_by_level(structure: Parametrised, name: str) -> bool:
    """Whether a reported quantity has a row for each level."""
    positions, _ = structure.quantities()[name]
    return structure.reports_levels and np.shape(positions)[:1] == (structure.size,)


def tail_efficiency(metadata: Metadata, tails: Tails) -> float:
    """The information on a shape under these tails, over that under normal ones."""
    return tails.shape_efficiency(math.prod(metadata.subspace.ranks) * metadata.observed_share)


def tail_variance(metadata: Metadata, tails: Tails) -> float:
    """What the tails add to the variance of log c: an observation has only one weight."""
    return tails.scale_variance() / metadata.freedom


def _level_shares(metadata: Metadata, mode: int) -> Array:
    """The observed share of each kept level's cells."""
    size = metadata.subspace.ranks[mode]
    if metadata.cell_counts is None:
        return np.ones(size)
    counts = metadata.cell_counts[np.ix_(*metadata.subspace.kept)]
    by_level = np.moveaxis(counts, mode, 0).reshape(size, -1)
    return by_level.mean(axis=1) / metadata.count


def _log_trace_of_shape(factor: Factor) -> Array:
    """`log tr G`, where G is the factor scaled to determinant 1."""
    return np.log(factor.variances.sum()) - factor.logdet / factor.size


def _shape_variance(family: Family, metadata: Metadata, mode: int) -> float:
    """The variance of a mode's `log tr G`.

    For a full factor F of order d, fitted to m fibres, it is `(2/m) (tr F² / (tr F)² − 1/d)`.
    With gaps, 1/m is averaged over the levels, each weighted by its part of `tr F²`.
    """
    law = family.parameters_of(mode)
    if law is not None:
        return float(law.standard_error(_log_trace_of_shape, _MOST_DIRECTIONS)) ** 2
    matrix = family.centre.factors[mode].matrix
    squares = np.square(matrix / matrix.trace()).sum(axis=1)
    unevenness = max(squares.sum() - 1 / len(matrix), 0.0)
    fibres = metadata.fibres(mode) * tail_efficiency(metadata, family.tails)
    observed = fibres * _level_shares(metadata, mode)
    return 2 * unevenness * float(np.average(1 / observed, weights=squares))


def _scale_bias(family: Family, metadata: Metadata) -> float:
    """The amount by which log c of the posterior mean is too high.

    Under mean-field, the mean of a full factor of order d with N degrees of freedom is
    `N / (N − d − 1)` times the matrix beside which the structured modes were fitted.
    """
    if not isinstance(family, MeanField):
        return 0.0
    bias = 0.0
    for mode, structure in enumerate(metadata.structures):
        if structure.is_full:
            df = family.prior_dfs[mode] + metadata.fibres(mode)
            bias += math.log(df / (df - structure.size - 1))
    return bias


def _own_variances(law: ParameterUncertainty) -> Array:
    """The variances that a mode's law gives its reported parameters; NaN where it gives none.

    Where many vectors give one matrix, as rotated loadings do, `frozen` picks the one to report.
    The law's directions are then carried through the derivative of that choice.
    """
    structure = law.structure
    if structure.count >= len(law.values):
        return law.standard_errors**2
    variances = np.zeros(len(law.values))
    for direction in law.directions(len(law.values)):
        _, ahead = structure.frozen(law.values + _GAUGE_STEP * direction)
        _, behind = structure.frozen(law.values - _GAUGE_STEP * direction)
        variances += np.square((ahead - behind) / (2 * _GAUGE_STEP))
    return np.where(np.isnan(law.standard_errors), np.nan, variances)


def _inflation_by_gaps(law: ParameterUncertainty, metadata: Metadata, mode: int) -> Array:
    """For a law that shares the gaps evenly, what each level's own share does to its variances."""
    inflation = np.ones(len(law.values) + 1)  # The last position is that of a fixed zero.
    if math.isfinite(law.fibres):
        shares = _level_shares(metadata, mode)
        for name, (positions, _) in law.structure.quantities().items():
            if is_by_level(law.structure, name):
                rows = np.reshape(positions, (len(shares), -1))
                inflation[rows] = shares.mean() / shares[:, None]
    return inflation[:-1]


def model_errors(
    law: ParameterUncertainty, family: Family, metadata: Metadata, mode: int
) -> Errors:
    """From a mode's own law, the other modes' errors, and the bias of the scale.

    The part that t tails add rests on n weights alone, so Satterthwaite's rule gives the whole
    `n (whole / part)²` degrees of freedom. They are infinite for a parameter with no scale.
    """
    others = [other for other in range(len(metadata.structures)) if other != mode]
    of_scale = sum(_shape_variance(family, metadata, other) for other in others)
    of_scale += _scale_bias(family, metadata) ** 2
    sensitivity = law.structure.scale_direction(law.values) ** 2
    own = _own_variances(law) * _inflation_by_gaps(law, metadata, mode)
    variances = own + of_scale * sensitivity

    of_tails = tail_variance(metadata, family.tails) * sensitivity
    with np.errstate(divide="ignore", over="ignore"):
        df = metadata.freedom * (variances / of_tails) ** 2
    return Errors(
        np.sqrt(variances), np.where(np.isnan(df), math.inf, df), "the model's information"
    )


def jackknife_errors(law: ParameterUncertainty, family: Family, metadata: Metadata) -> Errors:
    """The refits move every mode, so their spread lacks only the bias that they all share."""
    bias = _scale_bias(family, metadata) * law.structure.scale_direction(law.values)
    variances = _own_variances(law) + bias**2
    method = f"a jackknife of {law.df + 1:g} groups"
    return Errors(np.sqrt(variances), np.full(len(variances), float(law.df)), method)
