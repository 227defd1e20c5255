"""New observations and new levels, as a fit sees them: their order, their design and their mean.

A formula's *variables* are arrays with an axis for the observations and for each mode, of size 1
where they do not vary. New levels get theirs from their labels, and from the caller's table.

A stationary structure holds on any stretch of its series. So a fit is *carried* to the levels of
later or longer observations by building that structure there, with the fitted parameters.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kronmanifold._checks import is_instance
from kronmanifold._data.alignment import Aligned, RowIndex, align, locate
from kronmanifold._data.formula import as_variable
from kronmanifold._data.labels import Labels, Mode, coordinate_values, is_data_array, levels_of
from kronmanifold._data.new_levels import Wanted, wanted_levels
from kronmanifold._deferred import Deferred
from kronmanifold._linalg.factors import DiagonalFactor
from kronmanifold._linalg.operators import Kronecker
from kronmanifold._model.mean import Design
from kronmanifold._model.metadata import Subspace
from kronmanifold._model.noise import NOISES
from kronmanifold._types import Array, Data

from .fitted import Fitted
from .fitted_mean import FittedMean
from .kriging import predicted
from .shared_mean import SharedMean


def _with_coordinates(mean: SharedMean, aligned: Aligned, labels: Labels) -> SharedMean:
    """The mean with the observations' own values of each covariate that lies along a mode."""
    variables = dict(mean.of_modes)
    coordinates = {} if aligned.source is None else aligned.source.coords
    axes = [None, *aligned.axes] if aligned.single else list(aligned.axes)
    for key, coordinate in coordinates.items():
        name = str(key)
        is_covariate = name in mean.formula.levels and name not in (labels.names or ())
        if not is_covariate or set(coordinate.dims) <= {axes[0]}:
            continue
        ordered = coordinate.transpose(*axes, missing_dims="ignore")
        values, _ = as_variable(name, coordinate_values(ordered))
        values = values.reshape([coordinate.sizes.get(dim, 1) for dim in axes])
        for axis, order in enumerate(aligned.orders, 1):
            if values.shape[axis] > 1 and not isinstance(order, slice):
                values = values.take(order, axis)
        variables[name] = values
    return replace(mean, of_modes=variables)


def _new_data(
    fitted: Fitted, Y: Data, design: Design
) -> tuple[Aligned, Array, FittedMean | SharedMean]:
    labels = fitted.metadata.labels
    aligned = align(labels, Y)
    mean = fitted.mean
    if isinstance(mean, SharedMean):
        mean = _with_coordinates(mean, aligned, labels)
    rows = mean.rows_of(design, aligned.sample_labels(), len(aligned.values))
    if isinstance(mean, SharedMean):
        lacking = np.argwhere(np.isnan(rows[..., 0]) & ~np.isnan(aligned.values))
        if len(lacking):
            observation, *cell = lacking[0]
            raise ValueError(
                f"The formula has no value in observation {observation} of Y, "
                f"{labels.describe_cell(cell)}. Correct its covariates, or set that cell to NaN."
            )
    return aligned, rows, mean


def new_data(fitted: Fitted, Y: Data, design: Design) -> tuple[Aligned, Array]:
    """New observations in the fit's order of levels, and their rows of the design."""
    aligned, rows, _ = _new_data(fitted, Y, design)
    return aligned, rows


def _at_levels(mean: SharedMean, name: str, mode: int, levels: Wanted, table: Any) -> SharedMean:
    """A formula's mean at other levels of the mode `name`, without the variables unknown there."""
    axis = mode + 1
    variables = {}
    for variable, values in mean.of_modes.items():
        if values.shape[axis] == 1:
            variables[variable] = values
        elif (levels.fitted >= 0).all():
            variables[variable] = values.take(levels.fitted, axis)
    columns = {str(key): table[key] for key in table if str(key) in mean.formula.levels}
    if name in mean.of_modes and name not in variables and levels.labels is not None:
        columns[name] = levels.labels
    other_axes = [other for other in range(mean.average.ndim) if other != axis]
    for variable, column in columns.items():
        variables[variable] = np.expand_dims(as_variable(variable, column)[0], other_axes)
    average = mean.average.take(np.zeros(len(levels.fitted), int), mode)
    return replace(mean, of_modes=variables, average=average)


