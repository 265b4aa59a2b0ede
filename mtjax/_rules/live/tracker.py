"""A detector along a stream, which is fitted again and again on the recent past."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from mtjax._base.backend import blas_threads_for
from mtjax._base.types import HostRecording
from mtjax._base.warn import warn
from mtjax._drift.watch import DriftWarning
from mtjax._rules.decision import Stretch, undecided
from mtjax._rules.rule import Rule, decide_with_cells

# The noise is looked at so many times in a memory, and a rule on a full memory is fitted every
# second time. Twice as often gained nothing on sea clutter.
_LOOKS = 8
# The fewest windows that a rule is fitted on. More would give a surer first threshold, later.
WARM_UP_WINDOWS = 8
# A statistic has left its law if this share of the latest quarter of a memory has p-values under
# the second. A target does that too, once it has stayed for about a sixth of the memory.
_MOST_WINDOWS, _SMALL_P, _FEWEST_TO_JUDGE = 0.8, 0.1, 8
# A smaller change of the noise is abrupt only if it has raised the statistic too.
_LARGE_DB = 9.0
# Array elements in one batch of windows.
_BATCH = 2**18


class Tracker:
    """Takes blocks of any size. All that it does happens at fixed rows, so their sizes do not
    matter.

    Args:
        learn: gives a rule for a recording of noise, or None if too little of it is usable.
        noise: rows from before the stream, with the rule that they gave.
    """

    def __init__(
        self,
        learn: Callable[[HostRecording], Rule | None],
        trial: jax.ShapeDtypeStruct,
        hop: int,
        memory: int,
        cells: int,
        noise: tuple[HostRecording, Rule] | None,
    ) -> None:
        self.learn, self.n, self.hop, self.memory, self.cells = (
            learn,
            trial.shape[0],
            hop,
            memory,
            cells,
        )
        self.step, self.rows = -(-memory // _LOOKS), np.empty((0, trial.shape[1]), trial.dtype)
        self.batch = max(1, min(-(-self.step // hop), _BATCH // trial.size))
        self.rule: Rule | None = None
        if noise:
            self.rows, self.rule = noise[0].astype(trial.dtype), noise[1]
        # `rows` ends at `position`, and counts as noise from `oldest`. The next look is at `look`.
        self.position, self.oldest, self.look, self.next_start = 0, -len(self.rows), self.step, 0
        self.starts, self.pvalues, self.alarms = np.empty(0, int), np.empty(0), np.empty(0, bool)
        self.earlier: list[Rule] = []  # the rules at the last looks

    def push(self, block: np.ndarray) -> Iterator[Stretch]:
        """The windows that end in this block."""
        for first in range(0, len(block), self.step):
            part = block[first : first + self.step]
            with np.errstate(over="ignore"):
                kept = self.rows[-(self.memory + self.step + self.n + self.hop) :]
                self.rows = np.concatenate([kept, part], dtype=kept.dtype)
            self.position += len(part)
            while True:
                yield from self._decide(min(self.look, self.position - self.n + 1))
                if min(self.next_start, self.position) < self.look:
                    break
                with blas_threads_for(self.rows.shape[1]):
                    self._update()
                self.look += self.step

    def _between(self, first: int, end: int) -> np.ndarray:
        origin = self.position - len(self.rows)
        return self.rows[max(first - origin, 0) : end - origin]

    def _decide(self, end: int) -> Iterator[Stretch]:
        """On the windows that start before `end`."""
        while len(starts := np.arange(self.next_start, end, self.hop)[: self.batch]):
            self.next_start = int(starts[-1]) + self.hop
            if self.rule is None:
                stretch = undecided(starts, self.cells, self.rows.real.dtype)
            else:
                firsts = np.resize(starts, self.batch) - (self.position - len(self.rows))
                found = decide_with_cells(self.rule, self.rows[firsts[:, None] + np.arange(self.n)])
                stretch = Stretch(
                    starts, *jax.tree.map(lambda part: np.asarray(part)[: len(starts)], found)
                )
            is_recent = self.starts >= self.look - 2 * self.step
            self.starts = np.append(self.starts[is_recent], starts)
            self.pvalues = np.append(self.pvalues[is_recent], stretch.decision.pvalue)
            self.alarms = np.append(self.alarms[is_recent], stretch.decision.reject)
            yield stretch

    def _change(self) -> tuple[int, str] | None:
        """Where the noise has changed abruptly in the latest quarter of a memory, and how."""
        first = self.look - 2 * self.step
        if len(self.earlier) < 2:
            return None
        rule, recent = self.earlier[0], self._between(first, self.look)
        is_signal = np.zeros(len(recent) * rule.test.has_broad_signals(), bool)
        for start in self.starts[self.alarms] - first:
            is_signal[max(start - self.n, 0) : start + 2 * self.n] = True
        watch = rule.watch(None)
        drift = watch and (
            watch.feed(recent, rule.gaps().rows(recent, 0, len(recent)), is_signal)
            or watch.finish()
        )
        since = self.pvalues[self.starts >= first + drift.start] if drift else np.empty(0)
        since = since[~np.isnan(since)]
        is_raised = len(since) and np.median(since) < 2 * _SMALL_P
        if drift and (abs(drift.db) >= _LARGE_DB or is_raised):
            return first + drift.start, drift.change()
        is_small = self.pvalues[self.starts >= first] < _SMALL_P
        if len(is_small) >= _FEWEST_TO_JUDGE and is_small.mean() >= _MOST_WINDOWS:
            return (
                self.look - self.step,
                "the statistic stays high, as it also would for a signal that never stops",
            )
        return None

    def _update(self) -> None:
        """Look for a change, and fit on the rows before `look` when that is due."""
        self.earlier = [*self.earlier[-1:], self.rule] if self.rule else []
        with np.errstate(all="ignore"):
            change = self._change() if len(self.starts) else None
        if change:
            self.oldest, self.rule, self.earlier = change[0], None, []
            warn(
                f"From about snapshot {max(self.oldest, 0):,}, {change[1]}. Rolling has dropped "
                "the older "
                "noise, and learns anew.",
                DriftWarning,
            )
        known = self.look - self.oldest
        is_due = self.rule is None or 2 * known <= self.memory or not self.look // self.step % 2
        if is_due and known >= max(self.step, WARM_UP_WINDOWS * self.n):
            self.rule = (
                self.learn(self._between(self.look - min(known, self.memory), self.look))
                or self.rule
            )
