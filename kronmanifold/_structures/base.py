"""What every structure can do, the full one included."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, SupportsIndex, TypeVar

import numpy as np

from kronmanifold._linalg.dense import cholesky, identity, symmetrize
from kronmanifold._linalg.factors import Cholesky, Factor
from kronmanifold._linalg.memo import cached_property
from kronmanifold._pickling import reduced
from kronmanifold._types import Array
from kronmanifold._variational.statistic import GRAM, Statistic

from .levels import Extension, ModeLevels, NewLevels
from .uncertainty import ParameterUncertainty

if TYPE_CHECKING:
    from .parametrised import Parametrised


class Collapse(NamedTuple):
    """A relation that leaves a structure with no best matrix.

    Attributes:
        levels: The levels in it.
        relation: What they do, in words that follow their names.
        remedy: What to do about it.
    """

    levels: Array
    relation: str = "obey an exact linear relation"
    remedy: str = "Drop one of those levels"


class Span(NamedTuple):
    """The space that a mode's fibres span.

    Attributes:
        rows: An m×d array with the same Gram matrix as the fibres.
        fibres: The number of independent fibres. Any more levels than that are related by chance.
        tolerance: The share of a level's variance that counts as none.
    """

    rows: Array
    fibres: int
    tolerance: float

    def compressed(self) -> "Span":
        """The same span, in at most d rows."""
        if len(self.rows) <= self.rows.shape[1]:
            return self
        return self._replace(rows=np.asarray(np.linalg.qr(self.rows, mode="r")))

    def joined(self, other: "Span") -> "Span":
        """The span of the fibres of both."""
        rows = np.concatenate([self.rows, other.rows])
        return Span(rows, self.fibres + other.fibres, self.tolerance).compressed()

    def can_judge(self, levels: int) -> bool:
        """Whether a relation among this many levels would be more than chance."""
        every_level_varies = bool(self.rows.any(axis=0).all())
        return self.fibres > levels + 1 and every_level_varies

    def standardised(self) -> Array:
        """The rows, with each level scaled to a sum of squares of 1."""
        return self.rows / np.linalg.norm(self.rows, axis=0)

    def are_related(self, columns: Array) -> Array:
        """For a stack of m×k arrays, whether each one's columns are linearly dependent."""
        norms = np.linalg.norm(columns, axis=-2, keepdims=True)
        singular_values = np.linalg.svd(columns / norms, compute_uv=False)
        has_too_few_rows = columns.shape[-2] < columns.shape[-1]
        return (singular_values[..., -1] ** 2 < self.tolerance) | has_too_few_rows

    def common_signal(self, heterogeneous: bool) -> Collapse | None:
        """The collapse of levels that are all equal or, if `heterogeneous`, all proportional."""
        rows = self.standardised() if heterogeneous else self.rows
        differences = rows - rows[:, :1]
        if np.square(differences).sum() > self.tolerance * np.square(rows).sum():
            return None
        return Collapse(np.arange(rows.shape[1]), "all vary as one", "Keep only one of them")


# Manifolds are defined in a folder that this one cannot import.
Manifold = TypeVar("Manifold")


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
    def on(self, levels: ModeLevels) -> "ModeStructure":
        """The structure on the levels of one mode. `fit` calls this.

        Args:
            levels: The levels.

        Returns:
            The object that fits them.
        """

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return reduced(self, "kronmanifold.structures", protocol)


