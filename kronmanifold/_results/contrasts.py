"""A contrast of the coefficients, in each cell or across cells, and its joint test.

The joint test of r independent values b, with the estimated covariance V, is Hotelling's:

    bᵀV⁻¹b (η − r + 1) / (η r)  ~  F(r, η − r + 1),

where η is the degrees of freedom of a Wishart matrix that varies as much as V does.

Combinations follow from one another where their weights are dependent, where a pooled mean gives
several cells one value, and where a mode lacks rank. That is judged from the weights, since with
missing values V is singular only roughly.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from kronmanifold._deferred import Deferred
from kronmanifold._linalg.threads import serial_blas
from kronmanifold._types import Array, Data
from kronmanifold._warnings import UnidentifiedWarning, warn

from .combinations import (
    Cells,
    Combinations,
    along_modes,
    by_cell,
    reciprocals,
    stated_combinations,
)
from .estimate import NO_ERRORS, Estimate, JointTest, NoJointTest, hotelling
from .fitted import Fitted
from .fitted_data import FittedData, recognised
from .fitted_mean import ROUNDING, STATED, FittedMean
from .standard_errors import Uncertainty

# The covariance of more combinations than this is not formed.
_MOST_JOINT = 1000
# A sum of weights, or a squared length, that is below this share of its terms is rounding.
_CANCELLED = 1e-12
# A joint test may ignore so many standard errors of an entry. A relation that `rank=` states holds
# only roughly, so even an absent effect breaks it a little.
_MOST_IGNORED = 1

_NEEDS_DATA = NoJointTest("this posterior holds no observations", "Pass data=.")
_SINGULAR = NoJointTest("some entries follow exactly from the others", "Leave those out.")
_BROKEN_RELATION = NoJointTest(
    "the estimates break a linear relation that their errors obey, and a test would miss that "
    "part of the effect",
    "Use cells= to leave out the entries that follow from the others.",
)


def _too_many(count: int, limit: str) -> NoJointTest:
    return NoJointTest(
        f"{count:,} entries are too many for {limit}", "Combine them into fewer with cells=."
    )


def _over_the_limit(count: int) -> NoJointTest | None:
    if count > _MOST_JOINT:
        return _too_many(count, f"one test, which takes at most {_MOST_JOINT:,}")
    return None


def _cell_mean(fitted: Fitted) -> FittedMean:
    """The regression of each cell. A formula's coefficients have no contrast across cells."""
    assert isinstance(fitted.mean, FittedMean)
    return fitted.mean


def _whitener(covariance: Array) -> Array | None:
    """A matrix W with `W V Wᵀ = I` for a covariance V, or None if V is singular."""
    errors = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / errors / errors[:, None])
    if variances[0] <= _CANCELLED * variances[-1]:
        return None
    return (axes / np.sqrt(variances)).T / errors


def _values(fitted: Fitted, row: Array, weights: csr_array) -> Array:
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


def _pooled_weights(fitted: Fitted, weights: csr_array) -> csr_array:
    """The weights summed over the cells that share a mean, from the shape `(r, p)` to `(r, g)`."""
    dims = fitted.metadata.labels.dims
    joining = along_modes(dims, {mode: np.ones((dims[mode], 1)) for mode in fitted.mean.pooled})
    sums = weights @ joining
    # Weights such as 0.1, 0.2 and −0.3 cancel, although their sum in floating point is not zero.
    return sums.multiply(abs(sums) > _CANCELLED * (abs(weights) @ joining))


class _Plan(NamedTuple):
    """A joint test before any solve: k independent combinations of the r, and their η.

    The `axes` are orthonormal rows of shape `(k, r)`, on the standardised combinations.
    """

    axes: Array
    df: float


