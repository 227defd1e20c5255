"""A few common factors, plus independent noise: `Λ Λᵀ + diag(ψ)`."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from kronmanifold._checks import check_dense_size, whole_number
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import GRAM

from .base import ModeStructure, Structure
from .factor_analysis import LEAST_NOISE, Profile, first_optimum, optima, starts
from .information import dense_information
from .levels import ModeLevels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity, dense_loss
from .relations import Collapse, Span

_SCATTERED_STARTS = 6
# EM is slow to leave a noise of zero, so a start keeps this share of each variance.
_LEAST_STARTING_NOISE = 0.02
# Factors that explain less than this share of every level's noise are no guide to a search.
_LEAST_EXPLAINED = 1e-6
# A noise below this share of what the factors explain is reported as being at its floor.
_AT_FLOOR = 10 * LEAST_NOISE


@dataclass(frozen=True)
class LowRank(Structure):
    """Factor analysis: `Λ Λᵀ + diag(ψ)`. It reports the `"loadings"` and the `"unique_variance"`.

    Columns of Λ that are about equally long can turn into each other, and a column can change its
    sign, so the loadings' intervals may miss. Those of `correlation_interval` do not depend on the
    axes. An exact relation among `rank + 1` levels or fewer, such as a repeated one, is refused.

    Args:
        rank: The number of columns of Λ. They are reported along their principal axes, each with
            its largest entry positive.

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

    def on(self, levels: ModeLevels) -> ModeStructure:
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


def _explained(loadings: Array) -> Array:
    """The variance that the factors give each level: the diagonal of `Λ Λᵀ`."""
    return np.square(loadings).sum(axis=1)


def _joined(of_noise: Array, of_loadings: Array) -> Array:
    """One vector in the order of the parameters, from arrays of shapes `(d,)` and `(d, rank)`."""
    return np.concatenate([of_noise, of_loadings.ravel()])


