"""A small scatter that is whitened one mode after another, with as few calls as can be."""

from abc import ABC, abstractmethod

import numpy as np

from kronmanifold._matrices.linalg.modes import contract_others
from kronmanifold._types import Array


class Cycle(ABC):
    """It visits the modes in order, and starts again after the last."""

    @abstractmethod
    def gram(self) -> Array:
        """The current mode's Gram matrix, under all the whitening so far."""

    @abstractmethod
    def advance(self, whitener: Array | None) -> None:
        """Multiply the current mode's fibres by a matrix, if any, and go on to the next mode."""


class Rotation(Cycle):
    """Residuals with the current mode in front, as the rows of a matrix X.

    `Xᵀ Wᵀ` both whitens that mode and moves it to the back, so a mode takes two plain products.

    Args:
        residuals: Of shape `(*dims, n)`.

    Attributes:
        rows: X. After a whole cycle, its entries are in the order of `residuals` again.
    """

    def __init__(self, residuals: Array) -> None:
        self._sizes = residuals.shape
        self._mode = 0
        self.rows = residuals.reshape(len(residuals), -1)

    def gram(self) -> Array:
        return self.rows.dot(self.rows.T)

    def advance(self, whitener: Array | None) -> None:
        rotated = self.rows.T.copy() if whitener is None else self.rows.T.dot(whitener.T)
        self._mode += 1
        if self._mode == len(self._sizes) - 1:  # The observations have come to the front.
            rotated = np.ascontiguousarray(rotated.reshape(self._sizes[-1], -1).T)
            self._mode = 0
        self.rows = rotated.reshape(self._sizes[self._mode], -1)


class Contraction(Cycle):
    """A dense scatter, which stays as it is while the whiteners are multiplied up.

    Args:
        paired: The matrix, with each mode's row and column axes side by side.
        whiteners: What is to whiten each mode at first.
    """

    def __init__(self, paired: Array, whiteners: list[Array]) -> None:
        self._paired = paired
        self._whiteners = whiteners
        self._precisions = [whitener.T.dot(whitener).ravel() for whitener in whiteners]
        self._mode = 0

    def gram(self) -> Array:
        whitener = self._whiteners[self._mode]
        total = contract_others(self._paired, self._precisions, self._mode)
        return whitener.dot(total.reshape(whitener.shape)).dot(whitener.T)

    def advance(self, whitener: Array | None) -> None:
        if whitener is not None:
            whole = whitener.dot(self._whiteners[self._mode])
            self._whiteners[self._mode] = whole
            self._precisions[self._mode] = whole.T.dot(whole).ravel()
        self._mode = (self._mode + 1) % len(self._whiteners)
