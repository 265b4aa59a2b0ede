"""Cuts in time: the segments of a recording, and folds that keep them whole."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from mtjax._base.backend import namespace
from mtjax._base.types import AnyArray


class Joins(NamedTuple):
    """The row at which each recording starts, and then the end of the last."""

    edges: Int[np.ndarray, " recordings+1"]

    @classmethod
    def of(cls, lengths: Sequence[int] | np.ndarray) -> "Joins":
        """For recordings of these lengths."""
        return cls(np.append(0, np.unique(np.cumsum(lengths)[np.asarray(lengths) > 0])))

    @classmethod
    def between(cls, labels: np.ndarray) -> "Joins":
        """Wherever the label of a row differs from the one before."""
        return cls(np.r_[0, 1 + np.flatnonzero(np.diff(labels)), len(labels)])

    @property
    def size(self) -> int:
        """The rows in all."""
        return int(self.edges[-1])

    @property
    def lengths(self) -> Int[np.ndarray, " recordings"]:
        """The rows in each recording."""
        return np.diff(self.edges)

    @property
    def are_several(self) -> bool:
        """Whether there is any join."""
        return len(self.edges) > 2

    @property
    def typical_length(self) -> int:
        """The length of the recording that holds the median row, when sorted by length."""
        lengths = np.sort(self.lengths)
        return int(lengths[np.searchsorted(np.cumsum(lengths), self.size / 2)])

    def of_rows(self) -> Int[np.ndarray, " size"]:
        """Each row's recording."""
        return np.repeat(np.arange(len(self.lengths), dtype=np.int32), self.lengths)

    def among(self, rows: np.ndarray) -> "Joins":
        """The joins that are left if only these rows are kept, in order."""
        return Joins.of(np.diff(np.searchsorted(rows, self.edges)))

    def window_count(self, n: int) -> int:
        """How many windows of n rows fit end to end."""
        return int((self.lengths // n).sum())

    def starts(self, n: int, hop: int) -> Int[np.ndarray, " windows"]:
        """The first rows of the windows that slide along each recording, and cross no join."""
        counts = np.maximum((self.lengths - n) // hop + 1, 0)
        place = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(self.edges[:-1], counts) + hop * place


# A row, and how many snapshots are missing just before it.
Break = tuple[int, float]


class Breaks:
    """Those of a recording that may still be arriving, and its `size` so far."""

    def __init__(self, known: Iterable[Break] = ()) -> None:
        self.rows, self.missing = np.empty(0, int), np.zeros(1)  # the second is cumulative
        self.add(known, 0, 0)

    def add(self, breaks: Iterable[Break], origin: int, size: int) -> None:
        """Take those of a block that starts at this row. One that is known already is ignored."""
        self.size = origin + size
        last = self.rows[-1] if len(self.rows) else 0
        if new := [(origin + row, count) for row, count in breaks if origin + row > last]:
            rows, counts = zip(*new, strict=True)
            self.rows = np.append(self.rows, rows)
            self.missing = np.append(self.missing, self.missing[-1] + np.cumsum(counts))

    def piece(self, rows: np.ndarray | int) -> Int[np.ndarray, "..."]:
        """How many breaks lie before each row."""
        return np.asarray(np.searchsorted(self.rows, rows, "right"))

    def missing_before(self, rows: np.ndarray | int) -> Float[np.ndarray, "..."]:
        """What to add to a row's number to get its time, in snapshots."""
        return self.missing[self.piece(rows)]

    def are_crossed(self, starts: np.ndarray, n: int) -> np.ndarray:
        """Which windows of n rows hold a break."""
        if not len(self.rows):
            return np.zeros(len(starts), bool)
        return self.piece(starts) != self.piece(starts + n - 1)


def _at_joins(even: np.ndarray, joins: Joins) -> np.ndarray:
    """Even edges, each moved to the nearest join so that recordings stay whole.

    One that holds over a quarter of the data is cut as usual, since four folds need four parts.
    """
    after = np.clip(np.searchsorted(joins.edges, even), 1, None)
    low, high = joins.edges[after - 1], joins.edges[after]
    nearest = np.where(even - low < high - even, low, high)
    kept, least = [0], even[1] / 2
    for edge in np.where(4 * (high - low) > joins.size, even, nearest):
        if kept[-1] + least <= edge <= joins.size - least:
            kept.append(edge)
    if not joins.are_several or len(kept) < min(4, len(even) - 1):
        return even
    return np.pad(kept, (0, len(even) - len(kept)), constant_values=joins.size)


class Folds(NamedTuple):
    """A recording is cut into so many `blocks`, which are dealt in turn to `number` folds.

    Whole blocks keep dependent neighbours together. Dealing them spreads a drift over all folds.
    Given the `Joins` of several recordings in place of a size, blocks keep them whole.
    """

    number: int
    blocks: int

    @classmethod
    def contiguous(cls, number: int) -> "Folds":
        """Folds of one block each."""
        return cls(number, number)

    def edges(self, size: int | Joins) -> Int[np.ndarray, " blocks+1"]:
        """Where each block starts, and then the end. With too few rows the last ones are empty."""
        if isinstance(size, Joins):
            return _at_joins(self.edges(size.size), size)
        return np.minimum(-(-np.arange(self.blocks + 1) * size // min(self.blocks, size)), size)

    def of_blocks(self) -> Int[np.ndarray, " blocks"]:
        """Each block's fold."""
        return np.arange(self.blocks, dtype=np.int32) % self.number

    def of_rows(self, size: int | Joins) -> Int[np.ndarray, " size"]:
        """Each row's fold."""
        return np.repeat(self.of_blocks(), np.diff(self.edges(size)))

    def rows(self, size: int | Joins, *folds: int) -> Int[np.ndarray, " rows"]:
        """The rows that are in any of these folds, in order."""
        return np.flatnonzero(np.isin(self.of_rows(size), folds))

    def means(self, values: AnyArray) -> AnyArray:
        """The mean of each fold's rows: `(N, K)` → `(number, K)`."""
        members = self.of_rows(len(values))[None] == np.arange(self.number)[:, None]
        shares = members / members.sum(1, keepdims=True)
        return namespace(values).asarray(shares, values.real.dtype) @ values
