"""Where in time each training row lies, so that folds and windows can follow the recordings."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from mtjax._base.rows import Windows
from mtjax._base.types import AnyArray
from mtjax._data.segments import Folds, Joins

# Each fold costs a run of Adam, and each block a t fit. More bring them closer to the final score.
FOLDS = Folds(4, 16)
BLOCKS = Folds.contiguous(FOLDS.blocks)


class HeldOutRows(NamedTuple):
    """Rows to judge on, in order, and which of the windows along them cross no join.

    For several groups they are stacked, and the shorter ones repeat their entries.
    """

    rows: AnyArray
    windows: AnyArray


class Timeline(NamedTuple):
    """Each row's block, and the runs of rows that follow each other in time within one block."""

    block: Int[np.ndarray, " N"]
    runs: Joins

    @classmethod
    def of(cls, joins: Joins) -> "Timeline":
        """For all the rows of these recordings."""
        return cls(BLOCKS.of_rows(joins), Joins(np.union1d(joins.edges, BLOCKS.edges(joins))))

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
        """For each group, which is a mask of the rows. There are at least `length` rows in each."""
        rows = [np.flatnonzero(group) for group in groups]
        rows = [np.resize(own, max(len(own), windows.rows)) for own in rows]
        whole = [np.flatnonzero(self.whole_windows(windows, own)) for own in rows]
        lengths = max(length, *map(len, rows)), max(map(len, whole))
        return HeldOutRows(
            np.stack([np.resize(own, lengths[0]) for own in rows]),
            np.stack([np.resize(own, lengths[1]) for own in whole]),
        )
