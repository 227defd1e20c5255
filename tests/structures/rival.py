"""Random hard cases for LowRank and Matern, and a general optimiser on their dense likelihood."""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.optimize

import kronmanifold as km

REGIMES = "complete", "gaps", "t tails"
TAIL_DF = 5.0


class LowRankTwin:
    """`Λ Λᵀ + diag(ψ)` in the parameters `(ψ, Λ)`."""

    def __init__(self, rng):
        self.rank = int(rng.integers(1, 4))
        self.size = int(rng.integers(2 * self.rank + 2, 12))
        self.structure = km.structures.LowRank(self.rank)
        self.bounds = [(1e-5, None)] * self.size + [(None, None)] * (self.size * self.rank)

    def truth(self, rng):
        size, style = self.size, rng.choice(["heywood", "weak", "blocks", "series", "more"])
        if style == "series":
            return rng.uniform(0.3, 0.9) ** np.abs(np.subtract.outer(range(size), range(size)))
        loadings = rng.normal(size=(size, self.rank + 2 * (style in ("blocks", "more"))))
        noise = rng.uniform(0.2, 1, size)
        if style == "heywood":
            noise[: self.rank] = 0.001
        if style == "weak":
            loadings *= 0.25
        if style == "blocks":
            loadings *= np.eye(self.rank + 2)[rng.integers(self.rank + 2, size=size)]
        return loadings @ loadings.T + np.diag(noise)

    def start(self, rng):
        noise = rng.uniform(0.02, 1, self.size)
        return np.append(noise, rng.normal(size=self.size * self.rank) / 2)

    def matrix(self, parameters):
        """The matrix, and the function that pulls a gradient back to the parameters."""
        loadings = parameters[self.size :].reshape(self.size, -1)

        def pull(gradient):
            return np.append(gradient.diagonal(), 2 * gradient @ loadings)

        return loadings @ loadings.T + np.diag(parameters[: self.size]), pull


class MaternTwin:
    """In the logs of the variance, the length and, if there is one, the noise's variance."""

    def __init__(self, rng):
        self.size = int(rng.integers(5, 15))
        places = rng.uniform(size=(self.size, rng.integers(1, 3)))
        if rng.random() < 0.6:  # clusters
            spread = 10 ** rng.uniform(-2.5, -1)
            places = places[rng.integers(4, size=self.size)] + spread * places
        self.distances = np.linalg.norm(places[:, None] - places, axis=2)
        self.smoothness = rng.choice([0.5, 1.5, 2.5])
        has_nugget = bool(rng.random() < 0.7)
        self.structure = km.structures.Matern(self.smoothness, places, has_nugget)
        apart = self.distances[self.distances > 0]
        self.log_range = np.log([apart.min() / 10, apart.max() * 1e3])
        self.bounds = [(-15, 15), tuple(self.log_range), (-25, 10)][: 2 + has_nugget]

    def kernel(self, length):
        """The correlations, and their derivatives by the log length."""
        x = np.sqrt(2 * self.smoothness) * self.distances / length
        value, slope = {
            0.5: (1, x),
            1.5: (1 + x, x**2),
            2.5: (1 + x + x**2 / 3, x**2 * (1 + x) / 3),
        }[self.smoothness]
        return value * np.exp(-x), slope * np.exp(-x)

    def truth(self, rng):
        """Two scales, of which the structure can follow only one."""
        short, long = 10 ** rng.uniform([-3, -1], [-1, 0.5])
        share = rng.uniform(0.05, 0.95)
        both = share * self.kernel(short)[0] + (1 - share) * self.kernel(long)[0]
        return both + rng.choice([1e-4, 0.02, 0.5]) * np.eye(self.size)

    def start(self, rng):
        log_length = rng.uniform(self.log_range[0] + 1, self.log_range[1] - 6)
        return np.array([0, log_length, rng.uniform(-7, 1)])[: len(self.bounds)]

    def matrix(self, parameters):
        variance, length, *noise = np.exp(parameters)
        value, slope = self.kernel(length)
        slopes = [variance * value, variance * slope, *(one * np.eye(self.size) for one in noise)]

        def pull(gradient):
            return np.array([np.vdot(gradient, one) for one in slopes])

        return variance * value + sum(noise) * np.eye(self.size), pull


