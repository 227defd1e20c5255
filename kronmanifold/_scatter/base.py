"""The one interface through which a bound reads a p×p matrix `X`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._linalg.roots import Cholesky, Frame, cholesky
from .._types import Array, Dims


class Scatter(ABC):
    """A symmetric p×p matrix, known by its contractions.

    Whiten `X` by a frame of Cholesky roots and take the partial trace over every mode but k: that
    is the Gram matrix of mode k, `W_k T_k(X; P) W_kᵀ`. A new source needs only `grams`.

    Attributes:
        dims: The size of each mode.
        is_incremental: Whether asking for each mode in turn, as its neighbour changes, costs
            about what asking for all at once does.
    """

    dims: Dims
    is_incremental = False

    @abstractmethod
    def grams(self, frame: Frame, modes: Sequence[int] | None = None) -> list[Array]:
        """The Gram matrices of these modes, by default of all."""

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
            root = Cholesky(frame[moved].root @ cholesky(step.precision))
            after = self.grams([*frame[:moved], root, *frame[moved + 1 :]])
            for mode, change in enumerate(changes):
                if mode != moved:
                    change += (after[mode] - before[mode]) * length
        return changes

    def dense(self, frame: Frame) -> Array:
        """The whitened p×p matrix."""
        raise NotImplementedError(f"{type(self).__name__} has no dense form.")

    def for_sweeps(self) -> "Scatter":
        """A fresh, exact, incremental twin for one run, if there is one; else this source."""
        return self

    def rough(self, frame: Frame) -> "tuple[Scatter, float] | None":
        """A faster, less accurate twin for sweeps near `frame`, and its relative error."""
        return None
