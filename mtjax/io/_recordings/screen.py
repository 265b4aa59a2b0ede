"""Clocks, counters, labels and triggers among a file's channels, and what a clock says."""

import re
from collections.abc import Sequence

import numpy as np

from mtjax._base.warn import warn
from mtjax._data.clocks import (
    EPOCH_SECONDS,
    TIME,
    TIME_LIKE,
    any_of,
    clock_rate,
    clock_unit,
    filled_in,
    find_breaks,
    is_time,
)
from mtjax.io._recordings.samples import Opened

COUNTER = any_of(r"index|idx|id|row|no|nr|sample|frame|unnamed: 0|#")
LABEL = any_of(r"class|labels?|target|state|hypothesis|category")
TRIGGER = any_of(
    r"((edf|bdf|event)[ _]?)?(status|(triggers?|trig|trg|stim|sti)[ _]?\d*|markers?|events?)"
)
_COUNTS = re.compile(r"tick|count|seq|ind(ex|ices)|x[-_ ]?(axis|value)", re.IGNORECASE)
_FEWEST_ROWS = 8
# The rows that are looked at in a file that is read on demand.
_HEAD_ROWS = 2**14


def is_named_as_other(name: str) -> bool:
    """Whether the name is that of a time, a counter, a label or a trigger."""
    return any(kind.fullmatch(name.strip()) for kind in (TIME, COUNTER, LABEL, TRIGGER))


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
    given, times = times, filled_in(times)
    if times is not given:
        rows = np.flatnonzero(~np.isfinite(given))
        warn(
            f"{len(rows):,} time(s) in {names[0]!r} cannot be read, the first at snapshot "
            f"{rows[0]:,} (from 0). They are taken from their neighbours."
        )
    is_counter = not any(map(is_time, names)) and bool((times[:256] % 1 == 0).all())
    if is_counter and not is_clock(times, names[0]):
        return opened
    breaks = opened.breaks or find_breaks(times, wraps=is_counter)
    rate = opened.sample_rate or clock_rate(times, names, breaks)
    opened = opened._replace(sample_rate=rate, breaks=breaks)
    unit = None if is_counter or not len(times) else clock_unit(times[:1], names)
    if unit is None or opened.start is not None:
        return opened
    start = unit * float(times[0])
    is_unix = EPOCH_SECONDS[0] < start < EPOCH_SECONDS[1] and "gps" not in " ".join(names).lower()
    return opened._replace(start=start, is_dated=is_unix)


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
