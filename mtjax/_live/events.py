"""Alarms on neighbouring windows, merged."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np

from mtjax._base.types import Axis
from mtjax._data.segments import Segments
from mtjax._live.decision import Stretch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Event:
    """A run of alarms. Its times are in seconds if the sample rate is known, else in snapshots.

    They count from the first snapshot. Seconds include what a file says is missing at its breaks.

    Attributes:
        start: where its first window begins.
        end: just after its last window.
        peak: the largest statistic.
        peak_start: where the window with that statistic begins.
        pvalue: the least p-value. It is that of one window, and not of the whole recording.
        cell: for a `Scan`, the row of the bank at the peak. Otherwise None.
        coordinate: that cell's bearing or Doppler, if the model was given `coordinates`.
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


def _runs(stretch: Stretch, n: int, spacing: int, segments: Segments) -> Iterator[Event]:
    alarms, decision = np.flatnonzero(stretch.decision.reject), stretch.decision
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
    """Joins alarms whose windows overlap, touch, or follow each other, but not across a cut."""

    def __init__(self, n: int, hop: int, sample_rate: float | None, axis: Axis | None) -> None:
        if sample_rate is not None and (np.ndim(sample_rate) or not 0 < sample_rate < np.inf):
            raise ValueError(f"sample_rate must be a positive number, but is {sample_rate}.")
        self.n, self.spacing, self.sample_rate, self.axis = n, max(n, hop), sample_rate, axis
        self.open: Event | None = None
        self.segments = Segments.at_breaks(0)

    def feed(self, stretch: Stretch, segments: Segments) -> list[Event]:
        """The events that these windows have shown to be over, in a recording with these cuts."""
        closed, self.segments, containing = [], segments, segments.containing
        for event in _runs(stretch, self.n, self.spacing, segments):
            last = self.open
            is_near = last and event.start - (last.end - self.n) <= self.spacing
            if last and is_near and containing(int(last.start)) == containing(int(event.start)):
                top = event if event.peak > last.peak else last
                least = min(event.pvalue, last.pvalue)
                self.open = dataclasses.replace(top, start=last.start, end=event.end, pvalue=least)
            else:
                closed += self.finish()
                self.open = event
        if self.open and (stretch.starts[-1:] >= self.open.end - self.n + self.spacing).any():
            closed += self.finish()
        return closed

    def finish(self) -> list[Event]:
        """The event that is still open."""
        event, self.open, rate = self.open, None, self.sample_rate
        if event and rate:
            missing = float(self.segments.missing_before(int(event.start)))
            rows = (event.start, event.end, event.peak_start)
            start, end, peak = ((row + missing) / rate for row in rows)
            event = dataclasses.replace(event, start=start, end=end, peak_start=peak)
        if event and self.axis:
            event = LocatedEvent(**vars(event), coordinate=self.axis.coordinates[event.cell or 0])
        return [event] if event else []
