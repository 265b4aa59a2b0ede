"""Finding the table in a text file: the long run of rows of one shape, and the names above it."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from mtjax._base.warn import warn
from mtjax.io._limits import FormatError
from mtjax.io._recordings.screen import is_named_as_other
from mtjax.io._recordings.variables import RATE_NAME
from mtjax.io._text.cells import (
    INTERVAL_NAME,
    find_delimiter,
    has_cells,
    is_comment,
    is_missing,
    is_number,
    split,
)
from mtjax.io._text.lines import TextFile

_UNIT = re.compile(
    r"[(\[].*[)\]]|[pnuµμmkM]?(V|A|s|g|Pa|Hz|W|T|N|m|m/s.*)|(milli|micro)?(volts?|amp(ere)?s?|sec(ond)?s?)"
    r"|dB.*|°.*|deg.*|rad.*|counts?|units?|sequence|[-%]?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(
    r"(grand )?(totals?|sum(me)?|mean|average|avg|min(imum)?|max(imum)?|std(ev)?|median|count):?",
    re.I,
)
OFTEN_EMPTY = re.compile(r"comments?|notes?|remarks?|x_value", re.I)
_SPOILT_NUMBER = re.compile(r"\W*\d+[.,]\d+\W*|\(\d{2,}\)|\d+-")
# So many rows of the data's shape are data, whatever follows them.
_RUN = 10


class Row(NamedTuple):
    """A line of the file, counted from 1, and its cells."""

    line: int
    cells: list[str]

    def cell(self, k: int) -> str:
        """A cell, which is empty past the end."""
        return self.cells[k] if k < len(self.cells) else ""

    @property
    def width(self) -> int:
        """Up to the last cell that is filled."""
        return max((k + 1 for k, cell in enumerate(self.cells) if cell), default=0)


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


class Shape(NamedTuple):
    """The columns that data rows fill, and those among them that hold numbers."""

    span: range
    numeric: list[int]

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Shape":
        """The shape that most of these rows have."""
        width = collections.Counter(row.width for row in reversed(rows)).most_common(1)[0][0]
        rows = [row for row in rows if row.width == width]
        firsts = (next(k for k, cell in enumerate(row.cells) if cell) for row in reversed(rows))
        first = collections.Counter(firsts).most_common(1)[0][0]
        counts = [sum(is_number(row.cell(k)) for row in rows) for k in range(width)]
        return cls(
            range(first, width), [k for k in range(first, width) if 2 * counts[k] >= len(rows)]
        )

    def fits(self, row: Row) -> bool:
        """Whether it is a row of data, which may carry a note."""
        beside = next((cell for cell in row.cells[self.span.stop :] if cell), None)
        return self.has_numbers(row) and (beside is None or _is_word(beside))

    def has_numbers(self, row: Row) -> bool:
        """Whether it has a number wherever the data has."""
        return all(is_number(row.cell(k)) for k in self.numeric)

    def has_most_numbers(self, row: Row) -> bool:
        """Whether it is more like a row of data, perhaps a spoilt one, than like anything else."""
        return 2 * sum(is_number(row.cell(k)) for k in self.numeric) > len(self.numeric)

    def is_heading(self, row: Row) -> bool:
        """Whether it has words and no number where the data has numbers, or counts the channels."""
        cells = [row.cell(k) for k in self.numeric]
        if not any(map(is_number, cells)):
            if any(map(_SPOILT_NUMBER.fullmatch, cells)):
                return False
            if "-" in cells and {*cells} <= {"-", ""}:  # units, of which there are none
                return True
            return any(map(_is_word, row.cells)) and (any(map(_is_word, cells)) or not any(cells))
        rest = row.cells[1 : row.width]
        counts = rest in ([str(k + base) for k in range(len(rest))] for base in (0, 1))
        if not row.cells[0]:
            return counts and rest[0] == "0" and not self.span.start
        return (
            counts and 0 in self.numeric and _is_word(row.cells[0]) and row.width == self.span.stop
        )

    def is_note(self, row: Row) -> bool:
        """Whether it is a setting, and no spoilt row of data."""
        first = row.cell(self.span.start)
        is_named = _is_word(first) and self.span.start in self.numeric
        is_key = first[-1:] in (":", "=") or bool(
            RATE_NAME.match(first) or INTERVAL_NAME.match(first)
        )
        return (
            bool(first)
            and _is_word(first)
            and (
                (is_named and is_key)
                or (row.width != self.span.stop and not self.has_most_numbers(row))
            )
        )


def _data_start(rows: Sequence[Row], shape: Shape) -> int:
    """The first row after any title, settings and header. A faulty row of data is not passed."""
    anchor = longest = run = 0
    for k, row in enumerate(rows):
        run = run + 1 if shape.fits(row) else 0
        if run > longest:
            anchor, longest = k + 1 - run, run
        if run == _RUN:
            break
    start = max((k + 1 for k in range(anchor + 1) if shape.is_heading(rows[k])), default=0)
    # A few rows of another shape are settings. Many are a table whose shape changes.
    is_long = longest == _RUN and anchor - start < _RUN
    header, named = start, max((row.width for row in rows[:start]), default=0)
    while start < anchor and (
        shape.is_note(rows[start]) or (is_long and _is_preamble(rows[start], shape, named))
    ):
        start += 1
    if passed := [
        row.line
        for k, row in enumerate(rows[:start])
        if (not any(map(_is_word, row.cells)) or (k >= header and _is_like_data(row, shape)))
        and not shape.is_heading(row)
    ]:
        warn(
            f"Passed over {len(passed)} row(s) of numbers above the table, from row {passed[0]}. "
            f"To choose, use skip_rows=."
        )
    return start


def _is_like_data(row: Row, shape: Shape) -> bool:
    """Whether it has the data's numbers, and is more than a setting's name and value."""
    return shape.has_most_numbers(row) and (len(shape.numeric) > 1 or is_number(row.cell(0)))


def _is_preamble(row: Row, shape: Shape, named: int) -> bool:
    """Whether it is of another shape than the data, under a header that names so many columns."""
    if shape.has_most_numbers(row) and shape.span.stop / 2 < row.width <= named:
        return False
    return len(row.cells) < shape.span.stop or row.width > shape.span.stop


def _end(tail: Sequence[Row], shape: Shape, after: int) -> int:
    """The line after the last row of data, which totals or closing words may follow."""
    found = None
    for row in reversed([row for row in tail if row.line > after]):
        is_summary = any(map(_SUMMARY.fullmatch, row.cells[: shape.span.start + 1]))
        if not is_summary and not (
            shape.is_note(row) or (shape.is_heading(row) and row.width != shape.span.stop)
        ):
            break
        found = row.line
    if (found and shape.span.stop > 1) or (found and len(tail) > _RUN):
        warn(f"Row {found} and any after it are taken for totals or notes, and left out.")
        return max((row.line + 1 for row in tail if row.line < found), default=found)
    return tail[-1].line + 1


def _headings(above: Sequence[Row], comments: Sequence[Row], shape: Shape) -> list[Row]:
    """The rows that may name the columns, the likeliest first. A title fills only one cell."""

    def filled(row: Row) -> int:
        return sum(bool(row.cell(k)) for k in shape.span)

    def is_units(row: Row) -> bool:
        cells = [row.cell(k) for k in shape.span]
        return all(map(_UNIT.fullmatch, cells)) or len({*cells}) < len(cells) / 2 + 1 < len(cells)

    count = len(shape.span)
    rows = [row for row in above if shape.is_heading(row) or _is_counting(row)][::-1]
    rows += [row for row in comments[::-1] if row.width == shape.span.stop]
    rows = [
        row
        for row in rows
        if 2 * filled(row) > count
        or (filled(row) == count - 1 > 0 and not row.cell(shape.span.start))
    ]
    return sorted(rows, key=is_units)


def _is_counting(row: Row) -> bool:
    return len(row.cells) > 1 and row.cells == [str(k) for k in range(len(row.cells))]


class Table(NamedTuple):
    """Where the data is.

    Attributes:
        filled: how many cells a row must have. Any after those may be left off.
        rows: its first rows.
        end: the line after its last.
        headings: rows that name the columns. The first gives their names.
        notes: all that stands above the data or beside its first rows.
    """

    delimiter: str
    span: range
    filled: int
    rows: list[Row]
    end: int
    headings: list[Row]
    notes: list[Row]

    def names(self, k: int = 0) -> list[str]:
        """The columns' names in that heading, or "" for each."""
        return [self.headings[k].cell(j) if self.headings else "" for j in self.span]


