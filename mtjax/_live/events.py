"""Alarms on neighbouring windows, merged."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from jaxtyping import Bool

from mtjax._base.types import AnyArray
from mtjax._data.segments import Segments
from mtjax._live.decision import Stretch
from mtjax._models.clutter.scanning import Axis


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """A run of alarms. Its times are in seconds if the sample rate is known, else in snapshots.

    They count from the first snapshot. Seconds include what a file says is missing at its breaks.

    Attributes:
        start: where its first window begins. `Rolling` with `Wideband` or `Novelty` gives the
            onset itself.
        end: just after its last window.
        peak: the largest statistic.
        peak_start: where the window with that statistic begins.
        pvalue: the least p-value. It is that of one window, and not of the whole recording.
        cell: for a `Scan`, the row of the bank at the peak. Otherwise None.
        coordinate: that cell's bearing or Doppler, if the model was given `coordinates`. It is NaN
            where too few sensors are left to give one.
    """

    start: float
    end: float
    peak: float
    peak_start: float
    pvalue: float
    cell: int | None
    # No field, so that a table of events has this column only where it has values.
    coordinate = cast(float | None, None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocatedEvent(Event):
    """An event of a scan whose cells have coordinates."""

    coordinate: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class ScannedEvent(LocatedEvent):
    """An event with a bearing and a speed, in metres a second once it is timed."""

    speed: float


# Once an event has begun, it goes on while the p-values stay under this.
RELEASE = 0.05


def held(begins: np.ndarray, goes_on: np.ndarray, *, was_on: bool) -> Bool[np.ndarray, " windows"]:
    """The windows that begin something, and those after one for as long as it goes on."""
    count, ends = np.arange(1, len(begins) + 1), ~begins & ~goes_on
    began, ended = (np.maximum.accumulate(count * flags) for flags in (begins, ends))
    return (began > ended) | (was_on & (ended == 0))


def _runs(
    stretch: Stretch, is_on: AnyArray, n: int, spacing: int, segments: Segments
) -> Iterator[Event]:
    alarms, decision = np.flatnonzero(is_on), stretch.decision
    starts = stretch.starts[alarms]
    is_apart = (np.diff(starts) > spacing) | (np.diff(segments.containing(starts)) > 0)
    for run in np.split(alarms, 1 + np.flatnonzero(is_apart)):
        if len(run):
            top = run[np.argmax(decision.statistic[run])]
            yield Event(
                start=int(stretch.starts[run[0]]),
                end=int(stretch.starts[run[-1]]) + n,
                peak=float(decision.statistic[top]),
                peak_start=int(stretch.starts[top]),
                pvalue=float(decision.pvalue[run].min()),
                cell=None if stretch.cells is None else int(stretch.cells[top].argmax()),
            )


class EventMerger:
    """Joins alarms whose windows overlap, touch, or follow each other, but not across a cut.

    With `arrivals`, which turns such a run into events, a run is `held`, and may pause for longer.
    """

    def __init__(
        self,
        n: int,
        hop: int,
        sample_rate: float | None,
        axis: Axis | None,
        arrivals: Callable[[Event], list[Event]] | None = None,
    ) -> None:
        if sample_rate is not None and (np.ndim(sample_rate) or not 0 < sample_rate < np.inf):
            raise ValueError(f"sample_rate must be a positive number, but is {sample_rate}.")
        self.n, self.spacing, self.sample_rate, self.axis = n, max(n, hop), sample_rate, axis
        self.arrivals, self.is_on = arrivals, False
        self.open: Event | None = None
        self.segments = Segments.at_breaks(0)

    def feed(self, stretch: Stretch, segments: Segments) -> list[Event]:
        """The events that these windows have shown to be over, in a recording with these cuts."""
        closed, self.segments, containing = [], segments, segments.containing
        is_on: AnyArray = stretch.decision.reject
        if self.arrivals and len(is_on):
            is_on = held(
                np.asarray(is_on), np.asarray(stretch.decision.pvalue) < RELEASE, was_on=self.is_on
            )
            self.is_on = bool(is_on[-1])
        for event in _runs(stretch, is_on, self.n, self.spacing, segments):
            last = self.open
            is_near = last and event.start <= self._reach(last)
            if last and is_near and containing(int(last.start)) == containing(int(event.start)):
                top = event if event.peak > last.peak else last
                least = min(event.pvalue, last.pvalue)
                self.open = dataclasses.replace(top, start=last.start, end=event.end, pvalue=least)
            else:
                closed += self.finish()
                self.open = event
        if self.open and (stretch.starts[-1:] >= self._reach(self.open)).any():
            closed += self.finish()
        return closed

    def _reach(self, run: Event) -> float:
        """The last start of a window that joins this run. A long event may pause for longer than a
        pulse does, whose alarms span two windows."""
        pause = np.clip(run.end - run.start - 2 * self.n, self.n // 2, 2 * self.n)
        return run.end - self.n + max(self.spacing, self.n + pause if self.arrivals else 0)

    def finish(self) -> list[Event]:
        """The events of the run that is still open."""
        run, self.open = self.open, None
        found = [] if run is None else self.arrivals(run) if self.arrivals else [run]
        return list(map(self._timed, found))

    def _timed(self, event: Event) -> Event:
        if rate := self.sample_rate:
            missing = float(self.segments.missing_before(int(event.start)))
            rows = (event.start, event.end, event.peak_start)
            start, end, peak = ((row + missing) / rate for row in rows)
            event = dataclasses.replace(event, start=start, end=end, peak_start=peak)
        if isinstance(event, ScannedEvent):
            return dataclasses.replace(event, speed=float(f"{event.speed * (rate or 1):.4g}"))
        if self.axis and not isinstance(event, LocatedEvent):
            event = LocatedEvent(**vars(event), coordinate=self.axis.coordinates[event.cell or 0])
        return event