class _Combined:
    """One contrast `row` in r combinations of the cells, with weights of shape `(r, p)`."""

    def __init__(self, fitted: Fitted, errors: Uncertainty, row: Array, weights: csr_array) -> None:
        cell_errors = _cell_mean(fitted).errors
        assert cell_errors is not None
        self._cell_errors = cell_errors
        self._errors = errors
        self._row = row
        self._values = _values(fitted, row, weights)
        self._weights = by_cell(_pooled_weights(fitted, weights), errors.varies.ravel())

        # The same combinations of the kept cells, with cells and combinations standardised.
        subspace = fitted.metadata.subspace
        deviations = errors.deviations
        self._sizes = np.sqrt(by_cell(self._weights, deviations.ravel()).power(2).sum(axis=1))
        on_kept = self._weights
        if not subspace.is_full:
            on_kept = on_kept @ along_modes(deviations.shape, dict(enumerate(subspace.embeddings)))
        on_kept = by_cell(on_kept, subspace.select(deviations).ravel())
        self._standardised = csr_array(diags_array(reciprocals(self._sizes)) @ on_kept)
        # A relation that every observation obeys cancels on the kept cells.
        is_free = self._standardised.power(2).sum(axis=1) > _CANCELLED
        self._can_vary = is_free & ~np.isnan(self._values)

    def plan(self, chosen: Array) -> _Plan | NoJointTest:
        """The plan of a test of the entries in a mask, or why there can be none."""
        positions = np.flatnonzero(chosen & self._can_vary)
        if not len(positions):
            return NO_ERRORS
        if refusal := _over_the_limit(len(positions)):
            return refusal
        rows = self._standardised[positions]
        lengths, axes = np.linalg.eigh((rows @ rows.T).toarray())
        is_free = lengths > _CANCELLED * lengths[-1]
        axes = np.eye(len(positions)) if is_free.all() else axes[:, is_free].T
        df = self._errors.joint_df(self._weights[positions], self._row, len(axes))
        # Rounding must not decide a tie, as between n − 1 entries and n observations.
        if round(df - len(axes), 6) < 0:
            return _too_many(len(axes), f"{df:,.1f} degrees of freedom")
        return _Plan(axes, df)

    def _joint_test(self, plan: _Plan, tested: Array, covariance: Array) -> JointTest | NoJointTest:
        values = self._values[tested]
        to_basis = plan.axes / self._sizes[tested]
        ignored = values - self._sizes[tested] * (to_basis @ values @ plan.axes)
        if (np.abs(ignored) > _MOST_IGNORED * np.sqrt(covariance.diagonal())).any():
            return _BROKEN_RELATION
        whitener = _whitener(to_basis @ covariance @ to_basis.T)
        if whitener is None:
            return _SINGULAR
        to_white = whitener @ to_basis
        rank = len(to_white)
        df = plan.df
        if rank > 1:  # A single combination keeps its t test.
            df *= self._errors.welch_share(self._weights[tested], self._row, to_white)
        wald = np.square(to_white @ values).sum()
        return hotelling(wald, rank, df, left_out=len(self._values) - len(values))

    def _roundings(self, weights: csr_array) -> Array:
        """The variance of each combination that is no more than rounding, as in a single cell."""
        traces = np.einsum("...jj", self._cell_errors.covariance)
        largest_errors = np.sqrt(np.maximum(traces, 0) * (self._row @ self._row))
        by_cells = np.broadcast_to(largest_errors, self._errors.varies.shape)
        return ROUNDING * np.square(abs(weights) @ by_cells.ravel())

    def _variances_and_test(self) -> tuple[Array, JointTest | NoJointTest]:
        """Each combination's variance, with NaN for one that has no error, and their joint test."""
        variances = np.full(len(self._values), np.nan)
        candidates = np.flatnonzero(self._can_vary)
        if not len(candidates):
            return variances, NO_ERRORS
        weights = self._weights[candidates]
        # The whole covariance takes far more memory than its diagonal, so only a test gets it.
        plan = self.plan(self._can_vary)
        covariance = None
        if isinstance(plan, _Plan):
            covariance = self._errors.covariance(weights, self._row)
            found = covariance.diagonal()
        else:
            found = self._errors.variances(weights, self._row)
        has_error = found > self._roundings(weights)
        tested = candidates[has_error]
        variances[tested] = found[has_error]

        if not has_error.all():
            plan = self.plan(~np.isnan(variances))
        if isinstance(plan, NoJointTest):
            return variances, plan
        if covariance is None:
            covariance = self._errors.covariance(self._weights[tested], self._row)
        else:
            covariance = covariance[np.ix_(has_error, has_error)]
        return variances, self._joint_test(plan, tested, covariance)

    def joint_test(self, has_error: Array) -> JointTest | NoJointTest:
        """The test alone. Nothing is solved unless the entries that have an error allow one."""
        plan = self.plan(has_error)
        return plan if isinstance(plan, NoJointTest) else self._variances_and_test()[1]

    def estimate(self, combinations: Combinations) -> Estimate:
        variances, test = self._variances_and_test()
        tested = np.flatnonzero(~np.isnan(variances))
        df = np.full(len(variances), np.nan)
        if len(tested):
            df[tested] = self._errors.df(self._weights[tested], self._row)
        method = self._errors.method(self._weights[np.flatnonzero(self._can_vary)])
        method = method or self._cell_errors.method
        return _estimate(combinations, self._values, np.sqrt(variances), df, method, test)


