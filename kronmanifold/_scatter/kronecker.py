"""A Kronecker product as a scatter matrix: the scale of a separable prior."""

import math
from functools import reduce

import numpy as np

from .._linalg.roots import Frame
from .._types import Array
from .base import Scatter


def _products_without(values: list[float], *skipped: int) -> float:
    return math.prod(value for index, value in enumerate(values) if index not in skipped)


class KroneckerScatter(Scatter):
    def __init__(self, roots: Frame) -> None:
        self.roots = roots
        self.dims = tuple(len(root.root) for root in roots)

    def whitened(self, frame: Frame) -> tuple[list[Array], list[float]]:
        """The whitened factors, and their traces."""
        halves = [a.whitener.dot(b.root) for a, b in zip(frame, self.roots, strict=True)]
        return [half.dot(half.T) for half in halves], [np.vdot(half, half) for half in halves]

    def grams(self, frame: Frame) -> list[Array]:
        factors, traces = self.whitened(frame)
        return [factor * _products_without(traces, mode) for mode, factor in enumerate(factors)]

    def couplings(self, frame: Frame, directions: list[Array]) -> list[Array]:
        factors, traces = self.whitened(frame)
        rates = [np.vdot(*pair) for pair in zip(factors, directions, strict=True)]
        modes = range(len(factors))
        return [
            factors[k] * sum(rates[j] * _products_without(traces, j, k) for j in modes if j != k)
            for k in modes
        ]

    def dense(self, frame: Frame) -> Array:
        return reduce(np.kron, self.whitened(frame)[0])
