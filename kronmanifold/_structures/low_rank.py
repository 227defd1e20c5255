"""A few common factors, plus independent noise.

The optima of `log|B| + tr(B⁻¹R)` over `B = Λ Λᵀ + diag(ψ)`, for a d×d correlation matrix R.

Given ψ the loadings have a closed form, so only ψ is searched. An optimum often has some ψ at zero
(a Heywood case). In log ψ that is infinitely far away, so Newton's steps are taken in ψ itself.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmanifold._checks import check_dense_size, whole_number
from kronmanifold._linalg.dense import EPS, eigh, identity
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.operators import Operator
from kronmanifold._types import Array
from kronmanifold._variational.statistic import GRAM

from .base import Collapse, ModeStructure, Span, Structure
from .information import dense_information
from .levels import ModeLevels
from .parametrised import LINEAR, POSITIVE, Parametrised, Quantity

# No level's own noise falls below this share of its variance.
LEAST_NOISE = 1e-6

_MOST_STEPS = 200
_MOST_HALVINGS = 30
# Curvatures, and gaps between eigenvalues, are kept above this where they divide.
_LEAST_DIVISOR = 1e-8
# A noise within this of the floor, in the units of Newton's step, may be put on the floor.
_NEAR_FLOOR = 1e-3

# Each start costs a dozen eigendecompositions, so a mode with many levels has fewer.
_MANY_LEVELS = 100
_ANCHORED_STARTS = 36
_ANCHORED_STARTS_OF_MANY_LEVELS = 6
_WIDEST_BEAM = 12
# The factors that have no anchor yet are expected to leave this share of a partial variance.
_LEFT_BY_UNANCHORED = 0.7
# Under a noise that is the same for all levels, the loadings are the principal components.
_EVEN_NOISE = 0.5
# This is added to the diagonal of correlations that may be singular, before they are inverted.
_RIDGE = 1e-3
# A search among rivals stops at the first gain. Losses that differ by less than the second are one.
_ROUGH_GAIN = 1e-9
_SAME_LOSS = 1e-7


class Profile:
    """The loss at one ψ, with the best loadings.

    Let `Ψ^(-1/2) R Ψ^(-1/2)` have eigenvalues θ and eigenvectors v. The loadings take those of the
    `rank` largest θ that exceed 1, and the loss is `Σ log ψ + Σ_taken (log θ + 1) + Σ_rest θ`.
    """

    def __init__(self, correlation: Array, rank: int, noise: Array) -> None:
        self._correlation = correlation
        self._rank = rank
        self.noise = np.clip(noise, LEAST_NOISE, 1)
        weights = self.noise**-0.5
        values, vectors = eigh(correlation * weights * weights[:, None])
        self._values = values[::-1]
        self._vectors = vectors[:, ::-1]
        self._taken = min(rank, int((values > 1).sum()))
        taken, rest = np.split(self._values, [self._taken])
        self.loss = float(np.log(self.noise).sum() + (np.log(taken) + 1).sum() + rest.sum())
        self._rounding = 10 * EPS * len(values) * max(values[-1], 1)

    @property
    def loadings(self) -> Array:
        """`Ψ^(1/2) v √(θ − 1)`, of shape d×rank."""
        lengths = np.sqrt(np.maximum(self._values[: self._rank] - 1, 0))
        return self._vectors[:, : self._rank] * lengths * np.sqrt(self.noise)[:, None]

    @property
    def best_scale(self) -> float:
        """`tr(B⁻¹R) / d`. At a minimum it is 1, unless the floor holds some noise up."""
        return float(self._taken + self._values[self._taken :].sum()) / len(self._values)

    def _derivatives(self) -> tuple[Array, Array]:
        """The gradient and the Hessian by the relative changes `δψ / ψ`.

        With V and θ those of the rest, `g = (V ∘ V)(1 − θ)`, and the Hessian is
        `V θ Vᵀ ∘ V Vᵀ − diag(g) + Σ_taken v_n v_nᵀ ∘ V diag((θ − 1)(θ + θ_n) / (θ − θ_n)) Vᵀ`.
        """
        values = self._values[self._taken :]
        vectors = self._vectors[:, self._taken :]
        gradient = vectors**2 @ (1 - values)
        hessian = (vectors * values) @ vectors.T * (vectors @ vectors.T) - np.diag(gradient)
        for taken in range(self._taken):
            value = self._values[taken]
            weights = (1 - values) * (values + value) / np.maximum(value - values, _LEAST_DIVISOR)
            scaled = vectors * self._vectors[:, taken, None]
            hessian += (scaled * weights) @ scaled.T
        return gradient, hessian

    def _newton_step(self) -> tuple[Array, float]:
        """A step in ψ that keeps within its range, and twice the gain that it promises."""
        gradient, hessian = self._derivatives()
        # In these units a level's curvature is near 1, however small its noise is.
        shares = np.square(self._vectors[:, self._taken :]).sum(axis=1)
        units = 1 / np.maximum(shares, LEAST_NOISE / 10)
        gradient = gradient * units
        hessian = hessian * units * units[:, None]
        to_floor = (LEAST_NOISE / self.noise - 1) / units
        # A level that is all but at the floor, and pushed towards it, goes straight there.
        is_free = (gradient <= 0) | (to_floor < -np.minimum(gradient, _NEAR_FLOOR))
        step = np.where(is_free, 0, to_floor)
        if is_free.any():
            curvatures, axes = eigh(hessian[is_free][:, is_free])
            # Negative curvature is followed downhill, and a ridge is not followed far.
            steepest = min(np.abs(gradient[is_free]).max(), 1)
            curvatures = np.maximum(np.abs(curvatures), max(_LEAST_DIVISOR, steepest / 10))
            step[is_free] = -axes @ (gradient[is_free] @ axes / curvatures)
        return step * units * self.noise, float(-gradient @ step)

    def _after_step(self, step: Array, slack: float) -> "Profile | None":
        """The step, halved until the loss is below this one plus `slack`; None if it never is."""
        for halvings in range(_MOST_HALVINGS):
            new = Profile(self._correlation, self._rank, self.noise + step / 2**halvings)
            if new.loss < self.loss + slack:
                return new
        return None

    def minimum(self, least_gain: float = 1e-20) -> "Profile":
        """The local minimum downhill of here, to where a step promises less than `least_gain`.

        Once rounding hides the gain in the loss, steps go on as long as their promises shrink.
        """
        current = self
        last_gain = np.inf
        for _ in range(_MOST_STEPS):
            step, gain = current._newton_step()
            is_hidden = gain < current._rounding
            if gain < least_gain or (is_hidden and gain >= last_gain):
                break
            new = current._after_step(step, slack=current._rounding if is_hidden else 0)
            if new is None:
                break
            current = new
            last_gain = gain
        return current


class _Anchored(NamedTuple):
    """A fit in which a few levels, the anchors, have no noise and are themselves the factors.

    Attributes:
        anchors: Those levels.
        log_pivots: The sum of the logs of each anchor's variance given the earlier anchors.
        partial: The d×d covariance of the levels given the anchors.
    """

    anchors: frozenset[int]
    log_pivots: float
    partial: Array

    def losses_with_one_more(self) -> dict[int, float]:
        """For each other level, the loss if it too becomes an anchor.

        Up to a constant, that is the sum of the logs of the anchors' pivots and of the other
        levels' partial variances.
        """
        free = np.setdiff1d(np.arange(len(self.partial)), list(self.anchors))
        pivots = np.maximum(self.partial.diagonal()[free], LEAST_NOISE)
        # Row a has the variances that are left if a is added, and a's own pivot.
        left = pivots - self.partial[np.ix_(free, free)] ** 2 / pivots[:, None]
        np.fill_diagonal(left, pivots)
        losses = self.log_pivots + np.log(np.maximum(left, LEAST_NOISE)).sum(axis=1)
        return dict(zip(free.tolist(), losses, strict=True))

    def with_anchor(self, level: int) -> "_Anchored":
        pivot = max(self.partial[level, level], LEAST_NOISE)
        partial = self.partial - np.outer(self.partial[level], self.partial[level]) / pivot
        return _Anchored(self.anchors | {level}, self.log_pivots + np.log(pivot), partial)


class _Growth(NamedTuple):
    """One more anchor for a fit, and the loss that it would give."""

    parent: _Anchored
    level: int
    loss: float


def _grown(beam: list[_Anchored], width: int) -> list[_Anchored]:
    """The best `width` fits that have one anchor more than some fit in the beam."""
    by_anchors = {}  # Several parents can lead to one set of anchors.
    for parent in beam:
        for level, loss in parent.losses_with_one_more().items():
            by_anchors[parent.anchors | {level}] = _Growth(parent, level, loss)
    ranked = sorted(by_anchors.values(), key=lambda growth: growth.loss)
    return [growth.parent.with_anchor(growth.level) for growth in ranked[:width]]


def _anchored_starts(correlation: Array, rank: int, width: int) -> list[Array]:
    """The noises of the best fits with 1 to `rank` anchors, from a beam search of this width."""
    starts = []
    beam = [_Anchored(frozenset(), 0.0, correlation)]
    for anchor_count in range(1, rank + 1):
        beam = _grown(beam, width)
        share = 1 if anchor_count == rank else _LEFT_BY_UNANCHORED
        starts += [fit.partial.diagonal() * share for fit in beam]
    return starts


def first_optimum(correlation: Array, rank: int) -> Profile:
    """The minimum from the usual start: most of each level's variance given all the others."""
    size = len(correlation)
    partial_variances = 1 / np.linalg.inv(correlation + _RIDGE * identity(size)).diagonal()
    noise = (1 - rank / size / 2) * partial_variances
    return Profile(correlation, rank, noise).minimum()


