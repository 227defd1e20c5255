"""New observations, put in the order of a fit's modes and levels by their labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import numeric_array
from .._types import Array
from .._warnings import warn
from .labels import Labels, is_data_array, level_texts, levels_of, some


def _order_of(wanted: Array, given: Array, subject: str) -> Array | slice:
    """Where each wanted label is among the given ones."""
    if wanted.dtype.kind == given.dtype.kind and wanted.dtype.kind in "mM":
        given = given.astype(wanted.dtype)
    keys, offered = wanted.tolist(), given.tolist()
    if keys == offered:
        return slice(None)
    position = {key: index for index, key in enumerate(offered)}
    known = set(keys)
    lacking = [
        repr(t) for t, key in zip(level_texts(wanted), keys, strict=True) if key not in position
    ]
    extra = [
        repr(t) for t, key in zip(level_texts(given), offered, strict=True) if key not in known
    ]
    if lacking or extra:
        faults = [f"lacks {some(lacking)}"] * bool(lacking)
        faults += [f"has {some(extra)}, which the fit did not have"] * bool(extra)
        if (wanted.dtype.kind == "U") != (given.dtype.kind == "U"):
            faults.append("its labels and the fit's differ in type: text against numbers")
        raise ValueError(
            f"{subject} {'; and '.join(faults)}. Select the fit's levels with `sel`, or add "
            "absent ones as missing cells with `reindex`."
        )
    if len(position) < len(offered) or len(known) < len(keys):
        raise ValueError(
            f"{subject} has labels that repeat, so it must list them in the fit's order."
        )
    return np.array([position[key] for key in keys])


class Aligned(NamedTuple):
    """New observations in the fit's order, and the way back to the caller's."""

    values: Array  # (count, *dims)
    single: bool
    source: Any = None  # the DataArray that was given, if any
    axes: Sequence[Any] = ()  # its dimensions, in the fit's order
    orders: Sequence[Array | slice] = ()

    def like_input(self, arrays: Array) -> Any:
        for axis, order in enumerate(self.orders, 1):
            if not isinstance(order, slice):
                arrays = arrays.take(np.argsort(order), axis)
        arrays = arrays[0] if self.single else arrays
        if self.source is None:
            return arrays
        return self.source.transpose(*self.axes).copy(data=arrays).transpose(*self.source.dims)

    def per_observation(self, values: Array) -> Any:
        if self.single:
            return float(values[0])
        if self.source is None:
            return values
        sample = self.axes[0]
        coords = {name: c for name, c in self.source.coords.items() if c.dims == (sample,)}
        return type(self.source)(values, dims=sample, coords=coords)


def align(labels: Labels, data: Any, name: str = "Y") -> Aligned:
    if is_data_array(data) and labels.names:
        return _align_labelled(labels, data, labels.names, name)
    if is_data_array(data) or labels.names:
        lacking = "Y has" if labels.names else "The fit's data had"
        warn(f"{lacking} no labels, so Y's modes and levels are matched by position.")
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
    values = numeric_array(data.transpose(*axes).values, argument)
    values = values if others else values[None]
    orders: list[Array | slice] = []
    for mode, wanted in enumerate(labels.levels or ()):
        offered = levels_of(data, given[names[mode]])
        subject = f"In {labels.describe(mode)}, {argument}"
        if wanted is not None and offered is not None:
            orders.append(_order_of(wanted, offered, subject))
        elif (size := values.shape[mode + 1]) != labels.dims[mode]:
            raise ValueError(f"{subject} has {size} levels, not {labels.dims[mode]}.")
        else:
            orders.append(slice(None))
            if wanted is not offered:
                warn(f"{subject} or the fit has no labels, so levels are matched by position.")
        values = values[(slice(None),) * (mode + 1) + (orders[-1],)]
    return Aligned(values, not others, data, axes, orders)
