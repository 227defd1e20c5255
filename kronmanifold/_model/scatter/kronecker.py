"""A Kronecker product as a scatter matrix, such as the scale of a separable prior."""

import math
from functools import reduce

import numpy as np

from kronmanifold._matrices.factors.base import Factors
from kronmanifold._matrices.structures.statistic import GRAM
from kronmanifold._types import Array

from .base import Kinds, Modes, Scatter


class KroneckerScatter(Scatter):
    def __init__(self, factors: Factors, kinds: Kinds) -> None:
        self.factors, self.kinds = factors, kinds
        self._latest: tuple[Factors, list[Array], list[float]] = ([], [], [])

    def relative(self, factors: Factors) -> tuple[list[Array], list[float]]:
        """Each own factor's statistic and trace. Those against an unchanged factor are reused."""
        known, statistics, traces = self._latest
        if known != factors:
            statistics, traces = list(statistics), list(traces)
            for mode, (kind, factor) in enumerate(zip(self.kinds, factors, strict=True)):
                if not known or factor is not known[mode]:
                    statistics[mode : mode + 1] = [kind.of_factor(self.factors[mode], factor)]
                    traces[mode : mode + 1] = [float(kind.trace(statistics[mode], factor))]
            self._latest = list(factors), statistics, traces
        return statistics, traces

    def statistics(self, factors: Factors, modes: Modes = None) -> list[Array]:
        statistics, traces = self.relative(factors)
        modes, total = range(len(factors)) if modes is None else modes, math.prod(traces)
        return [statistics[mode] * (total / traces[mode]) for mode in modes]

    def couplings(self, factors: Factors, directions: list[Array]) -> list[Array]:
        grams, traces = self.relative(factors)
        rates = np.array(list(map(np.vdot, grams, directions))) / traces
        pairs = zip(self.statistics(factors), rates, strict=True)
        return [gram * (rates.sum() - rate) for gram, rate in pairs]

    def dense(self, factors: Factors) -> Array:
        return reduce(np.kron, map(GRAM.of_factor, self.factors, factors))
