"""What a column of times says: the sample rate, and where time breaks."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mtjax._base.containers import NO_TIMES
from mtjax._base.rows import thin
from mtjax._data.segments import Break

_SPELLINGS = {
    86_400: "d day days",
    3600: "h hr hrs hour hours",
    60: "min mins minute minutes",
    1: "s sec secs second seconds",
    1e-3: "ms msec msecs millisec millisecs millisecond milliseconds",
    1e-6: "us µs μs usec usecs microsec microsecs microsecond microseconds",
    1e-9: "ns nsec nsecs nanosec nanosecs nanosecond nanoseconds",
}
SECONDS = {name: float(unit) for unit, names in _SPELLINGS.items() for name in names.split()}
HERTZ = {"khz": 1e3, "ks/s": 1e3, "mhz": 1e6, "ms/s": 1e6, "msps": 1e6, "ghz": 1e9} | dict.fromkeys(
    ("", "hz", "hertz", "sps", "sa/s", "s/s", "samples/s", "1/s", "s-1", "s^-1"), 1.0
)
EPOCH_SECONDS = (1e9, 4e9)
# Rows for the rate, and on each side of a jump. Over more, a clock's wander would count.
_RATE_ROWS, _SIDE_ROWS = 3000, 512
# Jumps within so many rows are judged together, such as those to a wrong stamp and back.
_ONE_JUMP = 8


def _jumps(steps: np.ndarray) -> np.ndarray:
    """Which steps are far longer than is usual for this clock, forward or back."""
    some = thin(steps, 2**16)
    usual, long = np.quantile(some[some > 0] if some.max() > 0 else steps.max(), [0.5, 0.9])
    limit = max(1.5 * usual, long * (long / usual) ** 2)  # far out, for an uneven clock
    # What happens every few rows is the clock's habit, as where samples are stamped in packets.
    while (is_long := steps > limit).sum() > max(3, len(steps) / 50):
        limit = 3 * np.median(steps[is_long])
    # A clock that is rounded to about one step skips one at even intervals.
    skips = np.flatnonzero(is_long & (steps < 2.5 * usual))
    if len(skips) > 3 and np.ptp(np.diff(skips)) <= 2 + 0.1 * np.diff(skips).min():
        is_long[skips] = False
    return is_long | (steps < -limit)


def _is_calendar(times: np.ndarray) -> bool:
    """Whether these are digits such as HHMMSS or YYYYMMDD, which jump without any break."""
    some = thin(times, 4096)
    is_day = 19e6 < some.min() < some.max() < 21e6 and (some % 100 < 32).all()
    return bool(is_day or ((some % 100 < 60).all() and (np.diff(times // 1) == 41).any()))


def find_breaks(times: np.ndarray, *, wraps: bool = False) -> tuple[Break, ...]:
    """Where a clock jumps and stays off. A counter `wraps`, so that its falls are no breaks."""
    steps = np.diff(times)
    if not np.isfinite(steps).all() or not (steps > 0).any() or (steps < 0).mean() > 0.1:
        return ()
    if _is_calendar(times):
        return ()
    is_jump = _jumps(steps)
    period = steps.mean(where=~is_jump) if is_jump.any() and not is_jump.all() else 0
    if period <= 0:
        return ()
    rows = 1 + np.flatnonzero(is_jump)
    edges = [0, *rows[np.diff(rows, prepend=-_ONE_JUMP - 1) > _ONE_JUMP].tolist(), len(times)]

    def leads(first: int, end: int) -> np.ndarray:
        """How far these rows are ahead of a clock without breaks, in snapshots."""
        return (times[first:end] - times[0]) / period - np.arange(first, end)

    found: list[Break] = []
    for before, row, after in zip(edges, edges[1:], edges[2:], strict=False):
        earlier, own = (
            leads(max(before, row - _SIDE_ROWS), row),
            rows[slice(*rows.searchsorted([row, after]))],
        )
        missing = np.median(leads(own[-1], min(after, own[-1] + _SIDE_ROWS))) - np.median(earlier)
        jumps, wander = steps[own - 1] / period - 1, np.median(abs(earlier - np.median(earlier)))
        # A late stamp catches up, and an uneven clock wanders as far by itself.
        is_break = abs(missing) >= max(0.5, abs(jumps).max() / 2) and abs(jumps.sum()) > 4 * wander
        is_break &= 1 < own[-1] < len(times) - 1 or len(own) > 1  # or one stamp at an end is wrong
        if is_break and not (wraps and jumps[0] < 0):
            jumps[-1] += missing - jumps.sum()
            found += zip(own.tolist(), jumps.round(2).tolist(), strict=True)
    return tuple(found)


def filled_in(times: np.ndarray) -> np.ndarray:
    """The times, with any that is missing taken from its neighbours, unless most are missing."""
    known = np.flatnonzero(np.isfinite(times))
    if not max(1, len(times) / 2) < len(known) < len(times):
        return times
    rows, step = np.arange(len(times)), np.median(np.diff(times[known]) / np.diff(known))
    return np.interp(rows, known, times[known] - step * known) + step * rows


def clock_unit(times: np.ndarray, names: Sequence[str]) -> float | None:
    """A clock's unit in seconds, if its names give that or it counts Unix time."""
    words = [word for name in names for word in re.findall(r"[^\W\d_]+", name.lower())[-1:]]
    units = [SECONDS[word] for word in words if word in SECONDS]
    units += [1] * bool(EPOCH_SECONDS[0] < np.median(times) < EPOCH_SECONDS[1])
    return units[0] if units else None