def _wanted(fitted: Fitted, mode: int, given: Any) -> tuple[Wanted, Any]:
    """One entry of `at=`, as its levels and its table of a formula's covariates."""
    metadata = fitted.metadata
    labels = metadata.labels
    structure = metadata.structures[mode]
    structure.check_extends(labels.describe(mode))
    table = {}
    if isinstance(fitted.mean, SharedMean) and is_instance(given, "pandas", "DataFrame"):
        name = labels.name(mode)
        table = given = given.set_index(name) if name in given else given
        if structure.takes_coordinates:
            others = [key for key in table if key not in fitted.mean.formula.levels]
            names = structure.coordinate_names
            given = table[names if names and set(names) <= set(table) else others]
        elif RowIndex(table.index, table.index.name).counts_rows(name):
            raise ValueError(
                f"The table in at= needs the labels of the levels, as its index or in a column "
                f"{name!r}."
            )
        else:
            given = table.index
    kept = metadata.subspace.kept[mode]
    return wanted_levels(labels, mode, kept, given, structure.takes_coordinates), table


def _other_stretch(fitted: Fitted, mode: int, Y: Data) -> Wanted | None:
    """The levels of `Y` along a series, if they are not the fit's."""
    labels = fitted.metadata.labels
    if not fitted.metadata.structures[mode].can_move or mode in labels.positions:
        return None
    name = labels.name(mode)
    if labels.of_mode(mode) is not None:
        given = levels_of(Y, name) if is_data_array(Y) else None
    elif is_data_array(Y) and name in Y.dims:
        given = np.arange(Y.sizes[name])
    else:
        shape = np.shape(Y)[-len(labels.dims) :]
        given = np.arange(shape[mode]) if len(shape) == len(labels.dims) else None
    if given is None or len(given) == 0:
        return None
    if len(given) == labels.dims[mode] and (locate(labels.or_positions(mode), given) >= 0).all():
        return None
    kept = fitted.metadata.subspace.kept[mode]
    return wanted_levels(labels, mode, kept, given, takes_coordinates=False)


def _carried_mean(fitted: Fitted, mode: int, levels: Wanted) -> FittedMean | SharedMean:
    mean = fitted.mean
    labels = fitted.metadata.labels
    if isinstance(mean, SharedMean):
        return _at_levels(mean, labels.name(mode), mode, levels, {})
    is_constant = mean.is_stated and not np.ptp(mean.coefficients, axis=mode + 1).any()
    if not (is_constant or mode in mean.pooled):
        raise ValueError(
            f"Y has other levels of {labels.describe(mode)} than the fit, in which each level has "
            "a mean of its own. Give Y the fit's levels, or fit with pool_mean= on that mode, a "
            "constant center= or a formula=."
        )
    first = np.full(len(levels.fitted), fitted.metadata.subspace.kept[mode][0])
    coefficients = Deferred.known(mean.coefficients.take(first, mode + 1))
    undetermined = None if mean.undetermined is None else mean.undetermined.take(first, mode)
    return replace(mean, deferred_coefficients=coefficients, undetermined=undetermined)


def _with_entry(entries: Any, mode: int, entry: object) -> Any:
    return (*entries[:mode], entry, *entries[mode + 1 :])


