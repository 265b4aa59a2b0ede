"""A table as a recording, and which of its columns are channels."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mtjax._base.warn import warn
from mtjax._data.clocks import is_time
from mtjax.io._limits import FormatError
from mtjax.io._recordings.samples import Column, Opened, Request, Samples, column_index
from mtjax.io._recordings.screen import (
    LABEL,
    TRIGGER,
    is_named_as_other,
    screened,
    warn_of_left_out,
    warn_of_suspects,
    with_clock,
)
from mtjax.io._text.body import Block, Body, find_decimal
from mtjax.io._text.cells import declared_rate, is_missing, is_number
from mtjax.io._text.layout import OFTEN_EMPTY, Row, Table

_DATE_OR_WORD = re.compile(r"[^\W\d]|\d+[-/:.]\d+[-/:.]\d|\d+:\d")


def _is_text(rows: Sequence[Row], column: int) -> bool:
    if any(is_number(row.cell(column)) for row in rows):
        return False
    cells = [row.cell(column) for row in rows]
    return all(_DATE_OR_WORD.match(cell) or not cell for cell in cells) and not all(
        map(is_missing, cells)
    )


def named_as_others(table: Table) -> list[int]:
    """The columns whose name or text shows a time, an index or a label. They need not be read."""
    names = table.names()
    return [
        k
        for k, name in enumerate(names)
        if (is_named_as_other(name) and not TRIGGER.fullmatch(name))
        or (OFTEN_EMPTY.fullmatch(name) and not all(row.cell(table.span[k]) for row in table.rows))
        or (any(names) and k == 0 and not name)
        or _is_text(table.rows, table.span[k])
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


_DAY = 86_400
# Reads a table's rows, from text or from a sheet.
Blocks = Callable[[Body], Iterable[Block]]


def _place(column: Column, table: Table) -> int:
    """A column by its position, or by its name in any heading."""
    known = (table.names(k) for k in range(len(table.headings)))
    return column_index(column, next((names for names in known if column in names), table.names()))


def _clock(table: Table, others: Sequence[int]) -> list[int]:
    """The likeliest of these columns to keep time, if any may: it changes, and is no label."""
    names = table.names()

    def cells(k: int) -> list[str]:
        return [row.cell(table.span[k]) for row in table.rows[-3:]]  # one may be spoilt

    def merit(k: int) -> tuple[bool, int]:
        return is_time(names[k]) or ":" in "".join(cells(k)), len(
            {row.cell(table.span[k]) for row in table.rows}
        )

    def may_be(k: int) -> bool:
        has_digits = any(is_number(cell) or cell[:1].isdigit() for cell in cells(k))
        return has_digits and not LABEL.fullmatch(names[k])

    return sorted(filter(may_be, others), key=merit, reverse=True)[:1]


def _warn_of_totals(x: np.ndarray) -> None:
    if len(x) > 8 and x.shape[1] > 1 and x[-1].all():
        with np.errstate(all="ignore"):
            if all(np.isclose(column[:-1].sum(), column[-1], 1e-3, 0) for column in x.T):
                warn(
                    "The last row is the sum of the others. If it is a total, drop it with x[:-1]."
                )


def _transposed(body: Body, blocks: Blocks, request: Request) -> Opened:
    """A row for each channel, which a first column of words names."""
    table = body.table
    others = named_as_others(table)
    warn_of_left_out([(k, table.names()[k]) for k in others])
    body = body._replace(places=[k for k in range(len(table.span)) if k not in others])
    x = body.gathered(blocks(body), None)[0]
    names = tuple(row.cell(table.span[0]) for row in table.rows)
    is_named = others[:1] == [0] and len(names) == len(x) and not any(map(is_number, names))
    if request.columns is None and request.label is None and not is_named:
        warn_of_suspects(x.T, range(len(x)))
    return Opened(Samples.of(x), names if is_named else None)


def _timed(opened: Opened, table: Table, k: int, times: np.ndarray) -> Opened:
    """With what the clock in column k shows."""
    names = [table.names(j)[k] for j in range(len(table.headings))] or [""]
    if sum(is_number(row.cell(table.span[k])) for row in table.rows[:3]) > (len(table.rows) > 2):
        return with_clock(opened, times, names)
    # Dates give a rate only to place the breaks: a file without any is timed in snapshots.
    known = np.flatnonzero(times < _DAY)  # a time of day starts anew at midnight
    times[known[1:]] += _DAY * np.cumsum(np.diff(times[known]) < -0.9 * _DAY)
    found = with_clock(opened, times, ["time (s)"])
    found = found._replace(is_dated=found.start is not None and not len(known))
    return (
        found
        if found.breaks
        else opened._replace(
            start=found.start, is_dated=found.is_dated, clock_rate=found.sample_rate
        )
    )


def open_table(table: Table, blocks: Blocks, request: Request) -> Opened:
    """The table's channels."""
    decimal, names = request.decimal or find_decimal(table), table.names()
    if request.channels_as_rows:
        return _transposed(Body(table, decimal, [], []), blocks, request)
    label = [] if request.label is None else [_place(request.label, table)]
    others, triggers = [k for k in named_as_others(table) if k not in label], []
    if request.columns is None:
        places = [k for k in range(len(names)) if k not in others + label]
        triggers = [k for k in places if TRIGGER.fullmatch(names[k])]
        triggers = triggers if triggers != places else []
        if not (places := [k for k in places if k not in triggers]):
            raise FormatError("no column looks like a channel. Name the channels with columns=.")
        clock = _clock(table, others)
    else:
        places = [_place(column, table) for column in request.columns]
        clock = _clock(
            table,
            [
                k
                for k, name in enumerate(names)
                if k in others or (is_time(name) and k not in places + label)
            ],
        )
    body = Body(table, decimal, places, [*triggers, *clock, *label])
    x, aside = body.gathered(blocks(body), next(iter(label), None))
    _warn_of_totals(x)
    if triggers:  # the screen keeps them at hand
        x, places = np.column_stack([x, *aside[: len(triggers)]]), places + triggers
        x, places = x[:, np.argsort(places)], sorted(places)
    rate = declared_rate([row.cells for row in table.notes], decimal)
    opened = Opened(
        Samples.of(x), tuple(names[k] for k in places), rate, aside[-1] if label else None, True
    )
    if clock:
        opened = _timed(opened, table, clock[0], aside[len(triggers)])
    if request.columns is None:
        opened = screened(opened, places, [(k, names[k]) for k in others])
        warn_of_empty(table)
    if opened.unscreened and not opened.sample_rate:  # a clock's unit may stand under its name
        k = opened.unscreened[2][0]
        opened = _timed(opened, table, places[k], x[:, k]) if len(table.headings) > 1 else opened
    # pandas' own header numbers the columns, and names nothing.
    is_named = opened.names != tuple(map(str, range(opened.samples.shape[1])))
    return opened._replace(names=opened.names if is_named else None)
