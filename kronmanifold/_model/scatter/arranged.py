"""Statistics of one block of residuals, laid out as the kernel arranges them."""

from collections.abc import Sequence

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.diagonal import Diagonal
from kronmanifold._matrices.linalg import kernel
from kronmanifold._matrices.linalg.dense import symmetrize
from kronmanifold._matrices.linalg.modes import mode_gram, mode_product, outer
from kronmanifold._types import Array

from .base import StatisticTypes


def whitened(block: Array, factors: Factors) -> Array:
    """The block whitened along every mode. It is overwritten."""
    if all(isinstance(factor, Diagonal) for factor in factors):
        block *= outer([1 / factor.pivots for factor in factors])[..., None, :]
        return block
    white, _ = kernel.transform(block, [factor.move() for factor in factors])
    return white


def of_white(
    white: Array, factors: Factors, statistics: StatisticTypes, modes: Sequence[int]
) -> list[Array]:
    """The statistics of these modes, from a block that `factors` have whitened."""
    return [statistics[k].of_white(white, kernel.axis_of(k, white), factors[k]) for k in modes]


def statistics(
    factors: Factors, statistics: StatisticTypes, modes: Sequence[int], block: Array
) -> list[Array]:
    """The statistics of these modes, from a block that is overwritten."""
    return of_white(whitened(block, factors), factors, statistics, modes)


def couplings(factors: Factors, directions: Sequence[Array], block: Array) -> list[Array]:
    """For each mode, its whitened Gram matrix with each other mode weighted by its direction."""
    white = whitened(block, factors)
    axes = [kernel.axis_of(mode, block) for mode in range(len(factors))]
    moved = [mode_product(white, *pair) for pair in zip(directions, axes, strict=True)]
    total = sum(moved[1:], moved[0])
    pairs = zip(axes, moved, strict=True)
    return [symmetrize(mode_gram(white, axis, total - own)) for axis, own in pairs]
