"""The information on all the factors of a signal and its noise together.

In the common basis, let `X_k` be the whitened change of the signal's factor k and `Y_k` that of the
noise's, and let t and u be the terms' shares of each coordinate's variance. The expected Hessian of
the cost is the quadratic form

    Σ_k Σ_{a≠b} Σ_j (X_k[a,b] √(t_aj t_bj) + Y_k[a,b] √(u_aj u_bj))²
      + Σ_cells (t Σ_k X_k[a_k,a_k] + u Σ_k Y_k[a_k,a_k])²,

where j runs over the other modes. So an entry off the diagonal meets only the same entry of the
other term. For full factors those are eliminated pair by pair, which leaves one small dense matrix
on the diagonals of the full factors and the parameters of the others.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_solve, solve_triangular

from kronmanifold._linalg.common_basis import CommonBasis
from kronmanifold._linalg.dense import identity
from kronmanifold._linalg.factors import Factors
from kronmanifold._linalg.memo import Memo, cached_property
from kronmanifold._linalg.modes import mode_gram
from kronmanifold._metrics.points import TangentVector
from kronmanifold._types import Array, Point
from kronmanifold._variational.objective import Objective

from .noise_bound import FactorPenalty, NoisyBound, NoisyEvaluation
from .noise_charts import ByParameters, Chart, chart_of

# A mode's slopes keep every entry of their matrices up to this many numbers, and else a sample.
_MOST_SLOPE_ENTRIES = 2**23
# That sample still has this many entries for each parameter.
_LEAST_ENTRIES_PER_PARAMETER = 32
# How a term's factors share their scale changes nothing, so some damping is always needed.
_LEAST_DAMPING = 1e-11
# A step's information gains the pullback metric, times this and the residual.
_DAMPING = 0.1
# Less information than this, beside that on the scale of the whole covariance, is none.
_NEGLIGIBLE_INFORMATION = 1e-8
# A smaller change of a shape, beside that of the log ratio of the terms, is none.
_NEGLIGIBLE_CHANGE = 1e-3
_TERMS = range(2)


def _times(weights: Array, pair: Array) -> Array:
    """Multiply each entry's two terms `(2, d, d)` by its own 2×2 matrix `(2, 2, d, d)`."""
    return weights[:, 0] * pair[0] + weights[:, 1] * pair[1]


