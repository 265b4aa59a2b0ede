"""Cutting a recording that arrives in blocks into windows, a bounded number at a time."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from mtjax._base.arrays import aligned_empty, working_dtype
from mtjax._base.batches import in_place, is_readable_in_place
from mtjax._base.rows import Windows, sliding_windows
from mtjax._base.types import AnyArray, Trials
from mtjax._live.decision import Decision, Stretch, joined

# Array elements that one call takes, in place or as a copy, and results that it gives.
_ELEMENTS, _COPIED_ELEMENTS, _RESULTS = 2**22, 2**20, 2**21
# The kernels are fastest on trials of at least so many rows.
_TRIAL_ROWS = 256
# For more windows than this, a copy costs more than several calls do.
_LONGEST_PADDED = 1024

# Decisions, and a scan's cells.
Found = tuple[Decision, AnyArray | None]
Decide = Callable[[Trials, Windows | None], Found]


class Slider:
    """Keeps the rows that the next window needs.

    Args:
        decide: `decide(x, layout)` takes a recording in that layout, or whole windows with None.
        batch: the windows in every call, so that one program serves. By default their number
            follows the blocks.
    """

    def __init__(
        self,
        decide: Decide,
        trial: jax.ShapeDtypeStruct,
        hop: int,
        *,
        can_slide: bool,
        cells: int,
        batch: int = 0,
    ) -> None:
        self.decide, (self.n, self.channels), self.hop = decide, trial.shape, hop
        self.is_complex = trial.dtype.kind == "c"
        layout = Windows.of(self.n, hop)
        length = layout.length
        # Short segments cost more a snapshot than a few windows do.
        is_shared = can_slide and self.n > hop * (2 + 6 / length)
        self.layout = layout if is_shared else None
        self.unit = length * -(-_TRIAL_ROWS // length) if is_shared else 1
        rows, results = (hop, layout.stride) if is_shared else (max(self.n, hop), 1)
        elements = _ELEMENTS if is_shared or hop == self.n else _COPIED_ELEMENTS
        self.most = max(
            1, min(elements // (rows * self.channels), _RESULTS // (results * max(cells, 8)))
        )
        self.most, self.batch, self.buffer = batch or self.most, batch, np.empty(0)
        self.restart(0)

    def restart(self, position: int) -> None:
        """Drop the rows that are kept. The next one has this position, and starts a window."""
        self.pending: np.ndarray | None = None
        self.to_skip, self.next_start = 0, position

    def push(self, block: np.ndarray) -> Iterator[Stretch]:
        """The windows that end in this block."""
        skipped = min(self.to_skip, len(block))
        block, self.to_skip = block[skipped:], self.to_skip - skipped
        if self.pending is None or not len(self.pending):
            yield from self._run(block)
        elif len(block) > 2 * (self.most * self.hop + self.n):  # too large to copy at once
            for part in np.array_split(block, len(block) // (self.most * self.hop + self.n)):
                yield from self.push(part)
        else:
            yield from self._run(np.concatenate([self.pending, block]))

    def _run(self, rows: np.ndarray) -> Iterator[Stretch]:
        count = max(0, (len(rows) - self.n) // self.hop + 1)
        # Few sizes are compiled: a short run is padded, and a last one overlaps its neighbour.
        size = min(self.most, 4 ** math.ceil(math.log(max(count, 1), 4) - 1e-9))
        if count < size > _LONGEST_PADDED:
            size = max(_LONGEST_PADDED, 4 ** int(math.log(count, 4)))
        rows_in_call = -(-(((self.batch or size) - 1) * self.hop + self.n) // self.unit) * self.unit
        size = (rows_in_call - self.n) // self.hop + 1
        parts = []
        for first in range(0, count, size):
            begin, fresh = max(0, min(first, count - size)), min(size, count - first)
            kept = slice(first - begin, first - begin + fresh)
            found = self._decide(rows[begin * self.hop :], rows_in_call)
            starts = self.next_start + (first + np.arange(fresh)) * self.hop
            parts.append((starts, found, kept))
            if first + size >= count or len(parts) * size >= self.most:
                yield joined([_fetched(*part) for part in parts])
                parts = []
        self.next_start += count * self.hop
        self.pending = np.array(rows[count * self.hop :])
        self.to_skip += max(0, count * self.hop - len(rows))

    def _decide(self, rows: np.ndarray, size: int) -> Found:
        """Rows that are read in place are still being decided when this returns."""
        rows, dtype = rows[:size], working_dtype(rows.dtype)
        dtype = np.result_type(dtype, 1j) if self.is_complex else dtype
        x: np.ndarray = rows
        # Real snapshots as padding keep every kernel on its fast path.
        if is_short := len(rows) < size:
            x = np.concatenate([rows] * -(-size // len(rows)))[:size]
        if self.layout:
            x = x.reshape(-1, self.unit, self.channels)
        else:
            x = sliding_windows(x, self.n, self.hop)
        if is_short or x.dtype != dtype or x.size < _ELEMENTS // 16 or not is_readable_in_place(x):
            if (self.buffer.shape, self.buffer.dtype) != (x.shape, dtype):
                self.buffer = aligned_empty(x.shape, dtype)
            with np.errstate(over="ignore"):
                self.buffer[...] = x
            return jax.block_until_ready(self.decide(in_place(self.buffer), self.layout))
        return self.decide(in_place(x), self.layout)


def _fetched(starts: np.ndarray, found: Found, kept: slice) -> Stretch:
    return Stretch(starts, *jax.tree.map(lambda part: np.asarray(part)[kept], found))
