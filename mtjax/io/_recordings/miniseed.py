"""miniSEED, through ObsPy."""

import collections
import contextlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mtjax._base.containers import LEAST_SKEW
from mtjax._base.imports import require
from mtjax._base.warn import muting_library, warn
from mtjax._data.segments import Break
from mtjax.io._limits import FormatError, check_size, explained
from mtjax.io._recordings.joining import SAME_RATE
from mtjax.io._recordings.samples import Opened, Request, Samples, column_index

# A record starts with its number and its quality.
MINISEED_START = re.compile(rb"[0-9 \0]{6}[DRQM][ \0]")
# Channels seldom start together. So many seconds, and this share of the time, are cut for that.
_MOST_CUT, _MOST_CUT_SHARE = 60, 0.05
# A silence of a day, and so many times as long as the data, is a break and is not filled with NaN.
_DAY, _FAR = 86_400, 10
# Records that lie a year from the rest have a wrong clock, if they are under this share of it.
_YEAR, _STRAY_SHARE = 365 * _DAY, 0.6

# ObsPy has no types.
Trace = Any


def obspy_module() -> Any:
    """ObsPy, which is an extra."""
    with muting_library(message="SelectableGroups"):
        return require("obspy", "obspy")


def _traces_in(path: Path) -> list[Trace]:
    size = path.stat().st_size
    with path.open("rb") as file:  # given a name, ObsPy would take it for a pattern or an address
        stream = obspy_module().read(file, "MSEED")
    records = [trace.stats.mseed for trace in stream]
    if size % min((own.record_length for own in records), default=1):
        warn(f"{path.name} ends inside a record, so it was cut short. A channel may be missing.")
    return [trace for trace in stream if trace.data.dtype.kind in "iuf" and len(trace)]


def _of_one_rate(traces: list[Trace], request: Request) -> tuple[list[Trace], list[str], float]:
    """The traces of the chosen channels, their names and their rate."""
    rates = {trace.id: trace.stats.sampling_rate for trace in traces}
    if not (names := list(rates)):
        raise FormatError("it holds no samples. Check that it is the right file.")
    if request.columns is not None:
        names = [names[column_index(column, names)] for column in request.columns]

    def alike(rate: float) -> list[str]:
        return [name for name in names if math.isclose(rates[name], rate, rel_tol=SAME_RATE)]

    usual = alike(max((rates[name] for name in names), key=lambda rate: len(alike(rate))))
    if request.columns is None and (others := [repr(name) for name in names if name not in usual]):
        warn(f"Left out {', '.join(others)}: of another sample rate. To choose, use columns=.")
        names = usual
    counts = collections.Counter(rates[name] for name in usual)
    rate = min(counts, key=lambda rate: (len(str(rate)), -counts[rate]))  # the roundest is nominal
    traces = [trace for trace in traces if trace.id in names]
    if not all(
        math.isclose(own.stats.sampling_rate, rate, rel_tol=2 * SAME_RATE) for own in traces
    ):
        raise FormatError(
            "its channels must keep one sample rate. Choose some with columns=, or resample them."
        )
    return traces, names, rate


def _times(traces: list[Trace]) -> list[list[Trace]]:
    """The traces in times that lie far apart, without those whose clock was wrong."""
    longest = max(_DAY, _FAR * sum(own.stats.endtime - own.stats.starttime for own in traces))
    times: list[list[Trace]] = []
    end = -np.inf
    for trace in sorted(traces, key=lambda trace: trace.stats.starttime):
        if trace.stats.starttime.timestamp > end + longest:
            times.append([])
        times[-1].append(trace)
        end = max(end, trace.stats.endtime.timestamp)
    sizes = np.array([sum(map(len, own)) for own in times])
    starts = np.array([own[0].stats.starttime.timestamp for own in times])
    is_unset = (starts >= 0) & (starts < _YEAR)
    main = np.argmax(sizes * ~is_unset)
    is_far = abs(starts - starts[main]) > _YEAR
    is_stray = is_far & (is_unset | (sizes < _STRAY_SHARE * sizes[main]))
    for k in np.flatnonzero(is_stray):
        warn(
            f"Left out {sizes[k]:,} samples of {', '.join(sorted({own.id for own in times[k]}))} "
            f"that are dated {times[k][0].stats.starttime}, far from the rest. Their clock was "
            "probably not set. To keep them, mend their time with ObsPy."
        )
    return [times[k] for k in np.flatnonzero(~is_stray)]