class _Mode:
    """One mode's two factors, with the entries off the diagonal of the full ones eliminated.

    A factor's small coordinates are its diagonal in the basis if it is full, and otherwise its
    parameters, each in its unit.

    Args:
        charts: The signal's and the noise's.
        rotations: From where each is white to the common basis.
        weights: The form's 2×2 matrix for each entry, of shape `(2, 2, d, d)`.

    Attributes:
        diagonals: For each term, the change of its diagonal along each small coordinate.
        form: The part of the small matrix that comes from the entries off the diagonal.
    """

    def __init__(self, charts: Sequence[Chart], rotations: Sequence[Array], weights: Array) -> None:
        self._rotations = [
            rotation if isinstance(chart, ByParameters) else chart.frame.T @ rotation
            for chart, rotation in zip(charts, rotations, strict=True)
        ]
        self._size = len(rotations[0])
        self._structured = {
            term: chart for term, chart in enumerate(charts) if isinstance(chart, ByParameters)
        }
        self._is_full = np.array([term not in self._structured for term in _TERMS])
        self._full = [term for term in _TERMS if self._is_full[term]]
        off_diagonal = 1 - identity(self._size)

        # The structured terms are padded with the identity, which leaves the others' inverse.
        is_free = np.outer(self._is_full, self._is_full)
        padded = np.where(is_free, weights.transpose(2, 3, 0, 1), identity(2))
        self._free_inverse = np.linalg.inv(padded)
        self._inverse = (self._free_inverse * is_free).transpose(2, 3, 0, 1) * off_diagonal
        self._weights = weights * off_diagonal
        self._reduce()

    def _reduce(self) -> None:
        """Take the slopes of the structured terms through the Schur complement of the others."""
        size = self._size
        count = sum(chart.length for chart in self._structured.values())
        groups = _sampled_groups(size, count)
        pairs = sum(math.comb(len(group), 2) for group in groups)
        sampled_share = pairs / math.comb(size, 2) if pairs else 1.0
        self.diagonals = [identity(size), identity(size)]
        slopes = {}
        for term, chart in self._structured.items():
            self.diagonals[term], slopes[term] = _slopes(chart, self._rotations[term], groups)

        blocks = [[np.zeros((len(a), len(b))) for b in self.diagonals] for a in self.diagonals]
        for first, second in itertools.product(slopes, repeat=2):
            absorbed = self._weights[first] * _times(self._inverse, self._weights[:, second])
            left = self._weights[first, second] - absorbed.sum(axis=0)
            sampled = np.concatenate([left[np.ix_(group, group)].ravel() for group in groups])
            blocks[first][second] = slopes[first] * (sampled / sampled_share) @ slopes[second].T
        self.form = np.block(blocks)

    def eliminate(self, gradients: Sequence[Array]) -> tuple[Array, Array]:
        """The free entries' step if nothing else moved, and the gradient that this leaves."""
        in_basis = np.zeros((2, self._size, self._size))
        for term in self._full:
            rotation = self._rotations[term]
            in_basis[term] = rotation.T @ gradients[term].reshape(self._size, -1) @ rotation
        free = _times(self._inverse, in_basis)

        small = [matrix.diagonal() for matrix in in_basis]
        response = _times(self._weights, free)
        for term, chart in self._structured.items():
            rotation = self._rotations[term]
            taken = chart.pulled_back(rotation @ response[term] @ rotation.T) if free.any() else 0
            small[term] = (gradients[term] - taken) * chart.units
        return free, np.concatenate(small)

    @property
    def free_count(self) -> int:
        return len(self._full) * math.comb(self._size, 2)

    @cached_property
    def _free_roots(self) -> Array:
        """A root of each entry's covariance, which is halved as it stands twice in the form."""
        return np.linalg.cholesky(self._free_inverse / 2).transpose(2, 3, 0, 1)

    def free_draw(self, noise: Array) -> Array:
        """The free entries, with the inverse of the form as their covariance, from white noise."""
        is_drawn = self._is_full[:, None, None] & ~np.tri(self._size, dtype=bool)
        white = np.zeros(is_drawn.shape)
        white[is_drawn] = noise
        upper = _times(self._free_roots, white)
        return upper + upper.swapaxes(1, 2)

    def steps(self, free: Array, small: Array) -> list[Array]:
        """Each term's step, once the free entries have answered that of the small coordinates."""
        steps = np.split(small, [len(self.diagonals[0])])
        structured = np.zeros_like(free)
        for term, chart in self._structured.items():
            steps[term] = steps[term] * chart.units
            if self._full:
                rotation = self._rotations[term]
                structured[term] = rotation.T @ chart.white(steps[term]) @ rotation
        free = free - _times(self._inverse, _times(self._weights, structured))
        for term in self._full:
            rotation = self._rotations[term]
            steps[term] = (rotation @ (free[term] + np.diag(steps[term])) @ rotation.T).ravel()
        return steps


def _sampled_groups(size: int, parameters: int) -> list[Array]:
    """Groups of a mode's coordinates, whose pairs stand for all pairs. A short mode has one.

    Every coordinate is in one. Whole rows would be a far worse sample, since a level's own
    variance shows in few of them.
    """
    if not parameters:
        return [np.arange(size)]
    entries = max(_MOST_SLOPE_ENTRIES / parameters, _LEAST_ENTRIES_PER_PARAMETER * parameters)
    order = np.random.default_rng(0).permutation(size)
    return np.array_split(order, math.ceil(size**2 / entries))


def _slopes(chart: ByParameters, rotation: Array, groups: Sequence[Array]) -> tuple[Array, Array]:
    """The slopes of m parameters in the basis: their diagonals `(m, d)`, and the groups' blocks."""
    order = np.concatenate(groups)
    ends = np.cumsum([len(group) for group in groups])[:-1]
    pulled = chart.factor.whitener.T @ rotation[:, order]
    diagonals = np.empty((chart.length, len(rotation)))
    sampled = np.empty((chart.length, sum(len(group) ** 2 for group in groups)))
    for index, step in enumerate(np.diag(chart.units)):
        change = chart.changed(pulled, step)
        pairs = zip(np.hsplit(pulled, ends), np.hsplit(change, ends), strict=True)
        blocks = [left.T @ right for left, right in pairs]
        diagonals[index, order] = np.concatenate([block.diagonal() for block in blocks])
        sampled[index] = np.concatenate([block.ravel() for block in blocks])
    return diagonals, sampled


def _level_products(values: Array, first: int, second: int) -> Array:
    """The sum of the values over the cells that a level of each of two modes have in common."""
    axes = list(range(values.ndim))
    if first == second:
        return np.diag(np.einsum(values, axes, [first]))
    return np.einsum(values, axes, [first, second])


def _parameter_damping(chart: ByParameters, residual: float) -> Array:
    """The information that each parameter gains for each fibre.

    Parameters that change nothing together, as in a rotation of loadings, need a little. One that
    has almost no effect, as the length of a very short Matérn, would take a vast step, and so
    shorten all the others'. Adding `residual²` to its information keeps that step near 1.
    """
    return _LEAST_DAMPING + (residual * chart.units * chart.is_logarithmic) ** 2


