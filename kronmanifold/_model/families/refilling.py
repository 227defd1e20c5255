"""Rounds of EM for a family whose covariance is not the one that its bound was fitted under."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._types import Array


class Refill(Protocol):
    """One round: an E-step, and the update that follows.

    Attributes:
        expectation: What the round made of the observations.
        image: The coordinates after the update.
        changes: How far each of those moves, relatively.
        residual: The length of the largest change.
    """

    @property
    def expectation(self) -> Expectation: ...

    image: list[Array]
    changes: list[Array]
    residual: float


Round = TypeVar("Round", bound=Refill)


class Refilling(ABC, Generic[Round]):
    """How a family fills the gaps again, and refits the mean, under its own covariance.

    Attributes:
        first: The coordinates to start from, in which the rounds may be extrapolated.
    """

    first: list[Array]

    @abstractmethod
    def at(self, coordinates: Sequence[Array]) -> Round:
        """The round that starts from these coordinates."""

    @abstractmethod
    def rise(self, new: Round, old: Round) -> float:
        """The change of EM's objective, for each cell of each observation."""