def _on_grid(trace: Trace, origin: Any, rate: float) -> bool:
    """Move the trace's samples to whole steps from `origin`. Whether that took interpolation."""
    lag = (trace.stats.starttime - origin) * rate
    drift = len(trace) * (rate / trace.stats.sampling_rate - 1)
    if max(abs(lag - round(lag)), abs(drift)) <= LEAST_SKEW or len(trace) < 2:
        trace.stats.starttime, trace.stats.sampling_rate = origin + round(lag) / rate, rate
        return False
    offset = trace.data.mean()  # which would ring at the ends
    trace.data = trace.data - offset
    trace.interpolate(rate, "lanczos", starttime=origin + math.ceil(lag) / rate, a=20)
    trace.data += offset
    return True


def _span(traces: list[Trace], rate: float) -> tuple[Any, Any]:
    """The time to read. It is cut to what all channels share only where that costs little."""
    starts, ends = dict[str, Any](), dict[str, Any]()
    for trace in traces:
        starts[trace.id] = min(trace.stats.starttime, starts.get(trace.id, trace.stats.starttime))
        ends[trace.id] = max(trace.stats.endtime, ends.get(trace.id, trace.stats.endtime))
    earliest, latest = min(starts.values()), max(ends.values())
    slack = max(min(_MOST_CUT, _MOST_CUT_SHARE * (latest - earliest)), 0) + 2 / rate
    first = max(start for start in starts.values() if start - earliest <= slack)
    last = min(end for end in ends.values() if latest - end <= slack)
    if (cut := max(first - earliest, latest - last)) * rate > 2:
        warn(
            f"The channels start or end apart, and are read from {first}. Up to {cut:g} s are cut."
        )
    for name in (name for name in starts if starts[name] > first or ends[name] < last):
        warn(
            f"{name} has data only from {max(starts[name] - first, 0):g} s to "
            f"{min(ends[name], last) - first + 1 / rate:g} s of {last - first + 1 / rate:g} s. The "
            "other channels are kept whole, and the rest of this one is NaN. To leave it out, use "
            "columns=."
        )
    return first, last


def _merged(traces: list[Trace], names: list[str], rate: float) -> tuple[np.ndarray, float]:
    """The samples of one time, and when they start."""
    first, last = _span(traces, rate)
    check_size([int((last - first) * rate) + 1, len(names)], 32)
    for trace in traces:
        trace.data = trace.data.astype(float)
    if moved := sorted({trace.id for trace in traces if _on_grid(trace, first, rate)}):
        warn(f"{', '.join(moved)}: sampled between the others' times, and so interpolated.")
    stream = obspy_module().Stream(traces).merge()
    lags = [round((trace.stats.starttime - first) * rate) for trace in stream]
    # Interpolating can cost a channel its last sample.
    ends = [lag + len(trace) for lag, trace in zip(lags, stream, strict=True)]
    size = min(end for end in ends if end >= int((last - first) * rate) - 1)
    x = np.full((size, len(names)), np.nan)
    for lag, trace in zip(lags, stream, strict=True):
        values = np.ma.filled(trace.data, np.nan)[max(-lag, 0) : max(size - lag, 0)]
        columns = [k for k, name in enumerate(names) if name == trace.id]
        x[max(lag, 0) :][: len(values), columns] = values[:, None]
    return x, first.timestamp


def open_miniseeds(paths: Sequence[Path], request: Request) -> Opened:
    """The channels of one sample rate in all these files. A gap is NaN."""
    if request.channels_as_rows or request.label is not None:
        raise FormatError("it says itself which are its channels, and has no labels.")
    check_size([sum(path.stat().st_size for path in paths)], 32)  # a sample may take half a byte
    traces = []
    for path in paths:
        with explained(path, "miniSEED") if len(paths) > 1 else contextlib.nullcontext():
            traces += _traces_in(path)
    traces, names, rate = _of_one_rate(traces, request)
    times = _times(traces)
    names = [name for name in names if any(trace.id == name for own in times for trace in own)]
    parts, starts = zip(*(_merged(own, names, rate) for own in times), strict=True)
    if len(names) > 1 and not any((np.isfinite(x).sum(1) > 1).any() for x in parts):
        raise FormatError("its channels share no time. Choose some that do with columns=.")
    sizes = [len(x) for x in parts]
    missing = np.diff(starts) * rate - sizes[:-1]
    breaks: tuple[Break, ...] = tuple(
        zip(np.cumsum(sizes[:-1]).tolist(), missing.round(2).tolist(), strict=True)
    )
    x = np.concatenate(parts) if breaks else parts[0]
    return Opened(
        Samples.of(x),
        tuple(names),
        float(rate),
        is_chosen=True,
        breaks=breaks,
        start=starts[0],
        is_dated=True,
    )


def open_miniseed(path: Path, request: Request) -> Opened:
    """`open_miniseeds` for one file."""
    return open_miniseeds([path], request)
