"""Clocks, counters, labels and triggers among a file's channels, and what a clock says."""

import re
from collections.abc import Sequence

import numpy as np

from mtjax._base.rows import thin
from mtjax._base.warn import warn
from mtjax._data.segments import Break
from mtjax.io._recordings.samples import Opened

SECONDS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0) | {
    "minutes": 60,
    "hours": 3600,
    "days": 86_400,
    "ms": 1e-3,
    "milliseconds": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "microseconds": 1e-6,
    "ns": 1e-9,
    "nanoseconds": 1e-9,
}
_EPOCH_SECONDS = (1e9, 4e9)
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
        if is_break and not (wraps and jumps[0] < 0):
            jumps[-1] += missing - jumps.sum()
            found += zip(own.tolist(), jumps.round(2).tolist(), strict=True)
    return tuple(found)


def clock_rate(times: np.ndarray, names: Sequence[str], breaks: Sequence[Break]) -> float | None:
    """From a column that rises evenly, if its names give its unit or it counts Unix time."""
    edges = [0, *(row for row, _ in breaks), len(times)]
    longest = np.diff(edges).argmax()
    times = times[edges[longest] : edges[longest + 1]][:_RATE_ROWS]
    words = [word for name in names for word in re.findall(r"[^\W\d_]+", name.lower())[-1:]]
    units = [SECONDS[word] for word in words if word in SECONDS]
    units += [1] * bool(_EPOCH_SECONDS[0] < times[0] < _EPOCH_SECONDS[1])
    if not units or len(times) < 2 or not times[-1] > times[0]:
        return None
    step = (times[-1] - times[0]) / (len(times) - 1)
    is_even = abs(times - times[0] - step * np.arange(len(times))).max() < 2 * step
    return float(f"{1 / (step * units[0]):.6g}") if is_even else None


def _any_of(words: str) -> re.Pattern[str]:
    """These names in any case, with an ending such as _id, and a unit in brackets."""
    endings = "s|ms|us|ns|sec|seconds|id|no|index|number|label|code|channel"
    return re.compile(rf"({words})([ _]({endings}))?\s*([(\[].*[)\]])?", re.IGNORECASE)


TIME = _any_of(r"t|times?|time ?stamp|date|date ?time|seconds?|secs?|ms|zeit|temps")
COUNTER = _any_of(r"index|idx|id|row|no|nr|sample|frame|unnamed: 0|#")
LABEL = _any_of(r"class|labels?|target|state|hypothesis|category")
TRIGGER = _any_of(
    r"((edf|bdf|event)[ _]?)?(status|(triggers?|trig|trg|stim|sti)[ _]?\d*|markers?|events?)"
)
TIME_LIKE = re.compile(r"time|stamp|clock|epoch|utc", re.IGNORECASE)
_COUNTS = re.compile(r"tick|count|seq|ind(ex|ices)|x[-_ ]?(axis|value)", re.IGNORECASE)
_FEWEST_ROWS = 8
# The rows that are looked at in a file that is read on demand.
_HEAD_ROWS = 2**14


def is_named_as_other(name: str) -> bool:
    """Whether the name is that of a time, a counter, a label or a trigger."""
    return any(kind.fullmatch(name.strip()) for kind in (TIME, COUNTER, LABEL, TRIGGER))


def is_time(name: str) -> bool:
    """Whether a column of this name, if it is no channel, holds times."""
    return bool(TIME.fullmatch(name.strip()) or TIME_LIKE.search(name))


