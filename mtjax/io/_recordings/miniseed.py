"""miniSEED, through ObsPy."""

import collections
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.containers import LEAST_SKEW
from mtjax._base.imports import require
from mtjax._base.warn import muting_library, warn
from mtjax._data.recording import unwrapped
from mtjax.io._limits import FormatError, check_size
from mtjax.io._recordings.samples import Opened, Request, Samples, column_index

# A record starts with its number and its quality.
MINISEED_START = re.compile(rb"[0-9 \0]{6}[DRQM][ \0]")


def _on_grid(trace: Any, origin: Any) -> bool:
    """Move the trace's samples to whole steps from `origin`. Whether that took interpolation."""
    rate = trace.stats.sampling_rate
    lag = (trace.stats.starttime - origin) * rate
    if abs(lag - round(lag)) <= LEAST_SKEW or len(trace) < 2:
        trace.stats.starttime = origin + round(lag) / rate
        return False
    offset = trace.data.mean()  # which would ring at the ends
    trace.data = trace.data - offset
    trace.interpolate(rate, "lanczos", starttime=origin + math.ceil(lag) / rate, a=20)
    trace.data += offset
    return True


def open_miniseed(path: Path, request: Request) -> Opened:
    """The channels of one sample rate, over the time that they share. A gap is NaN."""
    if request.channels_as_rows or request.label is not None:
        raise FormatError("it says itself which are its channels, and has no labels.")
    with muting_library(message="SelectableGroups"):
        obspy = require("obspy", "obspy")
    check_size([path.stat().st_size], 32)  # a sample may be packed into half a byte
    with path.open("rb") as file:  # given a name, ObsPy would take it for a pattern or an address
        traces = [one for one in obspy.read(file, "MSEED") if one.data.dtype.kind in "iuf"]
    if path.stat().st_size % min((one.stats.mseed.record_length for one in traces), default=1):
        warn("The file ends inside a record, so it was cut short. A whole channel may be missing.")
    rates = {trace.id: trace.stats.sampling_rate for trace in traces if len(trace)}
    if not (names := list(rates)):
        raise FormatError("it holds no samples. Check that it is the right file.")
    if request.columns is None:
        usual = collections.Counter(rates.values()).most_common(1)[0][0]
        if others := [repr(name) for name in names if rates[name] != usual]:
            warn(f"Left out {', '.join(others)}: of another sample rate. To choose, use columns=.")
        names = [name for name in names if rates[name] == usual]
    else:
        names = [names[column_index(column, names)] for column in request.columns]
    stream = obspy.Stream([trace for trace in traces if trace.id in names and len(trace)])
    if len({trace.stats.sampling_rate for trace in stream}) != 1:
        raise FormatError("its channels must have one sample rate. Choose them with columns=.")
    rate, own = rates[names[0]], [[one.stats for one in stream if one.id == name] for name in names]
    starts = [min(stats.starttime for stats in parts) for parts in own]
    ends = [max(stats.endtime for stats in parts) for parts in own]
    if min(ends) < max(starts):
        raise FormatError("its channels share no time. Choose some that do with columns=.")
    check_size([int((max(ends) - min(starts)) * rate) + 1, len(names)], 32)
    for trace in stream:
        trace.data = trace.data.astype(float)
    if moved := sorted({trace.id for trace in stream if _on_grid(trace, max(starts))}):
        warn(f"{', '.join(moved)}: sampled between the others' times, and so interpolated.")
    stream.merge().trim(max(starts), min(trace.stats.endtime for trace in stream))
    if (lost := max(max(starts) - min(starts), max(ends) - min(ends))) * rate > 2:
        warn(
            f"Only the time that all channels share is read, from {max(starts)}. Up to {lost:g} s "
            f"are cut."
        )
    merged = [trace.id for trace in stream]
    x = np.asarray(unwrapped(stream))[:, list(map(merged.index, names))]
    return Opened(Samples.of(x), tuple(names), float(rate), is_chosen=True)
