"""The recent past of a recording, and which of it belongs to events."""

import jax
import numpy as np

from mtjax._base.types import HostRecording
from mtjax._live.decision import Stretch, joined, undecided
from mtjax._live.events import RELEASE, held

# An alarm is surely an event if noise gives so few of its kind in a memory. Leaving out the others
# too would shorten the noise's tail at each fit, and false alarms would grow.
_SURE = 0.05


class Past:
    """The latest rows, at least a memory and a window of them, with the decisions on them.

    Attributes:
        rows: they end at `position`. Before the first of a run, they are the noise that was given.
        in_event: whether each belongs to an event.
        is_on: whether one is going on.
    """

    def __init__(self, rows: HostRecording, n: int, memory: int) -> None:
        self.rows, self.n, self.memory, self.position = rows, n, memory, 0
        self.in_event, self.is_on = np.zeros(len(rows), bool), False
        self.windows = undecided(np.empty(0, int), 0, np.dtype(np.float32))

    @property
    def first(self) -> int:
        """The earliest row that is held."""
        return self.position - len(self.rows)

    def _span(self, first: int, end: int) -> slice:
        return slice(max(first - self.first, 0), max(end - self.first, 0))

    def between(self, first: int, end: int) -> HostRecording:
        """These rows, as far as they are held."""
        return self.rows[self._span(first, end)]

    def events_between(self, first: int, end: int) -> np.ndarray:
        """Which of those belong to an event."""
        return self.in_event[self._span(first, end)]

    def add(self, rows: HostRecording, stretch: Stretch) -> None:
        """Take the next rows, and the windows that end in them."""
        kept = slice(-(self.memory + self.n), None)
        with np.errstate(over="ignore"):
            self.rows = np.concatenate([self.rows[kept], rows], dtype=self.rows.dtype)
        self.in_event = np.append(self.in_event[kept], np.zeros(len(rows), bool))
        self.position += len(rows)
        recent = jax.tree.map(lambda part: part[self.windows.starts >= self.first], self.windows)
        self.windows = joined([recent, stretch._replace(cells=None)])
        pvalues = np.asarray(stretch.decision.pvalue)
        begins = np.asarray(stretch.decision.reject) & (pvalues < _SURE * self.n / self.memory)
        if len(begins):
            is_on = held(begins, pvalues < RELEASE, was_on=self.is_on)
            self.is_on = bool(is_on[-1])
            for start in stretch.starts[is_on].tolist():  # a wave rises before its first alarm
                self.events_between(start - self.n, start + self.n)[:] = True

    def accept_events(self) -> None:
        """Count all that is held as noise."""
        self.in_event[:], self.is_on = False, False
