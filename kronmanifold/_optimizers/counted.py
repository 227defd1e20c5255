"""A pymanopt problem that counts the calls made of it, and tells a listener of each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import pymanopt
from pymanopt.manifolds.manifold import Manifold

from kronmanifold._types import Array, Point

# Shares of the data that should add up to a budget may pass it by rounding.
_ROUNDING = 1e-9


class BudgetSpent(BaseException):
    """Ends a run from inside. It is no `Exception`, so that an optimizer does not catch it."""


@dataclass
class Work:
    """What has been asked of a problem.

    Attributes:
        evaluations: Passes over the data: one for each new point, Hessian product or sweep.
        cost_calls: Calls of the cost, whether or not the point was new.
        gradient_calls: Those of the gradient.
        hessian_calls: Those of the Hessian.
        listener: Called after each call, with its kind and its point.
        last_gradient_point: Where a gradient was last asked for, of all the data or of a minibatch.
        budget: The evaluations beyond which a call raises `BudgetSpent`.
    """

    evaluations: float = 0
    cost_calls: int = 0
    gradient_calls: int = 0
    hessian_calls: int = 0
    listener: Callable[[str, Point], None] | None = None
    last_gradient_point: Point | None = None
    budget: float = math.inf

    def charge(self, share: float) -> None:
        """Count this many passes over the data, or this part of one."""
        if self.evaluations + share > self.budget * (1 + _ROUNDING):
            raise BudgetSpent
        self.evaluations += share

    def note(self, kind: str, point: Point | None) -> None:
        """Count a `"cost"`, `"gradient"` or `"hessian"` call. Tell of it, or of a `"mode"` one."""
        if kind != "mode":
            counter = f"{kind}_calls"
            setattr(self, counter, getattr(self, counter) + 1)
        if self.listener and point is not None:
            self.listener(kind, point)


class Cost(ABC):
    """A function on a manifold, with Euclidean derivatives, a start and a stopping rule.

    Attributes:
        manifold: The manifold.
        start: A good point from which to start.
        work: What has been asked of it.
        share: The part of the data that an evaluation reads.
    """

    share: float = 1

    def __init__(self, manifold: Manifold, start: Point) -> None:
        self.manifold = manifold
        self.start = start
        self.work = Work()

    @abstractmethod
    def value(self, point: Point) -> float:
        """Its value, which is infinite outside the domain."""

    @abstractmethod
    def gradient(self, point: Point) -> list[Array]:
        """Its derivative by each entry of the point."""

    @abstractmethod
    def hessian(self, point: Point, vector: Point) -> list[Array]:
        """The derivative of the gradient along a vector."""

    def residual(self, point: Point) -> float:
        """How far the point is from an optimum, in a measure that no metric changes."""
        raise NotImplementedError


class CountedProblem(pymanopt.Problem):
    """A `Cost` as a pymanopt problem."""

    def __init__(
        self, objective: Cost, preconditioner: Callable[[Point, Point], Point] | None = None
    ) -> None:
        self.objective = objective
        # pymanopt insists on a decorated cost, although the methods below replace it.
        unused = pymanopt.function.numpy(objective.manifold)(lambda *point: 0.0)
        super().__init__(objective.manifold, unused, preconditioner=preconditioner)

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
        return self.objective.residual(point)
