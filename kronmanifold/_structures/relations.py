"""Exact linear relations among a mode's levels, along which a structure's matrix can collapse."""

from typing import NamedTuple

import numpy as np

from kronmanifold._types import Array


class Collapse(NamedTuple):
    """A relation that leaves a structure with no best matrix.

    Attributes:
        levels: The levels in the relation.
        relation: The relation, in words that follow the levels' names.
        remedy: The advice to the caller.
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
        """An equal span, in at most d rows."""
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
