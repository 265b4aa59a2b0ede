"""Recordings in other libraries' containers, read by their public attributes.

None of those libraries is imported.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtjax._base.warn import warn

# It may end in a unit, as time_s and t (ms) do.
_TIME = re.compile(r"(t|times?|time_?steps?)([ _]\W?([mµun]?s|sec|seconds)\W?)?", re.IGNORECASE)
_SAMPLE_AXES = ("sample", "samples")
_CHANNEL_AXES = ("channel", "sensor", "station")
_TRIAL_AXES = ("trial", "epoch", "window", "batch", "sample")
# What MNE marks where it joins recordings, and EEGLAB where it has cut a piece out.
_BOUNDARY = re.compile(r"edge|((bad|edge)[ _])?boundary", re.IGNORECASE)
# A skew of so many samples moves the phase by under 4° at any frequency.
LEAST_SKEW = 0.02
NO_TIMES = (np.nan, np.nan)


class Contents(NamedTuple):
    """A container's snapshots, `(..., N, p)`, and what it declares of them.

    Attributes:
        clock: the coordinate or index along the snapshots.
        joins: the rows at which separate recordings were put together.
        bad: the channels that are marked as bad.
        ends: the times of the first and last snapshot in seconds, if there is no clock to say.
    """

    values: np.ndarray
    names: Sequence[str] | None
    sample_rate: float | None
    clock: Any = None
    joins: Sequence[int] = ()
    bad: Sequence[str] = ()
    ends: tuple[float, float] = NO_TIMES


def _of_traces(traces: Sequence[Any]) -> Contents:
    """An ObsPy `Stream`. A gap that `merge` has left is masked."""
    if not traces:
        return Contents(np.empty((0, 0), np.float32), None, None)
    first, names = traces[0].stats, [trace.id for trace in traces]
    if len({trace.stats.sampling_rate for trace in traces}) > 1:
        raise ValueError(
            "The Stream's traces have different sample rates. Pass stream.copy().resample(rate)."
        )
    # Traces that start within a sample are as simultaneous as trimming can make them.
    skews = [(trace.stats.starttime - first.starttime) * first.sampling_rate for trace in traces]
    is_aligned = len({len(trace.data) for trace in traces}) == 1 and np.ptp(skews) < 1
    if not is_aligned or len(set(names)) < len(names):
        raise ValueError(
            "The Stream's traces must be one for each channel, over the same times. Pass "
            "stream.copy().merge().trim(start, end, pad=True)."
        )
    if np.ptp(skews) > LEAST_SKEW:
        warn(
            f"The Stream's traces start up to {np.ptp(skews):.2f} samples apart, and are taken as "
            "simultaneous, which turns a bearing. Align them: stream.interpolate(rate, 'lanczos', "
            "starttime=latest_start, a=20), and then trim them to one length."
        )
    is_masked = any(np.ma.is_masked(trace.data) for trace in traces)
    values = (np.ma if is_masked else np).stack([trace.data for trace in traces], 1)
    if is_masked:  # in single precision, large counts would be rounded
        values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    rate, ends = float(first.sampling_rate), (first.starttime.timestamp, first.endtime.timestamp)
    return Contents(values, names if names != ["..."] else None, rate, ends=ends)


def _of_mne(data: Any) -> Contents:
    """An MNE `Raw`, `Epochs` or `Evoked`, without the triggers, which would give the class away."""
    kinds = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    names = [name for name, kind in kinds.items() if kind != "stim"]
    if triggers := [name for name in kinds if name not in names]:
        warn(
            f"The trigger channels {triggers} are left out. To keep one, pass get_data().T instead."
        )
    rate, joins = float(data.info["sfreq"]), set[int]()
    if hasattr(data, "first_samp"):  # a Raw; the others have dropped their bad spans already
        values = data.get_data(picks=names, reject_by_annotation="NaN", verbose=False)
        marks = zip(data.annotations.onset, data.annotations.description, strict=True)
        joins = {
            round((t - data.first_time) * rate) for t, text in marks if _BOUNDARY.fullmatch(text)
        }
    else:
        values = data.get_data(picks=names)
    inside = sorted(row for row in joins if 0 < row < values.shape[-1])
    bad = [name for name in names if name in data.info["bads"]]
    return Contents(values.swapaxes(-1, -2), names, rate, joins=inside, bad=bad)


def _is_named(axis: object, names: Sequence[str]) -> bool:
    return str(axis).lower().removesuffix("s") in names


def _is_time(name: Hashable) -> bool:
    return bool(_TIME.fullmatch(str(name)))


def _clocks(array: Any, axis: Hashable) -> list[Any]:
    """The coordinates along this axis, the likeliest to be its clock first."""

    def merit(own: Any) -> tuple[bool, bool]:
        is_own = own.name == axis
        is_time = own.dtype.kind in "mM" or _is_time(own.name)
        return is_time or (is_own and "units" in own.attrs), is_own

    along = (own for own in array.coords.values() if own.dims == (axis,))
    return sorted((own for own in along if any(merit(own))), key=merit, reverse=True)


def _time_axes(array: Any) -> list[Hashable]:
    """The axis of time, if one is named or labelled so. Trials may have dates too."""
    dated = [axis for axis in array.dims if array[axis].dtype.kind in "mM"]
    dated = [axis for axis in dated if array.ndim < 3 or not _is_named(axis, ("trial", "epoch"))]
    named = list(filter(_is_time, array.dims))
    samples = [axis for axis in array.dims if str(axis).lower() in _SAMPLE_AXES]
    return (named or dated or samples * (array.ndim < 3))[-1:]  # or else samples count trials


def _as_one_array(dataset: Any) -> Any:
    """The most variables that have the same axes, as channels. Others only describe them."""
    groups: dict[frozenset[Hashable], list[Any]] = {}
    for name, part in dataset.data_vars.items():
        if part.dtype.kind in "biufc" and not str(name).endswith(("_bnds", "_bounds")):
            groups.setdefault(frozenset(part.dims), []).append(part)
    if not groups:
        raise ValueError("The Dataset has no numeric variable. Pass one that holds the samples.")

    def has_channels(part: Any) -> bool:
        return any(_is_named(axis, _CHANNEL_AXES) for axis in part.dims)

    def merit(own: list[Any]) -> tuple[int, ...]:
        first = own[0]
        is_measured = first.ndim > 1 and first.dtype.kind in "fc" and has_channels(first)
        return bool(first.ndim), bool(_time_axes(first)), is_measured, len(own), first.size

    *others, kept = sorted(groups.values(), key=merit)
    if timed := [part.name for own in others for part in own if _time_axes(part)]:
        warn(f"The variables {timed} have other axes than the channels, and are left out.")
    if len(kept) == 1 and has_channels(kept[0]):
        return kept[0]
    return dataset[[part.name for part in kept]].to_dataarray("channel")


def _channel_axes(array: Any, times: list[Hashable]) -> list[Hashable]:
    """The axis of the channels, if it is named so, or is all that is left for them."""
    others = [axis for axis in array.dims if axis not in times]
    found = [axis for axis in others if _is_named(axis, _CHANNEL_AXES)][:1]
    if not found and (times or array.ndim == 2):
        found = [axis for axis in others if not _is_named(axis, _TRIAL_AXES)]
        found = [axis for axis in found if array[axis].dtype.kind in "OSU"] or found * len(times)
    # Thousands of stations with three components each are snapshots.
    is_long = found and array.ndim == 2 and 4 * array.size < array.sizes[found[-1]] ** 2
    return [] if is_long and not times else found[-1:]


def _of_xarray(array: Any) -> Contents:
    """A `DataArray` or `Dataset`. Its axes go by their names and labels, or else by position."""
    array = _as_one_array(array) if hasattr(array, "data_vars") else array
    times = _time_axes(array)
    channels = _channel_axes(array, times)
    last = [axis for axis in array.dims if axis not in channels][-1:]
    if (
        channels
        and times
        and last != times
        and _is_named(last[0], ("window", "sample", "lag", "step"))
    ):
        warn(
            f"The axis {last[0]!r} is taken to run along each trial, as after rolling().construct, "
            f"and {times[0]!r} to count the trials. If it is the other way, rename it 'trial'."
        )
        times = last
    elif times and last != times and array.ndim > 2 and not _is_named(last[0], _TRIAL_AXES):
        warn(f"The axis {last[0]!r} is taken to count trials, and {times[0]!r} to run along each.")
    array = array.transpose(..., *times, *channels)
    values, has_channels = (
        np.asarray(array.values),
        bool(channels or (array.ndim > 1 and not times)),
    )
    is_named = has_channels and array.dims[-1] in array.coords
    names = array[array.dims[-1]].values.astype(str).tolist() if is_named else None
    along = [own for axis in array.dims[-1 - has_channels :][:1] for own in _clocks(array, axis)]
    stated = array.attrs.get("sample_rate", array.attrs.get("sampling_rate"))
    number = re.fullmatch(r"([\d.e+]+) ?(Hz)?", str(stated))
    return Contents(
        values if has_channels or array.ndim < 2 else values[..., None],
        names,
        float(number[1]) if number else None,
        along[0] if along else None,
    )


def _is_xarray(x: object) -> bool:
    return hasattr(x, "dims") and hasattr(x, "coords")


def _is_mne(x: object) -> bool:
    return hasattr(x, "get_data") and hasattr(x, "ch_names")


def is_oriented(x: Any) -> bool:
    """Whether x is a container of trials that says which of its axes is which."""
    if not _is_xarray(x):
        return _is_mne(x)
    if len(x.dims) + hasattr(x, "data_vars") > 2:
        return any(_is_time(axis) or _is_named(axis, _CHANNEL_AXES) for axis in x.dims)
    return any(map(_is_time, x.dims)) and any(_is_named(axis, _TRIAL_AXES) for axis in x.dims)


def contents_of(x: Any) -> Contents | None:
    """What x holds, if it is one of these containers."""
    if hasattr(type(x), "collect_schema") and not hasattr(type(x), "shape"):
        raise ValueError("A polars LazyFrame holds no values yet. Pass frame.collect().")
    if isinstance(x, np.ndarray) or hasattr(type(x), "columns"):  # a column would pass for a member
        return None
    if _is_xarray(x):
        return _of_xarray(x)
    if _is_mne(x):
        return _of_mne(x)
    if hasattr(x, "traces"):
        return _of_traces(x.traces)
    return _of_traces([x]) if hasattr(getattr(x, "stats", None), "sampling_rate") else None
