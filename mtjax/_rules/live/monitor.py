"""A rule along a recording: its windows, with a watch on the noise."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from mtjax._base.arrays import to_host
from mtjax._base.batches import release_pages
from mtjax._base.compiling import with_own_settings
from mtjax._base.rows import Windows
from mtjax._base.types import PerCell, RecordingLike, Trial, Trials, TrialsLike
from mtjax._base.warn import collected_warnings, progress, warn
from mtjax._data.recording import (
    Recording,
    breaks_for_windows,
    breaks_of,
    names_of,
    rate_of,
    unwrapped,
)
from mtjax._data.segments import Breaks, Joins
from mtjax._drift.statistic_watch import StatisticWatch
from mtjax._drift.watch import Drift, DriftWarning
from mtjax._rules.decision import Decision, Stretch, undecided, without_windows
from mtjax._rules.live.gap_finder import GapFinder
from mtjax._rules.live.slider import Slider

if TYPE_CHECKING:
    from mtjax._rules.rule import Rule

# A recording, or its consecutive blocks.
Source = RecordingLike | Iterable[RecordingLike]
# Rows that are copied at a time, where channels must be put in the rule's order.
_REORDERED_ROWS = 2**16
# Above this α, several times the rate is hardly possible.
_LARGEST_ALPHA = 0.2


def _is_filled(part: Any) -> bool:
    return np.shape(part) != (0,)


def is_in_blocks(source: Source) -> bool:
    """Whether it is an iterator or a list of blocks, and not the snapshots themselves."""
    if isinstance(source, list | tuple):
        return any(np.ndim(part) == 2 for part in itertools.islice(filter(_is_filled, source), 1))
    return isinstance(source, Iterable) and not hasattr(source, "__array__")


@functools.partial(jax.jit, static_argnames="layout")
@with_own_settings
def decide_windows(
    rule: "Rule", x: Trials, layout: Windows | None
) -> tuple[Decision, PerCell | None]:
    """Decisions and a scan's cells, on whole windows or along a recording in this layout."""
    cells = None
    if layout is not None:
        evaluation, cells = rule.test.slide(x, layout)
    elif rule.test.cell_count():
        cells = rule.test.evaluate_cells(x)
        evaluation = cells.max(-1), jnp.full_like(cells[:, 0], rule.n)
    else:
        evaluation = rule.test.evaluate(x)
    return rule.decision_of(evaluation), cells


