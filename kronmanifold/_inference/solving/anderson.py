"""Anderson acceleration of a fixed-point iteration."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from kronmanifold._types import Array

# Residuals shrink by orders of magnitude, so the ridge is relative to each one's size.
_RIDGE = 1e-10


def _split_like(vector: Array, parts: Sequence[Array]) -> list[Array]:
    """Undo the flattening and joining of `parts`."""
    pieces = []
    start = 0
    for part in parts:
        pieces.append(vector[start : start + part.size].reshape(part.shape))
        start += part.size
    return pieces


class Anderson:
    """Combines the last few images of a map with the weights that make their residual least.

    With R the rows of those residuals, the weights are `(R Rᵀ)⁻¹ 1`, scaled to sum to 1.
    """

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._images = np.empty((0, 0))
        self._residuals = np.empty((0, 0))
        self._products = np.empty((depth, depth))
        self.count = 0

    def restart(self) -> None:
        self.count = 0

    def _remember(self, image: Sequence[Array], residual: Sequence[Array]) -> int:
        """Overwrite the oldest image and residual, and give the number that are held."""
        if not self._images.size:
            self._images = np.empty((self._depth, sum(part.size for part in image)))
            self._residuals = np.empty((self._depth, sum(part.size for part in residual)))
        slot = self.count % self._depth
        self.count += 1
        held = min(self.count, self._depth)
        np.concatenate(image, axis=None, out=self._images[slot])
        np.concatenate(residual, axis=None, out=self._residuals[slot])
        products = self._residuals[:held].dot(self._residuals[slot])
        self._products[slot, :held] = products
        self._products[:held, slot] = products
        return held

    def extrapolate(self, image: Sequence[Array], residual: Sequence[Array]) -> list[Array]:
        """Take in the newest image and residual, each in parts, and give the next point."""
        held = self._remember(image, residual)
        products = self._products[:held, :held]
        if held == 1 or not products.diagonal().all():
            return list(image)
        ridged = products + np.diag(_RIDGE * products.diagonal())
        _, weights, failed = lapack.dposv(ridged, np.ones(held))
        if failed:
            return list(image)
        return _split_like((weights / weights.sum()).dot(self._images[:held]), image)
