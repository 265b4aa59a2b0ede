"""Several recordings, or trials, that have been joined end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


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