class Information:
    """The expected Hessian of the cost, with its penalty, in the coordinates of the charts.

    Args:
        basis: The common basis.
        charts: One for each factor: the signal's, and then the noise's.
        penalties: The penalty of each factor, or none.
        residual: The point's residual, if the information is for a step. It sets the damping,
            which bounds early steps and then fades.
        held: For each chart, the parameters that do not move. By default all do.
    """

    def __init__(
        self,
        basis: CommonBasis,
        charts: Sequence[Chart],
        penalties: Sequence[FactorPenalty],
        residual: float = 0.0,
        held: Sequence[Array] = (),
    ) -> None:
        self._basis = basis
        self._penalties = penalties
        self._damping = max(_DAMPING * residual, _LEAST_DAMPING)
        self._order = order = len(charts) // 2
        self._modes = [
            _Mode(charts[mode::order], [own[mode] for own in basis.rotations], weights)
            for mode, weights in enumerate(map(self._entry_weights, range(order)))
        ]
        self._splits = np.cumsum([len(mode.form) for mode in self._modes])[:-1]

        places = list(itertools.product(range(order), _TERMS))  # The small coordinates' order.
        on_diagonals = np.block([[self._diagonal_block(a, b) for b in places] for a in places])
        diagonals = block_diag(*(own for mode in self._modes for own in mode.diagonals))
        form = block_diag(*(mode.form for mode in self._modes))
        form += diagonals @ on_diagonals @ diagonals.T

        moves = []
        dampings = []
        for index in (term * order + mode for mode, term in places):
            chart = charts[index]
            if isinstance(chart, ByParameters):
                moves.append((chart.units > 0) & (~held[index] if held else True))
                fibres = basis.covariance.order / chart.factor.size
                dampings.append(fibres * _parameter_damping(chart, residual))
            else:
                moves.append(np.ones(chart.factor.size, bool))
                dampings.append(np.zeros(chart.factor.size))
        form += np.diag(np.concatenate(dampings))
        self._moves = np.concatenate(moves)
        self._root = np.linalg.cholesky(form[np.ix_(self._moves, self._moves)])

    def _stiffness(self, term: int, mode: int) -> tuple[Array, float]:
        """The penalty's curvature along each coordinate of a factor, and the damping's."""
        shape = self._basis.covariance.dims
        damping = self._damping * math.prod(shape) / shape[mode]
        if not self._penalties:
            return np.zeros(shape[mode]), damping
        curvature = self._penalties[term * self._order + mode].curvature
        rotation = self._basis.rotations[term][mode]
        return np.einsum("ia,ia->a", rotation, curvature @ rotation), damping

    def _entry_weights(self, mode: int) -> Array:
        """The 2×2 matrix of each entry off the diagonal, of shape `(2, 2, d, d)`."""
        signal, noise = self._basis.shares
        between = mode_gram(np.sqrt(signal * noise), mode)
        weights = np.array([[mode_gram(signal, mode), between], [between, mode_gram(noise, mode)]])
        for term in _TERMS:
            of_penalty, damping = self._stiffness(term, mode)
            weights[term, term] += np.add.outer(of_penalty, of_penalty) / 2 + damping
        return weights

    def _diagonal_block(self, first: tuple[int, int], second: tuple[int, int]) -> Array:
        """The form between the diagonals of two factors, each given by its mode and its term."""
        mode, term = first
        other_mode, other_term = second
        shares = self._basis.shares
        block = _level_products(shares[term] * shares[other_term], mode, other_mode)
        if self._penalties and term == other_term:
            # At the optimum, the barrier on a term's log scale has the curvature of its slope.
            block = block + self._penalties[0].multiple / block.size
        if first == second:
            of_penalty, damping = self._stiffness(term, mode)
            block = block + np.diag(of_penalty + damping)
            if self._penalties:  # The penalty on the shape leaves the scale free.
                block -= np.outer(of_penalty, of_penalty) / of_penalty.sum()
        return block

    def _steps(self, frees: Sequence[Array], moving: Array) -> list[Array]:
        """Each chart's step, from the free entries and the small coordinates that move."""
        small = np.zeros(len(self._moves))
        small[self._moves] = moving
        by_mode = [
            mode.steps(free, own)
            for mode, free, own in zip(
                self._modes, frees, np.split(small, self._splits), strict=True
            )
        ]
        return [steps[term] for term in _TERMS for steps in by_mode]

    def solve(self, gradients: Sequence[Array]) -> list[Array]:
        """Divide a gradient, with a part for each chart, by the information."""
        eliminated = [
            mode.eliminate(gradients[index :: self._order])
            for index, mode in enumerate(self._modes)
        ]
        small = np.concatenate([own for _, own in eliminated])
        if not np.isfinite(small).all():
            raise np.linalg.LinAlgError("A factor has collapsed, so the gradient is not finite.")
        moving = cho_solve((self._root, True), small[self._moves])
        return self._steps([free for free, _ in eliminated], moving)

    def directions(self, most: int) -> Iterator[list[Array]]:
        """Steps whose outer products sum to the inverse; past `most` of them, only on average."""
        ends = np.cumsum([mode.free_count for mode in self._modes])
        rank = ends[-1] + len(self._root)
        rng = np.random.default_rng(0)
        for index in range(min(rank, most)):
            noise = np.eye(1, rank, index)[0] if rank <= most else rng.normal(size=rank) / most**0.5
            *of_modes, of_small = np.split(noise, ends)
            frees = [mode.free_draw(own) for mode, own in zip(self._modes, of_modes, strict=True)]
            yield self._steps(frees, solve_triangular(self._root.T, of_small))


