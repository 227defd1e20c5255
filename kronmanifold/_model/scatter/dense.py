"""A dense scatter matrix. A contraction costs p², whatever the number of observations."""

import math

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.factors.cholesky import semidefinite
from kronmanifold._matrices.linalg.dense import symmetrize
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._matrices.linalg.modes import contract_others, mode_products
from kronmanifold._types import Array, Dims

from .base import Modes, Scatter, StatisticTypes
from .cycle import Contraction, Cycle
from .reading import Reading, Sums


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

    def cycle(self, factors: Factors) -> Cycle:
        return Contraction(self._paired, self._whiteners(factors))

    def _folded(self) -> Array:
        """The matrix, with the shape `(*dims, *dims)`."""
        return self._paired.transpose(np.argsort(self._pairing))

    @cached_property
    def _roots(self) -> Array:
        """Arrays whose outer products sum to the matrix."""
        matrix = self._folded().reshape(math.prod(self._dims), -1)
        rows = semidefinite(matrix, "The scatter matrix").root.T.reshape(-1, *self._dims)
        return Kronecker(self._basis).colour(np.ascontiguousarray(rows))

    def read(self, reading: Reading) -> Sums:
        return reading.of_arrays(self._roots)

    def dense(self, factors: Factors) -> Array:
        white = mode_products(self._folded(), self._whiteners(factors) * 2)
        return symmetrize(white.reshape(math.prod(self._dims), -1))
