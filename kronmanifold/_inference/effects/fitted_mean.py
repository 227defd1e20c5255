"""The fitted mean: its coefficients, their uncertainty, and its values at new designs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import finite_array
from kronmanifold._data.design import INTERCEPT
from kronmanifold._data.labels import Labels, some
from kronmanifold._inference.estimate import Estimate
from kronmanifold._inference.posterior.contrast_names import weights_by_name
from kronmanifold._model.options import Columns
from kronmanifold._types import Array, Data

from .satterthwaite import Satterthwaite

# A variance that is this share of its cell's largest, or less, is rounding.
ROUNDING = 1e-14


class MeanErrors(NamedTuple):
    """The uncertainty of each cell's coefficients.

    Attributes:
        covariance: It broadcasts to `(*dims, q, q)`, and is zero in a cell that does not vary.
        df: Its degrees of freedom, or what gives them if they depend on the contrast.
        method: A phrase that says how it was made.
    """

    covariance: Array
    df: Array | Satterthwaite
    method: str


STATED = MeanErrors(np.zeros((1, 1)), np.array(np.inf), "none, as the mean was stated")


@dataclass(frozen=True)
class FittedMean:
    """All is stated for the design's well-scaled basis, `X @ columns.transform`.

    Attributes:
        columns: The caller's design.
        coefficients: Of shape `(q, *dims)`.
        average: The design's mean row.
        inverse_gram: The matrix whose quadratic form is a row's leverage.
        errors: The uncertainty of the coefficients, if it is known.
        undetermined: Of shape `(*dims, q, q)`, the projection on what a cell's observations leave
            open.
        pooled: The modes along which the mean is constant.
    """

    columns: Columns
    coefficients: Array
    average: Array
    inverse_gram: Array
    errors: MeanErrors | None = None
    undetermined: Array | None = None
    pooled: tuple[int, ...] = ()

    @property
    def names(self) -> list[str]:
        return self.columns.coding.names if self.columns.coding else [INTERCEPT]

    @property
    def is_stated(self) -> bool:
        """Whether the caller gave the mean, so that no observation has any leverage."""
        return not self.inverse_gram.any()

    def at(self, rows: Array) -> Array:
        """The means of some rows of the basis; NaN where the data do not determine them."""
        values = np.tensordot(rows, self.coefficients, 1)
        if self.undetermined is not None:
            unit = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
            values[np.einsum("...jk,ij,ik->i...", self.undetermined, unit, unit) > 1e-9] = np.nan
        return values

    def leverages(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows @ self.inverse_gram, rows)

    def rows_of(self, design: Any, labels: Labels, count: int) -> Array:
        """The basis at new observations: a row for each, or one for all if there is no design."""
        if self.columns.coding is not None:
            return self.columns.coding.matrix(design, labels, count) @ self.columns.transform
        if design is not None:
            raise ValueError("design= is for a posterior that was fitted with one.")
        return self.average[None]

    def row_of_contrast(self, weights: Any) -> Array:
        """A name, weights by name or a weight for each column, as weights on the basis."""
        if isinstance(weights, str):
            weights = {weights: 1}
        if isinstance(weights, Mapping):
            weights = weights_by_name(weights, self.columns.coding)
        weights = finite_array(weights, "weights")
        if weights.shape != (len(self.names),):
            raise ValueError(
                f"weights needs one number for each of the columns {some(self.names, 20)}."
            )
        return weights @ self.columns.transform

    def estimate(self, row: Array, label: Callable[[Array], Data]) -> Estimate:
        """The combination `row` of each cell's coefficients, with the variance `rowᵀ C row`."""
        if self.errors is None:
            raise ValueError(
                "This posterior was saved without its mean's standard errors. Refit it."
            )
        covariance, df, method = self.errors
        values = self.at(row[None])[0]
        variances = covariance @ row @ row
        is_known = ~np.isnan(values)
        if not self.is_stated:
            is_known &= variances > ROUNDING * np.einsum("...jj", covariance) * (row @ row)
        if isinstance(df, Satterthwaite):
            df = df.of(row)
        spread = np.sqrt(np.where(is_known, variances, np.nan))
        return Estimate(values, spread, np.where(is_known, df, np.nan), label=label, method=method)