class Monitor:
    """Takes a recording in blocks, checks them, and warns once if the noise drifts."""

    def __init__(
        self, rule: "Rule", hop: int | None, total: int | None, breaks: Breaks | None = None
    ) -> None:
        self.rule, self.expected, self.breaks = rule, rule.expected(), breaks or Breaks()
        self.hop = self.expected.hop(hop)
        self.slider = Slider(
            functools.partial(decide_windows, rule),
            rule.trial_type(),
            self.hop,
            is_sum=rule.test.is_sum(),
            cells=rule.test.cell_count(),
        )
        self.watch, self.position = rule.watch(total), 0
        self.last, self.stride = self.nothing(), -(-rule.n // self.hop)
        alpha = float(getattr(rule.criterion, "alpha", 1))  # a Bayes rule promises no rate
        self.rates = StatisticWatch(alpha) if alpha <= _LARGEST_ALPHA else None
        self.facts: object = None  # the names and the sample rate of the last block
        self.finder = GapFinder(rule.gaps(), rule.n)
        self.drift: Drift | None = None

    def push(self, given: RecordingLike) -> Iterator[Stretch]:
        """The windows that end in this block."""
        if isinstance(given, Recording) and len(given) > _REORDERED_ROWS and self._reorders(given):
            for first in range(0, len(given), _REORDERED_ROWS):
                yield from self.push(given[first : first + _REORDERED_ROWS])
            return
        given = unwrapped(given)
        facts = (names_of(given), rate_of(given))
        is_as_before, self.facts = self.position and facts == self.facts, facts
        with collected_warnings() if is_as_before else contextlib.nullcontext():  # once will do
            block = np.asarray(self.expected.recording(given))
            self.expected.warn_of_values(block)
            breaks = breaks_for_windows(breaks_of(given), len(block), self.rule.n)
        if not len(block):
            return
        origin, watched = self.position, 0
        self.position += len(block)
        self.breaks.add(breaks, origin, len(block))
        for stretch in self.slider.push(block):
            end = int(stretch.starts[-1]) + self.rule.n - origin
            is_in_gap, first, watched = self.finder.rows(block, watched, end, origin), watched, end
            stretch = without_windows(stretch, self.breaks.are_crossed(stretch.starts, self.rule.n))
            self.last = stretch = self.finder.without_gaps(stretch)
            apart = slice(-(stretch.starts[0] // self.hop) % self.stride, None, self.stride)
            of_statistic = (
                self.rates.feed(stretch.starts[apart], np.asarray(stretch.decision.pvalue)[apart])
                if self.rates
                else None
            )
            self._tell(self._drift_in(block[first:end], origin + first, is_in_gap), of_statistic)
            release_pages(block)
            yield stretch
        is_in_gap = self.finder.rows(block, watched, len(block), origin)
        self._tell(self._drift_in(block[watched:], origin + watched, is_in_gap), None)
        self.finder.keep_tail(block)

    def _reorders(self, x: Recording) -> bool:
        """Whether matching x by name would copy it."""
        names, given = self.expected.names(), names_of(x)
        return bool(names and given and names != given and set(names) <= set(given))

    def finish(self) -> None:
        """Tell of a drift that began near the end."""
        self._tell(
            self.watch.finish() if self.watch else None, self.rates.finish() if self.rates else None
        )

    def _drift_in(self, x: np.ndarray, first: int, is_in_gap: np.ndarray) -> Drift | None:
        is_signal, alarms = np.zeros(0, bool), self.last.starts[self.last.decision.reject]
        if self.rule.test.has_broad_signals() and len(alarms):
            # A wave rises before its first alarm, and the rows after the last window have none yet.
            rows, n = first + np.arange(len(x)), self.rule.n
            is_signal = np.searchsorted(alarms, rows + n) > np.searchsorted(alarms, rows - 2 * n)
        return self.watch.feed(x, is_in_gap, is_signal) if self.watch else None

    def _tell(self, of_noise: Drift | None, of_statistic: Drift | None) -> None:
        """Warn of the first drift, and then of nothing more. One of the noise says more."""
        if of_statistic and not of_noise and self.watch:
            of_noise = self.watch.finish()
        if drift := of_noise or of_statistic:
            self.drift, self.watch, self.rates = drift, None, None
            warn(str(drift), DriftWarning)

    def nothing(self) -> Stretch:
        """A stretch of no windows."""
        return undecided(np.empty(0, int), self.rule.test.cell_count(), self.rule.threshold.dtype)


def _up_to_joins(monitor: Monitor, block: Any, joins: list[int]) -> Iterator[Stretch]:
    """Push a block, and start anew at each join in it. Those are popped off the list's end."""
    while joins and (size := joins[-1] - monitor.position) <= len(block):
        yield from monitor.push(block[:size])
        monitor.slider.restart(joins.pop())
        block = block[size:]
    yield from monitor.push(block)


def stretches(
    rule: "Rule",
    source: Source,
    hop: int | None,
    joins: Joins | None = None,
    breaks: Breaks | None = None,
) -> Iterator[Stretch]:
    """The decisions on all the windows, some at a time.

    Windows start anew at each of `joins`. `breaks` learns those of the blocks, and their length.
    """
    blocks: Any
    total, ahead = (None, []) if joins is None else (joins.size, joins.edges[-2:0:-1].tolist())
    blocks = source = unwrapped(source)
    if not is_in_blocks(source):
        blocks = [source if hasattr(source, "shape") else to_host(cast(Any, source))]
        total = len(blocks[0]) if blocks[0].shape else 0
    monitor = Monitor(rule, hop, total, breaks)
    count = None if total is None else max(0, (total - rule.n) // monitor.hop + 1)
    with progress("Deciding", count, "windows") as show:
        for block in blocks:
            for stretch in _up_to_joins(monitor, block, ahead):
                yield stretch
                show(stretch.starts[-1] // monitor.hop + 1)
    monitor.finish()
    if monitor.position < rule.n:
        raise ValueError(
            f"The recording has {monitor.position} snapshots, fewer than one window of {rule.n}. "
            "Record more, or fit for a smaller n."
        )


def first_drift(rule: "Rule", x: TrialsLike) -> Drift | None:
    """What `slide` would warn of on a recording, or on the trials of a batch."""
    checked = rule.expected().snapshots(x)
    size, length = math.prod(checked.shape[:-1]), checked.shape[-2]
    rows = np.asarray(checked).reshape(size, rule.channels)
    joins = [*range(length, size, length)][::-1] if length > rule.n and length % rule.n else []
    monitor, has_signal = Monitor(rule, None, size, Breaks(breaks_of(x))), False
    with collected_warnings():
        for stretch in _up_to_joins(monitor, rows, joins):
            has_signal |= rule.test.has_broad_signals() and bool(stretch.decision.reject.any())
            if monitor.drift:
                break
        monitor.finish()
    if not monitor.drift and not monitor.watch:
        raise ValueError(
            "This rule has no summary of its noise: it comes from a version 1 file, a "
            "simulation, or fewer than 256 snapshots. Fit it anew on a recording."
        )
    if monitor.watch and not monitor.watch.history and not has_signal:
        summary = monitor.watch.summary
        raise ValueError(
            f"Telling a drift takes {summary.rows * summary.step} snapshots that are in no gap, "
            f"and x has {size} in all. Pass more."
        )
    return monitor.drift


def traced_slide(rule: "Rule", x: Trial, hop: int | None) -> Decision:
    """The same decisions under a JAX transformation, all at once and without the watch."""
    layout = Windows.of(rule.n, rule.expected().hop(hop))
    starts = layout.starts(len(x))
    if not rule.test.is_sum() or not len(starts):
        return decide_windows(rule, x[starts[:, None] + np.arange(rule.n)], None)[0]
    return decide_windows(rule, layout.cut(x[: starts[-1] + rule.n]), layout)[0]
