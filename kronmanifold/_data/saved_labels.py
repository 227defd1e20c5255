"""Labels of any type as JSON, and back. Plain dtypes are saved as arrays instead."""

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._checks import is_instance, optional_module

from .labels import Labels, Levels


def _zone(zone: Any) -> str | float | None:
    """A time zone's name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and "zoneinfo/" in repr(zone):
        name = repr(zone).split("zoneinfo/")[1].rstrip("')")
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _timestamp(text: str, zone: str | float | None) -> Any:
    time = optional_module("pandas", "data").Timestamp(text)
    if isinstance(zone, float):
        return time.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
    return time if zone is None else time.tz_convert(zone)


def _encode(label: Any) -> Any:
    """A label as a JSON scalar, or as a list that starts with its type."""
    if isinstance(label, np.generic) and label.dtype.kind not in "mM":
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return ["tuple", *map(_encode, label)]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    if isinstance(label, datetime.datetime):
        return ["datetime", label.isoformat(), _zone(label.tzinfo)]
    if is_instance(label, "pandas", "Period"):
        return ["period", label.ordinal, label.freqstr]
    if is_instance(label, "pandas", "Interval"):
        return ["interval", _encode(label.left), _encode(label.right), label.closed]
    if is_instance(label, "cftime", "datetime"):
        return ["cftime", label.calendar, *label.timetuple()[:6], label.microsecond]
    for kind in datetime.date, datetime.time, datetime.timedelta, decimal.Decimal:
        if isinstance(label, kind):
            return [kind.__name__, str(label)]
    return str(label)


def _model_date(calendar: str, *fields: int) -> Any:
    index = optional_module("xarray", "data").date_range(
        "2000-01-01", periods=1, calendar=calendar, use_cftime=True
    )
    return type(index[0])(*fields)


def _decode(saved: Any) -> Any:
    if not isinstance(saved, list):
        return saved
    pandas = optional_module("pandas", "data")
    makers: dict[str, Callable[..., Any]] = {
        "tuple": lambda *items: tuple(map(_decode, items)),
        "bytes": bytes.fromhex,
        "datetime": _timestamp,
        "period": lambda ordinal, freq: pandas.Period(ordinal=ordinal, freq=freq),
        "interval": lambda left, right, end: pandas.Interval(_decode(left), _decode(right), end),
        "cftime": _model_date,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "timedelta": pandas.Timedelta,
        "Decimal": decimal.Decimal,
    }
    return makers[saved[0]](*saved[1:])


def _encode_index(index: Levels) -> dict[str, Any]:
    saved = {
        "labels": [_encode(label) for label in index],
        "is_object": str(index.dtype) == "object",
    }
    if index.nlevels > 1:
        saved["names"] = list(map(str, index.names))
    if hasattr(index, "categories"):
        saved |= {"categories": _encode_index(index.categories), "ordered": bool(index.ordered)}
    return saved | {"unit": getattr(index, "unit", None)}


def _decode_index(saved: dict[str, Any]) -> Levels:
    pandas, labels = optional_module("pandas", "data"), list(map(_decode, saved["labels"]))
    if "names" in saved:
        return pandas.MultiIndex.from_tuples(labels, names=saved["names"])
    if "categories" in saved:
        return pandas.CategoricalIndex(labels, _decode_index(saved["categories"]), saved["ordered"])
    index = pandas.Index(labels, object if saved["is_object"] else None, tupleize_cols=False)
    return index.as_unit(saved["unit"]) if saved["unit"] else index


def _save_levels(saved: Archive, name: str, levels: Levels | None) -> Any:
    if isinstance(levels, np.ndarray):
        saved.arrays[name] = levels
        return "array"
    return None if levels is None else _encode_index(levels)


def _load_levels(saved: Archive, name: str, entry: Any) -> Levels | None:
    return saved.arrays[name] if entry == "array" else entry and _decode_index(entry)


def save_labels(saved: Archive, labels: Labels) -> None:
    levels = [_save_levels(saved, f"levels_{k}", one) for k, one in enumerate(labels.levels or ())]
    saved.header |= {
        "dims": labels.dims,
        "names": labels.names,
        "sample": labels.sample,
        "levels": levels,
    }
    saved.header["observations"] = _save_levels(saved, "observations", labels.observations)


def load_labels(saved: Archive) -> Labels:
    header = saved.header
    dims = tuple(map(int, saved.numbers("dims", len(header["dims"]), least=1)))
    if not header["names"]:
        return Labels(dims)
    levels = tuple(
        _load_levels(saved, f"levels_{k}", one) for k, one in enumerate(header["levels"])
    )
    for name, one, size in zip(header["names"], levels, dims, strict=True):
        require(one is None or one.shape == (size,), f"the labels of {name} do not fit it")
    observations = _load_levels(saved, "observations", header["observations"])
    return Labels(dims, tuple(header["names"]), levels, header["sample"], observations)
