"""MNE's `Epochs` as a labelled array."""

from typing import Any

from .._checks import is_instance, optional_module


def from_epochs(data: Any) -> Any:
    """Epoch × channel × time, without bad and trigger channels. Other data are left alone."""
    if not is_instance(data, "mne", "BaseEpochs"):
        return data
    kinds = zip(data.ch_names, data.get_channel_types(), strict=True)
    names = [name for name, kind in kinds if kind != "stim" and name not in data.info["bads"]]
    values = data.get_data(picks=names, verbose="error")  # Loading may drop epochs, so it is first.
    conditions = {code: name for name, code in data.event_id.items()}
    coords = {"epoch": data.selection, "channel": names, "time": data.times}
    coords["condition"] = "epoch", [conditions[code] for code in data.events[:, 2]]
    array = optional_module("xarray", "data").DataArray(values, coords, list(coords)[:3])
    for name, column in () if data.metadata is None else data.metadata.items():
        if name not in coords:
            array = array.assign_coords({name: ("epoch", column.to_numpy())})
    return array
