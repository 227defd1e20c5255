"""The one operation on data: the contraction of a symmetric p×p matrix X.

`T_k(X; P)` is the d_k×d_k matrix for which `tr((⊗P_j) X) = tr(P_k T_k)`, whatever `P_k` is. The
paper calls it `T^(k)`. Every cost, gradient and update reads the data through it alone, with
`P_j = B_j⁻¹`. It is returned whitened, as `L_k⁻¹ T_k L_k⁻ᵀ` for the root `L_k` of `B_k`, which
keeps its digits however ill-conditioned the factors are.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import numpy as np

from kronmanifold._linalg import kernel
from kronmanifold._linalg.dense import cholesky, symmetrize
from kronmanifold._linalg.factors import Cholesky, DiagonalFactor, Factors, semidefinite
from kronmanifold._linalg.memo import cached_property
from kronmanifold._linalg.modes import (
    contract_others,
    mode_gram,
    mode_product,
    mode_products,
    outer,
)
from kronmanifold._linalg.operators import Kronecker, Operator
from kronmanifold._types import Array, Dims

from .statistic import GRAM, Statistic

# Arrays that are linear in the scatter matrix, so that those of its parts add up.
Sums = list[Array]


StatisticTypes = Sequence[Statistic]
Modes = Sequence[int] | None


class SufficientStatistics(ABC):
    """A linear function of a p×p scatter matrix, such as the gradient of a fit with noise needs.

    It travels to workers with each block, so it holds no observations.
    """

    @abstractmethod
    def of_arrays(self, arrays: Array) -> Sums:
        """The statistics of the sum of the outer products of a stack."""

    @abstractmethod
    def of_covariance(self, covariance: Operator) -> Sums:
        """The statistics of a covariance."""


class Scatter(ABC):
    """A symmetric p×p matrix, known by its contractions. A new kind needs only `statistics`.

    Attributes:
        statistic_types: The statistic to take of each mode.
        is_incremental: Whether asking for each mode in turn, as its neighbour changes, costs
            about what asking for all at once does.
    """

    statistic_types: StatisticTypes
    is_incremental = False

    @abstractmethod
    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        """Each mode's whitened `T_k`, or the part that its structure reads; by default for all."""

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        """How each Gram matrix changes as the others' whitened precisions move in `directions`.

        A Gram matrix is linear in each other precision, so a finite difference is exact.
        """
        before = self.statistics(factors)
        changes = [np.zeros_like(gram) for gram in before]
        for moved, direction in enumerate(directions):
            length = 2 * np.linalg.norm(direction)
            if not length:
                continue
            step = Cholesky.of(np.eye(len(direction)) + direction / length)
            factor = Cholesky(factors[moved].root @ cholesky(step.precision))
            after = self.statistics([*factors[:moved], factor, *factors[moved + 1 :]])
            for mode, change in enumerate(changes):
                if mode != moved:
                    change += (after[mode] - before[mode]) * length
        return changes

    def read(self, statistics: SufficientStatistics) -> Sums:
        """These sufficient statistics of the matrix."""
        raise NotImplementedError(f"{type(self).__name__} serves only separable covariances.")

    def dense(self, factors: Factors) -> Array:
        """The whitened p×p matrix."""
        raise NotImplementedError(f"{type(self).__name__} has no dense form.")

    def for_sweeps(self) -> "Scatter":
        """A new incremental copy for one run, if there is one, and otherwise this scatter."""
        return self


class KroneckerScatter(Scatter):
    """`X = ⊗A_k`, for which `T_k(X; P) = A_k Π_{j≠k} tr(P_j A_j)`."""

    def __init__(self, factors: Factors, statistic_types: StatisticTypes) -> None:
        self.factors = factors
        self.statistic_types = statistic_types
        # The latest argument of `relative` and its results, in one value that threads swap whole.
        self._latest: tuple[Factors, list[Array], list[float]] = ([], [], [])

    def relative(self, factors: Factors) -> tuple[list[Array], list[float]]:
        """Each own factor's statistic and trace. Those against an unchanged factor are reused."""
        known, known_values, known_traces = self._latest
        if known == factors:
            return known_values, known_traces
        values = []
        traces = []
        for mode, (statistic, factor) in enumerate(zip(self.statistic_types, factors, strict=True)):
            if known and factor is known[mode]:
                value = known_values[mode]
                trace = known_traces[mode]
            else:
                value = statistic.of_factor(self.factors[mode], factor)
                trace = float(statistic.trace(value, factor))
            values.append(value)
            traces.append(trace)
        self._latest = list(factors), values, traces
        return values, traces

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics, traces = self.relative(factors)
        modes = range(len(factors)) if modes is None else modes
        total = math.prod(traces)
        return [statistics[mode] * (total / traces[mode]) for mode in modes]

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        grams, traces = self.relative(factors)
        rates = np.array(list(map(np.vdot, grams, directions))) / traces
        pairs = zip(self.statistics(factors), rates, strict=True)
        return [gram * (rates.sum() - rate) for gram, rate in pairs]

    def read(self, statistics: SufficientStatistics) -> Sums:
        return statistics.of_covariance(Kronecker(self.factors))

    def dense(self, factors: Factors) -> Array:
        return reduce(np.kron, map(GRAM.of_factor, self.factors, factors))


