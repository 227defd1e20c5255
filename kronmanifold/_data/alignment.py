"""Matching by label: a caller's labels to a mode's, and new observations to a fit's order."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import is_instance, numeric_array
from kronmanifold._types import Array, Data
from kronmanifold._warnings import LabelWarning, warn

from .epochs import from_epochs, is_epochs
from .labels import (
    RANGE_ATTRIBUTES,
    Labels,
    Levels,
    as_given,
    index_labels,
    is_data_array,
    level_texts,
    levels_of,
    quoted,
)

_REMEDY = "Select the fit's levels with `sel`, or add absent ones as missing cells with `reindex`."
# Numbers are one label if they differ by at most this many roundings, and this share of a step.
_ROUNDINGS = 1000
_SHARE_OF_STEP = 1e-3


def is_text(levels: Levels) -> bool:
    return levels.dtype.kind == "U"


def is_numeric(levels: Levels) -> bool:
    return levels.dtype.kind in "fiu"


def as_labels(given: Any, subject: str) -> Levels:
    """A caller's label or labels, in the form that the labels of a mode have."""
    if is_data_array(given):
        given = given.to_index() if given.ndim == 1 else given.values
    if is_instance(given, "pandas", "MultiIndex"):
        return given.to_flat_index()
    if isinstance(given, str) or not np.iterable(given):
        given = np.atleast_1d(given)
    if not hasattr(given, "shape"):
        given = list(given)
    is_of_tuples = isinstance(given, list) and any(isinstance(one, tuple) for one in given)
    if not is_of_tuples:
        array = np.asarray(given)
        if array.ndim != 1:
            raise ValueError(f"{subject} must be a list of labels, not of shape {array.shape}.")
        if array.dtype.kind in "fiuU":
            return array.copy()
    import pandas

    return index_labels(pandas.Index(given, tupleize_cols=False))


def in_kind_of(own: Levels, given: Levels, subject: str) -> Levels:
    """Labels that a caller typed, as the kind of number or time that the mode's `own` are."""
    import pandas

    is_period = hasattr(own, "to_timestamp")
    if is_numeric(own) and is_text(given):
        with contextlib.suppress(ValueError):
            return pandas.to_numeric(given.astype(object))
    if is_numeric(given) or not (is_period or own.dtype.kind in "mM"):
        return given
    with contextlib.suppress(TypeError, ValueError):
        if is_period:
            return pandas.PeriodIndex(given, freq=own.freq)
        if own.dtype.kind == "m":
            return pandas.TimedeltaIndex(given)
        dates = pandas.DatetimeIndex(pandas.to_datetime(given, format="ISO8601"))
        zone = getattr(own, "tz", None)
        if dates.tz is None:
            return dates.tz_localize(zone)
        if zone is not None:
            return dates.tz_convert(zone)
    raise ValueError(
        f"{subject} must give labels like those of the mode, such as {level_texts(own[:1])[0]}, "
        f"and not {quoted(given, 3)}."
    )


def _snapped(given: Array, own: Array) -> Array:
    """The numbers, with each that is one of `own` but for rounding made equal to it."""
    floats = [dtype for dtype in (given.dtype, own.dtype) if dtype.kind == "f"]
    known = np.unique(own[np.isfinite(own)]).astype(float)
    if not floats or not len(known):
        return given
    given = given.astype(float)
    nearest = known[np.searchsorted((known[:-1] + known[1:]) / 2, given)]
    eps = float(np.finfo(min(floats)).eps)
    # Arithmetic errs in proportion to the largest label, as in 0.3 − 3 × 0.1. Storage in a coarser
    # type errs in proportion to the label itself.
    least_step = np.diff(known).min(initial=np.inf)
    of_arithmetic = min(_ROUNDINGS * eps * np.abs(known).max(), _SHARE_OF_STEP * least_step)
    slack = np.maximum(of_arithmetic, eps * np.abs(nearest))
    return np.where(np.abs(given - nearest) <= slack, nearest, given)


def match_keys(own: Levels, given: Levels) -> tuple[list[Any], list[Any]]:
    """Two lists whose equal entries are the same level. Labels match up to rounding."""
    if is_numeric(own) and is_numeric(given):  # Plain arrays must not need pandas.
        sides = [own.tolist(), _snapped(np.asarray(given), np.asarray(own)).tolist()]
    else:
        if is_text(own) and given.dtype.kind in "OS":
            given = np.array(level_texts(given))  # Format 1 saved such labels as their text.
        import pandas

        sides = [list(pandas.Index(side, tupleize_cols=False)) for side in (own, given)]
    own_keys, given_keys = ([key if key == key else None for key in side] for side in sides)
    return own_keys, given_keys