class ModeStructure(ABC):
    """A structure on the levels of one mode.

    It fits a matrix B to the mean outer product U of the mode's fibres. Its loss is
    `log|B| + tr(B⁻¹U)`. An argument `statistic` is what it reads of U, relative to `factor`.

    Attributes:
        name: What the summary calls it.
        size: The number of levels.
        count: The number of its free parameters, the scale among them.
        least_fibres: With fewer fibres than this, it has no maximum-likelihood estimate.
        statistic: What it reads of the fibres.
        wishart_order: The order of its inverse-Wishart prior and posterior under mean-field.
            It is 0 if it has none, and its parameters are maximised instead.
        regressors: The number of other levels on which its fit regresses a level freely. Each
            takes a degree of freedom from the fibres. A few shared parameters count as none.
        can_lose_rank: Whether the fit may drop the levels that the others determine. Its
            statistic is then the Gram matrix, in which such levels are sought.
        heterogeneous: Whether the levels' variances may differ.
        has_local_optima: Whether `best` can depend on where its search starts.
        can_collapse: Whether it has a `collapse` to look for.
        bridges_levels: Whether the other levels determine the covariances of an unobserved one.
        takes_coordinates: Whether new levels are given by their coordinates, and not by labels.
    """

    name: str
    size: int
    count: int
    least_fibres: float
    statistic: Statistic
    wishart_order = 0
    regressors = 0
    can_lose_rank = False
    heterogeneous = True
    has_local_optima = False
    can_collapse = False
    bridges_levels = False
    takes_coordinates = False

    # Fitting by updates.

    @abstractmethod
    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """The matrix that minimises the loss.

        A search starts from `near`, or else from `factor` if that is in the structure.
        """

    def nearest(self, factor: Factor, diagonal: Factor) -> Factor:
        """Its best fit to any factor, given a diagonal one in the same units."""
        return self.best(self.statistic.of_factor(factor, diagonal), diagonal)

    def rivals(self, statistic: Array, factor: Factor) -> list[Factor]:
        """The best few local minima of the loss, other than the one at `factor`."""
        return []

    def scattered_starts(self, statistic: Array, factor: Factor) -> list[Factor]:
        """Rough fits that lie far apart, for when U itself was filled in under `factor`."""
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

    # Fitting on a manifold, whose points have one entry for each mode.

    @abstractmethod
    def entry_of(self, factor: Factor) -> Array:
        """A new array that stands for one of its factors in a point."""

    @abstractmethod
    def factor_of(self, entry: Array) -> Factor:
        """Undo `entry_of`. Outside the structure it raises `LinAlgError`."""

    @abstractmethod
    def gradient(self, statistic: Array, factor: Factor) -> Array:
        """The derivative of the loss by the entry, at `factor`."""

    @abstractmethod
    def manifold(
        self, of_matrices: Manifold, of_parameters: "Callable[[Parametrised], Manifold]"
    ) -> Manifold:
        """The manifold of its entries.

        Args:
            of_matrices: That of all positive-definite matrices of its size.
            of_parameters: Makes that of a structure's vectors of parameters.
        """

    # Reporting.

    def estimate(self, factor: Factor, log_scale: float) -> ParameterUncertainty | None:
        """The parameters to report for `exp(log_scale)` times a factor, if it reports any.

        They have no spread yet: the caller knows how many fibres they rest on.
        """
        return None

    def boundary_names(self, factor: Factor) -> list[str]:
        """The names of the reported quantities that a factor has at an end of their range."""
        return []

    # Predicting.

    def check_extends(self, mode: str) -> None:
        """Raise `ValueError` unless it has an `extension`. `mode` is in words for the message."""
        raise ValueError(
            f"The {self.name} structure of {mode} says nothing of other levels. Leave that mode "
            "out of at=, or fit it as 'matern', 'ar1' or 'exchangeable', with one variance for all "
            "its levels."
        )

    def extension(self, parameters: Array, new: NewLevels) -> Extension:
        """Its covariance with new levels, as their regression on the fitted ones."""
        raise NotImplementedError


class Update:
    """One factor's best value with the others fixed, which is found only when it is needed.

    Attributes:
        structure: The mode's structure.
        statistic: What it reads of U, relative to `start`.
        start: The factor before the update.
    """

    def __init__(self, structure: ModeStructure, statistic: Array, start: Factor) -> None:
        self.structure = structure
        self.statistic = statistic
        self.start = start

    @cached_property
    def factor(self) -> Factor:
        return self.structure.best(self.statistic, self.start)

    @cached_property
    def change(self) -> Array:
        return self.structure.change(self)

    @property
    def residual(self) -> float:
        """The root-mean-square relative change that it makes."""
        change = self.change.ravel()
        return change.dot(change) ** 0.5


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


def unwhitened(gradient: Array, factor: Factor) -> Array:
    """A gradient G by the whitened matrix as one by the matrix: `L⁻ᵀ G L⁻¹`, for the root L."""
    return symmetrize(factor.whitener.T.dot(gradient).dot(factor.whitener))


class FullMode(ModeStructure):
    """All positive-definite matrices of one size.

    Its statistic is `W = L⁻¹ U L⁻ᵀ`, where L is the factor's root. Steps are extrapolated in the
    root, and a point of a manifold holds the matrix itself.
    """

    name = "full"
    statistic = GRAM
    can_lose_rank = True

    def __init__(self, size: int) -> None:
        self.size = size
        self.count = size * (size + 1) // 2
        self.least_fibres = size
        self.wishart_order = size
        self.regressors = size - 1

    def best(self, statistic: Array, factor: Factor, near: Factor | None = None) -> Factor:
        """U itself, whose root is L times that of W."""
        return Cholesky(factor.root.dot(cholesky(statistic)))

    def nearest(self, factor: Factor, diagonal: Factor) -> Factor:
        return factor

    def change(self, update: Update) -> Array:
        """`(W − I) / √d`."""
        return (update.statistic - identity(self.size)) * self.size**-0.5

    def parameters(self, factor: Factor) -> Array:
        return factor.root

    def factor(self, parameters: Array) -> Factor:
        if not parameters.diagonal().min() > 0:
            raise np.linalg.LinAlgError("The root has left the positive-definite matrices.")
        return Cholesky(parameters)

    def entry_of(self, factor: Factor) -> Array:
        return factor.matrix.copy()

    def factor_of(self, entry: Array) -> Factor:
        return Cholesky.of(symmetrize(entry))

    def gradient(self, statistic: Array, factor: Factor) -> Array:
        """`L⁻ᵀ (I − W) L⁻¹`."""
        return unwhitened(identity(self.size) - statistic, factor)

    def manifold(
        self, of_matrices: Manifold, of_parameters: "Callable[[Parametrised], Manifold]"
    ) -> Manifold:
        return of_matrices
