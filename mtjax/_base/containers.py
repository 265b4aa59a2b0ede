"""Recordings in other libraries' containers, read by their public attributes.

None of those libraries is imported.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mtjax._base.warn import warn

_TIME_AXES = ("time", "times", "sample", "samples")
_CHANNEL_AXES = ("channel", "channels", "sensor", "station")


class Contents(NamedTuple):
    """A container's snapshots, `(..., N, p)`, with the channels' names and the sample rate."""

    values: np.ndarray
    names: Sequence[str] | None
    sample_rate: float | None


def _of_traces(traces: Sequence[Any]) -> Contents:
    """An ObsPy `Stream`. A gap that `merge` has left is masked."""
    if not traces:
        raise ValueError("The Stream has no traces. Check what was selected or trimmed.")
    first, names = traces[0].stats, [trace.id for trace in traces]
    if len({trace.stats.sampling_rate for trace in traces}) > 1:
        raise ValueError(
            "The Stream's traces have different sample rates. Pass stream.copy().resample(rate)."
        )
    # Traces that start within half a sample are as simultaneous as trimming can make them.
    is_aligned = all(
        len(trace.data) == len(traces[0].data)
        and abs(trace.stats.starttime - first.starttime) * first.sampling_rate <= 0.5
        for trace in traces
    )
    if not is_aligned or len(set(names)) < len(names):
        raise ValueError(
            "The Stream's traces must be one for each channel, over the same times. Pass "
            "stream.copy().merge().trim(start, end, pad=True)."
        )
    is_masked = any(np.ma.is_masked(trace.data) for trace in traces)
    values = (np.ma if is_masked else np).stack([trace.data for trace in traces], 1)
    return Contents(values, names if names != ["..."] else None, float(first.sampling_rate))


def _of_mne(data: Any) -> Contents:
    """An MNE `Raw`, `Epochs` or `Evoked`, without the triggers, which would give the class away."""
    kinds = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    names = [name for name, kind in kinds.items() if kind != "stim"]
    if triggers := [name for name in kinds if name not in names]:
        warn(
            f"The trigger channels {triggers} are left out. To keep one, pass get_data().T instead."
        )
    return Contents(data.get_data(picks=names).swapaxes(-1, -2), names, float(data.info["sfreq"]))


def _rate_of_axis(times: Any) -> float | None:
    """From an xarray coordinate that is evenly spaced, and says that it is a time."""
    values = np.asarray(times.values)
    is_in_seconds = values.dtype.kind in "iuf" and times.attrs.get("units") in ("s", "seconds")
    if len(values) < 2 or not (is_in_seconds or values.dtype.kind in "mM"):
        return None
    steps = np.diff(values) / (1 if is_in_seconds else np.timedelta64(1, "s"))
    is_even = steps.min() > 0 and np.ptp(steps) < steps.min() / 2
    return float(f"{1 / steps.mean():.9g}") if is_even else None


def _of_xarray(array: Any) -> Contents:
    """A `DataArray` or `Dataset`. Its axes go by their names and labels, or else by position."""
    array = array.to_array("channel") if hasattr(array, "data_vars") else array
    labelled = [axis for axis in array.dims if axis in array.coords]
    times = [axis for axis in array.dims if str(axis).lower() in _TIME_AXES]
    times = times or [axis for axis in labelled if array[axis].dtype.kind in "mM"]
    channels = [axis for axis in array.dims if str(axis).lower() in _CHANNEL_AXES]
    if array.ndim == 2 and not channels:
        others = [axis for axis in array.dims if times and axis != times[0]]
        channels = others or [axis for axis in labelled if array[axis].dtype.kind in "OSU"][-1:]
    if channels:
        array = array.transpose(..., *times[:1], channels[0])
    last = array.dims[-1] if array.ndim > 1 and array.dims[-1] not in times else None
    names = [str(label) for label in array[last].values] if last in labelled else None
    rate = _rate_of_axis(array[times[0]]) if times else None
    stated = array.attrs.get("sample_rate", array.attrs.get("sampling_rate"))
    return Contents(np.asarray(array.values), names, float(stated) if stated else rate)


def contents_of(x: Any) -> Contents | None:
    """What x holds, if it is one of these containers."""
    if isinstance(x, np.ndarray) or hasattr(type(x), "columns"):  # a column would pass for a member
        return None
    if hasattr(x, "dims") and hasattr(x, "coords"):
        return _of_xarray(x)
    if hasattr(x, "get_data") and hasattr(x, "ch_names"):
        return _of_mne(x)
    if hasattr(x, "traces"):
        return _of_traces(x.traces)
    return _of_traces([x]) if hasattr(getattr(x, "stats", None), "sampling_rate") else None