def clock_rate(times: np.ndarray, names: Sequence[str], breaks: Sequence[Break]) -> float | None:
    """From a column that rises evenly, if its names give its unit or it counts Unix time."""
    edges = [0, *(row for row, _ in breaks), len(times)]
    longest = np.diff(edges).argmax()
    times = times[edges[longest] : edges[longest + 1]][:_RATE_ROWS]
    if (unit := clock_unit(times, names)) is None or len(times) < 2:
        return None
    # Medians, so that a few wrong stamps change nothing.
    half = len(times) // 2
    step = np.median(times[half:] - times[:-half]) / half
    leads = times - step * np.arange(len(times))
    even = np.flatnonzero(abs(leads - np.median(leads)) < 2 * step)
    if len(even) < max(2, 0.99 * len(times) - 1):
        return None
    step = (times[even[-1]] - times[even[0]]) / (even[-1] - even[0])
    return float(f"{1 / (step * unit):.6g}") if step > 0 else None


def any_of(words: str) -> re.Pattern[str]:
    """These names in any case, with an ending such as _id, and a unit in brackets."""
    endings = "s|ms|us|ns|sec|seconds|id|no|index|number|label|code|channel"
    return re.compile(rf"({words})([ _]({endings}))?\s*([(\[].*[)\]])?", re.IGNORECASE)


TIME = any_of(r"t|times?|time ?stamp|date|date ?time|seconds?|secs?|ms|zeit|temps")
TIME_LIKE = re.compile(r"time|stamp|clock|epoch|utc", re.IGNORECASE)


def is_time(name: str) -> bool:
    """Whether a column of this name, if it is no channel, holds times."""
    return bool(TIME.fullmatch(name.strip()) or TIME_LIKE.search(name))


class Timing(NamedTuple):
    """What a clock says. `ends` are its first and last time in seconds, or NaN."""

    sample_rate: float | None = None
    breaks: tuple[Break, ...] = ()
    ends: tuple[float, float] = NO_TIMES


def timing_of(clock: Any) -> Timing:
    """That of an xarray coordinate or a pandas index, if it is a time."""
    times = np.asarray(clock.tz_convert(None) if getattr(clock, "tz", None) else clock)
    unit, origin = SECONDS.get(str(getattr(clock, "attrs", {}).get("units")).split(" since")[0]), 0
    if times.dtype.kind in "mM" and not np.isnat(times).all():
        first, second = np.nanmin(times), np.timedelta64(1, "s")
        times, unit, origin = (times - first) / second, 1, (first - np.zeros_like(first)) / second
    if not len(times) or times.dtype.kind not in "iuf" or not (unit or is_time(str(clock.name))):
        return Timing()
    breaks = find_breaks(times := filled_in(times.astype(float)))
    steps = np.delete(np.diff(times), [row - 1 for row, _ in breaks])
    if not unit:
        return Timing(None, breaks)
    is_even = len(steps) and steps.min() > 0 and np.ptp(steps) < steps.min() / 2
    rate = float(f"{1 / (unit * steps.mean()):.9g}") if is_even else None
    return Timing(rate, breaks, (origin + unit * times[0], origin + unit * times[-1]))
