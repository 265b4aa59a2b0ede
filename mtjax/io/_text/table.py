"""A delimited table as a recording."""

from collections.abc import Sequence

import numpy as np

from mtjax._base.warn import warn
from mtjax.io._limits import FormatError
from mtjax.io._recordings.samples import Column, Opened, Request, Samples, column_index
from mtjax.io._text.body import Body, find_decimal
from mtjax.io._text.columns import (
    is_clock,
    named_as_others,
    warn_of_empty,
    warn_of_left_out,
    warn_of_suspects,
)
from mtjax.io._text.layout import Table, find_table
from mtjax.io._text.lines import TextFile
from mtjax.io._text.numbers import is_number, parse
from mtjax.io._text.rates import clock_rate, declared_rate


def _place(column: Column, table: Table) -> int:
    """A column by its position, or by its name in any heading."""
    known = (table.names(k) for k in range(len(table.headings)))
    return column_index(column, next((names for names in known if column in names), table.names()))


def _rate(table: Table, decimal: str, clocks: Sequence[int]) -> float | None:
    if rate := declared_rate([row.cells for row in table.notes], decimal):
        return rate
    for k in clocks:
        times = np.array([parse(row.cell(table.span[k]), decimal) for row in table.rows])
        names = [table.names(j)[k] for j in range(len(table.headings))]
        if times.dtype.kind == "f" and (rate := clock_rate(times, names)):
            return rate
    return None


def _warn_of_totals(x: np.ndarray) -> None:
    if len(x) > 8 and x.shape[1] > 1 and x[-1].all():
        with np.errstate(all="ignore"):
            if np.allclose(x[:-1].sum(0), x[-1], 1e-3, 0):
                warn(
                    "The last row is the sum of the others. If it is a total, drop it with x[:-1]."
                )


def _transposed(table: Table, body: Body, file: TextFile, request: Request) -> Opened:
    """A row for each channel, which a first column of words names."""
    others = named_as_others(table)
    warn_of_left_out(others, table.names())
    places = [k for k in range(len(table.span)) if k not in others]
    x = body._replace(places=places, label=None).read(file)[0]
    if request.columns is None and request.label is None:
        warn_of_suspects(x.T, range(len(x)))
    names = tuple(row.cell(table.span[0]) for row in table.rows)
    return Opened(
        Samples.of(x),
        names
        if others[:1] == [0] and len(names) == len(x) and not any(map(is_number, names))
        else None,
    )


def open_table(file: TextFile, request: Request, delimiter: str | None = None) -> Opened:
    """The channels of the file's table."""
    table = find_table(file, request.skip_rows, request.decimal, delimiter)
    decimal, names = request.decimal or find_decimal(table), table.names()
    if request.channels_as_rows:
        return _transposed(table, Body(table, decimal, [], None), file, request)
    label = None if request.label is None else _place(request.label, table)
    others = [k for k in named_as_others(table) if k != label]
    if request.columns is None:
        places = [k for k in range(len(names)) if k not in others and k != label]
        if not places:
            raise FormatError("no column looks like a channel. Name the channels with columns=.")
    else:
        places = [_place(column, table) for column in request.columns]
    x, labels = Body(table, decimal, places, label).read(file)
    if request.columns is None:
        kept = [j for j, k in enumerate(places) if not is_clock(x[:, j], names[k])]
        if kept and len(kept) < len(places) and request.channels != len(places) // (1 + request.iq):
            others += [k for j, k in enumerate(places) if j not in kept]
            x, places = Samples.of(x).columns(kept).whole(), [places[j] for j in kept]
        warn_of_left_out(others, names)
        warn_of_empty(table)
        warn_of_suspects(x, places)
    _warn_of_totals(x)
    # pandas' own header numbers the columns, and names nothing.
    named = tuple(names[k] for k in places)
    is_named = named != tuple(map(str, range(len(named))))
    rate = _rate(table, decimal, [k for k in range(len(names)) if k not in places][:4])
    return Opened(
        Samples.of(np.ascontiguousarray(x)), named if is_named else None, rate, labels, True
    )
