"""The one interface through which a bound reads a p×p matrix `X`."""

from abc import ABC, abstractmethod

import numpy as np

from .._linalg.roots import Cholesky, Frame, Root
from .._types import Array, Dims


class Scatter(ABC):
    """A symmetric p×p matrix, known by its contractions.

    Whiten `X` by a frame and take the partial trace over every mode but k: that is the Gram
    matrix of mode k, `W_k T_k(X; P) W_kᵀ`. A new source needs only `grams`.

    Attributes:
        dims: The size of each mode.
        splits_cheaply: Whether `gram` of every mode in turn costs no more than `grams`.
    """

    dims: Dims
    splits_cheaply = False

    @abstractmethod
    def grams(self, frame: Frame) -> list[Array]:
        """The Gram matrix of every mode."""

    def gram(self, frame: Frame, mode: int) -> Array:
        return self.grams(frame)[mode]

    def couplings(self, frame: Frame, directions: list[Array]) -> list[Array]:
        """How each Gram matrix changes as the others' whitened precisions move in `directions`.

        A Gram matrix is linear in each other precision, so a finite difference is exact.
        """
        before = self.grams(frame)
        changes = [np.zeros_like(gram) for gram in before]
        for moved, direction in enumerate(directions):
            length = 2 * np.linalg.norm(direction)
            if not length:
                continue
            step = Cholesky.of(np.eye(len(direction)) + direction / length)
            root = Root(frame[moved].whitener.T @ step.root)
            root.whitener, root.logdet = step.whitener @ frame[moved].root.T, 0.0
            after = self.grams([*frame[:moved], root.inverse(), *frame[moved + 1 :]])
            for mode, change in enumerate(changes):
                if mode != moved:
                    change += (after[mode] - before[mode]) * length
        return changes

    def dense(self, frame: Frame) -> Array:
        """The whitened p×p matrix."""
        raise NotImplementedError(f"{type(self).__name__} has no dense form.")

    def rough(self, frame: Frame) -> "tuple[Scatter, float] | None":
        """A faster, less accurate twin for use near `frame`, and its relative error."""
        return None
