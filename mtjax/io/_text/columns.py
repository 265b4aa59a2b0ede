"""Which columns of a table are channels."""

import re
from collections.abc import Sequence

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._text.layout import Table
from mtjax.io._text.numbers import is_missing, is_number

_NOT_A_CHANNEL = re.compile(
    r"(t|time|times|time ?stamp|date|date ?time|seconds?|secs?|ms|zeit|temps|index|idx|id|row|no|nr"
    r"|sample|frame|unnamed: 0|#|class|labels?|target|state|hypothesis|category)"
    r"([ _](s|ms|us|ns|sec|seconds|id|no|index|number|label))?\s*([(\[].*[)\]])?",
    re.IGNORECASE,
)
_DATE_OR_WORD = re.compile(r"[^\W\d]|\d+[-/:.]\d+[-/:.]\d|\d+:\d")

_TIME_LIKE = re.compile(
    r"time|stamp|clock|epoch|utc|tick|count|seq|ind(ex|ices)|x[-_ ]?(axis|value)", re.I
)
_OFTEN_EMPTY = re.compile(r"comments?|notes?|remarks?|x_value", re.I)
_FEWEST_ROWS = 8


def _is_text(cells: Sequence[str]) -> bool:
    wordy = all(_DATE_OR_WORD.match(cell) or not cell for cell in cells)
    return wordy and not all(map(is_missing, cells)) and not any(map(is_number, cells))


def named_as_others(table: Table) -> list[int]:
    """The columns whose name or text shows a time, an index or a label."""
    names = table.names()
    return [
        k
        for k, name in enumerate(names)
        if _NOT_A_CHANNEL.fullmatch(name)
        or (any(names) and k == 0 and not name)
        or _is_text([row.cell(table.span[k]) for row in table.rows])
    ]


def is_clock(column: np.ndarray, name: str) -> bool:
    """Whether it counts or keeps time: it rises evenly, and may wrap around or skip."""
    if len(column) < _FEWEST_ROWS or (np.iscomplexobj(column) and column[:256].imag.any()):
        return False
    # Noise falls half the time, which its first rows show.
    if (np.diff(column[:256].real) < 0).mean() > 0.34:
        return False
    values = column.real
    steps = np.diff(values)
    falls, rises = np.flatnonzero(steps < 0), steps[steps > 0]
    if len(rises) < _FEWEST_ROWS - 1 and not (len(rises) and _TIME_LIKE.search(name)):
        return False
    usual, reach = np.median(rises[:: 1 + len(rises) // 4096]), np.ptp(values)
    if len(falls):
        wraps = (steps[falls] < -reach / 2).all() and 3 * len(falls) <= len(rises)
        return bool(wraps and (abs(rises - usual) <= 0.01 * usual).mean() > 0.95)
    sample = values[:: 1 + len(values) // 4096]
    is_straight = abs(sample - np.linspace(sample[0], sample[-1], len(sample))).max() < max(
        0.01 * reach, 1.01 * usual * (len(values) > 50)
    )
    return bool(
        is_straight or (abs(steps - usual) <= 0.01 * usual).mean() > 0.9 or _TIME_LIKE.search(name)
    )


def warn_of_left_out(places: Sequence[int], names: Sequence[str]) -> None:
    """Say which columns are not read."""
    if places:
        listing = ", ".join(
            repr(names[k]) if names[k] else f"column {k + 1}" for k in sorted(places)
        )
        warn(f"Left out {listing}: a time, index or label is no channel. To choose, use columns=.")


def warn_of_suspects(x: np.ndarray, places: Sequence[int]) -> None:
    """Warn of channels that only rise, or look like a label, unlike the others."""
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
        warn(
            f"Read as a channel, but looks like a time, index or label: {listing} (counting from "
            "1). To choose the channels, use columns=."
        )


def warn_of_empty(table: Table) -> None:
    """Warn of a column that the header names beside the table, and that has no values."""
    below = [*table.headings[1:], *table.rows[:50]]
    empty = [
        name
        for k, name in enumerate(table.headings[0].cells if table.headings else ())
        if name and k not in table.span and not any(row.cell(k) for row in below)
    ]
    if empty := [name for name in empty if not _OFTEN_EMPTY.fullmatch(name)]:
        warn(f"Left out {', '.join(map(repr, empty))}: the column has a name, and no values.")
