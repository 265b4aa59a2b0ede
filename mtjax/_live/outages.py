"""Sensors that are flat or NaN for a stretch, while others go on."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Int

from mtjax._base.types import HostRecording
from mtjax._base.warn import warn
from mtjax._data.recording import Names

# An outage lasts for a window, and for at least so many rows.
_SHORTEST = 64
# In a channel that often rests, it is also so many times as long as 99 in 100 of its rests.
_OVER_USUAL = 8
# A channel is learned from if it is there for so many windows, or this share of what any other is.
_LEAST_WINDOWS, _LEAST_SHARE = 24, 0.25
# So many deviations from its usual level, a channel may be at its limit for a loud signal, unless
# it stays for so many windows.
_LOUD, _STUCK = 4, 16
# Data in which under this share of the samples repeat has stopped once so many do in a row.
_RARE, _STOPPED = 0.002, 4
_MOST_NAMED = 5


def _is_loud(levels: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether these lie far outside this noise, along its first axis. Zero never counts."""
    if not len(noise):
        return np.zeros(levels.shape, bool)
    centre = np.median(noise.real, 0, keepdims=True)
    spread = 1.5 * np.median(abs(noise - centre), 0, keepdims=True)
    return (abs(levels - centre) > _LOUD * spread) & (levels != 0)


class Outages:
    """Finds them along a recording, and names each channel once.

    Args:
        n: snapshots in a window.
        guesses: whether a flat channel counts, and not only one that is NaN.
    """

    def __init__(self, n: int, *, guesses: bool) -> None:
        self.n, self.least, self.guesses = n, max(n, _SHORTEST), guesses
        self.position, self.last = 0, np.empty((0, 0))
        self.lengths = np.zeros(1, int)  # of each channel's rest so far
        self.spans: dict[int, list[list[int]]] = {}
        self.left_out: set[int] = set()
        self.named: set[int] = set()

    def _rests(self, x: HostRecording, *, goes_on: bool = False) -> Int[np.ndarray, "N p"]:
        """For how many rows each channel has been still. With `goes_on`, x follows what was fed."""
        earlier = np.concatenate([self.last if goes_on and len(self.last) else x[:1], x[:-1]])
        is_still = (np.isnan(x) & np.isnan(earlier)) | ((x == earlier) & self.guesses)
        is_still[:1] &= goes_on and bool(len(self.last))
        if not is_still.any():
            return np.broadcast_to(0, x.shape)
        rows = np.arange(1, len(x) + 1)[:, None]
        before = -self.lengths[None] if goes_on else 0
        return rows - np.maximum.accumulate(np.where(is_still, before, rows), 0)

    def rows_until_next(self, x: HostRecording, *, looks_ahead: bool) -> int | None:
        """How many of the rows that come next it takes until an outage shows, or with
        `looks_ahead`, until one begins or has been over for a window."""
        rests = self._rests(x, goes_on=True)
        is_new = (rests == self.least).any(1) & (rests < self.least).any(1)
        counts = np.flatnonzero(is_new) + (-self.least if looks_ahead else 1)
        if looks_ahead:
            ends = np.flatnonzero(((rests[:-1] >= self.least) & (rests[1:] == 0)).any(1)) + 1
            past = [spans[-1][1] - self.position for spans in self.spans.values() if spans]
            counts = np.r_[counts, np.r_[ends, past].astype(int) + self.n]
        return min(counts[counts > 0].tolist(), default=None)

    def feed(self, x: HostRecording) -> None:
        """See the next rows."""
        if not len(x):
            return
        rests = self._rests(x, goes_on=True)
        for channel in np.flatnonzero(rests.max(0) >= self.least).tolist():
            rows = np.flatnonzero((rests[:, channel] >= self.least) & (rests == 0).any(1))
            firsts = self.position + rows - rests[rows, channel]
            spans = self.spans.setdefault(channel, [])
            for first, end in dict(
                zip(firsts.tolist(), (self.position + rows + 1).tolist(), strict=True)
            ).items():
                spans[len(spans) - (bool(spans) and spans[-1][0] == first) :] = [[first, end]]
        self.position, self.last, self.lengths = self.position + len(x), x[-1:].copy(), rests[-1]

    def lost(self, x: HostRecording) -> Bool[np.ndarray, "N p"]:
        """Which samples of a stretch lie in an outage, or in a gap of all the channels."""
        rests, is_lost = self._rests(x), np.zeros(x.shape, bool)
        for channel in np.flatnonzero(rests.max(0, initial=0) >= self.least).tolist():
            starts = np.flatnonzero(np.r_[True, rests[1:, channel] == 0])
            lengths = np.diff(starts, append=len(x))
            is_nan = np.isnan(x[starts + lengths - 1, channel])
            others = np.sort(lengths[~is_nan])[:-1]
            usual = np.quantile(others, 0.99, method="lower") if len(others) else 1
            is_long = (lengths > self.least) & (is_nan | (lengths >= _OVER_USUAL * usual))
            levels, lively = x[starts, channel], x[starts[lengths == 1], channel]
            is_passing = _is_loud(levels, lively[np.isfinite(lively)]) & (lengths < _STUCK * self.n)
            is_long &= ~is_passing
            is_lost[:, channel] = np.repeat(is_long, lengths)
        return is_lost

    def present(self, is_lost: np.ndarray, rows: slice) -> np.ndarray | None:
        """The channels that are there in these rows, and long enough in all. None in a gap."""
        is_there = ~is_lost[rows][~is_lost[rows].all(1)].any(0)
        counts = (~is_lost).sum(0)
        found = np.flatnonzero(
            is_there & (counts >= min(_LEAST_WINDOWS * self.n, _LEAST_SHARE * counts.max()))
        )
        return found if len(found) and not is_lost[rows][-1:].all() else None

    def has_just_stopped(
        self, x: HostRecording, ends: np.ndarray, noise: HostRecording
    ) -> np.ndarray:
        """Whether a channel rests at the end of each of these windows of x, as it never does in
        the noise. One that a loud signal holds at its limit does not count."""
        tails = x[np.maximum(ends[:, None] - np.arange(1, _STOPPED + 1)[None], 0)]
        is_still = (tails == tails[:, :1]).all(1)
        if not self.guesses or not is_still.any():
            return np.zeros(len(ends), bool)
        is_lively = (noise[1:] == noise[:-1]).mean(0) < _RARE
        is_stopped = is_still & is_lively[None] & ~_is_loud(tails[:, 0], noise)
        return is_stopped.any(1) & ~is_still.all(1)

    def warn(self, names: Names | None, when: Callable[[int], str], *, is_over: bool) -> None:
        """Name each channel that has been left out, unless it was named before."""
        for channel in sorted(self.left_out & self.spans.keys()):
            if not (spans := self.spans[channel]) or channel in self.named:
                continue
            self.named.add(channel)
            ends = [
                f" to {when(end)}" if end < self.position else " to the end" if is_over else " on"
                for _, end in spans
            ]
            times = [
                f"from {when(max(span[0], 0))}{end}" for span, end in zip(spans, ends, strict=True)
            ]
            more = f", and {len(times) - _MOST_NAMED:,} more times" * (len(times) > _MOST_NAMED)
            name = repr(names[channel]) if names else f"{channel} (from 0)"
            warn(
                f"Channel {name} is flat or NaN {', '.join(times[:_MOST_NAMED])}{more}. There it "
                "is taken as absent, and the other channels decide. If it is flat by nature, pass "
                "guess_gaps=False."
            )