class LowRankMode(Parametrised):
    """The parameters are `log ψ`, and then Λ by rows."""

    kind = "low-rank"
    statistic = GRAM
    has_local_optima = True
    can_collapse = True

    def __init__(self, size: int, rank: int) -> None:
        self.arguments = {"size": size, "rank": rank}
        self.name = f"low rank({rank})"
        self.size = size
        self.least_fibres = rank + 1
        self._rank = rank
        rotations = rank * (rank - 1) // 2  # They change Λ, but not the matrix.
        self.count = size * (rank + 1) - rotations

    def _noise(self, parameters: Array) -> Array:
        return np.exp(parameters[: self.size])

    def _loadings(self, parameters: Array) -> Array:
        return parameters[self.size :].reshape(self.size, -1)

    def _build(self, parameters: Array) -> Cholesky:
        loadings = self._loadings(parameters)
        return Cholesky.of(loadings @ loadings.T + np.diag(self._noise(parameters)))

    def scale_direction(self, parameters: Array) -> Array:
        return _joined(np.ones(self.size), self._loadings(parameters) / 2)

    def rescaled(self, parameters: Array, log_scale: float) -> Array:
        log_noise = parameters[: self.size] + log_scale
        loadings = self._loadings(parameters) * math.exp(log_scale / 2)
        return _joined(log_noise, loadings)

    def aligned(self, parameters: Array, reference: Array) -> Array:
        """Rotate Λ towards the reference's, with each level in units of its standard deviation.

        This is the Procrustes problem: if `Λᵀ diag(B)⁻¹ Λ_ref = U S Vᵀ`, the rotation is `U Vᵀ`.
        """
        loadings = self._loadings(parameters)
        variances = self._noise(parameters) + _explained(loadings)
        left, _, right = np.linalg.svd(loadings.T / variances @ self._loadings(reference))
        return _joined(parameters[: self.size], loadings @ left @ right)

    def frozen(self, parameters: Array) -> tuple[Parametrised, Array]:
        """Rotate Λ to its principal axes, and make the largest loading on each one positive."""
        axes, lengths, _ = np.linalg.svd(self._loadings(parameters), full_matrices=False)
        leading_levels = np.abs(axes).argmax(axis=0)
        signs = np.sign(axes[leading_levels, range(self._rank)])
        return self, _joined(parameters[: self.size], axes * lengths * signs)

    def at_boundary(self, parameters: Array) -> list[str]:
        is_at_floor = self._noise(parameters) < _AT_FLOOR * _explained(self._loadings(parameters))
        return ["unique_variance"] if is_at_floor.any() else []

    def _parameters_of(self, profile: Profile, spread: Array) -> Array:
        """The parameters of a fit to the correlations of levels with these standard deviations."""
        # Unless all modes agree on the best scale, they pass the difference around for ever.
        spread = spread * math.sqrt(profile.best_scale)
        log_noise = np.log(profile.noise) + 2 * np.log(spread)
        return _joined(log_noise, profile.loadings * spread[:, None])

    def optima(self, statistic: Array, factor: Factor) -> list[Array]:
        correlation, spread = _standardised(statistic, factor)
        profiles = optima(correlation, self._rank)
        return [self._parameters_of(profile, spread) for profile in profiles]

    def scattered_starts(self, statistic: Array, factor: Factor) -> list[Factor]:
        correlation, spread = _standardised(statistic, factor)
        noises = np.maximum(starts(correlation, self._rank), _LEAST_STARTING_NOISE)
        profiles = [Profile(correlation, self._rank, noise) for noise in noises]
        profiles.sort(key=lambda profile: profile.loss)
        best = profiles[:_SCATTERED_STARTS]
        return [self.factor(self._parameters_of(profile, spread)) for profile in best]

    def guess(self, statistic: Array, factor: Factor) -> Array:
        correlation, spread = _standardised(statistic, factor)
        best = optima(correlation, self._rank)[0].minimum()
        return self._parameters_of(best, spread)

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """Search over ψ alone, from that of `near`, and keep the rotation of its loadings."""
        near = near or factor
        if near.origin is None:
            return self.factor(self.guess(statistic, factor))
        start = self.parameters(near)
        noise = self._noise(start)
        correlation, spread = _standardised(statistic, factor)
        if (_explained(self._loadings(start)) > _LEAST_EXPLAINED * noise).any():
            profile = Profile(correlation, self._rank, noise / near.variances).minimum()
        else:
            profile = first_optimum(correlation, self._rank)
        return self.factor(self.aligned(self._parameters_of(profile, spread), start))

    def collapse(self, span: Span) -> Collapse | None:
        """The factors can explain all of any `rank + 1` levels that are related."""
        if not span.can_judge(self._rank + 1):
            return None
        rows = span.standardised()
        # A proportional pair comes first: the basis below may hold neither of the two.
        unexplained = 1 - np.triu(rows.T @ rows, 1) ** 2
        if unexplained.min() < span.tolerance:
            closest_pair = np.argwhere(unexplained == unexplained.min())[0]
            return Collapse(closest_pair)
        # Choose a basis of levels, and write each other level as a combination of those.
        upper, order = scipy.linalg.qr(rows, mode="r", pivoting=True)
        spanned = int((upper.diagonal() ** 2 > span.tolerance).sum())
        basis, dependent = np.split(order, [spanned])
        combinations = np.linalg.solve(upper[:spanned, :spanned], upper[:spanned, spanned:])
        for level, weights in zip(dependent, combinations.T, strict=True):
            others = basis[weights**2 > span.tolerance]
            if len(others) <= self._rank:
                return Collapse(np.sort(np.append(others, level)))
        return None

    def loss(self, statistic: Array, factor: Factor, parameters: Array) -> tuple[float, Array]:
        """With the gradient G by B, that by `log ψ` is `diag(G) ψ`, and that by Λ is `2 G Λ`."""
        value, by_matrix = dense_loss(statistic, factor, self._build(parameters))
        by_log_noise = by_matrix.diagonal() * self._noise(parameters)
        by_loadings = 2 * by_matrix @ self._loadings(parameters)
        return value, _joined(by_log_noise, by_loadings)

    def information(self, parameters: Array) -> Operator:
        """With `P = B⁻¹` and the d×rank matrix `A = P Λ`, its entries are:

        - `ψ_a ψ_b P_ab²` between `log ψ_a` and `log ψ_b`;
        - `2 ψ_a P_ai A_ar` between `log ψ_a` and `Λ_ir`;
        - `2 P_ij (ΛᵀA)_rs + 2 A_is A_jr` between `Λ_ir` and `Λ_js`.
        """
        remedy = "use a lower rank, or a structure with fewer parameters"
        check_dense_size(3 * len(parameters), remedy)  # Several such matrices are held at once.
        precision = self._build(parameters).precision
        noise = self._noise(parameters)
        loadings = self._loadings(parameters)
        solved = precision @ loadings

        of_noise = precision**2 * np.outer(noise, noise)
        between = 2 * np.einsum("a,ai,ar->air", noise, precision, solved).reshape(self.size, -1)
        of_loadings = 2 * np.kron(precision, loadings.T @ solved)
        of_loadings += 2 * np.einsum("is,jr->irjs", solved, solved).reshape(of_loadings.shape)
        return dense_information(np.block([[of_noise, between], [between.T, of_loadings]]))

    def quantities(self) -> dict[str, Quantity]:
        positions = np.arange(self.size * (1 + self._rank))
        return {
            "loadings": (self._loadings(positions), LINEAR),
            "unique_variance": (positions[: self.size], POSITIVE),
        }
