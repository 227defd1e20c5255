"""A Kronecker product as a scatter matrix: the scale of a separable prior."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._linalg.roots import Frame, Root
from .._types import Array
from .base import Scatter


def _products_without(values: list[float], *skipped: int) -> float:
    return math.prod(value for index, value in enumerate(values) if index not in skipped)


class KroneckerScatter(Scatter):
    def __init__(self, roots: Frame) -> None:
        self.roots = roots
        self.dims = tuple(len(root.root) for root in roots)
        self._latest: dict[int, tuple[Root, Array, float]] = {}

    def _whitened(self, mode: int, root: Root) -> tuple[Root, Array, float]:
        """A sweep changes one root at a time, so the others' results are kept."""
        latest = self._latest.get(mode)
        if latest is None or latest[0] is not root:
            half = root.whitener.dot(self.roots[mode].root)
            latest = self._latest[mode] = root, half.dot(half.T), float(np.vdot(half, half))
        return latest

    def whitened(self, frame: Frame) -> tuple[list[Array], list[float]]:
        """The whitened factors, and their traces."""
        results = [self._whitened(mode, root) for mode, root in enumerate(frame)]
        return [result[1] for result in results], [result[2] for result in results]

    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        factors, traces = self.whitened(frame)
        modes = range(len(frame)) if modes is None else modes
        return [factors[mode] * _products_without(traces, mode) for mode in modes]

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
