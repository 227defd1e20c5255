"""Labels of any type as JSON, and back. Plain dtypes are saved as arrays instead."""

import datetime
import decimal
from collections.abc import Callable
from typing import Any

import numpy as np

from kronmanifold._archive import Archive, require
from kronmanifold._checks import is_instance

from .labels import Labels, Levels

# What the header says of labels that are saved among the arrays.
_AS_ARRAY = "array"


def _zone(zone: datetime.tzinfo | None) -> str | float | None:
    """A time zone's name, or else its fixed offset in seconds."""
    if zone is None:
        return None
    # zoneinfo calls the name `key` and pytz calls it `zone`. dateutil shows only its file's path.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name is None and "zoneinfo/" in repr(zone):
        name = repr(zone).split("zoneinfo/")[1].rstrip("')")
    if name:
        return name
    offset = zone.utcoffset(None) or datetime.timedelta()
    return offset.total_seconds()


def _timestamp(text: str, zone: str | float | None) -> datetime.datetime:
    """A pandas `Timestamp` from its ISO text, in the zone that `_zone` described."""
    import pandas

    time = pandas.Timestamp(text)
    if isinstance(zone, float):
        return time.tz_convert(datetime.timezone(datetime.timedelta(seconds=zone)))
    return time if zone is None else time.tz_convert(zone)


def _encode(label: Any) -> object:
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
        year_to_second = label.timetuple()[:6]
        return ["cftime", label.calendar, *year_to_second, label.microsecond]
    for kind in datetime.date, datetime.time, datetime.timedelta, decimal.Decimal:
        if isinstance(label, kind):
            return [kind.__name__, str(label)]
    return str(label)


def _model_date(calendar: str, *fields: int) -> object:
    """A cftime date, from its calendar and its fields from the year to the microsecond."""
    # Each calendar has its own class, which any date in that calendar shows.
    import xarray

    examples = xarray.date_range("2000-01-01", periods=1, calendar=calendar, use_cftime=True)
    date_class = type(examples[0])
    return date_class(*fields)


def _decode(saved: object) -> object:
    """The label that `_encode` saved."""
    if not isinstance(saved, list):
        return saved
    import pandas

    makers: dict[str, Callable[..., object]] = {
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
    kind = saved[0]
    fields = saved[1:]
    return makers[kind](*fields)


def _encode_index(index: Levels) -> dict[str, object]:
    """A pandas index as JSON: its labels, and what is needed to give it the same type again."""
    saved: dict[str, object] = {
        "labels": [_encode(label) for label in index],
        "is_object": str(index.dtype) == "object",
    }
    if index.nlevels > 1:
        saved["names"] = list(map(str, index.names))
    if hasattr(index, "categories"):
        saved["categories"] = _encode_index(index.categories)
        saved["ordered"] = bool(index.ordered)
    saved["unit"] = getattr(index, "unit", None)
    return saved


def _decode_index(saved: dict[str, Any]) -> Levels:
    """The pandas index that `_encode_index` saved."""
    import pandas

    labels = [_decode(label) for label in saved["labels"]]
    if "names" in saved:
        return pandas.MultiIndex.from_tuples(labels, names=saved["names"])
    if "categories" in saved:
        categories = _decode_index(saved["categories"])
        return pandas.CategoricalIndex(labels, categories, saved["ordered"])
    dtype = object if saved["is_object"] else None
    index = pandas.Index(labels, dtype, tupleize_cols=False)
    return index.as_unit(saved["unit"]) if saved["unit"] else index


def _save_levels(saved: Archive, name: str, levels: Levels | None) -> object:
    """The header's entry for some labels. Those of a plain dtype are saved as the array `name`."""
    if levels is None:
        return None
    if isinstance(levels, np.ndarray):
        saved.arrays[name] = levels
        return _AS_ARRAY
    return _encode_index(levels)


def _load_levels(saved: Archive, name: str, entry: Any) -> Levels | None:
    """The labels for which `_save_levels` gave this entry."""
    if entry == _AS_ARRAY:
        return saved.arrays[name]
    if not entry:
        return entry  # None, unless the file is damaged.
    return _decode_index(entry)


def save_labels(saved: Archive, labels: Labels) -> None:
    """Add the sizes and names of the modes, and the labels of their levels and the observations."""
    entries = []
    for mode, levels in enumerate(labels.levels or ()):
        entries.append(_save_levels(saved, f"levels_{mode}", levels))
    saved.header |= {
        "dims": labels.dims,
        "names": labels.names,
        "sample": labels.sample,
        "levels": entries,
        "observations": _save_levels(saved, "observations", labels.observations),
    }
    for mode, positions in labels.positions.items():
        saved.arrays[f"positions_{mode}"] = positions


def load_labels(saved: Archive) -> Labels:
    """The labels that `save_labels` added, checked against the sizes of the modes."""
    header = saved.header
    sizes = saved.numbers("dims", len(header["dims"]), least=1)
    dims = tuple(map(int, sizes))
    names = header["names"]
    if not names:
        return Labels(dims)
    by_mode = []
    for mode, entry in enumerate(header["levels"]):
        by_mode.append(_load_levels(saved, f"levels_{mode}", entry))
    for name, levels, size in zip(names, by_mode, dims, strict=True):
        require(levels is None or levels.shape == (size,), f"the labels of {name} do not fit it")
    observations = _load_levels(saved, "observations", header["observations"])
    positions = {}
    for mode, size in enumerate(dims):
        if f"positions_{mode}" in saved.arrays:
            positions[mode] = saved.array(f"positions_{mode}", (size,))
    sample = header["sample"]
    return Labels(dims, tuple(names), tuple(by_mode), sample, observations, positions=positions)
