"""The exact family's EM for missing values: under its own posterior mean C, with the centre K held.

An iteration fills the missing cells and refits the coefficients under C. If S is the expected
scatter,

    C ← (Λ + S) / (w + n),

for the prior `IW(p + 1 + w, Λ)`. By default `Λ = w K`, and each iteration chooses w on the
completed data plus one conditional draw, since conditional means alone are too smooth. The normal
numbers of that draw are fixed, so EM has a fixed point. Heavy tails keep their weights.

Every p×p matrix here is whitened by K, which takes out the units and most of the condition number.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kronmanifold._linalg.factors import Cholesky
from kronmanifold._linalg.modes import row_squares
from kronmanifold._linalg.operators import Operator, Unstructured
from kronmanifold._optimizers.iteration import FixedPoint, Outcome, Status, iterate
from kronmanifold._types import Array
from kronmanifold._variational.scatter import Sums
from kronmanifold._warnings import ConvergenceWarning, warn

from .conditioning import Conditioning
from .dataset import Dataset
from .e_step import EStep, ExpectedStatistics
from .empirical_bayes import EmpiricalBayes, Weight
from .expectation import Residuals
from .mean import upper_root
from .metadata import Metadata
from .missing import MissingCells
from .solution import Settings, Solution

# An iteration takes about `10 p³` flops, and extrapolation keeps ten p×p matrices.
MOST_CELLS = 1000
# A draw needs all the observations in memory, so past this many values w is chosen without one.
_MOST_DRAWN_VALUES = 2**24
# Extrapolation remembers as many past iterates as fit this many numbers, within these limits.
_HISTORY_CELLS = 2**22
_LEAST_DEPTH = 5
_MOST_DEPTH = 30
# A change of the objective below this, for each cell, may be rounding.
_ROUNDING = 1e-11


def is_affordable(metadata: Metadata) -> bool:
    """Whether C is small enough to hold, and to factorise in each iteration."""
    return math.prod(metadata.subspace.ranks) <= MOST_CELLS


class WhitePrior(NamedTuple):
    """`IW(p + 1 + weight, scale)`, where the scale is whitened by the centre."""

    weight: Weight
    scale: Array


class WholeMatrix(ExpectedStatistics):
    """The whole scatter as a statistic, whitened by `centre`. Distances are under `covariance`."""

    def __init__(self, centre: Operator, covariance: Operator) -> None:
        self._centre = centre
        self._covariance = covariance

    def _white_rows(self, arrays: Array) -> Array:
        return self._centre.whiten(arrays).reshape(len(arrays), -1)

    def whitened(self, residuals: Array) -> tuple[Array, Array]:
        return self._white_rows(residuals), row_squares(self._covariance.whiten(residuals))

    def of_residuals(self, residuals: Array, white: Array, weights: Array | None) -> Sums:
        if weights is not None:
            white *= np.sqrt(weights)[:, None]
        return [white.T @ white]

    def of_arrays(self, arrays: Array) -> Sums:
        return self.of_residuals(arrays, self._white_rows(arrays), None)

    def of_missing(self, unobserved: MissingCells, weights: Array) -> Sums:
        total = np.zeros((self._centre.order, self._centre.order))
        for arrays in unobserved.roots(weights):
            total += self.of_arrays(arrays)[0]
        return [total]

    def of_covariance(self, covariance: Operator) -> Sums:
        units = np.eye(math.prod(covariance.ranks)).reshape(-1, *covariance.ranks)
        return self.of_arrays(covariance.colour(units))


def _coloured(centre: Operator, white: Cholesky) -> Unstructured:
    """`R W Rᵀ`, for the centre's root R."""
    columns = centre.colour(white.root.T.reshape(-1, *centre.ranks))
    root = upper_root(columns.reshape(white.size, -1)).T
    return Unstructured(Cholesky(root), centre.dims)


def white_rows(residuals: Residuals, base: Operator) -> Array:
    """Rows of shape `(n, p)`, whose outer products sum to the scatter whitened by `base`."""
    white = base.whiten(residuals.values)
    return white.reshape(len(white), -1) * np.sqrt(residuals.weights)[:, None]


def smaller_gram(rows: Array) -> Array:
    """`R Rᵀ` or `Rᵀ R`, whichever is smaller. They have the same nonzero eigenvalues."""
    count, cells = rows.shape
    return rows @ rows.T if count < cells else rows.T @ rows


