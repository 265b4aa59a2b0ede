"""Cuts in time: the segments of a recording, and folds that keep them whole."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from mtjax._base.backend import namespace
from mtjax._base.types import ArrayT

# A row, and how many snapshots are missing just before it. `Recording.breaks` lists these.
Break = tuple[int, float]


class Segments(NamedTuple):
    """The stretches of rows within which time runs on.

    A cut between two is a join of separate recordings or trials, or a break that a file declares.

    Attributes:
        edges: the row at which each segment starts, and then the end of the last.
        missing: the snapshots that are missing before each segment in all, if that is known.
    """

    edges: Int[np.ndarray, " segments+1"]
    missing: Float[np.ndarray, " segments"] | None = None

    @classmethod
    def at_breaks(cls, size: int, breaks: Iterable[Break] = ()) -> "Segments":
        """The segments of one recording of this length, which has these breaks."""
        return cls(np.zeros(2, int), np.zeros(1)).followed_by(size, breaks)

    def followed_by(self, size: int, breaks: Iterable[Break]) -> "Segments":
        """The last segment goes on for a block of this length, which has these breaks."""
        missing = np.zeros(len(self.lengths)) if self.missing is None else self.missing
        new = [(self.size + row, count) for row, count in breaks if self.size + row > 0]
        if new:
            missing = np.append(missing, missing[-1] + np.cumsum([count for _, count in new]))
        ends = [*(row for row, _ in new), self.size + size]
        return Segments(np.concatenate([self.edges[:-1], ends]), missing)

    @classmethod
    def of(cls, lengths: Sequence[int] | np.ndarray) -> "Segments":
        """The segments of recordings of these lengths, joined end to end."""
        return cls(np.append(0, np.unique(np.cumsum(lengths)[np.asarray(lengths) > 0])))

    @classmethod
    def between(cls, labels: np.ndarray) -> "Segments":
        """The segments in which the label of a row stays the same."""
        return cls(np.r_[0, 1 + np.flatnonzero(np.diff(labels)), len(labels)])

    @property
    def size(self) -> int:
        """The rows in all."""
        return int(self.edges[-1])

    @property
    def lengths(self) -> Int[np.ndarray, " segments"]:
        """The rows in each segment."""
        return np.diff(self.edges)

    @property
    def are_several(self) -> bool:
        """Whether there is any cut."""
        return len(self.edges) > 2

    @property
    def typical_length(self) -> int:
        """The length of the segment that holds the median row, when sorted by length."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(np.cumsum(lengths), self.size / 2)])

    def of_rows(self) -> Int[np.ndarray, " size"]:
        """Each row's segment."""
        return np.repeat(np.arange(len(self.lengths), dtype=np.int32), self.lengths)

    def containing(self, rows: np.ndarray | int) -> Int[np.ndarray, "..."]:
        """The segment of each of these rows."""
        return np.asarray(np.searchsorted(self.edges[1:-1], rows, "right"))

    def missing_before(self, rows: np.ndarray | int) -> Float[np.ndarray, "..."]:
        """What to add to a row's number to get its time, in snapshots."""
        return (
            np.zeros(np.shape(rows))
            if self.missing is None
            else self.missing[self.containing(rows)]
        )

    def are_crossed(self, starts: np.ndarray, n: int) -> Bool[np.ndarray, " windows"]:
        """Which windows of n rows hold a cut."""
        if not self.are_several:
            return np.zeros(len(starts), bool)
        return self.containing(starts) != self.containing(starts + n - 1)

    def among(self, rows: np.ndarray, *, is_cut: bool = False) -> "Segments":
        """The segments that are left if only these rows are kept, in order. With `is_cut`, one ends
        wherever a row is missing."""
        if is_cut:
            return Segments.between(self.containing(rows) + rows - np.arange(len(rows)))
        return Segments.of(np.diff(np.searchsorted(rows, self.edges)))

    def window_count(self, n: int) -> int:
        """How many windows of n rows fit end to end."""
        return int((self.lengths // n).sum())

    def starts(self, n: int, hop: int) -> Int[np.ndarray, " windows"]:
        """The first rows of the windows that slide along each segment, and cross no cut."""
        counts = np.maximum((self.lengths - n) // hop + 1, 0)
        place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(self.edges[:-1], counts) + hop * place


def _at_cuts(even: np.ndarray, segments: Segments) -> np.ndarray:
    """Even edges, each moved to the nearest cut so that segments stay whole.

    One that holds over a quarter of the data is cut as usual, since four folds need four parts.
    """
    after = np.clip(np.searchsorted(segments.edges, even), 1, None)
    low, high = segments.edges[after - 1], segments.edges[after]
    nearest = np.where(even - low < high - even, low, high)
    kept, least = [0], even[1] / 2
    for edge in np.where(4 * (high - low) > segments.size, even, nearest):
        if kept[-1] + least <= edge <= segments.size - least:
            kept.append(edge)
    if not segments.are_several or len(kept) < min(4, len(even) - 1):
        return even
    return np.pad(kept, (0, len(even) - len(kept)), constant_values=segments.size)


class Folds(NamedTuple):
    """A recording is cut into so many `blocks`, which are dealt in turn to `number` folds.

    Whole blocks keep dependent neighbours together. Dealing them spreads a drift over all folds.
    Given the `Segments` of several recordings in place of a size, blocks keep them whole.
    """

    number: int
    blocks: int

    @classmethod
    def contiguous(cls, number: int) -> "Folds":
        """Folds of one block each."""
        return cls(number, number)

    def edges(self, size: int | Segments) -> Int[np.ndarray, " blocks+1"]:
        """Where each block starts, and then the end. With too few rows the last ones are empty."""
        if isinstance(size, Segments):
            return _at_cuts(self.edges(size.size), size)
        return np.minimum(-(-np.arange(self.blocks + 1) * size // min(self.blocks, size)), size)

    def of_blocks(self) -> Int[np.ndarray, " blocks"]:
        """Each block's fold."""
        return np.arange(self.blocks, dtype=np.int32) % self.number

    def of_rows(self, size: int | Segments) -> Int[np.ndarray, " size"]:
        """Each row's fold."""
        return np.repeat(self.of_blocks(), np.diff(self.edges(size)))

    def rows(self, size: int | Segments, *folds: int) -> Int[np.ndarray, " rows"]:
        """The rows that are in any of these folds, in order."""
        return np.flatnonzero(np.isin(self.of_rows(size), folds))

    def means(self, values: ArrayT) -> ArrayT:
        """The mean of each fold's rows: `(N, K)` → `(number, K)`."""
        members = self.of_rows(len(values))[None] == np.arange(self.number)[:, None]
        shares = members / members.sum(1, keepdims=True)
        return namespace(values).asarray(shares, values.real.dtype) @ values