def is_clock(column: np.ndarray, name: str) -> bool:
    """Whether it counts or keeps time: it rises evenly, and may wrap around or skip."""
    if len(column) < _FEWEST_ROWS or (np.iscomplexobj(column) and column[:256].imag.any()):
        return False
    # Noise falls half the time, which its first rows show.
    if (np.diff(column[:256].real.astype(float)) < 0).mean() > 0.34:
        return False
    values = column.real.astype(float, copy=False)
    is_named = bool(TIME_LIKE.search(name) or _COUNTS.search(name))
    steps = np.diff(values)
    falls, rises = np.flatnonzero(steps < 0), steps[steps > 0]
    if len(rises) < _FEWEST_ROWS - 1 and not (len(rises) and is_named):
        return False
    usual, reach = np.median(rises[:: 1 + len(rises) // 4096]), np.ptp(values)
    if len(falls):
        wraps = (steps[falls] < -reach / 2).all() and 3 * len(falls) <= len(rises)
        return bool(wraps and (abs(rises - usual) <= 0.01 * usual).mean() > 0.95)
    sample = values[:: 1 + len(values) // 4096]
    is_straight = abs(sample - np.linspace(sample[0], sample[-1], len(sample))).max() < max(
        0.01 * reach, 1.01 * usual * (len(values) > 50)
    )
    return bool(is_straight or (abs(steps - usual) <= 0.01 * usual).mean() > 0.9 or is_named)


def _is_other(column: np.ndarray, name: str) -> bool:
    """By its name, unless it holds noise: T, events and target can be measured quantities too."""
    if not is_named_as_other(name):
        return False
    values = column[:4096].real.astype(float)
    steps = np.diff(values)
    counts = np.unique(values, return_counts=True)[1]
    if len(counts) <= _FEWEST_ROWS or 4 * np.sum(steps < 0) <= np.sum(steps > 0):
        return True
    if TRIGGER.fullmatch(name.strip()):  # a trigger rests between its events
        return bool(np.mean(steps < 0) <= 0.1 or 2 * counts.max() > len(values))
    # Shuffled rows have times, numbers and labels in no order.
    return len(name) > 2 and (is_time(name) or bool((values % 1 == 0).all()))


def warn_of_left_out(columns: Sequence[tuple[int, str]]) -> None:
    """Say which columns are not read, given their places and names."""
    if columns:
        listing = ", ".join(
            repr(name) if name else f"column {k + 1}" for k, name in sorted(columns)
        )
        warn(
            f"Left out {listing}: a time, index, label or trigger is no channel. To choose, use "
            "columns=."
        )


def warn_of_suspects(x: np.ndarray, places: Sequence[int]) -> None:
    """Warn of channels that only rise, or look like a label, unlike the others."""
    head = np.asarray(x[:: max(1, len(x) // 4096)]).real.astype(float)
    if len(head) < 4:
        return
    steps = np.diff(head, axis=0)
    clock = (steps > 0).all(0) & ((np.ptp(steps, axis=0) <= 0.1 * steps.max(0)) | (len(head) > 20))
    label = np.array([1 < len(np.unique(c)) <= min(4, len(c) // 2) for c in head.T])
    label &= (head == head.round()).all(0)
    suspects = np.flatnonzero(clock | label).tolist()
    if 0 < len(suspects) < x.shape[1]:
        listing = ", ".join(f"column {places[k] + 1}" for k in suspects)
        warn(
            f"Read as a channel, but looks like a time, index or label: {listing} (counting from "
            "1). To choose the channels, use columns=."
        )


def with_clock(opened: Opened, times: np.ndarray, names: Sequence[str]) -> Opened:
    """With the breaks and the sample rate that this column shows, unless they are known."""
    times = np.asarray(times).real.astype(float, copy=False)
    is_counter = not any(map(is_time, names)) and bool((times[:256] % 1 == 0).all())
    if is_counter and not is_clock(times, names[0]):
        return opened
    breaks = opened.breaks or find_breaks(times, wraps=is_counter)
    rate = opened.sample_rate or clock_rate(times, names, breaks)
    return opened._replace(sample_rate=rate, breaks=breaks)


def screened(
    opened: Opened, places: Sequence[int] = (), dropped: Sequence[tuple[int, str]] = ()
) -> Opened:
    """Without the columns that are no channels, unless all are such.

    Args:
        opened: with a name, or "", for each column.
        places: where those columns stand in the file, if it has others.
        dropped: the others, for the warning.
    """
    samples, names = opened.samples, opened.names or ()
    head = (
        samples.rows(0, min(_HEAD_ROWS, samples.shape[0])) if samples.view is None else samples.view
    )
    clocks = [k for k, name in enumerate(names) if is_clock(head[:, k], name)]
    out = [k for k, name in enumerate(names) if k in clocks or _is_other(head[:, k], name)]
    if len(out) == len(names):
        out = [k for k in out if is_named_as_other(names[k])]
    out = out if len(out) < len(names) else []
    places, kept = places or range(len(names)), [k for k in range(len(names)) if k not in out]
    warn_of_left_out([*dropped, *((places[k], names[k]) for k in out)])
    warn_of_suspects(head[:: max(1, len(head) // 4096), kept], [places[k] for k in kept])
    if not out:
        return opened
    for k in ([k for k in out if is_time(names[k])] or [k for k in out if k in clocks])[:1]:
        opened = with_clock(opened, samples.columns([k]).whole()[:, 0], [names[k]])
    return opened._replace(
        samples=samples.columns(kept),
        names=tuple(names[k] for k in kept),
        unscreened=(samples, names, tuple(out)),
    )
