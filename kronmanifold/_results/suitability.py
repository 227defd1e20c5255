"""Two figures that say how well a separable covariance suits the data."""

from functools import partial
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.modes import mode_gram
from kronmanifold._model.empirical_bayes import EmpiricalBayes
from kronmanifold._model.exact_em import smaller_gram, white_rows
from kronmanifold._model.family import Family
from kronmanifold._model.solution import Solution
from kronmanifold._types import Array

# The data's spectrum takes `n p min(n, p)` flops, and a few fits take this many times `n p Σd`.
_FLOPS_OF_A_FEW_FITS = 50
# Fewer observations cannot show whether they share more than a Kronecker product.
_LEAST_OBSERVATIONS = 4


class Discrepancy(NamedTuple):
    """The pair of levels whose correlation in the model is furthest from the ordinary one."""

    mode: int
    first: int
    second: int
    modelled: float
    ordinary: float


class Suitability(NamedTuple):
    """The two figures. Each is None where it has no meaning, or costs more than a few fits."""

    separability: float | None = None
    pearson_gap: Discrepancy | None = None


def _separability(solution: Solution, distribution: Family) -> float | None:
    """`w / (w + n)`, for the weight w that the exact family would give the fitted covariance."""
    if distribution.separability is not None:
        return distribution.separability
    data = solution.data
    covariance = distribution.modelled()
    smaller_order = min(data.mean.count, covariance.order)
    is_affordable = smaller_order <= _FLOPS_OF_A_FEW_FITS * sum(covariance.dims)
    if data.mean.count < _LEAST_OBSERVATIONS or not is_affordable:
        return None
    gram = smaller_gram(white_rows(solution.expectation.residuals(), covariance))
    weight = EmpiricalBayes(data).weight(np.maximum(np.linalg.eigvalsh(gram), 0)).value
    return weight / (weight + data.metadata.residual_df)


def _pair_sums(mode: int, residuals: Array, _: slice) -> list[Array]:
    """`Σ 1`, `Σ r_a`, `Σ r_a²` and `Σ r_a r_b`, over the fibres that have both levels a and b."""
    is_seen = ~np.isnan(residuals)
    values = np.where(is_seen, residuals, 0)
    seen = is_seen.astype(float)
    pairs = (seen, seen), (values, seen), (values**2, seen), (values, values)
    return [mode_gram(left, mode + 1, right) for left, right in pairs]


def _discrepancy(solution: Solution, mode: int, modelled: Array) -> Discrepancy:
    """Compare a mode's correlations with Pearson's of the residuals, pooled over its fibres."""
    data = solution.data
    residuals = data.source.mapped(partial(data.mean.residuals, solution.expectation.coefficients))
    counts, sums, squares, products = residuals.total(partial(_pair_sums, mode))
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sums / counts
        spreads = np.sqrt(squares - sums * means)
        ordinary = (products - sums * means.T) / spreads / spreads.T
    ordinary[counts < _LEAST_OBSERVATIONS] = np.nan
    differences = np.triu(np.nan_to_num(np.abs(modelled - ordinary), posinf=0), 1)
    first, second = divmod(int(differences.argmax()), len(differences))
    return Discrepancy(
        mode, first, second, float(modelled[first, second]), float(ordinary[first, second])
    )


def suitability(
    solution: Solution, distribution: Family, correlations: dict[int, Array]
) -> Suitability:
    """Both figures, given the `correlations` of each mode that is short enough to have a matrix."""
    data = solution.data
    modes_with_pairs = sum(rank > 1 for rank in data.metadata.subspace.ranks)
    if modes_with_pairs < 2 or not data.source.in_memory:
        return Suitability(distribution.separability)
    by_mode = [_discrepancy(solution, mode, matrix) for mode, matrix in correlations.items()]
    of_pairs = [pair for pair in by_mode if pair.first != pair.second]
    widest = max(of_pairs, key=lambda pair: abs(pair.modelled - pair.ordinary), default=None)
    return Suitability(_separability(solution, distribution), widest)
