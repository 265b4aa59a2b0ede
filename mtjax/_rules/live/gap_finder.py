"""Filled gaps in a recording that arrives in blocks."""

import numpy as np
from jaxtyping import Bool

from mtjax._data.gaps import Gaps
from mtjax._rules.decision import Stretch, without_windows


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
        found, margin = self.gaps.rows(block, first, end), int(self.gaps.shortest)
        if self.tail is not None and first < min(margin, end):
            joined, before = np.concatenate([self.tail, block[: 2 * margin]]), len(self.tail)
            found[: margin - first] |= self.gaps.rows(
                joined, before + first, before + min(margin, end)
            )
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
