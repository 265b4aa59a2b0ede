"""The one loop along a recording, for a fixed `Rule` and for `Rolling` alike."""

import abc
import contextlib
import functools
import itertools
import sys
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np

from mtjax._base.arrays import to_host
from mtjax._base.batches import release_pages
from mtjax._base.options import check_count
from mtjax._base.progress import progress
from mtjax._base.types import RecordingLike
from mtjax._base.warn import collected_warnings, warn
from mtjax._data.clocks import Timing
from mtjax._data.recording import (
    Names,
    Recording,
    breaks_for_windows,
    names_of,
    rate_of,
    timing_after,
    unwrapped,
)
from mtjax._data.segments import Segments
from mtjax._live.decision import (
    Decision,
    Stretch,
    joined,
    undecided,
    warn_of_invalid,
    without_windows,
)
from mtjax._live.events import Event, EventMerger
from mtjax._live.slider import Slider
from mtjax._models.clutter.scanning import Axis

# A recording, or its consecutive blocks.
RecordingOrBlocks = RecordingLike | Iterable[RecordingLike]
# Rows that are copied at a time, where channels must be put in the rule's order.
_REORDERED_ROWS = 2**16


class RuleSource(abc.ABC):
    """Gives the rule for each window of a run, and sees what was decided.

    Attributes:
        n: snapshots in a decision.
        hop: snapshots between the starts of windows. The run sets it.
        cells: how many a scan has, or 0.
        names: the channels that it takes, once it knows them.
        clock: a row's time in seconds, if events are timed so. The run sets it.
        has_rule: whether windows are being decided yet.
        usual: the statistic of noise, where it is not about zero.
        due: the number of rows at which `renew` is to be called next.
    """

    n: int
    hop: int
    cells: int
    names: Names | None
    clock: Callable[[int], float] | None = None
    has_rule = True
    usual = 0.0
    due = sys.maxsize

    def when(self, row: int) -> str:
        """A row's time, as a message gives it."""
        return f"{self.clock(row):.6g} s" if self.clock else f"snapshot {row:,}"

    def arrivals(self) -> Callable[[Event], list[Event]] | None:
        """What turns a run of alarms into events, if it is more than one event as it stands."""
        return None

    @abc.abstractmethod
    def checked(self, block: RecordingLike) -> np.ndarray:
        """The block as snapshots in the rule's order of channels, `(m, p)`. It may be empty."""

    @abc.abstractmethod
    def slider(self) -> Slider:
        """What decides on windows by the latest rule. It is asked for after the first block."""

    @abc.abstractmethod
    def observe(self, block: np.ndarray, rows: slice, origin: int, stretch: Stretch) -> Stretch:
        """See the next rows of a block that starts at `origin`, and the windows that end in them.
        Gives those windows, of which it may have found more that are not valid."""

    @abc.abstractmethod
    def why_undecided(self, size: int) -> str | None:
        """Why a recording of this length has given no decision, if it has not."""

    def renew(self, segments: Segments) -> None:  # noqa: B027
        """Change the rule, and set the next `due`."""

    def finish(self) -> None:  # noqa: B027
        """The recording has ended."""


def is_in_blocks(given: object) -> bool:
    """Whether it is an iterator or a list of blocks, and not the snapshots themselves."""
    if isinstance(given, list | tuple):
        return np.ndim(next((part for part in given if np.shape(part) != (0,)), ())) == 2
    return isinstance(given, Iterable) and not hasattr(given, "__array__")


def live_blocks(blocks: Iterable[RecordingLike]) -> Iterator[RecordingLike]:
    """What `stream` iterates over. An ObsPy Stream iterates over its channels, and is one block."""
    given = unwrapped(blocks)
    return iter([given] if given is not blocks and hasattr(given, "shape") else given)


