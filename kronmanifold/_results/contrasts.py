"""A contrast of the coefficients as an `Estimate`: in each cell, or combined across cells."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kronmanifold._data.labels import Labels
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._model.mean import pseudo_inverse
from kronmanifold._types import Array, Data
from kronmanifold._warnings import UnidentifiedWarning, warn

from .across_cells import ByModel, Complete, SameData, Solves, WithGaps, same_data
from .combinations import (
    Basis,
    Cells,
    Combinations,
    FreeWeights,
    JointErrors,
    by_cell,
    sparse_kron,
    stated_combinations,
)
from .estimate import (
    BROKEN_RELATION,
    NO_ERRORS,
    SINGULAR_COVARIANCE,
    Estimate,
    JointTest,
    NoJointTest,
    hotelling,
    lack_of_df,
    too_many,
    whitener_of,
)
from .fitted import Fitted
from .fitted_mean import ROUNDING, STATED, FittedMean
from .sandwich import MeanFit, own_grams, pooled_shape, weighting_cost
from .standard_errors import needs_the_model

# The covariance of more combinations than this is not formed.
_MOST_JOINT = 1000
# A sum of weights that is below this share of their sizes is rounding.
_CANCELLED = 1e-12
# A joint test may ignore so many standard errors of an entry. A relation that `rank=` states holds
# only roughly, so even an absent effect breaks it a little.
_MOST_IGNORED = 1
_NEEDS_DATA = NoJointTest("this posterior holds no observations", "Pass data= to contrast.")


class _Uncertainty(NamedTuple):
    """That of r combinations. The arrays have the shape `(r,)`."""

    standard_errors: Array
    df: Array
    method: str
    joint: JointTest | NoJointTest


def _values(fitted: Fitted, row: Array, weights: sparse.csr_array) -> Array:
    """The combinations themselves. One that weighs an undetermined cell is NaN."""
    [in_cells] = fitted.mean.at(row[None])
    values = weights @ in_cells.ravel()
    is_spoilt = np.isnan(values) & (np.diff(weights.indptr) > 1)
    if is_spoilt.any():
        cells = weights[np.flatnonzero(is_spoilt)[:1]].indices
        first = np.unravel_index(cells[np.isnan(in_cells.flat[cells])][0], in_cells.shape)
        warn(
            f"{is_spoilt.sum():,} of the {len(values):,} combinations are NaN, as they weigh a "
            "cell whose observations do not determine this contrast, such as "
            f"{fitted.metadata.labels.describe_cell(list(map(int, first)))}. Give such cells the "
            "weight 0.",
            UnidentifiedWarning,
        )
    return values


def _joined(weights: sparse.csr_array, labels: Labels, pooled: tuple[int, ...]) -> sparse.csr_array:
    """The weights summed over the cells that share a mean, from the shape `(r, p)` to `(r, g)`."""
    matrices = [
        np.ones((size, 1)) if mode in pooled else sparse.eye_array(size)
        for mode, size in enumerate(labels.dims)
    ]
    joining = sparse_kron(matrices)
    sums = weights @ joining
    # Weights such as 0.1, 0.2 and −0.3 cancel, although their sum in floating point is not zero.
    return sums.multiply(abs(sums) > _CANCELLED * (abs(weights) @ joining))


def _joint_errors(fitted: Fitted, same: SameData, row: Array, solves: Solves) -> JointErrors:
    """The method that suits the data. It is that of each cell, but with no limit on size."""
    data = same.dataset
    errors = fitted.mean.errors
    assert errors is not None
    modelled = fitted.distribution.modelled()
    # Where the fibres are too few to pool, no cell has an error, so no combination has either.
    if needs_the_model(data) or math.isinf(weighting_cost(data).inflation):
        return ByModel(data, errors, modelled, row)
    grams = own_grams(data, same.weights)
    fit = MeanFit(data.mean, fitted.mean.coefficients, same.weights, pseudo_inverse(grams))
    if same.record.gaps is None:
        return Complete(same, fit, errors, modelled, row)
    return WithGaps(same, fit, grams, row, solves)


def _roundings(mean: FittedMean, row: Array, weights: sparse.csr_array) -> Array:
    """The variance of each combination that is no more than rounding, as in a single cell."""
    assert mean.errors is not None
    traces = np.einsum("...jj", mean.errors.covariance)
    largest_errors = np.sqrt(np.maximum(traces, 0) * (row @ row))
    by_level = np.broadcast_to(largest_errors, mean.coefficients.shape[1:])
    return ROUNDING * np.square(abs(weights) @ by_level.max(axis=mean.pooled).ravel())


def _over_the_limit(count: int) -> NoJointTest | None:
    if count > _MOST_JOINT:
        return too_many(count, f"one test, which takes at most {_MOST_JOINT:,}")
    return None


class _Plan(NamedTuple):
    """What a joint test takes, and the degrees of freedom of its covariance."""

    basis: Basis
    df: float


class _Combined:
    """r combinations of one contrast, whose weights `on_cells` have the shape `(r, p)`."""

    def __init__(
        self, fitted: Fitted, same: SameData, row: Array, on_cells: sparse.csr_array, solves: Solves
    ) -> None:
        mean = fitted.mean
        metadata = fitted.metadata
        self.values = _values(fitted, row, on_cells)
        self._errors = _joint_errors(fitted, same, row, solves)
        varies = ~np.asarray(same.record.constant.all(mean.pooled)).ravel()
        self._weights = by_cell(_joined(on_cells, metadata.labels, mean.pooled), varies)
        self._roundings = _roundings(mean, row, self._weights)
        deviations = np.sqrt(self._errors.cell_variances) * varies
        shape = pooled_shape(metadata.labels.dims, mean.pooled)
        self._free = FreeWeights.of(self._weights, deviations.reshape(shape), metadata.subspace)
        self._can_vary = ~np.isnan(self.values) & self._free.can_vary

    def plan(self, chosen: Array) -> _Plan | NoJointTest:
        """That of a test of the entries in a mask. It takes no solve and no pass over the data."""
        positions = np.flatnonzero(chosen & self._can_vary)
        if not len(positions):
            return NO_ERRORS
        if refusal := _over_the_limit(len(positions)):
            return refusal
        basis = self._free.independent(positions)
        rank = len(basis.axes)
        df = self._errors.joint_df(self._weights[positions], rank)
        return lack_of_df(rank, df) or _Plan(basis, df)

    def _joint_test(self, plan: _Plan, tested: Array, covariance: Array) -> JointTest | NoJointTest:
        values = self.values[tested]
        ignored = np.abs(plan.basis.remainders(values))
        if (ignored > _MOST_IGNORED * np.sqrt(covariance.diagonal())).any():
            return BROKEN_RELATION
        to_basis = plan.basis.matrix
        left_out = len(self.values) - len(values)
        whitener = whitener_of(to_basis @ covariance @ to_basis.T)
        if whitener is None:
            return SINGULAR_COVARIANCE
        to_white = whitener @ to_basis
        rank = len(to_white)
        df = plan.df
        if rank > 1:  # A single combination keeps its t test.
            df = max(df * self._errors.observed_df_share(self._weights[tested], to_white), rank)
        return hotelling(to_white @ values, df, left_out)

    def uncertainty(self) -> _Uncertainty:
        errors = self._errors
        standard_errors = np.full(len(self.values), np.nan)
        df = np.full(len(self.values), np.nan)
        candidates = np.flatnonzero(self._can_vary)
        weights = self._weights[candidates]
        method = errors.method(weights)
        if not len(candidates):
            return _Uncertainty(standard_errors, df, method, NO_ERRORS)

        # The whole covariance takes far more memory than its diagonal, so only a test gets it.
        plan = self.plan(self._can_vary)
        covariance = errors.covariance(weights) if isinstance(plan, _Plan) else None
        variances = errors.variances(weights) if covariance is None else covariance.diagonal()
        has_error = variances > self._roundings[candidates]
        if not has_error.any():
            return _Uncertainty(standard_errors, df, method, NO_ERRORS)
        tested = candidates[has_error]
        standard_errors[tested] = np.sqrt(variances[has_error])
        df[tested] = errors.df(self._weights[tested])

        if not has_error.all():
            plan = self.plan(~np.isnan(standard_errors))
        if isinstance(plan, NoJointTest):
            return _Uncertainty(standard_errors, df, method, plan)
        if covariance is None:
            covariance = errors.covariance(self._weights[tested])
        else:
            covariance = covariance[np.ix_(has_error, has_error)]
        return _Uncertainty(standard_errors, df, method, self._joint_test(plan, tested, covariance))


def _estimate(combinations: Combinations, values: Array, uncertainty: _Uncertainty) -> Estimate:
    return Estimate(
        centre=values.reshape(combinations.shape),
        spread=uncertainty.standard_errors.reshape(combinations.shape),
        df=uncertainty.df.reshape(combinations.shape),
        label=combinations.label,
        method=uncertainty.method,
        joint=Deferred.known(uncertainty.joint),
        axis_names=combinations.names,
    )


def _of_stated_mean(fitted: Fitted, row: Array, combinations: Combinations) -> Estimate:
    values = _values(fitted, row, combinations.weights)
    df = np.full(len(values), STATED.df)
    return _estimate(
        combinations, values, _Uncertainty(np.zeros(len(values)), df, STATED.method, NO_ERRORS)
    )


def _observations(fitted: Fitted, data: Data) -> SameData:
    """The fit's own observations or, if it has let them go, the caller's. Any `data` is checked."""
    record = fitted.mean.record
    if record is None:
        raise ValueError(
            "This posterior comes from a file of an earlier release, which kept too little of its "
            "data for cells= or data=. Fit the data again, or leave out both."
        )
    given = None if data is None else same_data(data, fitted.metadata, fitted.mean, fitted.weights)
    if fitted.solution is not None:
        with fitted.solution.data.read_again():
            return SameData(fitted.solution.data, record, fitted.solution.expectation.weights)
    if given is None:
        raise ValueError(
            "This posterior was loaded, or has let go of its observations, so cells= needs data=, "
            "the observations that were fitted."
        )
    return given


def _test_of_all_cells(
    fitted: Fitted, same: Deferred[SameData], row: Array, solves: Solves
) -> JointTest | NoJointTest:
    """Each cell's own error is known already, so nothing is solved unless there can be a test."""
    labels = fitted.metadata.labels
    if refusal := _over_the_limit(math.prod(labels.dims)):
        return refusal
    has_error = ~np.isnan(np.ravel(fitted.mean.estimate(row, labels).standard_error))
    with serial_blas():
        cells = stated_combinations({}, labels)
        combined = _Combined(fitted, same.get(), row, cells.weights, solves)
        plan = combined.plan(has_error)
        return plan if isinstance(plan, NoJointTest) else combined.uncertainty().joint