def locate(own: Levels, given: Levels) -> Array:
    """Each given label's index in `own`, up to rounding; −1 unless it is there just once."""
    own_keys, given_keys = match_keys(own, given)
    index_of: dict[object, int] = {}
    for index, key in enumerate(own_keys):
        index_of[key] = -1 if key in index_of else index
    return np.array([index_of.get(key, -1) for key in given_keys], int)


class RowIndex(NamedTuple):
    """The labels of the rows of a caller's table or column, and the name of their dimension."""

    labels: Levels
    name: Hashable

    @classmethod
    def of(cls, table: Any) -> "RowIndex | None":
        """The index of a pandas object or of a `DataArray`'s first dimension, if it has one."""
        if is_instance(table, "pandas", "Series", "DataFrame"):
            return cls(index_labels(table.index), table.index.name)
        if is_data_array(table) and table.ndim and table.dims[0] in table.coords:
            return cls(levels_of(table, table.dims[0]), table.dims[0])
        return None

    def counts_rows(self, dimension: str | None) -> bool:
        """Whether the index is 0 to n − 1, and is not named as the labels of `dimension`."""
        is_named = self.name is not None and str(self.name) == dimension
        return not is_named and np.array_equal(self.labels, range(len(self.labels)))


def is_shuffled_count(levels: Levels | None) -> bool:
    """Whether labels are 0 to n − 1 out of order, so that a count of rows may be meant as them."""
    if levels is None or not is_numeric(levels):
        return False
    count = np.arange(len(levels))
    return np.array_equal(np.sort(levels), count) and not np.array_equal(levels, count)


def order_of(wanted: Levels, given: Levels, subject: str, remedy: str = _REMEDY) -> Array | slice:
    """Each wanted label's index among the given ones, or `slice(None)` if they are in order.

    If the two are not the same labels, the error starts with `subject` and ends with `remedy`.
    """
    wanted_keys, given_keys = match_keys(wanted, given)
    if wanted_keys == given_keys:
        return slice(None)
    index_of = {key: index for index, key in enumerate(given_keys)}
    known = set(wanted_keys)
    lacking = [index for index, key in enumerate(wanted_keys) if key not in index_of]
    extra = [index for index, key in enumerate(given_keys) if key not in known]
    faults = []
    if lacking:
        faults.append(f"lacks {quoted(wanted[lacking])}")
    if extra:
        faults.append(f"has {quoted(given[extra])}, which it should not have")
    if faults:
        if is_text(wanted) != is_text(given):
            faults.append("its labels and the fit's differ in type: text against numbers or dates")
        raise ValueError(f"{subject} {'; and '.join(faults)}. {remedy}")
    if not len(known) == len(wanted) == len(given):
        raise ValueError(
            f"{subject} has labels that repeat, so it must list them in the fit's order."
        )
    return np.array([index_of[key] for key in wanted_keys])


