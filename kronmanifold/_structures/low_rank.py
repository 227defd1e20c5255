"""A few common factors, plus independent noise."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._checks import check_dense_size, whole_number
from .._covariances.operator import Operator
from .._factors.base import Factor
from .._factors.cholesky import Cholesky
from .._linalg.dense import eigh, identity
from .._linalg.memo import Memo
from .._types import Array
from .base import ModeStructure, Structure
from .information import dense_information, dense_solver
from .levels import Levels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity
from .scoring import minimise
from .statistic import GRAM

# No level's own noise falls below this share of its variance.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class LowRank(Structure):
    """Factor analysis: `Λ Λᵀ + diag(ψ)`. It reports the `"loadings"` and the `"unique_variance"`.

    Args:
        rank: The number of columns of Λ. They are reported along their principal axes.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> Y = rng.normal(size=(40, 6, 3)) + rng.normal(size=(40, 1, 3))
        >>> posterior = km.fit(Y, structure={0: km.structures.LowRank(1)})
        >>> posterior.parameters(0)["loadings"].value.round().T
        array([[1., 1., 1., 1., 1., 1.]])

    References:
        Jöreskog (1967). Some contributions to maximum likelihood factor analysis.
        Psychometrika 32, 443-482.
    """

    rank: int
    is_dense = True

    def __post_init__(self) -> None:
        whole_number(self.rank, "rank")

    def on(self, levels: Levels) -> ModeStructure:
        # With fewer levels it would have more parameters than a full matrix.
        least = math.ceil(self.rank + 0.5 + math.sqrt(2 * self.rank + 0.25))
        return LowRankMode(levels.check_size(least, self), int(self.rank))


class LowRankMode(Parametrised):
    """The parameters are `log ψ`, and then Λ by rows."""

    kind, statistic = "low-rank", GRAM

    def __init__(self, size: int, rank: int) -> None:
        self.size, self._rank, self.arguments = size, rank, {"size": size, "rank": rank}
        self.name, self.least_fibres = f"low rank({rank})", rank + 1
        self.count = size * (rank + 1) - rank * (rank - 1) // 2

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        return np.exp(parameters[: self.size]), parameters[self.size :].reshape(self.size, -1)

    def _build(self, parameters: Array) -> Cholesky:
        noise, loadings = self._split(parameters)
        return Cholesky.of(loadings @ loadings.T + np.diag(noise))

    def scale_direction(self, parameters: Array) -> Array:
        return np.append(np.ones(self.size), parameters[self.size :] / 2)

    def rescaled(self, parameters: Array, log_scale: float) -> Array:
        return np.append(
            parameters[: self.size] + log_scale, parameters[self.size :] * math.exp(log_scale / 2)
        )

    def aligned(self, parameters: Array, reference: Array) -> Array:
        (noise, loadings), (_, target) = self._split(parameters), self._split(reference)
        left, _, right = np.linalg.svd(
            loadings.T / (noise + np.square(loadings).sum(axis=1)) @ target
        )
        return np.append(parameters[: self.size], loadings @ left @ right)

    def frozen(self, parameters: Array) -> tuple[Parametrised, Array]:
        axes, lengths, _ = np.linalg.svd(self._split(parameters)[1], full_matrices=False)
        signs = np.sign(axes[np.abs(axes).argmax(axis=0), range(self._rank)])
        return self, np.append(parameters[: self.size], axes * lengths * signs)

    def at_boundary(self, parameters: Array) -> list[str]:
        noise, loadings = self._split(parameters)
        return ["unique_variance"] * bool(
            (noise < 10 * _LEAST_NOISE * np.square(loadings).sum(axis=1)).any()
        )

    def _profile(self, correlation: Array, logs: Array) -> tuple[Array, Array, int]:
        """The spectrum of the matrix scaled by its noise, and how much of it the loadings take."""
        weights = np.exp(-logs / 2)
        values, vectors = eigh(correlation * weights * weights[:, None])
        return values[::-1], vectors[:, ::-1], min(self._rank, int((values > 1).sum()))

    def _fit(self, statistic: Array, factor: Factor, near: Array | None) -> Array:
        """The loadings have a closed form given the noise, so only that is searched."""
        matrix = factor.colour(factor.colour(statistic, 0), 1)
        spread, latest = np.sqrt(matrix.diagonal()), Memo[tuple[Array, Array, int]](1)
        correlation = matrix / spread / spread[:, None]

        def profile(logs: Array) -> tuple[Array, Array, int]:
            return latest.get(partial(self._profile, correlation, logs), logs)

        def loss(logs: Array) -> tuple[float, Array]:
            values, vectors, taken = profile(logs)
            value = logs.sum() + (np.log(values[:taken]) + 1).sum() + values[taken:].sum()
            return float(value), vectors[:, taken:] ** 2 @ (1 - values[taken:])

        def solver(logs: Array, held: Array) -> Callable[[Array], Array]:
            _, vectors, taken = profile(logs)
            return dense_solver((vectors[:, taken:] @ vectors[:, taken:].T) ** 2, held)

        start = np.full(self.size, -1.0) if near is None else near[: self.size] - 2 * np.log(spread)
        logs = minimise(loss, solver, start, math.log(_LEAST_NOISE), 0.0, self.size)
        values, vectors, _ = profile(logs)
        loadings = vectors[:, : self._rank] * np.sqrt(np.maximum(values[: self._rank] - 1, 0))
        return np.append(logs + 2 * np.log(spread), loadings * (spread * np.exp(logs / 2))[:, None])

    def guess(self, statistic: Array, factor: Factor) -> Array:
        return self._fit(statistic, factor, None)

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        if (near := near or factor).origin is None:
            return self.factor(self.guess(statistic, factor))
        start = self.parameters(near)
        has_loadings = np.square(self._split(start)[1]).sum() > 1e-6 * near.variances.min()
        return self.factor(
            self.aligned(self._fit(statistic, factor, start if has_loadings else None), start)
        )

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        at, (noise, loadings) = self._build(parameters), self._split(parameters)
        white = GRAM.rebased(statistic, factor, at)
        pull = at.whitener.T @ (identity(self.size) - white) @ at.whitener
        return at.logdet + white.trace(), np.append(pull.diagonal() * noise, 2 * pull @ loadings)

    def information(self, parameters: Array) -> Operator:
        check_dense_size(
            3 * len(parameters), "use a lower rank, or a structure with fewer parameters"
        )
        precision, (noise, loadings) = self._build(parameters).precision, self._split(parameters)
        pulled = precision @ loadings
        own = 2 * np.kron(precision, loadings.T @ pulled)
        own += 2 * np.einsum("is,jr->irjs", pulled, pulled).reshape(own.shape)
        between = 2 * np.einsum("a,ai,ar->air", noise, precision, pulled).reshape(self.size, -1)
        return dense_information(
            np.block([[precision**2 * np.outer(noise, noise), between], [between.T, own]])
        )

    def quantities(self) -> dict[str, Quantity]:
        places = self.size + np.arange(self.size * self._rank).reshape(self.size, -1)
        return {"loadings": (places, LINEAR), "unique_variance": (np.arange(self.size), POSITIVE)}
