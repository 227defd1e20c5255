"""Anderson acceleration of a fixed-point iteration."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from kronmanifold._types import Array


class Anderson:
    """Combines the last few images of a map with the weights that make their residual least."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._images = self._residuals = np.empty((0, 0))
        self._products = np.empty((depth, depth))
        self.count = 0

    def restart(self) -> None:
        self.count = 0

    def extrapolate(self, image: Sequence[Array], residual: Sequence[Array]) -> list[Array]:
        """Take in the newest image and residual, each in parts, and give the next point."""
        if not self._images.size:
            self._images = np.empty((self._depth, sum(part.size for part in image)))
            self._residuals = np.empty((self._depth, sum(part.size for part in residual)))
        slot, used = self.count % self._depth, min(self.count + 1, self._depth)
        self.count += 1
        np.concatenate(image, axis=None, out=self._images[slot])
        np.concatenate(residual, axis=None, out=self._residuals[slot])
        products = self._products[:used, :used]
        products[slot] = products[:, slot] = self._residuals[:used].dot(self._residuals[slot])
        if used == 1 or not products.diagonal().all():
            return list(image)
        # Residuals shrink by orders of magnitude, so the ridge is relative to each one's size.
        ridged = products + np.diag(1e-10 * products.diagonal())
        _, weights, failed = lapack.dposv(ridged, np.ones(used))
        if failed:
            return list(image)
        mixed, parts, start = (weights / weights.sum()).dot(self._images[:used]), [], 0
        for part in image:
            parts.append(mixed[start : start + part.size].reshape(part.shape))
            start += part.size
        return parts