class DenseScatter(Scatter):
    """A p×p matrix, already whitened by `basis`.

    Contractions lose as many digits as the product of the factors' condition numbers, so an
    ill-conditioned matrix must be held in a basis that nearly whitens it.
    """

    is_incremental = True

    def __init__(
        self, matrix: Array, dims: Dims, statistic_types: StatisticTypes, basis: Factors = ()
    ) -> None:
        self.statistic_types = statistic_types
        self._dims = dims
        self._basis = basis
        # Each mode's row and column axes lie side by side, so that one product contracts both.
        self._pairing = [axis + side for axis in range(len(dims)) for side in (0, len(dims))]
        self._paired = np.ascontiguousarray(matrix.reshape(dims * 2).transpose(self._pairing))

    def _whiteners(self, factors: Factors) -> list[Array]:
        if not self._basis:
            return [factor.whitener for factor in factors]
        pairs = zip(factors, self._basis, strict=True)
        return [factor.whitener.dot(basis.root) for factor, basis in pairs]

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics = []
        whiteners = self._whiteners(factors)
        precisions = [whitener.T.dot(whitener).ravel() for whitener in whiteners]
        for mode in range(len(factors)) if modes is None else modes:
            total = contract_others(self._paired, precisions, mode).reshape(self._dims[mode], -1)
            gram = symmetrize(whiteners[mode].dot(total).dot(whiteners[mode].T))
            statistics.append(self.statistic_types[mode].of_gram(gram, factors[mode]))
        return statistics

    def _folded(self) -> Array:
        """The matrix, with the shape `(*dims, *dims)`."""
        return self._paired.transpose(np.argsort(self._pairing))

    @cached_property
    def _roots(self) -> Array:
        """Arrays whose outer products sum to the matrix."""
        matrix = self._folded().reshape(math.prod(self._dims), -1)
        rows = semidefinite(matrix, "The scatter matrix").root.T.reshape(-1, *self._dims)
        return Kronecker(self._basis).colour(np.ascontiguousarray(rows))

    def read(self, statistics: SufficientStatistics) -> Sums:
        return statistics.of_arrays(self._roots)

    def dense(self, factors: Factors) -> Array:
        white = mode_products(self._folded(), self._whiteners(factors) * 2)
        return symmetrize(white.reshape(math.prod(self._dims), -1))


def whitened_block(block: Array, factors: Factors) -> Array:
    """The block whitened along every mode. It is overwritten."""
    if all(isinstance(factor, DiagonalFactor) for factor in factors):
        block *= outer([1 / factor.pivots for factor in factors])[..., None, :]
        return block
    white, _ = kernel.transform(block, [factor.move() for factor in factors])
    return white


def white_statistics(
    white: Array, factors: Factors, types: StatisticTypes, modes: Sequence[int]
) -> list[Array]:
    """The statistics of these modes, from a block that `factors` have whitened."""
    return [types[k].of_white(white, kernel.axis_of(k, white), factors[k]) for k in modes]


def block_statistics(
    factors: Factors, types: StatisticTypes, modes: Sequence[int], block: Array
) -> list[Array]:
    """The statistics of these modes, from a block that is overwritten."""
    return white_statistics(whitened_block(block, factors), factors, types, modes)


def block_couplings(factors: Factors, directions: Sequence[Array], block: Array) -> list[Array]:
    """For each mode, its whitened Gram matrix with each other mode weighted by its direction."""
    white = whitened_block(block, factors)
    axes = [kernel.axis_of(mode, block) for mode in range(len(factors))]
    moved = [mode_product(white, *pair) for pair in zip(directions, axes, strict=True)]
    total = sum(moved[1:], moved[0])
    pairs = zip(axes, moved, strict=True)
    return [symmetrize(mode_gram(white, axis, total - own)) for axis, own in pairs]
