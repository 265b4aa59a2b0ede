"""Which columns of a table are channels."""

import re
from collections.abc import Sequence

from mtjax._base.warn import warn
from mtjax.io._recordings.screen import TRIGGER, is_named_as_other
from mtjax.io._text.layout import OFTEN_EMPTY, Table
from mtjax.io._text.numbers import is_missing, is_number

_DATE_OR_WORD = re.compile(r"[^\W\d]|\d+[-/:.]\d+[-/:.]\d|\d+:\d")


def _is_text(cells: Sequence[str]) -> bool:
    wordy = all(_DATE_OR_WORD.match(cell) or not cell for cell in cells)
    return wordy and not all(map(is_missing, cells)) and not any(map(is_number, cells))


def named_as_others(table: Table) -> list[int]:
    """The columns whose name or text shows a time, an index or a label. They need not be read."""
    names = table.names()
    return [
        k
        for k, name in enumerate(names)
        if (is_named_as_other(name) and not TRIGGER.fullmatch(name))
        or (OFTEN_EMPTY.fullmatch(name) and not all(row.cell(table.span[k]) for row in table.rows))
        or (any(names) and k == 0 and not name)
        or _is_text([row.cell(table.span[k]) for row in table.rows])
    ]


def warn_of_empty(table: Table) -> None:
    """Warn of a column that the header names beside the table, and that has no values."""
    below = [*table.headings[1:], *table.rows[:50]]
    empty = [
        name
        for k, name in enumerate(table.headings[0].cells if table.headings else ())
        if name and k not in table.span and not any(row.cell(k) for row in below)
    ]
    if empty := [name for name in empty if not OFTEN_EMPTY.fullmatch(name)]:
        warn(f"Left out {', '.join(map(repr, empty))}: the column has a name, and no values.")
