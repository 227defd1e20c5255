"""Observations whose classes are known."""

from typing import NamedTuple, Self

import numpy as np

from kronmanifold._checks import numeric_array
from kronmanifold._data.epochs import from_epochs
from kronmanifold._data.inputs import as_blocks
from kronmanifold._data.labels import is_data_array, some
from kronmanifold._types import Array, Data

# The name of the covariate, and of the dimension, that holds the classes.
CLASS = "class"


class Examples(NamedTuple):
    """Observations in memory, each with its class.

    Attributes:
        data: The observations as `fit` takes them, along the first dimension.
        values: Their bare array, of shape `(n, *dims)`.
        codes: The position of each one's class among the `names`, of shape `(n,)`.
        names: The K classes, as text.
    """

    data: Data
    values: Array
    codes: Array
    names: Array

    @classmethod
    def of(cls, data: Data, codes: Array, names: Array) -> Self:
        """The examples, if they are enough to tell the classes apart."""
        data = from_epochs(data)
        blocks, labels = as_blocks(data, None)
        if CLASS in (labels.names or ()):
            raise ValueError(
                f"X has a mode named {CLASS!r}, which results need for the classes. Use `rename`."
            )
        values = numeric_array(blocks.array, "X")
        if len(codes) != len(values):
            raise ValueError(f"y has {len(codes)} classes, for {len(values)} observations in X.")
        in_memory = data.transpose(labels.sample, ...).compute() if is_data_array(data) else values
        examples = cls(in_memory, values, codes, names)
        examples._check_counts()
        return examples

    def _check_counts(self) -> None:
        if len(self.names) < 2:
            raise ValueError(
                f"y has only one class, {str(self.names[0])!r}. Give observations of two or more."
            )
        counts = self.counts
        if not counts.all():
            unseen = [repr(str(name)) for name in self.names[counts == 0]]
            raise ValueError(
                f"Every cell of X is missing in the class {some(unseen)}. Drop those observations."
            )
        if counts.max() == 1:
            raise ValueError(
                "Each class in y has one observation, so nothing shows how they vary within a "
                "class. Give more observations."
            )

    @property
    def observed_cells(self) -> Array:
        """How many cells each observation has, of shape `(n,)`."""
        return (~np.isnan(self.values)).reshape(len(self.values), -1).sum(axis=1)

    @property
    def counts(self) -> Array:
        """Each class's number of observations that have any cell, of shape `(K,)`."""
        return np.bincount(self.codes[self.observed_cells > 0], minlength=len(self.names))

    @property
    def design(self) -> dict[str, Array]:
        """The design that gives each class a mean of its own."""
        return {CLASS: self.names[self.codes]}

    def at(self, rows: Array) -> Self:
        """Some of the examples, by position."""
        return self._replace(data=self.data[rows], values=self.values[rows], codes=self.codes[rows])
