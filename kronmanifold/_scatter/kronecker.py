"""A Kronecker product as a scatter matrix: the scale of a separable prior."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._linalg.roots import Frame
from .._types import Array
from .base import Scatter


class KroneckerScatter(Scatter):
    def __init__(self, roots: Frame) -> None:
        self.roots = roots
        self.dims = tuple(len(root.root) for root in roots)
        self._latest: tuple[Frame, list[Array], list[float]] = ([], [], [])

    def whitened(self, frame: Frame) -> tuple[list[Array], list[float]]:
        """The whitened factors, and their traces. Those of an unchanged root are reused."""
        known, factors, traces = self._latest
        if known != frame:
            factors, traces = list(factors), list(traces)
            for mode, root in enumerate(frame):
                if not known or root is not known[mode]:
                    half = root.whitener.dot(self.roots[mode].root)
                    factors[mode : mode + 1] = [half.dot(half.T)]
                    traces[mode : mode + 1] = [float(np.vdot(half, half))]
            self._latest = list(frame), factors, traces
        return factors, traces

    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        factors, traces = self.whitened(frame)
        modes = range(len(frame)) if modes is None else modes
        return [factors[mode] * (math.prod(traces) / traces[mode]) for mode in modes]

    def couplings(self, frame: Frame, directions: list[Array]) -> list[Array]:
        factors, traces = self.whitened(frame)
        rates = np.array(list(map(np.vdot, factors, directions))) / traces
        return [
            gram * (rates.sum() - rate) for gram, rate in zip(self.grams(frame), rates, strict=True)
        ]

    def dense(self, frame: Frame) -> Array:
        return reduce(np.kron, self.whitened(frame)[0])
