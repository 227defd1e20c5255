"""A Kronecker product as a scatter matrix, such as the scale of a separable prior."""

import math
from functools import reduce

import numpy as np

from kronmanifold._matrices.covariances.kronecker import Kronecker
from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.statistic import GRAM
from kronmanifold._types import Array

from .base import Modes, Scatter, StatisticTypes
from .reading import Reading, Sums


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

    def read(self, reading: Reading) -> Sums:
        return reading.of_covariance(Kronecker(self.factors))

    def dense(self, factors: Factors) -> Array:
        return reduce(np.kron, map(GRAM.of_factor, self.factors, factors))
