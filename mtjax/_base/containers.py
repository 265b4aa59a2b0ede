"""Recordings in other libraries' containers, read by their public attributes.

None of those libraries is imported.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mtjax._base.warn import warn

_TIME_AXES = ("time", "times", "sample", "samples")
_CHANNEL_AXES = ("channel", "channels", "sensor", "station")
_TRIAL_AXES = ("trial", "epoch", "window", "batch", "sample")


class Contents(NamedTuple):
    """A container's snapshots, `(..., N, p)`, with the channels' names and the sample rate."""

    values: np.ndarray
    names: Sequence[str] | None
    sample_rate: float | None


def _of_traces(traces: Sequence[Any]) -> Contents:
    """An ObsPy `Stream`. A gap that `merge` has left is masked."""
    if not traces:
        return Contents(np.empty((0, 0), np.float32), None, None)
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


def rate_of_clock(times: Any) -> float | None:
    """From an xarray coordinate or a pandas index, if it is a time and evenly spaced."""
    values = np.asarray(times.values)
    is_in_seconds = values.dtype.kind in "iuf" and getattr(times, "attrs", {}).get("units") in (
        "s",
        "seconds",
    )
    if len(values) < 2 or not (is_in_seconds or values.dtype.kind in "mM"):
        return None
    steps = np.diff(values) / (1 if is_in_seconds else np.timedelta64(1, "s"))
    is_even = steps.min() > 0 and np.ptp(steps) < steps.min() / 2
    return float(f"{1 / steps.mean():.9g}") if is_even else None


def _is_time(axis: Any) -> bool:
    return str(axis.name).lower() in _TIME_AXES or axis.dtype.kind in "mM"


def _of_xarray(array: Any) -> Contents:
    """A `DataArray` or `Dataset`. Its axes go by their names and labels, or else by position."""
    if hasattr(array, "data_vars"):
        numeric = [name for name, part in array.data_vars.items() if part.dtype.kind in "biufc"]
        array = array[numeric].to_dataarray("channel")
    channels = [axis for axis in array.dims if str(axis).lower() in _CHANNEL_AXES]
    times = [axis for axis in array.dims if _is_time(array[axis])]
    if array.ndim == 2 and not channels:
        others = [axis for axis in array.dims if times and axis != times[-1]]
        channels = [axis for axis in array.dims if array[axis].dtype.kind in "OSU"][-1:] or [
            axis for axis in others if str(axis).lower().rstrip("s") not in _TRIAL_AXES
        ]
    if (
        array.ndim == 2
        and channels
        and not times
        and 4 * array.size < array.sizes[channels[0]] ** 2
    ):
        channels = []  # thousands of stations with three components each are snapshots
    array = array.transpose(..., *channels[:1])  # the other axes keep their order
    has_channels = bool(channels) or (array.ndim > 1 and array.dims[-1] not in times)
    is_named = has_channels and array.dims[-1] in array.coords
    names = array[array.dims[-1]].values.astype(str).tolist() if is_named else None
    along = array.dims[-1 - has_channels :][:1]
    stated = array.attrs.get("sample_rate", array.attrs.get("sampling_rate"))
    number = re.fullmatch(r"([\d.e+]+) ?(Hz)?", str(stated))
    rate = float(number[1]) if number else rate_of_clock(array[along[0]]) if along else None
    return Contents(np.asarray(array.values), names, rate)


def contents_of(x: Any) -> Contents | None:
    """What x holds, if it is one of these containers."""
    if hasattr(type(x), "collect_schema") and not hasattr(type(x), "shape"):
        raise ValueError("A polars LazyFrame holds no values yet. Pass frame.collect().")
    if isinstance(x, np.ndarray) or hasattr(type(x), "columns"):  # a column would pass for a member
        return None
    if hasattr(x, "dims") and hasattr(x, "coords"):
        return _of_xarray(x)
    if hasattr(x, "get_data") and hasattr(x, "ch_names"):
        return _of_mne(x)
    if hasattr(x, "traces"):
        return _of_traces(x.traces)
    return _of_traces([x]) if hasattr(getattr(x, "stats", None), "sampling_rate") else None
