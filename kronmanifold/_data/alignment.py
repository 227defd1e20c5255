"""New observations, put in the order of a fit's modes and levels by their labels."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmanifold._checks import numeric_array, optional_module
from kronmanifold._types import Array, Data
from kronmanifold._warnings import LabelWarning, warn

from .epochs import from_epochs, is_epochs
from .labels import Labels, Levels, is_data_array, level_texts, levels_of, some
from .netcdf import RANGE_ATTRIBUTES, as_given

_REMEDY = "Select the fit's levels with `sel`, or add absent ones as missing cells with `reindex`."


def _is_text(levels: Levels) -> bool:
    return levels.dtype.kind == "U"


def comparable(wanted: Levels, given: Levels) -> tuple[Levels, Levels]:
    """Two pandas indexes whose equal entries are the same level."""
    pandas = optional_module("pandas", "data")
    if wanted.dtype.kind == given.dtype.kind == "f":
        coarser = min(wanted.dtype, given.dtype)
        common = max(coarser, np.dtype(np.float32))  # pandas has no index of float16.
        wanted = wanted.astype(common)
        given = given.astype(common)
    elif _is_text(wanted) and given.dtype.kind in "OS":
        given = np.array(level_texts(given))  # Format 1 saved such labels as their text.
    wanted_index = pandas.Index(wanted, tupleize_cols=False)
    given_index = pandas.Index(given, tupleize_cols=False)
    if _is_text(wanted) != _is_text(given):  # pandas would parse text as dates.
        return wanted_index.astype(object), given_index.astype(object)
    return wanted_index, given_index


def _absent_from(others: Levels, index: Levels, levels: Levels) -> list[str]:
    """The quoted `levels` that are not among `others`. `index` is `levels` made comparable."""
    is_absent = others.unique().get_indexer(index) < 0
    return [repr(text) for text in level_texts(levels[is_absent])]


def is_shuffled_count(levels: Levels | None) -> bool:
    """Whether labels are 0 to n − 1 out of order, so that a count of rows may be meant as them."""
    if levels is None or levels.dtype.kind not in "iuf":
        return False
    count = np.arange(len(levels))
    return np.array_equal(np.sort(levels), count) and not np.array_equal(levels, count)


def order_of(wanted: Levels, given: Levels, subject: str, remedy: str = _REMEDY) -> Array | slice:
    """Where each wanted label is among the given ones, or `slice(None)` if they are in order.

    If the two are not the same labels, the error starts with `subject` and ends with `remedy`.
    """
    wanted_index, given_index = comparable(wanted, given)
    if wanted_index.equals(given_index):
        return slice(None)
    lacking = _absent_from(given_index, wanted_index, wanted)
    extra = _absent_from(wanted_index, given_index, given)
    faults = []
    if lacking:
        faults.append(f"lacks {some(lacking)}")
    if extra:
        faults.append(f"has {some(extra)}, which it should not have")
    if faults:
        if _is_text(wanted) != _is_text(given):
            faults.append("its labels and the fit's differ in type: text against numbers or dates")
        raise ValueError(f"{subject} {'; and '.join(faults)}. {remedy}")
    if not (wanted_index.is_unique and given_index.is_unique):
        raise ValueError(
            f"{subject} has labels that repeat, so it must list them in the fit's order."
        )
    return given_index.get_indexer(wanted_index)


class Aligned(NamedTuple):
    """New observations in the fit's order, and the way back to the caller's.

    Attributes:
        values: The observations, of shape `(count, *dims)`.
        single: Whether one observation was given, with no axis for the observations.
        source: The `DataArray` that was given, if any.
        axes: Its dimensions, in the fit's order.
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
            covariates = {}
            for name, coordinate in self.source.coords.items():
                if coordinate.ndim == 0:
                    covariates[str(name)] = coordinate.values[None]
            return Labels((), covariates=covariates)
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
    is_labelled = is_data_array(data)
    if is_labelled:
        data = as_given(data)
    if is_labelled and labels.names:
        return _align_labelled(labels, data, labels.names, name)
    if is_labelled or labels.names:
        lacking = "Y has" if labels.names else "The fit's data had"
        warn(f"{lacking} no labels, so Y's modes and levels are matched by position.", LabelWarning)

    values = numeric_array(data, "Y")
    single = values.shape == labels.dims
    if single:
        values = values[None]
    elif values.shape[1:] != labels.dims:
        raise ValueError(
            f"Y has shape {values.shape}; it must be observations, first, of shape {labels.dims}."
        )
    if is_labelled:
        return Aligned(values, single, source=data, axes=data.dims)
    return Aligned(values, single)


def _align_labelled(labels: Labels, data: Data, names: tuple[str, ...], argument: str) -> Aligned:
    """Match a `DataArray`'s dimensions to the modes' `names`, and then the levels of each."""
    dim_named = {str(dim): dim for dim in data.dims}
    sample_dims = [dim for name, dim in dim_named.items() if name not in names]
    modes_found = len(dim_named) - len(sample_dims)
    if len(sample_dims) > 1 or modes_found < len(names):
        raise ValueError(
            f"{argument} has dimensions {data.dims}; it must have {names}, and at most one "
            "more for its observations. Use `rename`."
        )
    mode_dims = [dim_named[name] for name in names]
    axes = sample_dims + mode_dims
    values = numeric_array(data.transpose(*axes), argument)
    single = not sample_dims
    if single:
        values = values[None]

    orders = []
    for mode, wanted in enumerate(labels.levels or ()):
        axis = mode + 1
        offered = levels_of(data, mode_dims[mode])
        subject = f"In {labels.describe(mode)}, {argument}"
        order = _level_order(wanted, offered, labels.dims[mode], values.shape[axis], subject)
        earlier_axes = (slice(None),) * axis
        values = values[*earlier_axes, order]
        orders.append(order)
    return Aligned(values, single, data, axes, orders)


def _level_order(
    wanted: Levels | None, offered: Levels | None, wanted_size: int, size: int, subject: str
) -> Array | slice:
    """`order_of` for one mode. If either side has no labels, the levels stay where they are."""
    if wanted is not None and offered is not None:
        return order_of(wanted, offered, subject)
    if size != wanted_size:
        raise ValueError(f"{subject} has {size} levels, not {wanted_size}.")
    if wanted is not None or offered is not None:
        warn(
            f"{subject} or the fit has no labels, so levels are matched by position.", LabelWarning
        )
    return slice(None)
