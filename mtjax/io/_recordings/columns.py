"""Which columns of a table are channels."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from mtjax.io._limits import FormatError
from mtjax.io._recordings.numbers import is_missing, is_number
from mtjax.io._recordings.text import Table

_NOT_A_CHANNEL = re.compile(
    r"(t|time|times|time ?stamp|date|date ?time|seconds?|secs?|ms|zeit|temps|index|idx|id|row|no|nr"
    r"|sample|frame|unnamed: 0|#|class|labels?|target|state|hypothesis|category)"
    r"([ _](s|ms|us|ns|sec|seconds|id|no|index|number|label))?\s*([(\[].*[)\]])?",
    re.IGNORECASE,
)
_DATE_OR_WORD = re.compile(r"[^\W\d]|\d+[-/:.]\d+[-/:.]\d|\d+:\d")

Column = int | str


def column_index(column: Column, names: Sequence[str]) -> int:
    """The place of a column given by name, or by position from 0."""
    if isinstance(column, str):
        if names.count(column) == 1:
            return names.index(column)
        known = ", ".join(map(repr, names)) if any(names) else "unnamed, so give positions"
        count = "several columns" if column in names else "no column"
        raise FormatError(f"it has {count} named {column!r}. Its columns are {known}.")
    if not -len(names) <= column < len(names):
        raise FormatError(f"it has no column {column}: there are {len(names)}, counted from 0.")
    return int(column) % len(names)


def _is_text(cells: Sequence[str]) -> bool:
    wordy = all(_DATE_OR_WORD.match(cell) or not cell for cell in cells)
    return wordy and not all(map(is_missing, cells)) and not any(map(is_number, cells))


def channel_columns(table: Table, others: Sequence[int]) -> list[int]:
    """Every column but `others` and those whose name or text shows a time, index or label."""
    candidates = [k for k in range(len(table.names)) if k not in others]
    dropped = [
        k
        for k in candidates
        if _NOT_A_CHANNEL.fullmatch(table.names[k])
        or (any(table.names) and k == 0 and not table.names[0])
        or _is_text(table.columns[k])
    ]
    if len(dropped) == len(candidates):
        raise FormatError("no column looks like a channel. Name the channels with columns=.")
    if dropped:
        listing = ", ".join(
            repr(table.names[k]) if table.names[k] else f"column {k + 1}" for k in dropped
        )
        warnings.warn(
            f"Left out {listing}: a time, index or label is no channel. To choose, use columns=.",
            stacklevel=4,
        )
    return [k for k in candidates if k not in dropped]


def warn_of_counters(x: np.ndarray, places: Sequence[int]) -> None:
    """Warn of channels whose values look like a clock or a label, unlike those of the others."""
    head = np.asarray(x[:: max(1, len(x) // 4096)]).real.astype(float)
    if len(head) < 4:
        return
    steps = np.diff(head, axis=0)
    clock = (steps > 0).all(0) & ((np.ptp(steps, axis=0) <= 0.1 * steps.max(0)) | (len(head) > 20))
    label = np.array([1 < len(np.unique(c)) <= min(4, len(c) // 2) for c in head.T])
    label &= (head == head.round()).all(0)
    suspects = np.flatnonzero(clock | label).tolist()
    if 0 < len(suspects) < x.shape[1]:
        listing = ", ".join(f"column {places[k] + 1}" for k in suspects)
        warnings.warn(
            f"Read as a channel, but looks like a time, index or label: {listing} (counting from "
            "1). To choose the channels, use columns=.",
            stacklevel=4,
        )
