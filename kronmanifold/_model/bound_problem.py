"""The methods that both problems share: the cost and its derivatives, minibatches, and one mode."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np
import pymanopt
from numpy.typing import ArrayLike

from kronmanifold._checks import numeric_array
from kronmanifold._data.labels import Mode
from kronmanifold._types import Array, Point
from kronmanifold._variational.bound import Bound
from kronmanifold._variational.objective import Objective
from kronmanifold._variational.statistic import Gram

from .dataset import Dataset
from .noise_bound import NoisyBound
from .noise_information import ByInformation
from .observed_likelihood import NoisyObservedCells, ObservedCellsBound
from .parametrisation import Parametrisation
from .solution import Solution

Preconditioner = Callable[[Point, Point], Point]


class BoundProblem(pymanopt.Problem):
    """A bound on some observations, in some coordinates."""

    objective: Objective
    _own_count: int | None = None

    def _set_up(
        self,
        source: Solution,
        parametrisation: Parametrisation,
        preconditioner: Preconditioner | None,
        share: float = 1.0,
    ) -> None:
        self.source = source
        self.parametrisation = parametrisation
        self.own_preconditioner = preconditioner
        bound = source.bound
        objective = parametrisation.objective(bound)
        is_pullback = parametrisation.metric == "pullback"
        if preconditioner is None and isinstance(bound, NoisyBound) and is_pullback:
            preconditioner = ByInformation(objective, bound)
        objective.share = share
        self.objective = objective
        # pymanopt insists on a decorated cost, although the methods below replace it.
        unused = pymanopt.function.numpy(objective.manifold)(lambda *point: 0.0)
        super().__init__(objective.manifold, unused, preconditioner=preconditioner)

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[object, ...]]:
        """pymanopt's own attributes do not pickle, so a copy is set up anew."""
        parts = self.source, self.parametrisation, self.own_preconditioner, self.objective.share
        return problem_of, (type(self), *parts)

    def _note(self, kind: str, point: Point) -> None:
        """A call on a minibatch is counted, but the listener is not told of it."""
        if kind == "gradient":
            self.objective.work.last_gradient_point = point
        is_of_all_data = self.objective.share == 1
        self.objective.work.note(kind, point if is_of_all_data else None)

    def cost(self, point: Point) -> float:
        """The cost.

        Args:
            point: A point of the manifold.

        Returns:
            Its value, which is infinite outside the domain.
        """
        value = self.objective.value(point)
        self._note("cost", point)
        return value

    def euclidean_gradient(self, point: Point) -> list[Array]:
        """The gradient of the cost.

        Args:
            point: A point of the manifold.

        Returns:
            The derivative by each entry of the point.
        """
        gradient = self.objective.gradient(point)
        self._note("gradient", point)
        return gradient

    def euclidean_hessian(self, point: Point, vector: Point) -> list[Array]:
        """The Hessian of the cost, applied to a vector.

        Args:
            point: A point of the manifold.
            vector: A tangent vector there.

        Returns:
            The derivative of `euclidean_gradient` along it.
        """
        product = self.objective.hessian(point, vector)
        self._note("hessian", point)
        return product

    def riemannian_hessian(self, point: Point, vector: Point) -> list[Array]:
        """The Hessian in the manifold's metric, applied to a vector.

        Args:
            point: A point of the manifold.
            vector: A tangent vector there.

        Returns:
            A tangent vector.
        """
        product = self.euclidean_hessian(point, self.manifold.embedding(point, vector))
        gradient = self.objective.gradient(point)  # It is cached, so it is not a call.
        return self.manifold.euclidean_to_riemannian_hessian(point, gradient, product, vector)

    def initial_point(self) -> list[Array]:
        """A good start: the centre of the default prior or, in `compare`, the common start.

        Its scale is shared evenly among the factors whose scale the metric leaves free. Where the
        split changes the cost, as with mean-field's free scales, it is the best one.

        Returns:
            A new point of the manifold.
        """
        return [entry.copy() for entry in self.objective.start]

    def residual(self, point: Point) -> float:
        """The stopping rule, which means the same under every metric.

        Args:
            point: A point of the manifold.

        Returns:
            The largest root-mean-square relative change that one factor's update would make.
        """
        return self.objective.state(point).residual

    @property
    def count(self) -> int:
        """The number of its observations, which is 0 for the problem of a scatter matrix."""
        if self._own_count is not None:
            return self._own_count
        return round(self.objective.share * self.source.data.given_count)

    @count.setter
    def count(self, value: int) -> None:
        """A subclass may have a use of its own for the name."""
        self._own_count = value

    def minibatch(self, indices: ArrayLike) -> Self:
        """The problem of some observations, whose gradient is unbiased for this one's.

        They keep the whole data's mean, and are scaled up to stand for all of them.

        Args:
            indices: Their positions.

        Returns:
            A problem with the same manifold, prior and coordinates.
        """
        whole = self.source
        if not len(whole.data.rows) or self.objective.share != 1:
            raise ValueError("Only a problem on all of its observations has minibatches.")
        rows, share = _batch_rows(whole.data, indices)
        weight = 1 / share
        if not len(rows):  # None has any cell. A pass needs an observation, so one counts for nil.
            rows = np.zeros(1, int)
            weight = 0.0
        bound: Bound
        if isinstance(whole.bound, ObservedCellsBound | NoisyObservedCells):
            bound = whole.bound.of_rows(whole.data, rows, weight)
        else:
            bound = whole.bound.on(whole.expectation.of_rows(rows, weight))
        source = replace(whole, bound=bound)
        batch = problem_like(self, source, self.parametrisation, self.own_preconditioner, share)
        batch.objective.work = self.objective.work
        return batch

    def contraction(self, point: Point, mode: Mode, *, prior: bool = False) -> Array:
        """The scatter matrix S, contracted with the inverses of all the other factors.

        This is `T^(k)` of Simonis and Wells: the symmetric matrix T with
        `tr((⊗A_j)⁻¹ S) = tr(A_k⁻¹ T)`, for the point's matrices `A_j`. Of D modes, one counts as
        1/D of an evaluation, or as none at a point whose cost is remembered. On a
        `LikelihoodProblem` with missing values or heavy tails, a new point counts as a whole one.

        Args:
            point: A point of the manifold.
            mode: The mode k, by index or by name. It must have no structure.
            prior: Whether to add the prior's part. Under the joint family that gives the
                contraction of `S + Λ`.

        Returns:
            A matrix with a row for each level that the point has.

        Example:
            >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
            >>> problem = km.VariationalProblem(Y, center=False)
            >>> T = problem.contraction([np.eye(4), np.eye(3)], 0)
            >>> np.allclose(T, np.einsum("nac,nbc->ab", Y, Y))
            True
        """
        index = self._mode_index(mode)
        bound = self.objective.bound
        structure = self.source.data.metadata.structures[index]
        if not isinstance(structure.statistic, Gram):
            raise ValueError(
                f"A mode that is {structure.name} reads only part of its contraction, so the whole "
                "is never formed. Use mode_gradient, or a problem without that structure."
            )
        one = self.objective.one_mode(point, index)
        self._note("mode", point)
        white = one.update.statistic * bound.weights[index] if prior else one.statistic
        root = one.factors[index].root
        divisors = self.objective.divisors(point)
        return root @ white @ root.T * (divisors[index] / math.prod(divisors))

    def divisor(self, point: Point, mode: Mode) -> float:
        """The divisor of `contraction(point, mode, prior=True)` in the mode's best matrix.

        For a likelihood it is the number of fibres along the mode, without empty observations or
        the levels that a lack of rank drops. A prior adds its own weight. It takes no evaluation.

        Args:
            point: A point of the manifold. It matters only with `df="free"`.
            mode: The mode, by index or by name.

        Returns:
            The divisor.

        Example:
            >>> problem = km.LikelihoodProblem(np.random.default_rng(0).normal(size=(40, 4, 3)))
            >>> problem.divisor(problem.initial_point(), 0)
            120.0
        """
        weight = self.objective.bound.weights[self._mode_index(mode)]
        return float(weight / math.prod(self.objective.divisors(self.objective.checked(point))))

    def mode_gradient(self, point: Point, mode: Mode) -> Array:
        """One mode's entry of the Riemannian gradient, which counts as a `contraction` does.

        Args:
            point: A point of the manifold.
            mode: The mode, by index or by name.

        Returns:
            An array shaped as that entry of the point.
        """
        index = self._mode_index(mode)
        one = self.objective.one_mode(point, index)
        self._note("mode", point)
        by_factor = self.objective.bound.gradient(one.update, index)
        euclidean = [np.zeros(np.shape(entry)) for entry in point]
        euclidean[index] = by_factor / self.objective.divisors(point)[index]
        return self.manifold.euclidean_to_riemannian_gradient(point, euclidean)[index]

    def _mode_index(self, mode: Mode) -> int:
        if not self.objective.bound.has_sweeps:
            raise ValueError(
                "With noise=, there is no contraction, and no mode's gradient is cheaper alone. "
                "Use riemannian_gradient."
            )
        return self.source.data.metadata.labels.index(mode)