class Aligned(NamedTuple):
    """New observations in the fit's order, and the way back to the caller's.

    Attributes:
        values: The observations, of shape `(count, *dims)`.
        single: Whether one observation was given, with no axis for the observations.
        source: The `DataArray` that was given, if any.
        axes: The source's dimensions, in the fit's order.
        orders: For each mode, where the fit's levels are among the caller's.
    """

    values: Array
    single: bool
    source: Data = None
    axes: Sequence[Hashable] = ()
    orders: Sequence[Array | slice] = ()

    def like_input(self, arrays: Array, same_units: bool = False) -> Data:
        """Arrays of the shape of `values`, in the input's order and with its labels.

        In the `same_units` they also have its attributes, but none of its packing or ranges.
        """
        for axis, order in enumerate(self.orders, 1):
            if not isinstance(order, slice):
                arrays = arrays.take(np.argsort(order), axis)
        if self.single:
            arrays = arrays[0]
        source = self.source
        if source is None:
            return arrays
        attrs = {}
        if same_units:
            attrs = {key: item for key, item in source.attrs.items() if key not in RANGE_ATTRIBUTES}
        result = type(source)(arrays, source.coords, self.axes, source.name, attrs)
        return result.transpose(*source.dims)

    def at_levels(self, mode: int, size: int, levels: Levels | None) -> "Aligned":
        """The way back for arrays that have `size` other levels in a mode, with these labels."""
        source = self.source
        if source is None:
            return self
        dim = self.axes[mode if self.single else mode + 1]
        along = [name for name, coordinate in source.coords.items() if dim in coordinate.dims]
        source = source.drop_vars(along).isel({dim: np.zeros(size, int)})
        if levels is not None:
            is_multi_index = getattr(levels, "nlevels", 1) > 1
            flat = levels.to_flat_index() if is_multi_index else levels
            source = source.assign_coords({dim: (dim, flat)})
        orders = [slice(None) if other == mode else own for other, own in enumerate(self.orders)]
        return self._replace(source=source, orders=orders)

    def sample_labels(self) -> Labels:
        """The labels and the coordinates of the observations."""
        if self.source is None:
            return Labels(())
        if self.single:
            # The covariates of a lone observation are its scalar coordinates.
            coordinates = self.source.coords.items()
            scalars = {str(name): own.values[None] for name, own in coordinates if own.ndim == 0}
            return Labels((), covariates=scalars)
        sample, *modes = self.axes
        return replace(Labels.along(self.source, sample), names=tuple(map(str, modes)))

    def per_observation(self, values: Array) -> Data:
        """One number for each observation, with the input's labels. For a lone one, a float."""
        if self.single:
            return float(values[0])
        source = self.source
        if source is None:
            return values
        sample = self.axes[0]
        others = [name for name in source.coords if source.coords[name].dims != (sample,)]
        return type(source)(values, source.drop_vars(others).coords, [sample])


def align(labels: Labels, data: Data, name: str = "Y") -> Aligned:
    """`data` in the order of a fit with these `labels`: by label if both have any, else as given.

    `name` is what the messages about labels call the data.
    """
    if is_epochs(data):
        has_channels = "channel" in (labels.names or ())
        channels = labels.texts(labels.index("channel")) if has_channels else ()
        data = from_epochs(data, channels)
    source = as_given(data) if is_data_array(data) else None
    if source is not None and labels.names:
        return _align_labelled(labels, source, labels.names, name)
    if source is not None or labels.names:
        lacking = "Y has" if labels.names else "The fit's data had"
        warn(f"{lacking} no labels, so Y's modes and levels are matched by position.", LabelWarning)

    values = numeric_array(data if source is None else source, "Y")
    single = values.shape == labels.dims
    if not single and values.shape[1:] != labels.dims:
        raise ValueError(
            f"Y has shape {values.shape}; it must be observations, first, of shape {labels.dims}."
        )
    axes = () if source is None else source.dims
    return Aligned(values[None] if single else values, single, source, axes)


def _align_labelled(labels: Labels, data: Data, names: tuple[str, ...], argument: str) -> Aligned:
    """Match a `DataArray`'s dimensions to the modes' `names`, and then the levels of each."""
    dim_named = {str(dim): dim for dim in data.dims}
    sample_dims = [dim for name, dim in dim_named.items() if name not in names]
    if len(sample_dims) > 1 or not dim_named.keys() >= set(names):
        raise ValueError(
            f"{argument} has dimensions {data.dims}; it must have {names}, and at most one "
            "more for its observations. Use `rename`."
        )
    axes = sample_dims + [dim_named[name] for name in names]
    values = numeric_array(data.transpose(*axes), argument)
    if not sample_dims:
        values = values[None]

    orders = []
    for mode, size in enumerate(labels.dims):
        wanted = labels.of_mode(mode)
        offered = levels_of(data, dim_named[names[mode]])
        subject = f"In {labels.describe(mode)}, {argument}"
        order: Array | slice = slice(None)
        if wanted is not None and offered is not None:
            order = order_of(wanted, offered, subject)
        elif values.shape[mode + 1] != size:
            raise ValueError(f"{subject} has {values.shape[mode + 1]} levels, not {size}.")
        elif wanted is not None or offered is not None:
            message = f"{subject} or the fit has no labels, so levels are matched by position."
            warn(message, LabelWarning)
        earlier_axes = (slice(None),) * (mode + 1)
        values = values[*earlier_axes, order]
        orders.append(order)
    return Aligned(values, not sample_dims, data, axes, orders)