def _originals(data: Dataset) -> Array:
    """For each observation, the one whose draw it shares: the first with its values and design.

    With fewer distinct observations than cells, a repeat with a draw of its own would look like a
    new observation in the span of the others, and so prove the covariance singular.
    """
    values = data.blocks.load()
    design = data.mean.rows(slice(0, len(values)))
    firsts: dict[bytes, int] = {}
    originals = []
    for row in range(len(values)):
        key = values[row].tobytes() + design[row].tobytes()
        originals.append(firsts.setdefault(key, row))
        if len(firsts) > values[0].size + data.mean.spent:
            return np.arange(len(values))
    return np.array(originals)


class _FixedDraw:
    """The normal numbers of the draw, dealt out in an order that the data themselves fix.

    Cells are ranked and signed by their skewness, and observations are ranked by how far they lie
    in its direction. So a result depends neither on how the data are arranged, nor on their units
    and signs. Distances would not do as ranks: the two observations of a group have the same.

    Attributes:
        originals: For each observation, the one whose draw it shares.
    """

    def __init__(self, separable: EStep) -> None:
        self.originals = _originals(separable.data)
        distances = separable.distances
        residuals = separable.completed_residuals().reshape(len(distances), -1)
        standardised = residuals / np.sqrt(separable.covariance.diagonal().ravel())
        skewness = distances @ standardised
        # A level and its copy tie, which rounding error must not decide.
        self._cell_order = np.argsort(np.abs(skewness).round(6), kind="stable")
        row_order = np.argsort(standardised @ skewness)
        normals = np.empty(residuals.shape)
        normals[row_order] = np.random.default_rng(0).standard_normal(normals.shape)
        self._normals = normals * np.where(skewness[self._cell_order] < 0, -1, 1)

    def noise(self, covariance: Unstructured) -> Array:
        """A row with this covariance for each observation, of shape `(n, p)`."""
        root = upper_root(covariance.factor.root[self._cell_order].T).T
        noise = np.empty(self._normals.shape)
        noise[:, self._cell_order] = self._normals @ root.T
        return noise


@dataclass
class _Iterate:
    """One EM iteration, in the coordinates of the coefficients and the white C's Cholesky root."""

    expectation: "ExactEStep"
    image: list[Array]
    changes: list[Array]
    residual: float


class ExactEM(FixedPoint[_Iterate]):
    """The exact family's EM for one dataset, which starts at the centre.

    Attributes:
        separable: The last E-step of the centre's fit, whose tails and weights are held.
        centre: K.
        own_prior: The caller's prior, or None if each iteration chooses one.
    """

    patience = 60

    def __init__(self, separable: EStep, centre: Operator, own_prior: WhitePrior | None) -> None:
        identity = Cholesky(np.eye(centre.order))
        self.separable = separable
        self.centre = centre
        self.own_prior = own_prior
        self.empirical_bayes = EmpiricalBayes(separable.data)
        self.conditioning = Conditioning(separable.data, _coloured(centre, identity), is_exact=True)
        self._first = [separable.given.coefficients, identity.root]
        affordable = _HISTORY_CELLS // sum(part.size for part in self._first)
        self.depth = min(max(affordable, _LEAST_DEPTH), _MOST_DEPTH)

    def run(
        self, tol: float, max_iterations: int, record: Callable[[float], None] = lambda _: None
    ) -> Outcome[_Iterate]:
        """Iterate from the centre. `record` takes each residual."""
        first = self.at(self._first)
        return iterate(self, first, tol, max_iterations, lambda state: record(state.residual))

    @cached_property
    def draw(self) -> _FixedDraw:
        return _FixedDraw(self.separable)

    def at(self, coordinates: Sequence[Array]) -> _Iterate:
        coefficients, root = coordinates
        # Extrapolation may take a pivot below zero.
        white = Cholesky(root * np.sign(root.diagonal()))
        e_step = ExactEStep(self, white, coefficients)
        [scatter] = e_step.sums
        updated = Cholesky.of((e_step.prior.scale + scatter) / e_step.total_weight)
        mean_change = e_step.mean_change()
        e_step.conditioning.release()

        relative = white.whiten(updated.root, 0)
        changes = [
            e_step.relative(mean_change),
            (relative @ relative.T - np.eye(updated.size)) / math.sqrt(updated.size),
        ]
        residual = max(float(np.linalg.norm(change)) for change in changes)
        return _Iterate(e_step, [coefficients + mean_change, updated.root], changes, residual)

    def image(self, state: _Iterate) -> tuple[list[Array], list[Array]]:
        return state.image, state.changes

    def step(self, state: _Iterate) -> _Iterate:
        return self.at(state.image)

    def accepts(self, new: _Iterate, old: _Iterate) -> bool:
        """Each iterate chooses a prior that favours it, so only the residual can judge."""
        return new.residual < old.residual

    def rise(self, new: _Iterate, old: _Iterate) -> float:
        e_step = new.expectation
        change = e_step.cost_under(e_step.prior) - old.expectation.cost_under(e_step.prior)
        return change / e_step.total_weight / self.centre.order / _ROUNDING