Problem = TypeVar("Problem", bound=BoundProblem)


def problem_of(
    problem_type: type[Problem],
    source: Solution,
    parametrisation: Parametrisation,
    preconditioner: Preconditioner | None = None,
    share: float = 1.0,
) -> Problem:
    """The problem of a bound that is made already. It reads this `share` of the data."""
    problem = object.__new__(problem_type)
    problem._set_up(source, parametrisation, preconditioner, share)
    return problem


def problem_like(
    given: Problem,
    source: Solution,
    parametrisation: Parametrisation,
    preconditioner: Preconditioner | None,
    share: float = 1.0,
) -> Problem:
    """As `problem_of`, with a given problem's type and what a subclass's `__init__` set on it."""
    problem = problem_of(type(given), source, parametrisation, preconditioner, share)
    for name, value in vars(given).items():
        # What stands in for a method, or caches a property, belongs to the given problem.
        is_method = hasattr(inspect.getattr_static(type(given), name, None), "__get__")
        if name not in vars(problem) and not is_method:
            setattr(problem, name, value)
    return problem


def _batch_rows(data: Dataset, indices: ArrayLike) -> tuple[Array, float]:
    """A minibatch's rows among the observations that have any cell, and its share of them all."""
    positions = numeric_array(indices, "indices")
    if positions.ndim != 1 or not positions.size or positions.dtype.kind not in "iu":
        raise ValueError("indices must list the positions of one or more observations.")
    if positions.min() < 0 or positions.max() >= data.given_count:
        raise ValueError(
            f"indices must be from 0 to {data.given_count - 1}, not {positions.min()} to "
            f"{positions.max()}."
        )
    with_cells = np.sort(positions[np.isin(positions, data.rows)])
    return np.searchsorted(data.rows, with_cells), len(positions) / data.given_count
