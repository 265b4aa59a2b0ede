"""One fixed rule along a recording, with a look for gaps and a watch on the noise."""

import itertools
from typing import cast

import numpy as np
from jaxtyping import Bool

from mtjax._base.types import RecordingLike
from mtjax._base.warn import warn, without_warnings
from mtjax._data.gaps import Gaps
from mtjax._live.decision import Stretch, without_windows
from mtjax._live.drift import Drift, DriftWarning, NoiseWatch, StatisticWatch, rows_near_alarms
from mtjax._live.inputs import Expected
from mtjax._live.run import RuleSource, Run
from mtjax._live.slider import Decide, Slider
from mtjax._live.wiring import WiringWatch
from mtjax._method.window_test import Test
from mtjax._models.clutter.scanning import Axis, cell_count

_LIVE_ROWS = 1024


class GapFinder:
    """Finds the gaps of each block, and takes the windows that touch one out of the decisions.

    A run that starts near the end of a block is known for a gap only from the next block on.
    """

    def __init__(self, gaps: Gaps, n: int) -> None:
        self.gaps, self.n = gaps, n
        self.tail: np.ndarray | None = None  # the last rows of the blocks before
        self.places = np.array([-1])  # rows that are in a gap, from the last one that was judged

    def rows(self, block: np.ndarray, first: int, end: int, origin: int) -> Bool[np.ndarray, " m"]:
        """Which of the block's next rows are in a gap. It starts at `origin` in the recording."""
        found, margin, head = np.empty(end - first, bool), int(self.gaps.shortest), first
        if self.tail is not None and first < margin:  # a live block is looked at in one go
            head, before = end if end <= max(margin, _LIVE_ROWS) else margin, len(self.tail)
            joined = np.concatenate([self.tail, block[: head + margin]])
            found[: head - first] = self.gaps.rows(joined, before + first, before + head)
        found[head - first :] = self.gaps.rows(block, head, end)
        self.places = np.append(self.places[-1], origin + first + np.flatnonzero(found))
        return found

    def keep_tail(self, block: np.ndarray) -> None:
        """Remember the end of a block that is done."""
        if margin := int(self.gaps.shortest):
            parts = [block[-margin:]] if self.tail is None else [self.tail, block[-margin:]]
            self.tail = np.concatenate(parts)[-margin:]

    def without_gaps(self, stretch: Stretch) -> Stretch:
        """The windows that end in the rows just looked at, with no decision on those with a gap."""
        places = self.places
        if places[-1] < stretch.starts[0]:
            return stretch
        is_out = places[np.searchsorted(places, stretch.starts + self.n) - 1] >= stretch.starts
        return without_windows(stretch, is_out)


# Above this α, several times the rate is hardly possible.
_LARGEST_ALPHA = 0.2


class Monitor(RuleSource):
    """Gives one rule for every window, and warns once if the noise or the statistic drifts.

    Args:
        decide: the rule's decisions, as a `Slider` asks for them.
        expected: the data that it was fitted on.
        test: its statistic.
        axis: where its cells lie, if that is known.
        gaps: what it takes for a filled gap.
        watch: on its noise, if it has a summary of that.
        alpha: the false-alarm rate that it promises, or 1 if it promises none.
    """

    def __init__(
        self,
        decide: Decide,
        expected: Expected,
        test: Test,
        axis: Axis | None,
        gaps: Gaps,
        watch: NoiseWatch | None,
        alpha: float,
    ) -> None:
        self.decide, self.expected, self.test, self.watch = decide, expected, test, watch
        self.traits, self.wiring = test.traits(), WiringWatch(axis)
        self.n, self.cells, self.names = expected.n, cell_count(test), expected.names()
        self.finder = GapFinder(gaps, self.n)
        self.rates = StatisticWatch(alpha) if alpha <= _LARGEST_ALPHA else None
        self.alarms = np.empty(0, int)  # where the latest windows with an alarm start
        self.has_alarmed = False
        self.drift: Drift | None = None

    def checked(self, block: RecordingLike) -> np.ndarray:
        x = np.asarray(self.expected.recording(block))
        self.expected.warn_of_values(x)
        return x

    def slider(self) -> Slider:
        trial = self.expected.trial_type()
        return Slider(
            self.decide, trial, self.hop, can_slide=self.traits.can_slide, cells=self.cells
        )

    def observe(self, block: np.ndarray, rows: slice, origin: int, stretch: Stretch) -> Stretch:
        def window_at(start: int) -> np.ndarray:
            return block[start - origin :][: self.n * (start >= origin)]

        is_in_gap, of_statistic = self.finder.rows(block, rows.start, rows.stop, origin), None
        if len(stretch.starts):
            stretch = self.finder.without_gaps(stretch)
            self.alarms = stretch.starts[stretch.decision.reject]
            self.has_alarmed |= bool(len(self.alarms))
            self.wiring.feed(self.test, stretch, window_at, self.names)
            stride = -(-self.n // self.hop)
            apart = slice(-(stretch.starts[0] // self.hop) % stride, None, stride)
            pvalues = np.asarray(stretch.decision.pvalue)[apart]
            of_statistic = self.rates.feed(stretch.starts[apart], pvalues) if self.rates else None
        if self.watch:
            first, alarms = origin + rows.start, self.alarms if self.traits.is_wideband else ()
            is_signal = rows_near_alarms(alarms, first, len(is_in_gap), self.n)
            self._tell(self.watch.feed(block[rows], is_in_gap, is_signal), of_statistic)
        else:
            self._tell(None, of_statistic)
        if rows.stop == len(block):
            self.finder.keep_tail(block)
        return stretch

    def why_undecided(self, size: int) -> str | None:
        if size >= self.n:
            return None
        return (
            f"The recording has {size} snapshots, fewer than one window of {self.n}. Record more, "
            "or fit for a smaller n."
        )

    def finish(self) -> None:
        self._tell(
            self.watch.finish() if self.watch else None, self.rates.finish() if self.rates else None
        )

    def _tell(self, of_noise: Drift | None, of_statistic: Drift | None) -> None:
        """Warn of the first drift, and then of nothing more. One of the noise says more."""
        if of_statistic and not of_noise and self.watch:
            of_noise = self.watch.finish()
        if drift := of_noise or of_statistic:
            self.drift, self.watch, self.rates = drift, None, None
            warn(drift.sentence(self.when(drift.start)), DriftWarning)


def first_drift(run: Run) -> Drift | None:
    """What a fixed rule would warn of on this run, as a value."""
    monitor = cast(Monitor, run.source)
    with without_warnings(DriftWarning):
        any(monitor.drift for _ in itertools.chain.from_iterable(run.by_block()))
    if monitor.drift:
        return monitor.drift
    if not monitor.watch:
        raise ValueError(
            "This rule has no summary of its noise: it comes from a version 1 file, a "
            "simulation, or fewer than 256 snapshots. Fit it anew on a recording."
        )
    if not monitor.watch.history and not (monitor.traits.is_wideband and monitor.has_alarmed):
        summary = monitor.watch.summary
        raise ValueError(
            f"Telling a drift takes {summary.rows * summary.step} snapshots that are in no gap, "
            f"and x has {run.position} in all. Pass more."
        )
    return None