class Run:
    """Cuts a recording into windows, and has each decided by the rule that a source gives.

    Args:
        source_for: makes the source, given the recording's length if that is known.
        recording: the whole, or its blocks.
        hop: snapshots between the starts of windows. By default n.
        segments: the recording's cuts, if they are known ahead. Otherwise its blocks bring them.
        restarts: whether windows start anew at each cut. Otherwise they keep their spacing, and
            those across a cut are not valid.

    Attributes:
        position: the rows so far.
        sample_rate: the one that a whole recording declares.
    """

    def __init__(
        self,
        source_for: Callable[[int | None], RuleSource],
        recording: RecordingOrBlocks,
        hop: int | None,
        segments: Segments | None = None,
        *,
        restarts: bool = False,
    ) -> None:
        given, self.total = unwrapped(recording), segments.size if segments else None
        self.blocks, self.sample_rate = given, getattr(given, "sample_rate", None)
        if not is_in_blocks(given):
            self.blocks = [given if hasattr(given, "shape") else to_host(given)]
            self.total = len(self.blocks[0]) if self.blocks[0].shape else 0
            self.sample_rate = rate_of(given) or self.sample_rate
        self.source = source_for(self.total)
        self.n = self.source.n
        self.hop = self.source.hop = self.n if hop is None else check_count("hop", hop)
        self.segments, self._grows = segments or Segments.at_breaks(0), segments is None
        self._restarts = self.segments.edges[-2:0:-1].tolist() if restarts else []
        self.position = self._invalid = self._decided = 0
        self._labels: tuple[Names | None, float | None] | None = None
        self._timing = Timing()  # of the last block

    @functools.cached_property
    def _slider(self) -> Slider:
        return self.source.slider()

    def _push(self, given: RecordingLike) -> Iterator[Stretch]:
        """The windows that end in this block."""
        if isinstance(given, Recording) and len(given) > _REORDERED_ROWS and self._reorders(given):
            for first in range(0, len(given), _REORDERED_ROWS):
                yield from self._push(given[first : first + _REORDERED_ROWS])
            return
        given = unwrapped(given)
        labels = (names_of(given), rate_of(given))
        is_as_before, self._labels = self.position and labels == self._labels, labels
        with collected_warnings() if is_as_before else contextlib.nullcontext():  # once will do
            block = self.source.checked(given)
            if self._grows and len(block):
                self._timing = timing_after(self._timing, given)
                breaks = breaks_for_windows(self._timing.breaks, len(block), self.n)
                self.segments = self.segments.followed_by(len(block), breaks)
        origin = self.position
        while self.position < origin + len(block):
            stop = min(origin + len(block), self.source.due, *self._restarts[-1:])
            yield from self._advance(block, origin, stop)
            if self._restarts[-1:] == [stop]:
                self._slider.restart(self._restarts.pop())
            if stop == self.source.due:
                self.source.renew(self.segments)

    def _reorders(self, x: Recording) -> bool:
        """Whether matching x by name would copy it."""
        names, given = self.source.names, names_of(x)
        return bool(names and given and names != given and set(names) <= set(given))

    def _advance(self, block: np.ndarray, origin: int, stop: int) -> Iterator[Stretch]:
        """The windows that end up to the row `stop`, in a block that starts at `origin`."""

        def observed(end: int, stretch: Stretch) -> Stretch:
            rows, self.position = slice(self.position - origin, end - origin), end
            return self.source.observe(block, rows, origin, stretch)

        for stretch in self._slider.push(block[self.position - origin : stop - origin]):
            stretch = without_windows(stretch, self.segments.are_crossed(stretch.starts, self.n))
            stretch = observed(int(stretch.starts[-1]) + self.n, stretch)
            if self.source.has_rule:
                self._decided += len(stretch.starts)
                self._invalid += int(np.count_nonzero(~stretch.decision.valid))
            release_pages(block)
            yield stretch
        if self.position < stop:
            observed(stop, self._nothing)

    @functools.cached_property
    def _nothing(self) -> Stretch:
        return undecided(np.empty(0, int), self.source.cells, np.dtype(np.float32))

    def by_block(self) -> Iterator[Iterator[Stretch]]:
        """For each block, the decisions on the windows that end in it, some at a time."""
        yield from map(self._push, self.blocks)
        self.source.finish()

    def __iter__(self) -> Iterator[Stretch]:
        """The decisions on all the windows, some at a time."""
        count = None if self.total is None else max(0, (self.total - self.n) // self.hop + 1)
        with progress("Deciding", count, "windows") as show:
            for stretch in itertools.chain.from_iterable(self.by_block()):
                yield stretch
                show(stretch.starts[-1] // self.hop + 1)
        if reason := self.source.why_undecided(self.position):
            raise ValueError(reason)

    def warn_of_invalid(self) -> None:
        """Warn of the windows that were not valid since the last call."""
        warn_of_invalid(self._invalid, self._decided)
        self._invalid = self._decided = 0

    def warn_of_remainder(self) -> None:
        """Say if the recording ends in snapshots that no window covers."""
        if count := max((self.position - self.n) % self.hop - max(self.hop - self.n, 0), 0):
            warn(
                f"The last {count:,} snapshots, from {self.source.when(self.position - count)}, "
                f"fill no window of {self.n}, so an event in them is not found. A smaller hop "
                "leaves fewer."
            )

    def _decisions(self, stretches: Iterable[Stretch]) -> Decision:
        found = [stretch._replace(cells=None) for stretch in stretches] or [self._nothing]
        self.warn_of_invalid()
        return jax.device_put(joined(found).decision)

    def slide(self) -> Decision:
        """The decisions on all the windows."""
        return self._decisions(self)

    def stream(self) -> Iterator[Decision]:
        """For each block, the decisions on the windows that end in it."""
        return map(self._decisions, self.by_block())

    def merger(self, sample_rate: float | None, axis: Axis | None) -> EventMerger:
        """What merges the run's alarms. Its warnings are then timed as its events are."""
        if sample_rate:
            self.source.clock = lambda row: (
                (row + float(self.segments.missing_before(row))) / sample_rate
            )
        return EventMerger(self.n, self.hop, sample_rate, axis, self.source.arrivals())

    def events(self, sample_rate: float | None, axis: Axis | None) -> list[Event]:
        """The alarms, merged, and timed by this sample rate or else by the recording's own."""
        rate = self.sample_rate if sample_rate is None else sample_rate
        merger = self.merger(rate, axis)
        found = [event for stretch in self for event in merger.feed(stretch, self.segments)]
        self.warn_of_invalid()
        self.warn_of_remainder()
        return found + merger.finish()
