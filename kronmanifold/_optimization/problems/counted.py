"""A pymanopt problem that counts the calls made of it, and tells a listener of each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pymanopt

from kronmanifold._types import Array, Point


@dataclass
class Work:
    """What has been asked of a problem.

    Attributes:
        evaluations: Passes over the data: one for each new point, Hessian product or sweep.
        listener: Called after each call, with its kind and its point.
    """

    evaluations: float = 0
    cost_calls: int = 0
    gradient_calls: int = 0
    hessian_calls: int = 0
    listener: Callable[[str, Point], None] | None = None

    def note(self, kind: str, point: Point | None) -> None:
        setattr(self, f"{kind}_calls", getattr(self, f"{kind}_calls") + 1)
        if self.listener and point is not None:
            self.listener(kind, point)


class Cost(ABC):
    """A function on a manifold, with Euclidean derivatives, a start and a stopping rule.

    Attributes:
        share: The part of the data that an evaluation reads.
    """

    share: float = 1

    def __init__(self, manifold: Any, start: Point) -> None:
        self.manifold, self.start, self.work = manifold, start, Work()

    @abstractmethod
    def value(self, point: Point) -> float: ...

    @abstractmethod
    def gradient(self, point: Point) -> list[Array]: ...

    @abstractmethod
    def hessian(self, point: Point, vector: Point) -> list[Array]: ...

    @abstractmethod
    def residual(self, point: Point) -> float: ...


class CountedProblem(pymanopt.Problem):
    def __init__(self, objective: Cost, preconditioner: Any = None) -> None:
        self.objective = objective
        unused = pymanopt.function.numpy(objective.manifold)(lambda *point: 0.0)
        super().__init__(objective.manifold, unused, preconditioner=preconditioner)

    def _noted(self, kind: str, point: Point, result: Any) -> Any:
        self.objective.work.note(kind, point if self.objective.share == 1 else None)
        return result

    def cost(self, point: Point) -> float:
        """The cost.

        Args:
            point: A point of the manifold.

        Returns:
            Its value, which is infinite outside the domain.
        """
        return self._noted("cost", point, self.objective.value(point))

    def euclidean_gradient(self, point: Point) -> list[Array]:
        """The gradient of the cost.

        Args:
            point: A point of the manifold.

        Returns:
            The derivative by each entry of the point.
        """
        return self._noted("gradient", point, self.objective.gradient(point))

    def euclidean_hessian(self, point: Point, vector: Point) -> list[Array]:
        """The Hessian of the cost, applied to a vector.

        Args:
            point: A point of the manifold.
            vector: A tangent vector there.

        Returns:
            The derivative of `euclidean_gradient` along it.
        """
        return self._noted("hessian", point, self.objective.hessian(point, vector))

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
