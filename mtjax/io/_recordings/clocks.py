"""What a column of times says: the sample rate, and where the recording breaks."""

import re
from collections.abc import Sequence

import numpy as np

from mtjax._base.breaks import Break
from mtjax._base.recordings import thin

SECONDS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0) | {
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
# Jumps within so many rows are one, such as the way to a wrong stamp and back.
_ONE_JUMP = 8


def _jumps(steps: np.ndarray) -> np.ndarray:
    """Which steps are far longer than is usual for this clock, forward or back."""
    some = thin(steps, 2**16)
    usual, long = np.quantile(some[some > 0] if some.max() > 0 else steps.max(), [0.5, 0.9])
    limit = max(1.5 * usual, usual + 3 * (long - usual))
    # What happens every few rows is the clock's habit, as where samples are stamped in packets.
    while (is_long := steps > limit).sum() > max(3, len(steps) / 50):
        limit = 3 * np.median(steps[is_long])
    return is_long | (steps < -limit)


def find_breaks(times: np.ndarray, *, wraps: bool = False) -> tuple[Break, ...]:
    """Where a clock jumps and stays off. A counter `wraps`, so that its falls are no breaks."""
    steps = np.diff(times)
    if not np.isfinite(steps).all() or not (steps > 0).any() or (steps < 0).mean() > 0.1:
        return ()
    is_jump = _jumps(steps)
    period = steps.mean(where=~is_jump) if is_jump.any() and not is_jump.all() else 0
    if period <= 0:
        return ()
    rows = 1 + np.flatnonzero(is_jump)
    edges = [0, *rows[np.diff(rows, prepend=-_ONE_JUMP - 1) > _ONE_JUMP].tolist(), len(times)]

    def lead(first: int, end: int) -> float:
        """How far these rows are ahead of a clock without breaks, in snapshots."""
        return np.median((times[first:end] - times[0]) / period - np.arange(first, end))

    found = []
    for before, row, after in zip(edges, edges[1:], edges[2:], strict=False):
        missing = lead(row, min(after, row + _SIDE_ROWS)) - lead(max(before, row - _SIDE_ROWS), row)
        step = steps[row - 1] / period - 1
        is_wrap = wraps and step < 0
        if abs(missing) >= max(0.5, abs(step) / 2) and not is_wrap:  # a late stamp catches up
            found.append((row, round(float(missing), 2)))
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
