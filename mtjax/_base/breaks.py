"""Breaks in the time of a recording, which its file declares."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Int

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
