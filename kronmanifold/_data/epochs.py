"""MNE's `Epochs` as a labelled array."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from kronmanifold._checks import is_instance
from kronmanifold._types import Array

_DIMENSIONS = ("epoch", "channel", "time")


def is_epochs(data: Any) -> bool:
    """Whether the data are `Epochs` or a list of them, as scikit-learn's splits make."""
    if isinstance(data, list | tuple):
        return bool(data) and all(is_instance(part, "mne", "BaseEpochs") for part in data)
    return is_instance(data, "mne", "BaseEpochs")


def from_epochs(data: Any, fitted_channels: Collection[str] = ()) -> Any:
    """Epoch × channel × time, of the data channels that are not bad. Other data are left alone.

    Args:
        data: The caller's data.
        fitted_channels: A posterior's channels, which are kept whatever their type. One that is
            marked as bad is kept as missing values.
    """
    if not is_epochs(data):
        return data
    import xarray

    parts = data if isinstance(data, list | tuple) else [data]
    channels = _channels(parts, fitted_channels)
    # Loading may drop epochs, so it comes before their labels.
    values = [_values(part, channels) for part in parts]
    coordinates = {
        "epoch": np.concatenate([part.selection for part in parts]),
        "channel": channels,
        "time": parts[0].times,
    }
    for name, column in _covariates(parts).items():
        coordinates[name] = ("epoch", column)
    joined = values[0] if len(values) == 1 else np.concatenate(values)
    return xarray.DataArray(joined, coordinates, _DIMENSIONS)


def _values(epochs: Any, channels: list[str]) -> Array:
    """The values of these channels, with NaN throughout each that is marked as bad."""
    values = epochs.get_data(picks=channels, verbose="error")
    is_bad = np.isin(channels, epochs.info["bads"])
    return np.where(is_bad[:, None], np.nan, values) if is_bad.any() else values


def _channels(parts: Sequence[Any], fitted_channels: Collection[str]) -> list[str]:
    first = parts[0]
    for part in parts[1:]:
        if part.ch_names != first.ch_names or not np.array_equal(part.times, first.times):
            raise ValueError("The Epochs in a list must have the same channels and times.")
    bad = {name for part in parts for name in part.info["bads"]}
    kinds = dict(zip(first.ch_names, first.get_channel_types(), strict=True))
    try:
        data_kinds = set(first.get_channel_types(picks="data"))
    except ValueError:  # None is a data channel to MNE, as in a recording of EMG alone.
        data_kinds = set(kinds.values())
    data_kinds -= {"stim", "ref_meg"}
    good = {name for name in kinds if kinds[name] in data_kinds and name not in bad}
    channels = [name for name in kinds if name in good or name in fitted_channels]
    if not channels:
        raise ValueError("The Epochs have no data channel that is not marked as bad.")
    return channels


def _covariates(parts: Sequence[Any]) -> dict[str, Any]:
    """The metadata, and the events' names as `condition` or, if that is taken, as `event`."""
    import pandas

    covariates = {}
    if all(part.metadata is not None for part in parts):
        metadata = pandas.concat([part.metadata for part in parts])
        for name, column in metadata.items():
            if name not in _DIMENSIONS:
                is_factor = column.dtype.name == "category"
                covariates[name] = column.array if is_factor else column.to_numpy()
    events: list[str] = []
    for part in parts:
        event_names = {code: name for name, code in part.event_id.items()}
        events.extend(event_names[code] for code in part.events[:, 2])
    covariates.setdefault("event" if "condition" in covariates else "condition", events)
    return covariates
