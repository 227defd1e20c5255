"""The optima of `log|B| + tr(B⁻¹R)` over `B = Λ Λᵀ + diag(ψ)`, for a d×d correlation matrix R.

Given ψ the loadings have a closed form, so only ψ is searched. An optimum often has some ψ at zero
(a Heywood case). In log ψ that is infinitely far away, so Newton's steps are taken in ψ itself.
"""

import numpy as np

from kronmanifold._matrices.linalg.dense import EPS, eigh, identity
from kronmanifold._types import Array

# No level's own noise falls below this share of its variance.
LEAST_NOISE = 1e-6
_MOST_STEPS = 200
# Each start costs a dozen eigendecompositions, so a mode with more levels than this has fewer.
_MANY_LEVELS = 100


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
        for value, vector in zip(self._values[: self._taken], self._vectors.T, strict=False):
            weights = (1 - values) * (values + value) / np.maximum(value - values, 1e-8)
            scaled = vectors * vector[:, None]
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
        room = (LEAST_NOISE / self.noise - 1) / units
        # A level that is all but at the floor, and pushed towards it, goes straight there.
        is_free = (gradient <= 0) | (room < -np.minimum(gradient, 1e-3))
        step = np.where(is_free, 0, room)
        if is_free.any():
            curvatures, axes = eigh(hessian[is_free][:, is_free])
            # Negative curvature is followed downhill, and a ridge is not followed far.
            least = max(1e-8, min(np.abs(gradient[is_free]).max(), 1) / 10)
            step[is_free] = -axes @ (gradient[is_free] @ axes / np.maximum(abs(curvatures), least))
        return step * units * self.noise, float(-gradient @ step)

    def minimum(self, least_gain: float = 1e-20) -> "Profile":
        """The local minimum downhill of here, to where a step promises less than `least_gain`."""
        at, last_gain = self, np.inf
        for _ in range(_MOST_STEPS):
            step, gain = at._newton_step()
            is_rounding = gain < at._rounding
            if gain < least_gain or (is_rounding and gain >= last_gain):
                break
            last_gain = gain
            for halvings in range(30):
                new = Profile(self._correlation, self._rank, at.noise + step / 2**halvings)
                if new.loss < at.loss + is_rounding * at._rounding:
                    break
            else:
                break
            at = new
        return at


def _anchored_starts(correlation: Array, rank: int, width: int) -> list[Array]:
    """Noises at which a few levels have none, and are themselves the factors.

    With `rank` such anchors the loss is the sum of the logs of their pivots and of the other
    levels' partial variances. The best `width` sets of each size are grown by one level at a time.
    """
    starts = []
    beam: dict[frozenset[int], tuple[float, Array]] = {frozenset(): (0.0, correlation)}
    for count in range(1, rank + 1):
        grown = {}
        for anchors, (log_pivots, partial) in beam.items():
            free = np.setdiff1d(np.arange(len(partial)), list(anchors))
            pivots = np.maximum(partial.diagonal()[free], LEAST_NOISE)
            left = pivots - partial[np.ix_(free, free)] ** 2 / pivots[:, None]
            np.fill_diagonal(left, pivots)
            losses = log_pivots + np.log(np.maximum(left, LEAST_NOISE)).sum(axis=1)
            for level, loss in zip(free.tolist(), losses, strict=True):
                grown[anchors | {level}] = loss, anchors, level
        parents, beam = beam, {}
        for _, anchors, level in sorted(grown.values(), key=lambda entry: entry[0])[:width]:
            log_pivots, partial = parents[anchors]
            pivot = max(partial[level, level], LEAST_NOISE)
            partial = partial - np.outer(partial[level], partial[level]) / pivot
            beam[anchors | {level}] = log_pivots + np.log(pivot), partial
            # The factors that have no anchor yet will take some of what is left.
            starts.append(partial.diagonal() * (1 if count == rank else 0.7))
    return starts


def first_optimum(correlation: Array, rank: int) -> Profile:
    """The minimum from the usual start: most of each level's variance given all the others."""
    size = len(correlation)
    partial_variances = 1 / np.linalg.inv(correlation + 1e-3 * identity(size)).diagonal()
    return Profile(correlation, rank, (1 - rank / size / 2) * partial_variances).minimum()


def starts(correlation: Array, rank: int) -> list[Array]:
    """Noises from which to search: those of the principal components, and anchored ones."""
    size = len(correlation)
    most_anchored = 36 if size <= _MANY_LEVELS else 6
    width = max(1, min(12, most_anchored // rank))
    return [np.full(size, 0.5), *_anchored_starts(correlation, rank, width)[-most_anchored:]]


def optima(correlation: Array, rank: int) -> list[Profile]:
    """The distinct local minima that several starts lead to, the best first."""
    found = [first_optimum(correlation, rank)]
    for noise in starts(correlation, rank):
        new = Profile(correlation, rank, noise).minimum(least_gain=1e-9)
        if all(abs(new.loss - old.loss) > 1e-7 for old in found):
            found.append(new)
    return sorted(found, key=lambda profile: profile.loss)
