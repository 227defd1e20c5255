"""From what a fit made of its observations to the fitted mean."""

from dataclasses import replace

import numpy as np

from kronmanifold._deferred import Deferred
from kronmanifold._matrices.linalg.threads import serial_blas
from kronmanifold._model.dataset.metadata import Metadata
from kronmanifold._model.families.base import Family
from kronmanifold._model.likelihoods.expectation import Expectation
from kronmanifold._model.means.base import pseudo_inverse
from kronmanifold._types import Array, Dims
from kronmanifold._warnings import UnidentifiedWarning, warn

from .cell_errors import MeanFit, own_grams
from .fitted_mean import STATED, FittedMean, MeanErrors
from .record import Record, record_of
from .standard_errors import mean_errors

# A projection that is not zero has an entry far above the first; those below the second are noise.
_CLEARLY_NOT_ZERO = 1e-3
_ROUNDING = 1e-5


def _undetermined(grams: Array, inverses: Array, dims: Dims) -> Array | None:
    """For each cell the projection `I − G⁺G`, or None if all of those are zero."""
    projections = np.eye(grams.shape[-1]) - inverses @ grams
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


def fitted_mean(expectation: Expectation, distribution: Family | None = None) -> FittedMean:
    """The mean of a fit. It has standard errors only if the `distribution` of Σ is given."""
    data = expectation.data
    mean = data.mean
    weights = expectation.weights
    coefficients = Deferred.known(_coefficients(expectation))
    without_errors = FittedMean(
        columns=data.columns,
        average=np.ones(1) if mean.design is None else mean.design.mean(axis=0),
        inverse_gram=pseudo_inverse(mean.gram(weights)) * mean.share,
        deferred_coefficients=coefficients,
        deferred_errors=Deferred.known(None if mean.is_estimated else STATED),
        deferred_record=Deferred.known(None),
        pooled=mean.pooled,
    )
    if not mean.is_estimated:
        return without_errors

    grams = own_grams(data, weights)
    inverses = pseudo_inverse(grams)
    undetermined = _undetermined(grams, inverses, data.metadata.labels.dims)
    if distribution is None:
        return replace(without_errors, undetermined=undetermined)

    def errors() -> MeanErrors:
        with serial_blas():
            fit = MeanFit(mean, coefficients.get(), weights, inverses)
            return mean_errors(data, distribution, fit, expectation)

    def record() -> Record:
        with serial_blas():
            return record_of(expectation)

    return replace(
        without_errors,
        deferred_errors=Deferred(errors),
        deferred_record=Deferred(record),
        undetermined=undetermined,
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