def _carried(fitted: Fitted, mode: int, levels: Wanted) -> Fitted:
    """As much of the fit as `predicted` needs, on other levels of a series."""
    estimate = fitted.estimate
    metadata = fitted.metadata
    parameters = estimate.parameters_of(mode)
    assert parameters is not None and levels.labels is not None
    structure, order = parameters.structure.moved(levels.fitted, levels.new)
    levels = levels._replace(fitted=levels.fitted[order], labels=levels.labels[order])
    mean = _carried_mean(fitted, mode, levels)

    factor = structure.factor(parameters.values)
    scale = estimate.centre.factors[mode].variances.mean() / factor.variances.mean()
    centre = Kronecker(_with_entry(estimate.centre.factors, mode, factor.scaled(scale)))
    noise = estimate.noise
    if noise is not None:
        if NOISES[noise.kind].is_correlated:
            raise ValueError(
                f"Under noise={noise.kind!r}, nothing says how the noise of other levels is "
                "correlated. Give Y the fit's levels, or fit with 'constant' or 'diagonal'."
            )
        own = noise.covariance.factors[mode].variances
        diagonal = DiagonalFactor(np.where(levels.fitted < 0, own.mean(), own[levels.fitted]))
        factors = _with_entry(noise.covariance.factors, mode, diagonal)
        noise = noise._replace(covariance=Kronecker(factors))
    moved = _with_entry(estimate.parameters, mode, replace(parameters, structure=structure))
    estimate = replace(estimate, centre=centre, noise=noise, parameters=moved)
    estimate = replace(estimate, covariance=estimate.modelled())

    labels = replace(metadata.labels, dims=_with_entry(metadata.labels.dims, mode, len(order)))
    if labels.of_mode(mode) is not None:
        labels = replace(labels, levels=_with_entry(labels.levels, mode, levels.labels))
    kept = _with_entry(metadata.subspace.kept, mode, np.arange(len(order)))
    subspace = Subspace(kept, _with_entry(metadata.subspace.embeddings, mode, None))
    metadata = replace(metadata, labels=labels, subspace=subspace)
    return replace(fitted, estimate=estimate, metadata=metadata, mean=mean)


def _by_mode(labels: Labels, at: Mapping[Mode, Any] | None) -> dict[int, Any]:
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError("at must be a dict from modes to their levels, as in {0: [10, 11]}.")
    by_mode = {labels.index(mode): given for mode, given in at.items()}
    if len(by_mode) < len(at):
        raise ValueError("at names a mode twice, by its index and by its name.")
    return by_mode


def predictions(
    original: Fitted, Y: Data, at: Mapping[Mode, Any] | None, design: Design
) -> tuple[Data, Data]:
    """`Posterior.predict`."""
    labels = original.metadata.labels
    by_mode = _by_mode(labels, at)
    fitted = original
    for mode in by_mode:
        try:
            if stretch := _other_stretch(fitted, mode, Y):
                fitted = _carried(fitted, mode, stretch)
        except ValueError as error:  # The levels of Y are read as those of at= are.
            raise ValueError(str(error).replace("at=", "Y")) from None
    entries = {mode: _wanted(fitted, mode, given) for mode, given in by_mode.items()}
    aligned, rows, mean = _new_data(fitted, Y, design)

    wanted_rows = rows
    if isinstance(mean, SharedMean):
        needed = list(mean.of_modes)
        for mode, (levels, table) in entries.items():
            mean = _at_levels(mean, labels.name(mode), mode, levels, table)
        if unknown := [name for name in needed if name not in mean.of_modes]:
            raise ValueError(
                f"The formula needs {unknown[0]!r} at the new levels. In at=, give a DataFrame "
                "that has their labels as its index, and that column."
            )
        wanted_rows = mean.rows_of(
            design, aligned.sample_labels(), len(aligned.values), mean.of_modes
        )

    wanted = {mode: levels for mode, (levels, _) in entries.items()}
    values, deviations = predicted(original, fitted, aligned.values, rows, wanted, wanted_rows)
    for mode, levels in wanted.items():
        aligned = aligned.at_levels(mode, len(levels.fitted), levels.labels)
    return aligned.like_input(values, True), aligned.like_input(deviations, True)