TWINS = {"LowRank": LowRankTwin, "Matern": MaternTwin}


@dataclass
class Case:
    """Observations of mean zero, with the structured mode first and a full mode second."""

    twin: LowRankTwin | MaternTwin
    data: np.ndarray
    df: float | None

    def __post_init__(self):
        rows = self.data.reshape(len(self.data), -1)
        patterns, which = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
        self.groups = [(seen, rows[which == k][:, seen]) for k, seen in enumerate(patterns)]

    def cost(self, covariance):
        """The negative log likelihood less a constant, and its gradient by the dense matrix."""
        value, gradient = 0.0, np.zeros_like(covariance)
        for seen, rows in self.groups:
            block = np.ix_(seen, seen)
            root = np.linalg.cholesky(covariance[block])
            whitener = np.linalg.inv(root)
            white = rows @ whitener.T
            distances = np.square(white).sum(axis=1)
            terms, weights = distances, np.ones(len(rows))
            if self.df:
                terms = (self.df + seen.sum()) * np.log1p(distances / self.df)
                weights = (self.df + seen.sum()) / (self.df + distances)
            value += len(rows) * np.log(root.diagonal()).sum() + terms.sum() / 2
            excess = len(rows) * np.eye(len(root)) - (white.T * weights) @ white
            gradient[block] += whitener.T @ excess @ whitener / 2
        return value, gradient

    def _cost_of_parameters(self, parameters):
        size, width = self.data.shape[1:]
        own, entries = np.split(parameters, [len(self.twin.bounds)])
        root = np.eye(width)
        lower = np.tril_indices(width)
        root[lower] = np.append(1, entries)
        first, pull = self.twin.matrix(own)
        second = root @ root.T
        try:
            value, gradient = self.cost(np.kron(first, second))
        except np.linalg.LinAlgError:
            return 1e10, np.zeros(len(parameters))
        gradient = gradient.reshape(size, width, size, width)
        by_root = 2 * np.einsum("iajb,ij->ab", gradient, first) @ root
        return value, np.append(
            pull(np.einsum("iajb,ab->ij", gradient, second)), by_root[lower][1:]
        )

    def best_of_restarts(self, restarts, rng):
        """The least cost that L-BFGS-B finds from random starts."""
        width = self.data.shape[2]
        entries = np.eye(width)[np.tril_indices(width)][1:]
        return min(
            scipy.optimize.minimize(
                self._cost_of_parameters,
                np.append(self.twin.start(rng), entries),
                jac=True,
                method="L-BFGS-B",
                bounds=self.twin.bounds + [(None, None)] * len(entries),
                options={"maxiter": 300},
            ).fun
            for _ in range(restarts)
        )

    def cost_of_mle(self):
        """That of `km.mle`, and its warnings other than of a boundary."""
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            warnings.simplefilter("ignore", km.BoundaryWarning)
            structure = {0: self.twin.structure}
            fit = km.mle(self.data, center=False, structure=structure, tails=self.df or "normal")
        return self.cost(fit.to_dense())[0], said


def random_case(name, regime, seed):
    """In half of the cases the data are not separable, so the best optimum moves during a fit."""
    rng = np.random.default_rng([seed, REGIMES.index(regime)])
    twin = TWINS[name](rng)
    count, width = rng.choice([12, 25, 100]), rng.integers(1, 4)
    roots = [np.linalg.cholesky(twin.truth(rng)) for _ in range(width)]
    if rng.random() < 0.5:
        roots = roots[:1] * width
    data = np.stack([rng.normal(size=(count, twin.size)) @ root.T for root in roots], axis=-1)
    data = data @ np.triu(rng.uniform(0.3, 1, (width, width)))
    if regime == "t tails":
        data /= np.sqrt(rng.chisquare(TAIL_DF, (count, 1, 1)) / TAIL_DF)
    data /= data.std()
    if regime == "gaps":
        patterns = rng.random((3, twin.size, width)) < 0.25
        patterns[0] = False
        patterns[:, 0] = False
        data[patterns[np.arange(count) % 3]] = np.nan
    return Case(twin, data, TAIL_DF if regime == "t tails" else None)
