"""The fitted mean: its coefficients, their uncertainty, and its values at new designs.

Whatever takes another pass over the data waits for its first use. So does the refit of a mean
with missing values under the exact family's covariance.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from kronmanifold._checks import finite_array
from kronmanifold._data.design import INTERCEPT, Coding
from kronmanifold._data.labels import Labels, some
from kronmanifold._deferred import Deferred, Value
from kronmanifold._model.exact_em import is_affordable, under_exact_covariance
from kronmanifold._model.expectation import Expectation
from kronmanifold._model.family import Family
from kronmanifold._model.mean import Columns, Design, pseudo_inverse
from kronmanifold._model.metadata import Metadata
from kronmanifold._model.solution import Solution
from kronmanifold._types import Array, Data
from kronmanifold._warnings import UnidentifiedWarning, warn

from .estimate import Estimate, JointTest, NoJointTest
from .fitted_data import FittedData, Record
from .hc3 import cell_leverages, own_grams
from .sandwich import MOST_UNDETERMINED_SHARE
from .satterthwaite import Satterthwaite
from .standard_errors import CellErrors, Uncertainty

# A variance that is this share of its cell's largest, or less, is rounding.
ROUNDING = 1e-14
_TINY = 1e-300
# A projection that is not zero has an entry far above the first; those below the second are noise.
_CLEARLY_NOT_ZERO = 1e-3
_PROJECTION_NOISE = 1e-5

STATED = CellErrors(np.zeros((1, 1)), np.array(np.inf), "none, as the mean was stated")


@dataclass(frozen=True)
class FittedMean:
    """A regression of each cell on the q columns of the design.

    It is fitted on a well-scaled *basis* of the caller's design X, namely `X @ columns.transform`,
    and every array here refers to that basis. `rows_of` and `row_of_contrast` translate into it.
    The `coefficients`, `errors` and `record` are worked out on first use.

    Attributes:
        columns: The caller's design.
        average: The design's mean row, of shape `(q,)`.
        inverse_gram: The q×q matrix whose quadratic form is a row's leverage.
        undetermined: Each cell's q×q projection on what its observations leave open, or None if
            they determine every coefficient.
        pooled: The modes along which the mean is constant.
    """

    columns: Columns
    average: Array
    inverse_gram: Array
    deferred_coefficients: Deferred[Array]
    deferred_errors: Deferred[CellErrors | None]
    deferred_record: Deferred[Record | None]
    undetermined: Array | None = None
    pooled: tuple[int, ...] = ()

    @property
    def coefficients(self) -> Array:
        """The coefficients of the basis, of shape `(q, *dims)`."""
        return self.deferred_coefficients.get()

    @property
    def errors(self) -> CellErrors | None:
        """The uncertainty of the coefficients, if it is known."""
        return self.deferred_errors.get()

    @property
    def record(self) -> Record | None:
        """The record of the fitted data. An older file has none."""
        return self.deferred_record.get()

    @property
    def names(self) -> list[str]:
        """The names of the caller's columns."""
        return self.columns.coding.names if self.columns.coding else [INTERCEPT]

    @property
    def is_stated(self) -> bool:
        """Whether the caller gave the mean, so that no observation has any leverage."""
        return not self.inverse_gram.any()

    def work_out(self) -> None:
        """Work out all that waits for the observations."""
        self.deferred_coefficients.get()
        self.deferred_errors.get()
        self.deferred_record.get()

    def labelled_coefficients(self, labels: Labels) -> Data:
        """Each of the caller's columns' effect on each cell."""
        return labels.stacked(self.at(self.columns.transform), "coefficient", self.names)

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
            labels: The labels of the data.
            joint: The test of all the cells together.
        """
        if self.errors is None:
            raise ValueError(
                "This posterior was saved without its mean's standard errors. Refit it."
            )
        covariance = self.errors.covariance
        [values] = self.at(row[None])
        variances = covariance @ row @ row

        df = self.errors.df
        if isinstance(df, Satterthwaite):
            df = df.of_cells(row)
        has_error = ~np.isnan(values) & ~np.isnan(df)
        if not self.is_stated:
            traces = np.einsum("...jj", covariance)
            has_error &= variances > ROUNDING * traces * (row @ row)
        standard_errors = np.sqrt(np.where(has_error, variances, np.nan))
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


def _undetermined(expectation: Expectation) -> Array | None:
    """For each cell the projection `I − G⁺G`, or None if all of those are zero."""
    data = expectation.data
    if not data.mean.is_estimated or (data.mean.design is None and not data.has_missing):
        return None
    grams = own_grams(data, expectation.weights)
    projections = np.eye(grams.shape[-1]) - pseudo_inverse(grams) @ grams
    if not (projections > _CLEARLY_NOT_ZERO).any():
        return None
    projections *= np.abs(projections) > _PROJECTION_NOISE
    return np.broadcast_to(projections, (*data.metadata.labels.dims, *projections.shape[-2:]))


def _coefficients(expectation: Expectation) -> Array:
    """The fit's coefficients, except that a constant cell borrows nothing from the others."""
    data = expectation.data
    if not data.mean.is_estimated or not data.constant.any():
        return expectation.coefficients
    own = np.where(data.constant, data.coefficients, expectation.coefficients)
    return data.at_all_levels(data.metadata.subspace.select(own))