def _with_margins(shape: Shape, rows: Sequence[Row]) -> range:
    """The span, with any column beside it that has numbers alone: a channel that ends early."""
    for side in (
        range(shape.span.start),
        range(shape.span.stop, max(row.width for row in rows[:50])),
    ):
        cells = [row.cell(k) for row in rows[:50] for k in side]
        if any(rows[0].cell(k) for k in side) and not any(map(_is_word, cells)):
            used = [k for k in side if rows[0].cell(k)] + [shape.span.start, shape.span.stop - 1]
            return range(min(used), max(used) + 1)
    return shape.span


def find_table(file: TextFile, skip_rows: int, decimal: str | None) -> Table:
    """The table of a text file, after so many lines."""
    head = dict(enumerate(file.head(skip_rows), skip_rows + 1))
    filled = {number: line for number, line in head.items() if has_cells(line)}
    typical = list(filled.values())[len(filled) // 2 :]
    if not typical:
        raise FormatError(_NO_NUMBERS)
    delimiter = find_delimiter(typical[:: max(1, len(typical) // 50)], decimal)
    rows = [Row(number, split(line, delimiter)) for number, line in filled.items()]
    tail = [Row(k, split(line, delimiter)) for k, line in file.tail.items() if has_cells(line)]
    comments = [
        Row(number, split(line.lstrip("#% "), delimiter))
        for number, line in (head | file.tail).items()
        if number not in filled and is_comment(line)
    ]
    return table_in(rows, tail or [Row(file.length, rows[-1].cells)], comments, delimiter)


def table_in(rows: list[Row], tail: list[Row], comments: list[Row], delimiter: str) -> Table:
    """The table that starts among these rows, and ends in `tail`."""
    later = rows[len(rows) // 2 :: max(1, len(rows) // 200)]
    later = [row for row in later if any(map(is_number, row.cells))]
    later = later if len(later) > 2 else [row for row in rows if any(map(is_number, row.cells))]
    if not later or not (shape := Shape.of(later[:: max(1, len(later) // 100)])).numeric:
        raise FormatError(_NO_NUMBERS)
    start = _data_start(rows[: len(rows) // 2 + 2 * _RUN], shape)
    if start < len(rows) - 1 and _is_counting(rows[start]) and not start:
        is_whole = any(c.lstrip("-").isdigit() for row in rows[1:20] for c in row.cells)
        if not is_whole or (len(rows) > 2 * _RUN and rows[1].cell(0) != "1"):
            state = (
                "read as data. If it is a header, use skip_rows=1"
                if is_whole
                else "taken for a header"
            )
            warn(f"Row {rows[0].line}, 0 1 …, is {state}.")
        start += not is_whole
    if start == len(rows):
        raise FormatError(_NO_NUMBERS)
    above, rows = rows[:start], rows[start:]
    end = _end(tail, shape, rows[0].line)
    for row in comments:
        if (
            row.line in (rows[0].line - 1, end)
            and row.width == shape.span.stop > 1
            and shape.has_numbers(row)
        ):
            warn(f"Row {row.line} holds numbers, but starts with # or %, and is passed over.")
    comments = [row for row in comments if row.line < rows[0].line]
    rows = [row for row in rows if row.line < end]
    span, headings = _with_margins(shape, rows), _headings(above, comments, shape)
    names = headings[0] if headings else Row(0, [])
    filled = span.stop if span.stop > shape.span.stop else shape.numeric[-1] + 1
    # A column of markers or notes may be empty for most of the way.
    sparse = [k for k, name in enumerate(names.cells) if is_named_as_other(name)]
    while filled > 1 and (filled - 1 in sparse or OFTEN_EMPTY.fullmatch(names.cell(filled - 1))):
        filled -= 1
    span = range(span.start, max([span.stop, *(k + 1 for k in sparse)]))
    if span.stop > shape.span.stop and OFTEN_EMPTY.fullmatch(names.cell(span.stop - 1)):
        span, filled = span[:-1], min(filled, span.stop - 1)
    beside = [Row(row.line, row.cells[: span.start]) for row in rows[:50] if span.start]
    return Table(delimiter, span, filled, rows, end, headings, [*comments, *above, *beside])


_NO_NUMBERS = "it holds no row of numbers. Check that it is the right file, or use skip_rows=."
