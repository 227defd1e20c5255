"""Maximum-likelihood factor analysis of a d×d correlation matrix R, with its local optima.

The loss is `log|B| + tr(B⁻¹R)`, over `B = Λ Λᵀ + diag(ψ)`. Given ψ the loadings have a closed form,
so only ψ is searched. An optimum often has some ψ at zero (a Heywood case). In log ψ that is
infinitely far away, so the steps are taken in ψ itself. They are Newton's, since a quasi-Newton
method needs five to ten times as many eigendecompositions.
"""

from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.dense import EPS, eigh, identity
from kronmanifold._types import Array

# No level's own noise falls below this share of its variance.
LEAST_NOISE = 1e-6

_MOST_STEPS = 200
_MOST_HALVINGS = 30
# Curvatures, and differences of eigenvalues, are kept above this where they divide.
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
        log_pivots: The sum of the logs of each anchor's variance given the earlier anchors.
        partial: The d×d covariance of the levels given the anchors.
    """

    log_pivots: float
    partial: Array


_Beam = dict[frozenset[int], _Anchored]  # Fits by their anchors.


def _grown(beam: _Beam, width: int) -> _Beam:
    """The best `width` fits that have one anchor more than some fit in the beam.

    Up to a constant, a fit's loss is the sum of the logs of the anchors' pivots and of the other
    levels' partial variances.
    """
    losses = {}
    origins = {}  # Several fits can lead to one set of anchors.
    for anchors, fit in beam.items():
        free = np.setdiff1d(np.arange(len(fit.partial)), list(anchors))
        pivots = np.maximum(fit.partial.diagonal()[free], LEAST_NOISE)
        # Row a has the variances that are left if a is added, and a's own pivot.
        left = pivots - fit.partial[np.ix_(free, free)] ** 2 / pivots[:, None]
        np.fill_diagonal(left, pivots)
        log_variances = np.log(np.maximum(left, LEAST_NOISE)).sum(axis=1)
        for level, total in zip(free.tolist(), log_variances, strict=True):
            losses[anchors | {level}] = fit.log_pivots + total
            origins[anchors | {level}] = fit, level

    grown = {}
    for anchors in sorted(losses, key=losses.__getitem__)[:width]:
        fit, level = origins[anchors]
        pivot = max(fit.partial[level, level], LEAST_NOISE)
        partial = fit.partial - np.outer(fit.partial[level], fit.partial[level]) / pivot
        grown[anchors] = _Anchored(fit.log_pivots + np.log(pivot), partial)
    return grown


def starts(correlation: Array, rank: int) -> list[Array]:
    """Noises from which to search: an even one, and a beam search's with 1 to `rank` anchors."""
    size = len(correlation)
    most_anchored = _ANCHORED_STARTS if size <= _MANY_LEVELS else _ANCHORED_STARTS_OF_MANY_LEVELS
    width = max(1, min(_WIDEST_BEAM, most_anchored // rank))
    anchored = []
    beam: _Beam = {frozenset(): _Anchored(0.0, correlation)}
    for anchor_count in range(1, rank + 1):
        beam = _grown(beam, width)
        share = 1 if anchor_count == rank else _LEFT_BY_UNANCHORED
        anchored += [fit.partial.diagonal() * share for fit in beam.values()]
    # If there are too many, those with the most anchors are kept.
    return [np.full(size, _EVEN_NOISE), *anchored[-most_anchored:]]


def first_optimum(correlation: Array, rank: int) -> Profile:
    """The minimum from the usual start: most of each level's variance given all the others."""
    size = len(correlation)
    partial_variances = 1 / np.linalg.inv(correlation + _RIDGE * identity(size)).diagonal()
    noise = (1 - rank / size / 2) * partial_variances
    return Profile(correlation, rank, noise).minimum()


def optima(correlation: Array, rank: int) -> list[Profile]:
    """The distinct local minima that several starts lead to, the best first."""
    found = [first_optimum(correlation, rank)]
    for noise in starts(correlation, rank):
        new = Profile(correlation, rank, noise).minimum(least_gain=_ROUGH_GAIN)
        if all(abs(new.loss - old.loss) > _SAME_LOSS for old in found):
            found.append(new)
    return sorted(found, key=lambda profile: profile.loss)