def _estimate(
    combinations: Combinations,
    values: Array,
    standard_errors: Array,
    df: Array,
    method: str,
    test: JointTest | NoJointTest,
) -> Estimate:
    return Estimate(
        centre=values.reshape(combinations.shape),
        spread=standard_errors.reshape(combinations.shape),
        df=df.reshape(combinations.shape),
        label=combinations.label,
        method=method,
        joint=Deferred.known(test),
        axis_names=combinations.names,
    )


def _of_stated_mean(fitted: Fitted, row: Array, combinations: Combinations) -> Estimate:
    values = _values(fitted, row, combinations.weights)
    df = np.full(len(values), math.inf)
    return _estimate(combinations, values, np.zeros(len(values)), df, STATED.method, NO_ERRORS)


def _uncertainty(fitted: Fitted, data: Data) -> Uncertainty:
    """The errors from the fit's own observations or, if it has let them go, from the caller's."""
    mean = fitted.mean
    if mean.record is None:
        raise ValueError(
            "This posterior comes from a file of an earlier release, which kept too little of its "
            "data for cells= or data=. Fit the data again, or leave out both."
        )
    solution = fitted.solution
    if data is None and solution is None:
        raise ValueError(
            "This posterior was loaded, or has let go of its observations, so combining cells "
            "needs data=, the observations that were fitted."
        )
    if data is not None:  # They are checked even if the fit's own will serve.
        observed = recognised(data, fitted.metadata, mean.record, fitted.weights, mean.pooled)
    if solution is None:
        return Uncertainty(observed, mean.coefficients, fitted.distribution)
    observed = FittedData(solution.data, mean.record, solution.expectation.weights)
    with solution.data.read_again():
        return Uncertainty(observed, mean.coefficients, fitted.distribution)


def in_combinations(
    fitted: Fitted, weights: csr_array, data: Data
) -> tuple[Uncertainty, csr_array]:
    """The mean's errors, and weights on all the cells in the form that those take."""
    errors = _uncertainty(fitted, data)
    return errors, by_cell(_pooled_weights(fitted, weights), errors.varies.ravel())


def _test_of_all_cells(
    fitted: Fitted, errors: Deferred[Uncertainty], row: Array
) -> JointTest | NoJointTest:
    labels = fitted.metadata.labels
    if refusal := _over_the_limit(math.prod(labels.dims)):
        return refusal
    has_error = ~np.isnan(np.ravel(_cell_mean(fitted).estimate(row, labels).standard_error))
    with serial_blas():
        cells = along_modes(labels.dims, {})
        return _Combined(fitted, errors.get(), row, cells).joint_test(has_error)


def contrasts(
    fitted: Fitted, rows: Sequence[Array], cells: Cells | Combinations | None, data: Data = None
) -> list[Estimate]:
    """A `contrast` for each row. They share the check of the data, and the solves."""
    mean = _cell_mean(fitted)
    labels = fitted.metadata.labels
    if mean.is_stated:
        combinations = stated_combinations({} if cells is None else cells, labels)
        return [_of_stated_mean(fitted, row, combinations) for row in rows]
    if cells is not None:
        combinations = stated_combinations(cells, labels)
        with serial_blas():
            errors = _uncertainty(fitted, data)
            each = (_Combined(fitted, errors, row, combinations.weights) for row in rows)
            return [combined.estimate(combinations) for combined in each]
    if data is None and fitted.solution is None:
        return [mean.estimate(row, labels, Deferred.known(_NEEDS_DATA)) for row in rows]

    shared = Deferred(partial(_uncertainty, fitted, data))
    tests = [Deferred(partial(_test_of_all_cells, fitted, shared, row)) for row in rows]
    if data is not None:
        # The caller may change their array later, so it is checked and used at once.
        shared.get()
        for test in tests:
            test.get()
    return [mean.estimate(row, labels, test) for row, test in zip(rows, tests, strict=True)]


def contrast(fitted: Fitted, row: Array, cells: Cells | None, data: Data) -> Estimate:
    """`Posterior.contrast`, for weights `row` on the basis of the design."""
    [estimate] = contrasts(fitted, [row], cells, data)
    return estimate
