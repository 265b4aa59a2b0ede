"""A long run of decisions, cut down to what a picture can show."""

import jax
import numpy as np

from mtjax._base.pytree import replace
from mtjax._data.segments import Segments
from mtjax._live.decision import Stretch, joined

_MOST_WINDOWS = 2000


class Overview:
    """Keeps the highest window of each group, so that every alarm stays visible."""

    def __init__(self, windows: int) -> None:
        self.group = 1 + windows // _MOST_WINDOWS
        self.parts: list[Stretch] = []
        self.count = 0

    def feed(self, stretch: Stretch) -> None:
        """Take the next windows."""
        values = np.nan_to_num(stretch.decision.statistic, nan=-np.inf)
        firsts = range(0, len(values), self.group)
        kept = [first + np.argmax(values[first : first + self.group]) for first in firsts]
        self.parts.append(jax.tree.map(lambda part: part[kept], stretch))
        self.count += len(kept)
        if self.count > 4 * _MOST_WINDOWS:  # a stream is longer than was thought, or comes in bits
            whole, group = self.kept(), self.group
            self.parts, self.count, self.group = [], 0, 2
            self.feed(whole)
            self.group = 2 * group

    def kept(self, segments: Segments | None = None) -> Stretch:
        """All that was kept. With `segments`, the starts include the time that is missing."""
        whole = joined(self.parts)
        if segments is None or segments.missing is None or (np.diff(segments.missing) < 0).any():
            return whole  # a clock that is set back would fold the picture
        return whole._replace(starts=whole.starts + segments.missing_before(whole.starts))


def over_threshold(stretch: Stretch, threshold: float, usual: float = 0.0) -> Stretch:
    """The stretch with its statistics over their threshold, since `Rolling`'s keeps changing.
    Both are measured from the `usual` statistic."""
    threshold -= usual
    if not 0 < threshold < np.inf:  # dividing would turn the picture over, or blank it
        threshold = 1
    decision = replace(stretch.decision, statistic=(stretch.decision.statistic - usual) / threshold)
    cells = None if stretch.cells is None else stretch.cells / threshold
    return Stretch(stretch.starts, decision, cells)