class ExactEStep(EStep):
    """An E-step under the family's own covariance.

    Attributes:
        centre: K.
        white: C, whitened by K.
        prior: The prior of this iteration.
        total_weight: `w + n`.
    """

    is_refilled = True

    def __init__(self, em: ExactEM, white: Cholesky, coefficients: Array) -> None:
        separable = em.separable
        covariance = _coloured(em.centre, white)
        given = separable.given._replace(
            covariance=covariance, coefficients=coefficients, error_scale=1.0
        )
        conditioning = em.conditioning.under(covariance, accuracy=0.0)
        statistics = WholeMatrix(em.centre, covariance)
        super().__init__(separable.data, conditioning, given, statistics, separable.weights)
        self._em = em
        self.centre = em.centre
        self.white = white
        self.prior = em.own_prior or self._best_prior()
        self.total_weight = self.prior.weight.value + self.data.metadata.residual_df

    def _drawn_residuals(self, weights: Array) -> Array:
        assert isinstance(self.covariance, Unstructured)
        residuals = self._raw_residuals()
        noise = self._em.draw.noise(self.covariance) / np.sqrt(weights)[:, None]
        noise = noise.reshape(residuals.shape)
        for rows, unobserved in self._by_block(residuals):
            residuals[rows] = unobserved.draw(residuals[rows], noise[rows])
        return residuals

    def residuals(self) -> Residuals:
        drawn = super().residuals()
        return drawn._replace(values=drawn.values[self._em.draw.originals])

    def _best_prior(self) -> WhitePrior:
        if len(self.weights) * self.centre.order > _MOST_DRAWN_VALUES:
            [gram] = self.sums
        else:
            gram = smaller_gram(white_rows(self.residuals(), self.centre))
        values = np.maximum(np.linalg.eigvalsh(gram), 0)
        weight = self._em.empirical_bayes.weight_of_draws(values)
        return WhitePrior(weight, weight.value * np.eye(self.centre.order))

    @property
    def _mean_distance(self) -> float:
        return float(np.average(self.distances, weights=self.weights))

    def cost_under(self, prior: WhitePrior) -> float:
        """`(w + n) log|C| + tr(C⁻¹Λ)`, plus the deviance of normal data with the held weights."""
        total_weight = prior.weight.value + self.data.metadata.residual_df
        of_prior = total_weight * self.white.logdet + np.vdot(self.white.precision, prior.scale)
        of_logdets = self.deviance - self.tails.deviance(self._guarded, self.cells)
        return float(of_prior + of_logdets + self._mean_distance * len(self.distances))

    def equation_slope(self) -> float:
        """The slope under the held weights, times `1 − h` if the mean is pooled.

        Pooling under C regresses each average on the differences that the mean leaves out, by
        coefficients that were fitted to these very observations. An observation's leverage h in
        that is `δ / (w + n)`, times the differences' share of the cells.
        """
        leverage = self._mean_distance / self.total_weight * (1 - self.data.mean.share)
        return self._em.separable.equation_slope() * (1 - leverage)


def under_exact_covariance(solution: Solution, centre: Operator) -> ExactEStep:
    """The mean and the missing values of any family's fit, by the exact family's EM.

    Its covariance is shrunk towards `centre`, by the weight that empirical Bayes chooses.
    """
    em = ExactEM(solution.e_step, centre, own_prior=None)
    last, status, _ = em.run(solution.tol, Settings().max_iterations)
    if status is not Status.CONVERGED:
        warn(
            "The covariance under which the mean is estimated has not converged: its residual "
            f"is {last.residual:.2g}. The estimates and their errors are those of its last value.",
            ConvergenceWarning,
        )
    return last.expectation
