"""A few common factors, plus independent noise."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from kronmanifold._checks import check_dense_size, whole_number
from kronmanifold._matrices.covariances.operator import Operator
from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.factors.cholesky import Cholesky
from kronmanifold._matrices.linalg.dense import identity
from kronmanifold._types import Array

from . import factor_analysis
from .base import ModeStructure, Structure
from .collapse import Collapse, Span
from .factor_analysis import LEAST_NOISE, Profile
from .information import dense_information
from .levels import Levels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity
from .statistic import GRAM

_SCATTERED_STARTS = 6
# EM is slow to leave a noise of zero, so a start keeps this share of each variance.
_LEAST_STARTING_NOISE = 0.02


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


def _standardised(statistic: Array, factor: Factor) -> tuple[Array, Array]:
    """The correlations and the standard deviations of `U`, which is stated relative to `factor`."""
    matrix = factor.colour(factor.colour(statistic, 0), 1)
    if not matrix.diagonal().min() > 0:
        raise np.linalg.LinAlgError("A variance is zero.")
    spread = np.sqrt(matrix.diagonal())
    return matrix / spread / spread[:, None], spread


class LowRankMode(Parametrised):
    """The parameters are `log ψ`, and then Λ by rows."""

    kind, statistic = "low-rank", GRAM
    has_local_optima = True
    can_collapse = True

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
        is_at_floor = noise < 10 * LEAST_NOISE * np.square(loadings).sum(axis=1)
        return ["unique_variance"] if is_at_floor.any() else []

    def _parameters_of(self, profile: Profile, spread: Array) -> Array:
        """Those of a fit to the correlations of levels with these standard deviations."""
        # Unless all modes agree on the best scale, they pass the difference around for ever.
        spread = spread * math.sqrt(profile.best_scale)
        log_noise = np.log(profile.noise) + 2 * np.log(spread)
        return np.append(log_noise, profile.loadings * spread[:, None])

    def optima(self, statistic: Array, factor: Factor) -> list[Array]:
        correlation, spread = _standardised(statistic, factor)
        profiles = factor_analysis.optima(correlation, self._rank)
        return [self._parameters_of(profile, spread) for profile in profiles]

    def scattered_starts(self, statistic: Array, factor: Factor) -> list[Factor]:
        correlation, spread = _standardised(statistic, factor)
        noises = np.maximum(factor_analysis.starts(correlation, self._rank), _LEAST_STARTING_NOISE)
        profiles = [Profile(correlation, self._rank, noise) for noise in noises]
        profiles.sort(key=lambda profile: profile.loss)
        return [
            self.factor(self._parameters_of(one, spread)) for one in profiles[:_SCATTERED_STARTS]
        ]

    def guess(self, statistic: Array, factor: Factor) -> Array:
        correlation, spread = _standardised(statistic, factor)
        best = factor_analysis.optima(correlation, self._rank)[0].minimum()
        return self._parameters_of(best, spread)

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        near = near or factor
        if near.origin is None:
            return self.factor(self.guess(statistic, factor))
        start = self.parameters(near)
        noise, loadings = self._split(start)
        correlation, spread = _standardised(statistic, factor)
        if (np.square(loadings).sum(axis=1) > 1e-6 * noise).any():
            profile = Profile(correlation, self._rank, noise / near.variances).minimum()
        else:
            profile = factor_analysis.first_optimum(correlation, self._rank)
        return self.factor(self.aligned(self._parameters_of(profile, spread), start))

    def collapse(self, span: Span) -> Collapse | None:
        """The factors can explain all of any `rank + 1` levels that are related."""
        if not span.can_judge(self._rank + 1):
            return None
        rows = span.standardised()
        unexplained = 1 - np.triu(rows.T @ rows, 1) ** 2
        if unexplained.min() < span.tolerance:
            return Collapse(np.argwhere(unexplained == unexplained.min())[0])
        upper, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
        spanned = int((upper.diagonal() ** 2 > span.tolerance).sum())
        weights = np.linalg.solve(upper[:spanned, :spanned], upper[:spanned, spanned:])
        for level, own in zip(order[spanned:], weights.T, strict=True):
            others = order[:spanned][own**2 > span.tolerance]
            if len(others) <= self._rank:
                return Collapse(np.sort(np.append(others, level)))
        return None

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