def contrasts(
    fitted: Fitted, rows: Sequence[Array], cells: Cells | None, data: Data = None
) -> list[Estimate]:
    """A `contrast` for each row. They share the check of the data, and the solves for the gaps."""
    mean = fitted.mean
    labels = fitted.metadata.labels
    if mean.is_stated:
        combinations = stated_combinations({} if cells is None else cells, labels)
        return [_of_stated_mean(fitted, row, combinations) for row in rows]
    if cells is None and data is None and fitted.solution is None:
        return [mean.estimate(row, labels, Deferred.known(_NEEDS_DATA)) for row in rows]

    solves = Solves()
    if cells is not None:
        combinations = stated_combinations(cells, labels)
        with serial_blas():
            same = _observations(fitted, data)
            each = (_Combined(fitted, same, row, combinations.weights, solves) for row in rows)
            return [_estimate(combinations, one.values, one.uncertainty()) for one in each]

    observations = Deferred(partial(_observations, fitted, data))
    tests = [
        Deferred(partial(_test_of_all_cells, fitted, observations, row, solves)) for row in rows
    ]
    if data is not None:
        # The caller may change their array later, so it is checked and used at once.
        observations.get()
        for test in tests:
            test.get()
    return [mean.estimate(row, labels, test) for row, test in zip(rows, tests, strict=True)]


def contrast(fitted: Fitted, row: Array, cells: Cells | None, data: Data) -> Estimate:
    """`Posterior.contrast`, for weights `row` on the basis of the design."""
    [estimate] = contrasts(fitted, [row], cells, data)
    return estimate
