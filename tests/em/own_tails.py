"""Tails defined outside the package, by the recipe of the contributors' page."""

import numpy as np
from scipy.special import logsumexp, softmax

from kronmanifold._model.tails import Tails


class Contaminated(Tails):
    """One observation in ten has nine times the variance."""

    multipliers = np.array([1.0, 9.0])
    shares = np.array([0.9, 0.1])

    def _log_parts(self, distances, cells):
        volumes = np.multiply.outer(cells, np.log(2 * np.pi * self.multipliers))
        return np.log(self.shares) - (np.divide.outer(distances, self.multipliers) + volumes) / 2

    def weights(self, distances, cells):
        return softmax(self._log_parts(distances, cells), axis=1) @ (1 / self.multipliers)

    def log_density(self, distances, logdets, cells):
        return logsumexp(self._log_parts(distances, cells), axis=1) - logdets / 2

    def draw_multipliers(self, count, rng):
        return rng.choice(self.multipliers, count, p=self.shares)