def damped_information(
    evaluation: NoisyEvaluation, charts: Sequence[Chart], held: Sequence[Array]
) -> Information:
    """The information for a step from an evaluated point."""
    return Information(evaluation.basis, charts, evaluation.penalties, evaluation.residual, held)


def undetermined_modes(bound: NoisyBound, factors: Factors) -> list[int] | None:
    """The modes whose signal's shape depends on a division that the data leave open.

    The result is None if the likelihood has any information on the signal's scale over the noise's.
    With two modes, `A₀⊗A₁ + N₀⊗N₁` is also `(A₀ + cN₀)⊗A₁ + N₀⊗(N₁ − cA₁)`. If the structures
    allow those factors, only the sum is determined.
    """
    charts = list(map(chart_of, bound.structures, factors))
    signal, noise = bound.by_term([chart.log_scale_gradient for chart in charts])
    of_log_ratio = [*signal, *(-gradient for gradient in noise)]
    information = Information(CommonBasis(*bound.by_term(factors)), charts, penalties=[])
    steps = information.solve(of_log_ratio)
    variance = sum(map(np.dot, of_log_ratio, steps))
    if variance * bound.cells * _NEGLIGIBLE_INFORMATION < 1:
        return None
    # These steps then run along the ridge, and change the log ratio by that variance.
    changes = [charts[mode].white(steps[mode]) / variance for mode in range(bound.modes)]
    spreads = [np.ptp(np.linalg.eigvalsh(change)) for change in changes]
    return [mode for mode, spread in enumerate(spreads) if spread > _NEGLIGIBLE_CHANGE]


class _AtPoint(NamedTuple):
    charts: list[Chart]
    information: Information


class ByInformation:
    """The preconditioner of a problem with noise: roughly its inverse Hessian, under the pullback.

    That metric gives a term's scale to its first factor alone, and the information lets every
    factor carry it. So the slope along the scale is first given to them all, and afterwards their
    changes of scale are gathered in the first.
    """

    def __init__(self, objective: Objective, bound: NoisyBound) -> None:
        self._objective = objective
        self._bound = bound
        self._points: Memo[_AtPoint] = Memo(1)

    def _at(self, point: Point) -> _AtPoint:
        evaluation = self._objective.state(point).evaluation
        assert isinstance(evaluation, NoisyEvaluation)
        charts = list(map(chart_of, self._bound.structures, evaluation.factors))
        pairs = zip(charts, evaluation.updates, strict=True)
        held = [chart.held(chart.gradient(update.statistic)) for chart, update in pairs]
        return _AtPoint(charts, damped_information(evaluation, charts, held))

    def __call__(self, point: Point, vector: Point) -> TangentVector:
        charts, information = self._points.get(lambda: self._at(point), *point)
        parts = self._objective.parts
        gradients = [
            part.weight * chart.lowered(chart.step_of(entry))
            for part, chart, entry in zip(parts, charts, vector, strict=True)
        ]
        terms = self._bound.by_term(range(len(charts)))
        for first, *others in terms:
            slope = gradients[first] @ charts[first].scaling
            for other in others:
                gradients[other] = gradients[other] + slope * charts[other].log_scale_gradient

        steps = information.solve(gradients)
        for first, *others in terms:
            for other in others:
                growth = steps[other] @ charts[other].log_scale_gradient
                steps[other] = steps[other] - growth * charts[other].scaling
                steps[first] = steps[first] + growth * charts[first].scaling
        return TangentVector(
            chart.tangent_of(step) for chart, step in zip(charts, steps, strict=True)
        )
