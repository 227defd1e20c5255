"""A structure as the caller states it, and as it applies to the levels of one mode."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, SupportsIndex

from kronmanifold._linalg.factors import Factor
from kronmanifold._pickling import reduced
from kronmanifold._types import Array
from kronmanifold._variational.update import FactorSet, PositiveDefinite

from .levels import Extension, ModeLevels, NewLevels
from .relations import Collapse, Span


class ModeStructure(FactorSet):
    """A structure on the levels of one mode, with all that the model and its results ask of it.

    Attributes:
        name: The name in summaries and messages.
        least_fibres: With fewer fibres than this, there is no maximum-likelihood estimate. The
            default is low enough for a single fibre.
        regressors: The number of other levels on which the fit regresses a level freely. Each
            takes a degree of freedom from the fibres. A few shared parameters count as none.
        heterogeneous: Whether the levels' variances may differ.
        can_lose_rank: Whether the fit may drop the levels that the others determine. The
            statistic is then the Gram matrix, in which such levels are sought.
        can_collapse: Whether there is a `collapse` to look for.
        can_extend: Whether there is an `extension` to new levels.
        can_move: Whether it can be `moved` to another stretch of levels.
        takes_coordinates: Whether new levels are given by their coordinates, and not by labels.
        coordinate_names: The names of those coordinates, if they have any.
    """

    name: str
    least_fibres = 0.25
    regressors = 0
    heterogeneous = True
    can_lose_rank = False
    can_collapse = False
    can_extend = False
    can_move = False
    takes_coordinates = False
    coordinate_names: list[str] | None = None

    def collapse(self, span: Span) -> Collapse | None:
        """A relation in the fibres along which the matrix can become singular, if there is one."""
        return None

    def boundary_names(self, factor: Factor) -> list[str]:
        """The names of the reported quantities that a factor has at an end of their range."""
        return []

    def check_extends(self, mode: str) -> None:
        """Raise `ValueError` unless there is an `extension`. `mode` is in words for the message."""
        if not self.can_extend:
            raise ValueError(
                f"The {self.name} structure of {mode} says nothing of other levels. Leave that "
                "mode out of at=, or fit it as 'matern', 'ar1' or 'exchangeable', with one "
                "variance for all its levels."
            )

    def extension(self, parameters: Array, new: NewLevels) -> Extension:
        """The regression of new levels on the fitted ones."""
        raise NotImplementedError

    def moved(self, fitted: Array, new: NewLevels) -> tuple[Any, Array]:
        """The structure with the same parameters on other levels, and the order that it needs.

        `fitted` has each of those levels' index among the fitted ones, or −1 if it is `new`.
        """
        raise NotImplementedError


class Structure(ABC):
    """A set of covariance matrices that is closed under scaling, for any number of levels."""

    # Whether it works with d×d matrices, so that the mode's size is limited.
    is_dense: ClassVar[bool] = False
    # Whether it is still the same structure without the levels that the others determine.
    can_lose_rank: ClassVar[bool] = False

    @property
    def bridges_levels(self) -> bool:
        """Whether the other levels determine the covariances of one that is never observed."""
        return False

    @abstractmethod
    def on(self, levels: ModeLevels) -> ModeStructure:
        """The structure on the levels of one mode. `fit` calls this.

        Args:
            levels: The levels.

        Returns:
            The object that fits them.
        """

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return reduced(self, "kronmanifold.structures", protocol)


@dataclass(frozen=True)
class Full(Structure):
    """Any positive-definite matrix: `d (d + 1) / 2` parameters. It is every mode's default.

    Example:
        >>> Y = np.random.default_rng(0).normal(size=(40, 4, 3))
        >>> km.fit(Y, structure=[km.structures.Full(), "diagonal"]).converged
        True
    """

    is_dense = True
    can_lose_rank = True

    def on(self, levels: ModeLevels) -> ModeStructure:
        return FullMode(len(levels.kept))


class FullMode(PositiveDefinite, ModeStructure):
    """A mode whose factor has every entry free."""

    name = "full"
    can_lose_rank = True

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.least_fibres = size
        self.regressors = size - 1