def starts(correlation: Array, rank: int) -> list[Array]:
    """Noises from which to search: those of the principal components, and anchored ones."""
    size = len(correlation)
    most_anchored = _ANCHORED_STARTS if size <= _MANY_LEVELS else _ANCHORED_STARTS_OF_MANY_LEVELS
    width = max(1, min(_WIDEST_BEAM, most_anchored // rank))
    anchored = _anchored_starts(correlation, rank, width)
    # If there are too many, those with the most anchors are kept.
    return [np.full(size, _EVEN_NOISE), *anchored[-most_anchored:]]


def optima(correlation: Array, rank: int) -> list[Profile]:
    """The distinct local minima that several starts lead to, the best first."""
    found = [first_optimum(correlation, rank)]
    for noise in starts(correlation, rank):
        new = Profile(correlation, rank, noise).minimum(least_gain=_ROUGH_GAIN)
        if all(abs(new.loss - old.loss) > _SAME_LOSS for old in found):
            found.append(new)
    return sorted(found, key=lambda profile: profile.loss)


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

    def _log_noise(self, parameters: Array) -> Array:
        return parameters[: self.size]

    def _noise(self, parameters: Array) -> Array:
        return np.exp(self._log_noise(parameters))

    def _loadings(self, parameters: Array) -> Array:
        return parameters[self.size :].reshape(self.size, -1)

    def _build(self, parameters: Array) -> Cholesky:
        loadings = self._loadings(parameters)
        return Cholesky.of(loadings @ loadings.T + np.diag(self._noise(parameters)))

    def scale_direction(self, parameters: Array) -> Array:
        return _joined(np.ones(self.size), self._loadings(parameters) / 2)

    def rescaled(self, parameters: Array, log_scale: float) -> Array:
        log_noise = self._log_noise(parameters) + log_scale
        loadings = self._loadings(parameters) * math.exp(log_scale / 2)
        return _joined(log_noise, loadings)

    def aligned(self, parameters: Array, reference: Array) -> Array:
        """Rotate Λ towards the reference's, with each level in units of its standard deviation.

        This is the Procrustes problem: if `Λᵀ diag(B)⁻¹ Λ_ref = U S Vᵀ`, the rotation is `U Vᵀ`.
        """
        loadings = self._loadings(parameters)
        variances = self._noise(parameters) + _explained(loadings)
        left, _, right = np.linalg.svd(loadings.T / variances @ self._loadings(reference))
        return _joined(self._log_noise(parameters), loadings @ left @ right)

    def frozen(self, parameters: Array) -> tuple[Parametrised, Array]:
        """Rotate Λ to its principal axes, and make the largest loading on each one positive."""
        axes, lengths, _ = np.linalg.svd(self._loadings(parameters), full_matrices=False)
        leading_levels = np.abs(axes).argmax(axis=0)
        signs = np.sign(axes[leading_levels, range(self._rank)])
        return self, _joined(self._log_noise(parameters), axes * lengths * signs)

    def at_boundary(self, parameters: Array) -> list[str]:
        is_at_floor = self._noise(parameters) < _AT_FLOOR * _explained(self._loadings(parameters))
        return ["unique_variance"] if is_at_floor.any() else []

    def _parameters_of(self, profile: Profile, spread: Array) -> Array:
        """Those of a fit to the correlations of levels with these standard deviations."""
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
        """The gradient by B is `G = B⁻¹ − B⁻¹UB⁻¹`. By `log ψ` it is `diag(G) ψ`, by Λ `2 G Λ`."""
        new = self._build(parameters)
        white = GRAM.rebased(statistic, factor, new)
        by_matrix = new.whitener.T @ (identity(self.size) - white) @ new.whitener
        by_log_noise = by_matrix.diagonal() * self._noise(parameters)
        by_loadings = 2 * by_matrix @ self._loadings(parameters)
        return new.logdet + white.trace(), _joined(by_log_noise, by_loadings)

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
            "unique_variance": (self._log_noise(positions), POSITIVE),
        }