def fitted_mean(expectation: Expectation) -> FittedMean:
    """The mean under the fit's own covariance, without standard errors."""
    mean = expectation.data.mean
    return FittedMean(
        columns=expectation.data.columns,
        average=np.ones(1) if mean.design is None else mean.design.mean(axis=0),
        inverse_gram=pseudo_inverse(mean.gram(expectation.weights)) * mean.share,
        deferred_coefficients=Deferred.known(_coefficients(expectation)),
        deferred_errors=Deferred.known(None if mean.is_estimated else STATED),
        deferred_record=Deferred.known(None),
        undetermined=_undetermined(expectation),
        pooled=mean.pooled,
    )


def needs_exact_covariance(metadata: Metadata) -> bool:
    """Whether a separable covariance that nobody chose could bias the mean, as under dropout."""
    return metadata.cell_counts is not None and not metadata.structured_modes


def can_take_exact_covariance(mean: FittedMean, metadata: Metadata) -> bool:
    """Whether it is affordable. Weights from so free a covariance would overfit a pooled mean."""
    return is_affordable(metadata) and not mean.pooled


def posterior_mean(solution: Solution, distribution: Family) -> FittedMean:
    """The mean of a posterior, with its standard errors and the record of its data."""
    data = solution.data
    mean = fitted_mean(solution.expectation)
    if mean.is_stated:
        return mean

    def on_first_use(compute: Callable[[], Value]) -> Deferred[Value]:
        def with_data() -> Value:
            with data.read_again():
                return compute()

        return Deferred(with_data)

    expectation = Deferred.known(solution.expectation)
    coefficients = mean.deferred_coefficients
    is_biased = needs_exact_covariance(data.metadata) and not solution.expectation.is_refilled
    if is_biased and can_take_exact_covariance(mean, data.metadata):
        expectation = on_first_use(
            lambda: under_exact_covariance(solution, distribution.modelled())
        )
        coefficients = Deferred(lambda: _coefficients(expectation.get()))
    record = Deferred(lambda: Record.of(expectation.get()))

    def errors() -> CellErrors:
        observed = FittedData(data, record.get(), expectation.get().weights)
        return Uncertainty(observed, coefficients.get(), distribution).of_cells()

    return replace(
        mean,
        deferred_coefficients=coefficients,
        deferred_errors=on_first_use(errors),
        deferred_record=on_first_use(record.get),
    )


def warn_of_undetermined(mean: FittedMean, metadata: Metadata) -> None:
    if not mean.columns.coding or mean.undetermined is None:
        return
    places = np.argwhere(mean.is_undetermined_at(mean.columns.transform))
    column, *cell = places[0]
    warn(
        f"A cell's own observations do not determine {len(places):,} of the coefficients, "
        f"which are NaN. The first is {mean.names[column]!r} in "
        f"{metadata.labels.describe_cell(cell)}.",
        UnidentifiedWarning,
    )
