"""Judging a score by how well it parts held-out windows, on folds that follow the recordings."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Int

from mtjax._base.backend import iterate, map_over, namespace, take
from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray, AnyBool, ArrayT
from mtjax._data.segments import Folds, Segments
from mtjax._models.discriminant.student_fit import Expectation, StudentFit, Weighted, fit_students
from mtjax._tuning.loss import EVIDENCE

# Each fold costs a run of Adam, and each block a t fit. More bring them closer to the final score.
FOLDS = Folds(4, 16)
BLOCKS = Folds.contiguous(FOLDS.blocks)


class HeldOutRows(NamedTuple):
    """Rows to judge on, in order, and which of the windows along them cross no cut.

    For several groups they are stacked, and the shorter ones repeat their entries.
    """

    rows: AnyArray
    windows: AnyArray


class Timeline(NamedTuple):
    """Each row's block, and the runs of rows that follow each other in time within one block."""

    block: Int[np.ndarray, " N"]
    runs: Segments

    @classmethod
    def of(cls, segments: Segments) -> "Timeline":
        """The timeline of all the rows of these segments."""
        return cls(
            BLOCKS.of_rows(segments), Segments(np.union1d(segments.edges, BLOCKS.edges(segments)))
        )

    @property
    def fold(self) -> Int[np.ndarray, " N"]:
        """Each row's fold, to which the blocks are dealt in turn."""
        return self.block % FOLDS.number

    @property
    def quarter(self) -> Int[np.ndarray, " N"]:
        """Each row's quarter of the time."""
        return 4 * self.block // (self.block[-1] + 1)

    def excerpt(self, most: int) -> tuple[Int[np.ndarray, " rows"], "Timeline"]:
        """At most so many rows, from the start of each block, and their timeline."""
        rows = np.arange(len(self.block))
        if len(rows) > most:
            place = rows - np.searchsorted(self.block, self.block)
            rows = rows[place < most // (self.block[-1] + 1)]
        return rows, Timeline(self.block[rows], self.runs.among(rows))

    def whole_windows(self, windows: Windows, rows: np.ndarray) -> Bool[np.ndarray, " windows"]:
        """Which windows along these rows lie within one run. If none does, they all count."""
        run, starts = self.runs.of_rows()[rows], windows.starts(len(rows))
        is_whole = run[starts] == run[starts + windows.rows - 1]
        return is_whole | ~is_whole.any()

    def held_out(
        self, groups: Sequence[np.ndarray], windows: Windows, length: int = 0
    ) -> HeldOutRows:
        """The rows and whole windows of each group, which is a mask; at least `length` rows."""
        rows = [np.flatnonzero(group) for group in groups]
        rows = [np.resize(own, max(len(own), windows.rows)) for own in rows]
        whole = [np.flatnonzero(self.whole_windows(windows, own)) for own in rows]
        lengths = max(length, *map(len, rows)), max(map(len, whole))
        return HeldOutRows(
            np.stack([np.resize(own, lengths[0]) for own in rows]),
            np.stack([np.resize(own, lengths[1]) for own in whole]),
        )


# The share by which each class's scatter may move to the shape that both share. Near 1 the score is
# nearly linear, which few rows can afford.
_POOLINGS = np.array([0.0, 0.7, 0.97], np.float32)
# A scatter needs a few rows for each of its dimensions.
ROWS_A_DIMENSION = 10


def weighted_means(windows: Windows, weight: ArrayT, scores: ArrayT) -> ArrayT:
    """The statistic on each window, or zero where it has no weight."""
    terms = weight * namespace(weight, scores).where(weight > 0, scores, 0)
    return windows.means(terms) / (windows.means(weight) + 1e-18)


def deflection(statistics: Sequence[AnyArray]) -> AnyArray:
    """(mean₁ − mean₀) over the pooled deviation, of both classes' windows, or −∞ if not finite.

    Unlike the AUC, it still ranks scores that all part the training data perfectly.
    """
    xp, (t0, t1) = namespace(statistics), statistics
    found = (t1.mean() - t0.mean()) / xp.sqrt((t0.var() + t1.var()) / 2 + 1e-30)
    return xp.where(xp.isfinite(found), found, -np.inf).astype(np.float32)


class Validation(NamedTuple):
    """How candidates are judged: on these windows of each quarter of the time.

    Attributes:
        timelines: both classes'.
        past: the coordinates of a snapshot that its score takes as given.
    """

    windows: Windows
    timelines: Sequence[Timeline]
    past: int

    @classmethod
    def of(cls, n: int, timelines: Sequence[Timeline], past: int) -> "Validation":
        """Judge on windows as long as a decision, if a block holds four and a trial one."""
        for block, runs in timelines:
            # Windows start a quarter of their length apart, so a trial needs that much to spare.
            n = min(n, len(block) // (4 * FOLDS.blocks), 4 * runs.typical_length // 5)
        return cls(Windows.by_quarters(n), timelines, past)

    def held_out_deflection(self, last: Expectation, pooling: AnyArray) -> AnyArray:
        """The mean over the quarters, each under the t fits that leave it out."""
        quarters, numbers = [own.quarter for own in self.timelines], np.arange(4)
        tables = [
            own.held_out([own.quarter == k for k in numbers], self.windows)
            for own in self.timelines
        ]

        def of_quarter(item: tuple[AnyArray, list[HeldOutRows]]) -> AnyArray:
            fit = last.maximised(pooling, [quarter != item[0] for quarter in quarters])
            statistics = []
            for data, (rows, whole) in zip(last.classes, item[1], strict=True):
                scores = fit.log_ratios(data.x[rows], self.past)
                statistics.append(weighted_means(self.windows, data.weight[rows], scores)[whole])
            return deflection(statistics)

        return cast(AnyArray, map_over(of_quarter, (numbers, tables)).mean())

    def best_pooling(
        self, classes: Sequence[Weighted], *, may_pool: bool = True
    ) -> tuple[StudentFit, AnyArray, AnyArray]:
        """The t fits, the pooling under which they have most deflection, and that deflection.

        Overlapping stacks are not pooled, since their shapes are their spectra. But few of them
        overfit by more than the folds show, which breaks the threshold, so those start pooled.
        """
        fit, poolings = fit_students(classes), _POOLINGS[: None if may_pool else 1]
        if self.past:
            are_few = any(len(x) < ROWS_A_DIMENSION * x.shape[1] for x, _ in classes)
            poolings = poolings[::-1] if are_few else poolings[:1]
        last = Expectation.of(fit, classes, tune_dof=False)
        found = map_over(lambda pooling: self.held_out_deflection(last, pooling), poolings)
        best = self.best_or_first(found - found[0], errors=1)
        return fit, take(poolings, best), found[best]

    def best_or_first(self, gains: AnyArray, *, errors: float = EVIDENCE) -> AnyArray:
        """The index of the largest gain in deflection, or 0 if that is under so many standard
        errors, which come from the windows that do not overlap."""
        error = sum(self.windows.rows / len(own.block) for own in self.timelines) ** 0.5
        gains = namespace(gains).nan_to_num(gains)
        return gains.argmax() * (gains.max() > errors * error)


def pooled(fit: StudentFit, classes: Sequence[Weighted], pooling: AnyArray) -> Expectation:
    """EM under this pooling, one half-step from its end."""

    def step(fit: StudentFit) -> tuple[StudentFit, AnyBool]:
        return Expectation.of(fit, classes, tune_dof=False).maximised(pooling), np.False_

    return Expectation.of(iterate(step, fit, 2), classes, tune_dof=False)
