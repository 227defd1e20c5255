"""New observations, put in the order of a fit's modes and levels by their labels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kronmanifold._checks import numeric_array, optional_module
from kronmanifold._types import Array
from kronmanifold._warnings import LabelWarning, warn

from .epochs import from_epochs, is_epochs
from .labels import Labels, Levels, is_data_array, level_texts, levels_of, some
from .netcdf import RANGE_ATTRIBUTES, as_given

_REMEDY = "Select the fit's levels with `sel`, or add absent ones as missing cells with `reindex`."


def _is_text(levels: Levels) -> bool:
    return levels.dtype.kind == "U"


def _comparable(wanted: Levels, given: Levels) -> tuple[Any, Any]:
    """Two pandas indexes whose equal entries are the same level."""
    pandas = optional_module("pandas", "data")
    if wanted.dtype.kind == given.dtype.kind == "f":
        coarser = max(min(wanted.dtype, given.dtype), np.dtype(np.float32))
        wanted, given = wanted.astype(coarser), given.astype(coarser)
    elif _is_text(wanted) and given.dtype.kind in "OS":
        given = np.array(level_texts(given))  # Format 1 saved such labels as their text.
    first, second = (pandas.Index(levels, tupleize_cols=False) for levels in (wanted, given))
    if _is_text(wanted) != _is_text(given):  # pandas would parse text as dates.
        return first.astype(object), second.astype(object)
    return first, second


def is_shuffled_count(levels: Levels | None) -> bool:
    """Whether labels are 0 to n − 1 out of order, so that a count of rows may be meant as them."""
    if levels is None or levels.dtype.kind not in "iuf":
        return False
    count = np.arange(len(levels))
    return np.array_equal(np.sort(levels), count) and not np.array_equal(levels, count)


def order_of(wanted: Levels, given: Levels, subject: str, remedy: str = _REMEDY) -> Array | slice:
    """Where each wanted label is among the given ones."""
    known, offered = _comparable(wanted, given)
    if known.equals(offered):
        return slice(None)
    lacking, extra = (
        [repr(text) for text in level_texts(levels[others.unique().get_indexer(index) < 0])]
        for levels, index, others in ((wanted, known, offered), (given, offered, known))
    )
    if lacking or extra:
        faults = [f"lacks {some(lacking)}"] * bool(lacking)
        faults += [f"has {some(extra)}, which it should not have"] * bool(extra)
        if _is_text(wanted) != _is_text(given):
            faults.append("its labels and the fit's differ in type: text against numbers or dates")
        raise ValueError(f"{subject} {'; and '.join(faults)}. {remedy}")
    if not (known.is_unique and offered.is_unique):
        raise ValueError(
            f"{subject} has labels that repeat, so it must list them in the fit's order."
        )
    return offered.get_indexer(known)


class Aligned(NamedTuple):
    """New observations in the fit's order, and the way back to the caller's."""

    values: Array  # (count, *dims)
    single: bool
    source: Any = None  # the DataArray that was given, if any
    axes: Sequence[Any] = ()  # its dimensions, in the fit's order
    orders: Sequence[Array | slice] = ()

    def like_input(self, arrays: Array, same_units: bool = False) -> Any:
        """The arrays with the input's labels, but none of its packing or ranges."""
        for axis, order in enumerate(self.orders, 1):
            if not isinstance(order, slice):
                arrays = arrays.take(np.argsort(order), axis)
        arrays = arrays[0] if self.single else arrays
        if self.source is None:
            return arrays
        source = self.source
        attrs = {k: v for k, v in source.attrs.items() if same_units and k not in RANGE_ATTRIBUTES}
        result = type(source)(arrays, source.coords, self.axes, source.name, attrs)
        return result.transpose(*source.dims)

    def sample_labels(self) -> Labels:
        """The labels and the coordinates of the observations."""
        if self.source is None:
            return Labels(())
        if self.single:
            fixed = {str(n): c.values[None] for n, c in self.source.coords.items() if not c.ndim}
            return Labels((), covariates=fixed)
        modes = tuple(map(str, self.axes[1:]))
        return replace(Labels.along(self.source, self.axes[0]), names=modes)

    def per_observation(self, values: Array) -> Any:
        if self.single:
            return float(values[0])
        if self.source is None:
            return values
        sample = self.axes[0]
        others = [name for name, c in self.source.coords.items() if c.dims != (sample,)]
        return type(self.source)(values, self.source.drop_vars(others).coords, [sample])


def align(labels: Labels, data: Any, name: str = "Y") -> Aligned:
    if is_epochs(data):
        has_channels = "channel" in (labels.names or ())
        data = from_epochs(data, labels.texts(labels.index("channel")) if has_channels else ())
    data = as_given(data) if is_data_array(data) else data
    if is_data_array(data) and labels.names:
        return _align_labelled(labels, data, labels.names, name)
    if is_data_array(data) or labels.names:
        lacking = "Y has" if labels.names else "The fit's data had"
        warn(f"{lacking} no labels, so Y's modes and levels are matched by position.", LabelWarning)
    values = numeric_array(data, "Y")
    single = values.shape == labels.dims
    if not single and values.shape[1:] != labels.dims:
        raise ValueError(
            f"Y has shape {values.shape}; it must be observations, first, of shape {labels.dims}."
        )
    values = values[None] if single else values
    return Aligned(values, single, *((data, data.dims) if is_data_array(data) else ()))


def _align_labelled(labels: Labels, data: Any, names: tuple[str, ...], argument: str) -> Aligned:
    given = {str(dim): dim for dim in data.dims}
    others = [dim for name, dim in given.items() if name not in names]
    if len(others) > 1 or len(given) - len(others) < len(names):
        raise ValueError(
            f"{argument} has dimensions {data.dims}; it must have {names}, and at most one "
            "more for its observations. Use `rename`."
        )
    axes = [*others, *(given[name] for name in names)]
    values = numeric_array(data.transpose(*axes), argument)
    values = values if others else values[None]
    orders: list[Array | slice] = []
    for mode, wanted in enumerate(labels.levels or ()):
        offered = levels_of(data, given[names[mode]])
        subject = f"In {labels.describe(mode)}, {argument}"
        if wanted is not None and offered is not None:
            orders.append(order_of(wanted, offered, subject))
        elif (size := values.shape[mode + 1]) != labels.dims[mode]:
            raise ValueError(f"{subject} has {size} levels, not {labels.dims[mode]}.")
        else:
            orders.append(slice(None))
            if wanted is not offered:
                warn(
                    f"{subject} or the fit has no labels, so levels are matched by position.",
                    LabelWarning,
                )
        values = values[(slice(None),) * (mode + 1) + (orders[-1],)]
    return Aligned(values, not others, data, axes, orders)
