"""From what a fit made of its observations to the fitted mean."""

from dataclasses import replace

import numpy as np

from kronmanifold._deferred import Deferred
from kronmanifold._inference.solving.refill import under_exact_covariance
from kronmanifold._inference.solving.solution import Solution
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family
from kronmanifold._model.families.exact_gaps import is_affordable
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import UnidentifiedWarning, warn

from .cell_errors import own_grams
from .fitted_mean import STATED, FittedMean, MeanErrors
from .record import Record, record_of
from .standard_errors import mean_errors

# A projection that is not zero has an entry far above the first; those below the second are noise.
_CLEARLY_NOT_ZERO = 1e-3
_ROUNDING = 1e-5


def _undetermined(grams: Array, dims: Dims) -> Array | None:
    """For each cell the projection `I − G⁺G`, or None if all of those are zero."""
    projections = np.eye(grams.shape[-1]) - pseudo_inverse(grams) @ grams
    if not (projections > _CLEARLY_NOT_ZERO).any():
        return None
    projections *= np.abs(projections) > _ROUNDING
    return np.broadcast_to(projections, (*dims, *projections.shape[-2:]))


def _coefficients(expectation: Expectation) -> Array:
    """The fit's coefficients, except that a constant cell borrows nothing from the others."""
    data = expectation.data
    if not data.mean.is_estimated or not data.constant.any():
        return expectation.coefficients
    own = np.where(data.constant, data.coefficients, expectation.coefficients)
    return data.at_all_levels(data.metadata.subspace.select(own))


def fitted_mean(expectation: Expectation) -> FittedMean:
    """The mean under the fit's own covariance, without standard errors."""
    data = expectation.data
    mean = data.mean
    undetermined = None
    if mean.is_estimated:
        undetermined = _undetermined(
            own_grams(data, expectation.weights), data.metadata.labels.dims
        )
    return FittedMean(
        columns=data.columns,
        average=np.ones(1) if mean.design is None else mean.design.mean(axis=0),
        inverse_gram=pseudo_inverse(mean.gram(expectation.weights)) * mean.share,
        deferred_coefficients=Deferred.known(_coefficients(expectation)),
        deferred_errors=Deferred.known(None if mean.is_estimated else STATED),
        deferred_record=Deferred.known(None),
        undetermined=undetermined,
        pooled=mean.pooled,
    )


def needs_exact_covariance(mean: FittedMean, metadata: Metadata) -> bool:
    """Whether a separable covariance that nobody chose could bias the effects, as under dropout."""
    has_design = mean.columns.coding is not None
    return has_design and metadata.cell_counts is not None and not metadata.structured_modes


def can_take_exact_covariance(mean: FittedMean, metadata: Metadata) -> bool:
    """A pooled mean cannot: weights from so free a covariance make its errors too small."""
    return is_affordable(metadata) and not mean.pooled


def posterior_mean(solution: Solution, distribution: Family) -> FittedMean:
    """The mean of a posterior, with its standard errors. All its passes wait for first use."""
    data = solution.data
    mean = fitted_mean(solution.expectation)
    if mean.is_stated:
        return mean
    expectation = Deferred.known(solution.expectation)
    coefficients = mean.deferred_coefficients

    def refitted() -> Expectation:
        with data.read_again():
            return under_exact_covariance(solution, distribution.modelled())

    can_refit = (
        can_take_exact_covariance(mean, data.metadata) and not solution.expectation.is_refilled
    )
    if can_refit and needs_exact_covariance(mean, data.metadata):
        expectation = Deferred(refitted)
        coefficients = Deferred(lambda: _coefficients(expectation.get()))

    def errors() -> MeanErrors:
        with data.read_again():
            return mean_errors(distribution, coefficients.get(), expectation.get())

    def record() -> Record:
        with data.read_again():
            return record_of(expectation.get())

    return replace(
        mean,
        deferred_coefficients=coefficients,
        deferred_errors=Deferred(errors),
        deferred_record=Deferred(record),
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
