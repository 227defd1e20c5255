"""What every structure can do."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from kronmanifold._matrices.factors.base import Factor
from kronmanifold._matrices.linalg.memo import cached_property
from kronmanifold._types import Array

from .collapse import Collapse, Span
from .levels import Levels
from .statistic import Statistic


class Structure(ABC):
    """A set of covariance matrices that is closed under scaling, for any number of levels."""

    # Whether it works with d×d matrices, so that the mode's size is limited.
    is_dense: ClassVar[bool] = False

    @abstractmethod
    def on(self, levels: Levels) -> "ModeStructure":
        """The structure on the levels of one mode. `fit` calls this.

        Args:
            levels: The levels.

        Returns:
            The object that fits them.
        """


class ModeStructure(ABC):
    """A structure on the levels of one mode.

    Attributes:
        kind: Its name in a saved file.
        arguments: Those of its constructor, which are saved.
        name: What the summary calls it.
        size: The number of levels.
        count: The number of its free parameters, the scale among them.
        least_fibres: With fewer fibres than this, it has no maximum-likelihood estimate.
        statistic: What it reads of the fibres.
        is_full: Whether it is all positive-definite matrices, which have a conjugate prior.
        heterogeneous: Whether the levels' variances may differ.
        has_local_optima: Whether `best` can depend on where its search starts.
        can_collapse: Whether it has a `collapse` to look for.
    """

    kind: ClassVar[str]
    arguments: dict[str, Any]
    name: str
    size: int
    count: int
    least_fibres: float
    statistic: Statistic
    is_full = False
    heterogeneous = True
    has_local_optima = False
    can_collapse = False

    @abstractmethod
    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """The `B` that minimises `log|B| + tr(B⁻¹U)`, for `U` stated relative to `factor`.

        A search starts from `near`, or else from `factor` if that is in the structure.
        """

    def rivals(self, statistic: Array, factor: Factor) -> list[Factor]:
        """The best few local minima of that loss, other than the one at `factor`."""
        return []

    def scattered_starts(self, statistic: Array, factor: Factor) -> list[Factor]:
        """Rough fits that lie far apart, for when `U` itself was filled in under `factor`."""
        return []

    def collapse(self, span: Span) -> Collapse | None:
        """A relation in the fibres along which its matrix can become singular, if there is one."""
        return None

    @abstractmethod
    def change(self, update: "Update") -> Array:
        """An array whose norm is the root-mean-square relative change that an update makes."""

    @abstractmethod
    def parameters(self, factor: Factor) -> Array:
        """Coordinates of one of its factors, in which steps can be extrapolated."""

    @abstractmethod
    def factor(self, parameters: Array) -> Factor:
        """Undo `parameters`. Outside the structure it raises `LinAlgError`."""


class Update:
    """One factor's best value with the others fixed, which is found only when it is needed."""

    def __init__(self, structure: ModeStructure, statistic: Array, start: Factor) -> None:
        self.structure, self.statistic, self.start = structure, statistic, start

    @cached_property
    def factor(self) -> Factor:
        return self.structure.best(self.statistic, self.start)

    @cached_property
    def change(self) -> Array:
        return self.structure.change(self)

    @property
    def residual(self) -> float:
        change = self.change.ravel()
        return change.dot(change) ** 0.5
