"""The fitted mean: its coefficients, their uncertainty, and its values at new designs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array
from kronmanifold._data.design import INTERCEPT, Coding
from kronmanifold._data.labels import Labels, some
from kronmanifold._deferred import Deferred
from kronmanifold._model.mean import Columns, Design
from kronmanifold._types import Array

from .estimate import Estimate, JointTest, NoJointTest
from .fitted_data import Record
from .sandwich import Satterthwaite, cell_leverages

# A variance that is this share of its cell's largest, or less, is rounding.
ROUNDING = 1e-14
# A row is undetermined if more than this share of its squared length lies in what is left open.
MOST_UNDETERMINED_SHARE = 1e-9
_TINY = 1e-300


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


STATED = MeanErrors(
    covariance=np.zeros((1, 1)), df=np.array(np.inf), method="none, as the mean was stated"
)


@dataclass(frozen=True)
class FittedMean:
    """A regression of each cell on the q columns of the design.

    It is fitted on a well-scaled *basis* of the caller's design X, namely `X @ columns.transform`,
    and every array here refers to that basis. `rows_of` and `row_of_contrast` translate into it.
    The `coefficients`, `errors` and `record` are worked out on first use.

    Attributes:
        columns: The caller's design.
        average: The design's mean row, of shape `(q,)`.
        inverse_gram: Of shape `(q, q)`, the matrix whose quadratic form is a row's leverage.
        undetermined: Of shape `(*dims, q, q)`, the projection on what a cell's observations leave
            open. It is None if they determine every coefficient.
        pooled: The modes along which the mean is constant.
    """

    columns: Columns
    average: Array
    inverse_gram: Array
    deferred_coefficients: Deferred[Array]
    deferred_errors: Deferred[MeanErrors | None]
    deferred_record: Deferred[Record | None]
    undetermined: Array | None = None
    pooled: tuple[int, ...] = ()

    @property
    def coefficients(self) -> Array:
        """The coefficients of the basis, of shape `(q, *dims)`."""
        return self.deferred_coefficients.get()

    @property
    def errors(self) -> MeanErrors | None:
        """The uncertainty of the coefficients, if it is known."""
        return self.deferred_errors.get()

    @property
    def record(self) -> Record | None:
        """What effects across cells need beside the data. An older file has none."""
        return self.deferred_record.get()

    @property
    def names(self) -> list[str]:
        """Those of the caller's columns."""
        return self.columns.coding.names if self.columns.coding else [INTERCEPT]

    @property
    def is_stated(self) -> bool:
        """Whether the caller gave the mean, so that no observation has any leverage."""
        return not self.inverse_gram.any()

    def at(self, rows: Array) -> Array:
        """The means, of shape `(n, *dims)`, at rows of the basis, of shape `(n, q)`.

        A mean is NaN where the cell's observations do not determine it.
        """
        values = np.tensordot(rows, self.coefficients, 1)
        if self.undetermined is not None:
            values[self.is_undetermined_at(rows)] = np.nan
        return values

    def is_undetermined_at(self, rows: Array) -> Array:
        """The mask of the means that `at` leaves NaN, in a fit that has `undetermined`."""
        assert self.undetermined is not None
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        units = rows / np.maximum(lengths, _TINY)
        return cell_leverages(self.undetermined, units) > MOST_UNDETERMINED_SHARE

    def leverages(self, rows: Array) -> Array:
        """`xᵀ inverse_gram x`, of shape `(n,)`, for each row x of an array of shape `(n, q)`."""
        return np.einsum("ij,ij->i", rows @ self.inverse_gram, rows)

    def rows_of(self, design: Design, labels: Labels, count: int) -> Array:
        """The basis at new observations: a row for each, or one for all if there is no design."""
        if self.columns.coding is not None:
            return self.columns.coding.matrix(design, labels, count) @ self.columns.transform
        if design is not None:
            raise ValueError("design= is for a posterior that was fitted with one.")
        return self.average[None]

    def row_of_contrast(self, weights: str | ArrayLike | Mapping[str, float]) -> Array:
        """A name, weights by name or a weight for each column, as weights on the basis."""
        if isinstance(weights, str):
            weights = {weights: 1}
        if isinstance(weights, Mapping):
            weights = (self.columns.coding or Coding({})).weights(weights)
        by_column = finite_array(weights, "weights")
        if by_column.shape != (len(self.names),):
            raise ValueError(
                f"weights needs one number for each of the columns {some(self.names, 20)}."
            )
        return by_column @ self.columns.transform

    def estimate(
        self, row: Array, labels: Labels, joint: Deferred[JointTest | NoJointTest] | None = None
    ) -> Estimate:
        """The combination `cᵀβ` of each cell's coefficients β, with the standard error `√(cᵀCc)`.

        C is the cell's `errors.covariance`. The standard error and its degrees of freedom are NaN
        where the value is undetermined, or where an estimated mean has no variance but rounding.

        Args:
            row: c, as weights on the basis, of shape `(q,)`.
            labels: Those of the data.
            joint: The test of all the cells together.
        """
        if self.errors is None:
            raise ValueError(
                "This posterior was saved without its mean's standard errors. Refit it."
            )
        covariance = self.errors.covariance
        [values] = self.at(row[None])
        variances = covariance @ row @ row

        has_error = ~np.isnan(values)
        if not self.is_stated:
            traces = np.einsum("...jj", covariance)
            has_error &= variances > ROUNDING * traces * (row @ row)
        standard_errors = np.sqrt(np.where(has_error, variances, np.nan))

        df = self.errors.df
        if isinstance(df, Satterthwaite):
            df = df.of(row)
        df = np.where(has_error, df, np.nan)
        return Estimate(
            values,
            standard_errors,
            df,
            label=labels.arrays,
            method=self.errors.method,
            joint=joint,
            axis_names=[labels.name(mode) for mode in range(values.ndim)],
        )
